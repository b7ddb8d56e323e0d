r"""A design's expected powers, and their prices.

Every received power $|h_n v_s|^2$ is replaced by its mean $v_s^H R_n v_s$, where $R_n = m_n^H m_n + C_n$ is
the second moment of row $n$. A price is the slope of the weighted sum of secrecy rates in one such power,
as in interference pricing. The artificial noise counts as stream K + 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.tensors import abs2, diagonal, identity
from capatorch.nn.robust.moments import TINY, Moments, as_real, outer

# The worst coalition is a mean over coalitions, weighted by this power of their SINR.
WORST_EXPONENT = 4.0
# λ is at least this share of what the users alone would pay for power.
LEAST_MULTIPLIER = 0.05
# The plain step changes the logarithm of a power by less than this.
LONGEST_POWER_STEP = 2.0


class Design(NamedTuple):
    """An iterate.

    Attributes:
        beams: [B, M, K], of unit length.
        noise: [B, M, L], a factor of the noise's covariance at unit power. L is 0 without noise.
        log_shares: [B, K + 1], the logarithm of each stream's share of the power.
        log_total: [B, 1], that of the total power, at most 0.
    """

    beams: Tensor
    noise: Tensor
    log_shares: Tensor
    log_total: Tensor

    def precoder(self) -> Tensor:
        """[B, M, K + L]."""
        amplitudes = ((self.log_shares + self.log_total) / 2).exp().unsqueeze(1)
        return torch.cat([self.beams * amplitudes[..., :-1], self.noise * amplitudes[..., -1:]], 2)


class Prices(NamedTuple):
    """The expected powers and the objective's slopes, at one design.

    Attributes:
        through_mean: [B, K + 1, N], |m_n v_s|² at unit power.
        through_error: [B, K + 1, N], v_sᴴ C_n v_s at unit power.
        sinr: [B, K].
        interference: [B, K], with the receiver's noise.
        leaked: [B, K], the SINR at the worst coalition.
        cover: [B, K, Q], the noise and interference that hide a user's stream from each eavesdropper.
        cover_value: [B, K, Q], what the objective gains for each unit of that cover.
        gain: [B, K + 1, N], what it gains for each unit of power from stream s at row n.
        cost: [B, K + 1, N], what it loses.
        multiplier: [B, 1], λ, the price of power.
        power_step: [B, K + 1], about the logarithm of what a stream gains over what it costs.
        total_step: [B, 1], the same for the total power.
    """

    through_mean: Tensor
    through_error: Tensor
    sinr: Tensor
    interference: Tensor
    leaked: Tensor
    cover: Tensor
    cover_value: Tensor
    gain: Tensor
    cost: Tensor
    multiplier: Tensor
    power_step: Tensor
    total_step: Tensor


def price(moments: Moments, design: Design) -> Prices:
    weights, users = moments.weights, moments.weights.shape[1]
    through_mean, through_error = _unit_powers(moments, design)
    heard = through_mean + through_error
    received = heard * (design.log_shares + design.log_total).exp().unsqueeze(2)

    own = identity(users + 1, weights)[:, :users]
    signal = diagonal(received[:, :users, :users])
    interference = 1 + (received[:, :, :users] * (1 - own)).sum(1)
    sinr = signal / interference
    signal_value = weights / (interference + signal)
    interference_price = signal_value * sinr

    cover = 1 + moments.covers @ received[:, :, users:]
    overheard = received[:, :users, users:] / cover
    by_coalition = overheard @ moments.members.T
    worst = (WORST_EXPONENT * (by_coalition + TINY).log()).softmax(2)
    leaked = (worst * by_coalition).sum(2)
    leakage_price = (worst @ moments.members) * (weights / (1 + leaked)).unsqueeze(2) / cover
    cover_value = leakage_price * overheard
    at_eavesdroppers = moments.covers.T @ cover_value - own @ leakage_price

    gain = torch.cat([own * signal_value.unsqueeze(1), at_eavesdroppers.relu()], 2)
    cost = torch.cat([(1 - own) * interference_price.unsqueeze(1), (-at_eavesdroppers).relu()], 2)
    # Raising all powers is the same as lowering every receiver's own noise, which has these two prices.
    to_users = interference_price.sum(1, keepdim=True) + TINY
    to_eavesdroppers = cover_value.sum((1, 2)).unsqueeze(1) + TINY
    multiplier = torch.maximum(to_users - to_eavesdroppers, LEAST_MULTIPLIER * to_users)
    multiplier = multiplier * (-design.log_total).exp()
    return Prices(
        through_mean,
        through_error,
        sinr,
        interference,
        leaked,
        cover,
        cover_value,
        gain,
        cost,
        multiplier,
        _log_ratio((gain * heard).sum(2) + TINY * multiplier, (cost * heard).sum(2) + multiplier),
        _log_ratio(to_users, to_eavesdroppers),
    )


def _unit_powers(moments: Moments, design: Design) -> tuple[Tensor, Tensor]:
    noise_through_mean = abs2(moments.mean @ design.noise).sum(2, keepdim=True)
    through_mean = torch.cat([abs2(moments.mean @ design.beams), noise_through_mean], 2).mT
    sent = torch.cat([outer(design.beams.mH), (design.noise @ design.noise.mH).unsqueeze(1)], 1)
    return through_mean, (as_real(sent) @ as_real(moments.covariance).mT).relu()


def _log_ratio(gain: Tensor, cost: Tensor) -> Tensor:
    return LONGEST_POWER_STEP * ((gain.log() - cost.log()) / LONGEST_POWER_STEP).tanh()
