"""The merit function: the objective and the floors as one smooth function of the precoder.

1. Each user's leakage is a soft maximum over the coalitions, of the logarithms of their SINRs.
2. The secrecy rates go into the objective, which gives one term or, as `MaxMin` does, several.
3. With several terms or any floor, the merit is the soft minimum of *margins*: each floor's, and each
   term's above a target that moves toward the optimum. That is Huard's method of centres (1967).

Upper limits are not in the merit. `evaluate` scales the precoder down until their soft maximum is at most 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.tensors import negligible
from capatorch.optim.general.model import LEAST_SLACK, UnitModel
from capatorch.optim.general.multipliers import (
    FIRST_SHARPNESS,
    LAST_SHARPNESS,
    SHARPENING,
    SLOW_SHARE,
    Anchors,
    Multipliers,
    Shares,
    divergence,
    next_multipliers,
    soft_maximum,
)
from capatorch.optim.general.reception import (
    BITS_PER_NAT,
    Reception,
    loads_of,
    over_draws,
    receive,
    scale_down,
    sensitivity,
    signal_margins,
)

# Below this share of a rate the objective goes on as a straight line, so an insecure user still has a slope.
KNEE_SHARE = 0.1
# These nats keep the merit's scale off zero where nobody can be served securely.
LEAST_STAKE = 1e-6
# A slack limit starts with at least this share of the tightest one's multiplier.
LEAST_FIRST_LIMIT = 1e-2
# Once the objective's discount is below this, the floors cannot be met from here.
HOPELESS_DISCOUNT = 1e-7
# An update moves the target by at most this many units.
LONGEST_TARGET_MOVE = 1.0
# Being off centre counts for this share in the drift, since steps under the old multipliers lessen it too.
OFF_CENTRE_SHARE = 0.1
# The largest margin that floors are aimed at with.
MOST_SLACK = 0.05


class Merit(NamedTuple):
    """The merit function at one point, and its derivatives in what the listeners get.

    Attributes:
        value: [B].
        gap: [B], how far the smooth problem is from the true one here.
        drift: [B], about how much the value would change if the multipliers were updated now.
        scale: [B], what a change in the value is small against.
        gain: [B], about what the value gains as all signals grow e-fold.
        weights: [B, K], the paper's b_k: the derivative in each user's secrecy rate in nats.
        rate_weights: [B, K], a further derivative in the user's rate alone, which only floors have.
        stiffness: [B, K], how fast log b_k falls as that rate rises.
        draw_weights: [B, T, K], the derivative of that rate in each draw's.
        leakage_slopes: [B, T, C, K], the derivative of each draw's smooth leakage in each coalition's rate.
        leakage_stiffness: [B, T, C, K], how fast the logarithm of that rises with the coalition's rate.
        power_price: [B], the objective's own price of power: the derivative in it, negated. It is not λ.
        signal_weights: [B, J], the derivative in the `signal_margins`.
        load: [B], the soft maximum of the loads.
        load_slopes: [B, J], its derivative in each.
        shares: what an update here would make the multipliers.
        anchors: and the anchors.
    """

    value: Tensor
    gap: Tensor
    drift: Tensor
    scale: Tensor
    gain: Tensor
    weights: Tensor
    rate_weights: Tensor | None
    stiffness: Tensor
    draw_weights: Tensor
    leakage_slopes: Tensor
    leakage_stiffness: Tensor
    power_price: Tensor
    signal_weights: Tensor
    load: Tensor
    load_slopes: Tensor
    shares: Shares
    anchors: Anchors


class Point(NamedTuple):
    """A precoder, with what it causes and its merit."""

    reception: Reception
    merit: Merit


class _Rates(NamedTuple):
    """The smooth secrecy rates [B, K] in bit/s/Hz, and what their derivatives are made of."""

    secrecy: Tensor
    draw_weights: Tensor
    shares: Tensor
    log_leaked: Tensor
    heard: Tensor


class _Terms(NamedTuple):
    """Terms [B, n], and their derivatives in the secrecy rates [B, n, K] and in the power [B, n]."""

    values: Tensor
    on_rates: Tensor
    on_power: Tensor


class _Combined(NamedTuple):
    """The terms and the floors as one function. `Merit` describes each field; here slopes are per bit."""

    value: Tensor
    gap: Tensor
    drift: Tensor
    scale: Tensor
    weights: Tensor
    stiffness: Tensor
    power_price: Tensor
    shares: Tensor
    anchors: Anchors


def evaluate(model: UnitModel, precoder: Tensor, multipliers: Multipliers) -> Point:
    """Send `precoder`, scaled down until its soft load is at most 1."""
    reception = _within_soft_limit(model, precoder, multipliers)
    return Point(reception, assess(model, reception, multipliers))


def merit_value(model: UnitModel, precoder: Tensor, multipliers: Multipliers) -> Tensor:
    """[B], just the value of `evaluate`."""
    reception = _within_soft_limit(model, precoder, multipliers)
    rates = _smooth_rates(model, reception, multipliers).secrecy
    terms = _objective_terms(model, rates, reception.power, multipliers.served, multipliers.anchors.knees)
    if multipliers.shares.terms.shape[1] == 1:
        return terms.values.squeeze(1)
    return _soft_minimum(_margins(model, reception, rates, terms, multipliers).values, multipliers)[0]


def first_multipliers(model: UnitModel, reception: Reception, served: Tensor) -> Multipliers:
    """Equal multipliers, except that slack limits get less, and the objective as much as all floors."""
    power, layout = reception.power, model.layout
    ones, eps = torch.ones_like(power), torch.finfo(power.dtype).eps
    terms = _objective_terms(model, reception.secrecy, power, served, _knees(reception))
    anchors = _anchors(model, reception, terms, terms.values.amin(1).nan_to_num(0, 0, 0))
    counted = [terms.values != torch.inf]
    if model.has_floors:
        signals = torch.ones_like(signal_margins(model, reception.precoder), dtype=torch.bool)
        counted.append(signals if model.floors is None else torch.cat([model.floors > 0, signals], 1))
    margins = (
        torch.cat([each.to(power.dtype) / each.sum(1, keepdim=True).clamp_min(1) for each in counted], 1)
        + eps
    )
    loads = reception.loads + negligible(power)
    limits = (loads / loads.amax(1, keepdim=True)).clamp_min(LEAST_FIRST_LIMIT)
    coalitions = power.new_ones(len(power), model.channels.shape[1], layout.coalitions, layout.users)
    shares = Shares(
        coalitions / max(1, layout.coalitions), *(x / x.sum(1, keepdim=True) for x in (limits, margins))
    )
    return Multipliers(shares, ones * FIRST_SHARPNESS, served, anchors, ones, ones * torch.inf, ones * 0)


def updated_multipliers(model: UnitModel, point: Point, old: Multipliers) -> Multipliers:
    """The multipliers that this point suggests."""
    reception, merit = point
    sharper = (old.sharpness * SHARPENING).clamp_max(LAST_SHARPNESS)
    sharpness = torch.where(merit.drift > SLOW_SHARE * old.drift, sharper, old.sharpness)
    shares, discount, new = next_multipliers(merit.shares, old.shares), old.discount, merit.anchors
    if model.has_floors:
        # A margin's unit changes with the anchors, and its multiplier so that the Lagrangian stays the same.
        # Then discount = min(1, the objective's multipliers / the floors'), and the former are divided by it.
        users = 0 if model.floors is None else model.layout.users
        count = shares.terms.shape[1] - users - merit.signal_weights.shape[1]
        own, on_rates, others = shares.terms.tensor_split((count, count + users), 1)
        own = own * (old.discount * new.unit / old.anchors.unit).unsqueeze(1)
        floors = torch.cat([on_rates * (new.rate_units / old.anchors.rate_units)[:, :users], others], 1)
        discount = (own.sum(1) / floors.sum(1)).clamp(HOPELESS_DISCOUNT / 10, 1)
        terms = torch.cat([own / discount.unsqueeze(1), floors], 1)
        shares = shares._replace(terms=terms / terms.sum(1, keepdim=True))
    served = _still_served(model, reception, old.served)
    return Multipliers(shares, sharpness, served, new, discount, merit.drift, old.updates + 1)


def assess(model: UnitModel, reception: Reception, multipliers: Multipliers) -> Merit:
    """The merit function at this point.

    Each soft maximum adds to the gap its distance from the true maximum, and to the drift its `divergence`
    over the sharpness, both times the merit's slope in it.
    """
    power, sharpness = reception.power, multipliers.sharpness
    rates = _smooth_rates(model, reception, multipliers)
    terms = _objective_terms(model, rates.secrecy, power, multipliers.served, multipliers.anchors.knees)
    count, knee_gap = terms.values.shape[1], torch.zeros_like(power)
    if count == 1:
        # What the straight line below the knees adds to the objective.
        spent = (power + negligible(power)) * model.budget
        exact = model.objective.terms(rates.secrecy.relu(), spent, model.weights)
        knee_gap = (terms.values - exact).squeeze(1).abs().nan_to_num(torch.inf, torch.inf)
    # Each term's size: Σ |slope| · rate, and the same for the power.
    stakes = rates.secrecy.abs() + LEAST_STAKE * model.snr.clamp_max(1)
    at_stake = (terms.on_rates.abs() * stakes.unsqueeze(1)).sum(2) + terms.on_power.abs() * power.unsqueeze(1)
    combine = _single_term if multipliers.shares.terms.shape[1] == 1 else _least_margin
    combined = combine(model, reception, multipliers, rates.secrecy, terms, knee_gap, at_stake)
    value, gap, drift, scale, weights, stiffness, power_price, shares, anchors = combined
    signal_weights = shares[:, count + (0 if model.floors is None else model.layout.users) :]

    rate_weights = None
    if model.floors is not None:
        on_rate = _rate_margins(model, reception, rates.secrecy, multipliers.anchors)[2]
        rate_weights = shares[:, count : count + model.layout.users] * on_rate * BITS_PER_NAT

    sizes, leakage_slope = weights.abs(), rates.log_leaked.sigmoid()  # Of log(1 + Γ) in log Γ.
    gap = gap + (sizes * (rates.secrecy - reception.secrecy).abs()).sum(1)
    sizes = sizes * BITS_PER_NAT
    gains = (rates.draw_weights * sensitivity(model, reception.users.rate)).sum(1)
    gain = (sizes * gains).sum(1) + signal_weights.sum(1)
    if model.layout.coalitions > 1:
        moved = divergence(rates.shares, multipliers.shares.coalitions, 2) * leakage_slope.squeeze(2)
        drift = drift + (sizes * (moved * rates.draw_weights).sum(1)).sum(1) / sharpness

    load, limits = _soft_load(reception.loads, multipliers)
    if model.has_limits:
        top = reception.loads.amax(1)
        gap = gap + gain * (top + negligible(top)).log().relu()
        drift = drift + gain * (top > 1) * divergence(limits, multipliers.shares.limits, 1) / sharpness
    return Merit(
        value,
        gap.detach(),
        drift.detach(),
        scale.detach(),
        gain,
        weights * BITS_PER_NAT,
        rate_weights,
        stiffness * BITS_PER_NAT,
        rates.draw_weights,
        rates.shares * leakage_slope / rates.heard,
        (sharpness.view(-1, 1, 1, 1) - 1) * (1 - rates.shares) / rates.heard,
        power_price,
        signal_weights,
        load,
        limits * (load.unsqueeze(1) / (reception.loads + negligible(load))) if model.has_limits else limits,
        Shares(rates.shares, limits, shares),
        anchors,
    )


def _single_term(
    model: UnitModel,
    reception: Reception,
    multipliers: Multipliers,
    secrecy: Tensor,
    terms: _Terms,
    knee_gap: Tensor,
    at_stake: Tensor,
) -> _Combined:
    """A smooth objective without floors is its own merit."""
    value, weights, on_power = (each.squeeze(1) for each in terms)
    anchors = multipliers.anchors._replace(knees=_knees(reception))
    flat, shares = torch.zeros_like(weights), multipliers.shares.terms
    return _Combined(
        value, knee_gap, knee_gap, at_stake.squeeze(1), weights, flat, -on_power, shares, anchors
    )


def _least_margin(
    model: UnitModel,
    reception: Reception,
    multipliers: Multipliers,
    secrecy: Tensor,
    terms: _Terms,
    knee_gap: Tensor,
    at_stake: Tensor,
) -> _Combined:
    """The soft minimum of the margins m_j, with shares s_j. Its slope in a rate is b = Σ s_j m′_j."""
    count, sharpness, (_, target, unit, _) = terms.values.shape[1], multipliers.sharpness, multipliers.anchors
    margins = _margins(model, reception, secrecy, terms, multipliers)
    value, shares = _soft_minimum(margins.values, multipliers)
    weights = (shares.unsqueeze(2) * margins.on_rates).sum(1)
    # b falls at the rate ρ Σ s_j (1 − s_j) m′_j².
    variance = ((shares * (1 - shares)).unsqueeze(2) * margins.on_rates.square()).sum(1)
    stiffness = sharpness.unsqueeze(1) * variance / (weights.abs() + negligible(variance))

    own_share, margin_unit, hopeless = (
        shares[:, :count].sum(1),
        unit / multipliers.discount,
        is_hopeless(multipliers),
    )
    knee_gap = (knee_gap * own_share / margin_unit).nan_to_num(0, torch.inf)
    # With floors the optimum has a merit of zero: the target is reached, and the active floors just hold.
    off_centre = (value.abs() + _slack(model, multipliers)[1]) * (1 - own_share) * (~hopeless | (value > 0))
    gap = knee_gap + off_centre + (value - margins.values.amin(1).nan_to_num(0, 0)).abs()
    drift = (
        knee_gap + OFF_CENTRE_SHARE * off_centre + divergence(shares, multipliers.shares.terms, 1) / sharpness
    )
    # Accuracy is wanted in the objective. Once that is given up, it is wanted in the floors' margins.
    scale = (at_stake * shares[:, :count]).sum(1) / margin_unit + hopeless

    # The next target is the Lagrangian's value: the objective, plus what the floors' margins are worth to it.
    weighted = (shares * margins.values.nan_to_num(0, 0, 0)).tensor_split((count,), 1)
    reached, spare = (part.sum(1) * margin_unit / (own_share + negligible(value)) for part in weighted)
    longest = LONGEST_TARGET_MOVE * unit
    anchors = _anchors(model, reception, terms, target + reached + spare.clamp(-longest, longest))
    power_price = -(shares * margins.on_power).sum(1)
    return _Combined(value, gap, drift, scale, weights, stiffness, power_price, shares, anchors)


def is_hopeless(multipliers: Multipliers) -> Tensor:
    """[B], whether the iteration has given up the objective, and only lessens the floors' shortfall."""
    return multipliers.discount <= HOPELESS_DISCOUNT


