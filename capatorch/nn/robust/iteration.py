r"""The step that the robust network unrolls: WMMSE's fixed point, on expected powers.

With the harmful prices in $B_s = \lambda I + \sum_n \text{cost}_{sn} R_n$ and the helpful ones in
$G_s = \sum_n \text{gain}_{sn} R_n$, a stationary point has $B_s v_s = G_s v_s$ for every stream. A step

- turns each beam to $B_s^{-1} G_s v_s$, and the noise likewise: a generalised power iteration;
- multiplies each power by $v_s^H G_s v_s / v_s^H B_s v_s$, and lowers the total where more would harm.

The step is biased, since the rate of the mean powers is not the mean rate, let alone a quantile.
`Tweaks` and `Emphasis` are what corrects it.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.linalg import solve
from capatorch._utils.tensors import abs2, diagonal, identity
from capatorch.nn.robust.moments import TINY, Moments, Rows, combine, trace, unit
from capatorch.nn.robust.prices import Design, Prices

FIRST_NOISE_SHARE = 0.3
# No stream's share of the power, nor the total, falls below e to this power.
LOWEST_LOG_POWER = -25.0
# The share of the old noise that a step keeps, and the share of G that it adds to the noise's covariance.
NOISE_INERTIA, NOISE_RENEWAL = 0.3, 0.01
# Keeps the Cholesky factor of the noise's covariance, which may have rank 1, differentiable.
NOISE_LOADING = 1e-5


class Tweaks(NamedTuple):
    """Logarithms of factors for one step, [B, K] each. Zeros give the plain step.

    A price has one factor for the mean's part of R_n and one, named `_error`, for the covariance's.
    The last four concern all users, and each has a say in them in proportion to its influence.

    Attributes:
        interference, interference_error: on the price of other beams at this user.
        leakage, leakage_error: on the price of this user's beam at the eavesdroppers.
        power: on this user's power.
        noise, noise_error: on the price of artificial noise at this user.
        cover, cover_error: on the value of artificial noise that hides this user's stream.
        own_error: on the price of this user's beam in its own error, which makes its signal fade.
        multiplier: on λ in this user's beam.
        power_step: on the length of the plain step in its power.
        momentum: no factor, but how much further than the plain step its beam turns.
        noise_power, total_power: on those powers.
        noise_inertia, noise_renewal: on `NOISE_INERTIA` and the square root of `NOISE_RENEWAL`.
    """

    interference: Tensor
    leakage: Tensor
    power: Tensor
    interference_error: Tensor
    leakage_error: Tensor
    noise: Tensor
    noise_error: Tensor
    cover: Tensor
    cover_error: Tensor
    own_error: Tensor
    multiplier: Tensor
    power_step: Tensor
    momentum: Tensor
    noise_power: Tensor
    total_power: Tensor
    noise_inertia: Tensor
    noise_renewal: Tensor


class Emphasis(NamedTuple):
    """The weights of the draws in one step's moments, where those are means over draws. They sum to 1.

    Attributes:
        signal: [B, K, T], in what a user gains from its own beam.
        interference: [B, K, T], in what it loses to other streams.
        leakage: [B, K, Q, T], in what each eavesdropper hears of a user's beam.
        cover: [B, K, Q, T], in the artificial noise that hides that beam.
    """

    signal: Tensor
    interference: Tensor
    leakage: Tensor
    cover: Tensor


def first_design(moments: Moments) -> Design:
    """Regularised zero forcing on the second moments, and noise that avoids the users."""
    users = moments.weights.shape[1]
    at_users, at_eavesdroppers = moments.users.parts.sum(1), moments.eavesdroppers.parts.sum(1)
    multiplier = torch.full_like(moments.weights[:, 0], users)
    # A little of one draw stands in for a mean of zero.
    targets = (moments.mean[:, :users] + 1e-3 * moments.draws[:, 0, :users]).mH
    beams = unit(_solve(at_users + at_eavesdroppers, multiplier, unit(targets, 1)), 1)
    noise = beams[..., :0]
    if moments.has_noise:
        noise = unit(_solve(at_users, multiplier, _factor(at_eavesdroppers)), (1, 2))
    shares = pad(moments.weights * (1 - FIRST_NOISE_SHARE), (0, 1), value=FIRST_NOISE_SHARE)
    return Design(beams, noise, _log_shares(moments, (shares + TINY).log()), torch.zeros_like(shares[:, :1]))


def design_from(moments: Moments, precoder: Tensor) -> Design:
    """A warm start. A stream without power gets a little of the usual start, as steps only multiply."""
    users, usual = moments.weights.shape[1], first_design(moments)
    beams = precoder[..., :users] + 1e-6 * usual.beams
    noise = torch.cat([precoder[..., users:], 1e-3 * usual.noise], 2) if moments.has_noise else usual.noise
    powers = torch.cat([abs2(beams).sum(1), abs2(noise).sum((1, 2)).unsqueeze(1)], 1) + TINY
    log_total = powers.sum(1, keepdim=True).log().clamp(LOWEST_LOG_POWER, 0)
    return Design(unit(beams, 1), unit(noise, (1, 2)), _log_shares(moments, powers.log()), log_total)


def step(
    moments: Moments,
    design: Design,
    prices: Prices,
    tweaks: Tweaks,
    influence: Tensor,
    emphasis: Emphasis | None,
) -> Design:
    """The next design. `influence` [B, K] sums to 1."""
    users = moments.weights.shape[1]
    for_all = (influence.unsqueeze(1) @ torch.stack(tweaks[-4:], 2)).squeeze(1)
    noise_power, total_power, inertia, renewal = for_all.split(1, 1)
    harm = _at_users(moments.users, prices, tweaks, emphasis)
    beams = _turn_beams(moments, design, prices, tweaks, emphasis, harm[:, :users])
    noise = design.noise
    if moments.has_noise:
        value = prices.cover_value / (prices.cover_value.sum((1, 2), keepdim=True) + TINY)
        shares = None if emphasis is None else emphasis.cover
        use = _at_eavesdroppers(moments, value, tweaks.cover, tweaks.cover_error, shares).sum(1)
        noise = _turn_noise(noise, _loaded(harm[:, users], prices.multiplier[:, 0]), use, inertia, renewal)
    for_users = prices.power_step[:, :users] * (tweaks.power_step / 4).exp() + tweaks.power
    log_powers = design.log_shares + torch.cat([for_users, prices.power_step[:, users:] + noise_power], 1)
    log_total = (design.log_total + prices.total_step + total_power).clamp(LOWEST_LOG_POWER, 0)
    return Design(beams, noise, _log_shares(moments, log_powers), log_total)


def _turn_beams(
    moments: Moments, design: Design, prices: Prices, tweaks: Tweaks, emphasis: Emphasis | None, harm: Tensor
) -> Tensor:
    """`harm` [B, K, M, M] is the users' part of each B."""
    users = moments.weights.shape[1]
    cost, shares = prices.cost[:, :users, users:], None if emphasis is None else emphasis.leakage
    harm = harm + _at_eavesdroppers(moments, cost, tweaks.leakage, tweaks.leakage_error, shares)
    # Scaled to a sum of 1, since a beam that is switched off still needs a direction.
    gain = prices.gain[:, :users] + TINY * identity(prices.gain.shape[2], prices.gain)[:users]
    gain = gain / gain.sum(2, keepdim=True)
    beams = design.beams.mT.unsqueeze(3)
    if emphasis is None:
        targets = combine(gain, moments.second) @ beams
    else:
        draws, own = moments.users.draws, emphasis.signal * diagonal(gain).unsqueeze(2)
        targets = draws.mH @ (draws @ beams * own.unsqueeze(3))
        targets = targets + combine(gain[..., users:], moments.second[:, users:]) @ beams
    turned = _solve(harm, prices.multiplier * tweaks.multiplier.exp(), unit(targets, 2))
    turned = unit(turned.squeeze(3).mT, 1)
    return unit(turned + (tweaks.momentum / 2).tanh().unsqueeze(1) * (turned - design.beams), 1)


