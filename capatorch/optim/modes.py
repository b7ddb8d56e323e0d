"""Closed forms for users with several antennas, whose strongest eigenmodes stand in for single antennas."""

import torch
from torch import Tensor

from capatorch._utils.gram import diagonal_loading, eigh, fictitious_power, make_definite
from capatorch._utils.linalg import invert
from capatorch._utils.tensors import (
    abs2,
    block_diagonal,
    diagonal,
    diagonal_blocks,
    identity,
    negligible,
    safe_sqrt,
)
from capatorch.optim.starts import FICTITIOUS_SHARE, water_fill
from capatorch.problem import Problem


def strongest_modes(blocks: Tensor, count: int) -> Tensor:
    """[B, K, R, count], the leading eigenvectors of each user's Gram matrix `blocks` [B, K, R, R]."""
    return _eigen(blocks)[1].flip(-1)[..., :count]


def as_single_antennas(problem: Problem) -> tuple[Problem, Tensor | None]:
    """A problem with a user for each stream, and [B, N, N′] what turns its coefficients into ours."""
    if problem.user_antennas == 1:
        return problem, None
    rows, gram = problem.num_user_rows, problem.gram
    modes = block_diagonal(
        strongest_modes(diagonal_blocks(gram[:, :rows, :rows], problem.num_users), problem.streams)
    )
    overheard = identity(gram.shape[1], gram)[:, rows:].expand(len(gram), -1, -1)
    combiners = torch.cat([torch.nn.functional.pad(modes, (0, 0, 0, gram.shape[1] - rows)), overheard], 2)
    # A mode that is only rounding would have a gain of either sign, so it is left out.
    gains = diagonal(combiners.mH @ gram @ combiners).real.detach()
    rounding = abs2(combiners.detach()).mT @ diagonal_loading(gram.detach()).unsqueeze(2)
    combiners = combiners * (gains > 100 * rounding.squeeze(2)).unsqueeze(1)
    gram, weights = combiners.mH @ gram @ combiners, problem.weights.repeat_interleave(problem.streams, 1)
    noise = torch.ones_like(gram.real[:, 0])
    return problem._with(
        gram=gram, noise=noise, weights=weights, links=None, user_antennas=1, streams=1
    ), combiners


def block_diagonalise(problem: Problem) -> tuple[Tensor, Tensor]:
    """Coefficients that no other receiver hears, water-filled, and [B, K] who has any such mode.

    This is block diagonalisation (Spencer, Swindlehurst and Haardt, 2004). With H the Gram matrix, block k
    of H⁻¹ is the inverse of the Gram matrix of what user k can receive under those nulls.
    """
    gram, reachable = make_definite(problem.gram)
    rows, users, streams = problem.num_user_rows, problem.num_users, problem.streams
    # A row without a path has a channel of its own in `gram`, which must come last among the modes.
    inverse = invert(gram)[..., :rows]
    blocks = diagonal_blocks(inverse[:, :rows], users)
    dead = (~reachable[:, :rows]).view(-1, users, problem.user_antennas)
    blocks = blocks + torch.diag_embed(dead * 2 * blocks.detach().abs().sum((2, 3)).unsqueeze(2))
    costs, modes = (each[..., :streams] for each in _eigen(blocks))
    costs = costs.flatten(1).clamp_min(torch.finfo(costs.dtype).tiny)
    beams = (inverse * reachable.unsqueeze(2)) @ block_diagonal(modes) * costs.rsqrt().unsqueeze(1)
    exists = (fictitious_power(gram, beams) < FICTITIOUS_SHARE) & (beams != 0).any(1)
    powers = water_fill(1 / costs, problem.weights.repeat_interleave(streams, 1) * exists)
    return beams * safe_sqrt(powers).unsqueeze(1), exists.view(-1, users, streams).any(2)


def _eigen(blocks: Tensor) -> tuple[Tensor, Tensor]:
    # Equal eigenvalues have no gradient, so rounding's worth of a ramp parts them.
    size, real = blocks.shape[-1], blocks.real
    least = real.detach().diagonal(dim1=-2, dim2=-1).amin(-1, keepdim=True) + negligible(real)
    ramp = torch.arange(size, device=real.device) * 16 * torch.finfo(real.dtype).eps * least
    blocks = blocks.where(blocks.isfinite(), 0.0) + torch.diag_embed(ramp.nan_to_num(0, 0, 0))
    values, vectors = eigh(blocks.flatten(0, 1))
    return values.unflatten(0, blocks.shape[:2]), vectors.unflatten(0, blocks.shape[:2])