def _within_soft_limit(model: UnitModel, precoder: Tensor, multipliers: Multipliers) -> Reception:
    loads = loads_of(model, precoder)
    return receive(model, *scale_down(precoder, loads, _soft_load(loads, multipliers)[0]))


def _soft_load(loads: Tensor, multipliers: Multipliers) -> tuple[Tensor, Tensor]:
    """A weighted p-norm of the loads. Like the power, it grows with the square of the precoder."""
    if loads.shape[1] == 1:
        return loads.squeeze(1), multipliers.shares.limits
    logarithms = (loads + negligible(loads)).log()
    logarithm, shares = soft_maximum(logarithms, multipliers.shares.limits, multipliers.sharpness, 1)
    return logarithm.squeeze(1).exp(), shares


def _smooth_rates(model: UnitModel, reception: Reception, multipliers: Multipliers) -> _Rates:
    secrecy, shares = reception.users.rate, multipliers.shares.coalitions
    if reception.coalitions is None:
        log_leaked, heard = torch.zeros_like(secrecy).unsqueeze(2), shares
    else:
        # In logarithms of the SINR Γ, deep nulls and strong leaks are treated alike.
        leakage = reception.coalitions.rate
        least = torch.finfo(leakage.dtype).eps * secrecy.detach().amax(2).clamp(negligible(leakage), 1)
        heard = least[..., None, None] - torch.expm1(-leakage.relu())  # Γ / (1 + Γ), kept off zero.
        log_leaked, shares = soft_maximum(leakage + heard.log(), shares, multipliers.sharpness, 2)
        secrecy = secrecy - torch.logaddexp(log_leaked, log_leaked.new_zeros(())).squeeze(2)
    secrecy, draw_weights = over_draws(model, secrecy)
    return _Rates(secrecy * BITS_PER_NAT, draw_weights, shares, log_leaked, heard)


