"""What the solvers that iterate to convergence share."""

from typing import Any, Literal

import torch
from torch import Tensor, nn

from capatorch._preparing import FromPositions
from capatorch._utils import records
from capatorch._utils.arguments import one_of, positive_number, whole_number
from capatorch._utils.limits import FLOOR_SLACK, MAX_DESIGN_DRAWS, check_limit
from capatorch._utils.tensors import surely_all
from capatorch.channels.links import Geometry
from capatorch.constraints import rate_floors
from capatorch.delivery import floor_draws
from capatorch.draws import check_tail, design_draws
from capatorch.optim.ascent import Ascent, Point, Step, ascend
from capatorch.optim.beams import (
    Beams,
    clamped_objective,
    from_coefficients,
    silence_insecure,
    to_coefficients,
)
from capatorch.optim.general.model import UnitModel, prepare, working_size
from capatorch.optim.general.reception import PENALTY, candidate_of, loads_of
from capatorch.optim.general.starts import Start, resume
from capatorch.optim.implicit import attach_implicit_gradient
from capatorch.optim.starts import STARTS, matched_beams, zero_forcing_beams
from capatorch.optim.unit import UnitProblem, regularize
from capatorch.problem import Problem
from capatorch.solution import Solution
from capatorch.solvers import general
from capatorch.solvers.base import PrecoderResult, Result, Solver, WarmStart
from capatorch.solvers.compiling import with_kernels
from capatorch.solvers.kernels import try_kernel, with_accelerator

Init = Literal["auto", "search", "rzf", "zf", "mrt"] | nn.Module | WarmStart
Gradient = Literal["auto", "unrolled", "implicit"]

# The last slow samples of a chunk iterate almost alone, so large chunks spread that cost.
CHUNKS_AT_ONCE = 8


