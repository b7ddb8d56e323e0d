"""Batches from a weighted mixture of scenarios whose settings are themselves random."""

import contextlib
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from capatorch._utils.arguments import one_of, positive_number
from capatorch._utils.class_paths import import_class, instantiate, is_class_path
from capatorch._utils.levels import Kind, parse_level
from capatorch.problem import Problem
from capatorch.scenarios import BaseScenario, FadingScenario, Scenario
from capatorch.scenarios.base import read_setting
from capatorch.scenarios.sampling import is_scenario, sample_from, try_out
from capatorch.training.batch import one_batch_axis
from capatorch.training.distributions import Distribution, draw_each, extremes_of_each, is_distribution

KINDS: dict[str, type] = {"positions": Scenario, "fading": FadingScenario}
WEIGHT_RULES = ("equal", "random")
LOWEST_RANDOM_WEIGHT = 0.1
# What these names may measure in a user's class, which does not say.
LEVELS: dict[str, tuple[Kind, ...]] = {
    "power": ("aperture_power", "channel_power"),
    "noise": ("aperture_noise", "channel_noise"),
    "frequency": ("frequency",),
}


class GivenScenario:
    """One part of a mixture: an object with `sample`, which is used as it is."""

    proportion, batch_scale = 1.0, 1.0

    def __init__(self, scenario: Any) -> None:
        if not is_scenario(scenario):
            raise TypeError(
                "scenario must be an object with a method `sample`, the settings of one, a Problem "
                f"or a Dataset, not {scenario!r:.80}"
            )
        self.scenario = scenario

    def sample(self, count: int, generator: np.random.Generator, dtype: torch.dtype) -> Problem:
        seed = int(generator.integers(2**62))
        return one_batch_axis(sample_from(self.scenario, count, seed=seed, dtype=dtype))


