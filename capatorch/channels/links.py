"""Where a problem's Gram matrix came from, kept so that a solution can be turned back into currents."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, broadcast, to_tensor_like, whole_number
from capatorch._utils.batching import (
    BatchMap,
    chunk_size,
    chunks,
    expand_batch,
    flatten_batch,
    join,
    move_like,
)
from capatorch._utils.limits import check_channel_size
from capatorch._utils.tensors import widen
from capatorch.channels.aperture import Aperture
from capatorch.channels.array import Array, any_placed, placement_of
from capatorch.channels.coupling import Coupling, Ports, check_coupling
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.fourier import FourierAperture
from capatorch.channels.green import Receivers
from capatorch.channels.panels import Panels
from capatorch.channels.placement import Placement
from capatorch.channels.receiving import Receiving, Sender
from capatorch.channels.scatterers import Scatterers, expand_paths


@dataclass(eq=False)
class ChannelMatrix(Ports):
    """Channels [..., N, M] given as numbers, users first.

    With a `coupling` they are already whitened: they multiply the precoder, not the antennas' currents.
    """

    values: Tensor
    coupling: Coupling | None = None

    @classmethod
    def build(cls, values: Tensor, coupling: Coupling | None) -> "ChannelMatrix":
        """From the channels of the antennas' currents."""
        if isinstance(coupling, Coupling) and coupling.resistance_matrix is None:
            raise ValueError(
                "channels have no geometry to model, so their coupling needs a resistance_matrix"
            )
        matrix = cls(values, check_coupling(coupling, values.shape[-1]))
        matrix.values = matrix._whitened(values)
        return matrix

    def map(self, function: BatchMap) -> "ChannelMatrix":
        return ChannelMatrix(function(self.values, 2), self.coupling)

    def channels(self) -> Tensor:
        return self.values

    def gram(self) -> Tensor:
        return self.values @ self.values.mH

    def _whitening(self) -> Tensor | None:
        return None if self.coupling is None else self.coupling._whitening()


