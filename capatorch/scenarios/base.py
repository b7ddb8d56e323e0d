"""What every scenario has: the numbers of receivers, the levels and the model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from capatorch import constraints, objectives, uncertainty
from capatorch._model import checked_probability
from capatorch._utils.arguments import positive_number, require, to_tensor, whole_number
from capatorch._utils.levels import Kind, is_in_watts, parse_level
from capatorch._utils.limits import check_size
from capatorch.constraints import Constraint
from capatorch.problem import Problem
from capatorch.threat import Threat
from capatorch.uncertainty import Uncertainty

# The fields that complete an objective given by name, and that objective.
OBJECTIVE_SETTINGS = {"floors": "min_power", "circuit_power": "energy_efficiency"}
# What the settings within a field measure. A limit on power has the budget's unit, and one on received
# power the noise's.
NESTED_LEVELS: dict[str, Kind] = {
    **dict.fromkeys(("user_variance", "eavesdropper_variance"), "channel_noise"),
    **dict.fromkeys(("users", "eavesdroppers", "x_range", "y_range", "z_range", "positions"), "length"),
    **dict.fromkeys(("coupling", "surface_resistance"), "resistance"),
}
MEASURED_AS = {"at_most": "noise", "at_least": "noise"}


class Level(float):
    """A power or noise with the `text` that it was read from: only the array decides which units fit."""

    def __new__(cls, number: float, text: str = "") -> "Level":
        return super().__new__(cls, number)

    def __init__(self, number: float, text: str = "") -> None:
        self.text = text


@dataclass(frozen=True, kw_only=True)
class BaseScenario(ABC):
    """The base class of scenarios. Subclass it for a channel model of your own.

    Training and sweeps take any object with a `sample` method. A subclass also gets the fields below,
    checked, and each field that it adds can be swept, set in a config and drawn at random. It must be a
    frozen dataclass, and write `sample`.

    Powers, frequencies and lengths may be text with a unit, such as "30 dBm". They are kept as numbers.

    Args:
        num_users: K.
        num_eavesdroppers: Q.
        power: the budget.
        noise: each receiver's noise power.
        weights: one priority for each user; by default all 1.
        collusion: "all", "none" or a label for each eavesdropper, as for `Threat`.
        cancels_interference: whether eavesdroppers remove the other users' streams.
        artificial_noise: whether part of the budget may be sent as noise.
        objective: a name, a mapping or an object, as for `objectives.from_config`.
        floors: for the name "min_power": a secrecy rate in bit/s/Hz, for all users or for each.
        circuit_power: for the name "energy_efficiency", in the units of the budget.
        uncertainty: an `Uncertainty`, or a mapping as for `uncertainty.from_config`. The drops are then
            the estimates.
        outage: with `uncertainty`, the criterion is the rate that is missed with this probability, and
            not the mean rate.
        constraints: each a `Constraint`, or a mapping as for `constraints.from_config`.
        streams: for each user with several antennas; by default as many as can be used.

    Examples:
        >>> import dataclasses
        >>> @dataclasses.dataclass(frozen=True, kw_only=True)
        ... class Keyhole(ct.BaseScenario):
        ...     num_antennas: int = 4
        ...     def sample(self, num_drops, *, seed=0, dtype=torch.complex128, device="cpu"):
        ...         draw = {"dtype": dtype, "generator": torch.Generator().manual_seed(seed)}
        ...         gains = torch.randn(num_drops, self.num_users + self.num_eavesdroppers, 1, **draw)
        ...         channels = (gains * torch.randn(num_drops, 1, self.num_antennas, **draw)).to(device)
        ...         users, eavesdroppers = channels.tensor_split([self.num_users], 1)
        ...         return ct.Problem.from_channels(users, eavesdroppers, **self.problem_options())
        >>> Keyhole(power="40 dBm", collusion="none").sample(2).power
        tensor([10., 10.], dtype=torch.float64)
    """

    num_users: int = 8
    num_eavesdroppers: int = 3
    power: float = 10.0
    noise: float = 1.0
    weights: tuple[float, ...] | None = None
    collusion: str | tuple[int, ...] = "all"
    cancels_interference: bool = True
    artificial_noise: bool = False
    objective: str | Mapping[str, Any] | objectives.Objective = "sum_rate"
    floors: float | tuple[float, ...] | None = None
    circuit_power: float | None = None
    uncertainty: Uncertainty | Mapping[str, Any] | None = None
    outage: float | None = None
    constraints: Sequence[Constraint | Mapping[str, Any]] = ()
    streams: int | None = None

    # What each field that may carry a unit measures.
    _levels: ClassVar[dict[str, Kind]] = {
        "power": "channel_power",
        "circuit_power": "channel_power",
        "noise": "channel_noise",
    }
    # The fields that have settings of their own.
    _nested: ClassVar[tuple[str, ...]] = ("uncertainty", "constraints")

    def __post_init__(self) -> None:
        for name in (*self._levels, "weights", "floors", "collusion", *self._nested):
            object.__setattr__(self, name, read_setting(type(self), name, getattr(self, name)))
        for name in ("power", "circuit_power", "noise"):
            object.__setattr__(self, name, self._in_own_units(name, getattr(self, name)))
        whole_number("num_users", self.num_users, 1)
        whole_number("num_eavesdroppers", self.num_eavesdroppers, 0)
        check_size((), self.num_users + self.num_eavesdroppers)
        positive_number("power", self.power)
        positive_number("noise", self.noise)
        if self.weights is not None:
            weights = to_tensor("weights", self.weights)
            if weights.shape != (self.num_users,):
                raise ValueError(f"weights has {weights.numel()} entries for {self.num_users} users")
            require("weights", weights.isfinite() & (weights >= 0), "must be finite and not negative")
        self._check_model()

    @abstractmethod
    def sample(
        self,
        num_drops: int,
        *,
        seed: int = 0,
        dtype: torch.dtype = torch.complex128,
        device: torch.device | str = "cpu",
    ) -> Problem:
        """A batch of `num_drops` problems, which the same seed must give again."""

    def problem_options(self) -> dict[str, Any]:
        """The power, noise, weights and model, as keywords for `Problem`'s constructors and `replace`."""
        options = {
            "power": self.power,
            "noise": _as_typed(self.noise),
            "weights": self.weights,
            "threat": Threat(self.collusion, self.cancels_interference),  # type: ignore[arg-type]
            "artificial_noise": self.artificial_noise,
            "objective": self._objective(),
        }
        if self.uncertainty is not None:
            options["uncertainty"] = uncertainty.from_config(self.uncertainty)
            options["outage"] = self.outage
        if self.constraints:
            options["constraints"] = [constraints.from_config(_as_typed(each)) for each in self.constraints]
        return options if self.streams is None else options | {"streams": self.streams}

    def _objective(self) -> objectives.Objective:
        settings = {name: value for name in OBJECTIVE_SETTINGS if (value := getattr(self, name)) is not None}
        for name in settings:
            if (
                not isinstance(self.objective, str)
                or self.objective.replace("-", "_") != OBJECTIVE_SETTINGS[name]
            ):
                raise ValueError(
                    f"{name} needs objective={OBJECTIVE_SETTINGS[name]!r}, not {self.objective!r}"
                )
        given = {"name": self.objective, **settings} if settings else self.objective
        if isinstance(given, Mapping):
            given = {
                name: self._in_own_units(name, read_setting(type(self), name, value))
                for name, value in given.items()
            }
        return objectives.from_config(given)

    def _in_own_units(self, name: str, value: Any) -> Any:
        return value

    def _check_model(self) -> None:
        if not isinstance(self.artificial_noise, bool):
            raise TypeError(f"artificial_noise must be True or False, not {self.artificial_noise!r:.60}")
        if not isinstance(self.constraints, tuple | None):
            raise TypeError(f"constraints must be a list, not {self.constraints!r:.60}")
        if self.outage is not None and self.uncertainty is None:
            raise ValueError("outage needs an uncertainty: with known channels no rate is ever missed")
        if self.outage is not None:
            checked_probability("outage", self.outage)
        if self.streams is not None:
            whole_number("streams", self.streams, 1)
        options = self.problem_options()
        options["threat"].coalitions(self.num_eavesdroppers)
        floors = getattr(options["objective"], "floors", None)
        if floors is not None and floors.shape[-1:] not in ((), (1,), (self.num_users,)):
            raise ValueError(f"floors has {floors.shape[-1]} entries for {self.num_users} users")

    def _check_draw(self, num_drops: int, seed: int, dtype: torch.dtype) -> None:
        whole_number("seed", seed, 0)
        check_size((whole_number("num_drops", num_drops, 0),), self.num_users + self.num_eavesdroppers)
        if not isinstance(dtype, torch.dtype) or dtype.to_real() not in (torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.complex64 or torch.complex128, not {dtype}")


def read_setting(kind: type, name: str, value: Any) -> Any:
    """`value` as a scenario of class `kind` keeps its field `name`: levels as numbers, lists as tuples.

    A dotted name such as "uncertainty.users" is a setting within a field.
    """
    if isinstance(value, list | tuple):
        return tuple(read_setting(kind, name, item) for item in value)
    if not issubclass(kind, BaseScenario):
        return value
    field, leaf = name.partition(".")[0], name.rpartition(".")[2]
    level = kind._levels.get(leaf)
    if field in kind._nested:
        if isinstance(value, Mapping) and "class_path" not in value:
            return {key: read_setting(kind, f"{name}.{key}", item) for key, item in value.items()}
        level = NESTED_LEVELS.get(leaf) or kind._levels.get(MEASURED_AS.get(leaf, leaf))
    if level is None or not isinstance(value, str) or (level == "resistance" and value.lower() == "copper"):
        return value
    if level in ("aperture_power", "aperture_noise"):
        return Level(parse_level(name, value, "coupled_power" if is_in_watts(value) else level), value)
    return parse_level(name, value, level)


def _as_typed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _as_typed(item) for name, item in value.items()}
    return value.text if isinstance(value, Level) else value
