"""Whom to serve: a search of fixed cost that adds, removes and swaps users. See docs/method.md.

This file sets the scene in the virtual uplink, and `walk` moves through it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.batching import chunk_size
from capatorch._utils.linalg import solve
from capatorch._utils.tensors import abs2, diagonal, identity, negligible, safe_sqrt, widen
from capatorch.optim.walk import LEAST_QUIET, Uplink, walk

# Below this SNR the best set no longer changes, but 1 + SINR would round to 1.
LOWEST_SNR = 1e-2

FEWEST_STREAMS = 1e-6


class Selection(NamedTuple):
    """What `select_users` finds. Each tensor is [B, K].

    Attributes:
        served: the best set.
        runner_up: the best set of the other walk, which may be the same.
        quiet: 1 / (1 + Γ_k) of each user's beam alone, at one stream's share of the power. Near 0,
            the eavesdroppers cannot be nulled.
    """

    served: Tensor
    runner_up: Tensor
    quiet: Tensor


def select_users(gram: Tensor, weights: Tensor) -> Selection:
    r"""Choose whom to serve by two tabu walks, one from no one and one from everyone.

    With uplink powers $q_k$ in proportion to the weights, a set $S$ scores

    $$\sum_{k \in S} b_k \log \frac{t + \gamma_k}{t + \Gamma_k}, \qquad t = \sum_{k \in S} q_k,$$

    where $\gamma_k$ is the uplink MMSE SINR among $S$ and the eavesdroppers, and $\Gamma_k$ the leakage of
    that beam. A beam that must leak has its uplink power divided by `Selection.quiet`, and its $\gamma_k$ is
    corrected for that by the `quiet` of its beam in the set. Nothing is read back from the device, and the
    order of users does not matter.

    Args:
        gram: [B, N, N], as `regularize` gives it.
        weights: [B, K], summing to 1. A user of weight zero is never served.

    Examples:
        >>> gram = 100 * torch.tensor([[[1.0, 2.0], [2.0, 4.001]]], dtype=torch.complex128)  # one direction
        >>> ct.optim.select_users(gram, torch.full((1, 2), 0.5, dtype=torch.float64)).served.tolist()
        [[False, True]]
    """
    # Iterative solvers work on chunks that are too large for the walk to stay in the cache.
    size = chunk_size(weights.shape[1] ** 2, gram.device)
    if len(gram) <= size or torch.compiler.is_compiling():
        return _select(gram, weights)
    return records.join([_select(*part) for part in zip(gram.split(size), weights.split(size), strict=True)])


def _select(gram: Tensor, weights: Tensor) -> Selection:
    precision, users = weights.dtype, weights.shape[1]
    gram, weights = widen(gram), widen(weights)
    strongest = (diagonal(gram).real[:, :users] * weights.sign().detach()).amax(1, keepdim=True)
    scale = (LOWEST_SNR / strongest.clamp_min(negligible(weights))).clamp_min(1)
    squared_weights = (weights * weights).sum(1, keepdim=True).clamp_min(1e-6)
    # The scene's effective degrees of freedom set the uplink powers and the price of leakage.
    streams = _count_streams(gram, weights * scale, squared_weights * scale)
    nulled, nulling, quiet = _null_eavesdroppers(gram, users, scale / streams)
    with torch.no_grad():
        power = weights / squared_weights / (streams + 1)
        # Where leakage is unavoidable, one more unit of it costs little, and interference that much more.
        amplitude = (power * scale / quiet).sqrt().unsqueeze(1)
        matrix = nulled * (amplitude.mT * amplitude) + identity(users, weights)
        leaks = nulling * (amplitude * (streams / scale).sqrt().unsqueeze(2))
        sets, scores = walk(Uplink(matrix, leaks, weights, power, quiet, streams))
        second_wins = (scores[1] > scores[0]).unsqueeze(1)
    return Selection(
        torch.where(second_wins, sets[1], sets[0]),
        torch.where(second_wins, sets[0], sets[1]),
        quiet.to(precision),
    )


def _count_streams(gram: Tensor, user_power: Tensor, eavesdropper_power: Tensor) -> Tensor:
    """[B, 1], Σ γ_k / (1 + γ_k) with everyone served: about how many users the scene can carry."""
    users, size = user_power.shape[1], gram.shape[-1]
    power = torch.cat([user_power, eavesdropper_power.expand(-1, size - users)], 1)
    amplitude = safe_sqrt(power).unsqueeze(1)
    # The users come last, so that their block of the inverse needs only their block of the factor.
    matrix = (gram * (amplitude.mT * amplitude) + identity(size, power)).flip(1, 2)
    factor = torch.linalg.cholesky_ex(matrix).L[:, -users:, -users:]
    root = torch.linalg.solve_triangular(factor, identity(users, factor), upper=False)
    errors = abs2(root).sum((1, 2)).unsqueeze(1)
    return (users - errors).nan_to_num(0.0).clamp(FEWEST_STREAMS, users)


def _null_eavesdroppers(gram: Tensor, users: int, price: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At a leakage `price` [B, 1]: the users' Gram matrix, the nulls' coefficients [B, Q, K], and `quiet`.

    The nulls are (H_ee + I / price)⁻¹ H_eu, and what is left to the users is the Schur complement.
    """
    if gram.shape[-1] == users:
        return gram, gram[:, :0], price.new_ones(len(gram), users)
    among_eves = gram[:, users:, users:] + identity(gram.shape[-1] - users, price) / price.unsqueeze(2)
    nulling = solve(among_eves, gram[:, users:, :users])
    nulled = torch.baddbmm(gram[:, :users, :users], gram[:, :users, users:], nulling, alpha=-1)
    leaking = abs2(nulling).sum(1) / (price * diagonal(nulled).real).clamp_min(negligible(price))
    return nulled, nulling, (1 - leaking).clamp(LEAST_QUIET, 1)
