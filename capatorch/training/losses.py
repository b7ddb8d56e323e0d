"""The terms that a training loss is a weighted sum of."""

from collections.abc import Mapping

import torch
from torch import Tensor

from capatorch._utils.arguments import one_of, positive_number
from capatorch._utils.tensors import abs2, safe_sqrt
from capatorch.metrics import beam_power
from capatorch.problem import Problem

TERMS = ("wssr", "relative_wssr", "distance")


def loss_weights(loss: str | Mapping[str, float]) -> dict[str, float]:
    """The terms that count, with their weights."""
    given = {loss: 1.0} if isinstance(loss, str) else loss
    for name, weight in given.items():
        positive_number(f"the weight of the loss {one_of('loss', name, TERMS)!r}", weight, allow_zero=True)
    if not any(given.values()):
        raise ValueError(f"loss needs a positive weight for one of {', '.join(TERMS)}")
    return {name: float(given[name]) for name in TERMS if given.get(name)}


def relative_wssr(wssr: Tensor) -> Tensor:
    """Its gradient is that of log(1 + WSSR), so a drop at low power counts as much as one at high power."""
    return wssr / (wssr.detach() + 1)


def current_distance(problem: Problem, coefficients: Tensor, target: Tensor) -> Tensor:
    """Σ_k min over φ of ∫|J_k − exp(jφ) J*_k|² / P: [...], from 0 to 2 for currents within the budget."""
    budget = problem.power[..., None, None]
    fields, target_fields = problem.gram @ coefficients / budget, problem.gram @ target / budget
    overlap = safe_sqrt(abs2(torch.linalg.vecdot(target, fields, dim=-2)))
    return (beam_power(coefficients, fields) + beam_power(target, target_fields) - 2 * overlap).sum(-1)
