"""The Lagrange multiplier λ of the power budget, by bisection."""

import torch
from torch import Tensor

from capatorch._utils.batching import chunk_size
from capatorch._utils.tensors import abs2, diagonal, negligible
from capatorch.optim.directions import beam_directions

# The bracket spans at most 1/eps. After these halvings of its logarithm one Newton step reaches rounding.
BISECTIONS = 26


def bisection_multiplier(
    gram: Tensor, interference_price: Tensor, leakage_price: Tensor, signal_price: Tensor
) -> Tensor:
    """[B, 1], the λ at which Σ_k signal_price_k ‖(λ + D_k² H)⁻¹ e_k‖² meets the budget, or else its floor."""
    inputs = gram, interference_price, leakage_price, signal_price
    size = chunk_size(signal_price.shape[1] * gram.shape[-1] ** 2 // 4, gram.device)
    with torch.no_grad():
        parts = [_bisect(*part) for part in zip(*(values.split(size) for values in inputs), strict=True)]
        multiplier, sensitivity = torch.cat(parts).split(1, -1)
    if not (torch.is_grad_enabled() and any(values.requires_grad for values in inputs)):
        return multiplier
    # Bisection has no gradient and eigh an unsafe one, so attach dλ = −dp / p′(λ) to a plain solve.
    norm = beam_directions(gram, interference_price / multiplier, leakage_price / multiplier).norm
    power = (signal_price / multiplier * norm / multiplier).sum(-1, keepdim=True)
    return multiplier * (1 + (power - power.detach()) * sensitivity)


def _bisect(gram: Tensor, interference_price: Tensor, leakage_price: Tensor, signal_price: Tensor) -> Tensor:
    """[B, 2]: λ, and −1 / (λ p′(λ)), which is zero where the budget is slack."""
    values, loads = _spectrum(gram, interference_price, leakage_price, signal_price)
    # p(λ) = Σ loads / (λ + values)² ≤ Σ loads / λ², which bounds λ from above.
    high = loads.sum(-1, keepdim=True).sqrt().clamp_min(negligible(values) ** 1.25)
    eps = torch.finfo(values.dtype).eps
    floor = torch.maximum(values.amax(-1, keepdim=True), high) * (8 * eps)

    def terms(multiplier: Tensor) -> Tensor:
        shifted = values + multiplier
        return loads / (shifted * shifted)

    low, ratio = floor, (high / floor).clamp_min(1)
    for _ in range(BISECTIONS):
        ratio = ratio.sqrt()
        middle = low * ratio
        low = torch.where(terms(middle).sum(-1, keepdim=True) > 1, middle, low)
    parts = terms(low)
    excess = parts.sum(-1, keepdim=True) - 1
    slope = 2 * (parts * low / (values + low)).sum(-1, keepdim=True)
    sensitivity = torch.where(excess > 0, 1 / slope, 0.0)
    step = torch.minimum(excess * sensitivity, ratio - 1)
    return torch.cat([low * (1 + step), sensitivity], -1)


def _spectrum(
    gram: Tensor, interference_price: Tensor, leakage_price: Tensor, signal_price: Tensor
) -> tuple[Tensor, Tensor]:
    """Eigenvalues of every Φ_k = D_k H D_k and each one's weight in the power, both [B, K·N]."""
    users, size = signal_price.shape[1], gram.shape[-1]
    prices = (
        interference_price[:, None].expand(-1, users, -1),
        leakage_price[..., None].expand(-1, -1, size - users),
    )
    scale = torch.cat(prices, -1).sqrt()
    # eigh has no form that spares the rest of the batch, so it must never see NaN.
    phi = (gram[:, None] * (scale[..., :, None] * scale[..., None, :])).nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh(phi)
    values = values.clamp_min(0)
    own_row = abs2(vectors[:, :, :users].diagonal(dim1=1, dim2=2).mT)
    # The weights of Φ_k sum to Φ_kk = A_k H_kk. Scaling by that sum, not by 1 / A_k, stays right
    # for a fading user whose A_k is below the rounding error of the eigenvalues.
    shares = own_row * values
    shares = shares / shares.sum(-1, keepdim=True).clamp_min(torch.finfo(values.dtype).tiny)
    loads = shares * (signal_price * diagonal(gram).real[:, :users])[..., None]
    return values.flatten(1), loads.flatten(1)
