"""The power that currents along y radiate, from their mutual resistance or from their far field."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import jv
from torch import Tensor

from capatorch._utils.batching import chunks
from capatorch._utils.tensors import abs2
from capatorch.channels.coupling import times
from capatorch.channels.quadrature import gauss_legendre

# Takes wavenumbers [...] along one side, and gives each basis function's real spectrum there: [..., I].
Spectra = Callable[[Tensor], Tensor]


class PowerFlow(NamedTuple):
    """For each stream, [..., S]: the watts radiated, the watts lost, and ∫|J|² in A²."""

    radiated: Tensor
    lost: Tensor
    squared_current: Tensor


def mutual_resistance(points: Tensor, others: Tensor, wavelength: float, impedance: float) -> Tensor:
    """c(s − s′) of `Coupling` in Ω/m², between `points` [P, 3] and `others` [P′, 3]: [P, P′]."""
    wavenumber = 2 * math.pi / wavelength
    x, y, z = (((points[:, None, axis] - others[:, axis]) * wavenumber) ** 2 for axis in range(3))
    squared = x + y + z
    # The closed forms of j₀(t) and j₂(t)/t² cancel near t = 0, where their Taylor series take over.
    is_near = squared < 1
    near, far = squared.where(is_near, 0.0), squared.where(~is_near, 1.0)
    j0 = far.sqrt().sin() / far.sqrt()
    j2 = ((3 / far - 1) * j0 - 3 * far.sqrt().cos() / far) / far
    j0, j2 = _bessel_series(0, near).where(is_near, j0), _bessel_series(2, near).where(is_near, j2)
    return wavenumber**2 * impedance / (4 * math.pi) * (2 / 3 * j0 + (y - squared / 3) * j2)


def _bessel_series(order: int, squared: Tensor) -> Tensor:
    """jₙ(t) / tⁿ for t² ≤ 1, to rounding."""
    value = torch.ones_like(squared)
    for term in range(9, 0, -1):
        value = 1 - value * squared / (2 * term * (2 * order + 2 * term + 1))
    return value / math.prod(range(1, 2 * order + 2, 2))


def wave_degree(phase: float, tolerance: float) -> int:
    """The even degree from which the polynomial coefficients of exp(j·phase·t) are under `tolerance`."""
    degrees = 2 * (math.ceil(phase / 2) + np.arange(1, 16 + 8 * math.ceil(phase ** (1 / 3))))
    return int(degrees[np.argmax(np.abs(jv(degrees, phase)) < tolerance)])


class FarField(NamedTuple):
    """A rule over all directions, exact to rounding for currents on a rectangle in the plane z = 0.

    Currents whose Fourier transform is F(k_x, k_y) radiate (k²η / 32π²) ∫ |F|² (1 − u²) dΩ, where
    k_y = k u and k_x = k √(1 − u²) cos φ. The rule is Gauss-Legendre in u and the midpoint rule in φ.
    It is symmetric, so the real kernel cos + sin (Hartley's) may replace exp(j·) along each side.

    Attributes:
        along_x: k_x, [U, Φ].
        along_y: k_y, [U].
        weights: [U], such that the power is ½ Σ weights · |F|².
    """

    along_x: Tensor
    along_y: Tensor
    weights: Tensor

    @classmethod
    def of(cls, size: tuple[float, float], wavelength: float, impedance: float, like: Tensor) -> "FarField":
        wavenumber = 2 * math.pi / wavelength
        cosines, weights = gauss_legendre(
            wave_degree(wavenumber * math.hypot(*size), 1e-16) // 2 + 2, 2, like
        )
        count = wave_degree(wavenumber * size[0], 1e-16) // 2
        angles = (torch.arange(count).to(like) + 0.5) * (math.pi / count)
        sines_squared = 1 - cosines**2
        return cls(
            wavenumber * torch.outer(sines_squared.sqrt(), angles.cos()),
            wavenumber * cosines,
            wavenumber**2 * impedance / (8 * math.pi * count) * weights * sines_squared,
        )

    def resistance(self, x_spectra: Spectra, y_spectra: Spectra) -> Tensor:
        """The radiation resistance [I·J, I·J] between products of I functions of x and J of y."""
        across = torch.stack([(values := x_spectra(row)).mT @ values for row in self.along_x])
        along = y_spectra(self.along_y)
        along = along[:, :, None] * along[:, None, :] * self.weights[:, None, None]
        return torch.einsum("uik,ujl->ijkl", across, along).flatten(2).flatten(0, 1)

    def power(self, currents: Tensor, x_spectra: Spectra, y_spectra: Spectra) -> Tensor:
        """The watts [...] that the coefficients `currents` [..., I, J] of those products radiate."""
        lines = times(currents, y_spectra(self.along_y).mT).movedim(-1, 0)
        lines = lines.reshape(len(lines), -1, currents.shape[-2])
        total = lines.real.new_zeros(lines.shape[1])
        for part in chunks(len(lines), 8):
            fields = times(lines[part], x_spectra(self.along_x[part]).mT)
            total = total + self.weights[part] @ abs2(fields).sum(-1)
        return total.reshape(currents.shape[:-2]) / 2


def node_spectra(order: int, length: float, like: Tensor) -> Spectra:
    """For currents given at the Gauss-Legendre nodes of a side, each times the root of its weight."""
    nodes, weights = gauss_legendre(order, length, like)
    # √2 sin(t + π/4) = cos t + sin t.
    return lambda wavenumbers: (wavenumbers[..., None] * nodes + math.pi / 4).sin() * (2 * weights).sqrt()
