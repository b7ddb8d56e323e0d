"""The paper's method."""

import torch
from torch import Tensor

from capatorch.optim.ascent import Ascent, Point, Step, ascend, exact_step
from capatorch.optim.beams import Beams, clamped_objective, transmit
from capatorch.optim.iteration import iterate
from capatorch.optim.starts import matched_beams
from capatorch.optim.unit import UnitProblem
from capatorch.problem import Problem
from capatorch.solvers.base import Result
from capatorch.solvers.iterative import Gradient, Init, IterativeSolver


class FPBCD(IterativeSolver):
    r"""Fractional programming by block coordinate descent: the paper's Algorithm 1, for the paper's model.

    An iteration updates the prices $A_k$ and $C_k$ by (32), (34) and (36), and then the currents by (51):

    $$w_k = \sqrt{b_k (1 + \gamma_k) A_k} \, (\lambda I + D_k^2 H)^{-1} e_k, \qquad
    D_k^2 = \mathrm{diag}(A_1 \dots A_K, C_k \dots C_k),$$

    where $\lambda$ is the root of the power equation (60). The objective never falls, and the result is
    differentiable in everything that made the problem.

    Args:
        init: "rzf", "zf", "mrt", "search" (for whom to serve), another solver, or a warm start. "auto"
            starts from RZF, and returns ZF's or MRT's answer for any sample where that ends up better.
        max_iterations: the most iterations for any sample.
        tolerance: a sample stops once its objective rises by no more than this share. It is
            `CONVERGED` only if `optim.power_gap` is within ten tolerances too, and far less at a suspected
            saddle. None runs every iteration and never waits for the device.
        gradient: "unrolled" differentiates the iterations that ran. "implicit" differentiates the
            fixed point, in memory that does not grow with them; it is as accurate as the convergence.
        as_printed: run the paper's Algorithm 1 with its errors, which docs/departures.md lists.

    Examples:
        >>> solution = ct.FPBCD(init="mrt", max_iterations=5)(ct.Scenario().sample(3), history=True)
        >>> solution.history.shape
        torch.Size([3, 6])
        >>> bool((solution.objective_history.diff() >= 0).all())
        True
    """

    designs_for_uncertainty = False
    _auto_start = "rzf"

    def __init__(
        self,
        *,
        init: Init = "auto",
        max_iterations: int = 200,
        tolerance: float | None = 1e-5,
        gradient: Gradient = "unrolled",
        as_printed: bool = False,
    ) -> None:
        if as_printed:
            if (
                not (isinstance(init, str) and init in ("auto", "mrt"))
                or gradient == "implicit"
                or max_iterations == 0
            ):
                raise ValueError("as_printed needs init='mrt', gradient='unrolled' and max_iterations ≥ 1")
            init = "mrt"
        super().__init__(init=init, max_iterations=max_iterations, tolerance=tolerance, gradient=gradient)
        self.as_printed = as_printed

    def _step(self) -> Step:
        return _printed_step if self.as_printed else exact_step

    def _solve_general(
        self, problem: Problem, warm_start: Tensor | None, warm_precoder: Tensor | None, history: bool
    ) -> Result:
        raise ValueError(
            f"FPBCD's exact bisection serves only the paper's model, not {problem.departures}: "
            "use AcceleratedFP or MultiStart"
        )

    def _ascend(self, problem: UnitProblem, start: Beams | None, history: bool) -> Ascent:
        if self.as_printed and start is None:
            matched = matched_beams(problem.gram, problem.weights)
            start = transmit(
                matched.directions,
                problem.reachable[:, : problem.num_users].to(matched.power),
                problem.weights,
            )
            return ascend(
                _printed_step,
                problem,
                _printed_point(start, problem),
                self.max_iterations,
                self.tolerance,
                history,
            )
        return super()._ascend(problem, start, history)


def _printed_point(beams: Beams, problem: UnitProblem) -> Point:
    return Point(beams, clamped_objective(beams, problem.weights).detach())


def _printed_step(problem: UnitProblem, point: Point) -> Point:
    beams = point.beams
    secure_weights = torch.where(beams.sinr >= beams.leaked, problem.weights, 0.0)
    beams = transmit(beams.directions, beams.power, secure_weights)
    # The printed leakage term has 1 where it should have b_k.
    beams = beams._replace(leakage_price=1 / (problem.total_weight * (1 + beams.leaked)))
    return _printed_point(iterate(problem.gram, secure_weights, beams, exact=True), problem)
