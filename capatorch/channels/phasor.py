"""Amplitude and phase to real and imaginary parts: the costliest step of every channel."""

import math

import torch
from torch import Tensor

from capatorch.channels.scratch import NO_SCRATCH, Scratch

# Of the Padé approximant below. Its phase error is under 1e-12 rad.
DEGREE = 9


def _pade_coefficients(parity: int) -> tuple[float, list[Tensor]]:
    """exp(j2πt) ≈ (q + jp) / (q − jp), so tan(πt) ≈ p / q. Even powers of t make q, and odd powers p.

    Returns the highest coefficient, and the others divided by it, in falling order.
    """
    highest, *lower = (
        (-1) ** (k // 2) * math.comb(DEGREE, k) * math.factorial(2 * DEGREE - k) * (2 * math.pi) ** k
        for k in reversed(range(parity, DEGREE + 1, 2))
    )
    return highest, [torch.tensor(value / highest, dtype=torch.float64, device="cpu") for value in lower]


(_EVEN_SCALE, _EVEN), (_ODD_SCALE, _ODD) = _pade_coefficients(0), _pade_coefficients(1)


def phasor(amplitude: Tensor, cycles: Tensor, scratch: Scratch = NO_SCRATCH) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of amplitude · exp(j2π cycles).

    Overwrites `cycles`. It may lie in the first scratch array and `amplitude` in the second; the results
    lie in the second and third.
    """
    a, b, c, d, _ = scratch
    tangent = _tan_pi(cycles.sub_(torch.round(cycles.detach(), out=d)), scratch)
    # One tangent of the half angle gives both sine and cosine.
    halved = torch.addcmul(tangent.new_full((), 0.5), tangent, tangent, value=0.5, out=a)
    doubled = torch.div(amplitude, halved, out=a)
    return torch.sub(doubled, amplitude, out=b), torch.mul(doubled, tangent, out=c)


def _tan_pi(cycles: Tensor, scratch: Scratch) -> Tensor:
    """tan(πt) for |t| ≤ 1/2."""
    _, _, c, d, e = scratch
    if not cycles.is_cpu or cycles.dtype != torch.float64:
        return torch.tan(torch.mul(cycles, math.pi, out=c), out=c)
    # Faster than torch's double-precision tangent on a CPU. The pole lies just outside the range.
    squared = torch.mul(cycles, cycles, out=d)
    odd, even = _horner(_ODD, squared, c).mul_(cycles), _horner(_EVEN, squared, e)
    return torch.addcdiv(cycles.new_zeros(()), odd, even, value=_ODD_SCALE / _EVEN_SCALE, out=c)


def _horner(lower: list[Tensor], argument: Tensor, out: Tensor | None) -> Tensor:
    value = torch.add(argument, lower[0], out=out)
    for coefficient in lower[1:]:
        value = torch.addcmul(coefficient, value, argument, out=out)
    return value
