"""The unrolled network on models other than the paper's."""

from torch import Tensor

from capatorch.problem import Problem
from capatorch.solvers.base import Result, Solver


def run_general_layers(network: Solver, problem: Problem, warm_start: Tensor | None, history: bool) -> Result:
    raise ValueError("this network serves only the paper's model")
