"""What every solver does around its algorithm: scale, work in chunks, contain bad samples, score."""

import inspect
from contextlib import nullcontext
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from capatorch._preparing import at_unit_scale, contain_invalid
from capatorch._utils.arguments import TensorLike, broadcast
from capatorch._utils.batching import chunk_size, flatten_batch, in_chunks
from capatorch._utils.gram import without_null_space
from capatorch._utils.tensors import full_precision, hold_last
from capatorch.metrics import to_streams
from capatorch.problem import Problem
from capatorch.solution import Solution, Status, assemble, radiate, zero_invalid
from capatorch.solvers.compiling import Compiled, switch_on
from capatorch.solvers.widening import narrowed, single_precision_hides_rank, widened

WarmStart = Solution | TensorLike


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


class Solver(nn.Module):
    """Maps a `Problem` to a `Solution`, sample by sample, on the problem's device and in its precision.

    For a solver of your own, subclass this and write `solve`.

    Examples:
        >>> class Matched(ct.Solver):
        ...     def solve(self, problem):
        ...         eye = torch.eye(problem.gram.shape[-1], problem.num_users).to(problem.gram)
        ...         return eye.expand(len(problem), -1, -1)
        >>> Matched()(ct.Scenario().sample(5)).wssr.shape
        torch.Size([5])
    """

    # Which of `warm_start` and `history` the class's `solve` takes.
    _extras: ClassVar[tuple[str, ...]] = ()
    _has_users_solve: ClassVar[bool] = False
    _compiled: Compiled | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        parameters = inspect.signature(cls.solve).parameters
        takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        cls._extras = tuple(name for name in ("warm_start", "history") if takes_all or name in parameters)
        cls._has_users_solve = not cls.solve.__module__.startswith("capatorch.")

    def solve(self, problem: Problem) -> "Tensor | Result | Solution":
        """The algorithm: the one method that a subclass must write. Callers use `solver(problem)` instead.

        **What it gets.** One chunk of the batch, as a `Problem` with one batch axis, unit noise and a unit
        budget, so `problem.gram` and `problem.channels` are in units of SNR. Weights and model are the
        caller's. An invalid sample arrives as one without any path. If `solve` has an argument named
        `warm_start`, that gets coefficients in the same units, or None; one named `history` gets a bool.

        **What it must do.** Treat each sample by itself, and return coefficients [B, N, K] for the currents
        J_k = Σ_n coefficients[n, k] conj(h_n). Further columns are artificial noise, where the problem
        allows it. It may also return a `Result`, or `Solution.from_precoder(problem, precoder)`. Of a
        solution for other channels, such as an estimate of these, the precoder counts.

        **What it gets for free.** Any batch shape and units; currents scaled down where they are over
        budget, but never up; true rates under the problem's model; `Status.FAILED` for a sample that gives
        NaN, with no harm to the others; gradients; and a place in training, sweeps and the command line.
        `capatorch.testing.check_solver` tests the rest.
        """
        raise NotImplementedError(f"{type(self).__name__} must define solve(self, problem)")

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
        if self._needs_rank() and single_precision_hides_rank(problem):
            return narrowed(Solver.forward(self, widened(problem), warm_start, history=history), problem)
        start = None
        if warm_start is not None and "warm_start" in self._extras:
            start = flatten_batch(warm_coefficients(warm_start, problem), 2)
        if self._compiled is None or torch.compiler.is_compiling():
            return self._solve_in_torch(problem, start, history)
        return self._compiled(self, problem, start, history)

    def compile(self, *, batch_size: int | None = None, **options: Any) -> None:
        """Switch on the native CPU kernels, for any K, Q, batch size and precision.

        They run the paper's model without gradients. The first call compiles them, and later processes load
        them from the disk. On a GPU or for code of your own `torch.compile` takes over, and with gradients
        if you give it any option. docs/performance.md lists which call takes which path.

        Args:
            batch_size: has no effect, since every batch size runs the same kernel.
            **options: for `torch.compile`. `disable=True` switches everything off again.
        """
        self._compiled = switch_on(batch_size, options)

    def _solve_in_torch(self, problem: Problem, start: Tensor | None, history: bool) -> Solution:
        built_in = is_built_in(self)
        # Our own solvers read only the Gram matrix.
        links = problem.links if problem._has_ports and not built_in else None
        flat = Problem(problem.gram, problem.power, problem.noise, problem.weights, links, **problem.model)
        flat = flat if len(problem.batch_shape) == 1 else flat._map(flatten_batch)

        def solve_part(part: slice) -> dict[str, Tensor]:
            if part.stop - part.start >= len(flat):
                return self._solve_chunk(flat, start, history)
            return self._solve_chunk(flat[part], None if start is None else start[part], history)

        if torch.compiler.is_compiling():
            with full_precision(problem.device):
                return _gather([self._solve_chunk(flat, start, history)], problem)
        # Inference mode saves a quarter of a small batch's time. `_gather` returns ordinary tensors.
        # A user's code may keep what it makes, and could not train with that later.
        inference = built_in and problem.is_paper_model and not torch.is_grad_enabled()
        with full_precision(problem.device), torch.inference_mode() if inference else nullcontext():
            parts = list(in_chunks(solve_part, len(flat), self._chunk_size(problem)))
        return _gather(parts, problem)

    def _needs_rank(self) -> bool:
        """Whether its answer rests on knowing that the eavesdroppers cannot be nulled."""
        return False

    def _chunk_size(self, problem: Problem) -> int:
        return chunk_size(problem.gram.shape[-1] ** 2, problem.device)

    def _solve_chunk(self, problem: Problem, start: Tensor | None, history: bool) -> dict[str, Tensor]:
        """The tensors of the chunk's `Solution`, by name."""
        problem, start, valid = contain_invalid(problem, start)
        unit, scale = at_unit_scale(problem, valid)
        budget = problem.power.view(-1, 1, 1)
        to_physical = scale * budget.sqrt()
        extras = {"warm_start": None if start is None else start / to_physical, "history": history}
        # A user's `gram += loading` must change neither the scores nor the caller's problem.
        given = unit._map(lambda values, _: values.clone()) if self._has_users_solve else unit
        answer = self.solve(given, **{name: extras[name] for name in self._extras})
        name, precoder = f"what {type(self).__name__}.solve returns", None
        if isinstance(answer, Solution):
            answer, precoder = _from_solution(answer, given, unit)
        result = _as_result(answer, unit, name)

        streams, finite = zero_invalid(result.coefficients)
        if precoder is None:
            streams = without_null_space(unit.gram, streams)
            # Without the solvers' diagonal loading, so that the figures are the true ones.
            fields, powers = radiate(unit, streams)
        else:
            fields, powers = unit.channels @ precoder, torch.linalg.vecdot(precoder, precoder, dim=1).real
        finite = finite & (result.status != Status.FAILED.value)
        solution = assemble(unit, streams, fields, powers, valid & finite, precoder)

        tensors = {name: getattr(solution, name) for name in ("rates", "leakage", "wssr", "value")}
        tensors["power"] = solution.power * problem.power.unsqueeze(-1)
        tensors["artificial_noise_power"] = solution.artificial_noise_power * problem.power
        tensors["coefficients"] = solution.coefficients * to_physical
        tensors["artificial_noise_coefficients"] = solution.artificial_noise_coefficients * to_physical
        tensors["status"] = torch.where(solution.converged, result.status, solution.status)
        tensors["iterations"] = solution.iterations + result.iterations
        if solution.given_precoder is not None:
            tensors["given_precoder"] = solution.given_precoder * budget.sqrt()
        if history:
            blank = solution.wssr.detach().unsqueeze(-1) * 0
            trail, raised = solution.wssr.unsqueeze(-1), solution.value.unsqueeze(-1)
            if result.history is not None:
                trail = raised = result.history
            raised = raised if result.objective_history is None else result.objective_history
            tensors["history"], tensors["objective_history"] = trail + blank, raised + blank
        return tensors


