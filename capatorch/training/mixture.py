"""Batches from a weighted mixture of scenarios whose settings are themselves random."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from capatorch._utils.arguments import one_of, positive_number
from capatorch.problem import Problem
from capatorch.scenarios import FadingScenario, Scenario
from capatorch.training.distributions import Distribution

KINDS: dict[str, type[Scenario] | type[FadingScenario]] = {"positions": Scenario, "fading": FadingScenario}
WEIGHT_RULES = ("equal", "random")
LOWEST_RANDOM_WEIGHT = 0.1


class RandomScenario:
    """One part of a mixture. Power and weights are drawn for each sample, all else for each batch."""

    def __init__(self, given: Mapping[str, Any] | Scenario | FadingScenario) -> None:
        if isinstance(given, Scenario | FadingScenario):
            given = vars(given) | {"kind": "positions" if isinstance(given, Scenario) else "fading"}
        if not isinstance(given, Mapping):
            raise TypeError(f"scenario must be a Scenario, a FadingScenario or their settings, not {given!r}")
        settings = dict(given)
        kind = one_of("a scenario's kind", settings.pop("kind", "positions"), tuple(KINDS))
        self.proportion = positive_number("proportion", settings.pop("proportion", 1.0))
        self._class = KINDS[kind]
        fields = {field.name: field for field in dataclasses.fields(self._class)}
        for name in settings.keys() - fields.keys():
            raise ValueError(f"a scenario of kind {kind} has no setting {name!r}; it has {', '.join(fields)}")
        weights = Distribution("weights", settings.pop("weights", None) or "equal")
        self._weight_rules = None
        if all(isinstance(value, tuple) for value in weights.values):
            settings["weights"] = {"choice": weights.values}
        else:
            for rule in weights.values:
                one_of("weights that are not a list of numbers", rule, WEIGHT_RULES)
            self._weight_rules = weights
        for name, value in settings.items():
            if isinstance(value, list | tuple) and not name.endswith("_range"):
                raise ValueError(
                    f"{name} is a list: write {{uniform: ...}}, {{log_uniform: ...}} or {{choice: ...}}"
                )
        self._settings = {
            # Sorted, so that the drops do not depend on the order of a config's keys.
            name: Distribution(name, settings[name], whole=fields[name].type in (int, int | None))
            for name in sorted(settings)
        }
        self._check_extremes()

    def sample(self, count: int, generator: np.random.Generator, dtype: torch.dtype) -> Problem:
        scenario = self._class(**{name: law.draw(generator, 1)[0] for name, law in self._settings.items()})
        problem = scenario.sample(count, seed=int(generator.integers(2**62)), dtype=dtype)
        power, weights = self._settings.get("power"), None
        if self._weight_rules is not None and "random" in self._weight_rules.values:
            weights = np.exp(generator.uniform(np.log(LOWEST_RANDOM_WEIGHT), 0, (count, problem.num_users)))
            weights[np.array(self._weight_rules.draw(generator, count)) == "equal"] = 1.0
            weights /= weights.mean(-1, keepdims=True)
        if weights is None and (power is None or power.fixed):
            return problem
        return problem.replace(power=None if power is None else power.draw(generator, count), weights=weights)

    def _check_extremes(self) -> None:
        """Build the scenario at every choice and range end now, so that no mistake waits an hour to show."""
        first = {name: law.values[0] for name, law in self._settings.items()}
        self._class(**first)
        for name, law in self._settings.items():
            for value in law.values[1:]:
                self._class(**first | {name: value})


class Mixture:
    """Each batch comes from one part, picked with a chance in line with its `proportion`."""

    def __init__(self, given: Any) -> None:
        parts = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        if not parts:
            raise ValueError("scenario is an empty list")
        self._parts = [RandomScenario(part) for part in parts]
        proportions = np.array([part.proportion for part in self._parts])
        self._chances = proportions / proportions.sum()

    def sample(self, count: int, generator: np.random.Generator, dtype: torch.dtype) -> Problem:
        return self._parts[generator.choice(len(self._parts), p=self._chances)].sample(
            count, generator, dtype
        )
