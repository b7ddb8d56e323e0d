"""What every solver does around its algorithm: scale, work in chunks, contain bad samples, score."""

import math
import warnings
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from capatorch._utils import records
from capatorch._utils.arguments import TensorLike, broadcast
from capatorch._utils.batching import chunk_size, chunks, flatten_batch, keep_freed_memory
from capatorch._utils.limits import MAX_SNR
from capatorch._utils.tensors import diagonal, full_precision, surely_all
from capatorch.metrics import beam_power, score_fields, to_coefficients
from capatorch.optim.beams import Beams, from_unit_coefficients, progress, to_unit_coefficients
from capatorch.optim.unit import UnitProblem
from capatorch.problem import Problem
from capatorch.solution import Solution, Status

WarmStart = Solution | TensorLike


class Outcome(NamedTuple):
    """An algorithm's answer: coefficients [B, N, K], status and iterations [B], and history [B, T, 2]."""

    coefficients: Tensor
    status: Tensor
    iterations: Tensor
    history: Tensor | None


class _Inputs(NamedTuple):
    gram: Tensor
    power: Tensor
    noise: Tensor
    weights: Tensor
    warm_start: Tensor | None


class _Outputs(NamedTuple):
    rates: Tensor
    leakage: Tensor
    power: Tensor
    wssr: Tensor
    coefficients: Tensor
    status: Tensor
    iterations: Tensor
    history: Tensor | None


def per_sample(value: int, problem: UnitProblem) -> Tensor:
    return torch.full(problem.weights.shape[:1], int(value), device=problem.weights.device)


def closed_form_outcome(beams: Beams, problem: UnitProblem, history: bool) -> Outcome:
    return Outcome(
        to_unit_coefficients(beams.directions, beams.power),
        per_sample(Status.CONVERGED, problem),
        per_sample(0, problem),
        progress(beams, problem).unsqueeze(1) if history else None,
    )


def hold_last(history: Tensor, length: int) -> Tensor:
    """Extend `history` [B, T, 2] to `length` entries by repeating its last."""
    return torch.cat([history, history[:, -1:].expand(-1, length - history.shape[1], -1)], 1)


class Solver(nn.Module):
    """Maps a `Problem` to a `Solution`, sample by sample, on the problem's device and in its precision."""

    _reads_warm_start = True
    _runs_users_code = False

    def forward(
        self, problem: Problem, warm_start: WarmStart | None = None, *, history: bool = False
    ) -> Solution:
        """Solve `problem`.

        Args:
            problem: any batch shape.
            warm_start: a solution, or coefficients [..., N, K], to iterate from. Closed forms ignore it.
            history: record the WSSR after every iteration.
        """
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
        warm_start = warm_start if self._reads_warm_start else None
        inputs = _Inputs(
            flatten_batch(problem.gram, 2),
            flatten_batch(problem.power, 0),
            flatten_batch(problem.noise, 1),
            flatten_batch(problem.weights, 1),
            None if warm_start is None else flatten_batch(_warm_coefficients(warm_start, problem), 2),
        )
        keep_freed_memory(problem.device)
        count, size = len(inputs.power), self._chunk_size(problem)
        pieces = [inputs] if size >= count else (records.take(inputs, part) for part in chunks(count, size))
        # Inference mode saves a quarter of a small batch's time. `_gather` returns ordinary tensors.
        # A user's module may keep what it makes, and could not train with that later.
        inference = not (torch.is_grad_enabled() or self._runs_users_code)
        with full_precision(problem.device), torch.inference_mode() if inference else nullcontext():
            parts = [self._solve_chunk(piece, history) for piece in pieces]
        return _gather(parts, problem)

    def compile(self, **options: Any) -> None:
        """Only closed-form `UnrolledFPBCD` layers compile. Every other solver says so and stays eager."""
        warnings.warn(
            f"this {type(self).__name__} runs eagerly: only UnrolledFPBCD(multiplier='closed_form') compiles",
            stacklevel=2,
        )

    def _solve(self, problem: UnitProblem, start: Beams | None, history: bool) -> Outcome:
        """The algorithm itself."""
        raise NotImplementedError

    def _chunk_size(self, problem: Problem) -> int:
        return chunk_size(problem.gram.shape[-1] ** 2, problem.device)

    def _solve_chunk(self, inputs: _Inputs, history: bool) -> _Outputs:
        inputs, valid = _contain_invalid(inputs)
        budget = inputs.power.unsqueeze(-1)
        root_budget = budget.sqrt()
        scale = (root_budget * inputs.noise.rsqrt()).unsqueeze(-1)
        gram = (scale * scale.mT).to(inputs.gram.dtype).mul_(inputs.gram)
        problem = UnitProblem.regularize(gram, inputs.weights)
        to_physical = scale * root_budget.unsqueeze(-1)
        start = (
            None
            if inputs.warm_start is None
            else from_unit_coefficients(problem, inputs.warm_start / to_physical)
        )
        outcome = self._solve(problem, start, history)

        coefficients = problem.without_null_space(outcome.coefficients)
        valid = valid & coefficients.detach().sum((1, 2)).isfinite()
        if not surely_all(valid):
            coefficients = torch.where(valid.view(-1, 1, 1), coefficients, 0.0)
        # Scored without the diagonal loading, so that the figures are the true ones.
        fields = torch.bmm(gram, coefficients)
        score = score_fields(fields, beam_power(coefficients, fields).relu() * budget, inputs.weights)
        imprecise = diagonal(gram).real.amax(-1) > MAX_SNR[budget.dtype]
        status = outcome.status.masked_fill(imprecise, Status.IMPRECISE).masked_fill(~valid, Status.FAILED)
        blank = torch.where(valid, 0.0, math.nan).to(budget.dtype)
        blanks = blank.unsqueeze(-1)
        return _Outputs(
            score.rates + blanks,
            score.leakage + blanks,
            score.power,
            score.wssr + blank,
            coefficients * to_physical,
            status,
            outcome.iterations,
            None if outcome.history is None else outcome.history + blanks.unsqueeze(-1),
        )


