r"""The merit's gradient, and its curvature: WMMSE's matrix, but with UUᴴ for a stream's own signal.

A block that decodes the fields F under the cover Z has the MMSE receiver U and weight W of `listeners`. Then

$$\partial\,\text{rate} / \partial \bar F = U, \qquad \partial\,\text{rate} / \partial \bar Z = -U W U^H Z.$$

So U W Uᴴ is the *price* of interference at that block: the paper's A_k, without the user's weight. A user's
rate counts for the merit and a coalition's against it, so there the signs are reversed.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.tensors import abs2, block_diagonal, diagonal, negligible
from capatorch.listeners import Listening, mmse_receiver, outer_products, product
from capatorch.optim.general.merit import Point
from capatorch.optim.general.model import UnitModel, inner
from capatorch.optim.general.multipliers import Multipliers
from capatorch.optim.general.reception import coalition_blocks, sensitivity, signal_margins

# Far from a stationary point the closed form of λ can be negative. This share of `Merit.gain` stands in.
POWER_PRICE_FLOOR = 0.05
# A limit's price rises along only one of the directions that load it, so this share of that rise is counted.
LIMIT_STIFFNESS = 0.25
# No basis current is priced below this share of λ.
LEAST_CURRENT_PRICE = 1e-2


class Receivers(NamedTuple):
    """For some blocks: the MMSE `receivers` U [..., R, D], `errors` W⁻¹ [..., D, D] and `prices` UWUᴴ."""

    receivers: Tensor
    errors: Tensor
    prices: Tensor

    @classmethod
    def of(cls, listening: Listening) -> "Receivers":
        receivers, errors = mmse_receiver(listening)
        prices = product(receivers, listening.filters.mH)
        return cls(receivers, errors, prices.real if prices.shape[-1] == 1 else prices)


class Gradient(NamedTuple):
    """Derivatives in the conjugate of the precoder, and the receivers that they were made from.

    Attributes:
        merit: [B, M, S].
        load: [B, M, S], of the soft load. With the budget alone it is the precoder.
    """

    merit: Tensor
    load: Tensor
    users: Receivers
    coalitions: Receivers | None


class Curvature(NamedTuple):
    """The matrix Λ + AᴴC_sA of each stream s, divided by `unit`. C_s has a block for each listener.

    Attributes:
        interference: [B, T, K, R, R], a user's block for every stream but its own.
        signal: [B, T, K, R, R], its block for its own streams.
        leakage: [B, T, C, E, E, S], each coalition's block; None without eavesdroppers.
        power: [B, M], the diagonal Λ. With the budget alone it is WMMSE's λ throughout.
        probes: [B, P, M], the probes' rows times the roots of their entries; None without probes.
        level: [B], what is added to the inverse along the precoder itself. See `level_compliance`.
        unit: [B], the size of the merit's derivatives, which is arbitrary.
    """

    interference: Tensor
    signal: Tensor
    leakage: Tensor | None
    power: Tensor
    probes: Tensor | None
    level: Tensor
    unit: Tensor


def gradient(model: UnitModel, point: Point) -> Gradient:
    """The derivatives of the merit and of the soft load at `point`, from each block's MMSE receiver."""
    (reception, merit), layout = point, model.layout
    precoder, users = reception.precoder, Receivers.of(reception.users)
    coalitions = None if reception.coalitions is None else Receivers.of(reception.coalitions)
    weights = merit.weights.unsqueeze(1) * merit.draw_weights
    slopes = field_slopes(model, point, users, coalitions, weights)
    slope = torch.bmm(model.channels.flatten(1, 2).mH, slopes.flatten(1, 2))
    slope = slope - merit.power_price.view(-1, 1, 1) * precoder
    if merit.signal_weights.shape[1]:
        slope = slope + _signal_gradient(model, precoder, merit.signal_weights)
    load = precoder
    if model.has_limits:
        load = _on_currents(model, merit.load_slopes).unsqueeze(2) * precoder
    if model.protected is not None:
        prices = merit.load_slopes[:, 1 + (0 if layout.groups is None else len(layout.groups)) :]
        load = load + model.protected.mH @ (prices.unsqueeze(2) * (model.protected @ precoder))
    return Gradient(slope, load, users, coalitions)


