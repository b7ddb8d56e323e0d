"""The one loop of every iterative solver: step, record, and retire the samples that have stopped."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.tensors import hold_last
from capatorch.solution import Status

# Takes the problem, and the state before and after a step. Says [B] who goes on, and who has converged.
Stopping = Callable[[Any, Any, Any], tuple[Tensor, Tensor]]


class Run(NamedTuple):
    """Each sample's last state, its status and steps [B], and on request its progress [B, T + 1, 2]."""

    state: Any
    status: Tensor
    iterations: Tensor
    history: Tensor | None = None


def run_loop(
    step: Callable[[Any, Any], Any],
    problem: Any,
    state: Any,
    max_iterations: int,
    stopping: Stopping | None = None,
    progress: Callable[[Any, Any], Tensor] | None = None,
) -> Run:
    """Repeat `state = step(problem, state)`. A sample that stops leaves the batch, and costs nothing more.

    Args:
        step: one iteration.
        problem: a named tuple of tensors with one batch axis, the first of which comes first.
        state: another.
        max_iterations: the most steps for any sample.
        stopping: with None every step runs, and nothing is read back from the device.
        progress: gives the history's entries [B, 2] from the problem and a state.
    """
    remaining = torch.arange(len(problem[0]), device=problem[0].device)
    trail = None if progress is None else progress(problem, state).unsqueeze(1)
    finished: list[tuple[Tensor, Run]] = []

    def retire(index: Tensor | slice, status: Tensor, iterations: int) -> None:
        run = Run(state, status, torch.full_like(remaining, iterations), trail)
        finished.append((remaining[index], records.take(run, index)))

    for iteration in range(1, max_iterations + 1):
        previous, state = state, step(problem, state)
        if trail is not None and progress is not None:
            trail = torch.cat([trail, progress(problem, state).unsqueeze(1)], 1)
        if stopping is None:
            continue
        moving, converged = stopping(problem, previous, state)
        kept = moving.nonzero().squeeze(-1)
        if len(kept) < len(moving) or len(moving) == 0:
            status = torch.where(converged, int(Status.CONVERGED), int(Status.ITERATION_LIMIT))
            retire((~moving).nonzero().squeeze(-1), status, iteration)
            if len(kept) == 0:
                break
            problem, state, trail = (records.take(each, kept) for each in (problem, state, trail))
            remaining = remaining[kept]
    else:
        retire(slice(None), torch.full_like(remaining, Status.ITERATION_LIMIT), max_iterations)
    return _restore_order(finished)


def _restore_order(finished: list[tuple[Tensor, Run]]) -> Run:
    indices, parts = zip(*finished, strict=True)
    if len(parts) == 1:
        return parts[0]
    if parts[-1].history is not None:
        length = parts[-1].history.shape[1]
        parts = tuple(part._replace(history=hold_last(part.history, length)) for part in parts)
    return records.take(records.join(parts), torch.cat(indices).argsort())