@dataclass(eq=False)
class Geometry:
    """An array and its receivers at `positions` [..., K + Q, 3], users first.

    All parts share the batch shape.
    Each receiver gives one row of the channels, or several if `receiving` gives it an array. If `array`
    is only one panel of the transmitter, `whole` is that transmitter, which sets the receivers' default
    polarisation and their modes.

    Single precision holds map coordinates only to half a metre. So a geometry that is cast down keeps
    what rounding took from the receivers' and then the scatterers' positions as `remainder`
    [..., K + Q + L, 3], and is worked on in double precision, as that of a placed array is.
    """

    array: Array
    positions: Tensor
    polarization: Tensor | None = None
    scatterers: Scatterers | None = None
    remainder: Tensor | None = None
    receiving: Receiving | None = None
    whole: Array | None = None

    @classmethod
    def build(
        cls, array: Array, positions: Tensor, polarization: TensorLike | None, scatterers: Scatterers | None
    ) -> "Geometry":
        """Bring polarisation and scatterers to the batch shape, precision and device of `positions`."""
        if not isinstance(array, Array):
            raise TypeError(f"array must be an array such as ContinuousAperture, not {type(array).__name__}")
        unit = remainder = None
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
            places = scatterers.positions.to(widen(positions[:0]))
            places = broadcast("scatterers", places, shape, "the receivers' batch")
            scatterers = Scatterers(places.to(positions), scatterers.amplitudes)
            if places.dtype != positions.dtype and any_placed(array):
                remainder = _rounding_error(torch.cat([positions.to(places), places], -2))
        return cls(array, positions, unit, scatterers, remainder)

    @property
    def placement(self) -> Placement:
        return placement_of(self.array)

    @property
    def transmitter(self) -> Array:
        return self.array if self.whole is None else self.whole

    @property
    def num_rows(self) -> int:
        """N, the rows of the channels and of the Gram matrix."""
        count = self.positions.shape[-2]
        return count if self.receiving is None else self.receiving.num_rows(count)

    def on_panel(self, index: int) -> "Geometry":
        """The same receivers, served by one of `Panels` alone. The panels' Gram matrices add up to ours."""
        if not isinstance(self.array, Panels):
            raise TypeError(f"a {type(self.array).__name__} has no panels; build the problem on Panels")
        count = len(self.array.panels)
        if whole_number("panel", index, 0) >= count:
            raise ValueError(f"panel is {index}, but there are only {count} panels, counted from 0")
        return replace(self, array=self.array.panels[index], whole=self.transmitter)

    def exact(self) -> "Geometry":
        """The same geometry, in double precision wherever single would lose its phases."""
        if self.remainder is None and (self.positions.dtype == torch.float64 or not self._needs_double):
            return self
        points = widen(self.points())
        points = points if self.remainder is None else points + self.remainder
        count = self.positions.shape[-2]
        polarization = None if self.polarization is None else widen(self.polarization)
        scatterers = self.scatterers and Scatterers(points[..., count:, :], self.scatterers.amplitudes)
        return self._at(points[..., :count, :], polarization, scatterers)

    def with_remainder(self) -> "Geometry":
        return (
            self if self.remainder is not None else replace(self, remainder=torch.zeros_like(self.points()))
        )

    def map(self, function: BatchMap) -> "Geometry":
        positions, remainder = function(self.positions, 2), self.remainder
        if (self.positions.dtype, positions.dtype) == (torch.float64, torch.float32):
            remainder = _rounding_error(self.points())
        polarization = None if self.polarization is None else function(self.polarization, 2)
        scatterers = self.scatterers and Scatterers(
            function(self.scatterers.positions, 2), function(self.scatterers.amplitudes, 1)
        )
        if remainder is None:
            return self._at(positions, polarization, scatterers)
        mapped = self._at(positions, polarization, scatterers, function(remainder, 2))
        return mapped.exact() if positions.dtype == torch.float64 else mapped

    def channels(self) -> Tensor:
        return self._through_paths(self.array.channels)

    def matched_currents(self, points: Tensor) -> Tensor:
        """conj(h_n(s)) at `points` [P, 3] of the scene or [P, 2] of the array's own plane: [..., N, P]."""
        places = self._on_array(points)
        return self._through_paths(lambda probes: self.array.matched_currents(probes, places).conj()).conj()

    def port_currents(self, precoder: Tensor, points: Tensor) -> Tensor:
        """The currents [..., P, S] of a `FourierAperture` that is driven with `precoder` [..., M, S]."""
        if not isinstance(self.array, FourierAperture):
            raise TypeError(
                f"a given precoder on a {type(self.array).__name__} has no current density; use precoder()"
            )
        places = self._on_array(points)
        series = flatten_batch(precoder.mT, 2).to(places.dtype.to_complex())
        return self._unflatten(self.array._synthesize(series, places)).mT.to(precoder.dtype)

    def probes(self, points: Tensor) -> "Geometry":
        """Point receivers of the default polarisation at `points` [P, 3], in each of our scenes."""
        exact = self.exact()
        positions = expand_batch(self.positions.shape[:-2])(points.to(exact.positions), 2)
        probes = Geometry(self.array, positions, None, exact.scatterers, whole=self.whole)
        return probes if exact is self else probes.map(move_like(self.positions, self.positions.dtype))

    def gram(self, other: "Geometry | None" = None) -> Tensor:
        """∫ h_n conj(h_m) for our receivers n and the receivers m of `other` (by default ours)."""
        ours, theirs = self.exact(), other and other.exact()
        if theirs is not None and theirs.positions.dtype != ours.positions.dtype:
            ours, theirs = (part.map(move_like(part.positions, torch.float64)) for part in (ours, theirs))
        return ours._gram(theirs).to(self.positions.dtype.to_complex())

    def as_points(self, amplitudes: Tensor) -> tuple[Receivers, Tensor]:
        """Point receivers [..., P, 3] whose matched currents make ours times `amplitudes` [..., N, S].

        Returns them, with their polarisations, and their amplitudes [..., P, S]. The scatterers stay.
        """
        flat = self.exact().map(flatten_batch)
        points = flat._centers()
        if flat.receiving is not None:
            points, mixing = flat.receiving.expand(points, flat._sender())
            amplitudes = self._unflatten(mixing.mH).to(amplitudes.dtype) @ amplitudes
        polarization = points.polarization
        if polarization is None:
            polarization = (
                placement_of(self.transmitter).axes(points.positions)[1].expand_as(points.positions)
            )
        return Receivers(self._unflatten(points.positions), self._unflatten(polarization)), amplitudes

    def as_line_of_sight(self, amplitudes: Tensor) -> tuple[Receivers, Tensor]:
        """The same for a flat batch, with the scatterers among the points."""
        points, amplitudes = self.as_points(amplitudes)
        if self.scatterers is None:
            return points, amplitudes
        probes, paths = expand_paths(self.array, points, self.scatterers)
        return probes, paths.mH @ amplitudes

    def left_out(self, counts: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """The share of received power outside the first 1, 2, ... modes, up to `counts`.

        Returns [..., K, counts[0]] for the users, and [..., Q, counts[1]] for the eavesdroppers.
        """
        assert self.receiving is not None
        flat, receiving = self.exact().map(flatten_batch), self.receiving
        parts = (flat._take(part) for part in flat._chunks())
        shares = zip(
            *(receiving.left_out(part._centers(), part._sender(), counts) for part in parts), strict=True
        )
        users, eavesdroppers = (self._unflatten(torch.cat(blocks)) for blocks in shares)
        return users, eavesdroppers

    @property
    def _needs_double(self) -> bool:
        return self.receiving is not None or self.transmitter.in_watts or any_placed(self.transmitter)

    def _at(
        self,
        positions: Tensor,
        polarization: Tensor | None,
        scatterers: Scatterers | None,
        remainder: Tensor | None = None,
    ) -> "Geometry":
        return Geometry(
            self.array, positions, polarization, scatterers, remainder, self.receiving, self.whole
        )

    def _gram(self, other: "Geometry | None") -> Tensor:
        rows = self.map(flatten_batch)
        columns = None if other is None else other.map(flatten_batch)
        if (
            rows.scatterers is None
            and rows.receiving is None
            and (columns is None or columns.receiving is None)
        ):
            gram = rows._flat_gram(columns)
        else:
            parts = rows._chunks(columns)
            blocks = (rows._take(part)._flat_gram(columns and columns._take(part)) for part in parts)
            gram = join(blocks, len(rows.positions))
        return self._unflatten(gram)

    def _chunks(self, other: "Geometry | None" = None) -> list[slice]:
        """Parts of a flat batch, since the Gram matrix of all point receivers is far larger than ours."""
        points = max(geometry._num_points() for geometry in (self, other) if geometry is not None)
        return chunks(len(self.positions), 8 * chunk_size(points**2, self.positions.device))

    def _num_points(self) -> int:
        crossed = 0 if self.scatterers is None else 3 * self.scatterers.positions.shape[1]
        if self.receiving is None:
            return self.positions.shape[1] + crossed
        return self.receiving.num_points(self.positions, self._sender()) + crossed

    def _flat_gram(self, other: "Geometry | None") -> Tensor:
        probes, left = self._paths()
        other_probes, right = (None, left) if other is None else other._paths()
        gram = self.array.gram(probes, other_probes)
        gram = gram if left is None else left @ gram
        return gram if right is None else gram @ right.mH

    def _through_paths(self, line_of_sight: Callable[[Receivers], Tensor]) -> Tensor:
        def mixed(geometry: Geometry) -> Tensor:
            probes, mixing = geometry._paths()
            return line_of_sight(probes) if mixing is None else mixing @ line_of_sight(probes)

        flat = self.exact().map(flatten_batch)
        if flat.receiving is None:
            values = mixed(flat)
        else:
            values = join((mixed(flat._take(part)) for part in flat._chunks()), len(flat.positions))
        return self._unflatten(values).to(self.positions.dtype.to_complex())

    def _paths(self) -> tuple[Receivers, Tensor | None]:
        """Point receivers in line of sight, and the mixing [B, N, P] from their channels to ours."""
        receivers, modes = self._centers(), None
        if self.receiving is not None:
            receivers, modes = self.receiving.expand(receivers, self._sender())
        if self.scatterers is None:
            return receivers, modes
        probes, paths = expand_paths(self.array, receivers, self.scatterers)
        return probes, paths if modes is None else modes @ paths

    def _centers(self) -> Receivers:
        polarization, transmitter = self.polarization, self.transmitter
        # Only a bare array of ours is left to supply the default: arrays in a wrapper might each supply
        # another, and a scatterer knows none.
        is_bare = self.scatterers is None and isinstance(transmitter, Aperture | DiscreteArray)
        if polarization is None and self.receiving is not None:
            polarization = self.receiving.polarization(self.positions, placement_of(transmitter))
        elif polarization is None and not is_bare and any_placed(transmitter):
            polarization = placement_of(transmitter).axes(self.positions)[1].expand_as(self.positions)
        return Receivers(self.positions, polarization)

    def _sender(self) -> Sender:
        array, scatterers = self.transmitter, self.scatterers
        return Sender(
            array,
            None if scatterers is None else scatterers.positions,
            lambda points: Geometry(array, points.positions, points.polarization, scatterers)._flat_gram(
                None
            ),
        )

    def points(self) -> Tensor:
        """[..., K + Q + L, 3]: the receivers, then the scatterers."""
        if self.scatterers is None:
            return self.positions
        return torch.cat([self.positions, self.scatterers.positions], -2)

    def _on_array(self, points: Tensor) -> Tensor:
        """`points` of `matched_currents` in the scene, in the precision that we work in."""
        places, placement = points.to(self.exact().positions), self.placement
        if points.shape[-1] == 2:
            return placement.to_scene(torch.nn.functional.pad(places, (0, 1)))
        if placement.is_default:
            return places
        # Rounding lifts a point off a tilted plane, where there would be no current.
        normal, height = placement.axes(places)[2], placement.to_local(places)[:, 2:]
        rounding = 4 * torch.finfo(points.dtype).eps * (places * normal).abs().sum(-1, keepdim=True)
        return places - normal * height * (height.abs() <= rounding)

    def _take(self, part: slice) -> "Geometry":
        return self.map(lambda values, _: values[part])

    def _unflatten(self, matrices: Tensor) -> Tensor:
        return matrices.reshape(*self.positions.shape[:-2], *matrices.shape[1:])


def _rounding_error(points: Tensor) -> Tensor:
    return (points - points.float()).detach()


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
