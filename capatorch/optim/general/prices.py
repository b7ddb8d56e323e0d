"""The gradient, and the quadratic problem whose solution is one step of fractional programming."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.tensors import abs2, diagonal, identity, negligible
from capatorch.optim.general.merit import Merit
from capatorch.optim.general.model import Reception, UnitModel, inner

# Far from a stationary point the closed form of λ can be negative; this share of what power gains stands in.
POWER_PRICE_FLOOR = 0.05


class Curvature(NamedTuple):
    """The matrix λ I + Aᴴ C_s A of each stream s, for channels A. All but `unit` are divided by `unit`.

    Attributes:
        interference: [B, K], the entry of C_s for each user but the stream's own: the paper's A_k.
        signal: [B, K], the entry for its own user.
        leakage: [B, S, Q, Q], the eavesdroppers' part of C_s, with a block for each coalition.
        power: [B], λ.
        unit: [B], the size of the objective's derivatives, which is arbitrary.
    """

    interference: Tensor
    signal: Tensor
    leakage: Tensor
    power: Tensor
    unit: Tensor


def field_slopes(model: UnitModel, reception: Reception, merit: Merit) -> Tensor:
    """[B, N, S], (G_s − C_s) e_s: the merit's derivative in the conjugate of each field."""
    users, streams = model.num_users, reception.fields.shape[2]
    own = identity(streams, merit.weights)[:users]
    signal_value = merit.weights / (reception.signal + reception.interference)
    interference_price = merit.weights * reception.sensitivity / reception.interference
    at_users = own * signal_value.unsqueeze(2) - (1 - own) * interference_price.unsqueeze(2)
    priced = reception.filters * _leakage_prices(model, merit.weights, merit)
    at_eavesdroppers = (priced.unsqueeze(3) * _jamming(model, reception)).sum(1)
    at_eavesdroppers = at_eavesdroppers - pad(priced.mT, (0, streams - users))
    return torch.cat([reception.fields[:, :users] * at_users, at_eavesdroppers], 1)


def gradient(model: UnitModel, reception: Reception, merit: Merit) -> Tensor:
    """[B, N, S], the merit's derivative in the conjugate of the precoder."""
    through_fields = torch.bmm(model.channels.mH, field_slopes(model, reception, merit))
    return through_fields - merit.power_price.view(-1, 1, 1) * reception.precoder


def power_slopes(model: UnitModel, reception: Reception) -> Tensor:
    """[B, K, S], the nats that each user's exact secrecy rate gains as each stream's power grows e-fold."""
    users, streams = model.num_users, reception.fields.shape[2]
    own, sensitivity = identity(streams, reception.signal)[:users], reception.sensitivity.unsqueeze(2)
    disturbance = abs2(reception.fields[:, :users]) / reception.interference.unsqueeze(2)
    leaked, worst = reception.leaked.max(2, keepdim=True)
    members = model.threat._members(model.num_eavesdroppers, leaked)
    listeners = (members / members.sum(1, keepdim=True).clamp_min(1))[worst.squeeze(2)]
    cover = (listeners.unsqueeze(3) * abs2(_jamming(model, reception))).sum(2)
    return sensitivity * (own - (1 - own) * disturbance) + (cover - own * leaked) / (1 + leaked)


def curvature(
    model: UnitModel,
    reception: Reception,
    merit: Merit,
    slope: Tensor,
    sharpness: Tensor,
    factors: Tensor | None = None,
) -> Curvature:
    """What a move of each stream costs at second order. `factors` [B, K, 3] scale the first three parts."""
    tiny = negligible(sharpness)
    unit = merit.weights.abs().sum(1) + merit.power_price.abs() * reception.power
    unit = unit.where(unit > 0, 1.0)
    weights, sensitivity = merit.weights.abs() / unit.unsqueeze(1), reception.sensitivity
    gain = weights * sensitivity
    interference = gain / reception.interference
    interference = interference * (1 + merit.stiffness * sensitivity * (1 - 1 / reception.interference))
    # FP-BCD has A_k here too, which is γ_k times more and moves power between users that much more slowly.
    signal = gain / (reception.signal + reception.interference) * (1 + 2 * merit.stiffness)
    if factors is not None:
        interference, weights = interference * factors[..., 0], weights * factors[..., 1]
        signal = signal * factors[..., 2]
    price = (inner(reception.precoder, slope) / (reception.power + tiny)).relu() + merit.power_price
    floor = POWER_PRICE_FLOOR * gain.sum(1) + tiny**1.25
    floor = floor + 16 * torch.finfo(gain.dtype).eps * (interference * model.snr).sum(1)
    leakage = _leakage_curvature(model, reception, merit, weights, sharpness)
    return Curvature(interference, signal, leakage, (price / unit).maximum(floor), unit)


