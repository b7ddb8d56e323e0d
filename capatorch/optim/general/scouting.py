"""Run several starts side by side for a few steps, and go on with the most promising."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch.optim.general.iteration import Best, Iterate, begin
from capatorch.optim.general.model import UnitModel, pad_streams, receive
from capatorch.optim.general.starts import Start

Step = Callable[[UnitModel, Iterate], Iterate]


class Run(NamedTuple):
    """An iterate, the steps that led to it, and on request their `progress` [B, steps + 1, 2]."""

    iterate: Iterate
    steps: int
    trail: Tensor | None


def progress(model: UnitModel, best: Best) -> Tensor:
    """[B, 2], the WSSR and the objective's value."""
    rates = best.secrecy.relu()
    value = model.objective.value(rates, best.power, model.weights)
    return torch.stack([(model.weights * rates).sum(1), value], 1)


def winners(ranks: Tensor, copies: int) -> Tensor:
    """[B], where each sample's best copy stands in a batch that was repeated."""
    count = len(ranks) // copies
    return ranks.view(copies, count).argmax(0) * count + torch.arange(count, device=ranks.device)


def advance(model: UnitModel, run: Run, steps: Sequence[Step]) -> Run:
    iterate, trail = run.iterate, run.trail
    for step in steps:
        iterate = step(model, iterate)
        if trail is not None:
            trail = torch.cat([trail, progress(model, iterate.best).unsqueeze(1)], 1)
    return Run(iterate, run.steps + len(steps), trail)


def scout(model: UnitModel, groups: Sequence[Sequence[Start]], steps: Sequence[Step], history: bool) -> Run:
    """The best run of each group after `steps`, in a batch that is repeated once for each group."""
    starts, count = [start for group in groups for start in group], len(model.gram)
    streams, copies = max(start.precoder.shape[2] for start in starts), model.repeat(len(starts))
    precoders = torch.cat([pad_streams(start.precoder, streams) for start in starts])
    iterate = begin(copies, precoders, torch.cat([start.served for start in starts]))
    if any(start.known is not None for start in starts):
        known = [pad_streams(each.precoder if each.known is None else each.known, streams) for each in starts]
        iterate = iterate._replace(best=Best.at(copies, receive(copies, torch.cat(known))))
    trail = progress(copies, iterate.best).unsqueeze(1) if history else None
    iterate, taken, trail = advance(copies, Run(iterate, 0, trail), steps)
    places, first = [], 0
    for group in groups:
        places.append(first + winners(iterate.best.rank[first : first + len(group) * count], len(group)))
        first += len(group) * count
    chosen = torch.cat(places)
    return Run(records.take(iterate, chosen), taken, records.take(trail, chosen))
