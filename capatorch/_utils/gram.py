"""Checks and repairs for Gram matrices that we did not compute."""

import torch
from torch import Tensor

from capatorch._utils.arguments import require, require_finite
from capatorch._utils.limits import DIAGONAL_LOADING
from capatorch._utils.tensors import abs2, diagonal, identity

# Wide enough for a matrix that was once stored in single precision.
ROUNDING = 1e-5


def check_hermitian(gram: Tensor) -> None:
    require_finite("gram", gram)
    correlation, _ = _correlation(gram)
    rule = "must be Hermitian: gram[n, m] = conj(gram[m, n])"
    require("gram", abs2(correlation - correlation.mH) <= ROUNDING**2, rule)


def make_semidefinite(gram: Tensor) -> Tensor:
    """Lift eigenvalues that rounding made negative, and refuse any that it cannot explain.

    A solver would otherwise spend the negative power that they offer.
    """
    if gram.is_meta:
        return gram
    correlation, scale = _correlation(gram)
    margin = DIAGONAL_LOADING[scale.dtype] / 2 * identity(gram.shape[-1], correlation)
    indefinite = (torch.linalg.cholesky_ex(correlation + margin).info != 0) & correlation.sum(
        (-2, -1)
    ).isfinite()
    if not indefinite.any():
        return gram
    values, vectors = torch.linalg.eigh(correlation[indefinite].to(torch.complex128))
    explained = ~indefinite.clone()
    explained[indefinite] = values[:, 0] >= -ROUNDING
    require("gram", explained, "must be positive semidefinite")
    lift = torch.zeros_like(correlation)
    lift[indefinite] = ((vectors * (-values).relu()[:, None]) @ vectors.mH).to(lift.dtype)
    return gram + lift * scale


def _correlation(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix with a unit diagonal, so that weak receivers count like strong ones, and the divisor."""
    norms = diagonal(gram.detach()).abs().sqrt()
    largest = norms.amax(-1, keepdim=True)
    norms = torch.where(norms > 0, norms, torch.where(largest > 0, largest, 1.0))
    scale = norms[..., :, None] * norms[..., None, :]
    return gram.detach() / scale, scale
