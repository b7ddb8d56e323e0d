"""Solve more drops than fit in memory."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from capatorch._utils.arguments import whole_number
from capatorch.channels.links import ChannelMatrix
from capatorch.metrics import Score
from capatorch.native import policy
from capatorch.problem import Problem
from capatorch.scenarios.sampling import is_scenario, sample_from
from capatorch.solvers.compiling import compiled_if_worthwhile

# Gram or channel entries in a batch: 16 MB in double precision.
BATCH_ENTRIES = 2**20


@dataclass(eq=False)
class StreamedScore(Score):
    """The `Score` of each drop, on the CPU, without the currents and channels that would fill the memory.

    Attributes:
        status: [num_drops], values of `Status`.
        iterations: [num_drops], the iterations or layers run.
    """

    status: Tensor
    iterations: Tensor


def stream_rates(
    solver: nn.Module,
    drops: Any,
    num_drops: int,
    *,
    seed: int = 0,
    batch_size: int | None = None,
    dtype: torch.dtype = torch.complex128,
    device: torch.device | str = "cpu",
    progress: bool = True,
) -> StreamedScore:
    """Draw, solve and score `num_drops` drops a batch at a time, without gradients.

    A long job uses the native kernels by itself. What is kept is 3K + 5 numbers a drop.

    Args:
        solver: any module that maps a `Problem` to a `Solution`.
        drops: a scenario, or for positions of your own a function from a slice of the drops to their
            `Problem`. The built-in scenarios give the drops of `sample(num_drops, seed=seed)`. One whose
            `sample` takes no `first_drop` gets a new seed for each batch, so its drops follow `batch_size`.
        num_drops: how many in all.
        seed: for a scenario.
        batch_size: drops at a time; by default as many as make 16 MB of Gram matrices or channels.
        dtype: for a scenario.
        device: for a scenario.
        progress: show a progress bar.

    Examples:
        >>> scenario = ct.Scenario(power=1e-3)
        >>> score = ct.stream_rates(ct.RZF(), scenario, 100, batch_size=40, progress=False)
        >>> score.secrecy_rates.shape
        torch.Size([100, 8])
    """
    # Imported here, since in a notebook without widgets the import itself warns.
    from tqdm.auto import tqdm

    whole_number("num_drops", num_drops, 1)
    draw = _drawer(drops, whole_number("seed", seed, 0), dtype, device)
    kept: dict[str, Tensor] = {}
    with torch.no_grad():
        example = _checked(draw, slice(0, 1))
        size = _batch_size(example) if batch_size is None else whole_number("batch_size", batch_size, 1)
        solver = compiled_if_worthwhile(solver, example, num_drops)
        bar = tqdm(total=num_drops, unit="drop", unit_scale=True, disable=not progress)
        with bar, policy.repeated(math.ceil(num_drops / size)):
            for start in range(0, num_drops, size):
                part = slice(start, min(start + size, num_drops))
                solution = solver(_checked(draw, part))
                for field in fields(StreamedScore):
                    values = getattr(solution, field.name)
                    if start == 0:
                        kept[field.name] = values.new_empty(num_drops, *values.shape[1:], device="cpu")
                    kept[field.name][part] = values
                bar.update(part.stop - start)
    return StreamedScore(**kept)


def _drawer(
    drops: Any, seed: int, dtype: torch.dtype, device: torch.device | str
) -> Callable[[slice], Problem]:
    if not is_scenario(drops):
        if not callable(drops) or isinstance(drops, type):
            raise TypeError(f"drops must be a scenario or a function of a slice, not {drops!r:.60}")
        return drops
    resumes = "first_drop" in inspect.signature(drops.sample).parameters

    def draw(part: slice) -> Problem:
        count = part.stop - part.start
        if part.start == 0:
            return sample_from(drops, count, seed=seed, dtype=dtype, device=device)
        if resumes:
            return drops.sample(count, seed=seed, dtype=dtype, device=device, first_drop=part.start)
        # Not seed + batch, which would share drops with the run of the next seed.
        own_seed = int(np.random.SeedSequence([seed, part.start]).generate_state(1)[0])
        return sample_from(drops, count, seed=own_seed, dtype=dtype, device=device)

    return draw


def _checked(draw: Callable[[slice], Problem], part: slice) -> Problem:
    which = f"drops {part.start} to {part.stop - 1}"
    try:
        problem = draw(part)
    except ValueError as error:
        error.add_note(f"This batch holds {which}.")
        raise
    if not isinstance(problem, Problem):
        raise TypeError(f"drops must give a Problem, not {type(problem).__name__}")
    if problem.batch_shape != (part.stop - part.start,):
        shape = list(problem.batch_shape)
        raise ValueError(f"{which} came with batch shape {shape}, not [{part.stop - part.start}]")
    return problem


def _batch_size(example: Problem) -> int:
    size = example.gram.shape[-1]
    antennas = example.links.values.shape[-1] if isinstance(example.links, ChannelMatrix) else 0
    return max(1, BATCH_ENTRIES * (1 if example.gram.is_cpu else 16) // (size * max(size, antennas)))
