"""Run several starts side by side for a few steps, and the most promising on to a stationary point."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch.optim.general.finish import finish
from capatorch.optim.general.iteration import Iterate, begin, step
from capatorch.optim.general.merit import is_hopeless
from capatorch.optim.general.model import UnitModel, accelerated
from capatorch.optim.general.multipliers import Multipliers
from capatorch.optim.general.reception import PENALTY, Candidate, candidate_of, progress
from capatorch.optim.general.starts import Start
from capatorch.optim.loop import Run, run_loop
from capatorch.solution import Status

# An earlier iterate may beat the last by this many tolerances and still count as the same optimum.
SAME_OPTIMUM = 100

Step = Callable[[UnitModel, Iterate], Iterate]


class Ascent(NamedTuple):
    """An answer, the multipliers that hold there, and how it was reached.

    Attributes:
        history: [B, T + 1, 2], the `progress` of the best iterate so far.
    """

    best: Candidate
    multipliers: Multipliers
    status: Tensor
    iterations: Tensor
    history: Tensor | None


def start_all(model: UnitModel, starts: Sequence[Start], history: bool) -> tuple[UnitModel, Run]:
    """The model once for each start, and their first iterates."""
    copies = model.repeat(len(starts))
    iterate = begin(
        copies, *(torch.cat(parts) for parts in zip(*(start[:2] for start in starts), strict=True))
    )
    if any(start.known is not None for start in starts):
        known = torch.cat([start.precoder if start.known is None else start.known for start in starts])
        iterate = iterate._replace(best=candidate_of(copies, known))
    iterations = torch.zeros_like(iterate.length, dtype=torch.long)
    trail = _progress(copies, iterate).unsqueeze(1) if history else None
    return copies, Run(iterate, iterations + Status.ITERATION_LIMIT.value, iterations, trail)


def run_steps(
    model: UnitModel, run: Run, count: int, tolerance: float | None = None, step: Step = step
) -> Run:
    """Go on for `count` steps, or until a sample's `Iterate.residual` is at most `tolerance`."""
    stopping = None if tolerance is None else partial(_still_moving, reachable(tolerance, model.snr))
    more = run_loop(step, model, run.state, count, stopping, None if run.history is None else _progress)
    history = (
        None
        if run.history is None or more.history is None
        else torch.cat([run.history, more.history[:, 1:]], 1)
    )
    return Run(more.state, more.status, run.iterations + more.iterations, history)


def leaders(scores: Tensor, copies: int, count: int = 1) -> Tensor:
    """[count · B], where each sample's `count` best copies stand in a batch that was repeated."""
    size = len(scores) // copies
    order = scores.view(copies, size).argsort(dim=0, descending=True, stable=True)[:count]
    return (order * size + torch.arange(size, device=scores.device)).flatten()


def promise(model: UnitModel, iterate: Iterate) -> Tensor:
    """[B], by which unfinished runs are compared. Few meet their floors yet, so then it is the Lagrangian."""
    if not model.has_floors:
        return iterate.best.score
    merit = iterate.point.merit
    return (
        merit.anchors.target.detach()
        .nan_to_num(-torch.inf)
        .where(~is_hopeless(iterate.multipliers), -PENALTY)
    )


@accelerated
def best_after(model: UnitModel, starts: Sequence[Start], steps: int) -> Candidate:
    """The best candidate of the start that is most promising after `steps`."""
    copies, run = start_all(model, starts, False)
    iterate = run_steps(copies, run, steps).state
    return records.take(iterate.best, leaders(promise(copies, iterate), len(starts)))


def ascend(model: UnitModel, run: Run, count: int, tolerance: float | None) -> Ascent:
    """At most `count` more steps, and then the answer."""
    return conclude(model, run_steps(model, run, count, tolerance), tolerance)


def conclude(model: UnitModel, run: Run, tolerance: float | None) -> Ascent:
    """The answer of a run that has ended."""
    iterate = run.state
    best, last_score = finish(model, iterate)
    status = run.status
    if tolerance is not None:
        size = best.score.abs() if model.has_floors else best.score.abs().maximum(iterate.point.merit.scale)
        slack = SAME_OPTIMUM * reachable(tolerance, size) * size
        status = status.masked_fill(last_score < best.score - slack, Status.ITERATION_LIMIT)
    # The answer is what finishing made of the last entry.
    history = None if run.history is None else end_history(model, run.history, run.iterations, best)
    return Ascent(
        best, iterate.multipliers._replace(shares=iterate.point.merit.shares), status, run.iterations, history
    )


def end_history(model: UnitModel, history: Tensor, iterations: Tensor, answer: Candidate) -> Tensor:
    """`history` with the `progress` of `answer` from each sample's last iteration on."""
    ended = torch.arange(history.shape[1], device=history.device) >= iterations.unsqueeze(1)
    return torch.where(ended.unsqueeze(2), progress(model, answer).unsqueeze(1), history)


def keep(model: UnitModel, run: Run, index: Tensor) -> tuple[UnitModel, Run]:
    return model.take(index), records.take(run, index)


def reachable(tolerance: float, like: Tensor) -> float:
    """Rounding hides anything smaller."""
    return max(tolerance, 64 * torch.finfo(like.dtype).eps)


def _progress(model: UnitModel, iterate: Iterate) -> Tensor:
    return progress(model, iterate.best)


def _still_moving(tolerance: float, model: UnitModel, _: Iterate, iterate: Iterate) -> tuple[Tensor, Tensor]:
    converged = iterate.residual <= tolerance
    if model.has_floors:
        converged &= (iterate.score > -PENALTY) | is_hopeless(iterate.multipliers)
    return ~converged & ~iterate.residual.isnan(), converged
