"""Repeat a step until each sample is stationary."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.tensors import hold_last
from capatorch.optim.beams import Beams, objective, power_gap, progress
from capatorch.optim.iteration import POWER_STEPS, iterate
from capatorch.optim.selection import may_be_saddle, silencing_factors
from capatorch.optim.unit import UnitProblem
from capatorch.solution import Status

# `power_gap` estimates all that is left to gain, not one step's worth, so it may be this many tolerances.
GAP_TOLERANCES = 10

# A sample that no step moves any more has converged if its gap is within this share of its objective.
STALLED_GAP = 1e-4

# At a suspected saddle the gap must be this much smaller, which gives a drift the time to show.
SADDLE_GAP = 1e-4


class Point(NamedTuple):
    """An iterate and its objective [B]."""

    beams: Beams
    value: Tensor

    @classmethod
    def at(cls, beams: Beams, problem: UnitProblem) -> "Point":
        return cls(beams, objective(beams, problem.weights).detach())


class Ascent(NamedTuple):
    beams: Beams
    status: Tensor
    iterations: Tensor
    history: Tensor | None


Step = Callable[[UnitProblem, Point], Point]


def exact_step(problem: UnitProblem, point: Point) -> Point:
    new = Point.at(iterate(problem.gram, problem.weights, point.beams, exact=True), problem)
    # In exact arithmetic this step never loses, so only rounding is refused here.
    return records.choose(new.value >= point.value, new, point)


def fast_step(problem: UnitProblem, point: Point) -> Point:
    factors = silencing_factors(point.beams, problem.weights)
    beams = iterate(
        problem.gram, problem.weights, point.beams, exact=False, power_steps=POWER_STEPS, factors=factors
    )
    return Point.at(beams, problem)


def safeguarded_step(problem: UnitProblem, point: Point) -> Point:
    """The fast step, and the exact one for just the samples where that loses."""
    new = fast_step(problem, point)
    failed = (~(new.value >= point.value)).nonzero().squeeze(-1)
    if len(failed) == 0:
        return new
    return records.put(new, failed, exact_step(records.take(problem, failed), records.take(point, failed)))


def safeguarded_step_on_device(problem: UnitProblem, point: Point) -> Point:
    """`safeguarded_step` without asking the device which samples lost, so every sample pays for both."""
    new = fast_step(problem, point)
    return records.choose(new.value >= point.value, new, exact_step(problem, point))


def ascend(
    step: Step,
    problem: UnitProblem,
    point: Point,
    max_iterations: int,
    tolerance: float | None,
    history: bool,
) -> Ascent:
    """Step each sample until its objective changes by at most `tolerance` of itself, and its gap is small.

    Slow progress alone is not convergence: at high SNR, FP-BCD crawls while far from a stationary point.
    """
    count = len(point.value)
    # The fast step leaves a saddle by itself, since it silences users.
    wary = step not in (fast_step, safeguarded_step, safeguarded_step_on_device)
    remaining = torch.arange(count, device=point.value.device)
    trail = progress(point.beams, problem).unsqueeze(1) if history else None
    finished: list[tuple[Tensor, Ascent]] = []

    def retire(index: Tensor | slice, status: Tensor, iterations: int) -> None:
        numbers = status, torch.full_like(remaining, iterations)
        finished.append((remaining[index], records.take(Ascent(point.beams, *numbers, trail), index)))

    for iteration in range(1, max_iterations + 1):
        previous, point = point.value, step(problem, point)
        if trail is not None:
            trail = torch.cat([trail, progress(point.beams, problem).unsqueeze(1)], 1)
        if tolerance is None:
            continue
        moving, stationary = _still_moving(problem, point, previous, tolerance, wary)
        kept = moving.nonzero().squeeze(-1)
        if len(kept) < len(moving) or count == 0:
            status = torch.where(stationary, int(Status.CONVERGED), int(Status.ITERATION_LIMIT))
            retire((~moving).nonzero().squeeze(-1), status, iteration)
            problem, point, trail = (
                records.take(problem, kept),
                records.take(point, kept),
                records.take(trail, kept),
            )
            remaining = remaining[kept]
            if len(kept) == 0:
                break
    else:
        retire(slice(None), torch.full_like(remaining, Status.ITERATION_LIMIT), max_iterations)
    return _restore_order(finished)


@torch.no_grad()
def _still_moving(
    problem: UnitProblem, point: Point, previous: Tensor, tolerance: float, wary: bool
) -> tuple[Tensor, Tensor]:
    """Which samples go on, and which of the others have converged rather than stalled."""
    change, size = (point.value - previous).abs(), point.value.abs()
    moving = change > tolerance * size
    if moving.all():
        return moving, ~moving
    gap, allowed = power_gap(point.beams, problem.weights), GAP_TOLERANCES * tolerance * size
    if wary:
        allowed = torch.where(
            may_be_saddle(point.beams, problem.weights, size), SADDLE_GAP * allowed, allowed
        )
    moving |= (gap > allowed) & (change > 0)
    return moving, gap <= max(GAP_TOLERANCES * tolerance, STALLED_GAP) * size + torch.finfo(gap.dtype).eps


def _restore_order(finished: list[tuple[Tensor, Ascent]]) -> Ascent:
    indices, parts = zip(*finished, strict=True)
    if len(parts) == 1:
        return parts[0]
    if parts[-1].history is not None:
        length = parts[-1].history.shape[1]
        parts = tuple(part._replace(history=hold_last(part.history, length)) for part in parts)
    return records.take(records.join(parts), torch.cat(indices).argsort())