def is_built_in(solver: nn.Module) -> bool:
    """Whether calling `solver` runs no class of the user's."""
    return all(
        type(module) in (nn.Linear, nn.ModuleList) or type(module).__module__.startswith("capatorch.")
        for module in solver.modules()
    )


def warm_coefficients(warm_start: WarmStart, problem: Problem) -> Tensor:
    """[..., N, K + L] in the problem's batch shape. A solution's noise is left out where none is allowed."""
    if isinstance(warm_start, Solution):
        warm_start = warm_start._streams() if problem.artificial_noise else warm_start.coefficients
    coefficients = to_streams("warm_start", warm_start, problem)
    shape = (*problem.batch_shape, *coefficients.shape[-2:])
    return broadcast("warm_start", coefficients, shape, "the problem's batch")


def _from_solution(answer: Solution, given: Problem, unit: Problem) -> tuple[Result, Tensor | None]:
    """The result for `unit` of a solution that `solve` made of `given`, and the precoder to keep whole."""
    currents = answer
    if answer.problem is not given and answer.problem._has_ports:
        # Its coefficients may combine other channels than ours.
        currents = Solution.from_precoder(unit, answer._precoder())
    reports = answer.status, answer.iterations, answer.history, answer.objective_history
    return Result(currents._streams(), *reports), currents.given_precoder if unit._has_ports else None


def _as_result(answer: Tensor | Result, problem: Problem, name: str) -> Result:
    if isinstance(answer, Tensor):
        answer = Result(answer)
    elif not isinstance(answer, Result):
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
    streams = to_streams(name, answer.coefficients, problem)
    streams = broadcast(name, streams, (count, *streams.shape[-2:]), "one matrix for each problem")
    status, iterations = per_sample("status", answer.status), per_sample("iterations", answer.iterations)
    return Result(streams, status, iterations, answer.history, answer.objective_history)  # type: ignore[arg-type]


def _gather(parts: list[dict[str, Tensor]], problem: Problem) -> Solution:
    tensors: dict[str, Any] = {}
    for name in parts[0]:
        pieces = [part[name] for part in parts]
        if name.endswith("history"):
            length = max(piece.shape[1] for piece in pieces)
            pieces = [hold_last(piece, length) for piece in pieces]
        tensors[name] = torch.cat(pieces)
        if len(problem.batch_shape) != 1:
            tensors[name] = tensors[name].reshape((*problem.batch_shape, *pieces[0].shape[1:]))
    return Solution(**tensors, problem=problem)
