"""What the solvers that iterate to convergence share."""

from typing import Literal

import torch

from capatorch._utils import records
from capatorch._utils.arguments import one_of, positive_number, whole_number
from capatorch.optim.ascent import Ascent, Point, Step, ascend
from capatorch.optim.beams import Beams, clamped_objective, secure_power, to_unit_coefficients, transmit
from capatorch.optim.implicit import attach_implicit_gradient
from capatorch.optim.starts import matched_beams, regularized_beams, zero_forcing_beams
from capatorch.optim.unit import UnitProblem
from capatorch.problem import Problem
from capatorch.solution import Solution
from capatorch.solvers.base import Outcome, Solver, WarmStart

Init = Literal["auto", "rzf", "zf", "mrt"] | Solver | WarmStart
Gradient = Literal["unrolled", "implicit"]

# The last slow samples of a chunk iterate almost alone, so large chunks spread that cost.
CHUNKS_AT_ONCE = 8


class IterativeSolver(Solver):
    def __init__(
        self, *, init: Init, max_iterations: int, tolerance: float | None, gradient: Gradient
    ) -> None:
        super().__init__()
        if init is None:
            raise TypeError("init must be 'auto', 'rzf', 'zf', 'mrt', a solver or a warm start, not None")
        self.init = one_of("init", init, ("auto", "rzf", "zf", "mrt")) if isinstance(init, str) else init
        self.max_iterations = whole_number("max_iterations", max_iterations, 0)
        self.tolerance = (
            None if tolerance is None else positive_number("tolerance", tolerance, allow_zero=True)
        )
        self.gradient = one_of("gradient", gradient, ("unrolled", "implicit"))

    def forward(
        self, problem: Problem, warm_start: WarmStart | None = None, *, history: bool = False
    ) -> Solution:
        if warm_start is None and not isinstance(self.init, str):
            warm_start = self.init(problem) if isinstance(self.init, Solver) else self.init
        return super().forward(problem, warm_start, history=history)

    def extra_repr(self) -> str:
        init = f"init={self.init!r}, " if isinstance(self.init, str) else ""
        return f"{init}max_iterations={self.max_iterations}, tolerance={self.tolerance}"

    def _step(self) -> Step:
        raise NotImplementedError

    def _chunk_size(self, problem: Problem) -> int:
        return super()._chunk_size(problem) * CHUNKS_AT_ONCE

    def _ascend(self, problem: UnitProblem, start: Beams | None, history: bool) -> Ascent:
        if start is None and self.init == "mrt":
            start = matched_beams(problem)
        elif start is None and self.init == "zf":
            start, _ = zero_forcing_beams(problem)
        elif start is None:
            start = regularized_beams(problem.gram, problem.weights)
        return ascend(
            self._step(), problem, Point.at(start, problem), self.max_iterations, self.tolerance, history
        )

    def _solve(self, problem: UnitProblem, start: Beams | None, history: bool) -> Outcome:
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.gradient == "unrolled"):
            beams, status, iterations, trail = self._ascend(problem, start, history)
        if self.gradient == "implicit":
            beams = attach_implicit_gradient(problem, records.apply(torch.Tensor.detach, beams))
        beams = _silence(beams, problem)
        if start is None and self.init == "auto":
            for rival in (zero_forcing_beams(problem)[0], _silence(matched_beams(problem), problem)):
                better = clamped_objective(rival, problem.weights) > clamped_objective(beams, problem.weights)
                beams = records.choose(better, rival, beams)
        return Outcome(to_unit_coefficients(beams.directions, beams.power), status, iterations, trail)


def _silence(beams: Beams, problem: UnitProblem) -> Beams:
    return transmit(beams.directions, secure_power(beams, problem.weights), problem.weights)
