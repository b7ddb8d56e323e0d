"""A scenario of any class with some settings changed, and its description in a config."""

import dataclasses
import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch

from capatorch._utils.arguments import one_of, positive_number
from capatorch._utils.class_paths import class_path_of, import_class, init_args_of, instantiate
from capatorch.channels.coupling import Coupling
from capatorch.channels.equality import attributes, same_value
from capatorch.channels.links import Geometry
from capatorch.channels.units import parse_noise, parse_power
from capatorch.experiments.settings import blame, check_keys, is_number, part_of, plain, without_unused
from capatorch.problem import Problem
from capatorch.scenarios import BaseScenario, FadingScenario, Scenario
from capatorch.scenarios.base import MEASURED_AS, read_setting
from capatorch.scenarios.sampling import is_scenario, sample_from, try_out

CHANNELS: dict[str, type] = {"geometric": Scenario, "fading": FadingScenario}
THREAT_SETTINGS = ("collusion", "cancels_interference")
# What `Problem.replace` can change, so that no scenario has to offer it and no Gram matrix is made twice.
PROBLEM_SETTINGS = (
    "power",
    "noise",
    *THREAT_SETTINGS,
    "artificial_noise",
    "objective",
    "floors",
    "circuit_power",
    "uncertainty",
    "outage",
    "constraints",
)
# A scenario's `problem_options` leaves these out, and `Problem.replace` would then keep the old ones.
PLAIN_MODEL: dict[str, Any] = {"uncertainty": None, "outage": None, "constraints": ()}


class Recipe:
    """A scenario, and the constructor's arguments that build it again.

    Args:
        scenario: any object with `sample`.
        arguments: by default they are read from the attributes that have the names of its constructor's.
    """

    def __init__(self, scenario: Any, arguments: dict[str, Any] | None = None) -> None:
        if not is_scenario(scenario):
            raise TypeError(
                f"scenario must be an object with a method `sample`, such as Scenario(), not {scenario!r:.60}"
            )
        self.scenario, self.kind = scenario, type(scenario)
        self._names = _argument_names(self.kind)
        self._was_read = arguments is None
        self._arguments = _read_arguments(scenario, self._names) if arguments is None else arguments

    @classmethod
    def from_config(cls, settings: Any, channel: str | None) -> "Recipe":
        """`settings` are the fields of the class that `channel` names, or a `class_path` and `init_args`."""
        base = None if channel is None else CHANNELS[one_of("channel", channel, tuple(CHANNELS))]
        if not (isinstance(settings, Mapping) and "class_path" in settings):
            return cls(cls((base or Scenario)()).changed(settings or {}))
        arguments, kind = init_args_of(settings), import_class(settings["class_path"])
        if base is not None and not issubclass(kind, base):
            raise ValueError(f"{kind.__name__} is no {base.__name__}, so leave out `channel`")
        arguments = {name: read_setting(kind, name, value) for name, value in arguments.items()}
        scenario = instantiate(kind, arguments)
        return cls(scenario, None if kind in CHANNELS.values() else arguments)

    @property
    def parameters(self) -> list[str]:
        """What can be changed. "area" sets the width and height of a square aperture."""
        area = ["area"] if {"width", "height"} <= set(self._names) else []
        return list(dict.fromkeys([*self._names, *area, *PROBLEM_SETTINGS]))

    @property
    def channel(self) -> str | None:
        return next((name for name, kind in CHANNELS.items() if issubclass(self.kind, kind)), None)

    def read(self, name: str, value: Any) -> Any:
        """A setting as the scenario keeps it, with any unit read."""
        if not isinstance(value, str) or issubclass(self.kind, BaseScenario):
            return read_setting(self.kind, name, value)
        if name.rpartition(".")[2] not in ("power", "noise", "circuit_power", *MEASURED_AS):
            with suppress(ValueError):  # The name may mean something else to a user's class.
                return read_setting(Scenario, name, value)
            return value
        links = sample_from(self.scenario, 2, seed=0).links
        if not isinstance(links, Geometry):
            return read_setting(FadingScenario, name, value)
        return (parse_power if name.endswith("power") else parse_noise)(name, value, links.array)

    def changed(self, changes: Mapping[str, Any], further: Mapping[str, Any] | None = None) -> Any:
        """A scenario of the same class, or that wrapped for settings that only its problems have."""
        whole = self._whole_fields(changes)
        whole = self._whole_fields({**whole, **further}) if further else whole
        settings = dict(check_keys("the scenario", whole, self.parameters))
        if "uncertainty" in settings and settings["uncertainty"] is None:
            settings["outage"] = None
        if "area" in settings and "area" not in self._names:
            if "width" in settings or "height" in settings:
                raise ValueError("area sets both width and height, so give it without them")
            side = math.sqrt(positive_number("area", settings.pop("area")))
            settings |= {"width": side, "height": side}
        if issubclass(self.kind, BaseScenario):
            settings = {name: _checked_list(name, value) for name, value in settings.items()}
        settings = {name: self.read(name, value) for name, value in settings.items()}
        own = {name: settings.pop(name) for name in self._names if name in settings}
        scenario = self._rebuilt(own) if own else self.scenario
        if not settings:
            try_out(scenario)
            return scenario
        adjusted = Adjusted(scenario, settings)
        sample_from(adjusted, 2, seed=0)
        return adjusted

    def config(self) -> dict[str, Any]:
        """The `channel` and `scenario` of a config. A subclass is named, never passed off as its base."""
        channel = {"channel": self.channel} if self.channel else {}
        if self.kind in CHANNELS.values():
            return channel | {"scenario": plain(without_unused(self.scenario, self._arguments or {}))}
        arguments = self._arguments
        if arguments is None or (
            self._was_read and _added_attributes(self.scenario, self._rebuilt_or_none())
        ):
            return channel | {"scenario": plain(self.scenario)}
        used = plain(without_unused(self.scenario, arguments) if self._was_read else arguments)
        return channel | {"scenario": {"class_path": class_path_of(self.kind), "init_args": used}}

    def _whole_fields(self, changes: Any) -> Any:
        """With each dotted name, such as "uncertainty.users", turned into a change of its whole field."""
        if not isinstance(changes, Mapping):
            return changes
        whole = {name: value for name, value in changes.items() if "." not in str(name)}
        for name in (name for name in changes if name not in whole):
            field, _, path = name.partition(".")
            if field in whole or field not in self.parameters:
                current = whole.get(field, {})
            elif field in self._names:
                current = (self._arguments or {}).get(field, getattr(self.scenario, field, None))
            else:
                current = getattr(sample_from(self.scenario, 1, seed=0)[0], field, None)
            if field == "coupling" and isinstance(self.scenario, Scenario):
                current = Coupling.from_config(current or "copper")
            with blame(name):
                whole[field] = part_of(current, path, changes[name])
        return whole

    def _rebuilt(self, changes: dict[str, Any]) -> Any:
        twin = self._rebuilt_or_none()
        if twin is None or self._arguments is None:
            raise TypeError(
                f"cannot change {', '.join(changes)} of a {self.kind.__name__}, which cannot be built again: "
                "make it a dataclass, or keep each of its constructor's arguments under its name"
            )
        scenario = instantiate(self.kind, self._arguments | changes)
        for name, value in _added_attributes(self.scenario, twin).items():
            vars(scenario)[name] = value
        return scenario

    def _rebuilt_or_none(self) -> Any:
        """The scenario from its arguments, unless its constructor transforms them."""
        if not self._was_read or self.kind in CHANNELS.values():
            return self.scenario
        if self._arguments is None:
            return None
        twin = instantiate(self.kind, self._arguments)
        return twin if same_value(_read_arguments(twin, self._names), self._arguments) else None


