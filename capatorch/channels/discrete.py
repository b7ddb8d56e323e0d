"""An array of separate antennas."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, one_of, positive_number, require_finite, to_tensor
from capatorch._utils.batching import chunk_size, join
from capatorch._utils.limits import MAX_ELEMENTS, check_limit
from capatorch._utils.tensors import widen
from capatorch.channels.array import IMPEDANCE, SPEED_OF_LIGHT, FiniteArray, check_wave, count_steps
from capatorch.channels.green import Receivers, response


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
        # Only what was given is passed on, since a subclass's constructor need not know of placement.
        given = {"center": center, "normal": normal, "up": up}
        placement: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
        return cls(
            positions, frequency=frequency, speed_of_light=speed_of_light, impedance=impedance, **placement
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
        return values.to(receivers.positions.dtype.to_complex())

    def _plane_offsets(self, points: Tensor) -> Tensor | None:
        elements = self.positions.detach()
        if (elements[:, 2] != elements[0, 2]).any():
            return None
        return self.placement.to_local(points) - elements.mean(0).to(points)