def _objective_terms(model: UnitModel, rates: Tensor, power: Tensor, served: Tensor, knees: Tensor) -> _Terms:
    above = rates.maximum(knees).where(served, negligible(rates) ** 2)
    spent = (power + negligible(power)) * model.budget
    values, on_rates, on_power = model.objective.slopes(above, spent, model.weights)
    if model.objective.reads_power and model.objective.rate_floors() is None:
        # The straight line's own slope changes with the power, so this one is taken at the true rates.
        true_rates = rates.where(served, 0.0).clamp_min(negligible(rates) ** 2)
        exact = model.objective.slopes(true_rates, spent, model.weights)[2]
        on_power = exact.where(exact.isfinite(), on_power)
    on_rates = on_rates.where(served.unsqueeze(1), 0.0)
    values = values + (on_rates * (rates - above).unsqueeze(1)).sum(2)
    return _Terms(values, on_rates, on_power * model.budget.unsqueeze(1))


def _margins(
    model: UnitModel, reception: Reception, rates: Tensor, terms: _Terms, multipliers: Multipliers
) -> _Terms:
    """The objective's terms and the floors, each scaled to move by about 1 as the power grows e-fold."""
    anchors, discount, counted = (
        multipliers.anchors,
        multipliers.discount.unsqueeze(1),
        terms.values != torch.inf,
    )
    unit, slack = anchors.unit.unsqueeze(1) / discount, _slack(model, multipliers)[0].unsqueeze(1)
    above = (terms.values.where(counted, 0.0) - anchors.target.unsqueeze(1)) / unit
    values, on_rates = [above.where(counted, torch.inf)], [terms.on_rates / unit.unsqueeze(2)]
    if model.floors is not None:
        margins, slopes, _ = _rate_margins(model, reception, rates, anchors)
        values.append(margins - slack)
        on_rates.append(torch.diag_embed(slopes))
    joined = torch.cat([*values, signal_margins(model, reception.precoder) - slack], 1)
    slopes = torch.cat(on_rates, 1)
    return _Terms(
        joined,
        pad(slopes, (0, 0, 0, joined.shape[1] - slopes.shape[1])),
        pad(terms.on_power / unit, (0, joined.shape[1] - above.shape[1])),
    )


