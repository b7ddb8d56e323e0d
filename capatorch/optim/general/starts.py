"""Where the general iteration starts: regularised zero-forcing (RZF) in a few styles."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.gram import make_definite, square_root
from capatorch._utils.linalg import solve
from capatorch._utils.tensors import abs2, diagonal, identity, negligible, safe_sqrt
from capatorch.optim.general.model import UnitModel, accelerated
from capatorch.optim.general.reception import WORTHLESS, candidate_of
from capatorch.optim.search import select_users
from capatorch.optim.starts import NULLING_SNR

# A stream that starts at zero stays there, so one that may be of use gets this share of the power.
SEED_SHARE = 1e-3
JAMMER_SHARE = 0.1
# The power to start with is sought among the whole budget and those that give the users these SNRs in dB.
# As they do not depend on the budget, a larger one finds the starts of a smaller one again.
LEVELS_DB = (45, 35, 25, 15, 5, -5, -20)
# Among starts that all miss their floors, e times the power must lessen the shortfall by about this much.
POWER_PENALTY = 0.01


class Style(NamedTuple):
    """How a start treats the eavesdroppers.

    Attributes:
        nulling: their weight in RZF, against a user's.
        noise_share: the share of the power in artificial noise, if that is allowed.
        audibility: what their channels are multiplied by while choosing whom to serve.
    """

    nulling: float
    noise_share: float
    audibility: float


# Noise that starts high can trap the iteration, and so can nulls that a weaker threat does not need.
NULLING, BALANCED, JAMMING = Style(1.0, SEED_SHARE, 1.0), Style(0.1, 0.15, 0.1), Style(0.0, 0.3, 1e-9)
STYLES = NULLING, BALANCED, JAMMING


class Start(NamedTuple):
    """A precoder [B, M, S], whom it serves [B, K], and perhaps a `known` one never to fall below."""

    precoder: Tensor
    served: Tensor
    known: Tensor | None = None


def usual_starts(model: UnitModel, *, choose: bool = True) -> list[Start]:
    """One start in each style: for everyone, or for the streams that look best in that style."""
    everyone = model.objective.serves_everyone if choose else True
    starts, styles = [], distinct_styles(model)
    if everyone is not False:
        starts += [at_best_level(model, wanted_streams(model), style) for style in styles]
    if not everyone:
        starts += [at_best_level(model, select_streams(model, style), style) for style in styles]
    return starts


def distinct_styles(model: UnitModel) -> tuple[Style, ...]:
    return STYLES if model.layout.coalitions or model.layout.noise_streams else STYLES[:1]


def wanted_streams(model: UnitModel) -> Tensor:
    """[B, K·D], the streams of the wanted users that reach them."""
    return _by_stream(model, model.wanted) & (abs2(model.modes).sum(2) > negligible(model.snr))


def full_level(model: UnitModel) -> Tensor:
    """[B], the share of the budget that the groups' limits let one spend."""
    ones = torch.ones_like(model.budget)
    return ones if model.group_limits is None else model.group_limits.sum(1).clamp_max(1)


def level_for(model: UnitModel, decibels: float) -> Tensor:
    """[B], the share of the budget that gives the wanted users this mean SNR, or else `full_level`."""
    snr = (model.snr * model.wanted).sum(1) / model.wanted.sum(1).clamp_min(1)
    return (10 ** (decibels / 10) / (snr + negligible(snr))).minimum(full_level(model))


def stream_gram(model: UnitModel, audibility: float = 1.0) -> Tensor:
    """[B, K·D + Q, K·D + Q], definite: the Gram matrix of the users' modes and the eavesdroppers' rows."""
    level, modes = full_level(model).view(-1, 1, 1), model.modes
    if model.spreads is not None:
        # To a user, the error in its channel is as much noise.
        errors = _by_stream(model, diagonal(model.spreads[:, :-1]).real.mean(2))
        modes = modes * (1 + level * errors.unsqueeze(2)).rsqrt()
    rows = torch.cat([modes, audibility * _overheard(model)], 1)
    return make_definite(level * torch.bmm(rows, rows.mH))[0]


