"""Receivers with several antennas or a continuous aperture, as mixtures of point receivers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.arguments import whole_number
from capatorch._utils.limits import MAX_RECEIVERS, check_limit
from capatorch._utils.tensors import diagonal, identity
from capatorch.channels.array import Array
from capatorch.channels.continuous import ContinuousAperture
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.green import Receivers
from capatorch.channels.placement import Placement
from capatorch.channels.quadrature import Orders, needed_orders, product_rule

MAX_POINTS = 2**13

ReceivingArray = DiscreteArray | ContinuousAperture


class Group(NamedTuple):
    """The users or the eavesdroppers: which receivers they are, their array, and the rows of each."""

    role: str
    members: slice
    array: ReceivingArray | None
    rows: int

    def among(self, receivers: Receivers) -> Receivers:
        return receivers.take((slice(None), self.members))


@dataclass(frozen=True, eq=False)
class Receiving:
    """The array that every user has, and that of every eavesdropper. None is a point antenna.

    An array's own origin is put at each receiver's position, and it keeps its orientation. It gives
    `user_antennas` or `eavesdropper_antennas` rows: its antennas, or the leading modes of an aperture.
    """

    num_users: int
    user_array: ReceivingArray | None
    eavesdropper_array: ReceivingArray | None
    user_antennas: int
    eavesdropper_antennas: int

    def __post_init__(self) -> None:
        for role, _, array, rows in self.groups:
            check_receiving_array(role, array)
            check_limit(f"{role}_antennas", whole_number(f"{role}_antennas", rows, 1), MAX_RECEIVERS)
            if array is None and rows != 1:
                raise ValueError(f"{role}_antennas is {rows}, but with positions that needs a {role}_array")
            if isinstance(array, DiscreteArray) and rows != array.num_ports:
                raise ValueError(
                    f"{role}_antennas is {rows}, but {role}_array has {array.num_ports} antennas"
                )

    @property
    def groups(self) -> tuple[Group, Group]:
        return (
            Group("user", slice(self.num_users), self.user_array, self.user_antennas),
            Group(
                "eavesdropper",
                slice(self.num_users, None),
                self.eavesdropper_array,
                self.eavesdropper_antennas,
            ),
        )

    def num_rows(self, num_receivers: int) -> int:
        return (
            self.num_users * self.user_antennas
            + (num_receivers - self.num_users) * self.eavesdropper_antennas
        )

    def polarization(self, positions: Tensor, transmitter: Placement) -> Tensor:
        """The default at `positions` [B, K + Q, 3]: the receiving array's `up`, or the transmitter's."""
        placements = (transmitter if group.array is None else group.array.placement for group in self.groups)
        ups = (placement.axes(positions)[1] for placement in placements)
        return torch.cat(
            [up.expand_as(positions[:, group.members]) for up, group in zip(ups, self.groups, strict=True)], 1
        )

    def num_points(self, positions: Tensor, sender: "Sender") -> int:
        """How many point receivers stand for those at `positions` [B, K + Q, 3]."""
        return sum(_count_points(group, positions[:, group.members], sender) for group in self.groups)

    def expand(self, centers: Receivers, sender: "Sender") -> tuple[Receivers, Tensor]:
        """Point receivers [B, P, 3], and the block-diagonal mixing [B, N, P] that gives our rows."""
        parts = [_expand(group, group.among(centers), sender) for group in self.groups]
        positions = torch.cat([points.positions for points, _ in parts], 1)
        polarization = torch.cat([points.unit_vectors() for points, _ in parts], 1)
        blocks = [block for _, mixing in parts for block in mixing.unbind(1)]
        ends = list(accumulate(block.shape[-1] for block in blocks))
        rows = [
            pad(block, (end - block.shape[-1], ends[-1] - end))
            for block, end in zip(blocks, ends, strict=True)
        ]
        return Receivers(positions, polarization), torch.cat(rows, 1).to(positions.dtype.to_complex())

    def left_out(self, centers: Receivers, sender: "Sender", counts: tuple[int, int]) -> list[Tensor]:
        """For each group, [B, G, count]: the share of received power outside the first 1, 2, ... modes."""
        groups = (group._replace(rows=count) for group, count in zip(self.groups, counts, strict=True))
        return [_left_out(group, group.among(centers), sender) for group in groups]


def check_receiving_array(role: str, array: object) -> None:
    if array is not None and not isinstance(array, DiscreteArray | ContinuousAperture):
        raise TypeError(
            f"{role}_array must be a DiscreteArray or a ContinuousAperture, not a {type(array).__name__}"
        )
    if array is not None and array.in_watts:
        raise ValueError(
            f"{role}_array has a coupling, but coupling is modelled only at the transmitter; pass the same "
            "array without one"
        )


class Sender(NamedTuple):
    """What the modes of a receiving aperture are made for, in B scenes.

    Attributes:
        array: the transmitter.
        scatterers: their positions [B, L, 3], or None.
        gram: the Gram matrix [B, P, P] of point receivers [B, P, 3], over all paths.
    """

    array: Array
    scatterers: Tensor | None
    gram: Callable[[Receivers], Tensor]


def _expand(group: Group, centers: Receivers, sender: Sender) -> tuple[Receivers, Tensor]:
    """Point receivers [B, G·P, 3] for the G `centers`, and each one's mixing [B, G, rows, P]."""
    array, positions = group.array, centers.positions
    if array is None or positions.shape[1] == 0:
        return centers, positions.new_ones(*positions.shape[:2], 1, 1)
    if isinstance(array, DiscreteArray):
        mixing = math.sqrt(array.element_area) * identity(group.rows, positions)
        return _points(array, centers, array.positions.to(positions)), mixing.expand(
            *positions.shape[:2], -1, -1
        )
    nodes, roots = _rule(group, array, positions, sender)
    modes = _modes(array, centers, nodes, roots, group.rows, sender)[0]
    # Spread over all rows by a DFT, the modes have like strengths. A row as weak as the last mode would be
    # swamped by the rounding error of the first, and leave the Gram matrix indefinite.
    modes = torch.fft.fft(modes, norm="ortho") if modes.numel() else modes
    return _points(array, centers, nodes), modes.mH * roots


