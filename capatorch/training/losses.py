"""The terms that a training loss is a weighted sum of. Each maps an `Attempt` to [B]."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from capatorch._utils.arguments import one_of, positive_number
from capatorch._utils.tensors import abs2, safe_sqrt
from capatorch.metrics import beam_power
from capatorch.problem import Problem
from capatorch.solution import Solution
from capatorch.training.batch import Batch
from capatorch.training.merit import Delivery

# A user counts as half served at this part of an equal share of the power.
HALF_SERVED = 0.1


class Attempt(NamedTuple):
    """The network's solution of a batch. `batch.answer(target)` solves it with the target, once."""

    batch: Batch
    solution: Solution
    delivery: Delivery
    target: nn.Module


def relative_wssr(wssr: Tensor) -> Tensor:
    """Its gradient is that of log(1 + WSSR), so a drop at low power counts as much as one at high power."""
    return wssr / (wssr.detach() + 1)


def current_distance(problem: Problem, streams: Tensor, target: Tensor) -> Tensor:
    """Σ_k min over φ of ∫|J_k − exp(jφ) J*_k|² / P: [...], from 0 to 2 for currents within the budget.

    Columns after the K beams are artificial noise, which is compared at its best rotation.
    """
    budget, users = problem.power[..., None, None], problem.num_users
    fields, target_fields = problem.gram @ streams / budget, problem.gram @ target / budget
    overlaps = torch.linalg.vecdot(target[..., :users], fields[..., :users], dim=-2)
    overlap = safe_sqrt(abs2(overlaps)).sum(-1)
    if min(streams.shape[-1], target.shape[-1]) > users:
        overlap = overlap + torch.linalg.svdvals(target[..., users:].mH @ fields[..., users:]).sum(-1)
    return beam_power(streams, fields).sum(-1) + beam_power(target, target_fields).sum(-1) - 2 * overlap


def _distance(attempt: Attempt) -> Tensor:
    problem, solution = attempt.batch.problem, attempt.solution
    streams, target = solution._streams(), attempt.batch.answer(attempt.target).streams
    if solution.problem is not problem or target.shape[-2] != streams.shape[-2]:
        raise ValueError("the loss 'distance' needs solutions for the receivers of the problem given")
    distance = current_distance(problem, streams, target)
    if solution.given_precoder is None:
        return distance
    # The part of a precoder that no receiver hears is distance too.
    heard = beam_power(streams, problem.gram @ streams).sum(-1)
    return distance + (attempt.delivery.power - heard) / problem.power


def served_mismatch(power: Tensor, target_power: Tensor) -> Tensor:
    """The share of users [...] whom only one of two solutions serves, smoothly in the first's `power`."""
    users = power.shape[-1]
    share, target_share = (
        each / each.sum(-1, keepdim=True).clamp_min(1e-30) for each in (power, target_power)
    )
    served, wanted = (each / (each + HALF_SERVED / users) for each in (share, target_share))
    return (served - wanted).square().mean(-1)


def _served(attempt: Attempt) -> Tensor:
    problem = attempt.batch.problem
    target = attempt.batch.answer(attempt.target).streams[..., : problem.num_users]
    return served_mismatch(attempt.solution.power, beam_power(target, problem.gram @ target).relu())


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
