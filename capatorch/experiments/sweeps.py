"""Solve the same drops for every value of a parameter and every curve."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from capatorch._utils.arguments import one_of, positive_number, whole_number
from capatorch._utils.limits import check_size
from capatorch.channels.equality import same_value
from capatorch.experiments.curve import Curve, describe_curve, solver_of
from capatorch.experiments.fingerprint import OpaqueError, code_fingerprint, fingerprint
from capatorch.experiments.output import prepare_folder, write_sweep
from capatorch.experiments.points import Point, point_path, read_point, write_point
from capatorch.experiments.recipe import PROBLEM_SETTINGS, Recipe
from capatorch.experiments.result import DELIVERED, QUANTITIES, Quantity, SweepResult
from capatorch.experiments.settings import blame, check_keys, plain
from capatorch.experiments.worker import NUM_DRAWS, TARGET_RATE, Worker
from capatorch.registry import SolverSpec
from capatorch.scenarios import BaseScenario, Scenario

ITERATION = "iteration"


def sweep(
    scenario: Any,
    parameter: str,
    values: Iterable[Any],
    curves: Mapping[str, Curve | SolverSpec],
    *,
    num_drops: int = 200,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    device: torch.device | str = "cpu",
    progress: bool = True,
    quantity: Quantity | None = None,
    num_draws: int = NUM_DRAWS,
    target_rate: float = TARGET_RATE,
) -> SweepResult:
    """Each curve's WSSR and objective, over `num_drops` drops in double precision, at each of `values`.

    Args:
        scenario: a `Scenario`, a `FadingScenario`, or any object whose `sample(num_drops, seed=)` returns
            a `Problem`.
        parameter: an argument of its constructor, a level or part of the model (the fields of
            `BaseScenario` from `power` on, but for `weights`), "area" for a square aperture, or
            "iteration" for convergence. A dotted name reaches within a field, as do
            "uncertainty.eavesdropper_variance", "constraints.0.power" and "coupling.surface_resistance".
        values: numbers in SI units, or text such as "30 dBm".
        curves: for each label, a `Curve` or its solver.
        num_drops: at least 2.
        seed: of the drops.
        output: a folder for the figure, the numbers and the config. Each finished point is kept there,
            and reused by any later sweep in which all that decides it is the same.
        device: where to solve.
        progress: show a progress bar.
        quantity: what the figure shows, such as "outage_rate"; see `SweepResult`.
        num_draws: under uncertainty, the fresh truths on which each drop is scored. Curves share them.
        target_rate: the secrecy rate, in bit/s/Hz, that "outage_probability" is about.

    Examples:
        >>> from capatorch.experiments import sweep
        >>> powers, curves = ["10 mA2", "100 mA2"], {"ZF": "zf", "RZF": ct.RZF()}
        >>> result = sweep(ct.Scenario(), "power", powers, curves, num_drops=10, progress=False)
        >>> result.values, result.wssr["ZF"].shape
        ([1e-05, 0.0001], (2, 10))
    """
    scoring: dict[str, Any] = {"quantity": quantity, "num_draws": num_draws, "target_rate": target_rate}
    plan = Sweep(Recipe(scenario), parameter, values, curves, num_drops=num_drops, seed=seed, **scoring)
    return plan.run(output, device=device, progress=progress)


class Sweep:
    """A sweep whose every setting has been checked, so that a mistake costs no computing."""

    def __init__(
        self,
        recipe: Recipe,
        parameter: str,
        values: Iterable[Any],
        curves: Mapping[str, Curve | SolverSpec],
        *,
        num_drops: int,
        seed: int,
        name: str | None = None,
        quantity: Quantity | None = None,
        num_draws: int = NUM_DRAWS,
        target_rate: float = TARGET_RATE,
    ) -> None:
        field = parameter.partition(".")[0] if isinstance(parameter, str) else parameter
        one_of("parameter", field, [*recipe.parameters, ITERATION])
        self.parameter = parameter
        # Only what differs from the defaults, so that a sweep without them keeps its config and points.
        self.scoring: dict[str, Any] = {}
        if whole_number("num_draws", num_draws, 1) != NUM_DRAWS:
            self.scoring["num_draws"] = int(num_draws)
        if positive_number("target_rate", target_rate) != TARGET_RATE:
            self.scoring["target_rate"] = float(target_rate)
        shown = {} if quantity is None else {"quantity": one_of("quantity", quantity, QUANTITIES)}
        if parameter == ITERATION and quantity in DELIVERED:
            raise ValueError(f"iterations record only the WSSR, so their sweep has no {quantity}")
        given_values = _check_values(values)
        self.values = [_as_list(recipe.read(parameter, value)) for value in given_values]
        self.num_drops, self.seed = whole_number("num_drops", num_drops, 2), whole_number("seed", seed, 0)
        if not isinstance(curves, Mapping) or not curves:
            raise ValueError(f"curves must map at least one label to its solver, not {curves!r:.60}")
        self.solvers: dict[str, nn.Module] = {}
        self.scenarios: dict[str, list[Any]] = {}
        self.designs: dict[str, list[Any]] = {}
        rows: list[tuple[dict[str, Any], list[Any]]] = []
        descriptions = {}
        for label, given in curves.items():
            if not isinstance(label, str) or not label:
                raise TypeError(f"a curve's label must be text, not {label!r}")
            with blame(f"curve {label!r}"):
                curve = given if isinstance(given, Curve) else Curve(given)
                self.solvers[label], descriptions[label] = solver_of(curve), describe_curve(curve)
                # Curves with the same changes share their scenarios, and so their problems.
                changes = dict(curve.scenario)
                row = next((row for known, row in rows if same_value(known, changes)), None)
                self.scenarios[label] = row or self._scenarios(recipe, changes)
                rows.append((changes, self.scenarios[label]))
                if curve.design:
                    check_keys(
                        "design", {str(name).partition(".")[0]: 0 for name in curve.design}, PROBLEM_SETTINGS
                    )
                    self.designs[label] = self._scenarios(recipe, changes, curve.design)
        self.name = name
        self.config = ({"name": name} if name else {}) | {
            **recipe.config(),
            "parameter": parameter,
            "values": plain(given_values),
            "curves": descriptions,
            "num_drops": self.num_drops,
            "seed": self.seed,
            **shown,
            **self.scoring,
        }

    def run(
        self, output: str | os.PathLike[str] | None, *, device: torch.device | str, progress: bool
    ) -> SweepResult:
        worker = Worker(self.num_drops, self.seed, check_device(device), len(self.values), **self.scoring)
        folder = None if output is None else prepare_folder(output)
        prints = {} if folder is None else self._fingerprints()
        points: dict[str, list[Point]] = {label: [] for label in self.solvers}
        steps = [(index, label) for index in range(len(self.values)) for label in self.solvers]
        with tqdm(steps, desc=self.name or self.parameter, unit="point", disable=not progress) as bar:
            for index, label in bar:
                points[label].append(self._point(worker, index, label, folder, prints.get(label)))
        wssr, status, value = (
            {label: np.array([getattr(point, name) for point in row]) for label, row in points.items()}
            for name in ("wssr", "status", "value")
        )
        objectives = {label: [point.objective for point in row] for label, row in points.items()}
        unknown = [np.nan] * self.num_drops
        more: dict[str, Any] = {
            name: {
                label: np.array([point.delivered.get(name, unknown) for point in row])
                for label, row in points.items()
            }
            for name in DELIVERED
        }
        more["uncertain"] = any(point.uncertain for row in points.values() for point in row)
        firsts = [row[0] for row in self.scenarios.values()]
        more["in_watts"] = any(isinstance(each, Scenario) and each._array().in_watts for each in firsts)
        result = SweepResult(
            self.parameter, self.values, wssr, status, self.config, value, objectives, **more
        )
        if folder is not None:
            provenance = {
                "device": worker.device.type,
                "code": code_fingerprint(),
                "solvers": {label: both[0] for label, both in prints.items()},
            }
            write_sweep(folder, result, provenance)
        return result

    def _scenarios(
        self, recipe: Recipe, changes: dict[str, Any], design: Mapping[str, Any] | None = None
    ) -> list[Any]:
        """One for each value. `design` has the last word, also on the parameter."""
        if self.parameter in changes:
            raise ValueError(f"its scenario sets {self.parameter}, which is being swept")
        if self.parameter == ITERATION:
            if design:
                raise ValueError("iterations are recorded on the problem solved, so leave out `design`")
            scenarios = [recipe.changed(changes)] * len([whole_number(ITERATION, n, 0) for n in self.values])
        else:
            scenarios = [recipe.changed(changes | {self.parameter: value}, design) for value in self.values]
        for scenario in scenarios:
            if isinstance(scenario, BaseScenario):
                check_size((self.num_drops,), scenario.num_users + scenario.num_eavesdroppers)
        return scenarios

    def _fingerprints(self) -> dict[str, tuple[str, list[str]]]:
        """Of each curve's solver and scenarios, taken before using them can change their state."""
        prints = {}
        for label, solver in self.solvers.items():
            try:
                scenes = self.scenarios[label]
                if label in self.designs:
                    scenes = list(zip(scenes, self.designs[label], strict=True))
                prints[label] = fingerprint(solver), list(map(fingerprint, scenes))
            except OpaqueError as error:
                warnings.warn(
                    f"curve {label!r} will not resume, because a change to it could go unnoticed: {error}",
                    stacklevel=4,
                )
        return prints

    def _point(
        self,
        worker: Worker,
        index: int,
        label: str,
        folder: Path | None,
        prints: tuple[str, list[str]] | None,
    ) -> Point:
        scenario, solver = self.scenarios[label][index], self.solvers[label]
        iteration = self.values[index] if self.parameter == ITERATION else None
        design = self.designs[label][index] if label in self.designs else None
        if folder is None or prints is None:
            return worker.solve(scenario, solver, iteration, design)
        identity = {
            "scenario": prints[1][index],
            "solver": prints[0],
            "iteration": iteration,
            "num_drops": self.num_drops,
            "seed": self.seed,
            "device": worker.device.type,
            "code": code_fingerprint(),
            **self.scoring,
        }
        path = point_path(folder, identity)
        point = read_point(path, identity)
        if point is None:
            point = worker.solve(scenario, solver, iteration, design)
            write_point(path, identity, point)
        return point


def _as_list(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def _check_values(values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"values must be a list, not {values!r:.60}")
    listed = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    if not listed:
        raise ValueError("values is empty")
    return listed


def check_device(device: torch.device | str) -> torch.device:
    try:
        # PyTorch raises all of these for a device that is misspelt, absent or without double precision.
        torch.zeros((), dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f"device {str(device)!r} cannot be used: {str(error).splitlines()[0]:.160}"
        ) from None
    return torch.device(device)