def _left_out(group: Group, centers: Receivers, sender: Sender) -> Tensor:
    array, positions = group.array, centers.positions
    if not isinstance(array, ContinuousAperture) or positions.shape[1] == 0:
        return positions.new_zeros(*positions.shape[:2], group.rows)
    modes, gram = _modes(array, centers, *_rule(group, array, positions, sender), group.rows, sender)
    kept, total = (modes.conj() * (gram @ modes)).real.sum(-2).cumsum(-1), diagonal(gram).real.sum(-1, True)
    return ((total - kept) / total.where(total != 0, 1.0)).relu()


def _count_points(group: Group, positions: Tensor, sender: Sender) -> int:
    if isinstance(group.array, ContinuousAperture):
        return positions.shape[1] * math.prod(_orders(group, group.array, positions, sender))
    return positions.shape[1] * group.rows


def _points(array: ReceivingArray, centers: Receivers, local: Tensor) -> Receivers:
    """The points `local` [P, 3] of the array's own frame, around each of `centers`."""
    offsets = local @ array.placement.axes(local)
    polarization = centers.unit_vectors().repeat_interleave(len(local), 1)
    return Receivers((centers.positions.unsqueeze(2) + offsets).flatten(1, 2), polarization)


def _rule(
    group: Group, aperture: ContinuousAperture, positions: Tensor, sender: Sender
) -> tuple[Tensor, Tensor]:
    """Nodes [P, 3] on the aperture, and the roots of their weights."""
    orders = _orders(group, aperture, positions, sender)
    x, y, weights = product_rule(orders, (aperture.width, aperture.height), positions)
    return torch.stack([x, y, torch.zeros_like(x)], -1), weights.sqrt()