def _turn_noise(noise: Tensor, harm: Tensor, use: Tensor, inertia: Tensor, renewal: Tensor) -> Tensor:
    """Z ← B⁻¹(G + shift · B)Z. Some of G joins its covariance, or a lost direction would never return."""
    wanted, paid = use @ noise, harm @ noise
    worth, cost = ((noise.conj() * part).real.sum((1, 2), keepdim=True) + TINY for part in (wanted, paid))
    moved = wanted + paid * (worth / cost * NOISE_INERTIA * inertia.exp().unsqueeze(2))
    moved = moved * (abs2(wanted).sum((1, 2), keepdim=True) + TINY**2).rsqrt()
    new = use * (NOISE_RENEWAL * (2 * renewal).exp() / (trace(use).unsqueeze(1) + TINY)).unsqueeze(2)
    return unit(solve(harm, _factor(moved @ moved.mH + new)), (1, 2))


def _at_users(users: Rows, prices: Prices, tweaks: Tweaks, emphasis: Emphasis | None) -> Tensor:
    """[B, K + 1, M, M], the users' part of each stream's B."""
    count = users.draws.shape[1]

    def cost(for_beams: Tensor, for_noise: Tensor) -> Tensor:
        logarithms = torch.cat([for_beams.unsqueeze(1).expand(-1, count, -1), for_noise.unsqueeze(1)], 1)
        return prices.cost[..., :count] * logarithms.exp()

    on_mean = cost(tweaks.interference, tweaks.noise)
    on_error = cost(tweaks.interference_error, tweaks.noise_error)
    own_error = prices.gain[..., :count] * tweaks.own_error.exp().unsqueeze(1)
    if emphasis is None:
        return combine(torch.cat([on_mean, on_error + own_error], 2), users.parts)
    # The price that both parts share is that of the whole moment, which is the mean over draws.
    shared = torch.minimum(on_mean, on_error)
    on_draws = combine(shared, users.draws.mH @ (users.draws * emphasis.interference.unsqueeze(3)))
    return on_draws + combine(torch.cat([on_mean - shared, on_error - shared + own_error], 2), users.parts)


