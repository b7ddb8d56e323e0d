"""What the robust iteration knows of a problem: the channels' first two moments, and a few draws."""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.tensors import abs2, diagonal, identity
from capatorch.draws import Draws, draw_channels, sample_moments
from capatorch.problem import Problem

# Guards quotients and logarithms. Its square is still a number in single precision.
TINY = 1e-12
# Where the moments are exact, the draws only show the tweaks how the rates spread.
DRAWS_BESIDE_MOMENTS = 32
DRAWS_FOR_MOMENTS = 64


class Rows(NamedTuple):
    """The users' or the eavesdroppers' R rows, each with a mean m and a covariance C = E[eᴴe].

    Attributes:
        parts: [B, 2R, M, M], each mᴴm and then each C. A row's second moment is the sum of its two.
        draws: [B, R, T, M].
    """

    parts: Tensor
    draws: Tensor


class Moments(NamedTuple):
    """A problem at unit noise and budget. Its N rows are K users and Q antennas of eavesdroppers.

    Attributes:
        mean: [B, N, M].
        covariance: [B, N, M, M].
        second: [B, N, M, M], E[hᴴh].
        draws: [B, T, N, M], from a fixed table.
        draw_products: [B, Q·T, M, M], hᴴh of each draw of each eavesdropper, if the moments are means over
            the draws. None where they are exact, as for Gaussian errors.
        weights: [B, K], which sum to 1.
        members: [C, Q], 1 where a row is in a coalition.
        covers: [K, K + 1], the share of a stream that hides a user's from them. The last is the noise.
        has_noise: whether artificial noise is allowed, and has someone to disturb.
    """

    mean: Tensor
    covariance: Tensor
    second: Tensor
    users: Rows
    eavesdroppers: Rows
    draws: Tensor
    draw_products: Tensor | None
    weights: Tensor
    members: Tensor
    covers: Tensor
    has_noise: bool


def moments_of(problem: Problem) -> Moments:
    """For the problem that `Solver.solve` gets. One without uncertainty has one draw and no covariance."""
    users, products = problem.num_users, None
    if problem.uncertainty is None:
        draws = problem.channels.unsqueeze(1)
        mean, covariance = sample_moments(draws)
    elif (exact := problem.uncertainty._covariances(problem)) is not None:
        draws = draw_channels(problem, Draws.fixed(DRAWS_BESIDE_MOMENTS)).transpose(0, 1)
        mean, covariance = problem.channels, exact
    else:
        draws = draw_channels(problem, Draws.fixed(DRAWS_FOR_MOMENTS)).transpose(0, 1)
        # An error in range turns a whole row's phase. That changes no rate, but would average the mean away.
        phases = (draws.conj() * draws[:, :1]).sum(3, keepdim=True)
        mean, covariance = sample_moments(draws * unit(phases, 3).where(phases != 0, 1.0))
        products = outer(draws[:, :, users:].transpose(1, 2).flatten(1, 2))
    steady, by_row = outer(mean), draws.transpose(1, 2)

    def rows(which: slice) -> Rows:
        return Rows(torch.cat([steady[:, which], covariance[:, which]], 1), by_row[:, which].contiguous())

    weights = problem.weights / (problem.weights.sum(1, keepdim=True) + TINY)
    return Moments(
        mean,
        covariance.contiguous(),
        steady + covariance,
        rows(slice(users)),
        rows(slice(users, None)),
        draws.contiguous(),
        products,
        weights,
        _members(problem, weights),
        problem.threat.covers(identity(users + 1, weights)[:users]).expand(users, -1),
        problem.artificial_noise and problem.num_eavesdroppers > 0,
    )


def _members(problem: Problem, like: Tensor) -> Tensor:
    count = problem.num_eavesdroppers
    eye, nobody = identity(count, like), like.new_zeros(count)
    coalitions = problem.threat.coalitions(count) or [[]]
    members = torch.stack([sum((eye[index] for index in group), nobody) for group in coalitions])
    return members.repeat_interleave(problem.eavesdropper_antennas, 1)


def combine(prices: Tensor, matrices: Tensor) -> Tensor:
    """Σ_n prices[b, s, n] matrices[b, n] as [B, S, M, M], by a real product, which is half the work."""
    summed = prices @ as_real(matrices)
    return torch.view_as_complex(summed.unflatten(2, (*matrices.shape[2:], 2)))


def as_real(matrices: Tensor) -> Tensor:
    """[B, N, 2M²]. For Hermitian matrices, the inner product of two is the trace of their product."""
    return torch.view_as_real(matrices.resolve_conj()).flatten(2)


def outer(rows: Tensor) -> Tensor:
    """hᴴh [..., M, M] of each row h."""
    return rows.conj().unsqueeze(-1) * rows.unsqueeze(-2)


def trace(matrices: Tensor) -> Tensor:
    return diagonal(matrices).real.sum(-1)


def unit(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """Scaled to a norm of 1 over `dim`, or zero."""
    return values * (abs2(values).sum(dim, keepdim=True) + TINY**2).rsqrt()
