"""What every kind of transmit array offers."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from capatorch._utils.arguments import positive_number
from capatorch._utils.batching import chunk_size, chunks, join
from capatorch.channels.green import Receivers

SPEED_OF_LIGHT = 3e8
IMPEDANCE = 120 * math.pi

# A smaller number is far more likely to mean GHz or MHz than to be meant.
LOWEST_FREQUENCY = 1e6


def count_steps(length: float, step: float, *, round_up: bool) -> int:
    """ceil or floor of length / step, unmoved by rounding error when the ratio is whole."""
    ratio = length / step
    return math.ceil(ratio * (1 - 1e-9)) if round_up else math.floor(ratio * (1 + 1e-9))


def check_wave(frequency: float, speed_of_light: float) -> tuple[float, float]:
    frequency = positive_number("frequency", frequency)
    speed_of_light = positive_number("speed_of_light", speed_of_light)
    # With another speed of light, the units are the caller's own.
    if frequency < LOWEST_FREQUENCY and math.isclose(speed_of_light, SPEED_OF_LIGHT, rel_tol=0.01):
        raise ValueError(f"frequency is {frequency:g} Hz; it is read in Hz, so write 2.4 GHz as 2.4e9")
    return frequency, speed_of_light


class Array(ABC):
    """A y-polarised transmitter. Its methods take receivers with one batch axis, [B, N, 3]."""

    def __init__(self, *, frequency: float, speed_of_light: float, impedance: float) -> None:
        self.frequency, self.speed_of_light = check_wave(frequency, speed_of_light)
        self.impedance = positive_number("impedance", impedance)

    @property
    def wavelength(self) -> float:
        return self.speed_of_light / self.frequency

    @abstractmethod
    def distance(self, positions: Tensor) -> Tensor:
        """Metres from each of `positions` [..., 3] to the nearest radiating point."""

    @abstractmethod
    def gram(self, receivers: Receivers, others: Receivers | None = None) -> Tensor:
        """∫ h_n conj(h_m) for n in `receivers` and m in `others` (by default the same): [B, N, N′]."""

    def channels(self, receivers: Receivers) -> Tensor:
        """The channel matrix [B, N, M]."""
        raise TypeError(f"a {type(self).__name__} has no channel matrix or precoder; use currents(points)")

    def matched_currents(self, receivers: Receivers, points: Tensor) -> Tensor:
        """Each receiver's matched current conj(h_n(s)) at `points` [P, 3]: [B, N, P]."""
        raise TypeError(f"a {type(self).__name__} has no current density; use precoder()")

    def same_as(self, other: "Array") -> bool:
        """Whether currents on one array mean the same on the other."""
        if self is other:
            return True
        if type(self) is not type(other):
            return False
        pairs = ((value, vars(other)[name]) for name, value in vars(self).items() if name != "order")
        return all(torch.equal(a, b.to(a)) if isinstance(a, Tensor) else a == b for a, b in pairs)


class FiniteArray(Array):
    """An array with finitely many ports, whose Gram matrix is H Hᴴ."""

    @property
    @abstractmethod
    def num_ports(self) -> int:
        """M, the number of columns of the channel matrix."""

    @abstractmethod
    def channels(self, receivers: Receivers) -> Tensor: ...

    def gram(self, receivers: Receivers, others: Receivers | None = None) -> Tensor:
        count, num_receivers = receivers.positions.shape[:2]
        num_receivers += 0 if others is None else others.positions.shape[1]

        def product(part: slice) -> Tensor:
            rows = self.channels(receivers.take(part))
            return rows @ (rows if others is None else self.channels(others.take(part))).mH

        size = chunk_size(num_receivers * self.num_ports, receivers.positions.device)
        return join(map(product, chunks(count, size)), count)
