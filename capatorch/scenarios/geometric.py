"""Receivers dropped at random before an array."""

import inspect
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, one_of, positive_number, to_tensor, whole_number
from capatorch._utils.levels import Kind, is_in_watts
from capatorch._utils.limits import MAX_SCATTERERS, check_channel_size, check_limit
from capatorch._utils.tensors import widen
from capatorch.channels.array import Array
from capatorch.channels.config import array_from_config
from capatorch.channels.continuous import ContinuousAperture
from capatorch.channels.coupling import Coupling
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.equality import same_value
from capatorch.channels.fourier import FourierAperture
from capatorch.channels.scatterers import Scatterers
from capatorch.channels.units import parse_noise, parse_power
from capatorch.problem import Problem
from capatorch.scenarios.base import BaseScenario, Level, read_setting
from capatorch.scenarios.draws import EAVESDROPPERS, SCATTERERS, USERS, complex_normal, uniform

ArrayKind = Literal["continuous", "fourier", "discrete", "discrete_cells"]
ARRAY_KINDS = ("continuous", "fourier", "discrete", "discrete_cells")
# The fields that describe an array given by its name.
SHAPE = ("width", "height", "order", "center", "normal", "up")


def build_array(
    kind: ArrayKind,
    *,
    width: float,
    height: float,
    frequency: float,
    order: int | None = None,
    center: TensorLike | None = None,
    normal: TensorLike | None = None,
    up: TensorLike | None = None,
    coupling: Coupling | None = None,
) -> Array:
    """An array by the name that configs and the command line use."""
    common: dict[str, Any] = {"width": width, "height": height, "frequency": frequency}
    common |= {"center": center, "normal": normal, "up": up, "coupling": coupling}
    if one_of("array", kind, ARRAY_KINDS) in ("continuous", "fourier"):
        return (ContinuousAperture if kind == "continuous" else FourierAperture)(order=order, **common)
    return DiscreteArray.half_wavelength(layout="paper" if kind == "discrete" else "cells", **common)


