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
    """Try one move and keep it if the merit rises; then renew the multipliers where they lag behind.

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

    length = old.length.view(-1, 1, 1)
    trial = receive(model, precoder + length * direction)
    trial_merit = assess(model, trial, old.multipliers)
    rise = trial_merit.value - old.merit.value
    accepted = moving & (rise >= -rounding)
    reception, merit = records.choose(accepted, _Point(trial, trial_merit), _Point(old.reception, old.merit))

    renewing = (promise < RENEWAL_SHARE * old.merit.drift) & (old.merit.gap > rounding)
    multipliers = records.choose(renewing, renew(model, reception, merit, old.multipliers), old.multipliers)
    merit = assess(model, reception, multipliers)
    slope = gradient(model, reception, merit)

    move = reception.precoder - precoder
    fall, expected = old.slope - slope + multiplier * move, length * pull
    memory = remember(old.memory, move, fall, expected, accepted & ~renewing)
    memory = records.apply(lambda values: values * (length >= SHORTEST_STEP), memory)
    best = better(old.best, Best.at(model, reception))
    next_length = _next_length(old.length, promise, rise, moving & ~accepted)
    return Iterate(reception, multipliers, merit, slope, memory, next_length, residual, best)


class _Point(NamedTuple):
    reception: Reception
    merit: Merit


def _next_length(length: Tensor, promise: Tensor, rise: Tensor, refused: Tensor) -> Tensor:
    """After a refusal, the top of the parabola through what was seen; otherwise back towards a full step."""
    promised, fitted = length * promise, refused & rise.isfinite()
    top = promised.where(fitted, 0.0) / (2 * promised - rise).where(fitted, 1.0)
    return torch.where(refused, length * top.clamp(0.1, 0.5), (3 * length).clamp_max(1))
