"""The units of a budget and of noise, which depend on whether the array has a coupling."""

import math
from typing import TypeVar

from capatorch._utils.levels import is_in_watts, parse_level
from capatorch.channels.array import Array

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


def isotropic_area(array: Array) -> float:
    """λ²/4π in m², the effective area of an antenna of unit gain."""
    return array.wavelength**2 / (4 * math.pi)
