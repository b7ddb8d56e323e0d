"""Currents apart from the problem that they were designed for. They reach other receivers only from here."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.batching import BatchMap
from capatorch._utils.gram import square_root
from capatorch.channels.array import FiniteArray
from capatorch.channels.links import ChannelMatrix, Geometry, Links, cross_gram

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
        return torch.cat([links.channels() for links, _ in self._parts()], -2).mH @ self.amplitudes

    def coordinates(self) -> Tensor:
        """`precoder()` or, without antennas, the currents in some orthonormal basis."""
        if num_ports(self.links) is not None:
            return self.precoder()
        return square_root(self.source_gram()).mH @ self.amplitudes

    def fields_at(self, receivers: Links) -> Tensor:
        """[..., N′, S], at other receivers of the same transmitter."""
        if self.sources is not None:
            return _gram([(receivers, None)], self._parts()) @ self.amplitudes
        ours, theirs = (
            links.array if isinstance(links, Geometry) else None for links in (self.links, receivers)
        )
        if ours is not None and theirs is not None and not theirs.same_as(ours):
            raise ValueError(f"the precoder was designed for another array than {theirs}")
        return cross_gram(ChannelMatrix(receivers.channels()), ChannelMatrix(self.amplitudes.mH))

    def inner(self, other: "Transmission") -> Tensor:
        """[..., S, S′], ∫ conj(J_s) J′_t between our currents and those of `other`."""
        if self.sources is None or other.sources is None:
            return cross_gram(ChannelMatrix(self.precoder().mH), ChannelMatrix(other.precoder().mH))
        return self.amplitudes.mH @ _gram(self._parts(), other._parts()) @ other.amplitudes

    def source_gram(self) -> Tensor:
        """[..., J, J], the Gram matrix of the matched currents."""
        return _gram(self._parts(), self._parts())

    def panel_powers(self) -> Tensor:
        """[..., panels], what each panel sends in all."""
        powers = []
        for panel in range(num_panels(self.links)):
            parts = [(links, panel if own is None else own) for links, own in self._parts()]
            amplitudes, parts = self._on_panel(panel, parts)
            powers.append((amplitudes.conj() * (_gram(parts, parts) @ amplitudes)).real.sum((-2, -1)))
        return torch.stack(powers, -1)

    def density(self, points: Tensor) -> Tensor:
        """[..., P, S], the current density at `points`."""
        assert isinstance(self.links, Geometry)
        if self.sources is None:
            return self.links.port_currents(self.amplitudes, points)
        if self.sources.by_panel and points.shape[-1] == 2:
            points = self.links._on_array(points)
        matched = [_heard(links, panel).matched_currents(points) for links, panel in self._parts()]  # type: ignore[union-attr]
        return torch.cat(matched, -2).mT @ self.amplitudes

    def _parts(self) -> list[Part]:
        assert self.sources is not None
        groups = [self.links] if self.sources.extra is None else [self.links, self.sources.extra]
        panels = range(num_panels(self.links)) if self.sources.by_panel else [None]
        return [(links, panel) for panel in panels for links in groups]

    def _on_panel(self, panel: int, parts: list[Part]) -> tuple[Tensor, list[Part]]:
        if self.sources is None or not self.sources.by_panel:
            return self.amplitudes, parts
        amplitudes = self.amplitudes.chunk(num_panels(self.links), -2)[panel]
        return amplitudes, [part for part in parts if part[1] == panel]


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
    return len(getattr(links.array, "panels", ())) if isinstance(links, Geometry) else 0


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
