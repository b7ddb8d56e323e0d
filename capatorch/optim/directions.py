"""The linear algebra of an iteration: every user's beam direction from one factorisation."""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.linalg import solve
from capatorch._utils.tensors import identity
from capatorch.metrics import beam_power, split_gains

# Up to this many, and on a CPU, a LAPACK call for each user's system costs more than its arithmetic.
FEW_EAVESDROPPERS = 4


class Directions(NamedTuple):
    """Beam shapes, and the gains they have at unit power.

    Attributes:
        vectors: [B, N, K], the coefficients w_k, at any scale.
        norm: [B, K], their power wᴴ H w.
        own: [B, K], the gain of beam k at user k.
        cross: [B, K, K], the gain of beam k (last axis) at each other user.
        leak: [B, K], the gain of beam k summed over eavesdroppers.
    """

    vectors: Tensor
    norm: Tensor
    own: Tensor
    cross: Tensor
    leak: Tensor


def measure(gram: Tensor, vectors: Tensor) -> Directions:
    """Describe the complex columns `vectors` [B, N, K], none of which may be zero."""
    fields = torch.bmm(gram, vectors)
    norm = beam_power(vectors, fields)
    own, cross, leak = split_gains(fields)
    return Directions(vectors, norm, own / norm, cross / norm.unsqueeze(1), leak / norm)


def beam_directions(gram: Tensor, interference_price: Tensor, leakage_price: Tensor) -> Directions:
    """w_k = (I + D_k² H)⁻¹ e_k with D_k² = diag(a_1 … a_K, c_k … c_k), for prices a and c [B, K].

    The users' block is the same for every k, so it is eliminated once and each user is left with a
    Q×Q system: O(K³ + KQ³) in place of O(KN³). No square root appears, so a price may be zero.
    """
    size, users = gram.shape[-1], interference_price.shape[-1]
    eye = torch.eye(size, dtype=gram.dtype, device=gram.device)
    priced_users, priced_eves = (gram[:, :users] * interference_price.unsqueeze(-1)).tensor_split(
        (users,), -1
    )
    user_eye = eye[:users, :users]
    # One solve for both blocks: an explicit inverse would ruin the Schur complement at high SNR.
    right = torch.cat([user_eye.expand_as(priced_users), priced_eves], -1)
    solved = solve(priced_users + user_eye, right)
    if size == users:
        return measure(gram, solved)
    eves_users, eves_eves = gram[:, users:].tensor_split((users,), -1)
    overheard, explained = torch.bmm(eves_users, solved).tensor_split((users,), -1)
    nulling = null_eavesdroppers(eves_eves - explained, overheard, leakage_price)
    unprotected, reaction = solved.tensor_split((users,), -1)
    return measure(gram, torch.cat([torch.baddbmm(unprotected, reaction, nulling), -nulling], 1))


def null_eavesdroppers(schur: Tensor, overheard: Tensor, price: Tensor) -> Tensor:
    """[B, Q, K], the solution x_k of (I + c_k S) x_k = c_k · overheard[:, k] for each user.

    S is the Schur complement of the users' block, and `overheard` the fields of the beams without nulls.
    """
    eves, users = overheard.shape[1:]
    if eves > FEW_EAVESDROPPERS or not schur.is_cpu:
        price = price[..., None, None]
        systems = torch.addcmul(identity(eves, schur), price, schur.unsqueeze(1))
        return solve(systems, overheard.mT.unsqueeze(-1) * price).squeeze(-1).mT
    shared = schur.permute(1, 2, 0).unsqueeze(-1).expand(-1, -1, -1, users)
    systems = torch.cat([shared, overheard.transpose(0, 1).unsqueeze(1)], 1) * price
    systems.diagonal().add_(1)
    return _eliminate(systems).transpose(0, 1)


def _eliminate(systems: Tensor) -> Tensor:
    """Solve augmented systems [Q, Q + 1, ...]. They are positive definite, so pivots need no search.

    Gauss-Jordan would be shorter, but leaves large residuals where a system is nearly singular.
    """
    row = systems[0, 1:] * systems[0, :1].reciprocal()
    if len(systems) == 1:
        return row
    later = _eliminate(torch.addcmul(systems[1:, 1:], systems[1:, :1], row, value=-1))
    return torch.cat([row[-1:] - (row[:-1] * later).sum(0), later])
