"""Several arrays as one transmitter."""

import copy
import math
from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

from capatorch._utils.limits import MAX_ELEMENTS, check_channel_size, check_limit
from capatorch.channels.array import Array, FiniteArray, any_placed, placement_of
from capatorch.channels.coupling import Coupling
from capatorch.channels.green import Receivers

MAX_PANELS = 1024


class Panels(Array):
    """Several arrays or apertures, each placed on its own, that send together as one transmitter.

    The panels share one budget, and `constraints.PerGroup` gives each a limit of its own. If all of them are
    finite, so is the whole, and its ports follow the panels' order. Receivers are by default polarised
    along the first panel's `up`. A `Coupling` acts within a panel, not between panels.

    Args:
        panels: arrays of one frequency, either all with a coupling or all without.

    Examples:
        >>> size = {"width": 0.25, "height": 0.25, "frequency": 2.4e9}
        >>> sites = ct.Panels([ct.DiscreteArray.half_wavelength(**size, center=[x, 0, 0]) for x in (-5, 5)])
        >>> problem = ct.Problem.from_positions(sites, [[1, 2, 20]], power=1e-4, noise=5.6e-3)
        >>> ct.MRT()(problem).precoder().shape
        torch.Size([32, 1])
    """

    def __init__(self, panels: Iterable[Array]) -> None:
        if not isinstance(panels, Iterable):
            raise TypeError(f"panels must be a list of arrays, not {panels!r:.60}")
        self.panels = tuple(panels)
        _check_panels(self.panels)
        first = self.panels[0]
        super().__init__(
            frequency=first.frequency, speed_of_light=first.speed_of_light, impedance=first.impedance
        )
        if type(self) is Panels and all(isinstance(panel, FiniteArray) for panel in self.panels):
            # Ports are recognised by class, and only now is it known whether every panel has them.
            self.__class__ = FinitePanels
        if isinstance(self, FiniteArray):
            check_limit("antennas", self.num_ports, MAX_ELEMENTS)

    def __repr__(self) -> str:
        more = f", and {len(self.panels) - 3} more" if len(self.panels) > 3 else ""
        return f"Panels([{', '.join(map(repr, self.panels[:3]))}{more}])"

    @property
    def in_watts(self) -> bool:
        return self.panels[0].in_watts

    def distance(self, positions: Tensor) -> Tensor:
        return reduce(torch.minimum, (panel.distance(positions) for panel in self.panels))

    def gram(self, receivers: Receivers, others: Receivers | None = None) -> Tensor:
        receivers, others = self._polarized(receivers), others and self._polarized(others)
        return reduce(torch.add, (panel.gram(receivers, others) for panel in self.panels))

    def channels(self, receivers: Receivers) -> Tensor:
        raise TypeError(
            "Panels with a continuous aperture have no channel matrix or precoder; use "
            "currents(points, panel=...) or antenna_currents(panel=...)"
        )

    def matched_currents(self, receivers: Receivers, points: Tensor) -> Tensor:
        receivers = self._polarized(receivers)
        return reduce(torch.add, (panel.matched_currents(receivers, points) for panel in self.panels))

    def _with_coupling(self, coupling: Coupling | None) -> "Panels":
        twin = copy.copy(self)
        twin.panels = tuple(panel._with_coupling(coupling) for panel in self.panels)
        return twin

    def _outline(self) -> Tensor | None:
        outlines = [outline for panel in self.panels if (outline := panel._outline()) is not None]
        return torch.cat(outlines) if len(outlines) == len(self.panels) else None

    def _polarized(self, receivers: Receivers) -> Receivers:
        """Left to themselves, the panels would each assume their own `up`."""
        if receivers.polarization is not None or not any_placed(self):
            return receivers
        positions = receivers.positions
        return Receivers(positions, placement_of(self).axes(positions)[1].expand_as(positions))


class FinitePanels(Panels, FiniteArray):
    """What `Panels` becomes when all of its panels have ports."""

    panels: tuple[FiniteArray, ...]

    @property
    def num_ports(self) -> int:
        """The ports of all panels."""
        return sum(panel.num_ports for panel in self.panels)

    def channels(self, receivers: Receivers) -> Tensor:
        check_channel_size(receivers.positions.shape[:2].numel() * self.num_ports)
        receivers = self._polarized(receivers)
        return torch.cat([panel.channels(receivers) for panel in self.panels], -1)

    def _split(self, precoder: Tensor) -> list[Tensor]:
        """Each panel's rows of [..., M, S]."""
        return list(precoder.split([panel.num_ports for panel in self.panels], -2))

    def _port_currents(self, precoder: Tensor) -> Tensor:
        parts = zip(self.panels, self._split(precoder), strict=True)
        return torch.cat([panel._port_currents(rows) for panel, rows in parts], -2)

    def _precoder_for(self, currents: Tensor) -> Tensor:
        parts = zip(self.panels, self._split(currents), strict=True)
        return torch.cat([panel._precoder_for(rows) for panel, rows in parts], -2)


def _check_panels(panels: tuple[Array, ...]) -> None:
    if not panels:
        raise ValueError("panels is empty; give at least one array")
    check_limit("panels", len(panels), MAX_PANELS)
    for index, panel in enumerate(panels):
        if not isinstance(panel, Array):
            raise TypeError(f"panel {index} must be an array such as DiscreteArray, not {panel!r:.60}")
        check_same_wave(f"panel {index}", panel, "panel 0", panels[0])
        if panel.in_watts != panels[0].in_watts:
            raise ValueError(
                f"only one of panels 0 and {index} has a coupling, so one budget would mix watts with "
                "squared currents; give every panel a coupling, or none"
            )
        if index and panel.same_as(panels[index - 1]):
            raise ValueError(
                f"panels {index - 1} and {index} are the same array in the same place; give each its center"
            )


def check_same_wave(name: str, array: Array, other_name: str, other: Array) -> None:
    for quantity in ("frequency", "speed_of_light", "impedance"):
        ours, theirs = getattr(array, quantity), getattr(other, quantity)
        if not math.isclose(ours, theirs, rel_tol=1e-12):
            raise ValueError(f"{name} has {quantity} {ours:.12g}, but {other_name} has {theirs:.12g}")
