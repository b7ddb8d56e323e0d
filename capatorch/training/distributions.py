"""A scenario's setting in a config: a plain value, or {uniform | log_uniform | choice: [...]}."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from capatorch._utils.arguments import one_of, positive_number, whole_number


class Distribution:
    """The values that the setting `name` takes. A `whole` setting draws integers, both ends included."""

    def __init__(self, name: str, given: Any, *, whole: bool = False) -> None:
        self.whole = whole
        if not isinstance(given, Mapping):
            given = {"choice": [given]}
        if len(given) != 1:
            raise ValueError(f"{name} must be a value, or have one key: uniform, log_uniform or choice")
        ((kind, values),) = given.items()
        self.kind = one_of(f"the distribution of {name}", kind, ("uniform", "log_uniform", "choice"))
        if not isinstance(values, list | tuple) or not values:
            raise ValueError(f"{name}: {kind} needs a list of values, not {values!r}")
        self.values: list[Any] = [tuple(value) if isinstance(value, list) else value for value in values]
        if kind != "choice":
            for end in values:
                positive_number(f"each end of {name}'s {kind} range", end, allow_zero=kind == "uniform")
                if whole:
                    whole_number(name, end, 0)
            if len(values) != 2 or values[0] > values[1]:
                raise ValueError(f"{name}: {kind} needs [low, high] with low ≤ high, not {list(values)}")

    @property
    def fixed(self) -> bool:
        return len(self.values) == 1

    def draw(self, generator: np.random.Generator, count: int) -> list[Any]:
        if self.kind == "choice":
            return [self.values[index] for index in generator.integers(len(self.values), size=count)]
        low, high = self.values
        end = high + 1 if self.whole else high
        if self.kind == "uniform":
            drawn = generator.uniform(low, end, count)
        else:
            drawn = np.exp(generator.uniform(math.log(low), math.log(end), count))
        return (drawn.astype(int) if self.whole else drawn).clip(low, high).tolist()
