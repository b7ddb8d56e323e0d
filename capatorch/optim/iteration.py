"""The FP-BCD iteration that every optimiser runs. docs/method.md derives it."""

from collections.abc import Callable

import torch
from torch import Tensor

from capatorch._utils.tensors import negligible
from capatorch.optim.beams import Beams, power_merit, share_out, transmit
from capatorch.optim.directions import Directions, steer
from capatorch.optim.multiplier import bisection_multiplier

Steer = Callable[[Tensor, Tensor, Tensor], Directions]

# Power steps in an accelerated iteration: more are cheap, but bring little.
POWER_STEPS = 3

# The exact λ is at least this share of Σ A_k, which costs at most as many nats. With a singular H and a slack
# budget, a smaller one would spend the rest on the diagonal loading, where rounding decides the step.
EXACT_FLOOR = 1e-3


def iterate(
    gram: Tensor,
    weights: Tensor,
    beams: Beams,
    *,
    exact: bool,
    power_steps: int = 0,
    factors: Tensor | None = None,
    steer: Steer = steer,
) -> Beams:
    """Update the currents once.

    Args:
        gram: what `steer` takes; for the default, the unit problem's Gram matrix.
        weights: [B, K], the paper's b_k.
        beams: the last iterate.
        exact: find λ by bisection, which never lowers the objective, rather than in closed form.
        power_steps: how often to refine the powers afterwards, with the directions fixed.
        factors: [B, K, 3], learned multipliers of A_k, C_k and each beam's power.
        steer: the linear algebra, which `compile()` replaces.
    """
    interference_price, leakage_price = beams.interference_price, beams.leakage_price
    # The squared right-hand side of the update: b_k (1 + γ_k) A_k.
    demand = weights * weights * beams.sinr / beams.interference
    if factors is not None:
        on_interference, on_leakage, on_power = factors.unbind(2)
        interference_price = interference_price * on_interference
        leakage_price, demand = leakage_price * on_leakage, demand * on_power
    if exact:
        floor = beams.interference_price.sum(1, keepdim=True) * EXACT_FLOOR
        multiplier = bisection_multiplier(gram, interference_price, leakage_price, demand).maximum(floor)
    else:
        multiplier = beams.power_price
    directions = steer(gram, interference_price / multiplier, leakage_price / multiplier)
    power = demand / multiplier * directions.norm / multiplier
    beams = transmit(directions, _within_budget(power) if exact else share_out(power), weights)
    for _ in range(power_steps):
        # At high SNR the update of the currents moves power between users very slowly.
        beams = transmit(directions, share_out(beams.power * power_merit(beams)), weights)
    return beams


def _within_budget(power: Tensor) -> Tensor:
    """Check the power that was really reached: the budget may be slack, but never broken."""
    total = power.sum(-1, keepdim=True)
    return torch.threshold(power / total.clamp_min(1), negligible(power), 0.0)