def _at_eavesdroppers(
    moments: Moments, prices: Tensor, mean_tweak: Tensor, error_tweak: Tensor, emphasis: Tensor | None
) -> Tensor:
    """[B, K, M, M], the eavesdroppers' moments summed with `prices` [B, K, Q]."""
    on_mean, on_error = prices * mean_tweak.exp().unsqueeze(2), prices * error_tweak.exp().unsqueeze(2)
    parts = moments.eavesdroppers.parts
    if emphasis is None or moments.draw_products is None:
        return combine(torch.cat([on_mean, on_error], 2), parts)
    shared = torch.minimum(on_mean, on_error)
    on_draws = combine((shared.unsqueeze(3) * emphasis).flatten(2), moments.draw_products)
    return on_draws + combine(torch.cat([on_mean - shared, on_error - shared], 2), parts)


def _solve(harm: Tensor, multiplier: Tensor, targets: Tensor) -> Tensor:
    return solve(_loaded(harm, multiplier), targets)


def _loaded(harm: Tensor, multiplier: Tensor) -> Tensor:
    """`harm` + λI at unit trace, with enough loading for the precision."""
    size = harm.shape[-1]
    scale = (trace(harm) + size * multiplier).reciprocal()
    loading = multiplier * scale + 8 * torch.finfo(harm.dtype).eps
    return harm * scale[..., None, None] + loading[..., None, None] * identity(size, loading)


def _factor(covariance: Tensor) -> Tensor:
    """The Cholesky factor, at about unit power."""
    covariance = covariance / (trace(covariance) + TINY)[:, None, None]
    return torch.linalg.cholesky_ex(covariance + NOISE_LOADING * identity(covariance.shape[-1], covariance)).L


def _log_shares(moments: Moments, log_powers: Tensor) -> Tensor:
    """Users without weight, and noise that is not allowed, get next to nothing."""
    is_silent = pad(moments.weights == 0, (0, 1), value=not moments.has_noise)
    return log_powers.masked_fill(is_silent, 4 * LOWEST_LOG_POWER).log_softmax(1).clamp_min(LOWEST_LOG_POWER)
