"""Two tabu walks over sets of users. The sweep operator (Goodnight, 1979) adds or removes a user.

The swept matrix has the pivot −1 / (1 + γ_k) for a served user, and for any other the 1 + γ_k that it would
get. So it scores every next move in O(K²). Samples lie on the last axis here, where torch's loops are long.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.tensors import diagonal, identity

# Rounds for which a move may not be undone, so that one that loses is followed up and two make a swap.
# A small set must soon let go of a newcomer, or it would be forced to grow.
REMOVAL_TENURE = 5
LONGEST_ADDITION_TENURE = 3

LEAST_QUIET = 1e-7


class Uplink(NamedTuple):
    """The virtual uplink of B scenes.

    Attributes:
        matrix: [B, K, K], I + the users' Gram matrix at their uplink powers, the eavesdroppers nulled.
        leaks: [B, Q, K], the priced fields of each user's beam alone at the eavesdroppers.
        weights: [B, K].
        power: [B, K], q_k.
        quiet: [B, K], 1 / (1 + Γ_k) of each user's beam alone, by which `matrix` has divided its power.
        streams: [B, 1], about how many users the scene can carry.
    """

    matrix: Tensor
    leaks: Tensor
    weights: Tensor
    power: Tensor
    quiet: Tensor
    streams: Tensor


class _Sweep(NamedTuple):
    """The swept matrix, which `_move` changes in place, for 2B walks.

    Attributes:
        packed: [K, K, 2B], its symmetric real part plus its antisymmetric imaginary part. Stored apart, the
            two triangles would drift from each other, and each sweep would multiply that error by the SNR.
        pivots: [K, 2B], its diagonal. That of `packed` cancels, and is never read.
        leaks: [2, Q, K, 2B], the real and imaginary part of `Uplink.leaks` for the beams in the present set,
            or for those that would join it.
    """

    packed: Tensor
    pivots: Tensor
    leaks: Tensor


def search_rounds(num_users: int) -> int:
    """Any set is at most K / 2 moves from the nearer start. Four more leave room for swaps."""
    return min(num_users // 2 + 4, 2 * num_users - 1)


def walk(uplink: Uplink) -> tuple[Tensor, Tensor]:
    """The best set [2, B, K] of each walk, and its score [2, B].

    The first walk starts from no one, and the second from everyone. Where that is too far from any good
    set, it starts from no one too, but with the second-best user.
    """
    count, users = uplink.weights.shape
    rounds = search_rounds(users)
    too_far = (uplink.weights > 0).sum(1) - uplink.streams[:, 0] > rounds - 2
    sweep = _start(uplink, too_far)
    # Scores only rank sets, so single precision does for them.
    columns = uplink.weights, uplink.power, uplink.quiet, uplink.power * uplink.streams
    weights, power, quiet, stream_power = torch.stack(columns).mT.float().repeat(1, 1, 2)
    wanted = weights > 0
    members = (wanted & (sweep.pivots < 0)).to(weights.dtype)
    barred, free_from = wanted.to(weights.dtype).log(), torch.zeros_like(weights)
    best, best_score = members, torch.full_like(weights[0], -torch.inf)
    for round_ in range(rounds + 1):
        errors, quiet_now = _look_ahead(sweep, members)
        gain, leaked = quiet / quiet_now, torch.addcdiv(-stream_power, stream_power, quiet_now)
        size, total, stakes = members.sum(0), (power * members).sum(0), weights * members
        score = (stakes * _rates(-sweep.pivots.float(), gain, leaked, total)).sum(0).add_(size.sign().log())
        record = score > best_score
        best, best_score = torch.where(record, members, best), torch.where(record, score, best_score)
        if round_ == rounds:
            break
        totals = torch.addcmul(total + power, power, members, value=-2).unsqueeze(1)
        rates = _rates(errors, gain, leaked, totals)
        own = rates.diagonal().T * (weights - stakes)
        rates.diagonal().zero_()
        # The last member may not leave.
        scores = (
            rates.mul_(stakes).sum(1).add_(own).add_(barred).masked_fill_(members * size == 1, -torch.inf)
        )
        scores = scores.nan_to_num_(-torch.inf, -torch.inf, -torch.inf)
        if round_ == 0:
            skips_best = torch.cat([torch.zeros_like(too_far), too_far])
            scores = scores.scatter_add(
                0, scores.max(0, keepdim=True).indices, -1e5 * skips_best[None].to(scores)
            )
        # A tabu move is allowed if it promises a record. Where all are tabu, the one soonest free is taken.
        tabu = (free_from > round_) & (scores <= best_score + 1e-5 * best_score.abs())
        user = torch.addcmul(scores, free_from, tabu, value=-1e9).max(0, keepdim=True).indices
        leaves = members.gather(0, user)
        tenure = (size / 2).ceil_().clamp_(1, LONGEST_ADDITION_TENURE).maximum(leaves * REMOVAL_TENURE)
        members = members.scatter(0, user, 1 - leaves).mul_(wanted)
        free_from = free_from.scatter(0, user, tenure + (round_ + 1))
        sweep = _move(sweep, user)
    return best.T.reshape(2, count, users) > 0, best_score.view(2, count)


def _start(uplink: Uplink, too_far: Tensor) -> _Sweep:
    # Cholesky gives the exact inverse of a nearby matrix. Downdating would amplify the error of an LU
    # inverse.
    factor, failed = torch.linalg.cholesky_ex(uplink.matrix)
    root = torch.linalg.solve_triangular(factor, identity(factor.shape[-1], factor), upper=False)
    inverse, from_no_one = torch.bmm(root.mH, root), (too_far | (failed != 0)).view(-1, 1, 1)
    matrix = torch.cat([uplink.matrix, torch.where(from_no_one, uplink.matrix, -inverse)])
    leaks = torch.cat(
        [uplink.leaks, torch.where(from_no_one, uplink.leaks, torch.bmm(uplink.leaks, inverse))]
    )
    packed = (matrix.real + matrix.imag).permute(1, 2, 0).contiguous()
    parts = torch.view_as_real(leaks).permute(3, 1, 2, 0).contiguous()
    return _Sweep(packed, diagonal(matrix).real.T.contiguous(), parts)


def _look_ahead(sweep: _Sweep, members: Tensor) -> tuple[Tensor, Tensor]:
    """[moved user, any user, 2B], each user's MMSE after each move; and [K, 2B] its 1 / (1 + Γ) now."""
    pivots, squares = sweep.pivots, sweep.packed * sweep.packed
    squares.diagonal().zero_()
    twice_coupling, inverse, negated = squares + squares.transpose(0, 1), pivots.reciprocal(), -pivots
    errors = torch.addcmul(negated, twice_coupling, inverse.unsqueeze(1), value=0.5).float()
    errors.diagonal().copy_(inverse.T)
    if sweep.leaks.shape[1] == 0:
        return errors, torch.ones_like(members)
    # A beam's power plus its priced leakage: what is left of its MMSE without signal and interference.
    # For a member with the MMSE e, that is e − e² − Σ_j |E_jk|² over the other members' error covariances.
    # The first term holds for a member and the second for any other user, and only that one is positive.
    own = torch.addcmul(negated, negated, pivots).clamp_min_(pivots - 1)
    spent = own.sub_(twice_coupling.mul_(members.to(pivots.dtype)).sum(1), alpha=0.5)
    leaking = (sweep.leaks * sweep.leaks).sum((0, 1)).div_(spent.clamp_min_(torch.finfo(spent.dtype).tiny))
    return errors, (1 - leaking).float().clamp_(LEAST_QUIET, 1)


