"""What a tweak of the robust iteration may know about each user, and about each draw.

Nothing here depends on units, on the basis or on the order of receivers. Logarithms are scaled and shifted
to be of order 1. Stored weights read all this by position, so a change needs a new checkpoint format.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.tensors import abs2, diagonal, identity
from capatorch.listeners import ownership
from capatorch.nn.robust.moments import TINY, Moments, as_real, trace
from capatorch.nn.robust.prices import Design, Prices
from capatorch.problem import Problem

ROBUST_FEATURES = (
    # Of the problem.
    *("snr", "eavesdroppers_snr", "error", "eavesdroppers_error", "eavesdroppers_error_rank"),
    *("likeness_to_eavesdroppers", "weight", "num_users", "has_outage", "outage_margin", "has_noise"),
    *("cancels_interference", "moments_from_draws", "num_eavesdroppers", "coalition_size"),
    # Of the expected powers.
    *("sinr", "leakage", "interference", "cover", "power", "noise_power", "total_power", "power_step"),
    *("noise_step", "total_step", "leakage_cost", "power_cost", "leakage_through_error", "interference_cost"),
    *("beam_gain", "signal_through_error", "num_served"),
    # Of the rates in the draws.
    *("secrecy_over_spread", "secure_share", "criterion", "rank", "advantage"),
    *("mean_rate", "mean_leakage", "mean_secrecy", "rate_spread", "leakage_spread", "secrecy_spread"),
)
# What tweaks="scalar" sees.
SCALAR_FEATURES = ("outage_margin", "sinr", "leakage", "interference", "power", "power_step", "advantage")
USER_TRAITS = ("interference", "standard_rate", "rate")
EAVESDROPPER_TRAITS = ("leakage", "standard_leakage", "cover", "beyond_the_tail")


class Setting(NamedTuple):
    """What no layer changes.

    Attributes:
        features: [B, K, F'], the first of `ROBUST_FEATURES`.
        likeness: [B, K, K], the correlation of different users' second moments.
        num_users: [B, 1], 1 / Σ b²: K for equal weights, and blind to users of zero weight.
        snr: [B, K].
        margin: how many standard deviations the outage rate lies below the mean, were it Gaussian.
    """

    features: Tensor
    likeness: Tensor
    num_users: Tensor
    snr: Tensor
    margin: float


class Sample(NamedTuple):
    """A design in the fixed draws. Rates are in nats.

    Attributes:
        received: [B, T, N, K + L], the powers.
        interference, rate, leakage: [B, T, K].
    """

    received: Tensor
    interference: Tensor
    rate: Tensor
    leakage: Tensor


def setting_of(problem: Problem, moments: Moments) -> Setting:
    weights, users, rows = moments.weights, problem.num_users, moments.members.shape[1]
    in_error = trace(moments.covariance)
    snr = abs2(moments.mean).sum(2) + in_error + TINY
    second = as_real(moments.second / snr[..., None, None])
    products = second @ second.mT
    sizes = (diagonal(products) + TINY).rsqrt()
    likeness = products * sizes.unsqueeze(1) * sizes.unsqueeze(2)
    count = (weights.square().sum(1, keepdim=True) + TINY).reciprocal().clamp_max(users)
    error = in_error / snr
    error_rank = -(abs2(moments.covariance / (in_error + TINY)[..., None, None]).sum((2, 3)) + 1e-2).log()
    listening = snr[:, users:].sum(1, keepdim=True)

    def among_eavesdroppers(values: Tensor) -> Tensor:
        return (snr * values)[:, users:].sum(1, keepdim=True) / (listening + TINY)

    margin = 0.0 if problem.outage is None else -NormalDist().inv_cdf(problem.outage)
    numbers = (
        problem.outage is not None,
        margin / 2,
        moments.has_noise,
        problem.threat.cancels_interference,
        moments.draw_products is not None,
        math.log1p(rows) / 2,
        math.log(max(rows, 1) / len(moments.members)),
    )
    columns = (
        snr[:, :users].log1p() / 4 - 1,
        listening.log1p() / 4 - 1,
        (error[:, :users] + 1e-4).log() / 4 + 1,
        (among_eavesdroppers(error) + 1e-4).log() / 4 + 1,
        among_eavesdroppers(error_rank) / 3,
        likeness[:, :users, users:].sum(2),
        (weights * count).log1p(),
        count.log() / 2,
        *(torch.full_like(weights, number) for number in numbers),
    )
    rivals = likeness[:, :users, :users] * (1 - identity(users, weights))
    return Setting(_stack(columns), rivals, count, snr[:, :users], margin)


def sample(problem: Problem, draws: Tensor, precoder: Tensor) -> Sample:
    users = problem.num_users
    fields = (draws.flatten(1, 2) @ precoder).unflatten(1, draws.shape[1:3])
    received = abs2(fields)
    others = 1 - ownership(users, 1, precoder.shape[2], received)
    interference = 1 + (received[:, :, :users] * others).sum(3)
    rate = (diagonal(received[:, :, :users, :users]) / interference).log1p()
    leakage = problem.threat._leakage(fields[:, :, users:], users, 1, problem.eavesdropper_antennas)
    return Sample(received, interference, rate, leakage)


def describe(
    moments: Moments, setting: Setting, design: Design, prices: Prices, drawn: Sample
) -> tuple[Tensor, Tensor, Tensor]:
    """The features [B, K, F], the overlap [B, K, K] with served rivals, and the influence [B, K]."""
    served = prices.sinr / (1 + prices.sinr)
    influence = moments.weights * (served + 1e-3)
    influence = influence / (influence.sum(1, keepdim=True) + TINY)
    columns = (
        *_of_expected_powers(moments, setting, design, prices),
        served.sum(1, keepdim=True).log1p(),
        *_of_rates(moments, setting, drawn, influence),
    )
    features = torch.cat([setting.features, _stack(columns)], 2)
    return features, setting.likeness * served.unsqueeze(1), influence


def _of_expected_powers(
    moments: Moments, setting: Setting, design: Design, prices: Prices
) -> tuple[Tensor, ...]:
    users, shares = moments.weights.shape[1], design.log_shares.exp()
    through_mean, through_error = prices.through_mean[:, :users], prices.through_error[:, :users]
    paid_mean, paid_error = prices.cost[:, :users] * through_mean, prices.cost[:, :users] * through_error
    paid = paid_mean + paid_error
    bill, for_leakage = paid.sum(2) + prices.multiplier, paid[..., users:].sum(2)
    signal, value = diagonal(through_mean + through_error), prices.cover_value + TINY
    return (
        prices.sinr.log1p() / 2,
        prices.leaked.log1p() / 2,
        prices.interference.log() / 2,
        ((value * prices.cover).sum(2) / (value.sum(2) + TINY)).log1p() / 3,
        (shares[:, :users] * setting.num_users + 1e-3).log() / 3,
        (shares[:, users:] + 1e-3).log() / 3 + 1,
        design.log_total / 3,
        prices.power_step[:, :users],
        prices.power_step[:, users:] * moments.has_noise,
        prices.total_step / 2,
        for_leakage / bill,
        (prices.multiplier / bill + 1e-3).log() / 3 + 1,
        paid_error[..., users:].sum(2) / (for_leakage + TINY),
        3 * paid_mean[..., :users].sum(2) / bill,
        (signal / setting.snr + 1e-3).log() / 2 + 1,
        (diagonal(through_error) / (signal + TINY) + 1e-3).log() / 3 + 1,
    )


def _of_rates(moments: Moments, setting: Setting, drawn: Sample, influence: Tensor) -> tuple[Tensor, ...]:
    secrecy = drawn.rate - drawn.leakage
    rates = torch.stack([drawn.rate, drawn.leakage, secrecy], 3)
    means = rates.mean(1)
    spreads = ((rates - means.unsqueeze(1)).square().mean(1) + 1e-6).sqrt()
    mean, spread = means[..., 2], spreads[..., 2]
    criterion = mean - setting.margin * spread if setting.margin else secrecy.relu().mean(1)
    worth = criterion * moments.weights * setting.num_users
    return (
        (mean / spread / 3).tanh(),
        (secrecy / (0.3 * spread.unsqueeze(1))).sigmoid().mean(1),
        criterion.asinh(),
        # 1 for the best user, since two rivals must not both give way.
        (worth - worth.amax(1, keepdim=True)).exp(),
        (worth - (influence * worth).sum(1, keepdim=True)).tanh(),
        *(means / 2).unbind(2),
        *(spreads * 2).unbind(2),
    )


def traits(problem: Problem, drawn: Sample) -> tuple[Tensor, Tensor]:
    """What sets a draw apart: `USER_TRAITS` [B, K, 3, T], and `EAVESDROPPER_TRAITS` [B, K, 4, Q·T].

    The exact slopes of a mean rate weight each draw by powers of the interference, the cover and 1 + SINR.
    A quantile also weights it by how far out in the tail it lies.
    """
    users = problem.num_users
    heard = drawn.received[:, :, users:]
    covers = problem.threat.covers(ownership(users, 1, heard.shape[3], heard))
    cover = (1 + heard @ covers.T).expand(-1, -1, -1, users)
    leakage = (heard[..., :users] / cover).log1p()
    standard = _standardized(leakage)
    of_users = drawn.interference.log() / 2, (_standardized(drawn.rate) / 2).tanh(), drawn.rate / 2
    of_eavesdroppers = leakage / 2, (standard / 2).tanh(), cover.log() / 2, -2 * (standard - 2).sigmoid()
    return (
        torch.stack(of_users).permute(1, 3, 0, 2),
        torch.stack(of_eavesdroppers).permute(1, 4, 0, 3, 2).flatten(3),
    )


def _standardized(values: Tensor) -> Tensor:
    centred = values - values.mean(1, keepdim=True)
    return centred * (centred.square().mean(1, keepdim=True) + 1e-4).rsqrt()


def _stack(columns: tuple[Tensor, ...]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*columns), 2)
