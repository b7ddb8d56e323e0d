"""The merit function: the objective and the floors as one smooth function of the precoder."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.elementary import double_exp, double_log, log1p
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes, Mask
from capatorch.native.compiler.primitives import double, epsilon, negligible, where
from capatorch.native.compiler.records import USERS, choose, nested, reals
from capatorch.native.general.model import (
    BITS_PER_NAT,
    COALITIONS,
    MARGINS,
    GeneralRecord,
    Model,
    has_floors,
    objective_slopes,
    objective_value,
    sensitivity,
    serves_everyone,
    single_term,
)
from capatorch.native.general.multipliers import (
    Anchors,
    Multipliers,
    Shares,
    divergence,
    finite_or,
    next_multipliers,
    normalize,
    soft_maximum,
)
from capatorch.native.general.reception import Reception, overhearing
from capatorch.optim.general.merit import (
    HOPELESS_DISCOUNT,
    KNEE_SHARE,
    LEAST_STAKE,
    LONGEST_TARGET_MOVE,
    MOST_SLACK,
    OFF_CENTRE_SHARE,
)
from capatorch.optim.general.multipliers import FIRST_SHARPNESS, LAST_SHARPNESS, SHARPENING, SLOW_SHARE


class Merit(GeneralRecord):
    """The fields of torch's `Merit`, and after them what they are made of.

    Attributes:
        sensitivity: of each user's rate.
        secrecy: the smooth secrecy rates in bit/s/Hz.
        exposure: Γ / (1 + Γ) of the smooth leakage.
        heard: the same for each coalition, kept off zero.
        above: the rates at which the objective is evaluated, never below the knees.
        margins: the objective's terms; with several, or with floors, their margins and then the floors'.
        on_rates, on_power: the derivatives of those. Only the objective's depend on the power.
        on_own_rate: the derivative of each floor's margin in its user's rate alone.
        knee_gap: what the straight line below the knees adds to a single term.
    """

    value = reals()
    gap = reals()
    drift = reals()
    scale = reals()
    gain = reals()
    weights = reals(USERS)
    rate_weights = reals(USERS)
    stiffness = reals(USERS)
    leakage_slopes = reals(USERS, COALITIONS)
    power_price = reals()
    shares = nested(Shares)
    anchors = nested(Anchors)

    sensitivity = reals(USERS)
    secrecy = reals(USERS)
    exposure = reals(USERS)
    heard = reals(USERS, COALITIONS)
    above = reals(USERS)
    margins = reals(MARGINS)
    negated_margins = reals(MARGINS)
    on_rates = reals(MARGINS, USERS)
    on_power = reals()
    on_own_rate = reals(USERS)
    knee_gap = reals()


class Point(GeneralRecord):
    reception = nested(Reception)
    merit = nested(Merit)


@inlined
def _smooth_rates(model: Model, reception: Reception, multipliers: Multipliers, merit: Merit) -> None:
    """Each user's leakage is a soft maximum over the coalitions, of the logarithms of their SINRs."""
    least = negligible(model)
    for k in range(model.num_users):
        least = max(least, reception.listeners[k].rate)
    least = epsilon(least) * min(least, 1)
    for k in range(model.num_users):
        secrecy, shares = reception.listeners[k].rate, merit.shares.coalitions[k]
        for c in range(model.num_coalitions):
            leakage = reception.listeners[overhearing(model, c, k)].rate
            merit.heard[k, c] = heard = least - double_exp(-max(leakage, 0), 1.0)
            shares[c] = leakage + double_log(heard)
        if model.num_coalitions:
            priors = multipliers.shares.coalitions[k]
            leaked = double_exp(
                soft_maximum(shares, priors, multipliers.sharpness, shares, model.num_coalitions), 0.0
            )
            secrecy -= log1p(leaked)
            merit.exposure[k] = leaked / (1 + leaked)
        merit.secrecy[k] = secrecy * BITS_PER_NAT


