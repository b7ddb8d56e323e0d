"""Batched linear algebra that neither waits for the device nor lets one bad sample fail the batch."""

import torch
from torch import Tensor

# ROCm's batched LU is reported to be silently wrong beyond 65,535 matrices in a call.
MATRICES_AT_ONCE = 2**15


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """`matrices`⁻¹ `right` for [..., N, N] and [..., N, X]."""
    if matrices.is_cpu or right.shape[:-2].numel() <= MATRICES_AT_ONCE:
        return torch.linalg.solve_ex(matrices, right).result
    return solve_in_pieces(matrices, right, MATRICES_AT_ONCE)


def solve_in_pieces(matrices: Tensor, right: Tensor, size: int) -> Tensor:
    matrices = matrices.expand(*right.shape[:-2], -1, -1)
    pairs = zip(matrices.flatten(0, -3).split(size), right.flatten(0, -3).split(size), strict=True)
    return torch.cat([torch.linalg.solve_ex(*pair).result for pair in pairs]).view(right.shape)


def invert(matrices: Tensor) -> Tensor:
    if matrices.is_cpu:
        return torch.linalg.inv_ex(matrices).inverse
    eye = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return solve(matrices, eye.expand_as(matrices))


def invert_small(matrices: Tensor) -> Tensor:
    """For positive definite matrices. Sizes 1 and 2 have closed forms, which are far faster."""
    if matrices.shape[-1] == 1:
        return matrices.reciprocal()
    if matrices.shape[-1] == 2:
        a, b, c, d = matrices.flatten(-2).unbind(-1)
        return (torch.stack([d, -b, -c, a], -1) / (a * d - b * c).unsqueeze(-1)).unflatten(-1, (2, 2))
    return invert(matrices)
