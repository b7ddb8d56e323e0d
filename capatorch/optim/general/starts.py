"""Precoders in closed form, where the general iteration starts."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.tensors import abs2, identity, negligible, safe_sqrt
from capatorch.optim.general.model import UnitModel, pad_streams, rank, receive
from capatorch.optim.search import select_users

# A stream that starts at zero stays there, so one that may be of use gets this share of the power.
SEED_SHARE = 1e-3
JAMMER_SHARE = 0.1
# An objective that pays for power starts at the best of these shares of the budget.
LEVELS = tuple(16.0**-step for step in range(9))


class Style(NamedTuple):
    """How a start treats the eavesdroppers.

    Attributes:
        nulling: their weight in regularised zero-forcing, against a user's.
        noise_share: the share of the power in artificial noise, if that is allowed.
        heed: what their channels are multiplied by while choosing whom to serve.
    """

    nulling: float
    noise_share: float
    heed: float


# Noise that starts high can trap, and so can nulls that a weaker threat does not need.
NULLING, WARY, JAMMING = Style(1.0, SEED_SHARE, 1.0), Style(0.1, 0.15, 0.1), Style(0.0, 0.3, 1e-9)
STYLES = NULLING, WARY, JAMMING


class Start(NamedTuple):
    """A precoder [B, N, S], whom it serves [B, K], and perhaps a `known` one never to fall below."""

    precoder: Tensor
    served: Tensor
    known: Tensor | None = None


def usual_starts(model: UnitModel, level: Tensor, *, choose: bool = True) -> list[Start]:
    """One start in each style, for everyone, or for the users that look best in that style."""
    everyone = model.objective._serves_everyone if choose else True
    starts = []
    if everyone is not False:
        starts += [regularized_start(model, model.wanted, style, level) for style in STYLES]
    if not everyone:
        starts += [regularized_start(model, select(model, style, level), style, level) for style in STYLES]
    return starts


def select(model: UnitModel, style: Style, level: Tensor) -> Tensor:
    with torch.no_grad():
        heed = pad(torch.ones_like(model.snr), (0, model.num_eavesdroppers), value=style.heed)
        root = model.root * (heed * level.sqrt().unsqueeze(1)).unsqueeze(2)
        known = model.objective._serves_everyone is not None
        weights = model.weights if known else model.wanted.to(level.dtype)
        weights = weights / weights.sum(1, keepdim=True).clamp_min(negligible(level) ** 3)
        return select_users(torch.bmm(root, root.mH), weights).served & model.wanted


def regularized_start(model: UnitModel, served: Tensor, style: Style, level: Tensor) -> Start:
    """RZF at equal powers, with `level` [B] in all. Noise aims at the eavesdroppers.

    Users who are not `served` get a seed, from which they may join, or else lend their streams as jammers.
    """
    users, eves, channels = model.num_users, model.num_eavesdroppers, model.channels
    anyone = served.any(1, keepdim=True)
    shares = _shares(served, level)
    on_eavesdroppers = shares.amax(1, keepdim=True).expand(-1, eves)
    beams = _regularized(channels, torch.cat([shares, on_eavesdroppers * style.nulling], 1), level)
    streams, powers = (
        beams[..., :users],
        shares + SEED_SHARE * _shares(model.wanted & ~served & anyone, level),
    )
    lends = not (model.noise_streams or model.threat.cancels_interference) and style.noise_share > SEED_SHARE
    if eves and (model.noise_streams or lends):
        jammers = _regularized(channels, pad(shares, (0, eves)), level)[..., users:]
    if model.noise_streams:
        streams = torch.cat([streams, jammers], 2)
        noise = anyone.to(level.dtype).expand(-1, eves) * (style.noise_share / eves)
        powers = torch.cat([powers * (1 - style.noise_share), noise], 1)
    if eves and lends:
        streams = streams.where(served.unsqueeze(1), jammers @ _mixtures(eves, users, jammers))
        powers = shares + JAMMER_SHARE * _shares(~served & anyone, level)
    else:
        served = model.wanted
    powers = powers / powers.sum(1, keepdim=True).clamp_min(1) * level.unsqueeze(1)
    return Start(unit_columns(streams) * safe_sqrt(powers).unsqueeze(1), served)


def best_level(model: UnitModel) -> Tensor:
    """[B], the share of the budget to start with."""
    level = torch.ones_like(model.snr[:, 0])
    if not model.objective._reads_power:
        return level
    with torch.no_grad():
        levels = torch.stack([level * share for share in LEVELS])
        copies = model.repeat(len(LEVELS))
        start = regularized_start(copies, copies.wanted, NULLING, levels.flatten())
        reception = receive(copies, start.precoder)
        # By the rates without leakage, since RZF may leave a user insecure at every level.
        open_rates = (reception.signal / reception.interference).log1p() / math.log(2)
        ranks = rank(copies, reception._replace(secrecy=open_rates)).view_as(levels)
        return levels.gather(0, ranks.argmax(0, keepdim=True)).squeeze(0)


def resume(model: UnitModel, precoder: Tensor) -> Start:
    """A start next to `precoder`, in which the streams that it lacks can grow."""
    powers = abs2(precoder).sum(1)
    total = powers.sum(1)
    silent = total <= negligible(total)
    sent = powers > (SEED_SHARE**2 * total + negligible(total)).unsqueeze(1)
    served = model.wanted
    if not model.objective._serves_everyone:
        served = served & (sent[:, : model.num_users] | silent.unsqueeze(1))
    level = total.detach().clamp_max(1).where(~silent, 1.0)
    seeds, served, _ = regularized_start(model, served, JAMMING, level)
    seeds = seeds * torch.where(silent, 1.0, SEED_SHARE**0.5).view(-1, 1, 1).to(level.dtype)
    return Start(precoder.where(sent.unsqueeze(1), pad_streams(seeds, precoder.shape[2])), served, precoder)


def _shares(members: Tensor, like: Tensor) -> Tensor:
    return members / members.sum(1, keepdim=True).clamp_min(1).to(like.dtype)


def _regularized(channels: Tensor, prices: Tensor, level: Tensor) -> Tensor:
    """[B, N, N], a unit beam to each receiver that avoids the others by their `prices` [B, N]."""
    priced = torch.bmm(channels.mH * (prices * level.unsqueeze(1)).unsqueeze(1), channels)
    beams = torch.linalg.solve_ex(priced + identity(channels.shape[2], priced), channels.mH).result
    return unit_columns(beams)


def unit_columns(streams: Tensor) -> Tensor:
    norms = abs2(streams).sum(1, keepdim=True)
    audible = norms > negligible(norms) ** 2
    return streams * (norms.where(audible, 1.0).rsqrt() * audible)


def _mixtures(eves: int, users: int, like: Tensor) -> Tensor:
    """[Q, K] phases that make the idle streams differ, so that together they can cover every eavesdropper."""
    rows, columns = (torch.arange(size, dtype=like.real.dtype, device=like.device) for size in (eves, users))
    angles = rows.unsqueeze(1) * columns * (2 * math.pi / max(eves, users))
    return torch.polar(torch.ones_like(angles), angles)
