"""What `Solver.solve` may return, its checks, and the `Solution` that the chunks' answers make together."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from capatorch._utils.arguments import broadcast
from capatorch._utils.tensors import hold_last
from capatorch.metrics import to_streams
from capatorch.problem import Problem
from capatorch.solution import Solution, Status


class Result(NamedTuple):
    """What `Solver.solve` may return when it has more to say than coefficients.

    Attributes:
        coefficients: [B, N, K], or [B, N, K + L] with artificial noise.
        status: [B], or one `Status` for all.
        iterations: [B], or one number for all.
        history: [B, T + 1], the WSSR at the start and after each iteration.
        objective_history: [B, T + 1], what the iteration raises; by default `history`.

    Examples:
        >>> class Unfinished(ct.Solver):
        ...     def solve(self, problem):
        ...         return ct.Result(ct.RZF()(problem).coefficients, ct.Status.ITERATION_LIMIT, iterations=7)
        >>> Unfinished()(ct.Scenario().sample(2)).iterations
        tensor([7, 7])
    """

    coefficients: Tensor
    status: Tensor | Status = Status.CONVERGED
    iterations: Tensor | int = 0
    history: Tensor | None = None
    objective_history: Tensor | None = None


class PrecoderResult(NamedTuple):
    """A `Result` with a `precoder` [B, M, K + L] for the `channels` of the problem that `solve` got."""

    precoder: Tensor
    status: Tensor | Status = Status.CONVERGED
    iterations: Tensor | int = 0
    history: Tensor | None = None
    objective_history: Tensor | None = None


Answer = Tensor | Result | PrecoderResult | Solution


def result_of_solution(answer: Solution, given: Problem, unit: Problem) -> Result | PrecoderResult:
    """The result for `unit` of a solution that `solve` made of `given`."""
    reports = answer.status, answer.iterations, answer.history, answer.objective_history
    # Its coefficients may combine other channels than ours.
    if answer.problem._has_ports and (answer.problem is not given or answer.given_precoder is not None):
        return PrecoderResult(answer._precoder(), *reports)
    return Result(answer._streams(), *reports)


def checked_result(answer: Answer, problem: Problem, name: str) -> Result | PrecoderResult:
    if isinstance(answer, Tensor):
        answer = Result(answer)
    elif not isinstance(answer, Result | PrecoderResult):
        raise TypeError(f"{name} must be coefficients, a Result or a Solution, not {type(answer).__name__}")
    count = len(problem)

    def per_sample(field: str, value: Tensor | int) -> Tensor | int:
        if not isinstance(value, Tensor):
            return int(value)
        if value.dtype == torch.bool:
            raise TypeError(f"the {field} of {name} must hold whole numbers, not booleans")
        return broadcast(f"the {field} of {name}", value.long(), (count,), "one for each problem")

    for trail in (answer.history, answer.objective_history):
        if trail is not None and (trail.ndim != 2 or len(trail) != count):
            raise ValueError(f"a history of {name} must have shape [{count}, T + 1], not {list(trail.shape)}")
    rows = problem.channels.shape[-1] if isinstance(answer, PrecoderResult) else None
    streams = to_streams(name, answer[0], problem, rows)
    streams = broadcast(name, streams, (count, *streams.shape[-2:]), "one matrix for each problem")
    status, iterations = per_sample("status", answer.status), per_sample("iterations", answer.iterations)
    return type(answer)(streams, status, iterations, answer.history, answer.objective_history)  # type: ignore[arg-type]


def gather(parts: list[dict[str, Any]], problem: Problem) -> Solution:
    def unflatten(values: Tensor, _: int = 0) -> Tensor:
        return (
            values
            if len(problem.batch_shape) == 1
            else values.reshape((*problem.batch_shape, *values.shape[1:]))
        )

    tensors: dict[str, Any] = {}
    for name in parts[0]:
        pieces = [part[name] for part in parts]
        if name == "sources":
            points = [each.extra.exact().positions for each in pieces if each.extra is not None]
            extra = problem.links.probes(unflatten(torch.cat(points))) if points else None  # type: ignore[union-attr]
            tensors[name] = pieces[0]._replace(extra=extra)
            continue
        if name.endswith("history"):
            length = max(piece.shape[1] for piece in pieces)
            pieces = [hold_last(piece, length) for piece in pieces]
        tensors[name] = unflatten(torch.cat(pieces))
    return Solution(**tensors, problem=problem)