def field_slopes(
    model: UnitModel, point: Point, users: Receivers, coalitions: Receivers | None, weights: Tensor
) -> Tensor:
    """The derivative of Σ `weights` [B, T, K] · secrecy in the conjugate of each field."""
    layout, fields, noise = model.layout, point.reception.fields, (0, model.layout.noise_streams)
    blocks = fields[:, :, : layout.user_rows].unflatten(2, (layout.users, -1))
    each = _with_rate_weights(weights, point.merit.rate_weights)[..., None, None]
    interference = product(each * users.prices, blocks * layout.others.unsqueeze(1)).flatten(2, 3)
    at_users = pad(block_diagonal(each * users.receivers), noise) - interference
    if coalitions is None:
        return at_users
    each = (weights.unsqueeze(2) * point.merit.leakage_slopes)[..., None, None]
    overheard = -pad((each * coalitions.receivers).transpose(3, 4).flatten(4), noise)
    if layout.covers is not None:
        prices = _cover_prices(layout.covers, each * coalitions.prices)
        on_cover = product(prices.movedim(3, -1), layout.covers.to(prices.dtype))
        overheard = overheard + (on_cover * coalition_blocks(model, fields).unsqueeze(3)).sum(4)
    return torch.cat([at_users, overheard.flatten(2, 3)], 2)


def curvature(
    model: UnitModel, point: Point, slope: Gradient, multipliers: Multipliers, factors: Tensor | None = None
) -> Curvature:
    """What a move of each stream costs at second order.

    Args:
        model: the problem.
        point: where.
        slope: the gradient there.
        multipliers: those that the point was assessed under.
        factors: [B, K, 3], learned factors for each user's interference, leakage and signal.
    """
    (reception, merit), sharpness = point, multipliers.sharpness
    tiny = negligible(sharpness)
    unit = (
        merit.weights.abs().sum(1) + merit.power_price.abs() * reception.power + merit.signal_weights.sum(1)
    )
    unit = unit.where(unit > 0, 1.0)
    weights = (merit.weights.abs() / unit.unsqueeze(1)).unsqueeze(1) * merit.draw_weights
    rate_weights = None if merit.rate_weights is None else merit.rate_weights.relu() / unit.unsqueeze(1)
    on_interference = on_signal = _with_rate_weights(weights, rate_weights)
    on_leakage = weights
    if factors is not None:
        scaled = torch.stack([on_interference, on_leakage, on_signal], 3) * factors.unsqueeze(1)
        on_interference, on_leakage, on_signal = scaled.unbind(3)

    stiffness = merit.stiffness.unsqueeze(1)
    disturbed = 1 - diagonal(reception.users.precision).real.mean(-1)
    on_interference = on_interference * (1 + stiffness * sensitivity(model, reception.users.rate) * disturbed)
    interference = on_interference[..., None, None] * slope.users.prices
    # WMMSE has UWUᴴ here too. That is 1 + SINR times more, and moves power that much more slowly.
    signal = product(slope.users.receivers, slope.users.receivers.mH)
    signal = (on_signal * (1 + 2 * stiffness))[..., None, None] * (
        signal.real if signal.shape[-1] == 1 else signal
    )
    leakage = (
        None if slope.coalitions is None else _leakage_curvature(model, point, slope.coalitions, on_leakage)
    )

    # The matrix needs λ before the step has found it. At a stationary point g = λn, which estimates it.
    load = merit.load + tiny
    price = (inner(reception.precoder, slope.merit) / load).relu() / unit
    floor = POWER_PRICE_FLOOR * merit.gain / (unit * load) + tiny**1.25
    floor = floor + 16 * torch.finfo(load.dtype).eps * (
        diagonal(interference).real.sum((1, 3)) * model.snr
    ).sum(1)
    power_price = (merit.power_price / unit).unsqueeze(1)
    price = price.maximum(floor - power_price.squeeze(1)).unsqueeze(1)
    power, probes = (price + power_price).expand(-1, reception.precoder.shape[1]), []
    if model.has_limits:
        rise = 1 + LIMIT_STIFFNESS * (sharpness.unsqueeze(1) - 1) * (1 - merit.shares.limits)
        prices = merit.load_slopes * rise
        power = price * _on_currents(model, prices).clamp_min(LEAST_CURRENT_PRICE) + power_price.relu()
        if model.protected is not None:
            # A probe in a null has no price yet, but will have once the step lifts it to its limit.
            prices = price * prices.maximum(multipliers.shares.limits * rise)[:, -model.protected.shape[1] :]
            probes.append(model.protected * (prices + tiny).sqrt().unsqueeze(2))
    if model.targets is not None:
        shares = merit.signal_weights[:, : model.targets.shape[1]]
        received = abs2(model.targets @ reception.precoder).sum(2) + tiny
        prices = (
            shares
            * (1 + LIMIT_STIFFNESS * sharpness.unsqueeze(1) * (1 - shares))
            / (received * unit.unsqueeze(1))
        )
        probes.append(model.targets * (prices + tiny).sqrt().unsqueeze(2))
    level = level_compliance(point, slope)
    return Curvature(
        interference, signal, leakage, power, torch.cat(probes, 1) if probes else None, level, unit
    )


