"""Solve (Λ + AᴴC_sA) x = b for each stream s: the linear system of WMMSE's precoder update."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.linalg import solve
from capatorch._utils.tensors import block_diagonal, diagonal_blocks, identity
from capatorch.listeners import product
from capatorch.optim.general.derivatives import Curvature
from capatorch.optim.general.model import UnitModel
from capatorch.optim.general.reception import coalition_blocks

# Beyond this, a system over the eavesdroppers for each stream of noise costs more than it gains.
MANY_NOISE_STREAMS = 40


def precondition(model: UnitModel, curvature: Curvature, slopes: Tensor) -> Tensor:
    """Solve each stream's system for its columns of `slopes` [B, M, S, X]."""
    slopes = slopes / curvature.unit.view(-1, 1, 1, 1)
    low_rank = model.channels.shape[1] == 1 and model.layout.noise_streams <= MANY_NOISE_STREAMS
    return (_by_woodbury if low_rank else _directly)(model, curvature, slopes)


def _by_woodbury(model: UnitModel, curvature: Curvature, slopes: Tensor) -> Tensor:
    """All streams share the matrix G of the users' interference and the probes, which is factorised once.

    A stream then differs from G by Δ on a few rows Y: its own user's and the eavesdroppers'. By the Woodbury
    identity, (G + YᴴΔY)⁻¹b = G⁻¹b − G⁻¹Yᴴy, with (I + Δ·YG⁻¹Yᴴ) y = Δ·YG⁻¹b.
    """
    layout, channels = model.layout, model.channels.squeeze(1)
    (streams, sides), rows, size = slopes.shape[2:], layout.user_rows, channels.shape[1]
    solved = _solve_shared(model, curvature, torch.cat([channels.mH, slopes.flatten(2)], 2))
    responses, moves = solved.tensor_split((size,), 2)
    coupling, fields = torch.bmm(channels, solved).tensor_split((size,), 2)
    fields = fields.unflatten(2, (streams, sides))

    def by_stream(by_user: Tensor) -> Tensor:
        """[B, K, ·, ·] as [B, S, ·, ·], with zeros for the noise."""
        values = by_user if layout.streams == 1 else by_user.repeat_interleave(layout.streams, 1)
        return pad(values, (0, 0, 0, 0, 0, layout.noise_streams))

    # The rows of each stream's own user: [YG⁻¹Yᴴ | YG⁻¹b], times Δ.
    to_eavesdroppers = coupling[:, :rows, rows:].unflatten(1, (layout.users, -1))
    own_fields = diagonal_blocks(fields[:, :rows, : layout.user_streams].flatten(2), layout.users)
    own_fields = own_fields.unflatten(3, (layout.streams, sides)).transpose(2, 3).flatten(1, 2)
    own = torch.cat([diagonal_blocks(coupling[:, :rows, :rows], layout.users), to_eavesdroppers], 3)
    own = torch.cat([by_stream(own), pad(own_fields, (0, 0, 0, 0, 0, layout.noise_streams))], 3)
    system = product(by_stream((curvature.signal - curvature.interference).squeeze(1)), own)
    if curvature.leakage is not None:
        among = coupling[:, None, rows:, rows:].expand(-1, streams, -1, -1)
        overheard = torch.cat([by_stream(to_eavesdroppers.mH), among, fields[:, rows:].transpose(1, 2)], 3)
        leakage = curvature.leakage.squeeze(1).movedim(-1, 1)
        overheard = product(leakage, overheard.unflatten(2, leakage.shape[2:4])).flatten(2, 3)
        system = torch.cat([system, overheard], 2)
    system, right = system.tensor_split((system.shape[2],), 3)
    at_own, at_eavesdroppers = solve(system + identity(system.shape[2], system), right).tensor_split(
        (layout.antennas,), 2
    )

    at_own = at_own[:, : layout.user_streams].unflatten(1, (layout.users, -1)).transpose(2, 3).flatten(3)
    at_own = pad(block_diagonal(at_own), (0, layout.noise_streams * sides))
    amounts = torch.cat([at_own, at_eavesdroppers.transpose(1, 2).flatten(2)], 1)
    return (moves - torch.bmm(responses, amounts)).unflatten(2, (streams, sides))


def _solve_shared(model: UnitModel, curvature: Curvature, right: Tensor) -> Tensor:
    """G⁻¹ `right`, with G = Λ + rowsᴴ · priced; for many antennas, again by the Woodbury identity."""
    rows, priced = _priced_rows(model, curvature)
    if rows.shape[2] <= 2 * rows.shape[1]:
        return solve(torch.bmm(rows.mH, priced) + torch.diag_embed(curvature.power), right)
    inverse = curvature.power.reciprocal().unsqueeze(2)
    right, responses = inverse * right, inverse * rows.mH
    return right - responses @ solve(identity(rows.shape[1], rows) + priced @ responses, priced @ right)


def _priced_rows(model: UnitModel, curvature: Curvature) -> tuple[Tensor, Tensor]:
    """[B, ·, M]: the users' rows in every draw and the probes', without and with their prices."""
    users = _user_blocks(model)
    rows, priced = users.flatten(1, 3), product(curvature.interference, users).flatten(1, 3)
    if curvature.probes is None:
        return rows, priced
    return torch.cat([rows, curvature.probes], 1), torch.cat([priced, curvature.probes], 1)


def _directly(model: UnitModel, curvature: Curvature, slopes: Tensor) -> Tensor:
    """A matrix for each of the users' streams, and one for all of the noise's. Over draws no rank is low."""
    layout, (rows, priced) = model.layout, _priced_rows(model, curvature)
    count, noise = layout.user_streams, min(1, layout.noise_streams)
    shared = torch.bmm(rows.mH, priced) + torch.diag_embed(curvature.power)
    users = _user_blocks(model)
    changed = product(curvature.signal - curvature.interference, users)
    own = users.transpose(1, 2).flatten(2, 3).mH @ changed.transpose(1, 2).flatten(2, 3)
    matrices = shared.unsqueeze(1) + pad(own.repeat_interleave(layout.streams, 1), (0, 0, 0, 0, 0, noise))
    if (leakage := curvature.leakage) is not None:
        if noise:
            leakage = torch.cat([leakage[..., :count], leakage[..., count:].mean(-1, keepdim=True)], -1)
        blocks = coalition_blocks(model, model.channels)
        priced = product(leakage.transpose(-1, -2).flatten(3, 4), blocks).unflatten(
            3, (layout.coalition_size, -1)
        )
        leaks = torch.bmm(blocks.flatten(1, 3).mH, priced.flatten(1, 3).flatten(2))
        matrices = matrices + leaks.unflatten(2, (count + noise, -1)).transpose(1, 2)
    moves = solve(matrices[:, :count], slopes[:, :, :count].transpose(1, 2)).transpose(1, 2)
    if not noise:
        return moves
    noise_moves = solve(matrices[:, count], slopes[:, :, count:].flatten(2))
    return torch.cat([moves, noise_moves.unflatten(2, (layout.noise_streams, -1))], 2)


def _user_blocks(model: UnitModel) -> Tensor:
    """[B, T, K, R, M]."""
    return model.channels[:, :, : model.layout.user_rows].unflatten(2, (model.layout.users, -1))
