"""One step of the general iteration."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch.optim.general.memory import Memory, empty_memory, recall, remember
from capatorch.optim.general.merit import Merit, Multipliers, assess, first_multipliers, renew
from capatorch.optim.general.model import Reception, UnitModel, inner, rank, receive
from capatorch.optim.general.prices import curvature, gradient, precondition

# The multipliers are renewed once the gain that is left under them is below this share of their drift.
RENEWAL_SHARE = 0.2
# A step this short means that the memory misleads.
SHORTEST_STEP = 1e-2
# The second try of a step is between these multiples of the first.
LEAST_STRETCH, MOST_STRETCH = 0.1, 2.0
# A parabola is fitted only to changes of this many roundings.
VISIBLE = 100


class Best(NamedTuple):
    """The best precoder so far, its secrecy rates [B, K], its power and its `rank` [B]."""

    precoder: Tensor
    secrecy: Tensor
    power: Tensor
    rank: Tensor

    @classmethod
    def at(cls, model: UnitModel, reception: Reception) -> "Best":
        return cls(reception.precoder, reception.secrecy, reception.power, rank(model, reception))


class Iterate(NamedTuple):
    """All that one step hands to the next.

    Attributes:
        slope: [B, N, S], the merit's gradient.
        length: [B], the share of the next step to try.
        residual: [B], the distance from stationarity: what a full step promised, plus the merit's gap,
            over its scale. It is zero exactly where the Karush-Kuhn-Tucker conditions hold.
    """

    reception: Reception
    multipliers: Multipliers
    merit: Merit
    slope: Tensor
    memory: Memory
    length: Tensor
    residual: Tensor
    best: Best


def better(first: Best, second: Best) -> Best:
    """For each sample, the second unless the first is better."""
    return records.choose(second.rank >= first.rank, second, first)


def begin(model: UnitModel, precoder: Tensor, served: Tensor) -> Iterate:
    reception = receive(model, precoder)
    multipliers = first_multipliers(model, reception, served)
    merit = assess(model, reception, multipliers)
    slope, ones = gradient(model, reception, merit), torch.ones_like(reception.power)
    best = Best.at(model, reception)
    return Iterate(reception, multipliers, merit, slope, empty_memory(precoder), ones, ones * torch.inf, best)


def within_budget(reception: Reception, solved: Tensor) -> tuple[Tensor, Tensor]:
    """The best move that keeps the budget to first order, and the budget's multiplier [B, 1, 1].

    `solved` [B, N, S, 2] holds the preconditioned gradient and the preconditioned precoder.
    """
    free, shrink = solved.unbind(3)
    excess = inner(reception.precoder, free) - (1 - reception.power) / 2
    relief = inner(reception.precoder, shrink)
    binds = (excess > 0) & (relief > 0)
    multiplier = (excess.where(binds, 0.0) / relief.where(binds, 1.0)).view(-1, 1, 1)
    return free - multiplier * shrink, multiplier


def step(model: UnitModel, old: Iterate, factors: Tensor | None = None) -> Iterate:
    """Try a move at two lengths and keep the better if the merit rises; then renew multipliers that lag.

    `factors` [B, K, 3] are learned multipliers of the curvature. They change the way, not the fixed points.
    """
    precoder, eps = old.reception.precoder, torch.finfo(old.length.dtype).eps
    bend = curvature(model, old.reception, old.merit, old.slope, old.multipliers.sharpness, factors)
    solved = recall(old.memory, partial(precondition, model, bend), torch.stack([old.slope, precoder], 3))
    direction, multiplier = within_budget(old.reception, solved.where(solved.isfinite(), 0.0))
    # In two parts, which keep their precision where the gradient and the budget's pull cancel.
    pull, unused = old.slope - multiplier * precoder, (1 - 8 * eps - old.reception.power).relu()
    promise = inner(pull, direction).abs() + multiplier.view(-1) * unused / 2
    residual = ((promise + old.merit.gap) / old.merit.scale.where(old.merit.scale != 0, 1.0)).detach()
    residual = residual.where(solved.sum((1, 2, 3)).isfinite(), torch.nan)
    # The merit cannot show a smaller change, but the gradient goes on steering down to its square.
    rounding = 8 * eps * (old.merit.value.abs() + old.merit.scale)
    moving = promise > rounding * eps

    first = _move(model, old, direction, old.length)
    rise = first.merit.value - old.merit.value
    length = old.length * _stretch(old.length * promise, rise, promise > VISIBLE * rounding)
    second = _move(model, old, direction, length)
    kept = (first.merit.value > second.merit.value) | second.merit.value.isnan()
    trial, length = records.choose(kept, first, second), old.length.where(kept, length)
    accepted = moving & (trial.merit.value >= old.merit.value - rounding)
    reception, merit = records.choose(accepted, trial, _Point(old.reception, old.merit))

    renewing = (promise < RENEWAL_SHARE * old.merit.drift) & (old.merit.gap > rounding)
    multipliers = records.choose(renewing, renew(model, reception, merit, old.multipliers), old.multipliers)
    merit = assess(model, reception, multipliers)
    slope = gradient(model, reception, merit)

    move = reception.precoder - precoder
    fall, expected = old.slope - slope + multiplier * move, length.view(-1, 1, 1) * pull
    memory = remember(old.memory, move, fall, expected, accepted & ~renewing)
    memory = records.apply(lambda values: values * (length >= SHORTEST_STEP).view(-1, 1, 1), memory)
    best = better(old.best, Best.at(model, reception))
    next_length = torch.where(moving & ~accepted, length.minimum(old.length) / 3, (3 * length).clamp_max(1))
    return Iterate(reception, multipliers, merit, slope, memory, next_length, residual, best)


class _Point(NamedTuple):
    reception: Reception
    merit: Merit


def _move(model: UnitModel, old: Iterate, direction: Tensor, length: Tensor) -> _Point:
    reception = receive(model, old.reception.precoder + length.view(-1, 1, 1) * direction)
    return _Point(reception, assess(model, reception, old.multipliers))


def _stretch(promise: Tensor, rise: Tensor, visible: Tensor) -> Tensor:
    """The top of the parabola through what a step promised and what it gave, in lengths of that step."""
    fitted = visible & rise.isfinite()
    bend = 2 - rise.where(fitted, 1.0) / promise.where(fitted, 1.0)
    return torch.where(rise.isfinite(), 1 / bend.clamp(1 / MOST_STRETCH, 1 / LEAST_STRETCH), LEAST_STRETCH)
