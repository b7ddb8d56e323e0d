"""A scenario's setting in a config: a plain value, or {uniform | log_uniform | choice: [...]}."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from capatorch._utils.arguments import one_of, positive_number, whole_number
from capatorch._utils.levels import is_in_watts
from capatorch.scenarios.base import Level

KINDS = ("uniform", "log_uniform", "choice")
ERROR_LEVELS = [
    f"uncertainty.{name}" for name in ("user_variance", "eavesdropper_variance", "users", "eavesdroppers")
]

# Takes a setting's name and one of its values, and turns a level such as "30 dBm" into a number.
ReadLevel = Callable[[str, Any], Any]


def is_distribution(given: Any) -> bool:
    return isinstance(given, Mapping) and len(given) == 1 and next(iter(given)) in KINDS


class Distribution:
    """The values that the setting `name` takes.

    Args:
        name: for messages, and for `read_level`. A setting within another has a dotted one.
        given: what the config says.
        whole: draw integers, both ends included.
        nested: a value may be a mapping of further settings, as an objective is.
        read_level: applied to each value and each end of a range.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        *,
        whole: bool = False,
        nested: bool = False,
        read_level: ReadLevel = lambda _, value: value,
    ) -> None:
        self.whole = whole
        if not isinstance(given, Mapping) or (nested and not is_distribution(given)):
            given = {"choice": [given]}
        if len(given) != 1:
            raise ValueError(f"{name} must be a value, or have one key: uniform, log_uniform or choice")
        ((kind, values),) = given.items()
        self.kind = one_of(f"the distribution of {name}", kind, KINDS)
        if not isinstance(values, list | tuple) or not values:
            raise ValueError(f"{name}: {kind} needs a list of values, not {values!r}")

        def read(value: Any) -> Any:
            if is_distribution(value):
                return Distribution(name, value, whole=whole, nested=nested, read_level=read_level)
            if isinstance(value, Mapping):
                return {
                    key: Distribution(f"{name}.{key}", part, nested=True, read_level=read_level)
                    for key, part in sorted(value.items())
                }
            return tuple(map(read, value)) if isinstance(value, list | tuple) else read_level(name, value)

        self.values: list[Any] = list(map(read, values))
        if kind != "choice":
            self._settle_range(name, values)
        numbers = all(isinstance(value, int | float) for value in self.extremes())
        self.is_error_level = name in ERROR_LEVELS and numbers and not self.fixed

    @property
    def fixed(self) -> bool:
        return sum(1 for _ in self.extremes()) == 1

    def draw(self, generator: np.random.Generator, count: int, drops: int = 0) -> list[Any]:
        """`count` values. With `drops`, each error level within them is a column of that many."""
        if self.kind == "choice":
            chosen = [self.values[index] for index in generator.integers(len(self.values), size=count)]
            return [draw_each(value, generator, drops) for value in chosen]
        low, high = self.values
        end = high + 1 if self.whole else high
        if self.kind == "uniform":
            drawn = generator.uniform(low, end, count)
        else:
            drawn = np.exp(generator.uniform(math.log(low), math.log(end), count))
        values = (drawn.astype(int) if self.whole else drawn).clip(low, high).tolist()
        return [Level(value, f"{value!r} W") for value in values] if _is_watts(low) else values

    def extremes(self) -> Iterator[Any]:
        """Every choice, or both ends of the range."""
        for value in self.values:
            yield from extremes_of_each(value)

    def _settle_range(self, name: str, given: Any) -> None:
        if all(isinstance(end, str) and "db" in end.lower() for end in given):
            # Uniform in decibels.
            self.kind = "log_uniform"
        for end in self.values:
            positive_number(f"each end of {name}'s {self.kind} range", end, allow_zero=self.kind == "uniform")
            if self.whole:
                whole_number(name, end, 0)
        if len(set(map(_is_watts, self.values))) > 1:
            raise ValueError(f"{name}: give both ends of the range in watts or dBm, or neither")
        if len(self.values) != 2 or self.values[0] > self.values[1]:
            raise ValueError(f"{name}: {self.kind} needs [low, high] with low ≤ high, not {list(given)}")


def _is_watts(value: Any) -> bool:
    return isinstance(value, Level) and is_in_watts(value.text)


def draw_each(value: Any, generator: np.random.Generator, drops: int = 0) -> Any:
    """`value`, with a draw in place of each distribution within it."""
    if isinstance(value, Distribution):
        if drops and value.is_error_level:
            return np.array(value.draw(generator, drops), dtype=float)[:, None]
        return value.draw(generator, 1, drops)[0]
    if isinstance(value, dict):
        return {name: draw_each(part, generator, drops) for name, part in value.items()}
    return tuple(draw_each(part, generator, drops) for part in value) if isinstance(value, tuple) else value


def extremes_of_each(value: Any) -> Iterator[Any]:
    """`value` with all its distributions at their first extreme, and then one at a time at each other."""
    if isinstance(value, Distribution):
        yield from value.extremes()
    elif isinstance(value, tuple):
        yield from (tuple(parts.values()) for parts in extremes_of_each(dict(enumerate(value))))
    elif isinstance(value, dict):
        extremes = {name: list(extremes_of_each(part)) for name, part in value.items()}
        first = {name: values[0] for name, values in extremes.items()}
        yield first
        yield from (first | {name: other} for name, values in extremes.items() for other in values[1:])
    else:
        yield value
