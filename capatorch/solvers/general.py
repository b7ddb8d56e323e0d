"""The iterative solvers on models other than the paper's."""

from torch import Tensor

from capatorch.problem import Problem
from capatorch.solvers.base import Result, Solver


def solve_general(solver: Solver, problem: Problem, warm_start: Tensor | None, history: bool) -> Result:
    raise ValueError(f"{type(solver).__name__} serves only the paper's model")
