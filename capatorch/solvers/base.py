"""What every solver does around its algorithm: scale, work in chunks, contain bad samples, score."""

import inspect
import warnings
from contextlib import nullcontext
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from capatorch._preparing import at_unit_scale, contain_invalid
from capatorch._utils.batching import chunk_size, flatten_batch, in_chunks
from capatorch._utils.gram import coefficients_of, without_null_space
from capatorch._utils.tensors import abs2, full_precision
from capatorch.basis import in_basis, with_links
from capatorch.constraints import rate_floors
from capatorch.problem import Problem
from capatorch.solution import Solution, Status, assemble, radiate, solution_of, zero_invalid
from capatorch.solvers.compiling import Compiled, switch_on
from capatorch.solvers.results import (
    Answer,
    PrecoderResult,
    Result,
    checked_result,
    gather,
    result_of_solution,
)
from capatorch.solvers.warm_start import Start, WarmStart, flat_start
from capatorch.solvers.widening import narrowed, single_precision_hides_rank, widened
from capatorch.transmission import Transmission


class IgnoredUncertaintyWarning(UserWarning):
    """A solver took a problem's estimate for the truth."""


class Solver(nn.Module):
    """Maps a `Problem` to a `Solution`, sample by sample, on the problem's device and in its precision.

    For a solver of your own, subclass this and write `solve`.

    Attributes:
        designs_for_uncertainty: set it if `solve` reads `problem.uncertainty`. Any other solver warns with
            `IgnoredUncertaintyWarning` on a problem that has one.

    Examples:
        >>> class Matched(ct.Solver):
        ...     def solve(self, problem):
        ...         eye = torch.eye(problem.gram.shape[-1], problem.num_users).to(problem.gram)
        ...         return eye.expand(len(problem), -1, -1)
        >>> Matched()(ct.Scenario().sample(5)).wssr.shape
        torch.Size([5])
    """

    designs_for_uncertainty: bool = False
    # Which of `warm_start`, `warm_precoder` and `history` the class's `solve` takes.
    _extras: ClassVar[tuple[str, ...]] = ()
    _has_users_solve: ClassVar[bool] = False
    _compiled: Compiled | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        parameters = inspect.signature(cls.solve).parameters
        takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        cls._extras = tuple(name for name in ("warm_start", "history") if takes_all or name in parameters)
        cls._extras += ("warm_precoder",) if "warm_precoder" in parameters else ()
        cls._has_users_solve = not str(cls.solve.__module__).startswith("capatorch.")

    def solve(self, problem: Problem) -> Answer:
        """The algorithm: the one method that a subclass must write. Callers use `solver(problem)` instead.

        **What it gets.** One chunk of the batch, as a `Problem` with one batch axis, unit noise and a unit
        budget, so `problem.gram` and `problem.channels` are in units of SNR. Weights and model are the
        caller's. An invalid sample arrives as one without any path. If `solve` has an argument named
        `warm_start`, that gets coefficients in the same units, or None; one named `history` gets a bool.

        With constraints or uncertainty the problem is made of channels in an orthonormal basis, for an
        aperture too, and those are in the same basis and units. An argument named `warm_precoder` then gets
        the warm start whole, as a precoder.

        **What it must do.** Treat each sample by itself, and return coefficients [B, N, K] for the currents
        J_k = Σ_n coefficients[n, k] conj(h_n). Further columns are artificial noise, where the problem
        allows it. It may also return a `Result`, a `PrecoderResult`, or
        `Solution.from_precoder(problem, precoder)`. Of a solution for other channels, such as an
        estimate of these, the precoder counts.

        **What it gets for free.** Any batch shape and units; currents scaled down where they are over
        the budget or a limit, but never up; true rates under the problem's model; `Status.FAILED` for a
        sample that gives NaN, with no harm to the others; gradients; and a place in training, sweeps and the
        command line. `capatorch.testing.check_solver` tests the rest.
        """
        raise NotImplementedError(f"{type(self).__name__} must define solve(self, problem)")

    def forward(
        self, problem: Problem, warm_start: WarmStart | None = None, *, history: bool = False
    ) -> Solution:
        """Solve `problem`.

        Args:
            problem: any batch shape.
            warm_start: a solution, also one for other receivers, or coefficients [..., N, K], to iterate
                from. Closed forms ignore it.
            history: record the WSSR after every iteration.
        """
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
        if problem.uncertainty is not None and not self.designs_for_uncertainty:
            warnings.warn(
                f"{type(self).__name__} ignores the uncertainty and designs for the estimate; "
                "AcceleratedFP, MultiStart and UnrolledFPBCD.pretrained('robust') design for it",
                IgnoredUncertaintyWarning,
                stacklevel=4,
            )
            if (nominal := self._ignores(problem)) is not problem:
                return _under_uncertainty(Solver.forward(self, nominal, warm_start, history=history), problem)
        start: Start = None
        if warm_start is not None and "warm_start" in self._extras:
            start = flat_start(warm_start, problem)
        if self._needs_rank() and single_precision_hides_rank(problem):
            given = start.view(*problem.batch_shape, *start.shape[1:]) if isinstance(start, Tensor) else None
            return narrowed(Solver.forward(self, widened(problem), given, history=history), problem)
        if self._compiled is None or torch.compiler.is_compiling() or isinstance(start, Transmission):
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

    def _solve_in_torch(self, problem: Problem, start: Start, history: bool) -> Solution:
        built_in = is_built_in(self)
        # Our own solvers mostly read only the Gram matrix, and then the rest need not be cut into chunks.
        linked = problem._needs_basis or not built_in or self._reads_channels(problem)
        flat = problem if linked else problem._with(links=None)
        flat = flat if len(problem.batch_shape) == 1 else flat._map(flatten_batch)

        def solve_part(part: slice) -> dict[str, Any]:
            if part.stop - part.start >= len(flat):
                return self._solve_chunk(flat, start, history)
            if isinstance(start, Transmission):
                return self._solve_chunk(flat[part], start.map(lambda values, _: values[part]), history)
            return self._solve_chunk(flat[part], None if start is None else start[part], history)

        if torch.compiler.is_compiling():
            with full_precision(problem.device):
                return gather([self._solve_chunk(flat, start, history)], problem)
        # Inference mode saves a quarter of a small batch's time. `gather` returns ordinary tensors.
        # A user's code may keep what it makes, and could not train with that later.
        inference = built_in and problem.is_paper_model and not torch.is_grad_enabled()
        with full_precision(problem.device), torch.inference_mode() if inference else nullcontext():
            parts = list(in_chunks(solve_part, len(flat), self._chunk_size(problem)))
        return gather(parts, problem)

    def _needs_rank(self) -> bool:
        """Whether its answer rests on knowing that the eavesdroppers cannot be nulled."""
        return False

    def _reads_channels(self, problem: Problem) -> bool:
        """Whether a built-in `solve` needs the antennas' channels, beside the Gram matrix."""
        return False

    def _ignores(self, problem: Problem) -> Problem:
        """What is solved in place of an uncertain problem. A user's solver may hand the uncertainty on."""
        return problem._with(uncertainty=None, outage=None) if is_built_in(self) else problem

    def _chunk_size(self, problem: Problem) -> int:
        size = problem.gram.shape[-1]
        width = max(size, problem._num_ports or 4 * size) if problem._needs_basis else size
        return chunk_size(size * width, problem.device)

    def _solve_chunk(self, problem: Problem, start: Start, history: bool) -> dict[str, Any]:
        """The fields of the chunk's `Solution`, by name."""
        if problem._needs_basis:
            solution, result = self._solve_in_basis(problem, start, history)
            tensors = {name: value for name, value in vars(solution).items() if value is not None}
            del tensors["problem"]
        else:
            assert not isinstance(start, Transmission)
            solution, result, tensors = self._solve_in_span(problem, start, history)
        tensors["status"] = torch.where(solution.converged, result.status, solution.status)
        tensors["iterations"] = solution.iterations + result.iterations
        if history:
            blank = solution.wssr.detach().unsqueeze(-1) * 0
            trail, raised = solution.wssr.unsqueeze(-1), solution.value.unsqueeze(-1)
            if result.history is not None:
                trail = raised = result.history
            raised = raised if result.objective_history is None else result.objective_history
            tensors["history"], tensors["objective_history"] = trail + blank, raised + blank
        return tensors

    def _solve_in_span(
        self, problem: Problem, start: Tensor | None, history: bool
    ) -> tuple[Solution, Result | PrecoderResult, dict[str, Any]]:
        """Solved and scored at unit scale, and the tensors that are then brought to the caller's units."""
        problem, start, valid = contain_invalid(problem, start)
        unit, scale = at_unit_scale(problem, valid, problem.channels if problem._has_ports else None)
        budget = problem.power.view(-1, 1, 1)
        to_physical = scale * budget.sqrt()
        result = self._call_solve(unit, None if start is None else start / to_physical, None, history)
        streams, finite = zero_invalid(result[0])
        precoder = streams if isinstance(result, PrecoderResult) else None
        if precoder is None:
            streams = without_null_space(unit.gram, streams)
            # Without the solvers' diagonal loading, so that the figures are the true ones.
            fields, powers = radiate(unit, streams)
        else:
            fields, powers = unit.channels @ precoder, abs2(precoder).sum(1)
            streams = coefficients_of(unit.gram, fields)
        finite = finite & (result.status != Status.FAILED.value)
        solution = assemble(unit, streams, fields, powers, valid & finite, precoder)

        tensors = {name: getattr(solution, name) for name in ("rates", "leakage", "wssr", "value")}
        tensors["power"] = solution.power * problem.power.unsqueeze(-1)
        tensors["artificial_noise_power"] = solution.artificial_noise_power * problem.power
        tensors["coefficients"] = solution.coefficients * to_physical
        tensors["artificial_noise_coefficients"] = solution.artificial_noise_coefficients * to_physical
        if solution.given_precoder is not None:
            tensors["given_precoder"] = solution.given_precoder * budget.sqrt()
        return solution, result, tensors

    def _solve_in_basis(
        self, problem: Problem, start: Start, history: bool
    ) -> tuple[Solution, Result | PrecoderResult]:
        """Solved as a precoder in an orthonormal basis, and scored on the caller's problem."""
        assert not isinstance(start, Tensor)
        problem, _, valid = contain_invalid(problem, None if start is None else start.amplitudes)
        linked, amplitude = with_links(problem), problem.power.sqrt().view(-1, 1, 1)
        unit, basis = in_basis(linked, valid)
        coefficients = precoder = None
        if start is not None:
            precoder = zero_invalid(start.precoder() if basis is None else basis.inner(start))[0] / amplitude
            coefficients = coefficients_of(unit.gram, unit.channels @ precoder)
        result = self._call_solve(unit, coefficients, precoder, history)
        precoder = amplitude * (
            result[0] if isinstance(result, PrecoderResult) else unit.channels.mH @ result[0]
        )
        assert linked.links is not None
        sent = Transmission(precoder, linked.links, None) if basis is None else basis.mixed(precoder)
        return solution_of(problem, sent, valid & (result.status != Status.FAILED.value)), result

    def _call_solve(
        self, unit: Problem, start: Tensor | None, precoder: Tensor | None, history: bool
    ) -> Result | PrecoderResult:
        extras = {"warm_start": start, "warm_precoder": precoder, "history": history}
        # A user's `gram += loading` must change neither the scores nor the caller's problem.
        given = unit._map(lambda values, _: values.clone()) if self._has_users_solve else unit
        answer = self.solve(given, **{name: extras[name] for name in self._extras})
        if isinstance(answer, Solution):
            answer = result_of_solution(answer, given, unit)
        result = checked_result(answer, unit, f"what {type(self).__name__}.solve returns")
        if isinstance(result, PrecoderResult) and not unit._has_ports:
            return Result(Solution.from_precoder(unit, result.precoder)._streams(), *result[1:])
        return result


def is_built_in(solver: nn.Module) -> bool:
    """Whether calling `solver` runs no class of the user's."""
    return all(
        type(module) in (nn.Linear, nn.ModuleList) or type(module).__module__.startswith("capatorch.")
        for module in solver.modules()
    )


def _under_uncertainty(nominal: Solution, problem: Problem) -> Solution:
    """A design for the estimate as a solution of `problem`, whose floors are on the delivered rates."""
    if rate_floors(problem) is not None:
        judged = Solution.from_solution(problem, nominal).status
        own = nominal.status.masked_fill(nominal.status == Status.INFEASIBLE.value, Status.ITERATION_LIMIT)
        nominal.status = torch.where(judged == Status.CONVERGED.value, own, judged)
    nominal.problem = problem
    return nominal
