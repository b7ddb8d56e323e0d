"""Currents apart from the problem that they were designed for. They reach other receivers only from here."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.batching import BatchMap, chunks, flatten_batch, join, move_like
from capatorch._utils.gram import square_root
from capatorch._utils.tensors import abs2, diagonal, widen
from capatorch.channels.array import Array, FiniteArray
from capatorch.channels.coupling import Coupling, Ports
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.equality import same_value
from capatorch.channels.green import Receivers
from capatorch.channels.links import ChannelMatrix, Geometry, Links, cross_gram
from capatorch.channels.panels import FinitePanels, Panels
from capatorch.channels.radiation import PowerFlow

# Drops whose currents are laid out over a continuous aperture together.
DROPS_AT_ONCE = 16

# Some receivers, and the one panel that they listen to, or None for the whole transmitter.
Part = tuple[Links, int | None]


class Sources(NamedTuple):
    """Whose matched currents conj(h(s)) are combined: the receivers', then those of `extra` points.

    With `by_panel`, each panel of the transmitter combines them in its own way, so the list is repeated.
    """

    extra: Geometry | None = None
    by_panel: bool = False

    def map(self, function: BatchMap) -> "Sources":
        return Sources(self.extra and self.extra.map(function), self.by_panel)


@dataclass(eq=False)
class Transmission:
    """S currents on one transmitter.

    Attributes:
        amplitudes: [..., J, S], on the matched currents of `sources`, or on the antennas if that is None.
        links: the transmitter and the receivers that the currents were designed for.
    """

    amplitudes: Tensor
    links: Links
    sources: Sources | None

    def map(self, function: BatchMap) -> "Transmission":
        sources = self.sources and self.sources.map(function)
        return Transmission(function(self.amplitudes, 2), self.links.map(function), sources)

    def mixed(self, weights: Tensor) -> "Transmission":
        """Combinations [..., S, S′] of these currents."""
        return replace(self, amplitudes=self.amplitudes @ weights)

    def precoder(self) -> Tensor:
        """[..., M, S], on the antennas."""
        if self.sources is None:
            return self.amplitudes
        channels = torch.cat([links.channels() for links, _ in self._parts()], -2)
        return channels.to(self.amplitudes.dtype).mH @ self.amplitudes

    def coordinates(self) -> Tensor:
        """`precoder()` or, without antennas, the currents in some orthonormal basis."""
        if num_ports(self.links) is not None:
            return self.precoder()
        return square_root(self.source_gram()).mH @ self.amplitudes

    def fields_at(self, receivers: Links) -> Tensor:
        """[..., N′, S], at other receivers of the same transmitter."""
        if self.sources is not None:
            return _gram([(receivers, None)], self._parts()).to(self.amplitudes.dtype) @ self.amplitudes
        ours, theirs = _array(self.links), _array(receivers)
        if ours is not None and theirs is not None and not theirs.same_as(ours):
            raise ValueError(f"the precoder was designed for another array than {theirs}")
        channels = receivers.channels().to(self.amplitudes.dtype)
        return cross_gram(ChannelMatrix(channels), ChannelMatrix(self.amplitudes.mH))

    def inner(self, other: "Transmission") -> Tensor:
        """[..., S, S′], ∫ conj(J_s) J′_t between our currents and those of `other`."""
        if self.sources is None or other.sources is None:
            return cross_gram(ChannelMatrix(self.precoder().mH), ChannelMatrix(other.precoder().mH))
        return (
            self.amplitudes.mH
            @ _gram(self._parts(), other._parts()).to(self.amplitudes.dtype)
            @ other.amplitudes
        )

    def source_gram(self) -> Tensor:
        """[..., J, J], the Gram matrix of the matched currents."""
        return _gram(self._parts(), self._parts())

    def beside(self, links: Geometry) -> "Transmission | None":
        """The same currents, whole, for other receivers: ours become their `extra` points.

        None if the two scenes have different scatterers, since `extra` shares those of `links`.
        """
        assert isinstance(self.links, Geometry) and self.sources is not None
        if not same_value(self.links.scatterers, links.scatterers):
            return None
        groups = [self.links] if self.sources.extra is None else [self.links, self.sources.extra]
        # The panels' amplitudes lie side by side while their rows change.
        count = num_panels(links) if self.sources.by_panel else 1
        split = torch.cat(self.amplitudes.chunk(count, -2), -1).split([each.num_rows for each in groups], -2)
        points, rows = zip(*map(Geometry.as_points, groups, split), strict=True)
        positions, polarization = (torch.cat(values, -2) for values in zip(*points, strict=True))
        extra = Geometry(links.array, positions, polarization, links.exact().scatterers)
        extra = extra.map(move_like(links.positions, links.positions.dtype))
        amplitudes = torch.nn.functional.pad(torch.cat(rows, -2), (0, 0, links.num_rows, 0))
        return Transmission(
            torch.cat(amplitudes.chunk(count, -1), -2), links, self.sources._replace(extra=extra)
        )

    def on_panel(self, index: int) -> "Transmission":
        """The part of the currents that flows on one of `Panels`."""
        if not isinstance(self.links, Geometry):
            raise TypeError("only a problem built by from_positions on Panels has panels")
        links = self.links.on_panel(index)
        if self.sources is None:
            assert isinstance(self.links.array, FinitePanels)
            return Transmission(self.links.array._split(self.amplitudes)[index], links, None)
        amplitudes, (extra, by_panel) = self.amplitudes, self.sources
        amplitudes = amplitudes.chunk(num_panels(self.links), -2)[index] if by_panel else amplitudes
        return Transmission(amplitudes, links, Sources(extra and extra.on_panel(index)))

    def by_array(self) -> list["Transmission"]:
        """Ourselves or, on `Panels`, the part on each array that is not itself made of panels."""
        panels = map(self.on_panel, range(num_panels(self.links)))
        return [part for panel in panels for part in panel.by_array()] or [self]

    def panel_powers(self) -> Tensor:
        """[..., panels], what each panel sends in all."""
        panels = map(self.on_panel, range(num_panels(self.links)))
        return torch.stack([diagonal(panel.inner(panel)).real.sum(-1) for panel in panels], -1)

    def density(self, points: Tensor) -> Tensor:
        """[..., P, S], the current density at `points`. Among `Panels`, separate antennas have none."""
        assert isinstance(self.links, Geometry)
        if num_panels(self.links):
            if points.shape[-1] == 2:
                raise ValueError("points [P, 2] lie on one panel; say which with panel=, or give [P, 3]")
            parts = self.by_array()
            apertures = [part for part in parts if not isinstance(_array(part.links), DiscreteArray)]
            return reduce(torch.add, (part.density(points) for part in apertures or parts))
        if self.sources is None:
            return self.links.port_currents(self.amplitudes, points)
        matched = [links.matched_currents(points) for links, _ in self._parts()]  # type: ignore[union-attr]
        return torch.cat(matched, -2).mT @ self.amplitudes

    def antenna_currents(self) -> Tensor:
        """[..., M, S], in amperes: `precoder()`, less the whitening of any coupling."""
        precoder = self.precoder()
        return _ports(self.links)._port_currents(precoder)

    def precoder_for(self, links: Links) -> Tensor:
        """[..., M, S], the precoder that drives the same currents under the coupling of `links`."""
        if not differs_in_coupling(self.links, links):
            return self.precoder()
        return _ports(links)._precoder_for(self.antenna_currents())

    def power_flow(self, material: Array | Coupling | None = None) -> PowerFlow:
        """What each current takes on our array, on its twin `material`, or on ours under that coupling."""
        assert isinstance(self.links, Geometry)
        array = self.links.array
        twin = array._with_coupling(material) if isinstance(material, Coupling) else material or array
        if isinstance(twin, Panels):
            panels = (self.on_panel(index).power_flow(panel) for index, panel in enumerate(twin.panels))
            return PowerFlow(*(reduce(torch.add, parts) for parts in zip(*panels, strict=True)))
        # Superdirective currents nearly cancel, which single precision cannot follow.
        flat = self.map(flatten_batch)
        flat = flat.map(move_like(self.amplitudes.real, widen(self.amplitudes.real[..., :0]).dtype))

        def flow(drops: slice) -> Tensor:
            part = flat.map(lambda values, _: values[drops])
            return torch.stack(twin._power_flow(part._currents()), -1)

        count = len(flat.amplitudes)
        flows = join(
            map(flow, chunks(count, DROPS_AT_ONCE * (1 if num_ports(self.links) is None else 64))), count
        )
        flows = flows.reshape(*self.amplitudes.shape[:-2], *flows.shape[1:]).to(self.amplitudes.real.dtype)
        return PowerFlow(*flows.unbind(-1))

    def under_coupling_of(self, receivers: Links) -> tuple[Tensor, Tensor]:
        """The fields [..., N′, S] at `receivers` of another coupling, and the budget [..., S] taken there."""
        if num_ports(self.links) is not None:
            precoder = self.precoder_for(receivers)
            return receivers.channels() @ precoder, abs2(precoder).sum(-2)
        assert isinstance(self.links, Geometry) and isinstance(receivers, Geometry)
        fields = self.fields_at(replace(receivers, array=self.links.array, whole=receivers.transmitter))
        flow = self.power_flow(receivers.array)
        return fields, flow.radiated + flow.lost if receivers.array.in_watts else flow.squared_current

    def _currents(self) -> Tensor:
        """For `Array._power_flow`, from a flat batch on one array."""
        assert isinstance(self.links, Geometry)
        if num_ports(self.links) is not None:
            return self.antenna_currents()
        groups = [links for links, _ in self._parts() if isinstance(links, Geometry)]
        split = self.amplitudes.split([links.num_rows for links in groups], 1)
        points, amplitudes = zip(*map(Geometry.as_line_of_sight, groups, split), strict=True)
        receivers = Receivers(*(torch.cat(values, 1) for values in zip(*points, strict=True)))
        return self.links.array._currents(receivers, torch.cat(amplitudes, 1))

    def _parts(self) -> list[Part]:
        assert self.sources is not None
        groups = [self.links] if self.sources.extra is None else [self.links, self.sources.extra]
        panels = range(num_panels(self.links)) if self.sources.by_panel else [None]
        return [(links, panel) for panel in panels for links in groups]


def num_ports(links: Links | None) -> int | None:
    """The transmitter's antennas; None if it is continuous or unknown."""
    if isinstance(links, ChannelMatrix):
        return links.values.shape[-1]
    return links.array.num_ports if links is not None and isinstance(links.array, FiniteArray) else None


