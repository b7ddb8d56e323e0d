"""More starts for the general iteration: the best sets of users, and some that are partly random."""

from functools import partial

import torch
from torch import Tensor

from capatorch._utils.tensors import abs2, safe_sqrt
from capatorch.optim.beam_search import beam_search
from capatorch.optim.general.ascent import begin_all, winners
from capatorch.optim.general.iteration import step
from capatorch.optim.general.model import UnitModel
from capatorch.optim.general.starts import JAMMING, STYLES, Start, regularized_start, select, unit_columns

TRIAL_STEPS = 5
# A user whose rate is below this share of the best one's is on its way out.
FADING_SHARE = 1e-3
# The amplitude of the random part of a scattered start's streams, against the part that RZF gives.
SCATTER = 1.0


def searched_starts(model: UnitModel, level: Tensor, effort: int) -> list[Start]:
    """Up to 3 · `effort` starts."""
    if model.objective._serves_everyone:
        return [_scattered(model, model.wanted, level, seed) for seed in range(effort)]
    seeds = torch.stack([select(model, style, level) for style in STYLES], 1)
    gram = torch.bmm(model.root, model.root.mH)
    sets = beam_search(gram, model.wanted, seeds, effort, partial(_try, model, level)).unbind(1)
    starts = [regularized_start(model, served, style, level) for served in sets for style in STYLES]
    return starts + [_scattered(model, model.wanted, level, seed) for seed in range(effort)]


def _try(model: UnitModel, level: Tensor, samples: Tensor, sets: Tensor) -> tuple[Tensor, Tensor]:
    """Who is still served, and the rank, a few steps from each of `sets` [P, K] in its better style."""
    model = model.take(samples)
    copies, iterate = begin_all(
        model, [regularized_start(model, sets, style, level[samples]) for style in STYLES]
    )
    for _ in range(TRIAL_STEPS):
        iterate = step(copies, iterate)
    chosen = winners(iterate.best.rank, len(STYLES))
    rates = iterate.best.secrecy[chosen]
    # One who is not yet secure may still become so, and stays.
    fading = rates.abs() < FADING_SHARE * rates.amax(1, keepdim=True)
    return sets & ~fading, iterate.best.rank[chosen]


def _scattered(model: UnitModel, served: Tensor, level: Tensor, seed: int) -> Start:
    """RZF plus a random mixture of the receivers' channels, which is the same for every sample."""
    precoder = regularized_start(model, served, JAMMING, level).precoder
    generator = torch.Generator().manual_seed(seed)
    mixture = torch.randn(precoder.shape[1:], dtype=torch.complex64, generator=generator).to(precoder)
    random = unit_columns(unit_columns(model.channels.mH) @ mixture)
    amplitudes = safe_sqrt(abs2(precoder).sum(1, keepdim=True))
    return Start(unit_columns(unit_columns(precoder) + SCATTER * random) * amplitudes, served)