class RandomScenario:
    """One part of a mixture: a class and its settings, which are drawn anew for each batch.

    Random weights are drawn for each sample, and so are the power and the error levels of our own classes.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        settings = dict(given)
        self.proportion = positive_number("proportion", settings.pop("proportion", 1.0))
        self.batch_scale = positive_number("batch_scale", settings.pop("batch_scale", 1.0))
        if "class_path" in settings:
            self._class, title = import_class(settings.pop("class_path")), given["class_path"]
            settings = dict(settings.pop("init_args", None) or {}) | settings
        else:
            kind = one_of("a scenario's kind", settings.pop("kind", "positions"), tuple(KINDS))
            self._class, title = KINDS[kind], f"a scenario of kind {kind}"
        self._ours = self._class in KINDS.values()
        self._parameters = dict(inspect.signature(self._class).parameters)
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in self._parameters.values()):
            for name in settings.keys() - self._parameters.keys():
                raise ValueError(f"{title} has no setting {name!r}; it has {', '.join(self._parameters)}")
        self._weight_rules = _take_weight_rules(settings) if issubclass(self._class, BaseScenario) else None
        # Sorted, so that the drops do not depend on the order of a config's keys.
        self._settings = {name: self._law(name, settings[name]) for name in sorted(settings)}
        # Built at every choice and range end now, so that no mistake waits an hour to show.
        built = [self._build(ends, np.random.default_rng(0)) for ends in extremes_of_each(self._settings)]
        for each in built:
            try_out(each.scenario)
        labels_drawn = "collusion" in settings and "random" in self._settings["collusion"].values
        self._constant = built[0] if len(built) == 1 and not labels_drawn else None

    def sample(self, count: int, generator: np.random.Generator, dtype: torch.dtype) -> Problem:
        drops = count if self._ours else 0
        scenario = self._constant or self._build(draw_each(self._settings, generator, drops), generator)
        problem = scenario.sample(count, generator, dtype)
        power, weights = self._settings.get("power") if self._ours else None, None
        if self._weight_rules is not None and "random" in self._weight_rules.values:
            weights = np.exp(generator.uniform(np.log(LOWEST_RANDOM_WEIGHT), 0, (count, problem.num_users)))
            weights[np.array(self._weight_rules.draw(generator, count)) == "equal"] = 1.0
            weights /= weights.mean(-1, keepdims=True)
        if weights is None and (power is None or power.fixed):
            return problem
        return problem.replace(power=None if power is None else power.draw(generator, count), weights=weights)

    def _build(self, settings: dict[str, Any], generator: np.random.Generator) -> GivenScenario:
        if settings.get("collusion") == "random" and "num_eavesdroppers" in self._parameters:
            count = settings.get("num_eavesdroppers", self._parameters["num_eavesdroppers"].default)
            settings = settings | {"collusion": _random_coalitions(count, generator)}
        if "uncertainty" in settings and settings["uncertainty"] is None and "outage" in settings:
            settings = settings | {"outage": None}
        return GivenScenario(instantiate(self._class, settings))

    def _law(self, name: str, given: Any) -> Distribution:
        parameter = self._parameters.get(name, inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY))
        annotation = parameter.annotation
        if self._ours and isinstance(given, list | tuple) and isinstance(parameter.default, int | float):
            raise ValueError(
                f"{name} is a list: write {{uniform: ...}}, {{log_uniform: ...}} or {{choice: ...}}"
            )
        whole = annotation in (int, int | None, "int", "int | None")
        if (
            annotation is parameter.empty
            and is_distribution(given)
            and not isinstance(parameter.default, float)
        ):
            (ends,) = given.values()
            whole = isinstance(ends, list | tuple) and all(isinstance(end, int) for end in ends)
        nested = not self._ours or name in ("objective", *self._class._nested)  # type: ignore[attr-defined]
        return Distribution(name, given, whole=whole, nested=nested, read_level=self._read_level)

    def _read_level(self, name: str, value: Any) -> Any:
        value = read_setting(self._class, name, value)
        for kind in LEVELS.get(name.rpartition(".")[2], ()):
            with contextlib.suppress(ValueError):
                return parse_level(name, value, kind)
        return value


class Mixture:
    """Each batch comes from one part, picked with a chance in line with its `proportion`."""

    def __init__(self, given: Any) -> None:
        parts = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        if not parts:
            raise ValueError("scenario is an empty list")
        self._parts = [
            RandomScenario(part) if isinstance(part, Mapping) else GivenScenario(part)
            for part in map(with_class_path, parts)
        ]
        proportions = np.array([part.proportion for part in self._parts])
        self._chances = proportions / proportions.sum()

    def sample(
        self, count: int, generator: np.random.Generator, dtype: torch.dtype, *, scaled: bool = False
    ) -> Problem:
        """With `scaled`, `count` is multiplied by the part's `batch_scale`."""
        part = self._parts[generator.choice(len(self._parts), p=self._chances)]
        return part.sample(max(1, round(count * part.batch_scale)) if scaled else count, generator, dtype)


def with_class_path(given: Any) -> Any:
    """A bare class path stands for a mapping with only that."""
    return {"class_path": given} if isinstance(given, str) and is_class_path(given) else given


def _take_weight_rules(settings: dict[str, Any]) -> Distribution | None:
    """Remove `weights` from the settings if it names rules rather than numbers."""
    weights = Distribution("weights", settings.get("weights") or "equal")
    if all(isinstance(value, tuple) for value in weights.values):
        return None
    for rule in weights.values:
        one_of("weights that are not a list of numbers", rule, WEIGHT_RULES)
    settings.pop("weights", None)
    return weights


def _random_coalitions(num_eavesdroppers: int, generator: np.random.Generator) -> tuple[int, ...]:
    """From 2 to Q − 1 coalitions where Q allows, since "all" and "none" are the other two cases."""
    if not isinstance(num_eavesdroppers, int) or num_eavesdroppers < 0:
        return ()  # The scenario says what is wrong with that count.
    low, high = (2, num_eavesdroppers - 1) if num_eavesdroppers > 2 else (1, max(num_eavesdroppers, 1))
    count = generator.integers(low, high, endpoint=True)
    labels = np.concatenate([np.arange(count), generator.integers(count, size=num_eavesdroppers)])
    return tuple(generator.permutation(labels[:num_eavesdroppers]).tolist())
