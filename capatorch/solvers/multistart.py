"""A search over which users to serve."""

from functools import partial

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.arguments import whole_number
from capatorch._utils.gram import coefficients_of
from capatorch.optim.ascent import Ascent, Point, Step, ascend, safeguarded_step
from capatorch.optim.beam_search import FADING_SHARE, TRIAL_STEPS, beam_search
from capatorch.optim.beams import Beams, clamped_objective, secrecy
from capatorch.optim.general.model import UnitModel
from capatorch.optim.general.starts import Start, resume
from capatorch.optim.iteration import POWER_STEPS, iterate
from capatorch.optim.search import select_users
from capatorch.optim.selection import admit_users
from capatorch.optim.starts import beams_for, regularized_beams
from capatorch.optim.unit import UnitProblem
from capatorch.problem import Problem
from capatorch.solvers import general
from capatorch.solvers.iterative import IterativeSolver


class MultiStart(IterativeSolver):
    """The strongest solver: a beam search over the set of served users, which is what local optima differ in.

    The search starts from everyone and from each user alone. A round adds, drops or swaps one user in
    each of the best sets, and scores every new set by a few fast steps from RZF. It ends when no round
    changes the best sets, after at most K rounds of O(effort · K) trials. `AcceleratedFP`'s steps then
    polish the finalists, the plain start and any warm start. Gradients are implicit.

    Other models get the same search with the general iteration, and further starts: see docs/method.md.

    Args:
        effort: how many sets each round keeps. Time grows about in proportion.
        max_iterations: for the polishing.
        tolerance: for the polishing.
        num_draws: under uncertainty, the fixed draws to design on; by default four times `AcceleratedFP`'s.

    Examples:
        >>> crowd = ct.FadingScenario(num_users=5, num_eavesdroppers=1, num_antennas=2, power=1e4).sample(3)
        >>> solution = ct.MultiStart()(crowd)
        >>> (solution.secrecy_rates > 0.01).sum(-1)  # two antennas can null the eavesdropper for one user
        tensor([1, 1, 1])
    """

    _searches = True
    _draws_multiple = 4

    def __init__(
        self,
        *,
        effort: int = 3,
        max_iterations: int = 300,
        tolerance: float = 1e-6,
        num_draws: int | None = None,
    ) -> None:
        if tolerance is None:
            raise TypeError("tolerance must be a number: MultiStart has no fixed number of steps")
        super().__init__(
            init="auto",
            max_iterations=max_iterations,
            tolerance=tolerance,
            gradient="implicit",
            num_draws=num_draws,
        )
        self.effort = whole_number("effort", effort, 1)

    def extra_repr(self) -> str:
        return f"effort={self.effort}"

    def _step(self) -> Step:
        return safeguarded_step

    def _chunk_size(self, problem: Problem) -> int:
        return max(1, super()._chunk_size(problem) // (self.effort + 3))

    @torch.no_grad()
    def _starts(
        self, model: UnitModel, problem: Problem, warm: Tensor | None, known: list[Tensor]
    ) -> list[list[Start]]:
        known = [*known, *([] if warm is None else [warm])]
        if model.layout.noise_streams and problem.uncertainty is None:
            # Allowing noise must never lower the answer.
            start = None if warm is None else warm[..., : problem.num_user_streams]
            coefficients = None if start is None else coefficients_of(problem.gram, model.estimate @ start)
            quiet = self._solve_any(problem._with(artificial_noise=False), coefficients, start, False)
            known.append(general.as_precoder(model, problem, quiet))
        return general.groups_of_starts(model, self.effort) + [
            [resume(model, precoder)] for precoder in known
        ]

    def _ascend(self, problem: UnitProblem, start: Beams | None, history: bool) -> Ascent:
        gram, weights = problem.gram, problem.weights
        selection = select_users(gram, weights)
        seeds, trial = torch.stack(selection[:2], 1), partial(_try, problem, selection.quiet)
        finalists = [selection.served, *beam_search(gram, weights > 0, seeds, self.effort, trial).unbind(1)]
        starts = [admit_users(beams_for(gram, weights, each, selection.quiet), weights) for each in finalists]
        starts.append(regularized_beams(gram, weights))
        starts += [] if start is None else [start]
        copies = records.join([problem] * len(starts))
        point = Point.at(records.join(starts), copies)
        polished = ascend(self._step(), copies, point, self.max_iterations, self.tolerance, history)
        count = len(problem.weights)
        best = (
            clamped_objective(polished.beams, copies.weights).view(len(starts), count).nan_to_num(0).argmax(0)
        )
        return records.take(polished, best * count + torch.arange(count, device=best.device))


def _try(problem: UnitProblem, quiet: Tensor, samples: Tensor, sets: Tensor) -> tuple[Tensor, Tensor]:
    """Who is still served, and the WSSR, a few steps from each of `sets` [P, K]."""
    gram, weights = problem.gram[samples], problem.weights[samples] * sets
    beams = beams_for(gram, weights, sets, quiet[samples])
    for _ in range(TRIAL_STEPS):
        beams = iterate(gram, weights, beams, exact=False, power_steps=POWER_STEPS)
    shares = (weights * secrecy(beams)).relu().nan_to_num(0)
    total = shares.sum(-1)
    return shares > FADING_SHARE * total.unsqueeze(-1), total
