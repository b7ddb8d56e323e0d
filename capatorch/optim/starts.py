"""Beams in closed form: the baselines, and where iterations start."""

import torch
from torch import Tensor

from capatorch._utils.tensors import diagonal
from capatorch.optim.beams import Beams, transmit
from capatorch.optim.directions import measure, steer
from capatorch.optim.iteration import Steer
from capatorch.optim.unit import UnitProblem

# Zero-forcing counts as impossible once this share of a beam's power exists only in the diagonal loading.
FICTITIOUS_SHARE = 0.5


def equal_shares(weights: Tensor) -> Tensor:
    served = weights.detach().sign()
    return served / served.sum(1, keepdim=True).clamp_min(1)


def matched_beams(problem: UnitProblem) -> Beams:
    directions = measure(problem.gram, _user_columns(problem))
    return transmit(directions, equal_shares(problem.weights), problem.weights)


def regularized_beams(
    gram: Tensor, weights: Tensor, regularization: float | None = None, steer: Steer = steer
) -> Beams:
    """Columns of (H + rI)⁻¹ at equal powers, for users of positive weight. By default r counts those."""
    shares = equal_shares(weights)
    price = shares if regularization is None else shares.sign() / regularization
    return transmit(steer(gram, price, price), shares, weights)


def zero_forcing_beams(problem: UnitProblem) -> tuple[Beams, Tensor]:
    """Columns of H⁻¹ with water-filled powers, and [B, K] whether each column exists."""
    gram, users = problem.gram, problem.num_users
    inverse = torch.linalg.inv_ex(gram).inverse
    vectors = inverse[..., :users]
    fictitious = problem.fictitious_power(vectors)
    exists = (fictitious < FICTITIOUS_SHARE * diagonal(vectors).real) & problem.reachable[:, :users]
    # One step of refinement takes the loading back out of the nulls.
    directions = measure(gram, torch.baddbmm(vectors, inverse, vectors * problem.loading()))
    power = water_fill(directions.own, problem.weights * exists)
    return transmit(directions, power, problem.weights), exists


def water_fill(gains: Tensor, weights: Tensor) -> Tensor:
    """The powers [B, K], summing to 1, that maximise Σ weights · log(1 + gains · power)."""
    usable = (weights > 0) & (gains > 0)
    weights = weights * usable
    # A user gets power once the water level passes its threshold.
    thresholds = 1 / torch.where(usable, gains * weights, 1.0)
    above = thresholds.unsqueeze(-1) - thresholds.unsqueeze(1)
    active = usable & ((above.relu() * weights.unsqueeze(1)).sum(-1) < 1)
    weights = weights * active
    total = weights.sum(-1, keepdim=True)
    # Level less threshold, from differences: at low SNR the two are huge and would cancel.
    depth = (1 - (above * weights.unsqueeze(1)).sum(-1)) / torch.where(total > 0, total, 1.0)
    power = weights * depth.relu()
    return power / power.sum(-1, keepdim=True).clamp_min(1)


def _user_columns(problem: UnitProblem) -> Tensor:
    gram = problem.gram
    return torch.eye(gram.shape[-1], problem.num_users, dtype=gram.dtype, device=gram.device).repeat(
        len(gram), 1, 1
    )