def same_transmitter(first: Links | None, second: Links | None) -> bool:
    if isinstance(first, Geometry) and isinstance(second, Geometry):
        return first.array.same_as(second.array)
    return num_ports(first) is not None and num_ports(first) == num_ports(second)


def num_panels(links: Links | None) -> int:
    """0 unless the transmitter is a `Panels`."""
    return len(array.panels) if isinstance(array := _array(links), Panels) else 0


def differs_in_coupling(first: Links | None, second: Links | None) -> bool:
    """Whether two transmitters are one radiator whose currents are priced differently."""
    if isinstance(first, Geometry) and isinstance(second, Geometry):
        ours, theirs = first.array, second.array
        if not (ours.in_watts or theirs.in_watts) or ours.same_as(theirs):
            return False
        return ours._with_coupling(None).same_as(theirs._with_coupling(None))
    if not same_transmitter(first, second):
        return False
    couplings = [links.coupling for links in (first, second) if isinstance(links, ChannelMatrix)]
    # Beside positions, bare channels are taken for `problem.channels`, which are whitened already.
    return couplings[0] != couplings[1] if len(couplings) == 2 else couplings[0] is not None


def _array(links: Links | None) -> Array | None:
    return links.array if isinstance(links, Geometry) else None


def _ports(links: Links) -> Ports:
    ports = links.array if isinstance(links, Geometry) else links
    assert isinstance(ports, Ports)
    return ports


def _heard(links: Links, panel: int | None) -> Links:
    return links if panel is None else links.on_panel(panel)  # type: ignore[union-attr]


def _gram(rows: list[Part], columns: list[Part]) -> Tensor:
    def block(left: Part, right: Part) -> Tensor:
        panel = right[1] if left[1] is None else left[1]
        if left[0] is right[0]:
            products = _heard(left[0], panel).gram()
        else:
            products = cross_gram(_heard(left[0], panel), _heard(right[0], panel))
        # Currents on different panels are orthogonal.
        return products if right[1] in (None, panel) else torch.zeros_like(products)

    return torch.cat([torch.cat([block(left, right) for right in columns], -1) for left in rows], -2)
