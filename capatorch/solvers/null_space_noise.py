"""The classical way to use artificial noise."""

import warnings

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.arguments import positive_number
from capatorch._utils.gram import orthonormal_basis, without_null_space
from capatorch._utils.tensors import abs2, identity
from capatorch.metrics import beam_power
from capatorch.problem import Problem
from capatorch.solvers.base import PrecoderResult, Solver
from capatorch.solvers.baselines import RZF

# Each direction of the null space has the power 1, and one that only diagonal loading made has none.
LEAST_DIMENSION = 0.5


class NullSpaceNoise(Solver):
    r"""RZF beams that ignore the eavesdroppers, and artificial noise that no user hears.

    The noise has the covariance $\varphi P \, \Pi / \mathrm{tr}\, \Pi$, where $\Pi$ projects on the users'
    null space. That is the whole null space of the antennas if no eavesdropper is known, or the channels are
    uncertain. Otherwise it is the part within the span of all receivers' channels, since the rest reaches
    nobody. Where there is no such null space, the beams get the whole budget.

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

    def _reads_channels(self, problem: Problem) -> bool:
        return problem.num_eavesdroppers == 0 or problem.uncertainty is not None

    def _ignores(self, problem: Problem) -> Problem:
        return problem

    def solve(self, problem: Problem) -> Tensor | PrecoderResult:
        if not problem.artificial_noise:
            raise ValueError(
                "NullSpaceNoise sends artificial noise, which this problem does not allow: "
                "set artificial_noise=True, or use RZF"
            )
        rows, gram = problem.num_user_rows, problem.gram
        alone = problem._with(gram=gram[:, :rows, :rows], noise=problem.noise[:, :rows], links=None)
        beams = pad(RZF().solve(alone), (0, 0, 0, gram.shape[1] - rows))
        if problem._has_ports and self._reads_channels(problem):
            users = problem.channels[:, :rows].mH @ orthonormal_basis(alone.gram)[1]
            noise = identity(users.shape[1], users) - users @ users.mH
            return PrecoderResult(self._share_out(problem.channels.mH @ beams, noise, abs2(noise).sum(1)))
        if gram.shape[1] == rows and self.noise_share > 0:
            warnings.warn(
                "NullSpaceNoise sends no noise: no eavesdropper is known, and without antennas the "
                "users' null space has no end. Give the problem an uncertainty such as Anywhere, or use a "
                "FourierAperture",
                stacklevel=2,
            )
        # Gram-Schmidt, users first: the later directions are orthonormal, and orthogonal to every user.
        noise = without_null_space(gram, orthonormal_basis(gram)[1][..., rows:])
        return self._share_out(beams, noise, beam_power(noise, gram @ noise))

    def _share_out(self, beams: Tensor, noise: Tensor, noise_powers: Tensor) -> Tensor:
        dimension = noise_powers.sum(1).view(-1, 1, 1)
        exists = (dimension > LEAST_DIMENSION).to(dimension.dtype)
        noise = noise * exists * self.noise_share**0.5 * dimension.clamp_min(LEAST_DIMENSION).rsqrt()
        return torch.cat([beams * (1 - self.noise_share * exists).sqrt(), noise], 2)