def select_streams(model: UnitModel, style: Style) -> Tensor:
    """[B, K·D], by the search of the paper's model, in which each mode is a user."""
    with torch.no_grad():
        wanted = wanted_streams(model)
        weighted = model.objective.serves_everyone is not None
        weights = (
            _by_stream(model, model.weights) if weighted else torch.ones_like(model.modes.real[..., 0])
        ) * wanted
        weights = weights / weights.sum(1, keepdim=True).clamp_min(negligible(weights) ** 3)
        return with_floors(model, best_set(model, stream_gram(model, style.audibility), weights) & wanted)


@accelerated
def best_set(model: UnitModel, gram: Tensor, weights: Tensor) -> Tensor:
    return select_users(gram, weights).served


def with_floors(model: UnitModel, streams: Tensor) -> Tensor:
    """`streams` [B, K·D], and the first of each user who has a floor."""
    if model.floors is None:
        return streams
    floored = (model.wanted & (model.floors > 0)).unsqueeze(2)
    return streams | pad(floored, (0, model.layout.streams - 1), value=False).flatten(1)


def at_best_level(model: UnitModel, streams: Tensor, style: Style) -> Start:
    """`regularized_start` with the power at which it scores best."""
    full = full_level(model)
    objective = model.objective
    if (
        objective.serves_everyone is False
        and not objective.reads_power
        and model.spreads is None
        and model.floors is None
    ):
        # The search for whom to serve has already made the most of the whole budget.
        return regularized_start(model, streams, style, full)
    levels = torch.stack([full, *(level_for(model, decibels) for decibels in LEVELS_DB)])
    with torch.no_grad():
        scores = scores_at(model, streams, style, levels)
        scores = scores.where(scores > -WORTHLESS, scores * (1 + POWER_PENALTY * (levels / levels[-1]).log()))
        best = scores.argmax(0)
    chosen = levels.gather(0, best.unsqueeze(0)).squeeze(0)
    return regularized_start(model, streams, style, chosen)


@accelerated
def scores_at(model: UnitModel, streams: Tensor, style: Style, levels: Tensor) -> Tensor:
    """The score of `regularized_start` at each of `levels` [n, B]."""
    copies = model.repeat(len(levels))
    start = regularized_start(copies, streams.repeat(len(levels), 1), style, levels.flatten())
    return candidate_of(copies, start.precoder).score.view_as(levels)


@accelerated
def regularized_start(
    model: UnitModel, streams: Tensor | None = None, style: Style = NULLING, level: Tensor | None = None
) -> Start:
    """RZF at equal powers. Noise aims at the eavesdroppers and the targets, and avoids the users.

    Args:
        model: the problem.
        streams: [B, K·D], those to send; by default all. The others get a seed, from which they may grow,
            or serve as jammers where interference covers and there is no noise.
        style: how to treat the eavesdroppers.
        level: [B], the share of the budget to send; by default all.
    """
    layout, wanted, served = model.layout, wanted_streams(model), model.wanted
    streams, level = wanted if streams is None else streams, full_level(model) if level is None else level
    anyone, shares, overheard = streams.any(1, keepdim=True), _shares(streams, level), _overheard(model)
    prices = shares * level.unsqueeze(1)
    at_users = torch.bmm(model.modes.mH * prices.unsqueeze(1), model.modes) + identity(
        overheard.shape[2], overheard
    )
    at_eavesdroppers = torch.bmm(overheard.mH, overheard)
    if model.spreads is not None:
        by_user = prices.unflatten(1, (layout.users, -1)).sum(2)
        at_users = at_users + (by_user[..., None, None] * model.spreads[:, :-1]).sum(1)
        at_eavesdroppers = at_eavesdroppers + model.spreads[:, -1]
    if model.protected is not None:
        at_users = at_users + level.view(-1, 1, 1) * torch.bmm(model.protected.mH, model.protected)
    # At low SNR, RZF is nearly MRT and may leak more than it delivers, so it nulls as it would at
    # NULLING_SNR.
    least = NULLING_SNR / (model.snr.amax(1) + negligible(level))
    nulling = style.nulling * prices.amax(1).maximum(least).view(-1, 1, 1)
    beams = unit_columns(solve(at_users + nulling * at_eavesdroppers, model.modes.mH))
    powers = shares + SEED_SHARE * _shares(wanted & ~streams & anyone, level)

    if layout.noise_streams:
        noise = _noise(model, at_users, at_eavesdroppers) * anyone.unsqueeze(2)
        beams, powers = torch.cat([beams, noise], 2), powers * (1 - style.noise_share)
        powers = pad(powers, (0, layout.noise_streams), value=style.noise_share)
    elif layout.coalitions and layout.covers is not None and style.noise_share > SEED_SHARE:
        jammers = unit_columns(solve(at_users, overheard.mH)) @ _phases(
            overheard.shape[1], streams.shape[1], beams
        )
        idle = ~_by_stream(model, streams.unflatten(1, (layout.users, -1)).any(2))
        beams = beams.where(~idle.unsqueeze(1), unit_columns(jammers))
        powers = torch.where(idle, JAMMER_SHARE * _shares(idle & anyone, level), powers)
        served = streams.unflatten(1, (layout.users, -1)).any(2)
    precoder = beams * safe_sqrt(powers).unsqueeze(1)
    return Start(precoder * (level / abs2(precoder).sum((1, 2)).clamp_min(1)).sqrt().view(-1, 1, 1), served)


