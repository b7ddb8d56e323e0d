"""Operations on the batch axes of tensors whose last axes mean something else."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor

# Takes a tensor and the number of its trailing axes that are not batch axes.
BatchMap = Callable[[Tensor, int], Tensor]
Part = TypeVar("Part")


def flatten_batch(values: Tensor, trailing: int) -> Tensor:
    """Merge all axes but the last `trailing` into one, also when there are none or one is empty."""
    split = values.ndim - trailing
    return values.reshape(values.shape[:split].numel(), *values.shape[split:])


def chunk_size(entries_per_sample: int, device: torch.device) -> int:
    """Samples to work on at once: cache-sized on a CPU, large enough to fill a GPU elsewhere."""
    # Asking for the number of threads would break a traced graph.
    threads = 1 if torch.compiler.is_compiling() else torch.get_num_threads()
    entries = 2**16 * threads if device.type == "cpu" else 2**22
    return max(1, entries // max(1, entries_per_sample))


def chunks(count: int, size: int) -> list[slice]:
    """Slices of `size` that cover `count` items. There is always one, so an empty batch gets its shapes."""
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def in_chunks(work: Callable[[slice], Part], count: int, size: int) -> Iterator[Part]:
    """`work` on each of `chunks`. One that runs out of device memory is halved, and so are the later ones."""
    start = 0
    while start < max(count, 1):
        try:
            part = work(slice(start, start + size))
        except torch.OutOfMemoryError:
            if min(size, count - start) <= 1:
                raise
            size = (min(size, count - start) + 1) // 2
            continue
        yield part
        start += size


def join(blocks: Iterable[Tensor], count: int) -> Tensor:
    """Concatenate lazily made blocks, `count` rows in all.

    Each is copied out at once: small results left among large temporaries fragment the heap, and
    memory then grows with the batch. With gradients everything is kept anyway.
    """
    remaining = iter(blocks)
    first = next(remaining)
    if len(first) == count:
        return first
    if first.requires_grad:
        return torch.cat([first, *remaining])
    result, start = first.new_empty(count, *first.shape[1:]), 0
    for block in chain([first], remaining):
        result[start : start + len(block)] = block
        start += len(block)
    return result


def index_batch(index: Any) -> BatchMap:
    """Apply `index` to the batch axes alone."""
    leading = index if isinstance(index, tuple) else (index,)
    return lambda values, trailing: values[(*leading, *[slice(None)] * trailing)]


def expand_batch(batch: Sequence[int]) -> BatchMap:
    return lambda values, trailing: values.expand((*batch, *values.shape[values.ndim - trailing :]))


def move_like(real: Tensor, *args: Any, **kwargs: Any) -> BatchMap:
    """What `real.to(...)` would do, for real, complex and integer tensors alike."""
    target = real.new_empty(0).to(*args, **kwargs)
    precision = target.dtype.to_real()
    if precision not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be of single or double precision, not {target.dtype}")

    def move(values: Tensor, _: int) -> Tensor:
        kept = precision if values.is_floating_point() else values.dtype
        dtype = precision.to_complex() if values.is_complex() else kept
        return values.to(target.device, dtype, non_blocking=kwargs.get("non_blocking", False))

    return move
