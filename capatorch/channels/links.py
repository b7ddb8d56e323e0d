"""Where a problem's Gram matrix came from, kept so that a solution can be turned back into currents."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, broadcast, require, require_finite, to_tensor_like
from capatorch._utils.batching import BatchMap, chunk_size, chunks, flatten_batch, join
from capatorch._utils.limits import check_channel_size
from capatorch.channels.array import Array
from capatorch.channels.green import Receivers
from capatorch.channels.scatterers import Scatterers, expand_paths

# In wavelengths. Nearer than this, a point counts as lying on the radiator.
CLEARANCE = 1e-6


@dataclass(eq=False)
class ChannelMatrix:
    """Channels [..., N, M] given as numbers, users first."""

    values: Tensor

    def map(self, function: BatchMap) -> "ChannelMatrix":
        return ChannelMatrix(function(self.values, 2))

    def channels(self) -> Tensor:
        return self.values

    def gram(self) -> Tensor:
        return self.values @ self.values.mH


@dataclass(eq=False)
class Geometry:
    """An array and its receivers at `positions` [..., N, 3], users first. All parts share the batch shape."""

    array: Array
    positions: Tensor
    polarization: Tensor | None = None
    scatterers: Scatterers | None = None

    @classmethod
    def build(
        cls, array: Array, positions: Tensor, polarization: TensorLike | None, scatterers: Scatterers | None
    ) -> "Geometry":
        """Bring polarisation and scatterers to the batch shape, precision and device of `positions`."""
        if not isinstance(array, Array):
            raise TypeError(f"array must be an array such as ContinuousAperture, not {type(array).__name__}")
        unit = None
        if polarization is not None:
            given = to_tensor_like("polarization", polarization, positions)
            if given.shape[-1:] != (3,):
                raise ValueError(f"polarization must have shape [..., 3], not {list(given.shape)}")
            unit = given / given.norm(dim=-1, keepdim=True)
            unit = broadcast("polarization", unit, positions.shape, "a vector for each receiver, users first")
        if scatterers is not None:
            if not isinstance(scatterers, Scatterers):
                raise TypeError(f"scatterers must be a Scatterers, not {type(scatterers).__name__}")
            shape = (*positions.shape[:-2], *scatterers.positions.shape[-2:])
            check_channel_size(3 * math.prod(shape) * positions.shape[-2])
            places = broadcast(
                "scatterers", scatterers.positions.to(positions), shape, "the receivers' batch"
            )
            scatterers = Scatterers(places, scatterers.amplitudes)
        return cls(array, positions, unit, scatterers)

    def check(self, num_users: int) -> None:
        """Refuse values for which the Green's function is undefined."""
        positions = self.positions.detach()
        groups = {"users": positions[..., :num_users, :], "eavesdroppers": positions[..., num_users:, :]}
        if self.polarization is not None:
            require("polarization", self.polarization.isfinite(), "must be finite and not zero")
        if self.scatterers is not None:
            groups["scatterers"] = self.scatterers.positions.detach()
            require_finite("scatterers' amplitudes", self.scatterers.amplitudes)
        for name, points in groups.items():
            self.check_points(name, points)
        if self.scatterers is not None:
            apart = torch.cdist(groups["scatterers"], positions, compute_mode="donot_use_mm_for_euclid_dist")
            require("scatterers", apart > CLEARANCE * self.array.wavelength, "must not lie on a receiver")

    def check_points(self, name: str, points: Tensor) -> None:
        require_finite(name, points)
        clear = self.array.distance(points.detach()) > CLEARANCE * self.array.wavelength
        require(name, clear, "must not lie on the aperture or an antenna")

    def map(self, function: BatchMap) -> "Geometry":
        polarization = None if self.polarization is None else function(self.polarization, 2)
        scatterers = self.scatterers and Scatterers(
            function(self.scatterers.positions, 2), function(self.scatterers.amplitudes, 1)
        )
        return Geometry(self.array, function(self.positions, 2), polarization, scatterers)

    def channels(self) -> Tensor:
        return self._through_paths(self.array.channels)

    def matched_currents(self, points: Tensor) -> Tensor:
        """conj(h_n(s)) at `points` [P, 3]: [..., N, P]."""
        return self._through_paths(lambda probes: self.array.matched_currents(probes, points).conj()).conj()

    def gram(self, other: "Geometry | None" = None) -> Tensor:
        """∫ h_n conj(h_m) for our receivers n and the receivers m of `other` (by default ours)."""
        rows = self.map(flatten_batch)
        columns = None if other is None else other.map(flatten_batch)
        if rows.scatterers is None:
            gram = rows._flat_gram(columns)
        else:
            # The probes' Gram matrix is far larger than the result, so it is made piece by piece.
            probes = rows.positions.shape[1] + 3 * rows.scatterers.positions.shape[1]
            parts = chunks(len(rows.positions), 8 * chunk_size(probes**2, rows.positions.device))
            blocks = (rows._take(part)._flat_gram(columns and columns._take(part)) for part in parts)
            gram = join(blocks, len(rows.positions))
        return self._unflatten(gram)

    def _flat_gram(self, other: "Geometry | None") -> Tensor:
        probes, left = self._paths()
        other_probes, right = (None, left) if other is None else other._paths()
        gram = self.array.gram(probes, other_probes)
        gram = gram if left is None else left @ gram
        return gram if right is None else gram @ right.mH

    def _through_paths(self, line_of_sight: Callable[[Receivers], Tensor]) -> Tensor:
        probes, mixing = self.map(flatten_batch)._paths()
        values = line_of_sight(probes)
        return self._unflatten(values if mixing is None else mixing @ values)

    def _paths(self) -> tuple[Receivers, Tensor | None]:
        receivers = Receivers(self.positions, self.polarization)
        return (
            (receivers, None)
            if self.scatterers is None
            else expand_paths(self.array, receivers, self.scatterers)
        )

    def _take(self, part: slice) -> "Geometry":
        return self.map(lambda values, _: values[part])

    def _unflatten(self, matrices: Tensor) -> Tensor:
        return matrices.reshape(*self.positions.shape[:-2], *matrices.shape[1:])


Links = ChannelMatrix | Geometry


def cross_gram(rows: Links, columns: Links) -> Tensor:
    """∫ h_n conj(h_m) between two sets of receivers of one transmitter, with equal batch shapes."""
    if isinstance(rows, Geometry) and isinstance(columns, Geometry):
        if not rows.array.same_as(columns.array):
            raise ValueError(f"the currents were designed for {columns.array}, not for {rows.array}")
        return rows.gram(columns)
    left, right = rows.channels(), columns.channels()
    if left.shape[-1] != right.shape[-1]:
        raise ValueError(
            f"the precoder was designed for {right.shape[-1]} antennas, not for {left.shape[-1]}"
        )
    return left @ right.mH
