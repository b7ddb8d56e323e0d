"""What the solvers that iterate to convergence share."""

from typing import Literal

import torch
from torch import Tensor, nn

from capatorch._utils import records
from capatorch._utils.arguments import one_of, positive_number, whole_number
from capatorch.optim.ascent import Ascent, Point, Step, ascend
from capatorch.optim.beams import (
    Beams,
    clamped_objective,
    from_coefficients,
    silence_insecure,
    to_coefficients,
)
from capatorch.optim.general.model import working_size
from capatorch.optim.implicit import attach_implicit_gradient
from capatorch.optim.starts import STARTS, matched_beams, zero_forcing_beams
from capatorch.optim.unit import UnitProblem, regularize
from capatorch.problem import Problem
from capatorch.solution import Solution
from capatorch.solvers.base import Result, Solver, WarmStart
from capatorch.solvers.compiling import with_kernels
from capatorch.solvers.general import solve_general

Init = Literal["auto", "search", "rzf", "zf", "mrt"] | nn.Module | WarmStart
Gradient = Literal["unrolled", "implicit"]

# The last slow samples of a chunk iterate almost alone, so large chunks spread that cost.
CHUNKS_AT_ONCE = 8


class IterativeSolver(Solver):
    _auto_start = "search"

    def __init__(
        self, *, init: Init, max_iterations: int, tolerance: float | None, gradient: Gradient
    ) -> None:
        super().__init__()
        if init is None:
            raise TypeError("init must be the name of a start, a solver or a warm start, not None")
        self.init = one_of("init", init, ("auto", *STARTS)) if isinstance(init, str) else init
        self.max_iterations = whole_number("max_iterations", max_iterations, 0)
        self.tolerance = (
            None if tolerance is None else positive_number("tolerance", tolerance, allow_zero=True)
        )
        self.gradient = one_of("gradient", gradient, ("unrolled", "implicit"))

    def forward(
        self, problem: Problem, warm_start: WarmStart | None = None, *, history: bool = False
    ) -> Solution:
        if warm_start is None and not isinstance(self.init, str):
            if isinstance(self.init, nn.Module):
                warm_start = (with_kernels(self.init) if self._compiled else self.init)(problem)
            else:
                warm_start = self.init
        return super().forward(problem, warm_start, history=history)

    def extra_repr(self) -> str:
        init = f"init={self.init!r}, " if isinstance(self.init, str) else ""
        return f"{init}max_iterations={self.max_iterations}, tolerance={self.tolerance}"

    def _step(self) -> Step:
        raise NotImplementedError

    def _needs_rank(self) -> bool:
        return True

    def _chunk_size(self, problem: Problem) -> int:
        if not problem.is_paper_model:
            return working_size(problem.gram, problem.num_eavesdroppers) * 2
        return super()._chunk_size(problem) * CHUNKS_AT_ONCE

    def _solve_general(self, problem: Problem, warm_start: Tensor | None, history: bool) -> Result:
        return solve_general(self, problem, warm_start, history)

    def _ascend(self, problem: UnitProblem, start: Beams | None, history: bool) -> Ascent:
        if start is None:
            start = STARTS[self._auto_start if self.init == "auto" else str(self.init)](problem)
        return ascend(
            self._step(), problem, Point.at(start, problem), self.max_iterations, self.tolerance, history
        )

    def solve(self, problem: Problem, warm_start: Tensor | None = None, history: bool = False) -> Result:
        if warm_start is None and not isinstance(self.init, str):
            raise TypeError(
                f"{type(self).__name__}.solve must take warm_start and pass it on, since init is not a name"
            )
        if not problem.is_paper_model:
            return self._solve_general(problem, warm_start, history)
        unit = regularize(problem)
        start = None if warm_start is None else from_coefficients(unit, warm_start)
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.gradient == "unrolled"):
            beams, status, iterations, trail = self._ascend(unit, start, history)
        if self.gradient == "implicit":
            beams = attach_implicit_gradient(unit, records.apply(torch.Tensor.detach, beams))
        beams = silence_insecure(beams, unit.weights)
        if start is None and self.init == "auto":
            matched = silence_insecure(matched_beams(unit.gram, unit.weights), unit.weights)
            for rival in (zero_forcing_beams(unit)[0], matched):
                better = clamped_objective(rival, unit.weights) > clamped_objective(beams, unit.weights)
                beams = records.choose(better, rival, beams)
        return Result(
            to_coefficients(beams), status, iterations, *(() if trail is None else trail.unbind(-1))
        )
