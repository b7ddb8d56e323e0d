"""Gram matrices: checks and repairs, the loading that makes them definite, roots and null spaces."""

import torch
from torch import Tensor

from capatorch._utils.arguments import require, require_finite
from capatorch._utils.limits import DIAGONAL_LOADING
from capatorch._utils.linalg import solve
from capatorch._utils.tensors import abs2, diagonal, identity, negligible, safe_sqrt, surely_all

# Wide enough for a matrix that was once stored in single precision.
ROUNDING = 1e-5

# Below this share of the budget, a null-space part is too small to blur the computed power.
HARMLESS_SHARE = 1e-3

EIGH_BATCH = 4096


def diagonal_loading(gram: Tensor) -> Tensor:
    """[..., N], what solvers add to the diagonal. The eigenvalues' rounding error grows with N."""
    gains = diagonal(gram).real
    return gains * (DIAGONAL_LOADING[gains.dtype] * max(1, gains.shape[-1] / 12))


def make_definite(gram: Tensor) -> tuple[Tensor, Tensor]:
    """The loaded matrix of a problem at unit noise and power, and [..., N] which receivers have a path."""
    snr = diagonal(gram).real
    reachable = snr > negligible(snr)
    loaded = gram.clone()
    diagonal(loaded).add_(torch.where(reachable, diagonal_loading(gram), 1.0))
    return loaded, reachable


def fictitious_power(gram: Tensor, vectors: Tensor) -> Tensor:
    """[..., K], the part of each column's power that exists only in the loading."""
    return (abs2(vectors) * diagonal_loading(gram).unsqueeze(-1)).sum(-2)


def null_part(loaded: Tensor, vectors: Tensor) -> Tensor:
    # (H + δ)⁻¹ δ keeps the null space and shrinks the rest by δ / eigenvalue; twice, to second order.
    loading = diagonal_loading(loaded).unsqueeze(-1)
    for _ in range(2):
        vectors = solve(loaded, loading * vectors)
    return vectors


def without_null_space(gram: Tensor, coefficients: Tensor, *, loaded: bool = False) -> Tensor:
    """Remove what radiates nothing, at a unit budget. Left in, its rounding would swamp the true power."""
    needed = fictitious_power(gram.detach(), coefficients.detach()).sum(-1) > HARMLESS_SHARE
    if surely_all(~needed):
        return coefficients
    definite = gram if loaded else make_definite(gram)[0]
    return coefficients - null_part(definite, coefficients) * needed[..., None, None]


def orthonormal_basis(gram: Tensor, loading: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Gram-Schmidt on the matched currents: the receivers' channels in the new basis, and its coefficients.

    With gram + δ = LLᴴ, those are gram · L⁻ᴴ and L⁻ᴴ. The diagonal `loading` δ turns a current that depends
    on the earlier ones into one that nobody hears. A receiver without a path gets a silent one.
    """
    gains = diagonal(gram).real
    reachable = gains > (negligible(gains) if loading is None else 0)
    loading = (diagonal_loading(gram) if loading is None else loading).where(reachable, 1.0)
    root = torch.linalg.cholesky_ex(gram + torch.diag_embed(loading)).L
    eye = identity(gram.shape[-1], gram).expand_as(gram)
    coefficients = torch.linalg.solve_triangular(root.mH, eye, upper=True) * reachable.unsqueeze(-2)
    return root * reachable.unsqueeze(-2) - loading.unsqueeze(-1) * coefficients, coefficients


def square_root(gram: Tensor) -> Tensor:
    """L with L Lᴴ = gram. Cholesky with a floor has finite gradients at a singular matrix; eigh has not."""
    correlation, norms = _loaded_correlation(gram)
    return torch.linalg.cholesky_ex(correlation).L * norms


def coefficients_of(gram: Tensor, fields: Tensor) -> Tensor:
    """The coefficients of the weakest currents that cause `fields` [..., N, K]."""
    correlation, norms = _loaded_correlation(gram)
    inverse_norms = (norms > 0) / norms.where(norms > 0, 1.0)
    solved = solve(correlation, fields * inverse_norms)
    return (solved - null_part(correlation, solved)) * inverse_norms


def _loaded_correlation(gram: Tensor) -> tuple[Tensor, Tensor]:
    norms = safe_sqrt(diagonal(gram).real).unsqueeze(-1)
    divisors = norms.where(norms > 0, 1.0)
    return make_definite(gram / (divisors * divisors.mT))[0], norms


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of [B, N, N]. Off the CPU it runs in pieces: cuSOLVER fails on large batches."""
    if matrices.is_cpu or len(matrices) <= EIGH_BATCH:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(EIGH_BATCH)), strict=True)
    return torch.cat(values), torch.cat(vectors)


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
    values, vectors = eigh(correlation[indefinite].to(torch.complex128))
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
