"""A search over which users to serve."""

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.arguments import whole_number
from capatorch._utils.batching import chunk_size
from capatorch._utils.tensors import abs2, diagonal, identity
from capatorch.optim.ascent import Ascent, Point, Step, ascend, safeguarded_step
from capatorch.optim.beams import Beams, clamped_objective, secrecy
from capatorch.optim.iteration import POWER_STEPS, iterate
from capatorch.optim.search import Selection, select_users
from capatorch.optim.selection import admit_users
from capatorch.optim.starts import beams_for, regularized_beams
from capatorch.optim.unit import UnitProblem
from capatorch.problem import Problem
from capatorch.solvers.iterative import IterativeSolver

TRIAL_STEPS = 3
SWAPS_PER_USER = 2

# A user whose weighted secrecy is below this share of the sum is on its way out.
FADING_SHARE = 1e-3


class MultiStart(IterativeSolver):
    """The strongest solver: a beam search over the set of served users, which is what local optima differ in.

    The search starts from everyone and from each user alone. A round adds, drops or swaps one user in
    each of the best sets, and scores every new set by a few fast steps from RZF. It ends when no round
    changes the best sets, after at most K rounds of O(effort · K) trials. `AcceleratedFP`'s steps then
    polish the finalists, the plain start and any warm start. Gradients are implicit.

    Args:
        effort: how many sets each round keeps. Time grows about in proportion.
        max_iterations: for the polishing.
        tolerance: for the polishing.
    """

    def __init__(self, *, effort: int = 3, max_iterations: int = 300, tolerance: float = 1e-6) -> None:
        if tolerance is None:
            raise TypeError("tolerance must be a number: MultiStart has no fixed number of steps")
        super().__init__(init="auto", max_iterations=max_iterations, tolerance=tolerance, gradient="implicit")
        self.effort = whole_number("effort", effort, 1)

    def extra_repr(self) -> str:
        return f"effort={self.effort}"

    def _step(self) -> Step:
        return safeguarded_step

    def _chunk_size(self, problem: Problem) -> int:
        return max(1, super()._chunk_size(problem) // (self.effort + 3))

    def _ascend(self, problem: UnitProblem, start: Beams | None, history: bool) -> Ascent:
        gram, weights = problem.gram, problem.weights
        selection = select_users(gram, weights)
        finalists = [selection.served, *_search(problem, selection, self.effort).unbind(1)]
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


def _search(problem: UnitProblem, selection: Selection, width: int) -> Tensor:
    """[B, width, K], the best sets found for each sample."""
    wanted, users = (problem.weights > 0).unsqueeze(1), problem.num_users
    likeness = _likeness(problem)
    best = torch.zeros_like(wanted).repeat(1, width, 1)
    best_values = problem.weights.new_full(best.shape[:2], -torch.inf)
    candidates = torch.cat([torch.stack(selection[:2], 1), wanted, identity(users, wanted) & wanted], 1)
    for _ in range(users + 1):
        # An empty set stands for no candidate.
        fresh = candidates.any(-1) & ~_repeats(torch.cat([best, candidates], 1))[:, width:]
        if not fresh.any():
            break
        served, values = _try(problem, candidates, fresh, selection.quiet)
        previous = best
        best, best_values = _top_distinct(
            torch.cat([best, served], 1), torch.cat([best_values, values], 1), width
        )
        newcomers = best_values.isfinite() & ~_repeats(torch.cat([previous, best], 1))[:, width:]
        candidates = (_neighbours(best, likeness) & newcomers[..., None, None]).flatten(1, 2) & wanted
    return best


def _top_distinct(sets: Tensor, values: Tensor, width: int) -> tuple[Tensor, Tensor]:
    values, order = values.sort(dim=1, descending=True, stable=True)
    sets = sets.take_along_dim(order.unsqueeze(-1), 1)
    values, kept = values.masked_fill(_repeats(sets), -torch.inf).topk(width, 1)
    return sets.take_along_dim(kept.unsqueeze(-1), 1), values


def _likeness(problem: UnitProblem) -> Tensor:
    """[B, K, K], the squared correlation of users' channels. Only like users compete for a place."""
    gram = problem.gram[:, : problem.num_users, : problem.num_users]
    scale = diagonal(gram).real.rsqrt()
    return abs2(gram * scale.unsqueeze(1) * scale.unsqueeze(2))


def _neighbours(sets: Tensor, likeness: Tensor) -> Tensor:
    """[B, S, moves, K]: each set with one user flipped, alone or with a like user from the other side."""
    users = sets.shape[-1]
    eye = identity(users, sets)
    flipped = sets.unsqueeze(2) ^ eye
    opposite = sets.unsqueeze(2) != sets.unsqueeze(3)
    scores, partners = likeness.unsqueeze(1).where(opposite, -1.0).topk(min(SWAPS_PER_USER, users), -1)
    swapped = flipped.unsqueeze(3) ^ (eye[partners] & (scores >= 0).unsqueeze(-1))
    return torch.cat([flipped, swapped.flatten(2, 3)], 2)


def _repeats(sets: Tensor) -> Tensor:
    """[B, S], whether the same set stands earlier in its sample's row."""
    count, length, users = sets.shape
    place = torch.arange(count * length, device=sets.device)
    labels = place // length
    # Sorting by 32 users at a time needs no S×S comparison.
    for part in sets.reshape(-1, users).split(32, -1):
        bits = (part.long() << torch.arange(part.shape[-1], device=sets.device)).sum(-1)
        labels = ((labels << 32) + bits).unique(return_inverse=True)[1]
    first = place.scatter_reduce(0, labels, place, "amin", include_self=False)
    return (first[labels] != place).view(count, length)


def _try(problem: UnitProblem, candidates: Tensor, fresh: Tensor, quiet: Tensor) -> tuple[Tensor, Tensor]:
    """Who is still served, and the WSSR, a few steps from each `fresh` set of `candidates` [B, S, K]."""
    served, values = torch.zeros_like(candidates), problem.weights.new_full(fresh.shape, -torch.inf)
    for pairs in fresh.nonzero().split(chunk_size(problem.gram.shape[-1] ** 2, fresh.device)):
        samples, slots = pairs.unbind(-1)
        gram, weights = problem.gram[samples], problem.weights[samples] * candidates[samples, slots]
        beams = beams_for(gram, weights, candidates[samples, slots], quiet[samples])
        for _ in range(TRIAL_STEPS):
            beams = iterate(gram, weights, beams, exact=False, power_steps=POWER_STEPS)
        shares = (weights * secrecy(beams)).relu().nan_to_num(0)
        total = shares.sum(-1)
        served[samples, slots], values[samples, slots] = shares > FADING_SHARE * total.unsqueeze(-1), total
    return served, values