def resume(model: UnitModel, precoder: Tensor) -> Start:
    """A start next to `precoder` [B, M, S], in which the streams that it lacks can grow."""
    powers = abs2(precoder).sum(1)
    total = powers.sum(1)
    silent = total <= negligible(total)
    sent = powers > (SEED_SHARE**2 * total + negligible(total)).unsqueeze(1)
    streams = wanted_streams(model)
    if not model.objective.serves_everyone:
        streams = with_floors(model, streams & (sent[:, : model.layout.user_streams] | silent.unsqueeze(1)))
    seeds, served, _ = regularized_start(
        model, streams, JAMMING, total.detach().clamp_max(1).where(~silent, 1.0)
    )
    seeds = seeds * torch.where(silent, 1.0, SEED_SHARE**0.5).view(-1, 1, 1).to(total.dtype)
    return Start(precoder.where(sent.unsqueeze(1), seeds), served, precoder)


def unit_columns(streams: Tensor) -> Tensor:
    norms = abs2(streams).sum(1, keepdim=True)
    audible = norms > negligible(norms) ** 2
    return streams * (norms.where(audible, 1.0).rsqrt() * audible)


def _noise(model: UnitModel, at_users: Tensor, at_eavesdroppers: Tensor) -> Tensor:
    """[B, M, L] with a power of 1 in all."""
    aims = _overheard(model) if model.targets is None else torch.cat([_overheard(model), model.targets], 1)
    if model.spreads is None and not model.own:
        return unit_columns(solve(at_users, aims.mH)) / math.sqrt(model.layout.noise_streams)
    size = diagonal(at_eavesdroppers).real.mean(1).view(-1, 1, 1)
    spread = at_eavesdroppers / size.where(size > 0, 1.0) + SEED_SHARE * identity(aims.shape[2], aims)
    if model.targets is not None:
        targets = unit_columns(model.targets.mH)
        spread = spread + aims.shape[2] * targets @ targets.mH
    return unit_columns(solve(at_users, square_root(spread)).flatten(1).unsqueeze(2)).view_as(spread)


def _overheard(model: UnitModel) -> Tensor:
    """[B, Q, M], the eavesdroppers' mean rows."""
    rows = model.estimate if model.spreads is None else model.channels.mean(1)
    return rows[:, model.layout.user_rows :]


def _by_stream(model: UnitModel, by_user: Tensor) -> Tensor:
    return by_user.repeat_interleave(model.layout.streams, 1)


def _shares(members: Tensor, like: Tensor) -> Tensor:
    return members / members.sum(1, keepdim=True).clamp_min(1).to(like.dtype)


def _phases(eavesdroppers: int, streams: int, like: Tensor) -> Tensor:
    """[Q, K·D] phases that make the idle streams differ, so that together they cover every eavesdropper."""
    rows, columns = (
        torch.arange(size, dtype=like.real.dtype, device=like.device) for size in (eavesdroppers, streams)
    )
    angles = rows.unsqueeze(1) * columns * (2 * math.pi / max(eavesdroppers, streams))
    return torch.polar(torch.ones_like(angles), angles)