@kernel
def _objective_terms(
    model: Model, rates: Block, power: Lanes, multipliers: Multipliers, merit: Merit
) -> None:
    """Below the knees the objective goes on as a straight line, so an insecure user still has a slope."""
    users, served, above, tiny = model.num_users, multipliers.served, merit.above, negligible(model)
    spent = (power + tiny) * model.budget
    # The straight line's own slope changes with the power, so that one is taken at the true rates.
    for k in range(users):
        above[k] = where(served[k] > 0, max(rates[k], tiny * tiny), tiny * tiny)
    merit.on_power = objective_slopes(model, above, spent, merit.margins, merit.on_rates) * model.budget
    for k in range(users):
        above[k] = where(served[k] > 0, max(rates[k], multipliers.anchors.knees[k]), tiny * tiny)
    objective_slopes(model, above, spent, merit.margins, merit.on_rates)
    for j in range(model.num_terms):
        line = double(0)
        for k in range(users):
            merit.on_rates[j, k] = slope = where(served[k] > 0, merit.on_rates[j, k], 0)
            line += slope * (rates[k] - above[k])
        merit.margins[j] += line


@inlined
def _slack(model: Model, multipliers: Multipliers) -> tuple[Lanes, Lanes]:
    """The margin that floors are aimed at with, and the part of it that must vanish in the end."""
    final = max(model.slack * multipliers.discount, model.least_slack)
    extra = max(min(multipliers.drift, MOST_SLACK) - final, 0) * has_floors(model)
    return final + extra, extra


@inlined
def _margins(model: Model, reception: Reception, multipliers: Multipliers, merit: Merit) -> None:
    """Turn the terms into margins, and add those of the floors, which are relative to the user's rate."""
    users, terms, anchors = model.num_users, model.num_terms, multipliers.anchors
    scale = multipliers.discount / anchors.unit
    merit.on_power *= scale
    for j in range(terms):
        merit.margins[j] = (merit.margins[j] - anchors.target) * scale
        for k in range(users):
            merit.on_rates[j, k] *= scale
    for k in range(model.num_margins - terms):
        rate, floored = reception.listeners[k].rate * BITS_PER_NAT + negligible(model), model.floors[k] > 0
        relative = (merit.secrecy[k] - model.floors[k]) / rate
        root = math.sqrt(1 + relative * relative)
        arsinh = log1p(abs(relative) + relative * relative / (1 + root))
        margin = where(relative < 0, -arsinh, arsinh) / anchors.rate_units[k] - _slack(model, multipliers)[0]
        merit.margins[terms + k] = where(floored, margin, math.inf)
        for other in range(users):
            merit.on_rates[terms + k, other] = 0
        merit.on_rates[terms + k, k] = slope = floored / (root * rate * anchors.rate_units[k])
        merit.on_own_rate[k] = -relative * slope


@inlined
def _least(values: Block, count: int) -> Lanes:
    least = values[0]
    for j in range(1, count):
        least = min(least, values[j])
    return least


@inlined
def _soft_minimum(merit: Merit, multipliers: Multipliers) -> Lanes:
    count, shares = merit.num_margins, merit.shares.terms
    least = _least(merit.margins, count)
    for j in range(count):
        ignored = merit.margins[j] == math.inf
        shares[j] = multipliers.shares.terms[j] * (~ignored | (least == math.inf))
        merit.negated_margins[j] = -where(ignored, finite_or(least, 0.0), merit.margins[j])
    normalize(shares, count)
    return -soft_maximum(merit.negated_margins, shares, multipliers.sharpness, shares, count)


@kernel
def merit_value(model: Model, point: Point, multipliers: Multipliers) -> Lanes:
    """The first half of `assess`."""
    reception, merit = point.reception, point.merit
    _smooth_rates(model, reception, multipliers, merit)
    _objective_terms(model, merit.secrecy, reception.power, multipliers, merit)
    merit.knee_gap = 0
    if model.num_terms == 1:
        exact = single_term(model, merit.secrecy, (reception.power + negligible(model)) * model.budget)
        merit.knee_gap = finite_or(abs(merit.margins[0] - exact), math.inf)
    if model.num_margins == 1:
        merit.value, merit.shares.terms[0] = merit.margins[0], 1
    else:
        _margins(model, reception, multipliers, merit)
        merit.value = _soft_minimum(merit, multipliers)
    return merit.value


@kernel
def _describe_users(reception: Reception, anchors: Anchors, merit: Merit) -> None:
    tiny = negligible(merit)
    for k in range(merit.num_users):
        rate, secrecy = reception.listeners[k].rate, reception.secrecy[k]
        anchors.knees[k] = KNEE_SHARE * where(secrecy > 0, secrecy, rate) + tiny * tiny
        merit.sensitivity[k] = gain = sensitivity(merit, rate)
        anchors.rate_units[k] = (gain * BITS_PER_NAT + tiny) / (rate * BITS_PER_NAT + tiny)


