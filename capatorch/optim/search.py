"""Whom to serve: a search of fixed cost that adds, removes and swaps users. docs/method.md derives it.

A set of users is scored in the virtual uplink, where one sweep of a K × K matrix adds or removes a user,
and the matrix then scores every next move in O(K²).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.tensors import abs2, diagonal, identity, negligible, widen

# A user that has just been added or removed is left alone for this many rounds. So a move that loses is
# not simply undone, and two moves make a swap.
TENURE = 3

# Below this SNR the best set no longer changes, but 1 + SINR would round to 1.
LOWEST_SNR = 1e-2

# Bounds on what is divided by: the streams that the scene carries, and `Selection.quiet`.
FEWEST_STREAMS = 1e-6
LEAST_QUIET = 1e-6


class Selection(NamedTuple):
    """What `select_users` finds. Each tensor is [B, K].

    Attributes:
        served: the best set.
        runner_up: the best set of the other walk, which may be the same.
        quiet: 1 / (1 + Γ_k) of each user's beam alone. Near 0, the eavesdroppers cannot be nulled.
    """

    served: Tensor
    runner_up: Tensor
    quiet: Tensor


def search_rounds(num_users: int) -> int:
    """Any set is at most K / 2 moves from the nearer start. Four more leave room for swaps."""
    return min(num_users // 2 + 4, 2 * num_users - 1)


def select_users(gram: Tensor, weights: Tensor) -> Selection:
    r"""Choose whom to serve by two tabu walks, one from no one and one from everyone.

    With uplink powers $q_k$ in proportion to the weights, a set $S$ scores

    $$\sum_{k \in S} b_k \log \frac{t + \gamma_k}{t + \Gamma_k}, \qquad t = \sum_{k \in S} q_k,$$

    where $\gamma_k$ is the uplink MMSE SINR among $S$ and the eavesdroppers, and $\Gamma_k$ the leakage of
    user $k$'s beam alone. Nothing is read back from the device, and the order of users does not matter.

    Args:
        gram: [B, N, N], as `regularize` gives it.
        weights: [B, K], summing to 1. A user of weight zero is never served.
    """
    precision, users = weights.dtype, weights.shape[1]
    gram, weights = widen(gram), widen(weights)
    strongest = (diagonal(gram).real[:, :users] * weights.sign().detach()).amax(1, keepdim=True)
    scale = (LOWEST_SNR / strongest.clamp_min(negligible(weights))).clamp_min(1)
    mean_weight = (weights * weights).sum(1, keepdim=True).clamp_min(1e-6)
    streams = _count_streams(gram, weights * scale, mean_weight * scale)
    nulled, quiet = _null_eavesdroppers(gram, users, scale / streams)
    with torch.no_grad():
        power = weights / mean_weight / (streams + 1)
        # Where leakage is unavoidable, one more unit of it costs little, and interference that much more.
        amplitude = (power * scale / quiet).sqrt()
        uplink = nulled * (amplitude.unsqueeze(2) * amplitude.unsqueeze(1)) + identity(users, weights)
        sets, scores = _walk(uplink, weights, power, (1 / quiet - 1) * power * streams)
        from_none, from_all = sets.T.chunk(2) if len(gram) else (sets.T, sets.T)
        backward_wins = (scores[len(gram) :] > scores[: len(gram)]).unsqueeze(1)
    return Selection(
        torch.where(backward_wins, from_all, from_none),
        torch.where(backward_wins, from_none, from_all),
        quiet.to(precision),
    )


def _count_streams(gram: Tensor, user_power: Tensor, eavesdropper_power: Tensor) -> Tensor:
    """[B, 1], Σ γ_k / (1 + γ_k) with everyone served: about how many users the scene can carry."""
    users, size = user_power.shape[1], gram.shape[-1]
    power = torch.cat([user_power, eavesdropper_power.expand(-1, size - users)], 1)
    errors = diagonal(torch.linalg.inv_ex(gram * power.unsqueeze(2) + identity(size, power)).inverse).real
    return (1 - errors[:, :users]).sum(1, keepdim=True).clamp_min(FEWEST_STREAMS)


def _null_eavesdroppers(gram: Tensor, users: int, price: Tensor) -> tuple[Tensor, Tensor]:
    """The users' Gram matrix once leakage has `price` [B, 1], and `Selection.quiet`."""
    if gram.shape[-1] == users:
        return gram, price.new_ones(len(gram), users)
    among_eves = gram[:, users:, users:] + identity(gram.shape[-1] - users, price) / price.unsqueeze(2)
    nulling = torch.linalg.solve_ex(among_eves, gram[:, users:, :users]).result
    nulled = torch.baddbmm(gram[:, :users, :users], gram[:, :users, users:], nulling, alpha=-1)
    leaking = abs2(nulling).sum(1) / (price * diagonal(nulled).real).clamp_min(negligible(price))
    return nulled, (1 - leaking).clamp(LEAST_QUIET, 1)


