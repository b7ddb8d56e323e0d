"""More starts for the general iteration: the best sets of streams, and some that are partly random."""

from functools import partial

import torch
from torch import Tensor

from capatorch._utils.batching import chunk_size
from capatorch._utils.tensors import abs2, safe_sqrt
from capatorch.optim.beam_search import FADING_SHARE, beam_search
from capatorch.optim.general.ascent import best_after
from capatorch.optim.general.model import UnitModel
from capatorch.optim.general.reception import candidate_of
from capatorch.optim.general.starts import (
    JAMMING,
    NULLING,
    Start,
    at_best_level,
    distinct_styles,
    select_streams,
    stream_gram,
    unit_columns,
    wanted_streams,
    with_floors,
)

# A set of streams is scored after this many steps.
TRIAL_STEPS = 4
# Under uncertainty it is scored on this many of the draws.
SEARCH_DRAWS = 64
# The amplitude of the random part of a scattered start's streams, against the part that RZF gives.
SCATTER = 1.0


def searched_starts(model: UnitModel, effort: int) -> list[list[Start]]:
    """Groups of starts, each of which deserves one full run."""
    styles, model = distinct_styles(model), model.first_draws(SEARCH_DRAWS)
    if model.objective.serves_everyone or model.has_floors:
        return [[start] for start in scattered_starts(model, effort * (2 if model.has_floors else 1))]
    seeds = torch.stack([select_streams(model, style) for style in styles], 1)
    # Under limits or errors, RZF says too little of where a set will lead.
    screen = None if model.has_limits or model.spreads is not None else partial(_screen, model)
    search = beam_search(
        stream_gram(model), wanted_streams(model), seeds, effort, partial(_try, model), screen
    )
    groups = [
        [at_best_level(model, with_floors(model, streams), style) for style in styles]
        for streams in search.unbind(1)
    ]
    everyone = at_best_level(model, wanted_streams(model), styles[-1])
    if model.layout.antennas > 1:
        # A user's best streams need not be near its strongest modes, so no set of modes may lead to them.
        return [*groups, [everyone], *([start] for start in scattered_starts(model, effort))]
    return [*groups, [everyone, *scattered_starts(model, effort)]]


def scattered_starts(model: UnitModel, count: int) -> list[Start]:
    """RZF plus a random mixture of the channels, which is the same for every sample."""
    precoder = at_best_level(model, wanted_streams(model), JAMMING).precoder
    rows = model.estimate if model.targets is None else torch.cat([model.estimate, model.targets], 1)
    amplitudes, directions = safe_sqrt(abs2(precoder).sum(1, keepdim=True)), unit_columns(rows.mH)
    starts = []
    for seed in range(count):
        generator = torch.Generator().manual_seed(seed)
        mixture = torch.randn(rows.shape[1], precoder.shape[2], dtype=torch.complex64, generator=generator)
        random = unit_columns(directions @ mixture.to(precoder))
        starts.append(
            Start(unit_columns(unit_columns(precoder) + SCATTER * random) * amplitudes, model.wanted)
        )
    return starts


def _screen(model: UnitModel, samples: Tensor, sets: Tensor) -> tuple[Tensor, Tensor]:
    """`sets` [P, K·D] as they are, and the score of RZF for each, at a tenth of the cost of `_try`."""
    scenes = model.take(samples)
    return sets, candidate_of(scenes, at_best_level(scenes, sets, NULLING).precoder).score


def _try(model: UnitModel, samples: Tensor, sets: Tensor) -> tuple[Tensor, Tensor]:
    """Which streams are still sent, and the score, a few steps from each of `sets` [P, K·D]."""
    size = chunk_size(model.channels[0].numel() // 2, sets.device)
    styles, sent, scores = distinct_styles(model)[::2], [], []
    for part, tried in zip(samples.split(size), sets.split(size), strict=True):
        scenes = model.take(part)
        best = best_after(scenes, [at_best_level(scenes, tried, style) for style in styles], TRIAL_STEPS)
        # One who is not yet secure may still become so, and stays.
        rates = best.secrecy.repeat_interleave(model.layout.streams, 1)
        sent.append(tried & (rates.abs() >= FADING_SHARE * rates.amax(1, keepdim=True)))
        scores.append(best.score)
    return torch.cat(sent), torch.cat(scores)