@dataclass(frozen=True, kw_only=True)
class Scenario(BaseScenario):
    """Receivers dropped uniformly in a box before an array. The defaults are the paper's.

    It also has the fields of `BaseScenario`, with 8 users and 3 eavesdroppers by default.

    Args:
        power: the budget in A², or with a coupling in W. The paper's mA² is 1e-6 A².
        noise: each receiver's noise power in V²/m². With a coupling it may be text in W or dBm.
        array: the transmitter; "discrete" and "discrete_cells" are the two half-wavelength layouts. It
            may also be any `Array`, or its settings such as `{"name": "panels", "panels": [...]}`, and then
            brings its own size and place.
        width: the aperture's extent along its own x, in metres.
        height: the aperture's extent along `up`, in metres.
        frequency: in Hz.
        order: quadrature points a side; by default chosen for each drop.
        center: where the array stands, in metres; by default the origin. The box does not move with it.
        normal: the direction that the array faces; by default z.
        up: the direction of its currents and of the receivers' polarisation; by default y.
        x_range: the box along x, in metres.
        y_range: the box along y, in metres.
        z_range: the box along z, in metres.
        num_scatterers: point scatterers dropped in the same box.
        scatterer_cross_section: their mean radar cross-section in m²; amplitudes are complex Gaussian.
        coupling: a `Coupling`, its settings, a surface resistance in ohms, or "copper".
        user_array: what each user receives with, as an array or its settings; by default a point.
        eavesdropper_array: the same for each eavesdropper.
        user_antennas: the modes kept of a continuous `user_array`; by default as many as a batch needs.
        eavesdropper_antennas: the same for `eavesdropper_array`.

    Examples:
        >>> scenario = ct.Scenario(num_users=4, power="100 mA2", frequency="7.8 GHz", collusion="none")
        >>> scenario.power, scenario.sample(5, seed=1).gram.shape
        (0.0001, torch.Size([5, 7, 7]))
    """

    power: float = 1e-5
    noise: float = 5.6e-3
    array: ArrayKind | Array | Mapping[str, Any] = "continuous"
    width: float = 0.5
    height: float = 0.5
    frequency: float = 2.4e9
    order: int | None = None
    center: tuple[float, float, float] | None = None
    normal: tuple[float, float, float] | None = None
    up: tuple[float, float, float] | None = None
    x_range: tuple[float, float] = (-5.0, 5.0)
    y_range: tuple[float, float] = (-5.0, 5.0)
    z_range: tuple[float, float] = (15.0, 30.0)
    num_scatterers: int = 0
    scatterer_cross_section: float = 10.0
    coupling: Coupling | Mapping[str, Any] | float | str | None = None
    user_array: Array | Mapping[str, Any] | None = None
    eavesdropper_array: Array | Mapping[str, Any] | None = None
    user_antennas: int | None = None
    eavesdropper_antennas: int | None = None

    _levels: ClassVar[dict[str, Kind]] = {
        "power": "aperture_power",
        "circuit_power": "aperture_power",
        "noise": "aperture_noise",
        "frequency": "frequency",
        **dict.fromkeys(("width", "height", "center", "x_range", "y_range", "z_range"), "length"),
    }
    _nested = (*BaseScenario._nested, "array", "coupling", "user_array", "eavesdropper_array")

    def __post_init__(self) -> None:
        for name in ("normal", "up"):
            object.__setattr__(self, name, read_setting(Scenario, name, getattr(self, name)))
        super().__post_init__()
        check_limit("num_scatterers", whole_number("num_scatterers", self.num_scatterers, 0), MAX_SCATTERERS)
        positive_number("scatterer_cross_section", self.scatterer_cross_section, allow_zero=True)
        for name in ("x_range", "y_range", "z_range"):
            ends = getattr(self, name)
            if to_tensor(name, ends).shape != (2,) or not -math.inf < ends[0] <= ends[1] < math.inf:
                raise ValueError(f"{name} must be (low, high) with finite low ≤ high, not {ends}")
        self._receiving(self._array())

    def sample_positions(
        self, num_drops: int, *, seed: int = 0, first_drop: int = 0
    ) -> tuple[Tensor, Tensor]:
        """The users [num_drops, K, 3] and eavesdroppers [num_drops, Q, 3] that `sample` uses."""
        self._check_draw(num_drops, seed, torch.complex128)
        users = uniform(seed, USERS, self.num_users, num_drops, 3, first_drop)
        eavesdroppers = uniform(seed, EAVESDROPPERS, self.num_eavesdroppers, num_drops, 3, first_drop)
        return self._in_box(users), self._in_box(eavesdroppers)

    def sample(
        self,
        num_drops: int,
        *,
        seed: int = 0,
        dtype: torch.dtype = torch.complex128,
        device: torch.device | str = "cpu",
        first_drop: int = 0,
    ) -> Problem:
        """A batch of `num_drops` problems. A seed gives the same drops on every device and array.

        `first_drop` skips that many, so that a large draw can be made in parts.
        """
        self._check_draw(num_drops, seed, dtype)
        check_channel_size(9 * self.num_scatterers * num_drops * (self.num_users + self.num_eavesdroppers))
        array = self._array()
        # A placed array may stand at map coordinates, so its drops are cast only once they are a problem.
        like = torch.empty(0, dtype=dtype.to_real(), device=device)
        like = like if array.placement.is_default else widen(like)
        users, eavesdroppers = (part.to(like) for part in self._positions(num_drops, seed, first_drop))
        scatterers = None
        if self.num_scatterers:
            draws = uniform(seed, SCATTERERS, self.num_scatterers, num_drops, 5, first_drop)
            amplitudes = complex_normal(draws[..., 3:]) * math.sqrt(
                self.scatterer_cross_section / (4 * math.pi)
            )
            scatterers = Scatterers(self._in_box(draws[..., :3]), amplitudes)
        options = self.problem_options() | self._receiving(array)
        problem = Problem.from_positions(array, users, eavesdroppers, scatterers=scatterers, **options)
        return problem if problem.dtype == dtype.to_complex() else problem.to(dtype)

    def _positions(self, num_drops: int, seed: int, first_drop: int) -> Iterable[Tensor]:
        if "first_drop" in inspect.signature(self.sample_positions).parameters:
            return self.sample_positions(num_drops, seed=seed, first_drop=first_drop)
        # A subclass's own `sample_positions` need not know how to skip.
        return (part[first_drop:] for part in self.sample_positions(first_drop + num_drops, seed=seed))

    def _array(self) -> Array:
        coupling = None if self.coupling is None else Coupling.from_config(self.coupling)
        if isinstance(self.array, str):
            shape = {name: getattr(self, name) for name in SHAPE}
            return build_array(self.array, frequency=self.frequency, coupling=coupling, **shape)
        given, unused = self.array, [*SHAPE, "coupling"]
        if isinstance(given, Mapping) and "class_path" not in given and given.get("coupling") is None:
            given, unused = {**given, "coupling": coupling}, [*SHAPE]
        array = array_from_config(given, self.frequency, allow_code=True)
        for name in unused + ["frequency"] * (array.frequency != self.frequency):
            if not same_value(getattr(self, name), getattr(type(self), name)):
                raise ValueError(f"the array brings its own {name}, so set it there, or as array.{name}")
        return array

    def _receiving(self, array: Array) -> dict[str, Any]:
        """The receivers' arrays, as keywords for `Problem.from_positions`."""
        options: dict[str, Any] = {}
        for role in ("user", "eavesdropper"):
            given, antennas = getattr(self, f"{role}_array"), getattr(self, f"{role}_antennas")
            if given is not None:
                options[f"{role}_array"] = array_from_config(given, array.frequency, allow_code=True)
            if antennas is not None:
                options[f"{role}_antennas"] = whole_number(f"{role}_antennas", antennas, 1)
                if given is None and antennas > 1:
                    raise ValueError(f"{role}_antennas needs a {role}_array, which says where they are")
        return options

    def _in_own_units(self, name: str, value: Any) -> Any:
        if not isinstance(value, Level):
            return value
        if name != "noise":
            return parse_power(name, value.text, self._array())
        noise = parse_noise(name, value.text, self._array())
        # Watts stay, since their field depends on the frequency and the receiver, which a sweep may change.
        return value if is_in_watts(value.text) else noise

    def _in_box(self, shares: Tensor) -> Tensor:
        low, high = shares.new_tensor([self.x_range, self.y_range, self.z_range]).T
        return low + (high - low) * shares
