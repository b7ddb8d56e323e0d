"""Hold the answer of any module to the problem that it was given."""

from capatorch.problem import Problem
from capatorch.solution import Solution


def within_limits(claimed: Solution, problem: Problem) -> Solution:
    """The currents of `claimed`, scaled down to the budget and limits of `problem`.

    The result's problem is `problem` itself, unless a continuous aperture's currents were made for other
    receivers, such as an estimate's. Only with those are they kept whole, so `evaluate` must score them.
    """
    if not (problem._has_ports or claimed.to(problem.dtype)._has_receivers_of(problem)):
        problem = claimed.problem.to(problem.dtype).replace(
            power=problem.power,
            artificial_noise=problem.artificial_noise,
            constraints=problem.constraints,
            validate=False,
        )
    return Solution.from_solution(problem, claimed)
