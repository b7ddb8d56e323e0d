"""Solve one point of a sweep."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from capatorch.experiments.points import Point
from capatorch.experiments.recipe import CHANNELS, PROBLEM_SETTINGS
from capatorch.metrics import Score
from capatorch.objectives import SumRate
from capatorch.problem import Problem
from capatorch.scenarios.sampling import sample_from
from capatorch.solution import Solution, Status
from capatorch.solvers.compiling import compiled_if_worthwhile


class Worker:
    """Solves points, and keeps the Gram matrices and histories that later points need again.

    Args:
        num_drops: of each point.
        seed: of the drops.
        device: where to solve.
        num_points: how many each solver has, which decides whether native kernels pay.
    """

    KEPT_PROBLEMS = 4

    def __init__(self, num_drops: int, seed: int, device: torch.device, num_points: int) -> None:
        self.num_drops, self.seed, self.device, self.num_points = num_drops, seed, device, num_points
        self._problems: dict[object, Problem] = {}
        # Under the ids of a scenario and a solver, both of which the sweep keeps alive.
        self._histories: dict[tuple[int, int], Solution] = {}

    @torch.no_grad()
    def solve(self, scenario: Any, solver: nn.Module, iteration: int | None) -> Point:
        if iteration is not None:
            return self._at_iteration(scenario, solver, iteration)
        problem = self._problem(scenario)
        solution = _call(compiled_if_worthwhile(solver, problem, self.num_drops * self.num_points), problem)
        score, status = _on_truth(solution, problem, type(solver).__name__)
        return Point(score.wssr.tolist(), status.tolist(), score.value.tolist(), problem.objective.name)

    def _at_iteration(self, scenario: Any, solver: nn.Module, iteration: int) -> Point:
        key = id(scenario), id(solver)
        if key not in self._histories:
            parameters = inspect.signature(solver.forward).parameters.values()
            offers = any(item.name == "history" or item.kind is item.VAR_KEYWORD for item in parameters)
            self._histories[key] = _call(
                solver, self._problem(scenario), **{"history": True} if offers else {}
            )
        solution = self._histories[key]
        if solution.history is None:
            raise ValueError(f"{type(solver).__name__} records no history, so it has no iterations to sweep")
        # Only the WSSR is recorded, whatever the objective.
        wssr = solution.history[:, min(iteration, solution.history.shape[1] - 1)].tolist()
        return Point(wssr, solution.status.tolist(), wssr, SumRate.name)

    def _problem(self, scenario: Any) -> Problem:
        # Only of our own two classes is it known that these settings change nothing else.
        is_ours = type(scenario) in CHANNELS.values()
        key: object = id(scenario)
        if is_ours:
            kept = {name: value for name, value in vars(scenario).items() if name not in PROBLEM_SETTINGS}
            key = repr([value.tolist() if hasattr(value, "tolist") else value for value in kept.values()])
        if key not in self._problems:
            if len(self._problems) == self.KEPT_PROBLEMS:
                del self._problems[next(iter(self._problems))]
            self._problems[key] = sample_from(scenario, self.num_drops, seed=self.seed, device=self.device)
        problem = self._problems[key]
        return problem.replace(**scenario.problem_options()) if is_ours else problem


def _call(solver: nn.Module, problem: Problem, **options: bool) -> Solution:
    with _evaluating(solver):
        solution = solver(problem, **options)
    if not isinstance(solution, Solution) or solution.wssr.shape != problem.batch_shape:
        raise TypeError(f"{type(solver).__name__} must return a Solution for each drop, not {solution!r:.80}")
    return solution


def _on_truth(solution: Solution, problem: Problem, name: str) -> tuple[Score, torch.Tensor]:
    """A module may solve another problem than it was given, such as an estimate. What it delivers counts."""
    if solution.problem is problem:
        return solution, solution.status
    if (solution.power.sum(-1) + solution.artificial_noise_power > problem.power * (1 + 1e-4)).any():
        raise ValueError(f"{name} uses more power than the problem's budget")
    score = solution.to(problem.device, problem.dtype).evaluate(problem)
    status = solution.status.to(problem.device)
    if (missed := problem.objective.missed(score.secrecy_rates)) is not None:
        status = status.masked_fill(missed & (status != Status.FAILED), Status.INFEASIBLE)
    return score, status


@contextmanager
def _evaluating(solver: nn.Module) -> Iterator[None]:
    """Without dropout, and without touching a batch norm's statistics."""
    modes = [(module, module.training) for module in solver.modules()]
    solver.eval()
    try:
        yield
    finally:
        for module, mode in modes:
            module.training = mode
