"""Run a kernel over a batch, on as many threads as torch is set to, and stop it at Ctrl-C."""

import ctypes
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from capatorch.native.compiler.background import in_background
from capatorch.native.compiler.cache import machine_code
from capatorch.native.compiler.lanes import LANES
from capatorch.native.compiler.records import Record, length_of

# Multiply-adds: the fewest that are worth a thread, and the most that may keep Ctrl-C waiting.
LEAST_SHARE, MOST_UNINTERRUPTED = 2e6, 1e8

_length_of: Callable[..., int] = lru_cache(maxsize=256)(length_of)


class Kernel(NamedTuple):
    """`function(*arguments, memory, interrupt, start, stop)` works on the samples from `start` to `stop`.

    `memory` has room for a `workspace`. The function must return soon after `is_set(interrupt)`. Ranges
    start at multiples of `together`, and `purpose` is for the user who waits for it to compile.
    """

    purpose: str
    function: Callable[..., None]
    workspace: type[Record]
    together: int = LANES


def launch(
    kernel: Kernel,
    arguments: tuple[Any, ...],
    sizes: tuple[int, ...],
    precision: np.dtype,
    count: int,
    work: tuple[float, float],
    keep_alive: Any = None,
) -> None:
    """Run `kernel` on `count` samples.

    Args:
        kernel: what to run.
        arguments: the function's own.
        sizes: of the workspace.
        precision: of the workspace.
        count: how many samples.
        work: about how many multiply-adds a sample takes, typically and at most.
        keep_alive: whatever owns memory that `arguments` hold only the address of.
    """
    length, (typical, most) = _length_of(kernel.workspace, precision, sizes), work
    compiled = machine_code(
        kernel.function, precision, (*arguments, np.empty(0, precision), 0, 0, 0), kernel.purpose
    )
    threads = torch.get_num_threads()
    # Several shares for each thread, so that all end together.
    share = count if threads == 1 else max(count / (8 * threads), LEAST_SHARE / typical)
    share = kernel.together * (int(share) // kernel.together + 1)
    starts, interrupt = iter(range(0, count, share)), ctypes.c_bool()

    def run(_: Any = keep_alive) -> None:
        memory, address = np.empty(length, precision), ctypes.addressof(interrupt)
        for start in starts:
            compiled(*arguments, memory, address, start, min(start + share, count))

    workers = min(threads, -(-count // share))
    if workers <= 1 and max(count, kernel.together) * most < MOST_UNINTERRUPTED:
        return run()
    in_background(run, workers, stop=lambda: setattr(interrupt, "value", True))