def _warm_coefficients(warm_start: WarmStart, problem: Problem) -> Tensor:
    given = warm_start.coefficients if isinstance(warm_start, Solution) else warm_start
    coefficients = to_coefficients("warm_start", given, problem)
    shape = (*problem.batch_shape, *coefficients.shape[-2:])
    return broadcast("warm_start", coefficients, shape, "the problem's batch")


def _contain_invalid(inputs: _Inputs) -> tuple[_Inputs, Tensor]:
    """Swap invalid samples for empty ones, so that their NaN reaches no shared gradient."""
    gram, power, noise, weights, warm_start = inputs
    # Each logarithm or root is finite exactly where its argument is valid.
    probe = (gram.detach().sum((1, 2)).real + power.log()) + (noise.log().sum(-1) + weights.sqrt().sum(-1))
    if warm_start is not None:
        probe = probe + warm_start.detach().sum((1, 2)).abs()
    valid = probe.isfinite()
    # With gradients the copies are needed anyway, for a problem that was built in inference mode.
    if not torch.is_grad_enabled() and surely_all(valid):
        return inputs, valid
    rows, matrices = valid.view(-1, 1), valid.view(-1, 1, 1)
    warm_start = None if warm_start is None else warm_start.where(matrices, 0.0)
    cleaned = (
        gram.where(matrices, 0.0),
        power.where(valid, 1.0),
        noise.where(rows, 1.0),
        weights.where(rows, 0.0),
    )
    return _Inputs(*cleaned, warm_start), valid


def _gather(parts: list[_Outputs], problem: Problem) -> Solution:
    histories = [part.history for part in parts if part.history is not None]
    if histories:
        length = max(history.shape[1] for history in histories)
        parts = [
            part._replace(history=hold_last(old, length)) for part, old in zip(parts, histories, strict=True)
        ]
    outputs = records.apply(lambda *values: torch.cat(values), *parts)
    if len(problem.batch_shape) != 1:
        outputs = records.apply(
            lambda values: values.reshape((*problem.batch_shape, *values.shape[1:])), outputs
        )
    fields = outputs._asdict()
    if outputs.history is not None:
        fields["history"], fields["objective_history"] = outputs.history.unbind(-1)
    return Solution(**fields, problem=problem)