@dataclasses.dataclass(frozen=True)
class Adjusted:
    """The drops of `scenario`, with `settings` put in place of its problems' own."""

    scenario: Any
    settings: dict[str, Any]

    def sample(self, num_drops: int, *, seed: int, dtype: torch.dtype, device: torch.device | str) -> Problem:
        problem = sample_from(self.scenario, num_drops, seed=seed, dtype=dtype, device=device)
        settings = {name: getattr(problem.threat, name) for name in THREAT_SETTINGS} | self.settings
        if "objective" not in settings and settings.keys() & {"floors", "circuit_power"}:
            settings["objective"] = problem.objective.name
        if "outage" in settings:
            settings.setdefault("uncertainty", problem.uncertainty)
        elif "uncertainty" in settings:
            settings["outage"] = problem.outage
        # A scenario of ours checks the settings, and turns them into a problem's.
        links = problem.links
        kind = partial(Scenario, array=links.array) if isinstance(links, Geometry) else FadingScenario
        reader = kind(num_users=problem.num_users, num_eavesdroppers=problem.num_eavesdroppers, **settings)
        options = PLAIN_MODEL | reader.problem_options()
        return problem.replace(
            **{name: options[name] for name in options if name in settings or name == "threat"}
        )


def _argument_names(kind: type) -> list[str]:
    parameters = inspect.signature(kind).parameters.values() if kind.__init__ is not object.__init__ else []  # type: ignore[misc]
    names = [item.name for item in parameters if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]
    if dataclasses.is_dataclass(kind) and any(item.kind is item.VAR_KEYWORD for item in parameters):
        names += [field.name for field in dataclasses.fields(kind) if field.init and field.name not in names]
    return names


def _read_arguments(scenario: Any, names: list[str]) -> dict[str, Any] | None:
    """None if some argument was not kept, since leaving it out would silently restore its default."""
    parameters = inspect.signature(type(scenario)).parameters.values() if names else []
    hides_some = not dataclasses.is_dataclass(scenario) and any(p.kind is p.VAR_KEYWORD for p in parameters)
    if hides_some or not all(hasattr(scenario, name) for name in names):
        return None
    return {name: getattr(scenario, name) for name in names}


def _added_attributes(scenario: Any, twin: Any) -> dict[str, Any]:
    """The public attributes that `scenario` was given after it was built, as `twin` just has been."""
    if twin is None or not hasattr(scenario, "__dict__"):
        return {}
    public = {name: value for name, value in attributes(scenario).items() if not name.startswith("_")}
    fresh = vars(twin)
    return {
        name: value
        for name, value in public.items()
        if name not in fresh or (isinstance(value, int | float | str) and value != fresh[name])
    }


def _checked_list(name: str, value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if name in ("weights", "x_range", "y_range", "z_range") and (name, value) != ("weights", None):
        items = value if isinstance(value, list | tuple) else [None]
        if not all(is_number(item) or isinstance(item, str) for item in items):
            raise TypeError(f"{name} must be a list of numbers, not {value!r:.60}")
    return value
