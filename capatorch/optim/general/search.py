"""More starts for the general iteration: the best sets of users, and some that are partly random."""

from functools import partial

import torch
from torch import Tensor

from capatorch._utils.tensors import abs2, safe_sqrt
from capatorch.optim.beam_search import beam_search
from capatorch.optim.general.iteration import step
from capatorch.optim.general.model import UnitModel, working_size
from capatorch.optim.general.scouting import scout
from capatorch.optim.general.starts import (
    JAMMING,
    NULLING,
    STYLES,
    Start,
    regularized_start,
    select,
    unit_columns,
)

TRIAL_STEPS = 4
# A user whose rate is below this share of the best one's is on its way out.
FADING_SHARE = 1e-3
# The amplitude of the random part of a scattered start's streams, against the part that RZF gives.
SCATTER = 1.0


def searched_starts(model: UnitModel, level: Tensor, effort: int) -> list[list[Start]]:
    """Groups of starts, each of which deserves one full run."""
    if model.objective._serves_everyone:
        return [[_scattered(model, level, seed)] for seed in range(effort)]
    seeds = torch.stack([select(model, style, level) for style in STYLES], 1)
    gram = torch.bmm(model.root, model.root.mH)
    sets = beam_search(gram, model.wanted, seeds, effort, partial(_try, model, level)).unbind(1)
    groups = [[regularized_start(model, served, style, level) for style in STYLES] for served in sets]
    return [*groups, [_scattered(model, level, seed) for seed in range(effort)]]


def _try(model: UnitModel, level: Tensor, samples: Tensor, sets: Tensor) -> tuple[Tensor, Tensor]:
    """Who is still served, and the rank, a few steps from each of `sets` [P, K]."""
    size = working_size(model.gram, model.num_eavesdroppers)
    served, ranks = [], []
    for part, tried in zip(samples.split(size), sets.split(size), strict=True):
        copies = model.take(part)
        starts = [regularized_start(copies, tried, style, level[part]) for style in (NULLING, JAMMING)]
        best = scout(copies, [starts], [step] * TRIAL_STEPS, history=False).iterate.best
        # One who is not yet secure may still become so, and stays.
        served.append(tried & (best.secrecy.abs() >= FADING_SHARE * best.secrecy.amax(1, keepdim=True)))
        ranks.append(best.rank)
    return torch.cat(served), torch.cat(ranks)


def _scattered(model: UnitModel, level: Tensor, seed: int) -> Start:
    """RZF plus a random mixture of the receivers' channels, which is the same for every sample."""
    precoder = regularized_start(model, model.wanted, JAMMING, level).precoder
    generator = torch.Generator().manual_seed(seed)
    mixture = torch.randn(precoder.shape[1:], dtype=torch.complex64, generator=generator).to(precoder)
    random = unit_columns(unit_columns(model.channels.mH) @ mixture)
    amplitudes = safe_sqrt(abs2(precoder).sum(1, keepdim=True))
    return Start(unit_columns(unit_columns(precoder) + SCATTER * random) * amplitudes, model.wanted)
