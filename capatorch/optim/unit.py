"""A problem as the iteration wants it."""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.gram import make_definite
from capatorch.problem import Problem


class UnitProblem(NamedTuple):
    """Unit noise, a unit budget, one batch axis, and nothing left that could divide by zero.

    Attributes:
        gram: [B, N, N], positive definite. A receiver with no path has a channel of its own.
        weights: [B, K], the paper's b_k: they sum to 1, or are all zero. A user with no path has weight zero.
        total_weight: [B, 1], what the weights were divided by.
        reachable: [B, N], false for a receiver with no path.
    """

    gram: Tensor
    weights: Tensor
    total_weight: Tensor
    reachable: Tensor

    @property
    def num_users(self) -> int:
        return self.weights.shape[1]


def regularize(problem: Problem) -> UnitProblem:
    """Prepare the problem that `Solver.solve` gets: load the Gram matrix's diagonal, and scale the weights.

    The loading is just above rounding. It makes a singular matrix definite, so that growth of the
    coefficients in its null space costs power.

    Examples:
        >>> problem = ct.Problem.from_channels(torch.eye(2), power=1.0, noise=1.0, weights=[3.0, 1.0])
        >>> ct.optim.regularize(problem[None]).weights.tolist()
        [[0.75, 0.25]]
    """
    gram, reachable = make_definite(problem.gram)
    weights = problem.weights * reachable[:, : problem.num_users]
    total = weights.sum(-1, keepdim=True)
    total = torch.where(total > 0, total, 1.0)
    return UnitProblem(gram, weights / total, total, reachable)
