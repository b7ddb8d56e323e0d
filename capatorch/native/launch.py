"""Run a kernel over a batch, on as many threads as torch is set to."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from capatorch.native.cache import machine_code
from capatorch.native.lanes import LANES
from capatorch.native.records import Record, length_of

# Starting a thread costs about a tenth of the shortest share. The longest keeps Ctrl-C prompt.
SHORTEST_SHARE_SECONDS, LONGEST_SHARE_SECONDS = 1e-3, 0.1

_length_of: Callable[..., int] = lru_cache(maxsize=256)(length_of)


def launch(
    function: Callable[..., None],
    arguments: tuple[Any, ...],
    workspace: type[Record],
    sizes: tuple[int, int, int],
    precision: np.dtype,
    count: int,
    seconds_each: float,
    together: int = LANES,
) -> None:
    """Call `function(*arguments, memory, start, stop)` on ranges that cover `count` samples.

    `memory` holds a `workspace` of these `sizes`. `seconds_each` is a rough cost of one sample, and
    ranges start at multiples of `together`.
    """
    length = _length_of(workspace, precision, sizes)
    compiled = machine_code(function, precision, (*arguments, np.empty(0, precision), 0, 0))
    threads, seconds = torch.get_num_threads(), count * seconds_each
    # Several shares for each thread, so that all end together.
    share_seconds = seconds if threads == 1 else max(seconds / (8 * threads), SHORTEST_SHARE_SECONDS)
    share = together * (int(min(share_seconds, LONGEST_SHARE_SECONDS) / seconds_each) // together + 1)
    starts = iter(range(0, count, share))

    def work() -> None:
        memory = np.empty(length, precision)
        for start in starts:
            compiled(*arguments, memory, start, min(start + share, count))

    helpers = min(threads, -(-count // share)) - 1
    if helpers <= 0:
        return work()
    # A pool for each call, since one that outlived it would be dead in a forked process.
    with ThreadPoolExecutor(helpers) as pool:
        results = [pool.submit(work) for _ in range(helpers)]
        try:
            work()
        finally:
            for _ in starts:  # After an interrupt this leaves the helpers nothing to start.
                pass
    for result in results:
        result.result()