def _slack(model: UnitModel, multipliers: Multipliers) -> tuple[Tensor, Tensor]:
    """[B], the margin that floors are aimed at with, and the part of it that must vanish in the end.

    While the multipliers drift, iterates miss their aim by about that drift. Aiming as much higher keeps many
    of them feasible, so that a run that is cut short still has a good answer.
    """
    final = (model.layout.slack * multipliers.discount).clamp_min(LEAST_SLACK[multipliers.drift.dtype])
    extra = (multipliers.drift.clamp_max(MOST_SLACK) - final).relu() * model.has_floors
    return final + extra, extra


def _rate_margins(
    model: UnitModel, reception: Reception, secrecy: Tensor, anchors: Anchors
) -> tuple[Tensor, Tensor, Tensor]:
    """The rate floors' margins [B, K], and their derivatives in the secrecy rate and in the rate alone.

    A margin is relative to the user's rate. Otherwise an insecure user could come near a low floor by
    sending nothing, and would never return.
    """
    assert model.floors is not None
    floored, rates = model.floors > 0, reception.users.rate.mean(1) * BITS_PER_NAT + negligible(secrecy)
    relative = (secrecy - model.floors) / rates
    slopes = floored * (1 + relative.square()).rsqrt() / (rates * anchors.rate_units)
    return (relative.asinh() / anchors.rate_units).where(floored, torch.inf), slopes, -relative * slopes


