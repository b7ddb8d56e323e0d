"""The steps of the solvers for the paper's model, and when they stop."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch.optim.beams import Beams, objective, power_gap, progress
from capatorch.optim.iteration import POWER_STEPS, iterate
from capatorch.optim.loop import run_loop
from capatorch.optim.selection import is_balanced_on_saddle, may_be_saddle, silencing_factors
from capatorch.optim.unit import UnitProblem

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
    # The fast step leaves a saddle by itself, since it silences users.
    slow = step not in (fast_step, safeguarded_step, safeguarded_step_on_device)
    stopping = None if tolerance is None else partial(_still_moving, tolerance, slow)
    run = run_loop(step, problem, point, max_iterations, stopping, _progress if history else None)
    return Ascent(run.state.beams, *run[1:])


def _progress(problem: UnitProblem, point: Point) -> Tensor:
    return progress(point.beams, problem)


@torch.no_grad()
def _still_moving(
    tolerance: float, test_saddles: bool, problem: UnitProblem, previous: Point, point: Point
) -> tuple[Tensor, Tensor]:
    """Which samples go on, and which of the others have converged rather than stalled."""
    change, size = (point.value - previous.value).abs(), point.value.abs()
    moving = change > tolerance * size
    if moving.all():
        return moving, ~moving
    gap, allowed = power_gap(point.beams, problem.weights), GAP_TOLERANCES * tolerance * size
    converged = gap <= max(GAP_TOLERANCES * tolerance, STALLED_GAP) * size + torch.finfo(gap.dtype).eps
    if test_saddles and (suspect := may_be_saddle(point.beams, problem.weights, size)).any():
        allowed = torch.where(suspect, SADDLE_GAP * allowed, allowed)
        converged &= ~is_balanced_on_saddle(point.beams, problem.weights, size)
    return moving | ((gap > allowed) & (change > 0)), converged