@kernel
def _unit(merit: Merit, power: Lanes, old_unit: Lanes) -> Lanes:
    """The most that a term changes as the signals or the power grow e-fold. Slopes are in `old_unit`."""
    unit = double(0)
    for j in range(merit.num_terms):
        change = abs(merit.on_power) * power
        for k in range(merit.num_users):
            change += abs(merit.on_rates[j, k]) * merit.sensitivity[k] * BITS_PER_NAT
        unit = max(unit, change * old_unit)
    return where(unit > negligible(unit) * negligible(unit), unit, 1)


@inlined
def _objective_share(merit: Merit) -> Lanes:
    share = double(0)
    for j in range(merit.num_terms):
        share += merit.shares.terms[j]
    return share


@inlined
def _assess_margins(model: Model, reception: Reception, multipliers: Multipliers, merit: Merit) -> None:
    """With several terms or any floor: the gap, the drift, and the anchors of the next update."""
    count, shares, old, value = merit.num_margins, merit.shares.terms, multipliers.anchors, merit.value
    own_share, margin_unit = _objective_share(merit), old.unit / multipliers.discount
    gap, reached, spare = merit.knee_gap * own_share / margin_unit, double(0), double(0)
    gap = where(gap == gap, gap, 0)
    # With floors the optimum has a merit of zero: the target is reached, and the active floors just hold.
    off_centre = (abs(value) + _slack(model, multipliers)[1]) * (1 - own_share)
    off_centre *= ~is_hopeless(multipliers) | (value > 0)
    moved = divergence(shares, multipliers.shares.terms, count) / multipliers.sharpness
    merit.drift = gap + OFF_CENTRE_SHARE * off_centre + moved
    merit.gap = gap + off_centre + abs(value - finite_or(_least(merit.margins, count), 0.0))
    # Newton's guess at the optimum is the Lagrangian's value.
    for j in range(count):
        weighted = (
            shares[j] * finite_or(merit.margins[j], 0.0) * margin_unit / (own_share + negligible(value))
        )
        if j < merit.num_terms:
            reached += weighted
        else:
            spare += weighted
    longest = LONGEST_TARGET_MOVE * old.unit
    merit.anchors.target = old.target + reached + min(max(spare, -longest), longest)
    merit.anchors.unit = _unit(merit, reception.power, margin_unit)


@kernel
def assess(model: Model, point: Point, multipliers: Multipliers) -> None:
    """Fill in `point.merit`."""
    reception, merit, sharpness = point.reception, point.merit, multipliers.sharpness
    merit_value(model, point, multipliers)
    _describe_users(reception, merit.anchors, merit)
    if model.num_margins == 1:
        merit.gap = merit.drift = merit.knee_gap
        merit.anchors.target, merit.anchors.unit = multipliers.anchors.target, multipliers.anchors.unit
    else:
        _assess_margins(model, reception, multipliers, merit)
    merit.power_price = -merit.on_power * _objective_share(merit)
    gap, drift, gain, scale = merit.gap, merit.drift, double(0), abs(merit.power_price) * reception.power
    # Accuracy is wanted in the objective. Once that is given up, it is wanted in the floors' margins.
    scale += is_hopeless(multipliers)
    for k in range(model.num_users):
        weight = bend = double(0)
        stake = abs(merit.secrecy[k]) + LEAST_STAKE * min(model.snr[k], 1)
        for j in range(model.num_margins):
            share, slope = merit.shares.terms[j], merit.on_rates[j, k]
            weight, bend = weight + share * slope, bend + share * (1 - share) * slope * slope
            if j < model.num_terms:
                scale += share * abs(slope) * stake
        size, shares = abs(weight), merit.shares.coalitions[k]
        merit.weights[k], merit.rate_weights[k] = weight * BITS_PER_NAT, 0
        if has_floors(model):
            merit.rate_weights[k] = (
                merit.shares.terms[model.num_terms + k] * merit.on_own_rate[k] * BITS_PER_NAT
            )
        merit.stiffness[k] = sharpness * bend / (size + negligible(size)) * BITS_PER_NAT
        gap += size * abs(merit.secrecy[k] - reception.secrecy[k])
        gain += size * BITS_PER_NAT * merit.sensitivity[k]
        for c in range(model.num_coalitions):
            merit.leakage_slopes[k, c] = shares[c] * merit.exposure[k] / merit.heard[k, c]
        if model.num_coalitions > 1:
            moved = divergence(shares, multipliers.shares.coalitions[k], model.num_coalitions)
            drift += size * BITS_PER_NAT * moved * merit.exposure[k] / sharpness
    merit.gap, merit.drift, merit.gain, merit.scale = gap, drift, gain, scale


