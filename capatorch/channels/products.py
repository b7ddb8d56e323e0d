"""Gram matrices of rows that are held as real and imaginary parts."""

import torch
from torch import Tensor


def packed_gram(real: Tensor, imag: Tensor, spare: Tensor | None) -> Tensor:
    """Re − Im of H Hᴴ. One is symmetric and the other antisymmetric, so two real products give both."""
    first = torch.bmm(real, torch.add(real, imag, out=spare).mT)
    return first.baddbmm_(imag, torch.sub(imag, real, out=spare).mT)


def unpack(packed: Tensor) -> Tensor:
    """(P + Pᵀ)/2 + j(Pᵀ − P)/2."""
    return torch.complex(packed, packed.mT).mul_(0.5 - 0.5j)


def cross_gram(real: Tensor, imag: Tensor, other_real: Tensor, other_imag: Tensor) -> Tensor:
    return torch.complex(
        (real @ other_real.mT).baddbmm_(imag, other_imag.mT),
        (imag @ other_real.mT).baddbmm_(real, other_imag.mT, alpha=-1),
    )