def _rates(errors: Tensor, gain: Tensor, leaked: Tensor, total_power: Tensor) -> Tensor:
    """Secrecy rates once the powers are scaled to sum to 1. Overwrites `errors`."""
    total_power = total_power.clamp_min(1e-12)
    sinr = errors.reciprocal_().sub_(1).clamp_(0, 1e15)
    return torch.addcmul(total_power, sinr, gain).div_(total_power + leaked).log_()


def _move(sweep: _Sweep, user: Tensor) -> _Sweep:
    """Add or remove `user` [1, 2B], by a rank-one update."""
    packed, pivots, leaks = sweep
    pivot, size = pivots.gather(0, user), len(pivots)
    # With x + jy the user's column of the matrix, these are x + y and x − y.
    column = packed.gather(1, user.expand(size, 1, -1)).squeeze(1).scatter_(0, user, pivot - 1)
    row = packed.gather(0, user.expand(1, size, -1)).squeeze(0).scatter_(0, user, pivot - 1)
    half = -0.5 / pivot
    x, y = (column + row).mul_(half), (column - row).mul_(half)
    packed.addcmul_(x.unsqueeze(1), row).addcmul_(y.unsqueeze(1), column)
    moved = leaks.gather(2, user.expand(*leaks.shape[:2], 1, -1))
    leaks.addcmul_(moved, x)
    leaks[0].addcmul_(moved[1], y)
    leaks[1].addcmul_(moved[0], y, value=-1)
    return _Sweep(
        packed, torch.addcmul(pivots, x, row).addcmul_(y, column).scatter_(0, user, 2 * half), leaks
    )
