"""Solve one point of a sweep."""

import inspect
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from capatorch._utils.batching import chunks
from capatorch.channels.equality import same_value
from capatorch.delivery import deliver
from capatorch.experiments.points import Point
from capatorch.experiments.recipe import PLAIN_MODEL, PROBLEM_SETTINGS
from capatorch.experiments.result import DELIVERED
from capatorch.objectives import SumRate
from capatorch.problem import Problem
from capatorch.scenarios import Scenario
from capatorch.scenarios.sampling import sample_from
from capatorch.solution import Solution, Status
from capatorch.solvers.compiling import compiled_if_worthwhile
from capatorch.solvers.rescoring import within_limits

NUM_DRAWS = 1000
TARGET_RATE = 1.0
# That of the quantity "outage_rate", where the problem has none.
OUTAGE = 0.05
DROPS_SCORED_AT_ONCE = 256


class Worker:
    """Solves points, and keeps the Gram matrices and histories that later points need again.

    Args:
        num_drops: of each point.
        seed: of the drops.
        device: where to solve.
        num_points: how many each solver has, which decides whether native kernels pay.
        num_draws: fresh truths for each drop that has an uncertainty.
        target_rate: of the outage probability.
    """

    KEPT_PROBLEMS = 4

    def __init__(
        self,
        num_drops: int,
        seed: int,
        device: torch.device,
        num_points: int,
        num_draws: int = NUM_DRAWS,
        target_rate: float = TARGET_RATE,
    ) -> None:
        self.num_drops, self.seed, self.device, self.num_points = num_drops, seed, device, num_points
        self.num_draws, self.target_rate = num_draws, target_rate
        self._problems: deque[tuple[object, Problem]] = deque(maxlen=self.KEPT_PROBLEMS)
        # Under the ids of a scenario and a solver, both of which the sweep keeps alive.
        self._histories: dict[tuple[int, int], Solution] = {}

    @torch.no_grad()
    def solve(self, scenario: Any, solver: nn.Module, iteration: int | None, design: Any = None) -> Point:
        """`design` is a scenario whose levels and model the solver gets in place of the true ones."""
        if iteration is not None:
            return self._at_iteration(scenario, solver, iteration)
        problem = seen = self._problem(scenario)
        if design is not None:
            told = self._problem(design)
            seen = problem.replace(power=told.power, noise=told.noise, **PLAIN_MODEL | told.model)
        solution = _call(compiled_if_worthwhile(solver, seen, self.num_drops * self.num_points), seen)
        solution = _held_to(problem, solution, type(solver).__name__)
        parts = [
            self._score(solution, problem, drops) for drops in chunks(self.num_drops, DROPS_SCORED_AT_ONCE)
        ]
        wssr, status, value, *others = (torch.cat(column).tolist() for column in zip(*parts, strict=True))
        delivered = dict(zip(DELIVERED, others, strict=True))
        return Point(wssr, status, value, problem.objective.name, delivered, problem.uncertainty is not None)

    def _score(self, whole: Solution, whole_problem: Problem, drops: slice) -> tuple[Tensor, ...]:
        """Each drop's WSSR, status and objective's value, and then the quantities of `DELIVERED`."""
        solution, problem, status = whole[drops], whole_problem[drops], whole.status[drops]
        score = solution if whole.problem is whole_problem else solution.evaluate(problem)
        if problem.uncertainty is None:
            if (
                score is not solution
                and (missed := problem.objective.missed(score.secrecy_rates)) is not None
            ):
                status = status.masked_fill(missed & (status != Status.FAILED), Status.INFEASIBLE)
            missing = (score.secrecy_rates < self.target_rate).double().mean(-1)
            missing = missing.masked_fill(score.wssr.isnan(), torch.nan)
            return score.wssr, status, score.value, score.wssr, score.wssr, missing
        seed = self.seed * self.num_drops + drops.start
        delivered = deliver(problem, solution.transmission, score, self.num_draws, seed)
        criterion = delivered.criterion()
        outage_rate = (problem.weights * delivered.quantile(problem.outage or OUTAGE)).sum(-1)
        missing = delivered.outage_probability(self.target_rate).mean(-1)
        return criterion.wssr, status, criterion.value, delivered.mean().wssr, outage_rate, missing

    def _at_iteration(self, scenario: Any, solver: nn.Module, iteration: int) -> Point:
        key = id(scenario), id(solver)
        if key not in self._histories:
            parameters = inspect.signature(solver.forward).parameters.values()
            offers = any(item.name == "history" or item.kind is item.VAR_KEYWORD for item in parameters)
            problem = self._problem(scenario)
            if problem.uncertainty is not None:
                raise ValueError(
                    "a history does not say what is delivered under uncertainty: "
                    "in place of sweeping `iteration`, give each curve its own max_iterations"
                )
            self._histories[key] = _call(solver, problem, **{"history": True} if offers else {})
        solution = self._histories[key]
        if solution.history is None:
            raise ValueError(f"{type(solver).__name__} records no history, so it has no iterations to sweep")
        # Only the WSSR is recorded, whatever the objective.
        wssr = solution.history[:, min(iteration, solution.history.shape[1] - 1)].tolist()
        return Point(wssr, solution.status.tolist(), wssr, SumRate.name, {}, False)

    def _problem(self, scenario: Any) -> Problem:
        # Only of this class is it known that these settings change nothing else.
        shares_drops = type(scenario) is Scenario
        key: object = id(scenario)
        if shares_drops:
            key = {name: value for name, value in vars(scenario).items() if name not in PROBLEM_SETTINGS}
        problem = next((kept for known, kept in self._problems if same_value(known, key)), None)
        if problem is None:
            problem = sample_from(scenario, self.num_drops, seed=self.seed, device=self.device)
            self._problems.append((key, problem))
        return problem.replace(**PLAIN_MODEL | scenario.problem_options()) if shares_drops else problem


def _call(solver: nn.Module, problem: Problem, **options: bool) -> Solution:
    with _evaluating(solver):
        solution = solver(problem, **options)
    if not isinstance(solution, Solution) or solution.wssr.shape != problem.batch_shape:
        raise TypeError(f"{type(solver).__name__} must return a Solution for each drop, not {solution!r:.80}")
    return solution


def _held_to(problem: Problem, solution: Solution, name: str) -> Solution:
    """A module may solve another problem than it was given, such as an estimate. What it delivers counts."""
    if solution.problem is problem:
        return solution
    if (solution.power.sum(-1) + solution.artificial_noise_power > problem.power * (1 + 1e-4)).any():
        raise ValueError(f"{name} uses more power than the problem's budget")
    claimed = solution.to(problem.device, problem.dtype)
    # Artificial noise is sent whether or not the problem allows any.
    sends_noise = claimed.problem.artificial_noise and not problem.artificial_noise
    rescored = within_limits(claimed, problem.replace(artificial_noise=True) if sends_noise else problem)
    is_news = (rescored.status != Status.CONVERGED) & (claimed.status != Status.FAILED)
    rescored.status = rescored.status.where(is_news, claimed.status)
    return rescored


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
