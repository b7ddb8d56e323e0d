"""A smooth stand-in for the objective, which multipliers make exact at the optimum.

The worst coalition and the worst user are kinks, and the optimum usually lies on them. Each becomes a soft
maximum in which every candidate has a multiplier. This is the exponential method of multipliers: as they
converge the stand-in meets the objective, at a finite sharpness.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.tensors import negligible
from capatorch.optim.general.model import BITS_PER_NAT, Reception, UnitModel

FIRST_SHARPNESS = 2.0
LAST_SHARPNESS = 64.0
# The sharpness grows by this factor at a renewal that finds the drift above this share of the last one's.
SHARPENING, SLOW_SHARE = 1.5, 0.4
# No multiplier falls below this share of itself at once: a coalition without a price is soon fed.
LEAST_SHARE = 0.1
# Below this share of a rate the objective goes on as a straight line, so an insecure user still has a slope.
KNEE_SHARE = 0.1
# This share of a user's best rate keeps the merit's scale off zero where nobody can be served securely.
LEAST_STAKE = 1e-4


class Multipliers(NamedTuple):
    """What fixes the stand-in between two renewals.

    Attributes:
        coalitions: [B, K, C], each coalition's share in a stream's leakage.
        margins: [B, K + 1], each margin's share in an objective with kinks.
        sharpness: [B].
        served: [B, K]. The stream of anyone else may stay, as a jammer.
        knees: [B, K], the rates below which a smooth objective goes on as a straight line.
        sensitivity: [B, K], in bit/s/Hz, and
        power: [B], which scale the margins.
        drift: [B], the `Merit.drift` at the last renewal.
    """

    coalitions: Tensor
    margins: Tensor
    sharpness: Tensor
    served: Tensor
    knees: Tensor
    sensitivity: Tensor
    power: Tensor
    drift: Tensor


class Merit(NamedTuple):
    """The stand-in at one point, and its derivatives.

    Attributes:
        value: [B].
        gap: [B], how far that is from what it stands for.
        drift: [B], about the gain that a renewal of the multipliers would open up.
        scale: [B], what a change in the value is small against.
        weights: [B, K], b_k: the derivative in each user's secrecy rate in nats.
        power_price: [B], the derivative in the power, negated.
        stiffness: [B, K], how fast log b_k falls as that rate rises.
        leaked: [B, K, C], Γ_k at each coalition, kept off zero.
        leakage_slopes: [B, K, C], the derivative of the smooth log(1 + Γ_k) in those.
        coalitions: [B, K, C], the shares that the coalitions have here.
        margins: [B, K + 1], the shares that the margins have here.
    """

    value: Tensor
    gap: Tensor
    drift: Tensor
    scale: Tensor
    weights: Tensor
    power_price: Tensor
    stiffness: Tensor
    leaked: Tensor
    leakage_slopes: Tensor
    coalitions: Tensor
    margins: Tensor


def first_multipliers(model: UnitModel, reception: Reception, served: Tensor) -> Multipliers:
    power = reception.power
    return Multipliers(
        torch.full_like(reception.leaked, 1 / reception.leaked.shape[2]),
        power.new_ones(len(power), model.num_users + 1),
        torch.full_like(power, FIRST_SHARPNESS),
        served,
        *anchors(model, reception),
        torch.full_like(power, torch.inf),
    )


def anchors(model: UnitModel, reception: Reception) -> tuple[Tensor, Tensor, Tensor]:
    """The `knees`, `sensitivity` and `power` of multipliers that are made at this point."""
    tiny = negligible(reception.power)
    rates = (reception.signal / reception.interference).log1p()
    knees = KNEE_SHARE * torch.where(reception.secrecy > 0, reception.secrecy, rates) + tiny**2
    return knees, reception.sensitivity * BITS_PER_NAT + tiny, reception.power + tiny


def renew(model: UnitModel, reception: Reception, merit: Merit, old: Multipliers) -> Multipliers:
    """The multipliers that this point suggests."""
    eps = torch.finfo(merit.gap.dtype).eps

    def follow(shares: Tensor, previous: Tensor) -> Tensor:
        shares = shares.maximum(previous / previous.sum(-1, keepdim=True) * LEAST_SHARE).clamp_min(eps)
        return shares / shares.sum(-1, keepdim=True)

    knees, sensitivity, power = anchors(model, reception)
    if (floors := model.objective._floors()) is not None:
        # Newton's guess at the least power, where the plain method of centres would only creep towards it.
        shortfall = (merit.weights * (floors - reception.secrecy)).sum(1) / BITS_PER_NAT
        power = power * (shortfall / (merit.power_price * power + eps)).clamp(-1, 1).exp()
    sharper = (old.sharpness * SHARPENING).clamp_max(LAST_SHARPNESS)
    return Multipliers(
        follow(merit.coalitions, old.coalitions),
        follow(merit.margins, old.margins),
        torch.where(merit.drift > SLOW_SHARE * old.drift, sharper, old.sharpness),
        _still_served(model, reception, old.served),
        knees,
        sensitivity,
        power,
        merit.drift,
    )


def _still_served(model: UnitModel, reception: Reception, served: Tensor) -> Tensor:
    """The secure users, unless the objective would be worthless with only them."""
    if model.objective._serves_everyone:
        return served
    secure = (reception.secrecy > 0) & model.wanted
    rates, power = reception.secrecy.relu(), reception.power
    worth, nothing = (model.objective.value(each, power, model.weights) for each in (rates, rates * 0))
    return torch.where((worth > nothing).unsqueeze(1), secure, served)


def assess(model: UnitModel, reception: Reception, multipliers: Multipliers) -> Merit:
    """The stand-in at this point."""
    eps = torch.finfo(reception.power.dtype).eps
    # A weighted p-norm over coalitions, which treats deep nulls and strong leaks alike.
    least = (eps * model.snr.amax(1).clamp(negligible(model.snr), 1)).view(-1, 1, 1)
    leaked, exponent = reception.leaked + least, multipliers.sharpness.view(-1, 1, 1)
    worst = leaked.amax(2, keepdim=True)
    coalitions = multipliers.coalitions * (exponent * (leaked / worst).log()).exp()
    total = coalitions.sum(2, keepdim=True)
    smooth, coalitions = worst * (total.log() / exponent).exp(), coalitions / total
    rates = reception.secrecy + (worst.log1p() - smooth.log1p()).squeeze(2) * BITS_PER_NAT

    weigh = _soft_minimum if model.objective._has_kinks else _extended
    value, gap, drift, weights, power_price, stiffness, margins = weigh(model, reception, rates, multipliers)
    at_stake = rates.abs() + LEAST_STAKE * model.snr.log1p()
    scale = (weights.abs() * at_stake).sum(1) + power_price.abs() * reception.power
    slopes = coalitions * (smooth / leaked) / (1 + smooth)
    weights, stiffness = weights * BITS_PER_NAT, stiffness * BITS_PER_NAT
    exposure = weights.abs() * (smooth / (1 + smooth)).squeeze(2)
    drift = (
        drift + (exposure * _divergence(coalitions, multipliers.coalitions)).sum(1) / multipliers.sharpness
    )
    sizes = value, gap.detach(), drift.detach(), scale.detach()
    return Merit(*sizes, weights, power_price, stiffness, leaked, slopes, coalitions, margins)


def _divergence(shares: Tensor, priors: Tensor) -> Tensor:
    """Jeffreys' divergence along the last axis."""
    tiny = negligible(shares)
    return ((shares - priors) * ((shares + tiny) / (priors + tiny)).log()).sum(-1)


