"""Repeat the general step until each sample is stationary."""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch.optim.general.finish import finish
from capatorch.optim.general.iteration import Best, step
from capatorch.optim.general.model import UnitModel
from capatorch.optim.general.scouting import Run, progress
from capatorch.solution import Status

# An earlier iterate may beat the last by this many tolerances and still count as the same optimum.
SAME_OPTIMUM = 100


class Ascent(NamedTuple):
    """An answer, with the multipliers that hold there and how it was reached.

    Attributes:
        history: [B, T + 1, 2], the WSSR and the objective of the best iterate so far.
    """

    best: Best
    served: Tensor
    coalitions: Tensor
    margins: Tensor
    residual: Tensor
    status: Tensor
    iterations: Tensor
    history: Tensor | None


def ascend(model: UnitModel, run: Run, max_iterations: int, tolerance: float | None) -> Ascent:
    """Step each sample until its `Iterate.residual` is at most `tolerance`."""
    iterate, history = run.iterate, run.trail is not None
    active = torch.arange(len(model.gram), device=model.gram.device)
    iterations = torch.full_like(active, max_iterations)
    trail = [] if run.trail is None else list(run.trail.unbind(1))
    # Rounding hides anything smaller.
    reachable = None if tolerance is None else max(tolerance, 64 * torch.finfo(iterate.length.dtype).eps)
    part, finished = model, []
    for count in range(run.steps + 1, max_iterations + 1):
        iterate = step(part, iterate)
        if history:
            trail.append(trail[-1].index_copy(0, active, progress(part, iterate.best)))
        if reachable is None:
            continue
        moving = iterate.residual > reachable
        kept = moving.nonzero().squeeze(1)
        if len(kept) < len(active):
            done = (~moving).nonzero().squeeze(1)
            iterations[active[done]] = count
            finished.append((active[done], records.take(iterate, done)))
            part, iterate, active = part.take(kept), records.take(iterate, kept), active[kept]
        if len(kept) == 0:
            break
    if finished:
        places, parts = zip(*finished, (active, iterate), strict=True)
        iterate = records.take(records.join(parts), torch.cat(places).argsort())

    best, last_rank = finish(model, iterate)
    status = torch.full_like(iterations, Status.ITERATION_LIMIT)
    if reachable is not None:
        slack = SAME_OPTIMUM * reachable * iterate.merit.scale.maximum(best.rank.abs())
        status = status.masked_fill(
            (iterate.residual <= reachable) & (last_rank >= best.rank - slack), Status.CONVERGED
        )
    # The answer is what finishing made of the last entry.
    steps = end_history(model, torch.stack(trail, 1), iterations, best) if history else None
    shares = iterate.multipliers.served, iterate.merit.coalitions, iterate.merit.margins
    return Ascent(best, *shares, iterate.residual, status, iterations, steps)


def end_history(model: UnitModel, history: Tensor, iterations: Tensor, answer: Best) -> Tensor:
    """`history` with the `progress` of `answer` from each sample's last iteration on."""
    ended = torch.arange(history.shape[1], device=history.device) >= iterations.unsqueeze(1)
    return torch.where(ended.unsqueeze(2), progress(model, answer).unsqueeze(1), history)
