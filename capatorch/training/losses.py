"""The terms that a training loss is a weighted sum of. Each maps an `Attempt` to [B]."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from capatorch._utils.arguments import one_of, positive_number
from capatorch._utils.tensors import abs2, safe_sqrt
from capatorch.solution import Solution
from capatorch.training.batch import Batch
from capatorch.training.merit import Delivery

# A user counts as half served at this part of an equal share of the power.
HALF_SERVED = 0.1


class Attempt(NamedTuple):
    """The network's solution of a batch. `batch.solution_of(target)` solves it with the target, once."""

    batch: Batch
    solution: Solution
    delivery: Delivery
    target: nn.Module


def relative_wssr(wssr: Tensor) -> Tensor:
    """Its gradient is that of log(1 + WSSR), so a drop at low power counts as much as one at high power."""
    return wssr / (wssr.detach() + 1)


def current_distance(solution: Solution, target: Solution) -> Tensor:
    """Σ_k min over φ of ∫|J_k − exp(jφ) J*_k|² / P: [...], from 0 to 2 for currents within the budget.

    A user's several streams, and the artificial noise, are compared at their best rotation.
    """
    problem = target.problem
    if target._is_within_span and solution._has_receivers_of(problem):
        products = target._streams().mH @ problem.gram @ solution._streams()
    else:
        products = target._transmission().inner(solution._transmission())
    overlaps, beams = products / problem.power[..., None, None], problem.num_user_streams
    by_user = (
        overlaps[..., :beams, :beams]
        .unflatten(-2, (-1, problem.streams))
        .unflatten(-1, (-1, problem.streams))
    )
    own = by_user.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
    overlap = (
        (safe_sqrt(abs2(own)) if problem.streams == 1 else torch.linalg.svdvals(own))
        .flatten(len(problem.batch_shape))
        .sum(-1)
    )
    if min(overlaps.shape[-2:]) > beams:
        overlap = overlap + torch.linalg.svdvals(overlaps[..., beams:, beams:]).sum(-1)
    powers = sum(each.power.sum(-1) + each.artificial_noise_power for each in (solution, target))
    return powers / problem.power - 2 * overlap


def _distance(attempt: Attempt) -> Tensor:
    return current_distance(attempt.solution, attempt.batch.solution_of(attempt.target))


def served_mismatch(power: Tensor, target_power: Tensor) -> Tensor:
    """The share of users [...] whom only one of two solutions serves, smoothly in the first's `power`."""
    users = power.shape[-1]
    share, target_share = (
        each / each.sum(-1, keepdim=True).clamp_min(1e-30) for each in (power, target_power)
    )
    served, wanted = (each / (each + HALF_SERVED / users) for each in (share, target_share))
    return (served - wanted).square().mean(-1)


def _served(attempt: Attempt) -> Tensor:
    return served_mismatch(attempt.solution.power, attempt.batch.solution_of(attempt.target).power)


TERMS: dict[str, Callable[[Attempt], Tensor]] = {
    "objective": lambda attempt: -attempt.delivery.utility(relative=False),
    "relative_objective": lambda attempt: -attempt.delivery.utility(relative=True),
    "wssr": lambda attempt: -attempt.delivery.wssr,
    "relative_wssr": lambda attempt: -relative_wssr(attempt.delivery.wssr),
    "distance": _distance,
    "served": _served,
}
# Terms that `train/wssr` and `train/objective` already show.
RATE_TERMS = ("objective", "relative_objective", "wssr", "relative_wssr")


def loss_weights(loss: str | Mapping[str, float]) -> dict[str, float]:
    """The terms that count, with their weights."""
    given = {loss: 1.0} if isinstance(loss, str) else loss
    for name, weight in given.items():
        one_of("loss", name, tuple(TERMS))
        positive_number(f"the weight of the loss {name!r}", weight, allow_zero=True)
    if not any(given.values()):
        raise ValueError(f"loss needs a positive weight for one of {', '.join(TERMS)}")
    return {name: float(given[name]) for name in TERMS if given.get(name)}
