"""Whom to serve. Local optima differ in little else."""

import torch
from torch import Tensor

from capatorch._utils.tensors import identity, negligible
from capatorch.optim.beams import Beams, secrecy

# The gain from dropping a user is an estimate, so it must exceed the user's own rate by this factor.
DROP_MARGIN = 1.15


def overlap(beams: Beams) -> Tensor:
    """[B, K, K], the share of one served user's gain that goes into nulling another.

    It is their squared partial correlation, w_jk w_kj / (w_jj w_kk), which the directions hold already.
    """
    users = beams.power.shape[1]
    real, imaginary = beams.directions.vectors[:, :users].unbind(3)
    eye = identity(users, real).view(users, users, *[1] * (real.ndim - 3))
    scale = (real * eye).sum(1, keepdim=True).clamp_min(negligible(real)).reciprocal()
    real, imaginary = real * scale, imaginary * scale
    return (real * real.transpose(1, 2) - imaginary * imaginary.transpose(1, 2) - eye).clamp(0, 0.9999)


def relief(beams: Beams, overlaps: Tensor) -> Tensor:
    """[B, K], the weighted rate that the others would gain if they no longer had to null each user."""
    stake = beams.interference_price * beams.interference
    return -(torch.log1p(-overlaps) * stake.unsqueeze(2)).sum(1)


def drop_factors(beams: Beams, weights: Tensor) -> Tensor:
    """Factors [B, K, 3] for `iterate` that silence the user who most costs more than it brings, if any.

    No gradient step finds this move: a user's rate must fall to zero before its null is released.
    """
    with torch.no_grad():
        served = beams.power > 0
        freed = relief(beams, overlap(beams)) + beams.power_price * beams.power
        # With few antennas the strongest user seems to block all others, so the best beam alone is kept.
        alone = weights * (beams.directions.own.log1p() - beams.directions.leak.log1p())
        droppable = served & (alone < alone.where(served, -torch.inf).amax(-1, keepdim=True))
        gain = (freed - DROP_MARGIN * weights * secrecy(beams)) * droppable
        largest, user = gain.max(-1, keepdim=True)
        ones = torch.ones_like(gain)
        kept = ones.scatter(-1, user, (largest <= 0).to(gain.dtype))
        return torch.stack([kept, ones, kept], -1)
