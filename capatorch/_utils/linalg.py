"""Batched linear algebra that neither waits for the device nor lets one bad sample fail the batch."""

import torch
from torch import Tensor

# ROCm's batched LU is reported to be silently wrong beyond 65,535 matrices in a call.
MATRICES_AT_ONCE = 2**15


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """`matrices`⁻¹ `right` for [..., N, N] and [..., N, X] of the same batch shape."""
    if matrices.shape[-1] == 1:
        return right / matrices
    if matrices.is_cpu or matrices.shape[:-2].numel() <= MATRICES_AT_ONCE:
        return torch.linalg.solve_ex(matrices, right).result
    return solve_in_pieces(matrices, right, MATRICES_AT_ONCE)


def solve_in_pieces(matrices: Tensor, right: Tensor, size: int) -> Tensor:
    pairs = zip(matrices.flatten(0, -3).split(size), right.flatten(0, -3).split(size), strict=True)
    return torch.cat([torch.linalg.solve_ex(*pair).result for pair in pairs]).view(right.shape)


def inverse(matrices: Tensor) -> Tensor:
    """The inverse of positive definite matrices. Sizes 1 and 2 have closed forms, which are far faster."""
    size = matrices.shape[-1]
    if size == 1:
        return matrices.reciprocal()
    if size == 2:
        a, b, c, d = matrices.flatten(-2).unbind(-1)
        return (torch.stack([d, -b, -c, a], -1) / (a * d - b * c).unsqueeze(-1)).unflatten(-1, (2, 2))
    eye = torch.eye(size, dtype=matrices.dtype, device=matrices.device)
    return solve(matrices, eye.expand_as(matrices))