def _walk(uplink: Tensor, weights: Tensor, power: Tensor, leaked: Tensor) -> tuple[Tensor, Tensor]:
    """The best set [K, 2B] and its score [2B] for the walks from no one, then for those from everyone.

    Samples lie on the last axis here, where torch's loops are long. The swept matrix has the pivot
    −1 / (1 + γ_k) for a served user, and for any other the 1 + γ_k that it would get.
    """
    both = torch.cat([uplink, -_hermitian_inverse(uplink)])
    # The symmetric real part plus the antisymmetric imaginary part. Stored apart, the two triangles would
    # drift from each other, and every sweep would multiply that error by the SNR.
    packed = (both.real + both.imag).permute(1, 2, 0).contiguous()
    pivots = diagonal(both).real.T.contiguous()
    # Scores only rank moves, so single precision does for them.
    weights, power, leaked = torch.stack([weights.T, power.T, leaked.T]).float().repeat(1, 1, 2)
    wanted = weights > 0
    served = wanted & (pivots < 0)
    barred = torch.zeros_like(weights).masked_fill(~wanted, -torch.inf)

    rates = _rates(-pivots.float(), (power * served).sum(0), leaked)
    best, best_score = served, (weights * served * rates).sum(0).nan_to_num(-torch.inf)
    best_score = best_score.masked_fill(~served.any(0), -torch.inf)
    last_moved = torch.full_like(weights, -TENURE - 1)
    for round_ in range(search_rounds(len(weights))):
        scores = _score_moves(packed, pivots, served, weights, power, leaked) + barred
        # A tabu move is allowed if it sets a record. Where all are tabu, the oldest is taken.
        tabu = (last_moved >= round_ - TENURE) & (scores <= best_score + 1e-5 * best_score.abs())
        user = torch.where(tabu, scores - 1e9 * (last_moved + 1), scores).max(0, keepdim=True).indices
        served = served.scatter(0, user, ~served.gather(0, user)) & wanted
        last_moved = last_moved.scatter(0, user, round_)
        score = scores.gather(0, user)[0]
        best, best_score = torch.where(score > best_score, served, best), best_score.maximum(score)
        pivots = _sweep(packed, pivots, user)
    return best, best_score


def _hermitian_inverse(matrix: Tensor) -> Tensor:
    """The exact inverse of a nearby matrix, which LU's is not: removing users would lay its errors bare."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    root = torch.linalg.solve_triangular(factor, identity(matrix.shape[-1], matrix), upper=False)
    return torch.bmm(root.mH, root).masked_fill_((failed != 0).view(-1, 1, 1), torch.nan)


def _score_moves(
    packed: Tensor,
    pivots: Tensor,
    served: Tensor,
    weights: Tensor,
    power: Tensor,
    leaked: Tensor,
) -> Tensor:
    """[K, 2B], the score of the set with each user added or removed."""
    inverse = pivots.reciprocal()
    squares = packed * packed
    # [moved user, any user, sample]: each user's MMSE after the move.
    errors = torch.addcmul(
        -pivots, squares + squares.transpose(0, 1), inverse.unsqueeze(1), value=0.5
    ).float()
    errors.diagonal().copy_(inverse.T)
    members = served.to(weights.dtype)
    total = torch.addcmul((power * members).sum(0), power, 1 - 2 * members)
    rates = _rates(errors, total.unsqueeze(1), leaked)
    own = rates.diagonal().T * (weights - weights * members)
    rates.diagonal().zero_()
    scores = rates.mul_(weights * members).sum(1).add_(own).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return scores.masked_fill(served & (members.sum(0) == 1), -torch.inf)


def _rates(errors: Tensor, total_power: Tensor, leaked: Tensor) -> Tensor:
    """Secrecy rates once the powers are scaled to sum to 1. Overwrites `errors`."""
    total_power = total_power.clamp_min(1e-12)
    return errors.reciprocal_().sub_(1).clamp_(0, 1e20).add_(total_power).div_(total_power + leaked).log_()


def _sweep(packed: Tensor, pivots: Tensor, user: Tensor) -> Tensor:
    """Add or remove `user` [1, 2B]: update the matrix in place, and return its new pivots.

    The matrix's own diagonal would cancel in this rank-one form, and is never read.
    """
    pivot, size = pivots.gather(0, user), len(pivots)
    # With x + jy the user's column of the matrix, these are x + y and x − y.
    column = packed.gather(1, user.expand(size, 1, -1)).squeeze(1).scatter_(0, user, pivot - 1)
    row = packed.gather(0, user.expand(1, size, -1)).squeeze(0).scatter_(0, user, pivot - 1)
    factor = -pivot.reciprocal()
    half = factor / 2
    x, y = (column + row) * half, (column - row) * half
    packed.addcmul_(x.unsqueeze(1), row).addcmul_(y.unsqueeze(1), column)
    return torch.addcmul(pivots, x, row).addcmul_(y, column).scatter_(0, user, factor)
