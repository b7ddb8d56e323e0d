"""Seeded random drops of users and eavesdroppers."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, one_of, positive_number, require, to_tensor, whole_number
from capatorch._utils.limits import MAX_ELEMENTS, MAX_SCATTERERS, check_channel_size, check_limit, check_size
from capatorch.channels.array import Array
from capatorch.channels.continuous import ContinuousAperture
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.fourier import FourierAperture
from capatorch.channels.green import widen
from capatorch.channels.scatterers import Scatterers
from capatorch.problem import Problem

ArrayKind = Literal["continuous", "fourier", "discrete", "discrete_cells"]
ARRAY_KINDS = ("continuous", "fourier", "discrete", "discrete_cells")
USERS, EAVESDROPPERS, SCATTERERS = range(3)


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
) -> Array:
    """An array by the name that configs and the command line use."""
    common: dict[str, Any] = {"width": width, "height": height, "frequency": frequency}
    common |= {"center": center, "normal": normal, "up": up}
    if one_of("array", kind, ARRAY_KINDS) in ("continuous", "fourier"):
        return (ContinuousAperture if kind == "continuous" else FourierAperture)(order=order, **common)
    return DiscreteArray.half_wavelength(layout="paper" if kind == "discrete" else "cells", **common)


def _uniform(seed: int, role: int, count: int, num_drops: int, width: int) -> Tensor:
    """Uniform numbers [num_drops, count, width].

    Each receiver has its own stream, so more drops or more receivers extend a draw and do not change it.
    """
    values = np.empty((num_drops, count, width))
    for index in range(count):
        values[:, index] = np.random.default_rng([role, index, seed]).random((num_drops, width))
    return torch.from_numpy(values)


def _complex_normal(uniform: Tensor) -> Tensor:
    """CN(0, 1) from pairs of uniform numbers [..., 2]."""
    return torch.polar((-torch.log1p(-uniform[..., 0])).sqrt(), 2 * math.pi * uniform[..., 1])


def _check_counts(scenario: "Scenario | FadingScenario") -> None:
    whole_number("num_users", scenario.num_users, 1)
    whole_number("num_eavesdroppers", scenario.num_eavesdroppers, 0)
    check_size((), scenario.num_users + scenario.num_eavesdroppers)
    positive_number("power", scenario.power)
    positive_number("noise", scenario.noise)
    if scenario.weights is not None:
        weights = to_tensor("weights", scenario.weights)
        if weights.shape != (scenario.num_users,):
            raise ValueError(f"weights has {weights.numel()} entries for {scenario.num_users} users")
        require("weights", weights.isfinite() & (weights >= 0), "must be finite and not negative")


def _check_draw(scenario: "Scenario | FadingScenario", num_drops: int, seed: int, dtype: torch.dtype) -> None:
    whole_number("seed", seed, 0)
    check_size((whole_number("num_drops", num_drops, 0),), scenario.num_users + scenario.num_eavesdroppers)
    if not isinstance(dtype, torch.dtype) or dtype.to_real() not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be torch.complex64 or torch.complex128, not {dtype}")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Receivers dropped uniformly in a box before an array. The defaults are the paper's.

    Args:
        num_users: K.
        num_eavesdroppers: Q.
        power: the budget in A². The paper's mA² is 1e-6 A².
        noise: each receiver's noise power in V²/m².
        weights: one priority for each user; by default all 1.
        array: the transmitter; "discrete" and "discrete_cells" are the two half-wavelength layouts.
        width: the aperture's extent along x, in metres.
        height: the aperture's extent along y, in metres.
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
    """

    num_users: int = 8
    num_eavesdroppers: int = 3
    power: float = 1e-5
    noise: float = 5.6e-3
    weights: tuple[float, ...] | None = None
    array: ArrayKind = "continuous"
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

    def __post_init__(self) -> None:
        _check_counts(self)
        check_limit("num_scatterers", whole_number("num_scatterers", self.num_scatterers, 0), MAX_SCATTERERS)
        positive_number("scatterer_cross_section", self.scatterer_cross_section, allow_zero=True)
        for name in ("x_range", "y_range", "z_range"):
            ends = getattr(self, name)
            if to_tensor(name, ends).shape != (2,) or not -math.inf < ends[0] <= ends[1] < math.inf:
                raise ValueError(f"{name} must be (low, high) with finite low ≤ high, not {ends}")
        self._array()

    def sample_positions(self, num_drops: int, *, seed: int = 0) -> tuple[Tensor, Tensor]:
        """The users [num_drops, K, 3] and eavesdroppers [num_drops, Q, 3] that `sample` uses."""
        _check_draw(self, num_drops, seed, torch.complex128)
        users = _uniform(seed, USERS, self.num_users, num_drops, 3)
        eavesdroppers = _uniform(seed, EAVESDROPPERS, self.num_eavesdroppers, num_drops, 3)
        return self._in_box(users), self._in_box(eavesdroppers)

    def sample(
        self,
        num_drops: int,
        *,
        seed: int = 0,
        dtype: torch.dtype = torch.complex128,
        device: torch.device | str = "cpu",
    ) -> Problem:
        """A batch of `num_drops` problems. A seed gives the same drops on every device and array."""
        _check_draw(self, num_drops, seed, dtype)
        check_channel_size(9 * self.num_scatterers * num_drops * (self.num_users + self.num_eavesdroppers))
        array = self._array()
        # A placed array may stand at map coordinates, so its drops are cast only once they are a problem.
        like = torch.empty(0, dtype=dtype.to_real(), device=device)
        like = like if array.placement.is_default else widen(like)
        users, eavesdroppers = (part.to(like) for part in self.sample_positions(num_drops, seed=seed))
        scatterers = None
        if self.num_scatterers:
            draws = _uniform(seed, SCATTERERS, self.num_scatterers, num_drops, 5)
            amplitudes = _complex_normal(draws[..., 3:]) * math.sqrt(
                self.scatterer_cross_section / (4 * math.pi)
            )
            scatterers = Scatterers(self._in_box(draws[..., :3]), amplitudes)
        problem = Problem.from_positions(
            array,
            users,
            eavesdroppers,
            power=self.power,
            noise=self.noise,
            weights=self.weights,
            scatterers=scatterers,
        )
        return problem if problem.dtype == dtype.to_complex() else problem.to(dtype)

    def _array(self) -> Array:
        names = "width", "height", "frequency", "order", "center", "normal", "up"
        return build_array(self.array, **{name: getattr(self, name) for name in names})

    def _in_box(self, uniform: Tensor) -> Tensor:
        low, high = uniform.new_tensor([self.x_range, self.y_range, self.z_range]).T
        return low + (high - low) * uniform


