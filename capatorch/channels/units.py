"""The units of a budget and of noise, which depend on whether the array has a coupling."""

import math
from typing import TypeVar

from capatorch._utils.levels import is_in_watts, parse_level
from capatorch.channels.array import Array
from capatorch.channels.links import Geometry

Value = TypeVar("Value")


def parse_power(name: str, value: Value | str, array: Array) -> Value | float:
    """Text with a unit as A² or, if `array` has a coupling, as watts. Anything but text passes through."""
    return parse_level(name, value, "coupled_power" if array.in_watts else "aperture_power")


def parse_noise(name: str, value: Value | str, array: Array) -> Value | float:
    """Text with a unit as V²/m². With a coupling, watts are those at a receiver of unit gain."""
    if array.in_watts and is_in_watts(value):
        # A peak field E carries |E|² / 2η watts per m².
        return parse_level(name, value, "coupled_power") * (2 * array.impedance / isotropic_area(array))  # type: ignore[operator]
    return parse_level(name, value, "coupled_noise" if array.in_watts else "aperture_noise")


def parse_receivers_noise(value: Value | str, geometry: Geometry) -> Value | float | list[float]:
    """As `parse_noise`. The rows of a receiving array hold its area, so watts give one value a receiver."""
    noise, receiving = parse_noise("noise", value, geometry.array), geometry.receiving
    if receiving is None or not isinstance(noise, float) or not is_in_watts(value):
        return noise
    receivers, area = range(geometry.positions.shape[-2]), isotropic_area(geometry.array)
    return [
        noise * (1 if group.array is None else area)
        for group in receiving.groups
        for _ in receivers[group.members]
    ]


def isotropic_area(array: Array) -> float:
    """λ²/4π in m², the effective area of an antenna of unit gain."""
    return array.wavelength**2 / (4 * math.pi)
