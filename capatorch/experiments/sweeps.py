"""Solve the same drops for every value of a parameter and every curve."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from capatorch._utils.arguments import one_of, whole_number
from capatorch.experiments.curve import Curve, describe_curve, solver_of
from capatorch.experiments.fingerprint import OpaqueError, code_fingerprint, fingerprint
from capatorch.experiments.output import prepare_folder, write_sweep
from capatorch.experiments.points import Point, point_path, read_point, write_point
from capatorch.experiments.result import SweepResult
from capatorch.experiments.settings import (
    AnyScenario,
    blame,
    change,
    describe_scenario,
    parameters_of,
    plain,
)
from capatorch.problem import Problem, check_size
from capatorch.scenarios import FadingScenario
from capatorch.solvers.base import Solver

ITERATION = "iteration"


def sweep(
    scenario: AnyScenario,
    parameter: str,
    values: Iterable[Any],
    curves: Mapping[str, Curve | Solver | str],
    *,
    num_drops: int = 200,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
    device: torch.device | str = "cpu",
    progress: bool = True,
) -> SweepResult:
    """The WSSR of each curve, over `num_drops` drops in double precision, at each of `values`.

    Args:
        scenario: a `Scenario` or `FadingScenario`.
        parameter: one of its fields, "area" for a square aperture, or "iteration" for convergence.
        values: in SI units.
        curves: for each label, a `Curve`, a solver or the name of one.
        num_drops: at least 2.
        seed: of the drops.
        output: a folder for the figure, the numbers and the config. Each finished point is kept there,
            and reused by any later sweep in which all that decides it is the same.
        device: where to solve.
        progress: show a progress bar.
    """
    plan = Sweep(scenario, parameter, values, curves, num_drops=num_drops, seed=seed)
    return plan.run(output, device=device, progress=progress)


class Sweep:
    """A sweep whose every setting has been checked, so that a mistake costs no computing."""

    def __init__(
        self,
        scenario: AnyScenario,
        parameter: str,
        values: Iterable[Any],
        curves: Mapping[str, Curve | Solver | str],
        *,
        num_drops: int,
        seed: int,
        name: str | None = None,
    ) -> None:
        if not isinstance(scenario, AnyScenario):
            raise TypeError(f"scenario must be a Scenario or FadingScenario, not {type(scenario).__name__}")
        self.parameter = one_of("parameter", parameter, [*parameters_of(scenario), ITERATION])
        self.values = _check_values(values)
        self.num_drops, self.seed = whole_number("num_drops", num_drops, 2), whole_number("seed", seed, 0)
        if not isinstance(curves, Mapping) or not curves:
            raise ValueError(f"curves must map at least one label to its solver, not {curves!r:.60}")
        self.solvers: dict[str, Solver] = {}
        self.scenarios: dict[str, list[AnyScenario]] = {}
        descriptions = {}
        for label, given in curves.items():
            if not isinstance(label, str) or not label:
                raise TypeError(f"a curve's label must be text, not {label!r}")
            with blame(f"curve {label!r}"):
                curve = given if isinstance(given, Curve) else Curve(given)
                self.solvers[label], descriptions[label] = solver_of(curve), describe_curve(curve)
                self.scenarios[label] = [self._scenario_at(value, scenario, curve) for value in self.values]
        self.name = name
        self.config = ({"name": name} if name else {}) | {
            "channel": "fading" if isinstance(scenario, FadingScenario) else "geometric",
            "scenario": describe_scenario(scenario),
            "parameter": parameter,
            "values": self.values,
            "curves": descriptions,
            "num_drops": self.num_drops,
            "seed": self.seed,
        }

    def run(
        self, output: str | os.PathLike[str] | None, *, device: torch.device | str, progress: bool
    ) -> SweepResult:
        worker = _Worker(self.num_drops, self.seed, check_device(device))
        folder = None if output is None else prepare_folder(output)
        prints = {} if folder is None else self._fingerprints()
        points: dict[str, list[Point]] = {label: [] for label in self.solvers}
        steps = [(index, label) for index in range(len(self.values)) for label in self.solvers]
        with tqdm(steps, desc=self.name or self.parameter, unit="point", disable=not progress) as bar:
            for index, label in bar:
                store = folder if label in prints else None
                points[label].append(self._point(worker, index, label, store, prints.get(label)))
        wssr = {label: np.array([point.wssr for point in row]) for label, row in points.items()}
        status = {label: np.array([point.status for point in row]) for label, row in points.items()}
        result = SweepResult(self.parameter, self.values, wssr, status, self.config)
        if folder is not None:
            provenance = {"device": worker.device.type, "code": code_fingerprint(), "solvers": prints}
            write_sweep(folder, result, provenance)
        return result

    def _scenario_at(self, value: Any, base: AnyScenario, curve: Curve) -> AnyScenario:
        if self.parameter in curve.scenario:
            raise ValueError(f"its scenario sets {self.parameter}, which is being swept")
        if self.parameter == ITERATION:
            whole_number(ITERATION, value, 0)
        swept = {} if self.parameter == ITERATION else {self.parameter: value}
        scenario = change(base, {**curve.scenario, **swept})
        check_size((self.num_drops,), scenario.num_users + scenario.num_eavesdroppers)
        return scenario

    def _fingerprints(self) -> dict[str, str]:
        prints = {}
        for label, solver in self.solvers.items():
            try:
                fingerprint(self.scenarios[label])
                prints[label] = fingerprint(solver)
            except OpaqueError as error:
                warnings.warn(
                    f"curve {label!r} will not resume, because a change to it could go unnoticed: {error}",
                    stacklevel=4,
                )
        return prints

    def _point(
        self, worker: "_Worker", index: int, label: str, folder: Path | None, solver_print: str | None
    ) -> Point:
        scenario, solver = self.scenarios[label][index], self.solvers[label]
        iteration = self.values[index] if self.parameter == ITERATION else None
        if folder is None:
            return worker.solve(scenario, solver, iteration)
        identity = {
            "scenario": fingerprint(scenario),
            "solver": solver_print,
            "iteration": iteration,
            "num_drops": self.num_drops,
            "seed": self.seed,
            "device": worker.device.type,
            "code": code_fingerprint(),
        }
        path = point_path(folder, identity)
        point = read_point(path, identity)
        if point is None:
            point = worker.solve(scenario, solver, iteration)
            write_point(path, identity, point)
        return point


class _Worker:
    """Solves points, and keeps the Gram matrices and histories that later points need again."""

    KEPT_PROBLEMS = 4

    def __init__(self, num_drops: int, seed: int, device: torch.device) -> None:
        self.num_drops, self.seed, self.device = num_drops, seed, device
        self._problems: dict[str, Problem] = {}
        self._histories: dict[tuple[str, Solver], tuple[torch.Tensor, list[int]]] = {}

    @torch.no_grad()
    def solve(self, scenario: AnyScenario, solver: Solver, iteration: int | None) -> Point:
        if iteration is None:
            solution = solver(self._problem(scenario))
            return Point(solution.wssr.tolist(), solution.status.tolist())
        key = repr(describe_scenario(scenario)), solver
        if key not in self._histories:
            solution = solver(self._problem(scenario), history=True)
            if solution.history is None:
                raise ValueError(
                    f"{type(solver).__name__} records no history, so it has no iterations to sweep"
                )
            self._histories[key] = solution.history, solution.status.tolist()
        history, status = self._histories[key]
        return Point(history[:, min(iteration, history.shape[1] - 1)].tolist(), status)

    def _problem(self, scenario: AnyScenario) -> Problem:
        key = repr(describe_scenario(scenario) | {"power": None, "noise": None})
        if key not in self._problems:
            if len(self._problems) == self.KEPT_PROBLEMS:
                del self._problems[next(iter(self._problems))]
            self._problems[key] = scenario.sample(self.num_drops, seed=self.seed, device=self.device)
        return self._problems[key].replace(power=scenario.power, noise=scenario.noise)


def _check_values(values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"values must be a list, not {values!r:.60}")
    listed = [plain(value) for value in values]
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
