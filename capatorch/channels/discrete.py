"""An array of separate antennas."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, one_of, positive_number, require_finite, to_tensor
from capatorch._utils.batching import chunk_size, join
from capatorch._utils.limits import MAX_ELEMENTS, check_limit
from capatorch._utils.tensors import abs2, identity, widen
from capatorch.channels.array import IMPEDANCE, SPEED_OF_LIGHT, Array, FiniteArray, check_wave, count_steps
from capatorch.channels.coupling import Coupling, Spectrum, check_coupling, factorised_once, times
from capatorch.channels.green import Receivers, response
from capatorch.channels.radiation import PowerFlow, mutual_resistance

# Radiated power takes every pair of antennas.
MAX_RADIATING_ANTENNAS = 2**15


class OverlapWarning(UserWarning):
    """A discrete array's elements overlap, so the same area counts more than once."""


class DiscreteArray(FiniteArray):
    r"""Separate antennas, in any layout.

    Antenna $m$ at $s_m$ has the channel $\sqrt{A} \, h_n(s_m)$ to receiver $n$, with the response $h_n$
    of `ContinuousAperture`.

    Args:
        positions: [M, 3], in metres, in the array's own frame. That is the scene's unless the array is
            placed. Gradients reach them.
        frequency: in Hz.
        element_area: $A$, in m²; by default that of an isotropic antenna, $\lambda^2 / 4 \pi$.
        speed_of_light: in m/s.
        impedance: in ohms.
        center: [3], where the array's own origin lies, in metres.
        normal: [3], the direction of its own z.
        up: [3], the direction of its own y, of its currents and of the receivers' default polarisation.
        coupling: a `Coupling`, which makes the budget watts. Each antenna is then a short dipole of
            length $\sqrt{A}$.

    Examples:
        >>> ct.DiscreteArray([[-0.03, 0, 0], [0.03, 0, 0]], frequency=2.4e9)
        DiscreteArray(2 antennas, frequency=2.4e+09)
    """

    def __init__(
        self,
        positions: TensorLike,
        *,
        frequency: float,
        element_area: float | None = None,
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
        self.positions = to_tensor("positions", positions)
        if self.positions.ndim != 2 or self.positions.shape[1] != 3 or len(self.positions) == 0:
            raise ValueError(f"positions must have shape [M, 3] with M ≥ 1, not {list(self.positions.shape)}")
        check_limit("antennas", len(self.positions), MAX_ELEMENTS)
        require_finite("positions", self.positions)
        isotropic = self.wavelength**2 / (4 * math.pi)
        self.element_area = (
            isotropic if element_area is None else positive_number("element_area", element_area)
        )
        if coupling is not None:
            self.coupling = check_coupling(coupling, len(self.positions))
        self._warn_of_overlap()

    @classmethod
    def half_wavelength(
        cls,
        *,
        width: float,
        height: float,
        frequency: float,
        layout: Literal["paper", "cells"] = "paper",
        speed_of_light: float = SPEED_OF_LIGHT,
        impedance: float = IMPEDANCE,
        center: TensorLike | None = None,
        normal: TensorLike | None = None,
        up: TensorLike | None = None,
        coupling: Coupling | None = None,
    ) -> "DiscreteArray":
        """A grid of spacing d = λ/2 on a centred rectangle; antennas run through y first.

        "paper" puts ⌈L/d⌉ antennas a side, from the edge. "cells" puts ⌊L/d⌋, in the middle of each cell.
        """
        from_edge = one_of("layout", layout, ("paper", "cells")) == "paper"
        frequency, speed_of_light = check_wave(frequency, speed_of_light)
        spacing = speed_of_light / frequency / 2
        lengths = positive_number("width", width), positive_number("height", height)
        counts = [count_steps(length, spacing, round_up=from_edge) for length in lengths]
        if 0 in counts:
            raise ValueError(
                f"width and height must hold at least one cell of {spacing:g} m for layout='cells'"
            )
        check_limit("antennas", math.prod(counts), MAX_ELEMENTS)
        x, y = (
            (torch.arange(count, dtype=torch.float64) + (0 if from_edge else 0.5)) * spacing - length / 2
            for count, length in zip(counts, lengths, strict=True)
        )
        positions = torch.cartesian_prod(x, y, x.new_zeros(1))
        # Only what was given is passed on, since a subclass's constructor need not know of these.
        given = {"center": center, "normal": normal, "up": up, "coupling": coupling}
        options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        return cls(
            positions, frequency=frequency, speed_of_light=speed_of_light, impedance=impedance, **options
        )

    def __repr__(self) -> str:
        return f"DiscreteArray({self.num_ports} antennas, frequency={self.frequency:g}{self._placed()})"

    @property
    def num_ports(self) -> int:
        """The number of antennas."""
        return len(self.positions)

    def distance(self, positions: Tensor) -> Tensor:
        positions = self.placement.to_local(positions)
        elements = self.positions.to(positions)
        parts = positions.reshape(-1, 3).split(chunk_size(self.num_ports, positions.device))
        distances = (
            torch.cdist(part, elements, compute_mode="donot_use_mm_for_euclid_dist") for part in parts
        )
        batch = positions.shape[:-1]
        return join((part.amin(-1) for part in distances), batch.numel()).reshape(batch)

    def channels(self, receivers: Receivers) -> Tensor:
        # Antennas may stand far from the origin, where single precision would lose their phases.
        wide = self.placement.localize(receivers._replace(positions=widen(receivers.positions)))
        x, y, z = self.positions.to(wide.positions).T.contiguous()
        values = response(wide, x, y, z, self.wavelength, self.impedance * math.sqrt(self.element_area))
        return self._whitened(values).to(receivers.positions.dtype.to_complex())

    def _whitening(self) -> Tensor | None:
        if self._coupling is None:
            return None
        if self._coupling.resistance_matrix is not None:
            return self._coupling._whitening()

        def resistance() -> Tensor:
            radiation = torch.cat(list(self._radiation_resistance(widen(self.positions))))
            return radiation + self._surface_resistance * identity(self.num_ports, radiation)

        # By value, since an optimiser moves the antennas in place.
        layout = self.positions.numpy(force=True).tobytes(), self.positions.dtype, self.positions.device
        key = layout, self.element_area, self.wavelength, self.impedance, self._surface_resistance
        spectrum = factorised_once(key, lambda: Spectrum.of(resistance()))
        return spectrum.whitening(
            resistance() if self.positions.requires_grad and torch.is_grad_enabled() else None
        )

    def _with_coupling(self, coupling: Coupling | None) -> Array:
        if coupling is not None and coupling.resistance_matrix is not None:
            check_coupling(coupling, self.num_ports)
        return super()._with_coupling(coupling)

    def _radiation_resistance(self, positions: Tensor) -> Iterator[Tensor]:
        """The mutual resistances [M, M] in ohms, some rows at a time."""
        for rows in positions.split(chunk_size(self.num_ports, positions.device)):
            yield self.element_area * mutual_resistance(rows, positions, self.wavelength, self.impedance)

    def _power_flow(self, currents: Tensor) -> PowerFlow:
        squared = abs2(currents).sum(-2)
        lost = self._surface_resistance / 2 * squared
        if self._coupling is not None and (matrix := self._coupling.resistance_matrix) is not None:
            total = (times(currents.mH, matrix) * currents.mT).real.sum(-1) / 2
            return PowerFlow(total - lost, lost, squared)
        check_limit("antennas whose radiated power is computed", self.num_ports, MAX_RADIATING_ANTENNAS)
        blocks = self._radiation_resistance(self.positions.to(currents.real))
        voltages = torch.cat([times(currents.mH, rows.mT) for rows in blocks], -1)
        return PowerFlow((voltages * currents.mT).real.sum(-1) / 2, lost, squared)

    def _outline(self) -> Tensor:
        elements = self.positions.detach().cpu().double()
        low, high = elements.aminmax(dim=0)
        steps = elements.new_tensor([0, 0.25, 0.5, 0.75, 1])
        return self.placement.to_scene(
            low + (high - low) * torch.cartesian_prod(steps, steps, steps)
        ).detach()

    def _warn_of_overlap(self) -> None:
        if self.positions.is_meta or self.num_ports < 2:
            return
        gap, side = _least_distance(self.positions.detach().cpu()), math.sqrt(self.element_area)
        if gap < side * (1 - 1e-4):
            advice = f"pass element_area={gap**2 * (1 - 1e-3):.4g} or less" if gap else "separate them"
            warnings.warn(
                f"antennas {gap:.3g} m apart overlap, since each is a square of side {side:.3g} m. Area that "
                f"counts twice lets an array beat the aperture that contains it; {advice}.",
                OverlapWarning,
                stacklevel=3,
            )

    def _plane_offsets(self, points: Tensor) -> Tensor | None:
        elements = self.positions.detach()
        if (elements[:, 2] != elements[0, 2]).any():
            return None
        return self.placement.to_local(points) - elements.mean(0).to(points)


def _least_distance(points: Tensor) -> float:
    if len(points) <= 1024:
        return torch.pdist(points).min().item()
    from scipy.spatial import KDTree

    values = points.numpy()
    values = values[np.lexsort(values.T)]
    # A tree is slow to search among equal points.
    if (values[1:] == values[:-1]).all(1).any():
        return 0.0
    return float(KDTree(values).query(values, k=2)[0][:, 1].min())
