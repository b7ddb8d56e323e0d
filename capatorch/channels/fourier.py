"""An aperture whose currents are a truncated Fourier series."""

import math

import torch
from torch import Tensor

from capatorch._utils.batching import chunk_size, chunks, join
from capatorch._utils.limits import MAX_ELEMENTS, check_channel_size, check_limit
from capatorch.channels.aperture import Aperture
from capatorch.channels.array import FiniteArray, count_steps
from capatorch.channels.coupling import Spectrum, factorised_once
from capatorch.channels.green import Receivers, response
from capatorch.channels.quadrature import Orders, flat_grid, gauss_legendre
from capatorch.channels.radiation import FarField, PowerFlow, Spectra


class FourierAperture(Aperture, FiniteArray):
    r"""A rectangle driven through a truncated Fourier series: the paper's Fourier baseline.

    In the aperture's own frame the orthonormal bases are

    $$\psi_{mn}(x, y) = \frac{e^{j 2 \pi (m x / L_x + n y / L_y)}}{\sqrt{L_x L_y}}, \qquad
    |m| \le \lceil L_x / \lambda \rceil, \quad |n| \le \lceil L_y / \lambda \rceil.$$

    Ports run through $n$ first, from the most negative. Arguments are those of `ContinuousAperture`.

    Examples:
        >>> ct.FourierAperture(width=0.5, height=0.5, frequency=2.4e9).num_ports
        81
    """

    @property
    def num_ports(self) -> int:
        """The number of bases, the paper's N_F."""
        return (2 * self._highest(self.width) + 1) * (2 * self._highest(self.height) + 1)

    def channels(self, receivers: Receivers) -> Tensor:
        check_limit("Fourier bases", self.num_ports, MAX_ELEMENTS)
        check_channel_size(receivers.positions.shape[:2].numel() * self.num_ports)
        basis_phase = math.pi * self._highest(self.width), math.pi * self._highest(self.height)
        # Whitening amplifies rounding errors, so a coupled aperture is integrated in double precision.
        local = self.placement.localize(receivers.widened() if self.in_watts else receivers)
        channels = self._integrate_by_order(
            self._orders(local, basis_phase=basis_phase),
            lambda samples, orders: self._project(local.take(samples), orders),
        )
        return self._whitened(channels).to(receivers.positions.dtype.to_complex())

    def matched_currents(self, receivers: Receivers, points: Tensor) -> Tensor:
        return self._synthesize(self.channels(receivers).conj(), points)

    def _synthesize(self, series: Tensor, points: Tensor) -> Tensor:
        """The currents [B, S, P] that a transposed precoder `series` [B, S, M] makes at `points` [P, 3]."""
        check_channel_size(series.shape[:2].numel() * len(points))
        points = self.placement.to_local(points)
        along_x, along_y = self._bases(points[:, 0], self.width), self._bases(points[:, 1], self.height)
        series = self._port_currents(series.mT).mT.unflatten(-1, (along_x.shape[1], along_y.shape[1]))
        parts = series.split(chunk_size(series.shape[1] * along_x.numel(), points.device))
        sums = (((part @ along_y.mT) * along_x.mT).sum(-2) for part in parts)
        return join(sums, len(series)) * self._covers(points)

    def _whitening(self) -> Tensor | None:
        if not self.in_watts:
            return None
        size = self.width, self.height

        def factorise() -> Spectrum:
            like = torch.empty(0, dtype=torch.float64, device="cpu")
            far_field = FarField.of(size, self.wavelength, self.impedance, like)
            resistance = far_field.resistance(*map(self._spectra, size))
            resistance.diagonal().add_(self._surface_resistance)
            return Spectrum.of(resistance)

        key = "fourier", size, self.wavelength, self.impedance, self._surface_resistance
        return factorised_once(key, factorise).whitening()

    def _power_flow(self, currents: Tensor) -> PowerFlow:
        series = currents.mT.unflatten(-1, (2 * self._highest(self.width) + 1, -1))
        return self._series_power_flow(series, self._spectra(self.width), self._spectra(self.height))

    def _spectra(self, length: float) -> Spectra:
        harmonics = torch.arange(-self._highest(length), self._highest(length) + 1, device="cpu")
        return lambda k: (
            math.sqrt(length) * torch.sinc(k[..., None] * (length / (2 * math.pi)) + harmonics.to(k))
        )

    def _highest(self, length: float) -> int:
        return count_steps(length, self.wavelength, round_up=True)

    def _bases(self, coordinates: Tensor, length: float) -> Tensor:
        highest = self._highest(length)
        harmonics = torch.arange(-highest, highest + 1, dtype=coordinates.dtype, device=coordinates.device)
        return torch.exp(torch.outer(coordinates, harmonics) * (2j * math.pi / length)) / math.sqrt(length)

    def _project(self, receivers: Receivers, orders: Orders) -> Tensor:
        """∫ h_n ψ for every basis ψ, first along y and then along x."""
        x, x_weights = gauss_legendre(orders[0], self.width, receivers.positions)
        y, y_weights = gauss_legendre(orders[1], self.height, receivers.positions)
        along_x = self._bases(x, self.width) * x_weights[:, None]
        along_y = self._bases(y, self.height) * y_weights[:, None]
        count, num_receivers = receivers.positions.shape[:2]
        strips = [flat_grid(strip, y) for strip in x.split(chunk_size(num_receivers * len(y), x.device))]

        def project(part: Receivers) -> Tensor:
            lines = (response(part, *strip, None, self.wavelength, self.impedance) for strip in strips)
            summed = torch.cat([line.unflatten(-1, (-1, len(y))) @ along_y for line in lines], -2)
            return (along_x.mT @ summed).flatten(-2)

        parts = chunks(count, chunk_size(num_receivers * len(x) * len(y), x.device))
        return join((project(receivers.take(part)) for part in parts), count)
