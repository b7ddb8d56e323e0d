"""The classical way to use artificial noise."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.arguments import positive_number
from capatorch._utils.gram import make_definite, without_null_space
from capatorch._utils.tensors import identity
from capatorch.metrics import beam_power
from capatorch.problem import Problem
from capatorch.solvers.base import Solver
from capatorch.solvers.baselines import RZF

# Each direction of the null space has the power 1, and one that only diagonal loading made has none.
LEAST_DIMENSION = 0.5


class NullSpaceNoise(Solver):
    r"""RZF beams that ignore the eavesdroppers, and artificial noise that no user hears.

    The noise has the covariance $\varphi P \, \Pi / \mathrm{tr}\, \Pi$, where $\Pi$ projects on the users'
    null space within the span of all receivers' channels. The rest of the null space reaches nobody, and on
    a continuous aperture has no end. Where there is no such null space, the beams get the whole budget.

    Args:
        noise_share: $\varphi$, the share of the budget that is sent as noise.

    Examples:
        >>> problem = ct.Scenario().sample(3).replace(artificial_noise=True)
        >>> solution = ct.NullSpaceNoise(noise_share=0.25)(problem)
        >>> torch.allclose(solution.artificial_noise_power, problem.power / 4)
        True
    """

    def __init__(self, *, noise_share: float = 0.2) -> None:
        super().__init__()
        self.noise_share = positive_number("noise_share", noise_share, allow_zero=True)
        if self.noise_share >= 1:
            raise ValueError(
                f"noise_share must be below 1, which leaves nothing for the beams, not {noise_share}"
            )

    def extra_repr(self) -> str:
        return f"noise_share={self.noise_share}"

    def solve(self, problem: Problem) -> Tensor:
        if not problem.artificial_noise:
            raise ValueError(
                "NullSpaceNoise sends artificial noise, which this problem does not allow: "
                "set artificial_noise=True, or use RZF"
            )
        users, gram = problem.num_users, problem.gram
        alone = Problem(
            gram[:, :users, :users], problem.power, problem.noise[:, :users], problem.weights, None
        )
        beams = pad(RZF().solve(alone), (0, 0, 0, problem.num_eavesdroppers))
        # Gram-Schmidt, users first: the later directions are orthonormal, and orthogonal to every user.
        loaded, reachable = make_definite(gram)
        root = torch.linalg.cholesky_ex(loaded).L
        basis = torch.linalg.solve_triangular(root.mH, identity(gram.shape[-1], gram)[:, users:], upper=True)
        noise = without_null_space(gram, basis * reachable[:, None, users:])
        dimension = beam_power(noise, gram @ noise).sum(1).view(-1, 1, 1)
        exists = (dimension > LEAST_DIMENSION).to(dimension.dtype)
        noise = noise * exists * self.noise_share**0.5 * dimension.clamp_min(LEAST_DIMENSION).rsqrt()
        return torch.cat([beams * (1 - self.noise_share * exists).sqrt(), noise], 2)
