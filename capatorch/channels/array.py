"""What every kind of transmit array offers."""

import copy
import math
from abc import ABC, abstractmethod

from torch import Tensor

from capatorch._utils.arguments import TensorLike, positive_number
from capatorch._utils.batching import chunk_size, chunks, join
from capatorch.channels.coupling import Coupling, Ports
from capatorch.channels.equality import attributes, same_value
from capatorch.channels.green import Receivers
from capatorch.channels.placement import Placement
from capatorch.channels.radiation import PowerFlow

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
    r"""The base class of every transmitter. Subclass it for a new continuous one.

    A subclass writes `distance` and `gram`, and `matched_currents` if its solutions are to have
    `currents`. Solvers, scatterers, `field`, `evaluate` and uncertainty then work with it. For
    finitely many ports, subclass `FiniteArray`, which needs only the channel matrix.

    Every method takes the scene's coordinates, and receivers with one batch axis, [B, N, 3]. A subclass
    that passes `center`, `normal` and `up` on to this class moves what it is given into its own frame
    with `self.placement.localize` and `self.placement.to_local`. One that wraps other arrays hands
    its arguments on as they are, and stands where the first of them does.

    Args:
        frequency: in Hz.
        speed_of_light: in m/s; by default the paper's 3e8.
        impedance: of free space, $\eta$, in ohms; by default the paper's $120\pi$.
        center: [3], where the array stands, in metres. See `Placement`.
        normal: [3], the direction that it faces.
        up: [3], the direction of its currents, and the receivers' default polarisation.
    """

    # Also for arrays that were pickled without one.
    placement = Placement()
    coupling: Coupling | None = None
    # A quadrature order changes an integral's accuracy, not its meaning.
    _not_compared: tuple[str, ...] = ("order",)

    def __init__(
        self,
        *,
        frequency: float,
        speed_of_light: float = SPEED_OF_LIGHT,
        impedance: float = IMPEDANCE,
        center: TensorLike | None = None,
        normal: TensorLike | None = None,
        up: TensorLike | None = None,
    ) -> None:
        self.frequency, self.speed_of_light = check_wave(frequency, speed_of_light)
        self.impedance = positive_number("impedance", impedance)
        if not (center is None and normal is None and up is None):
            self.placement = Placement(center, normal, up)

    @property
    def wavelength(self) -> float:
        """In metres."""
        return self.speed_of_light / self.frequency

    @property
    def in_watts(self) -> bool:
        """Whether the budget is a power in watts, as with a `Coupling`, or a squared current in A²."""
        return self._coupling is not None

    @abstractmethod
    def distance(self, positions: Tensor) -> Tensor:
        """Metres from each of `positions` [..., 3] to the nearest radiating point: [...]."""

    @abstractmethod
    def gram(self, receivers: Receivers, others: Receivers | None = None) -> Tensor:
        r"""[B, N, N′]: $\int h_n \overline{h_m}$ for n in `receivers`, m in `others` (default: the same)."""

    def channels(self, receivers: Receivers) -> Tensor:
        """The channel matrix [B, N, M]."""
        raise TypeError(f"a {type(self).__name__} has no channel matrix or precoder; use currents(points)")

    def matched_currents(self, receivers: Receivers, points: Tensor) -> Tensor:
        r"""Each receiver's matched current $\overline{h_n(s)}$ at `points` [P, 3]: [B, N, P]."""
        raise TypeError(f"a {type(self).__name__} has no current density; use precoder()")

    def same_as(self, other: "Array") -> bool:
        """Whether currents on one array mean the same on the other.

        `Solution.evaluate` and `Problem.stack` ask this. Two arrays are the same if they are of one class
        and their attributes have equal values. Override it if some attribute should not count.
        """
        if self is other or type(self) is not type(other):
            return self is other
        ours, theirs = (
            attributes(array)
            | {"placement": array.placement, "coupling": array.coupling}
            | dict.fromkeys(self._not_compared)
            for array in (self, other)
        )
        return same_value(ours, theirs)

    def _placed(self) -> str:
        """For the end of a `repr`."""
        placed = "" if self.placement.is_default else f", {self.placement._arguments()}"
        return placed + (f", coupling={self.coupling}" if self.in_watts else "")

    @property
    def _coupling(self) -> Coupling | None:
        """A subclass may have an attribute of its own called `coupling`, which means nothing here."""
        return self.coupling if isinstance(self.coupling, Coupling) else None

    @property
    def _surface_resistance(self) -> float:
        """In ohms. Without a coupling, losses are reported as copper's."""
        return (self._coupling or Coupling()).resistance_at(self.frequency)

    def _with_coupling(self, coupling: Coupling | None) -> "Array":
        """The same radiator, made of something else."""
        twin = copy.copy(self)
        if coupling is not None or self.in_watts:
            twin.coupling = coupling
        return twin

    def _currents(self, receivers: Receivers, amplitudes: Tensor) -> Tensor:
        """The matched currents of `receivers` times `amplitudes` [B, N, S], for `_power_flow`."""
        raise self._unknown_radiator()

    def _power_flow(self, currents: Tensor) -> PowerFlow:
        """What `currents` take, from `_currents` or `_port_currents` of this array under any coupling."""
        raise self._unknown_radiator()

    def _unknown_radiator(self) -> TypeError:
        return TypeError(f"what a {type(self).__name__} radiates and loses is not known")

    def _outline(self) -> Tensor | None:
        """Points [P, 3] of the scene that span the array, in double precision on the CPU, if known."""
        return None

    def _plane_offsets(self, points: Tensor) -> Tensor | None:
        """`points` from the middle of a flat array, in its own frame; None if it is not known to be flat."""
        return None


