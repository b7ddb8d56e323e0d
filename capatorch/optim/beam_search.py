"""A beam search over the sets of served users, for any way of scoring a set."""

from collections.abc import Callable

import torch
from torch import Tensor

from capatorch._utils.batching import chunk_size
from capatorch._utils.tensors import abs2, diagonal, identity

SWAPS_PER_USER = 2
# A screen passes this many sets for each that is kept, and skips those of this many earlier rounds.
SHORTLIST, ROUNDS_REMEMBERED = 2, 3
# In the paper's model a set is scored after this many steps.
TRIAL_STEPS = 3
# A user whose weighted secrecy is below this share of the sum is on its way out.
FADING_SHARE = 1e-3

# Takes samples [P] and a set [P, K] for each. Returns who is still served after trying it, and its value [P].
Trial = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


def beam_search(
    gram: Tensor, wanted: Tensor, seeds: Tensor, width: int, trial: Trial, screen: Trial | None = None
) -> Tensor:
    """[B, width, K], the best sets of `wanted` users, from `seeds` [B, S, K], everyone and each alone.

    With a cheaper `screen`, only the sets that it scores highest in a round get the `trial`.
    """
    wanted, users = wanted.unsqueeze(1), wanted.shape[1]
    likeness = _likeness(gram[:, :users, :users])
    best = torch.zeros_like(wanted).repeat(1, width, 1)
    best_values = likeness.new_full(best.shape[:2], -torch.inf)
    candidates = torch.cat([seeds, wanted, identity(users, wanted) & wanted], 1)
    tried = best[:, :0]
    for _ in range(users + 1):
        # An empty set stands for no candidate.
        fresh = (
            candidates.any(-1) & ~_repeats(torch.cat([best, tried, candidates], 1))[:, -candidates.shape[1] :]
        )
        if not fresh.any():
            break
        if screen is not None:
            tried = torch.cat([tried, candidates], 1)[:, -ROUNDS_REMEMBERED * candidates.shape[1] :]
            values = _try(screen, gram, candidates, fresh)[1]
            fresh &= values.argsort(dim=1, descending=True, stable=True).argsort(dim=1) < SHORTLIST * width
        served, values = _try(trial, gram, candidates, fresh)
        previous = best
        best, best_values = _top_distinct(
            torch.cat([best, served], 1), torch.cat([best_values, values], 1), width
        )
        newcomers = best_values.isfinite() & ~_repeats(torch.cat([previous, best], 1))[:, width:]
        candidates = (_neighbours(best, likeness) & newcomers[..., None, None]).flatten(1, 2) & wanted
    return best


def _top_distinct(sets: Tensor, values: Tensor, width: int) -> tuple[Tensor, Tensor]:
    values, order = values.sort(dim=1, descending=True, stable=True)
    sets = sets.take_along_dim(order.unsqueeze(-1), 1)
    values, kept = values.masked_fill(_repeats(sets), -torch.inf).topk(width, 1)
    return sets.take_along_dim(kept.unsqueeze(-1), 1), values


def _likeness(gram: Tensor) -> Tensor:
    """[B, K, K], the squared correlation of users' channels. Only like users compete for a place."""
    scale = diagonal(gram).real.rsqrt()
    return abs2(gram * scale.unsqueeze(1) * scale.unsqueeze(2))


def _neighbours(sets: Tensor, likeness: Tensor) -> Tensor:
    """[B, S, moves, K]: each set with one user flipped, alone or with a like user from the other side."""
    users = sets.shape[-1]
    eye = identity(users, sets)
    flipped = sets.unsqueeze(2) ^ eye
    opposite = sets.unsqueeze(2) != sets.unsqueeze(3)
    scores, partners = likeness.unsqueeze(1).where(opposite, -1.0).topk(min(SWAPS_PER_USER, users), -1)
    swapped = flipped.unsqueeze(3) ^ (eye[partners] & (scores >= 0).unsqueeze(-1))
    return torch.cat([flipped, swapped.flatten(2, 3)], 2)


def _repeats(sets: Tensor) -> Tensor:
    """[B, S], whether the same set stands earlier in its sample's row."""
    count, length, users = sets.shape
    place = torch.arange(count * length, device=sets.device)
    labels = place // length
    # Sorting by 32 users at a time needs no S×S comparison.
    for part in sets.reshape(-1, users).split(32, -1):
        bits = (part.long() << torch.arange(part.shape[-1], device=sets.device)).sum(-1)
        labels = ((labels << 32) + bits).unique(return_inverse=True)[1]
    first = place.scatter_reduce(0, labels, place, "amin", include_self=False)
    return (first[labels] != place).view(count, length)


def _try(trial: Trial, gram: Tensor, candidates: Tensor, fresh: Tensor) -> tuple[Tensor, Tensor]:
    """The `trial` of each `fresh` set of `candidates` [B, S, K]."""
    served, values = torch.zeros_like(candidates), gram.real.new_full(fresh.shape, -torch.inf)
    for pairs in fresh.nonzero().split(chunk_size(gram.shape[-1] ** 2, fresh.device)):
        samples, slots = pairs.unbind(-1)
        served[samples, slots], values[samples, slots] = trial(samples, candidates[samples, slots])
    return served, values