def _extended(
    model: UnitModel, reception: Reception, rates: Tensor, multipliers: Multipliers
) -> tuple[Tensor, ...]:
    """A smooth objective, continued below the knees."""
    served, objective = multipliers.served, model.objective
    above = rates.maximum(multipliers.knees).where(served, negligible(rates) ** 2)
    value, weights, on_power = objective._slopes(above, reception.power, model.weights)
    weights = weights.where(served, 0.0)
    value = value + (weights * (rates - above)).sum(1)
    clamped = objective.value(rates.relu(), reception.power, model.weights)
    drift = (value - clamped).abs().nan_to_num(torch.inf, torch.inf)
    gap = drift + (weights.abs() * (rates - reception.secrecy)).sum(1)
    return value, gap, drift, weights, -on_power, torch.zeros_like(rates), multipliers.margins


def _soft_minimum(
    model: UnitModel, reception: Reception, rates: Tensor, multipliers: Multipliers
) -> tuple[Tensor, ...]:
    """The least of an objective's margins, with its kinks rounded."""
    power = reception.power + negligible(rates)
    terms, slopes = model.objective._margins(
        rates, power, model.weights, multipliers.sensitivity, multipliers.power
    )
    slopes = slopes * pad(multipliers.served, (0, 1), value=True)
    counted = (slopes != 0) | (slopes == 0).all(1, keepdim=True)
    sharpness = multipliers.sharpness.unsqueeze(1)
    least = terms.where(counted, torch.inf).amin(1, keepdim=True)
    priors = multipliers.margins * counted
    priors = priors / priors.sum(1, keepdim=True)
    shares = priors * (sharpness * (least - terms.where(counted, least))).exp()
    total = shares.sum(1, keepdim=True)
    value = (least - total.log() / sharpness).squeeze(1)
    shares = shares / total
    exact = terms + slopes * pad(reception.secrecy - rates, (0, 1))
    gap = (value - exact.where(counted, torch.inf).amin(1)).abs()
    weights, stiffness = shares * slopes, sharpness * (1 - shares) * slopes
    drift = _divergence(shares, priors) / multipliers.sharpness
    return value, gap, drift, weights[:, :-1], -weights[:, -1], stiffness[:, :-1], shares