class FiniteArray(Array, Ports):
    r"""The base class of transmitters with finitely many ports, whose Gram matrix is $H H^H$.

    A subclass writes `num_ports`, `distance` and `channels`; see `Array` for the rest. The transmit
    power is the squared norm of the precoder, so ports should be orthonormal.

    Examples:
        >>> class FirstHalf(ct.FiniteArray):
        ...     def __init__(self, antennas):
        ...         super().__init__(frequency=antennas.frequency)
        ...         self.antennas = antennas
        ...     @property
        ...     def num_ports(self):
        ...         return self.antennas.num_ports // 2
        ...     def distance(self, positions):
        ...         return self.antennas.distance(positions)
        ...     def channels(self, receivers):
        ...         return self.antennas.channels(receivers)[..., : self.num_ports]
        >>> grid = ct.DiscreteArray.half_wavelength(width=0.5, height=0.5, frequency=2.4e9)
        >>> problem = ct.Problem.from_positions(FirstHalf(grid), [[1, 2, 20]], power=1e-4, noise=5.6e-3)
        >>> ct.MRT()(problem).precoder().shape
        torch.Size([32, 1])
    """

    _not_compared: tuple[str, ...] = ()

    @property
    @abstractmethod
    def num_ports(self) -> int:
        """M, the number of columns of the channel matrix."""

    @abstractmethod
    def channels(self, receivers: Receivers) -> Tensor:
        """The channel matrix [B, N, M], for y = H V x + n, in the precision of `receivers`."""

    def gram(self, receivers: Receivers, others: Receivers | None = None) -> Tensor:
        count, num_receivers = receivers.positions.shape[:2]
        num_receivers += 0 if others is None else others.positions.shape[1]

        def product(part: slice) -> Tensor:
            rows = self.channels(receivers.take(part))
            return rows @ (rows if others is None else self.channels(others.take(part))).mH

        size = chunk_size(num_receivers * self.num_ports, receivers.positions.device)
        return join(map(product, chunks(count, size)), count)


def with_wrapped(array: Array) -> list[Array]:
    """`array`, then the arrays that it holds, at any depth."""
    found: list[Array] = []

    def visit(value: object) -> None:
        if isinstance(value, Array) and not any(value is known for known in found):
            found.append(value)
            visit(vars(value))
        elif isinstance(value, list | tuple | dict):
            for item in value.values() if isinstance(value, dict) else value:
                if not isinstance(item, float | int):
                    visit(item)

    visit(array)
    return found


def leading_array(array: Array) -> Array:
    """The array whose placement counts for `array`: itself or, if it only wraps others, the first of them."""
    return next(
        (part for part in with_wrapped(array) if is_placed(part) or len(with_wrapped(part)) == 1), array
    )


def placement_of(array: Array) -> Placement:
    """The placement that gives the receivers their default polarisation."""
    leading = leading_array(array)
    return leading.placement if is_placed(leading) else Array.placement


def any_placed(array: Array) -> bool:
    return any(map(is_placed, with_wrapped(array)))


def is_placed(array: Array) -> bool:
    """A subclass may have an attribute of its own called `placement`, which means nothing here."""
    return isinstance(array.placement, Placement) and not array.placement.is_default