def _orders(group: Group, aperture: ContinuousAperture, positions: Tensor, sender: Sender) -> Orders:
    """By reciprocity, the order of a transmitting aperture whose receivers stand where our sources do."""
    size, orders = (aperture.width, aperture.height), (aperture.order or 2, aperture.order or 2)
    if aperture.order is None and positions.numel() and not positions.is_meta:
        sources = _sources(aperture, positions.detach(), sender)
        needed = needed_orders(sources, size, 2 * math.pi / aperture.wavelength, polarized=True)
        orders = tuple(needed.flatten(0, 1).amax(0).tolist())
    if math.prod(orders) < group.rows:
        growth = math.sqrt(group.rows / math.prod(orders))
        orders = math.ceil(orders[0] * growth), math.ceil(orders[1] * growth)
    advice = (
        f"{group.role}_array is too near the transmitter or a scatterer, or too large for so many receivers."
    )
    check_limit(
        "quadrature points on the receiving apertures",
        positions.shape[1] * math.prod(orders),
        MAX_POINTS,
        advice,
    )
    return orders


def _sources(aperture: ContinuousAperture, positions: Tensor, sender: Sender) -> Tensor:
    """[B, G, S, 3]: points that span all that radiates, in the frame of each receiver's aperture."""
    axes, outline = aperture.placement.axes(positions).detach(), sender.array._outline()
    if outline is None:
        # A transmitter of unknown shape might lie in any direction.
        reach = positions.new_tensor([aperture.width, aperture.height, 0.0]) / 2
        along = torch.diag_embed(sender.array.distance(positions).unsqueeze(-1) + reach)
        sources = torch.cat([along, -along], -2)
    else:
        sources = (outline.to(positions) - positions.unsqueeze(2)) @ axes.mT
    if sender.scatterers is None:
        return sources
    return torch.cat([sources, (sender.scatterers.unsqueeze(1) - positions.unsqueeze(2)) @ axes.mT], -2)


@torch.no_grad()
def _modes(
    aperture: ContinuousAperture, centers: Receivers, nodes: Tensor, roots: Tensor, count: int, sender: Sender
) -> tuple[Tensor, Tensor]:
    """Orthonormal modes [B, G, P, count] on the nodes, and each aperture's own Gram matrix [B, G, P, P].

    Focusing the transmitter on a point of the aperture lays a field over all of it. The modes are the fields
    of `count` fixed foci, made orthonormal in turn (a range finder). They span nearly what the leading
    singular functions do, but have no arbitrary phases or ties: they depend on neither the batch nor the
    rule, and follow a receiver smoothly. They take no gradient, since turning them changes no rate.
    """
    local, size = torch.cat([nodes, _foci(aperture, count, nodes)]), len(nodes)
    members = (centers.take((slice(None), slice(at, at + 1))) for at in range(centers.positions.shape[1]))
    grams = torch.stack([sender.gram(_points(aperture, member, local))[:, :size] for member in members], 1)
    grams = (grams * roots[:, None]).detach()
    # A scene that could not be integrated is NaN in its Gram matrix anyway.
    modes, triangle = torch.linalg.qr(grams[..., size:].nan_to_num())
    phases = diagonal(triangle).sgn()
    return modes * phases.where(phases != 0, 1.0).unsqueeze(-2), grams[..., :size] * roots


def _foci(aperture: ContinuousAperture, count: int, like: Tensor) -> Tensor:
    """[count, 3]: Roberts's R₂ sequence, crowded towards the edges as Chebyshev points are."""
    plastic = 1.324717957244746
    steps = torch.arange(count).to(like)[:, None] * like.new_tensor([1 / plastic, 1 / plastic**2])
    places = (math.pi * (steps + 0.5).frac()).cos() * like.new_tensor([aperture.width, aperture.height]) / 2
    return pad(places, (0, 1))
