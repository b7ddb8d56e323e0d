"""What a caller may say about a file, and what a reader finds in one.

Errors write an option as `name=value` in backticks, which the command line respells as --name value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from capatorch._utils.arguments import one_of

Kind = Literal["positions", "channels", "gram"]
ARRAY_SETTINGS = ("array", "width", "height", "frequency", "order")
# What both a file and an option can give.
SETTINGS = ("power", "noise", "weights", "num_users", *ARRAY_SETTINGS)


@dataclass(kw_only=True)
class Options:
    """The keywords of `read_problem`."""

    power: float | None = None
    noise: float | None = None
    weights: Sequence[float] | None = None
    num_users: int | None = None
    array: str | None = None
    width: float | None = None
    height: float | None = None
    frequency: float | None = None
    order: int | None = None
    axes: str | None = None
    variables: Mapping[str, str] | None = None
    ignore: Sequence[str] | None = None
    decimal: str | None = None
    precision: str | None = None

    def __post_init__(self) -> None:
        if self.precision is not None:
            one_of("precision", self.precision, ("single", "double"))
        if self.decimal is not None:
            one_of("decimal", self.decimal, ("point", "comma"))
        if self.axes is not None and not isinstance(self.axes, str):
            raise TypeError(f"axes must be text such as 'drop,receiver,antenna', not {self.axes!r}")
        if isinstance(self.ignore, str):
            self.ignore = self.ignore.split(",")
        if self.ignore is not None and not (isinstance(self.ignore, Sequence) and _all_text(*self.ignore)):
            raise TypeError(f"ignore must be a list of names, not {self.ignore!r}")
        if isinstance(self.variables, str):
            self.variables = parse_pairs(self.variables)
        names = {} if self.variables is None else self.variables
        if not (isinstance(names, Mapping) and _all_text(*names, *names.values())):
            raise TypeError(f"variables must map our names to the file's, not {self.variables!r}")

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in SETTINGS if getattr(self, name) is not None}

    def refuse(self, names: Sequence[str], what: str) -> None:
        """An option that would change nothing is a misunderstanding, so it is not passed over."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"`{name}=` does not apply to {what}")


@dataclass
class Labels:
    """The file's own words for its drops, and for the users of each drop."""

    drops: list[str] | None = None
    users: list[list[str]] | None = None


@dataclass
class Contents:
    """`receivers` is [..., N, 3], [..., N, M] or [..., N, N], users first."""

    kind: Kind
    receivers: np.ndarray
    settings: dict[str, Any]
    labels: Labels = field(default_factory=Labels)
    axes: str | None = None


def parse_pairs(text: str) -> dict[str, str]:
    """The mapping that "user_channels=H,noise=sigma2" spells."""
    pairs = [pair.partition("=") for pair in text.split(",")]
    names = {ours.strip(): theirs.strip() for ours, _, theirs in pairs}
    if len(names) < len(pairs) or not all(names.values()):
        raise ValueError(f"variables takes pairs such as user_channels=H, each name once, not {text!r}")
    return names


def _all_text(*values: Any) -> bool:
    return all(isinstance(value, str) for value in values)
