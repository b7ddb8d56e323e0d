"""Arrays as users write them."""

import torch

from capatorch.channels.array import FiniteArray


class PairedArray(FiniteArray):
    """Neighbouring antennas wired together in pairs. It keeps whatever else it is given."""

    def __init__(self, antennas, **extras):
        constants = {name: getattr(antennas, name) for name in ("frequency", "speed_of_light", "impedance")}
        super().__init__(**constants)
        self.antennas = antennas
        vars(self).update(extras)

    @property
    def num_ports(self):
        return self.antennas.num_ports // 2

    def distance(self, positions):
        return self.antennas.distance(positions)

    def channels(self, receivers):
        return self.antennas.channels(receivers).unflatten(-1, (-1, 2)).sum(-1) / 2**0.5


class Panels(FiniteArray):
    def __init__(self, panels):
        super().__init__(frequency=panels[0].frequency)
        self.panels = panels

    @property
    def num_ports(self):
        return sum(panel.num_ports for panel in self.panels)

    def distance(self, positions):
        return torch.stack([panel.distance(positions) for panel in self.panels]).amin(0)

    def channels(self, receivers):
        return torch.cat([panel.channels(receivers) for panel in self.panels], -1)
