"""Scenarios from names and values, and back."""

import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import Tensor

from capatorch._utils.arguments import positive_number
from capatorch.scenarios import FadingScenario, Scenario

AnyScenario = Scenario | FadingScenario


@contextmanager
def blame(place: object) -> Iterator[None]:
    """Say where a refused setting stands."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise (ValueError if isinstance(error, ValueError) else TypeError)(f"{place}: {error}") from error


def check_keys(
    what: str, given: Any, known: Sequence[str], required: Sequence[str] = ()
) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{what} must map names to values, not {given!r:.60}")
    for key in given:
        if key not in known:
            raise ValueError(f"{key!r} has no place in {what}; the choices are {', '.join(known) or 'none'}")
    for key in required:
        if key not in given:
            raise ValueError(f"{key!r} is missing from {what}")
    return given


def plain(value: Any) -> Any:
    """What YAML and JSON can hold."""
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else repr(value)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def parameters_of(scenario: AnyScenario) -> list[str]:
    """Its fields, and "area", which sets the width and height of a square aperture."""
    names = [field.name for field in dataclasses.fields(scenario)]
    return [*names, "area"] if "width" in names else names


def change(scenario: AnyScenario, changes: Mapping[str, Any]) -> AnyScenario:
    fields = plain(check_keys("the scenario", changes, parameters_of(scenario)))
    if "area" in fields:
        if "width" in fields or "height" in fields:
            raise ValueError("area sets both width and height, so give it without them")
        side = math.sqrt(positive_number("area", fields.pop("area")))
        fields |= {"width": side, "height": side}
    for name, value in fields.items():
        if name == "weights" or name.endswith("_range"):
            if isinstance(value, list) and all(map(is_number, value)):
                fields[name] = tuple(value)
            elif (name, value) != ("weights", None):
                raise TypeError(f"{name} must be a list of numbers, not {value!r:.60}")
    return dataclasses.replace(scenario, **fields)


def describe_scenario(scenario: AnyScenario) -> dict[str, Any]:
    return plain(dataclasses.asdict(scenario))
