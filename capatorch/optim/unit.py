"""A problem in the solvers' own units."""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.limits import DIAGONAL_LOADING
from capatorch._utils.tensors import abs2, diagonal, negligible, surely_all

# Below this share of the budget, a null-space part is too small to blur the computed power.
HARMLESS_SHARE = 1e-3


class UnitProblem(NamedTuple):
    """Unit noise, unit power, one batch axis, and nothing left that could divide by zero.

    Attributes:
        gram: [B, N, N], positive definite. A receiver with no path has a channel of its own.
        weights: [B, K], summing to 1, or all zero. A user with no path has weight zero.
        total_weight: [B, 1], what the weights were divided by.
        reachable: [B, N], false for a receiver with no path.
    """

    gram: Tensor
    weights: Tensor
    total_weight: Tensor
    reachable: Tensor

    @classmethod
    def regularize(cls, gram: Tensor, weights: Tensor) -> "UnitProblem":
        """From a Gram matrix that is already scaled to unit noise and power."""
        snr = diagonal(gram).real
        reachable = snr > negligible(snr)
        loading = torch.where(reachable, _loading(snr), 1.0)
        weights = weights * reachable[:, : weights.shape[1]]
        total = weights.sum(-1, keepdim=True)
        total = torch.where(total > 0, total, 1.0)
        loaded = gram.clone()
        diagonal(loaded).add_(loading)
        return cls(loaded, weights / total, total, reachable)

    @property
    def num_users(self) -> int:
        return self.weights.shape[1]

    def loading(self) -> Tensor:
        """[B, N, 1], what was added to the diagonal for receivers with a path."""
        return _loading(diagonal(self.gram).real).unsqueeze(-1)

    def fictitious_power(self, vectors: Tensor) -> Tensor:
        """[B, K], the part of each column's power that exists only in the loading."""
        return (abs2(vectors) * self.loading()).sum(1)

    def without_null_space(self, coefficients: Tensor) -> Tensor:
        """Remove what radiates nothing. Left in, its rounding errors would swamp the true power."""
        needed = self.fictitious_power(coefficients.detach()).sum(-1) > HARMLESS_SHARE
        if surely_all(~needed):
            return coefficients
        return coefficients - self.null_part(coefficients) * needed.view(-1, 1, 1)

    def null_part(self, vectors: Tensor) -> Tensor:
        # (H + δ)⁻¹ δ keeps the null space and shrinks the rest by δ / eigenvalue; twice, to second order.
        loading = self.loading()
        for _ in range(2):
            vectors = torch.linalg.solve_ex(self.gram, loading * vectors).result
        return vectors


def _loading(snr: Tensor) -> Tensor:
    # The rounding error of the eigenvalues grows with the number of receivers.
    return snr * (DIAGONAL_LOADING[snr.dtype] * max(1, snr.shape[-1] / 12))