def _soft_minimum(margins: Tensor, multipliers: Multipliers) -> tuple[Tensor, Tensor]:
    counted = margins != torch.inf
    priors = multipliers.shares.terms * (counted | ~counted.any(1, keepdim=True))
    # Not infinity, whose product with the sharpness has no gradient.
    stand_by = margins.detach().amin(1, keepdim=True).nan_to_num(0, 0)
    priors = priors / priors.sum(1, keepdim=True)
    value, shares = soft_maximum(-margins.where(counted, stand_by), priors, multipliers.sharpness, 1)
    return -value.squeeze(1), shares


def _knees(reception: Reception) -> Tensor:
    rates = torch.where(reception.secrecy > 0, reception.secrecy, reception.users.rate.mean(1))
    return KNEE_SHARE * rates + negligible(rates) ** 2


def _anchors(model: UnitModel, reception: Reception, terms: _Terms, target: Tensor) -> Anchors:
    gains = sensitivity(model, reception.users.rate).mean(1) * BITS_PER_NAT
    unit = (
        (terms.on_rates.abs() * gains.unsqueeze(1)).sum(2) + terms.on_power.abs() * reception.loads[:, :1]
    ).amax(1)
    rate_units = (gains + negligible(gains)) / (
        reception.users.rate.mean(1) * BITS_PER_NAT + negligible(gains)
    )
    return Anchors(_knees(reception), target, unit.where(unit > negligible(unit) ** 2, 1.0), rate_units)


def _still_served(model: UnitModel, reception: Reception, served: Tensor) -> Tensor:
    """The secure users and those with a floor, unless the objective would be worthless with only them."""
    if model.objective.serves_everyone:
        return served
    secure = (reception.secrecy > 0) & model.wanted
    secure = secure if model.floors is None else secure | (model.wanted & (model.floors > 0))
    rates, spent = reception.secrecy.relu(), reception.power * model.budget
    worth, nothing = (model.objective.value(each, spent, model.weights) for each in (rates, rates * 0))
    return torch.where((worth > nothing).unsqueeze(1), secure, served)