def _leakage_curvature(
    model: UnitModel, reception: Reception, merit: Merit, weights: Tensor, sharpness: Tensor
) -> Tensor:
    users, (eves, streams) = model.num_users, reception.fields[:, model.num_users :].shape[1:]
    members, filters = model.threat._members(eves, weights), reception.filters
    prices = _leakage_prices(model, weights, merit)
    precisions = model.threat._precisions(reception.fields[:, users:], users)
    outer = filters.unsqueeze(3) * filters.conj().unsqueeze(2) * (members.mT @ members)
    # Along its own filter a coalition's price rises as it overtakes others, or as its victim falls behind.
    rise = (sharpness.view(-1, 1, 1) - 1) * (1 - merit.coalitions) / merit.leaked
    rise = (rise + merit.stiffness.unsqueeze(2) * merit.leakage_slopes) @ members
    own = prices.unsqueeze(3) * (precisions + rise.unsqueeze(3) * outer)
    if model.threat.cancels_interference and streams == users:
        return own
    # Cover gains, but with diminishing returns, and it also changes what the filters let through.
    covers = model.threat._covers(users, streams, filters).expand(users, -1)
    gains = (covers.mT @ (prices.unsqueeze(3) * outer).flatten(2)).unflatten(2, (eves, eves))
    jammed = (prices.unsqueeze(3) * abs2(_jamming(model, reception))).to(filters.dtype)
    bends = torch.einsum("bkqs,bkqr->bsqr", jammed, precisions.expand(-1, users, -1, -1))
    return gains + bends + pad(own, (0, 0, 0, 0, 0, streams - users))


def _leakage_prices(model: UnitModel, weights: Tensor, merit: Merit) -> Tensor:
    """[B, K, Q], the paper's C_k at each eavesdropper's coalition."""
    members = model.threat._members(model.num_eavesdroppers, weights)
    return (weights.unsqueeze(2) * merit.leakage_slopes) @ members


def _jamming(model: UnitModel, reception: Reception) -> Tensor:
    """[B, K, Q, S], each covering stream behind the filter for stream k of each eavesdropper's coalition."""
    fields, filters = reception.fields[:, model.num_users :], reception.filters
    eves, streams = fields.shape[1:]
    members = model.threat._members(eves, fields)
    if len(members) == eves:
        through = filters.conj().unsqueeze(3) * fields.unsqueeze(1)
    else:
        rows = filters.conj().unsqueeze(2) * (members.mT @ members)
        through = torch.bmm(rows.flatten(1, 2), fields).unflatten(1, (model.num_users, eves))
    return through * model.threat._covers(model.num_users, streams, fields).unsqueeze(1)


def precondition(model: UnitModel, curvature: Curvature, slopes: Tensor) -> Tensor:
    """Solve each stream's system for its columns of `slopes` [B, N, S, R].

    The streams share the users' prices, which are factorised once. Each stream's own user and the
    eavesdroppers are then an update of rank Q + 1: O(N³ + SQ³) in place of O(SN³).
    """
    users, channels = model.num_users, model.channels
    size, streams, sides = slopes.shape[1:]
    to_users, extra = channels[:, :users], streams - users
    shared = torch.bmm(to_users.mH * curvature.interference.unsqueeze(1), to_users)
    shared = shared + curvature.power.view(-1, 1, 1) * identity(size, shared)
    right = torch.cat([channels.mH, slopes.flatten(2) / curvature.unit.view(-1, 1, 1)], 2)
    solved = torch.linalg.solve_ex(shared, right).result
    responses, moves = solved.tensor_split((size,), 2)
    coupling, fields = torch.bmm(channels, solved).tensor_split((size,), 2)
    fields = fields.unflatten(2, (streams, sides)).transpose(1, 2)

    echo = diagonal(coupling).real[:, :users]
    unpriced = (1 - curvature.interference * echo).clamp_min(64 * torch.finfo(echo.dtype).eps)
    change = (curvature.signal - curvature.interference) / (unpriced + curvature.signal * echo)
    own_fields = fields[:, :users, :users].diagonal(dim1=1, dim2=2).mT.unsqueeze(2)
    # [B, K, Q, 1], how a push at a user's own field reaches the eavesdroppers.
    spill = coupling[:, users:, :users].mT.unsqueeze(3)
    pushed = spill * change[..., None, None]
    padding = (0, 0, 0, 0, 0, extra)
    among = coupling[:, None, users:, users:] - pad(pushed * spill.mH, padding)
    heard = fields[:, :, users:] - pad(pushed * own_fields, padding)
    system, right = (curvature.leakage @ torch.cat([among, heard], 3)).tensor_split((size - users,), 3)
    at_eavesdroppers = torch.linalg.solve_ex(system + identity(size - users, system), right).result
    at_own = change.unsqueeze(2) * (
        own_fields.squeeze(2) - (spill.conj() * at_eavesdroppers[:, :users]).sum(2)
    )
    moves = moves - torch.bmm(responses[..., users:], at_eavesdroppers.transpose(1, 2).flatten(2))
    own_moves = responses[..., :users, None] * at_own.unsqueeze(1)
    return moves.unflatten(2, (streams, sides)) - pad(own_moves, (0, 0, 0, extra))
