"""The closed-form solvers. Each serves only users of positive weight, and silences nobody for leaking.

They design without regard to the threat or the objective, and are scored under the problem's. A user with
several antennas gets a beam for each of its strongest eigenmodes.
"""

import torch
from torch import Tensor

from capatorch._utils.arguments import positive_number
from capatorch._utils.gram import without_null_space
from capatorch.optim import matched_beams, regularize, regularized_beams, to_coefficients, transmit
from capatorch.optim.directions import measure
from capatorch.optim.modes import as_single_antennas, block_diagonalise
from capatorch.optim.starts import zero_forcing_beams
from capatorch.problem import Problem
from capatorch.solution import Status
from capatorch.solvers.base import Result, Solver


class MRT(Solver):
    r"""Maximum ratio transmission, the paper's start: $J_k \propto h_k^*$, with the budget shared equally.

    Examples:
        >>> ct.MRT()(ct.Problem.from_channels([[1, 1j, 1]], power=1.0, noise=1.0)).wssr.round()
        tensor(2., dtype=torch.float64)
    """

    def solve(self, problem: Problem) -> Tensor:
        problem, combiners = as_single_antennas(problem)
        unit = regularize(problem)
        coefficients = to_coefficients(matched_beams(unit.gram, unit.weights))
        return coefficients if combiners is None else combiners @ coefficients


class RZF(Solver):
    r"""Regularised zero-forcing of users and eavesdroppers alike, with the budget shared equally.

    Beam $k$ is column $k$ of $(H + r \sigma^2 / P)^{-1}$.

    Args:
        regularization: $r$; by default the number of users served, which is the MMSE choice.

    Examples:
        >>> ct.RZF()(ct.Scenario().sample(5)).coefficients.shape
        torch.Size([5, 11, 8])
    """

    def __init__(self, *, regularization: float | None = None) -> None:
        super().__init__()
        self.regularization = (
            None if regularization is None else positive_number("regularization", regularization)
        )

    def solve(self, problem: Problem) -> Tensor:
        problem, combiners = as_single_antennas(problem)
        gram, weights, *_ = regularize(problem)
        beams = regularized_beams(gram, weights, self.regularization)
        # With a singular H the columns lie mostly in its null space, which must not use up their power.
        vectors = to_coefficients(beams._replace(power=torch.ones_like(beams.power)))
        directions = measure(gram, without_null_space(gram, vectors, loaded=True))
        coefficients = to_coefficients(transmit(directions, beams.power, weights))
        return coefficients if combiners is None else combiners @ coefficients


class ZF(Solver):
    r"""Zero-forcing, the paper's (69) and (70): nulls at every other receiver, and weighted water-filling.

    Beam $k$ is column $k$ of $H^{-1}$, and gets the power
    $p_k = (\mu \alpha_k - \sigma_k^2 [H^{-1}]_{kk})^+$ at the level $\mu$ that spends the budget.

    A user whose channel lies in the span of the others' stays silent, and its sample gets
    `Status.NO_ZERO_FORCING`. For users with several antennas this is block diagonalisation.

    Examples:
        >>> bool(ct.ZF()(ct.Scenario().sample(5)).leakage.max() < 1e-9)
        True
    """

    def solve(self, problem: Problem) -> Result:
        if problem.user_antennas > 1:
            coefficients, exists = block_diagonalise(problem)
        else:
            beams, exists = zero_forcing_beams(regularize(problem))
            coefficients = to_coefficients(beams)
        return Result(coefficients, torch.where(exists.all(-1), 0, int(Status.NO_ZERO_FORCING)))
