"""Bring a warm start to the problem that it is to start."""

import warnings

from torch import Tensor

from capatorch._utils.arguments import TensorLike, broadcast
from capatorch._utils.batching import expand_batch, flatten_batch, move_like
from capatorch._utils.gram import coefficients_of
from capatorch.basis import with_links
from capatorch.metrics import to_streams
from capatorch.problem import Problem
from capatorch.solution import Solution
from capatorch.transmission import Sources, Transmission, same_transmitter

WarmStart = Solution | TensorLike
# Coefficients [B, N, S] or, where the best currents may leave the receivers' span, the currents whole.
Start = Tensor | Transmission | None


def flat_start(warm_start: WarmStart, problem: Problem) -> Tensor | Transmission:
    """With one batch axis. A solution's noise is left out where none is allowed."""
    if isinstance(warm_start, Solution):
        if (moved := _moved_currents(warm_start, problem)) is not None:
            return moved.map(flatten_batch) if isinstance(moved, Transmission) else flatten_batch(moved, 2)
        warm_start = warm_start._streams() if problem.artificial_noise else warm_start.coefficients
    coefficients = to_streams("warm_start", warm_start, problem)
    shape = (*problem.batch_shape, *coefficients.shape[-2:])
    coefficients = broadcast("warm_start", coefficients, shape, "the problem's batch")
    if not problem._needs_basis:
        return flatten_batch(coefficients, 2)
    links = with_links(problem).links
    assert links is not None
    return Transmission(coefficients, links, Sources()).map(flatten_batch)


def _moved_currents(solution: Solution, problem: Problem) -> Tensor | Transmission | None:
    """The currents of `solution` as a start for `problem`; None where its coefficients are to serve."""
    if solution.problem.num_user_streams != problem.num_user_streams:
        return None
    broadcast("warm_start", solution.wssr, problem.batch_shape, "the problem's batch")
    if solution._has_receivers_of(problem) and (solution._is_within_span or not problem._needs_basis):
        return None
    if not same_transmitter(solution.problem.links, problem.links):
        if not solution._has_receivers_of(problem):
            warnings.warn(
                "the warm start is a solution for other channels, and its currents cannot be moved to a bare "
                "Gram matrix or another array, so its coefficients are used as they are",
                stacklevel=6,
            )
        return None
    assert problem.links is not None
    sent = solution.transmission.map(move_like(solution.wssr, problem.power)).map(
        expand_batch(problem.batch_shape)
    )
    if not problem.artificial_noise:
        sent.amplitudes = sent.amplitudes[..., : problem.num_user_streams]
    return sent if problem._needs_basis else coefficients_of(problem.gram, sent.fields_at(problem.links))
