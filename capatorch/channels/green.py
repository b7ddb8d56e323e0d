"""The dyadic Green's function of free space, without its reactive terms."""

import math
from collections.abc import Iterable
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.batching import chunk_size, join
from capatorch._utils.limits import check_channel_size
from capatorch._utils.tensors import identity, widen
from capatorch.channels.phasor import phasor
from capatorch.channels.scratch import NO_SCRATCH, Scratch


class Receivers(NamedTuple):
    """Point antennas, as the methods of an `Array` are given them.

    Attributes:
        positions: [..., N, 3], in metres.
        polarization: [..., N, 3], unit vectors; None means along the array's own y for all.
    """

    positions: Tensor
    polarization: Tensor | None = None

    def take(self, index: Tensor | slice | tuple) -> "Receivers":
        """The receivers of some samples."""
        return Receivers(
            self.positions[index], None if self.polarization is None else self.polarization[index]
        )

    def widened(self) -> "Receivers":
        """In double precision, where the device has it."""
        return Receivers(
            widen(self.positions), None if self.polarization is None else widen(self.polarization)
        )

    def unit_vectors(self) -> Tensor:
        """The polarisations [..., N, 3], also where they are the default."""
        if self.polarization is None:
            return identity(3, self.positions)[1].expand_as(self.positions)
        return self.polarization


def reradiation(offset: Tensor, wavelength: float) -> Tensor:
    """exp(−j2πR/λ)/R · (I − d dᵀ/R²), which is G · 2λ/(jη), for offsets d = r − s: [..., 3] → [..., 3, 3]."""
    distance = offset.norm(dim=-1)[..., None, None]
    transverse = identity(3, offset) - offset[..., :, None] * offset[..., None, :] / distance**2
    return torch.exp(distance * (-2j * math.pi / wavelength)) * (transverse / distance)


class Sources(NamedTuple):
    """Radiating points [P], and what depends on them alone. `z` None means 0."""

    x: Tensor
    y: Tensor
    z: Tensor | None
    minus_half_square: Tensor
    gain: Tensor

    @classmethod
    def at(cls, x: Tensor, y: Tensor, z: Tensor | None, gain: Tensor | float) -> "Sources":
        square = x * x + y * y if z is None else x * x + y * y + z * z
        return cls(x, y, z, square / -2, torch.ones_like(x) * gain)

    def split(self, size: int) -> list["Sources"]:
        return [self] if len(self.x) <= size else [Sources(*fields) for fields in _split_fields(self, size)]


class Targets(NamedTuple):
    """Receivers as columns [B, N, 1], and what depends on them alone.

    `central` is the phase in cycles of the path from the origin.
    """

    x: Tensor
    y: Tensor
    z: Tensor
    radius: Tensor
    central: Tensor
    polarization: Tensor | None

    @classmethod
    def at(cls, receivers: Receivers, wavelength: float) -> "Targets":
        positions = receivers.positions
        radius = widen(positions).norm(dim=-1, keepdim=True)
        central = (0.25 - radius / wavelength).frac()  # The quarter cycle is the factor j.
        x, y, z = positions.unsqueeze(-1).unbind(-2)
        return cls(x, y, z, radius.to(x.dtype), central.to(x.dtype), receivers.polarization)

    def split(self, size: int) -> list["Targets"]:
        return [self] if len(self.x) <= size else [Targets(*fields) for fields in _split_fields(self, size)]


def _split_fields(fields: Iterable[Tensor | None], size: int) -> Iterable[tuple]:
    return zip(*(repeat(None) if field is None else field.split(size) for field in fields), strict=False)


def response_parts(
    targets: Targets, sources: Sources, wavelength: float, scratch: Scratch = NO_SCRATCH
) -> tuple[Tensor, Tensor]:
    """Real and imaginary parts [B, N, P] of gain · ûᵀ G(r, s) ŷ · 2λ/η.

    G = jη exp(−j2πR/λ) / (2λR) · (I − d dᵀ/R²), with d = r − s and R = |d|. The work is split into
    short steps, done in place where autograd allows, so that few arrays are alive and stay in the cache.
    The results lie in the second and third scratch arrays.
    """
    amplitude, reach = _amplitude_and_reach(targets, sources, scratch)
    # |r| − R as (|r|² − R²) / (|r| + R), which does not cancel.
    cycles = torch.addcmul(sources.minus_half_square, targets.x, sources.x, out=scratch[0])
    cycles.addcmul_(targets.y, sources.y)
    if sources.z is not None:
        cycles.addcmul_(targets.z, sources.z)
    cycles = torch.addcdiv(targets.central, cycles, reach, value=2 / wavelength, out=scratch[0])
    del reach
    return phasor(amplitude, cycles, scratch)


def _amplitude_and_reach(targets: Targets, sources: Sources, scratch: Scratch) -> tuple[Tensor, Tensor]:
    """gain · ûᵀ (I − d dᵀ/R²) ŷ / R and |r| + R."""
    a, b, c, d, _ = scratch
    dx, dy = torch.sub(targets.x, sources.x, out=a), torch.sub(targets.y, sources.y, out=d)
    dz = targets.z if sources.z is None else targets.z - sources.z
    projection = torch.addcmul(dz * dz, dx, dx, out=b)
    squared = torch.addcmul(projection, dy, dy, out=c)
    if targets.polarization is not None:
        ux, uy, uz = targets.polarization.split(1, -1)
        across = torch.addcmul(uz * dz, ux, dx, out=a)
        projection = torch.addcmul(torch.mul(uy, projection, out=b), across, dy, value=-1, out=b)
        del across
    del dx, dy, dz
    inverse = torch.rsqrt(squared, out=a)
    amplitude = projection.div_(squared).mul_(inverse).mul_(sources.gain)
    return amplitude, torch.addcmul(targets.radius, squared, inverse, out=c)


def response(
    receivers: Receivers, x: Tensor, y: Tensor, z: Tensor | None, wavelength: float, impedance: float
) -> Tensor:
    """h_n(s) = û_nᵀ G(r_n, s) ŷ, the paper's H_k(s): [B, N, P], for sources at x, y, z [P]."""
    count, num_receivers = receivers.positions.shape[:2]
    check_channel_size(count * num_receivers * len(x))
    sources = Sources.at(x, y, z, impedance / (2 * wavelength))
    parts = Targets.at(receivers, wavelength).split(chunk_size(num_receivers * len(x), x.device))
    return join((torch.complex(*response_parts(part, sources, wavelength)) for part in parts), count)