@dataclass(frozen=True, kw_only=True)
class FadingScenario:
    """Rayleigh or Rician channels of unit mean gain from a half-wavelength linear array.

    Args:
        num_users: K.
        num_eavesdroppers: Q.
        power: the budget; power / noise is the mean SNR from one antenna.
        noise: each receiver's noise power.
        weights: one priority for each user; by default all 1.
        num_antennas: M.
        rician_factor: line-of-sight power over scattered power, not in dB; 0 is Rayleigh fading.
            The line of sight leaves at an angle uniform within ±60° of broadside.
        gain_spread_db: each receiver's mean gain is drawn uniformly from this many dB below 1.
    """

    num_users: int = 8
    num_eavesdroppers: int = 3
    power: float = 10.0
    noise: float = 1.0
    weights: tuple[float, ...] | None = None
    num_antennas: int = 16
    rician_factor: float = 0.0
    gain_spread_db: float = 0.0

    def __post_init__(self) -> None:
        _check_counts(self)
        check_limit("num_antennas", whole_number("num_antennas", self.num_antennas, 1), MAX_ELEMENTS)
        positive_number("rician_factor", self.rician_factor, allow_zero=True)
        positive_number("gain_spread_db", self.gain_spread_db, allow_zero=True)

    def sample(
        self,
        num_drops: int,
        *,
        seed: int = 0,
        dtype: torch.dtype = torch.complex128,
        device: torch.device | str = "cpu",
    ) -> Problem:
        """A batch of `num_drops` problems. A seed gives the same drops on every device."""
        _check_draw(self, num_drops, seed, dtype)
        check_channel_size(num_drops * (self.num_users + self.num_eavesdroppers) * self.num_antennas)
        users, eavesdroppers = (
            self._channels(seed, role, count, num_drops).to(device, dtype.to_complex())
            for role, count in ((USERS, self.num_users), (EAVESDROPPERS, self.num_eavesdroppers))
        )
        return Problem.from_channels(
            users, eavesdroppers, power=self.power, noise=self.noise, weights=self.weights
        )

    def _channels(self, seed: int, role: int, count: int, num_drops: int) -> Tensor:
        draws = _uniform(seed, role, count, num_drops, 3 + 2 * self.num_antennas)
        angle, offset, loss = draws[..., :3, None].unbind(-2)
        phase_step = math.pi * torch.sin((2 * angle - 1) * math.pi / 3)
        direct = torch.exp(1j * (2 * math.pi * offset + phase_step * torch.arange(self.num_antennas)))
        scattered = _complex_normal(draws[..., 3:].unflatten(-1, (self.num_antennas, 2)))
        fading = (math.sqrt(self.rician_factor) * direct + scattered) / math.sqrt(1 + self.rician_factor)
        return fading * 10 ** (-self.gain_spread_db * loss / 20)
