"""What a caller may say about a file.

Messages write an option as `name=value` in backticks, which the command line respells as --name value.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from capatorch._utils.arguments import TensorLike, one_of, positive_number, to_tensor
from capatorch.channels.array import Array
from capatorch.channels.coupling import Coupling
from capatorch.constraints import Constraint
from capatorch.draws import Uncertainty
from capatorch.io.limits import FilePath
from capatorch.objectives import Objective
from capatorch.threat import Threat

# An object as a mapping of its name and arguments, or as the text that specs.py reads.
Spec = Mapping[str, Any] | str
Kind = Literal["positions", "channels", "gram"]
THREAT = ("collusion", "cancels_interference")
PLACEMENT = ("center", "normal", "up")
ARRAY_SETTINGS = ("array", "width", "height", "frequency", "order", *PLACEMENT)
# What both a file and an option can give.
SETTINGS = ("power", "noise", "weights", "num_users", *ARRAY_SETTINGS)
ANTENNAS = ("user_antennas", "eavesdropper_antennas")
RECEIVING = ("user_array", "eavesdropper_array")
LINEAR = "(linear, not in dB, unless it has a unit)"


@dataclass(kw_only=True)
class Options:
    """The keywords of `read_problem`."""

    power: float | str | None = None
    noise: float | str | None = None
    weights: Sequence[float] | None = None
    num_users: int | None = None
    array: Array | Spec | None = None
    width: float | str | None = None
    height: float | str | None = None
    frequency: float | str | None = None
    order: int | None = None
    center: TensorLike | None = None
    normal: TensorLike | None = None
    up: TensorLike | None = None
    coupling: Coupling | Spec | float | None = None
    user_antennas: int | None = None
    eavesdropper_antennas: int | None = None
    streams: int | None = None
    user_array: Array | Spec | None = None
    eavesdropper_array: Array | Spec | None = None
    threat: Threat | Mapping[str, Any] | None = None
    collusion: str | Sequence[int] | None = None
    cancels_interference: bool | None = None
    artificial_noise: bool | None = None
    objective: Objective | Spec | None = None
    constraints: Sequence[Constraint | Spec] | str | None = None
    uncertainty: Uncertainty | Spec | None = None
    outage: float | None = None
    eavesdroppers: FilePath | None = None
    axes: str | None = None
    variables: Mapping[str, str] | None = None
    ignore: Sequence[str] | None = None
    sheet: str | None = None
    decimal: str | None = None
    precision: str | None = None
    validate: bool = True

    def __post_init__(self) -> None:
        if self.precision is not None:
            one_of("precision", self.precision, ("single", "double"))
        if self.decimal is not None:
            one_of("decimal", self.decimal, ("point", "comma"))
        for name, example in (("axes", "drop,receiver,antenna"), ("sheet", "Sheet1")):
            if not isinstance(getattr(self, name), str | None):
                raise TypeError(f"{name} must be text such as {example!r}, not {getattr(self, name)!r}")
        for name in ("power", "noise"):
            if not isinstance(getattr(self, name), str | None):
                positive_number(f"{name} {LINEAR}", getattr(self, name))
        keys = self.threat.keys() if isinstance(self.threat, Mapping) else None
        if not (isinstance(self.threat, Threat | None) or (keys is not None and keys <= set(THREAT))):
            raise TypeError(f"threat must be a Threat, or map {' and '.join(THREAT)}, not {self.threat!r}")
        if isinstance(self.ignore, str):
            self.ignore = self.ignore.split(",")
        if self.ignore is not None and not (isinstance(self.ignore, Sequence) and _all_text(*self.ignore)):
            raise TypeError(f"ignore must be a list of names, not {self.ignore!r}")
        if isinstance(self.variables, str):
            self.variables = parse_pairs(self.variables)
        names = {} if self.variables is None else self.variables
        if not (isinstance(names, Mapping) and _all_text(*names, *names.values())):
            raise TypeError(f"variables must map our names to the file's, not {self.variables!r}")

    def given(self, names: Sequence[str]) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def check_weights(self, num_users: int) -> None:
        if self.weights is not None and to_tensor("weights", self.weights).shape != (num_users,):
            raise ValueError(f"`weights=` must list one number for each of the {num_users} users")

    def refuse(self, names: Sequence[str], what: str) -> None:
        """An option that would change nothing is a misunderstanding, so it is not passed over."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"`{name}=` does not apply to {what}")


def parse_pairs(text: str) -> dict[str, str]:
    """The mapping that "user_channels=H,noise=sigma2" spells."""
    pairs = [pair.partition("=") for pair in text.split(",")]
    names = {ours.strip(): theirs.strip() for ours, _, theirs in pairs}
    if len(names) < len(pairs) or not all(names.values()):
        raise ValueError(f"variables takes pairs such as user_channels=H, each name once, not {text!r}")
    return names


def _all_text(*values: Any) -> bool:
    return all(isinstance(value, str) for value in values)
