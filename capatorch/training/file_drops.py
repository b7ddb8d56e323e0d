"""A user's file of drops, split for training, validation and testing."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from capatorch._utils.arguments import positive_number
from capatorch._utils.batching import flatten_batch
from capatorch.io import read_problem
from capatorch.problem import Problem


def check_split(split: Sequence[float]) -> list[float]:
    shares = [positive_number("split", share, allow_zero=True) for share in split]
    if len(shares) != 3 or not math.isclose(sum(shares), 1, abs_tol=1e-6):
        raise ValueError(
            f"split must be three shares (training, validation, test) that sum to 1, not {shares}"
        )
    return shares


def read_parts(path: str, options: Mapping[str, Any], split: Sequence[float], seed: int) -> list[Problem]:
    """The training, validation and test drops. Shuffled first, as files often are in order of place."""
    drops = read_problem(path, **options)._map(flatten_batch)
    order = np.random.default_rng(seed).permutation(len(drops))
    ends = np.rint(np.cumsum(split[:2]) * len(drops)).astype(int)
    return [drops[torch.from_numpy(part)] for part in np.split(order, ends)]


def cut(drops: Problem, size: int) -> list[Problem]:
    """Batches of at most `size` and nearly equal, so that no step rests on a few leftover drops."""
    count = math.ceil(len(drops) / size)
    return [drops[start::count] for start in range(count)]
