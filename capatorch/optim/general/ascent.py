"""Repeat the general step until each sample is stationary, from several starts at once."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch.optim.general.finish import finish
from capatorch.optim.general.iteration import Best, Iterate, begin, step
from capatorch.optim.general.model import UnitModel, pad_streams, receive
from capatorch.optim.general.starts import Start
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
    status: Tensor
    iterations: Tensor
    history: Tensor | None


def progress(model: UnitModel, best: Best) -> Tensor:
    """[B, 2], the WSSR and the objective's value."""
    rates = best.secrecy.relu()
    return torch.stack(
        [(model.weights * rates).sum(1), model.objective.value(rates, best.power, model.weights)], 1
    )


def begin_all(
    model: UnitModel, starts: Sequence[Start], known: Sequence[Tensor] = ()
) -> tuple[UnitModel, Iterate]:
    """One copy of the batch for each start. The last copies never fall below the `known` precoders."""
    streams = max(start.precoder.shape[2] for start in starts)
    copies = model.repeat(len(starts))
    iterate = begin(
        copies, *records.join([Start(pad_streams(each, streams), served) for each, served in starts])
    )
    fresh = records.take(iterate.best, slice(0, len(model.gram) * (len(starts) - len(known))))
    kept = [Best.at(model, receive(model, pad_streams(precoder, streams))) for precoder in known]
    return copies, iterate._replace(best=records.join([fresh, *kept]))


def winners(ranks: Tensor, copies: int) -> Tensor:
    """[B], where each sample's best copy stands in a batch that was repeated."""
    count = len(ranks) // copies
    return ranks.view(copies, count).argmax(0) * count + torch.arange(count, device=ranks.device)


def ascend(
    model: UnitModel, iterate: Iterate, max_iterations: int, tolerance: float | None, history: bool
) -> Ascent:
    """Step each sample until its `Iterate.residual` is at most `tolerance`."""
    active = torch.arange(len(model.gram), device=model.gram.device)
    iterations = torch.full_like(active, max_iterations)
    trail = [progress(model, iterate.best)] if history else []
    # Rounding hides anything smaller.
    reachable = None if tolerance is None else max(tolerance, 64 * torch.finfo(iterate.length.dtype).eps)
    part, finished = model, []
    for count in range(1, max_iterations + 1):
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
            finished.append((active[done], records.take(iterate._replace(memory=None), done)))
            part, iterate, active = part.take(kept), records.take(iterate, kept), active[kept]
        if len(kept) == 0:
            break
    if finished:
        places, parts = zip(*finished, (active, iterate._replace(memory=None)), strict=True)
        iterate = records.take(records.join(parts), torch.cat(places).argsort())

    best, last_rank = finish(model, iterate)
    status = torch.full_like(iterations, Status.ITERATION_LIMIT)
    if reachable is not None:
        slack = SAME_OPTIMUM * reachable * iterate.merit.scale.maximum(best.rank.abs())
        status = status.masked_fill(
            (iterate.residual <= reachable) & (last_rank >= best.rank - slack), Status.CONVERGED
        )
    if history:
        # The answer is what finishing made of the last entry.
        ended = torch.arange(len(trail), device=active.device) >= iterations.unsqueeze(1)
        steps = torch.where(ended.unsqueeze(2), progress(model, best).unsqueeze(1), torch.stack(trail, 1))
    shares = iterate.multipliers.served, iterate.merit.coalitions, iterate.merit.margins
    return Ascent(best, *shares, status, iterations, steps if history else None)
