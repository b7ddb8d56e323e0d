"""FP-BCD on the M coefficients of each precoder, as the paper runs its Fourier baseline.

It factorises an M×M matrix for each user and reaches the iterates of `FPBCD(init="mrt")`,
which factorises none. It exists only to be timed.
"""

import torch
from torch import Tensor

from capatorch._utils.tensors import abs2
from capatorch.metrics import score_fields, split_gains
from capatorch.optim.iteration import EXACT_FLOOR

POWER_TOLERANCE = 1e-7
MAX_NEWTON_STEPS = 30


def dense_wssr(channels: Tensor, weights: Tensor, num_iterations: int) -> float:
    """The WSSR after `num_iterations` from MRT, for `channels` [N, M] scaled to unit noise and power."""
    matched = channels[: len(weights)].mH
    precoder = matched / matched.norm(dim=0) * (weights.sign() / weights.sign().sum()).sqrt()
    for _ in range(num_iterations):
        precoder = _iterate(channels, weights, precoder)
    return score_fields(channels @ precoder, abs2(precoder).sum(0), weights).wssr.item()


def _iterate(channels: Tensor, weights: Tensor, precoder: Tensor) -> Tensor:
    users, eavesdroppers = channels[: len(weights)], channels[len(weights) :]
    signal, cross, leaked = split_gains(channels @ precoder)
    interference = 1 + cross.sum(-1)
    sinr = signal / interference
    interference_price, leakage_price = weights * sinr / (signal + interference), weights / (1 + leaked)
    at_users, at_eavesdroppers = (users.mH * interference_price) @ users, eavesdroppers.mH @ eavesdroppers
    targets = users.mH * (weights * (1 + sinr) * interference_price).sqrt()

    floor = EXACT_FLOOR * interference_price.sum()
    multiplier = torch.maximum(
        (interference_price - leakage_price * leaked).sum(), interference_price.sum() / 100
    )
    # Newton's method on 1/√power needs a few factorisations where bisection would need dozens.
    for _ in range(MAX_NEWTON_STEPS):
        columns, slope = [], 0.0
        for target, price in zip(targets.split(1, 1), leakage_price.tolist(), strict=True):
            matrix = torch.add(at_users, at_eavesdroppers, alpha=price)
            matrix.diagonal().add_(multiplier)
            factor = torch.linalg.cholesky(matrix)
            half = torch.linalg.solve_triangular(factor, target, upper=False)
            columns.append(torch.linalg.solve_triangular(factor.mH, half, upper=True))
            slope += abs2(torch.linalg.solve_triangular(factor, columns[-1], upper=False)).sum().item()
        precoder = torch.cat(columns, 1)
        power = abs2(precoder).sum()
        if abs(power - 1) < POWER_TOLERANCE or (power < 1 and multiplier <= floor):
            break
        step = (power.sqrt() - 1) * power / slope
        multiplier = torch.stack([multiplier + step, multiplier / 10, floor]).max()
    return precoder / power.clamp_min(1).sqrt()
