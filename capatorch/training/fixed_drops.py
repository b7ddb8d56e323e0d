"""A user's own drops, from a file, a `Problem` or a `Dataset`, split for training, validation and testing."""

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset, IterableDataset

from capatorch._utils.arguments import positive_number
from capatorch._utils.class_paths import working_folder_importable
from capatorch.io import read_problem
from capatorch.problem import Problem
from capatorch.training.batch import one_batch_axis

PARTS = ("training", "validation", "test")


def check_split(split: Sequence[float]) -> list[float]:
    shares = [positive_number("split", share, allow_zero=True) for share in split]
    if len(shares) != 3 or not math.isclose(sum(shares), 1, abs_tol=1e-6):
        raise ValueError(
            f"split must be three shares (training, validation, test) that sum to 1, not {shares}"
        )
    return shares


def holds_drops(given: Any) -> bool:
    listed = isinstance(given, list | tuple) and bool(given) and isinstance(given[0], Problem)
    return listed or isinstance(given, Problem | Dataset)


def read_drops(path: str, options: Mapping[str, Any], dtype: torch.dtype) -> Problem:
    # A file in single precision would be judged by that precision's range before it is cast.
    precision: dict[str, Any] = {"precision": "double"} if dtype == torch.complex128 else {}
    with working_folder_importable():
        return read_problem(path, **precision | dict(options))


class FixedDrops:
    """Shuffled before they are split, as data often is in order of place. A `Dataset` is read as needed."""

    def __init__(self, drops: Any, name: str, split: Sequence[float], seed: int, dtype: torch.dtype) -> None:
        if isinstance(drops, IterableDataset) or not isinstance(drops, Sized):
            raise TypeError(
                f"{name} needs __len__ and __getitem__; for endless drops, give an object with `sample`"
            )
        self.in_memory = isinstance(drops, Problem)
        self._drops: Any = one_batch_axis(drops).to(dtype) if isinstance(drops, Problem) else drops
        self._name, self._dtype = name, dtype
        order = np.random.default_rng(seed).permutation(len(self._drops))
        self._parts = np.split(order, np.rint(np.cumsum(split[:2]) * len(order)).astype(int))

    def batches(self, part: int, size: int, rank: int = 0, processes: int = 1) -> list[np.ndarray]:
        """Indices, at most `size` a batch and nearly equal, so that no step rests on a few leftover drops."""
        indices = self._parts[part]
        if len(indices) < processes:
            raise ValueError(
                f"split leaves {len(indices)} of the {len(self._drops)} drops in {self._name} "
                f"for {PARTS[part]}, which needs at least {processes}"
            )
        own = indices[rank::processes]
        count = math.ceil(len(own) / size)
        return [own[start::count] for start in range(count)]

    def load(self, indices: np.ndarray) -> Problem:
        if self.in_memory:
            return self._drops[torch.from_numpy(indices)]
        items = [self._drops[index] for index in indices.tolist()]
        for index, item in zip(indices, items, strict=True):
            if not isinstance(item, Problem):
                raise TypeError(f"item {index} of {self._name} must be a Problem, not {type(item).__name__}")
        return Problem.cat(map(one_batch_axis, items)).to(self._dtype)