class IterativeSolver(Solver):
    designs_for_uncertainty = True
    num_draws: int | None = None
    _auto_start = "search"
    # Whether a warm start is only one start of many, and the draws as a multiple of the usual number.
    _searches = False
    _draws_multiple = 1

    def __init__(
        self,
        *,
        init: Init,
        max_iterations: int,
        tolerance: float | None,
        gradient: Gradient,
        num_draws: int | None = None,
    ) -> None:
        super().__init__()
        if init is None:
            raise TypeError("init must be the name of a start, a solver or a warm start, not None")
        self.init = one_of("init", init, ("auto", *STARTS)) if isinstance(init, str) else init
        self.max_iterations = whole_number("max_iterations", max_iterations, 0)
        self.tolerance = (
            None if tolerance is None else positive_number("tolerance", tolerance, allow_zero=True)
        )
        self.gradient = one_of("gradient", gradient, ("auto", "unrolled", "implicit"))
        if num_draws is not None:
            self.num_draws = whole_number("num_draws", num_draws, 2)
            check_limit("num_draws", self.num_draws, MAX_DESIGN_DRAWS)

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
            return 2 * working_size(problem, self._num_draws(problem))
        return super()._chunk_size(problem) * CHUNKS_AT_ONCE

    def _num_draws(self, problem: Problem) -> int:
        if problem.uncertainty is None:
            return 1
        if rate_floors(problem) is not None:
            if self.num_draws not in (None, count := floor_draws(problem.outage)):
                raise ValueError(
                    f"rate floors under uncertainty are judged on {count} draws, so leave out num_draws"
                )
            return count
        if self.num_draws is not None and problem.outage is not None:
            check_tail(self.num_draws, problem.outage)
        # The table's covariance is exact with twice as many draws as a row of errors has entries.
        placed = isinstance(problem.links, Geometry | FromPositions)
        entries = 0 if placed else 2 * (problem._num_ports or 0)
        return self.num_draws or max(entries, design_draws(problem.outage, self._draws_multiple))

    def _solve_general(
        self, problem: Problem, warm_start: Tensor | None, warm_precoder: Tensor | None, history: bool
    ) -> Result | PrecoderResult:
        """Run the general iteration. A sample whose errors are zero, or whose constraints do not bind, gets
        exactly the answer of the problem without them."""
        model = prepare(problem, self._num_draws(problem), self.tolerance or 0.0)
        warm = general.given_start(model, problem, warm_start, warm_precoder)
        if self._compiled is not None and not history:
            model = with_accelerator(self, model, warm)

        def solve_simpler(**changes: Any) -> Result | PrecoderResult:
            return self._solve_any(problem._with(**changes), warm_start, warm_precoder, history)

        known, simpler = [], []
        if problem.uncertainty is not None and not surely_all(
            ~(certain := general.is_certain(model, problem))
        ):
            simpler.append((certain, solve_simpler(uncertainty=None, outage=None)))
        if problem.constraints:
            relaxed = solve_simpler(constraints=())
            known.append(general.as_precoder(model, problem, relaxed))
            within = loads_of(model, known[0].detach()).amax(1) <= 1 + FLOOR_SLACK[model.snr.dtype]
            simpler.insert(0, (within & (candidate_of(model, known[0].detach()).score > -PENALTY), relaxed))

        result: Result | PrecoderResult | None = None
        if not any(surely_all(chosen) for chosen, _ in simpler):
            if warm is None and self.init in general.CLOSED_FORMS:
                warm = general.given_start(model, problem, general.closed_form(str(self.init), problem), None)
            budget = general.Budget(self.max_iterations, self.tolerance, self.gradient)
            ascent = general.best_ascent(model, self._starts(model, problem, warm, known), budget, history)
            if self.init == "auto" and (warm is None or self._searches):
                ascent = general.with_rivals(model, general.with_continuation(model, ascent, budget), problem)
            result = general.to_result(model, ascent.best.precoder, *ascent[2:])
        for chosen, answer in simpler:
            if result is not None or surely_all(chosen):
                result = general.take_where(chosen, model, problem, answer, result)
        assert result is not None
        return result

    def _starts(
        self, model: UnitModel, problem: Problem, warm: Tensor | None, known: list[Tensor]
    ) -> list[list[Start]]:
        """Groups of starts. `known` are answers to simpler problems."""
        if warm is not None:
            return [[resume(model, warm)]]
        groups = general.groups_of_starts(model, 0)
        relaxed = [resume(model, precoder) for precoder in known]
        return [*groups, relaxed] if model.has_floors and relaxed else [[*relaxed, *groups[0]], *groups[1:]]

    def _ascend(self, problem: UnitProblem, start: Beams | None, history: bool) -> Ascent:
        if start is None:
            start = STARTS[self._auto_start if self.init == "auto" else str(self.init)](problem)
        return ascend(
            self._step(), problem, Point.at(start, problem), self.max_iterations, self.tolerance, history
        )

    def solve(
        self,
        problem: Problem,
        warm_start: Tensor | None = None,
        history: bool = False,
        warm_precoder: Tensor | None = None,
    ) -> Result | PrecoderResult:
        if warm_start is None and not isinstance(self.init, str):
            raise TypeError(
                f"{type(self).__name__}.solve must take warm_start and pass it on, since init is not a name"
            )
        return self._solve_any(problem, warm_start, warm_precoder, history)

    def _solve_any(
        self, problem: Problem, warm_start: Tensor | None, warm_precoder: Tensor | None, history: bool
    ) -> Result | PrecoderResult:
        if not problem.is_paper_model:
            return self._solve_general(
                problem, warm_start, warm_precoder if problem._needs_basis else None, history
            )
        # A compiled solver comes here with a simpler problem than the caller's, such as that without noise.
        if (
            self._compiled is not None
            and not history
            and (found := try_kernel(self, problem, warm_start)) is not None
        ):
            return Result(found.coefficients, found.status, found.iterations)
        unit = regularize(problem)
        start = None if warm_start is None else from_coefficients(unit, warm_start)
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.gradient != "implicit"):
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
