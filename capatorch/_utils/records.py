"""Batch operations on named tuples of tensors, nested or not, whose first axis is the batch."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def apply(function: Callable[..., Tensor], *records: Record) -> Record:
    """Call `function` on the matching tensors of each record."""
    first: Any = records[0]
    if isinstance(first, Tensor):
        return function(*records)  # type: ignore[return-value]
    if hasattr(first, "_fields"):
        return type(first)(*(apply(function, *fields) for fields in zip(*records, strict=True)))
    if isinstance(first, tuple):
        return tuple(apply(function, *items) for items in zip(*records, strict=True))  # type: ignore[return-value]
    # Objectives, constraints and problems map their own tensors. Anything else is the same for the whole
    # batch.
    return first._map(lambda values, _: function(values)) if hasattr(first, "_map") else first


def take(record: Record, index: Tensor | slice) -> Record:
    if isinstance(index, slice):
        return apply(lambda values: values[index], record)
    return apply(lambda values: values.index_select(0, index), record)


def put(record: Record, index: Tensor, replacement: Record) -> Record:
    return apply(lambda old, new: old.index_copy(0, index, new), record, replacement)


def join(records: Sequence[Record]) -> Record:
    return records[0] if len(records) == 1 else apply(lambda *parts: torch.cat(parts), *records)


def choose(condition: Tensor, if_true: Record, if_false: Record) -> Record:
    """Pick whole samples by `condition` [B]."""
    return apply(lambda a, b: torch.where(condition.view(-1, *[1] * (a.ndim - 1)), a, b), if_true, if_false)
