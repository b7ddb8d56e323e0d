"""Change whom an iterate serves. Local optima differ in little else."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.tensors import diagonal, identity, negligible
from capatorch.optim.beams import Beams, power_merit, secrecy, share_out, transmit

# The gain from silencing a user is an estimate, so it must exceed the user's own rate by this factor.
SILENCING_MARGIN = 1.15

# The same for a suspicion only. Above this SINR the others null a user however its power drifts.
SADDLE_MARGIN = 1.1
SADDLE_SINR = 30.0
SADDLE_STAKE = 1e-4
# Two users are mirror images if what their silence would gain differs by less than this share.
SADDLE_TIE = 1e-3


def admit_users(beams: Beams, weights: Tensor) -> Beams:
    """One power step in which a silent user gets its water-filling power, if it is worth any.

    The iteration alone never does that, because it multiplies powers.
    """
    merit = power_merit(beams)
    entry = (merit - 1).relu() * beams.interference / beams.directions.own.clamp_min(negligible(merit))
    power = torch.where(beams.power > 0, beams.power * merit, entry.clamp_max(1))
    return transmit(beams.directions, share_out(power), weights)


def overlap(beams: Beams) -> Tensor:
    """[B, K, K], the share of one served user's gain that goes into nulling another.

    It is their squared partial correlation, w_jk w_kj / (w_jj w_kk), which the directions hold already.
    """
    vectors = beams.directions.vectors[:, : beams.power.shape[1]]
    scale = diagonal(vectors).real.unsqueeze(1).clamp_min(negligible(beams.power)).reciprocal()
    real, imaginary = vectors.real * scale, vectors.imag * scale
    return (real * real.mT - imaginary * imaginary.mT - identity(real.shape[1], real)).clamp(0, 0.9999)


def nulling_cost(beams: Beams, overlaps: Tensor) -> Tensor:
    """[B, K], the weighted rate that the others would gain if they no longer had to null each user."""
    stake = beams.interference_price * beams.interference
    return -(torch.log1p(-overlaps) * stake.unsqueeze(2)).sum(1)


def _freed(beams: Beams) -> Tensor:
    """[B, K], the weighted rate that each user's silence would bring the others, in nulls and in power."""
    return nulling_cost(beams, overlap(beams)) + beams.power_price * beams.power


def may_be_saddle(beams: Beams, weights: Tensor, value: Tensor) -> Tensor:
    """[B], whether a weak user costs more than it brings, by a share of the objective `value` that counts.

    FP-BCD all but stops at such a point, and may then drift off and drop the user.
    """
    return (_saddle_gains(beams, weights, value) > 0).any(1)


def is_balanced_on_saddle(beams: Beams, weights: Tensor, value: Tensor) -> Tensor:
    """[B], whether the two users who make it `may_be_saddle` most are tied.

    FP-BCD keeps a symmetry of its start, so it then never drifts off, however long it runs.
    """
    first, second = pad(_saddle_gains(beams, weights, value), (0, 1)).topk(2, 1).values.unbind(1)
    return second > (1 - SADDLE_TIE) * first


def _saddle_gains(beams: Beams, weights: Tensor, value: Tensor) -> Tensor:
    """[B, K], what silencing each weak user would gain, or zero where that is too little to count."""
    gain = _freed(beams) - SADDLE_MARGIN * weights * secrecy(beams)
    weak = (beams.power > 0) & (beams.sinr < SADDLE_SINR)
    return gain.where(weak & (gain > SADDLE_STAKE * value.abs().unsqueeze(1)), 0.0)


def silencing_factors(beams: Beams, weights: Tensor) -> Tensor:
    """Factors [B, K, 3] for `iterate` that silence the user who most costs more than it brings, if any.

    No gradient step finds this move: a user's rate must fall to zero before its null is released.
    """
    with torch.no_grad():
        gain = _freed(beams) - SILENCING_MARGIN * weights * secrecy(beams)
        # With few antennas the strongest user seems to block all others, so the best beam alone is kept.
        served = beams.power > 0
        alone = weights * (beams.directions.own.log1p() - beams.directions.leak.log1p())
        gain = gain * (served & (alone < alone.where(served, -torch.inf).amax(-1, keepdim=True)))
        largest, user = gain.max(-1, keepdim=True)
        ones = torch.ones_like(gain)
        kept = ones.scatter(-1, user, (largest <= 0).to(gain.dtype))
        return torch.stack([kept, ones, kept], -1)