def level_compliance(point: Point, slope: Gradient) -> Tensor:
    """[B], the factor of a term V⟨V, ·⟩ in the inverse curvature, for longer steps in the total power.

    Where interference limits the rates, scaling all streams together changes them little: by the trace of
    the price UWUᴴ for each e-fold. A preconditioner that treats streams alone would creep along that line.
    With κ the curvature in log power, Newton's step along V is V⟨V, g⟩ / 2κ. The streams' own curvatures
    already give that for κ = `Merit.gain`, so only the excess is returned.
    """
    reception, merit = point
    gains = diagonal(slope.users.prices).real.sum(-1)
    losses = torch.zeros_like(gains)
    if slope.coalitions is not None:
        losses = (diagonal(slope.coalitions.prices).real.sum(-1) * merit.leakage_slopes).sum(2)
    moved, net = ((each * merit.draw_weights).sum(1) for each in (gains + losses, gains - losses))
    others = merit.power_price.abs() * reception.power + merit.signal_weights.sum(1) + negligible(moved)
    bend = (merit.weights.abs() * (moved + merit.stiffness * net.square())).sum(1) + others
    return (0.5 / bend - 0.5 / (merit.gain + others)).relu()


def _leakage_curvature(model: UnitModel, point: Point, coalitions: Receivers, weights: Tensor) -> Tensor:
    (reception, merit), layout = point, model.layout
    assert reception.coalitions is not None
    precision, weights = reception.coalitions.precision, weights.unsqueeze(2) * merit.leakage_slopes
    # The tangent to log det W bounds the leakage by W⁻¹ ⊗ Σ⁻¹. Beside that, a coalition's weight rises along
    # its own receiver as it overtakes the others, or as its victim falls behind.
    tangent = precision.unsqueeze(-1) * diagonal(coalitions.errors).real[..., None, None, :]
    rise = merit.leakage_stiffness + merit.stiffness[:, None, None] * merit.leakage_slopes
    own = tangent + rise[..., None, None, None] * outer_products(coalitions.receivers)
    own = pad((weights[..., None, None, None] * own).movedim(3, 5).flatten(5), (0, layout.noise_streams))
    if layout.covers is None:
        return own
    # A covering stream with the fields z has two curvatures: the price P = UWUᴴ, as interference has at a
    # user, and (zᴴPz) Σ⁻¹, since it also changes what the receiver lets through.
    prices = _cover_prices(layout.covers, weights[..., None, None] * coalitions.prices)
    outer = outer_products(coalition_blocks(model, reception.fields))
    jamming = product(prices.flatten(4), outer.conj().flatten(3, 4)).real * layout.covers
    as_interference = product(prices.movedim(3, -1), layout.covers.to(prices.dtype))
    through_receiver = product(precision.flatten(4).mT, jamming.to(precision.dtype)).unflatten(
        3, precision.shape[-2:]
    )
    return own + as_interference + through_receiver


def _with_rate_weights(weights: Tensor, rate_weights: Tensor | None) -> Tensor:
    """The weights [B, T, K] of the users' rates, from those of their secrecy rates."""
    return weights if rate_weights is None else weights + rate_weights.unsqueeze(1) / weights.shape[1]


def _cover_prices(covers: Tensor, prices: Tensor) -> Tensor:
    """`prices` [B, T, C, K, E, E], summed over the users if the same streams cover them all."""
    return prices.sum(3, keepdim=True) if len(covers) == 1 else prices


def _on_currents(model: UnitModel, prices: Tensor) -> Tensor:
    """[B, M], what the `prices` [B, J] of the budget and the groups come to for each basis current."""
    if (groups := model.layout.groups) is None or model.group_limits is None:
        return prices[:, :1].expand(-1, model.channels.shape[3])
    return prices[:, :1] + (prices[:, 1 : 1 + len(groups)] / model.group_limits) @ groups


def _signal_gradient(model: UnitModel, precoder: Tensor, weights: Tensor) -> Tensor:
    if model.own:
        return torch.func.vjp(partial(signal_margins, model), precoder)[1](weights)[0] / 2
    assert model.targets is not None
    fields = model.targets @ precoder
    return model.targets.mH @ (fields * (weights / (abs2(fields).sum(2) + negligible(weights))).unsqueeze(2))