@inlined
def first_multipliers(model: Model, point: Point, multipliers: Multipliers) -> None:
    """Equal multipliers, with as much for the objective as for all floors, given `multipliers.served`."""
    reception, merit, anchors, shares = point.reception, point.merit, multipliers.anchors, multipliers.shares
    _describe_users(reception, anchors, merit)
    _objective_terms(model, reception.secrecy, reception.power, multipliers, merit)
    anchors.target = finite_or(_least(merit.margins, model.num_terms), 0.0)
    anchors.unit = _unit(merit, reception.power, double(1))
    terms, num_counted, num_floored = model.num_terms, double(0), double(0)
    for j in range(terms):
        shares.terms[j] = counted = ~(merit.margins[j] == math.inf)
        num_counted += counted
    for k in range(model.num_margins - terms):
        shares.terms[terms + k] = floored = model.floors[k] > 0
        num_floored += floored
    for j in range(model.num_margins):
        shares.terms[j] = shares.terms[j] / max(num_counted if j < terms else num_floored, 1) + epsilon(model)
    normalize(shares.terms, model.num_margins)
    for k in range(model.num_users):
        for c in range(model.num_coalitions):
            shares.coalitions[k, c] = 1 / model.num_coalitions
    multipliers.sharpness, multipliers.discount, multipliers.drift = FIRST_SHARPNESS, 1, math.inf


@inlined
def update_multipliers(due: Mask, model: Model, point: Point, multipliers: Multipliers) -> None:
    """Take the multipliers that this point suggests in the lanes that are `due`, and assess it anew."""
    reception, merit, shares = point.reception, point.merit, multipliers.shares
    sharper = min(multipliers.sharpness * SHARPENING, LAST_SHARPNESS)
    is_slow = due & (merit.drift > SLOW_SHARE * multipliers.drift)
    multipliers.sharpness = where(is_slow, sharper, multipliers.sharpness)
    multipliers.drift = where(due, merit.drift, multipliers.drift)
    next_multipliers(merit.shares.terms, shares.terms, model.num_margins)
    if has_floors(model):
        multipliers.discount = where(due, _rescale_terms(merit, multipliers), multipliers.discount)
    # Only the secure users and those with a floor stay served, unless the objective would then be worthless.
    reviewed = due & (objective_value(model, reception.secrecy, reception.power * model.budget) > 0)
    for k in range(model.num_users):
        next_multipliers(merit.shares.coalitions[k], shares.coalitions[k], model.num_coalitions)
        if not serves_everyone(model):
            secure = model.wanted[k] * ((reception.secrecy[k] > 0) | (model.floors[k] > 0))
            multipliers.served[k] = where(reviewed, secure, multipliers.served[k])
    choose(due, merit.shares, shares)
    choose(due, merit.anchors, multipliers.anchors)
    assess(model, point, multipliers)


@inlined
def _rescale_terms(merit: Merit, old: Multipliers) -> Lanes:
    """Bring the next multipliers to the new anchors' units, and return the new discount."""
    terms, shares, new, on_floors = merit.num_terms, merit.shares.terms, merit.anchors, double(0)
    for k in range(merit.num_users):
        shares[terms + k] *= new.rate_units[k] / old.anchors.rate_units[k]
        on_floors += shares[terms + k]
    scale = old.discount * new.unit / old.anchors.unit
    discount = min(max(_objective_share(merit) * scale / on_floors, HOPELESS_DISCOUNT / 10), 1)
    for j in range(terms):
        shares[j] *= scale / discount
    normalize(shares, merit.num_margins)
    return discount


@inlined
def is_hopeless(multipliers: Multipliers) -> Mask:
    """Whether the iteration has given up the objective, and only lessens the floors' shortfall."""
    return multipliers.discount <= HOPELESS_DISCOUNT
