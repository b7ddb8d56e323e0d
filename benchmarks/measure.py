"""Clocks and memory gauges that are right on a GPU too."""

import contextlib
import gc
import math
import statistics
import sys
import time
from functools import partial
from pathlib import Path

import torch

# `--cpu-time` replaces it.
clock = time.perf_counter


def once(function, device):
    """Seconds for one call, with all the device's work done, and its result."""
    synchronize = torch.cuda.synchronize if device.type == "cuda" else lambda _: None
    synchronize(device)
    start = clock()
    result = function()
    synchronize(device)
    return clock() - start, result


class Batched:
    """A call that handles `count` problems at once. Every turn repeats it."""

    def __init__(self, function, count):
        self.function, self.count, self.result = function, count, None

    def run(self, turn, turns):
        self.result = self.function()
        return self.count


class Looped:
    """A call for each of `items`. The turns share them out."""

    def __init__(self, function, items):
        self.function, self.items, self.result = function, items, [None] * len(items)

    def run(self, turn, turns):
        share = self.items[turn::turns]
        self.result[turn::turns] = map(self.function, share)
        return len(share)


class Threaded:
    """Another job on `count` threads."""

    def __init__(self, job, count):
        self.job, self.count = job, count

    def run(self, turn, turns):
        with threads(self.count):
            return self.job.run(turn, turns)


def in_turns(jobs, device, turns, least_seconds):
    """Each job's microseconds a problem. Taking turns spreads a machine's slow spells over all of them."""
    times = [[] for _ in jobs]
    for turn in range(turns):
        for job, record in zip(jobs, times, strict=True):
            calls = [once(partial(job.run, turn, turns), device)]
            while sum(seconds for seconds, _ in calls) < least_seconds:
                calls.append(once(partial(job.run, turn, turns), device))
            record.append(statistics.median(seconds / count for seconds, count in calls))
    return [1e6 * statistics.mean(record) for record in times]


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def peak_megabytes(function, device):
    """Peak memory during a call: tensors on a GPU, the whole process on a CPU."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        function()
        return torch.cuda.max_memory_allocated(device) / 1e6
    # Linux can restart its high-water mark. Elsewhere the figure is the peak so far, an upper bound.
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    function()
    with contextlib.suppress(OSError):
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    if sys.platform == "win32":
        return math.nan
    import resource

    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )
