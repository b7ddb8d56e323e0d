"""What a precoder causes: fields, rates, the use of each limit, and how good that is."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.tensors import abs2, negligible
from capatorch.draws import criterion_weights
from capatorch.listeners import Listening, listen_as_coalitions, listen_as_users
from capatorch.optim.general.model import UnitModel, accelerated

BITS_PER_NAT = 1 / math.log(2)
# Scores below any objective's value: for currents that miss a floor, and for those that are worth nothing.
PENALTY, WORTHLESS = 1e30, 1e24


class Reception(NamedTuple):
    """What a precoder causes.

    Attributes:
        precoder: [B, M, S].
        fields: [B, T, K·R + C·E, S], each stream at each row.
        loads: [B, J], the share used of the budget, then of each group's limit and each protected probe's.
        users: [B, T, K], each user's MMSE receiver and rate.
        coalitions: [B, T, C, K], each coalition's for each user's streams; None without eavesdroppers.
        secrecy: [B, K], rate less leakage in bit/s/Hz, without (·)⁺. Over draws, the problem's criterion.
    """

    precoder: Tensor
    fields: Tensor
    loads: Tensor
    users: Listening
    coalitions: Listening | None
    secrecy: Tensor

    @property
    def power(self) -> Tensor:
        return self.loads[:, 0]


class Candidate(NamedTuple):
    """A precoder within every upper limit, its secrecy rates [B, K], its power and its score [B].

    The score is the objective's value. Currents that miss a floor score below all others, by their shortfall.
    """

    precoder: Tensor
    secrecy: Tensor
    power: Tensor
    score: Tensor


def loads_of(model: UnitModel, precoder: Tensor) -> Tensor:
    by_current = abs2(precoder).sum(2)
    loads = [by_current.sum(1, keepdim=True)]
    if model.layout.groups is not None and model.group_limits is not None:
        loads.append(by_current @ model.layout.groups.T / model.group_limits)
    if model.protected is not None:
        loads.append(abs2(model.protected @ precoder).sum(2))
    return loads[0] if len(loads) == 1 else torch.cat(loads, 1)


def receive(model: UnitModel, precoder: Tensor, loads: Tensor | None = None) -> Reception:
    """Send `precoder` as it is."""
    layout, channels = model.layout, model.channels
    fields = torch.bmm(channels.flatten(1, 2), precoder).unflatten(1, channels.shape[1:3])
    users = listen_as_users(fields[:, :, : layout.user_rows], layout.users, layout.streams, layout.others)
    coalitions, secrecy = None, users.rate
    if layout.coalitions:
        blocks = coalition_blocks(model, fields)
        coalitions = listen_as_coalitions(blocks, layout.users, layout.streams, layout.covers)
        secrecy = secrecy - coalitions.rate.amax(2)
    loads = loads_of(model, precoder) if loads is None else loads
    return Reception(precoder, fields, loads, users, coalitions, over_draws(model, secrecy)[0] * BITS_PER_NAT)


def scale_down(precoder: Tensor, loads: Tensor, load: Tensor) -> tuple[Tensor, Tensor]:
    """The precoder and its `loads` after dividing the power by `load` [B], where that is over 1."""
    excess, powers = load.clamp_min(1).unsqueeze(1), abs2(precoder).sum(1)
    # Vanishing streams become zero before they become slow denormals.
    audible = powers > torch.finfo(powers.dtype).eps ** 2 * loads[:, :1] + negligible(powers) ** 3
    return precoder * (audible * excess.rsqrt()).unsqueeze(1), loads / excess


def coalition_blocks(model: UnitModel, rows: Tensor) -> Tensor:
    """[B, T, C, E, X], the coalitions' part of fields or channels [B, T, K·R + C·E, X]."""
    layout = model.layout
    return rows[:, :, layout.user_rows :].unflatten(2, (layout.coalitions, layout.coalition_size))


def over_draws(model: UnitModel, secrecy: Tensor) -> tuple[Tensor, Tensor]:
    """The mean or the quantile [B, K] of `secrecy` [B, T, K], and its derivative in each draw."""
    if secrecy.shape[1] == 1:
        return secrecy.squeeze(1), torch.ones_like(secrecy)
    weights = criterion_weights(secrecy, model.layout.outage)
    return (weights * secrecy).sum(1), weights


def sensitivity(model: UnitModel, rates: Tensor) -> Tensor:
    """About the nats that a user's `rates` in nats gain as its signal grows e-fold: γ / (1 + γ) a stream."""
    streams = model.layout.streams
    return -torch.expm1(rates / -streams) * streams


def signal_margins(model: UnitModel, precoder: Tensor) -> Tensor:
    """[B, J], by about how many e-folds the targets' powers and the custom constraints hold."""
    margins = [precoder.real[:, :0, 0]]
    if model.targets is not None:
        margins.append((abs2(model.targets @ precoder).sum(2) + negligible(precoder)).log())
    for constraint in model.own:
        value = constraint._measure_in_users_units(precoder, model.estimate @ precoder)
        for sign, bound in ((1, constraint.at_least), (-1, constraint.at_most)):
            if bound is not None:
                # Relative near the bound and logarithmic far from it, like the others.
                margins.append(torch.asinh(sign * (value - bound) / bound.abs().where(bound != 0, 1.0)))
    return torch.cat(margins, 1)


def judge(model: UnitModel, reception: Reception) -> Candidate:
    """The precoder of `reception`, scaled down to the upper limits if it breaks one, and its score."""
    if model.has_limits:
        reception = receive(model, *scale_down(reception.precoder, reception.loads, reception.loads.amax(1)))
    precoder, secrecy, power = reception.precoder, reception.secrecy, reception.power
    with torch.no_grad():
        objective, spent = model.objective, power * model.budget
        score = objective.value(secrecy.relu(), spent, model.weights).nan_to_num(
            -math.inf, math.inf, -math.inf
        )
        if objective.serves_everyone is not False and objective.rate_floors() is None:
            # Where one insecure user makes all currents worthless, those nearer to securing it come first.
            worthless = score <= objective.value(torch.zeros_like(secrecy), spent, model.weights)
            relative = secrecy / (reception.users.rate.mean(1) + negligible(power))
            insecurity = (-relative).where(model.wanted, 0.0).amax(1)
            score = score.where(~worthless | (insecurity <= 0), -WORTHLESS * (1 + insecurity.log1p()))
        if model.has_floors:
            margins = signal_margins(model, precoder)
            if model.floors is not None:
                above = (secrecy / model.floors - 1).where(model.floors > 0, torch.inf)
                margins = torch.cat([above, margins], 1)
            shortfall = -margins.nan_to_num(-math.inf, math.inf).amin(1)
            score = score.where(shortfall <= 0, -PENALTY * (1 + shortfall.log1p()))
    return Candidate(precoder, secrecy, power, score)


@accelerated
def candidate_of(model: UnitModel, precoder: Tensor) -> Candidate:
    loads = loads_of(model, precoder)
    reception = receive(model, *scale_down(precoder, loads, loads.amax(1)))
    return judge(model._replace(group_limits=None, protected=None), reception)


def better(first: Candidate, second: Candidate) -> Candidate:
    """For each sample, the second unless the first is better."""
    return records.choose(second.score >= first.score, second, first)


def progress(model: UnitModel, candidate: Candidate) -> Tensor:
    """[B, 2], the WSSR and the objective's value."""
    rates = candidate.secrecy.relu()
    value = model.objective.value(rates, candidate.power * model.budget, model.weights)
    return torch.stack([(model.weights * rates).sum(1), value], 1)
