"""The rectangle that continuous and Fourier apertures share."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, positive_number, whole_number
from capatorch._utils.batching import chunk_size
from capatorch._utils.tensors import abs2
from capatorch.channels.array import IMPEDANCE, SPEED_OF_LIGHT, Array
from capatorch.channels.coupling import Coupling, check_coupling
from capatorch.channels.green import Receivers
from capatorch.channels.quadrature import (
    Orders,
    check_orders,
    integrate_by_order,
    needed_orders,
    within_limits,
)
from capatorch.channels.radiation import FarField, PowerFlow, Spectra

# In wavelengths. Factorising a coupling takes time as the cube of the area, and memory as its square.
MAX_COUPLED_SIDE = 64
MAX_COUPLED_AREA = 24**2
MAX_RADIATING_SIDE = 256


class Aperture(Array):
    """A radiating rectangle in the plane z = 0 of its own frame, in which its private methods work."""

    _not_compared: tuple[str, ...] = ("order",)

    def __init__(
        self,
        *,
        width: float,
        height: float,
        frequency: float,
        order: int | None = None,
        speed_of_light: float = SPEED_OF_LIGHT,
        impedance: float = IMPEDANCE,
        center: TensorLike | None = None,
        normal: TensorLike | None = None,
        up: TensorLike | None = None,
        coupling: Coupling | None = None,
    ) -> None:
        super().__init__(
            frequency=frequency,
            speed_of_light=speed_of_light,
            impedance=impedance,
            center=center,
            normal=normal,
            up=up,
        )
        self.width = positive_number("width", width)
        self.height = positive_number("height", height)
        self.order = None if order is None else whole_number("order", order, 1)
        if self.order is not None:
            check_orders((self.order, self.order), "Pass a lower order.")
        if coupling is not None:
            self.coupling = check_coupling(coupling, None)
            self._check_coupled_size()

    def __repr__(self) -> str:
        size = f"width={self.width:g}, height={self.height:g}"
        return (
            f"{type(self).__name__}({size}, frequency={self.frequency:g}, order={self.order}{self._placed()})"
        )

    def distance(self, positions: Tensor) -> Tensor:
        return self._distance(self.placement.to_local(positions))

    def _plane_offsets(self, points: Tensor) -> Tensor:
        return self.placement.to_local(points)

    def _outline(self) -> Tensor:
        steps = torch.linspace(-0.5, 0.5, 5, dtype=torch.float64, device="cpu")
        grid = torch.cartesian_prod(steps * self.width, steps * self.height, steps.new_zeros(1))
        return self.placement.to_scene(grid).detach()

    def _with_coupling(self, coupling: Coupling | None) -> Array:
        return super()._with_coupling(check_coupling(coupling, None))

    def _check_coupled_size(self) -> None:
        x, y = self.width / self.wavelength, self.height / self.wavelength
        if max(x, y) > MAX_COUPLED_SIDE * (1 + 1e-9) or x * y > MAX_COUPLED_AREA * (1 + 1e-9):
            raise ValueError(
                f"the aperture is {x:.4g} by {y:.4g} wavelengths, but with a coupling the limit is "
                f"{MAX_COUPLED_AREA} square wavelengths (24 by 24) and {MAX_COUPLED_SIDE} on a side. Use a "
                "smaller one, or several as Panels."
            )

    def _check_radiating_size(self) -> None:
        if (side := max(self.width, self.height) / self.wavelength) > MAX_RADIATING_SIDE:
            raise ValueError(
                f"the aperture spans {side:.4g} wavelengths, but radiated power is computed only up to "
                f"{MAX_RADIATING_SIDE}"
            )

    def _series_power_flow(self, series: Tensor, x_spectra: Spectra, y_spectra: Spectra) -> PowerFlow:
        """For coefficients [..., S, I, J] on products of orthonormal functions with these spectra."""
        self._check_radiating_size()
        far_field = FarField.of((self.width, self.height), self.wavelength, self.impedance, series.real)
        squared = abs2(series).sum((-2, -1))
        radiated = far_field.power(series, x_spectra, y_spectra)
        return PowerFlow(radiated, self._surface_resistance / 2 * squared, squared)

    def _distance(self, positions: Tensor) -> Tensor:
        x, y, z = positions.abs().unbind(-1)
        return torch.hypot(torch.hypot((x - self.width / 2).relu(), (y - self.height / 2).relu()), z)

    def _covers(self, points: Tensor) -> Tensor:
        return self._distance(points) <= 1e-6 * max(self.width, self.height)

    def _integrate_by_order(
        self, orders: Tensor | Orders, integrate: Callable[[Tensor | slice, Orders], Tensor]
    ) -> Tensor:
        # Unless receivers on all sides could reach the limits, only nearness does: one scene's fault.
        widest = [math.ceil(1.1 * math.pi * side / self.wavelength) for side in (self.width, self.height)]
        return integrate_by_order(orders, integrate, contain=within_limits((widest[0], widest[1])))

    def _orders(
        self,
        receivers: Receivers,
        others: Receivers | None = None,
        basis_phase: tuple[float, float] | None = None,
    ) -> Tensor | Orders:
        if self.order is not None:
            return self.order, self.order
        if receivers.positions.is_meta or receivers.positions.numel() == 0:
            return 2, 2  # No values exist, so only shapes matter.
        return self._needed_orders(receivers, others, basis_phase)

    def _needed_orders(
        self, receivers: Receivers, others: Receivers | None, basis_phase: tuple[float, float] | None
    ) -> Tensor:
        groups = [receivers] if others is None else [receivers, others]
        scenes = torch.cat([group.positions.detach() for group in groups], 1)
        polarized = any(group.polarization is not None for group in groups)
        size, wavenumber = (self.width, self.height), 2 * math.pi / self.wavelength
        parts = scenes.split(chunk_size(scenes.shape[1], scenes.device))
        return torch.cat([needed_orders(part, size, wavenumber, polarized, basis_phase) for part in parts])
