"""What one training or evaluation step works on, and what a solver really delivers on it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from capatorch._utils.batching import flatten_batch
from capatorch._utils.tensors import full_precision
from capatorch.problem import Problem
from capatorch.solution import Solution
from capatorch.solvers.base import Solver
from capatorch.solvers.compiling import compiled_if_worthwhile
from capatorch.solvers.rescoring import within_limits
from capatorch.training.merit import Delivery, Truths


class Figures(NamedTuple):
    """What one solver delivers on B drops, each [B]. See `Delivery`."""

    wssr: Tensor
    merit: Tensor
    meets_floors: Tensor

    @classmethod
    def of(cls, delivery: Delivery) -> "Figures":
        parts = delivery.wssr, delivery.merit(), delivery.meets_floors()
        return cls(*(values.detach().cpu().double() for values in parts))


class Batch:
    """The `problem` that solvers see, and the `truth` that they are scored on if it is another.

    A batch remembers what fixed solvers made of it, so data that is kept is solved once.
    """

    def __init__(self, problem: Problem, truth: Problem | None = None) -> None:
        self.problem, self.truth = problem, truth
        self._solutions: dict[nn.Module, Solution] = {}
        self._figures: dict[tuple[nn.Module, Truths], Figures] = {}

    def solve(self, solver: nn.Module, *, history: bool = False) -> Solution:
        """The solver's currents within the budget and the limits, scored anew whatever the solver claims."""
        # `Solver.forward` keeps the budget and scores by itself, unless a subclass or a hook has a say.
        if type(solver).forward is Solver.forward and not solver._forward_hooks:
            return solver(self.problem, history=history)
        # A copy, because batches are kept and a user's module may work in place.
        return _rescore(solver(self.problem._map(lambda values, _: values.clone())), self.problem)

    def deliver(self, solution: Solution, truths: Truths) -> Delivery:
        with full_precision(self.problem.device):
            return Delivery.of(solution, self.truth or self.problem, truths)

    @torch.no_grad()
    def solution_of(self, solver: nn.Module, total: int = 0) -> Solution:
        """Of a fixed solver, in native kernels if they pay for the `total` drops of the whole job."""
        if solver not in self._solutions:
            fastest = compiled_if_worthwhile(solver, self.problem, total) if total else solver
            self._solutions[solver] = self.solve(fastest)
        solution, device = self._solutions[solver], self.problem.device
        return solution if solution.problem.device == device else solution.to(device)

    @torch.no_grad()
    def figures_of(self, solver: nn.Module, truths: Truths, total: int = 0) -> Figures:
        if (solver, truths) not in self._figures:
            self._figures[solver, truths] = Figures.of(self.deliver(self.solution_of(solver, total), truths))
        return self._figures[solver, truths]

    def to(self, device: torch.device, **options: Any) -> "Batch":
        """Lightning calls this to move a batch. The copy shares this batch's memory of answers."""
        if self.problem.device == device:
            return self
        with torch.inference_mode(False):
            problem, truth = (part and part.to(device, **options) for part in (self.problem, self.truth))
        assert problem is not None
        moved = Batch(problem, truth)
        moved._solutions, moved._figures = self._solutions, self._figures
        return moved

    def __getitem__(self, index: Any) -> "Batch":
        return Batch(self.problem[index], self.truth and self.truth[index])


def as_batch(given: Batch | Problem) -> Batch:
    """A user's own loader yields problems."""
    if not isinstance(given, Batch | Problem):
        raise TypeError(
            f"a batch must be a Problem, not {type(given).__name__}: "
            "give the DataLoader collate_fn=ct.Problem.stack"
        )
    if isinstance(given, Problem):
        return Batch(given if len(given.batch_shape) == 1 else one_batch_axis(given))
    return given


def one_batch_axis(problem: Problem) -> Problem:
    """Also detached, so that no step's gradient runs back into the data."""
    return problem._map(lambda values, trailing: flatten_batch(values.detach(), trailing))


def _rescore(claimed: Any, problem: Problem) -> Solution:
    """Take only the currents from `claimed`, and scale down what is over a limit of `problem`."""
    if not isinstance(claimed, Solution):
        raise TypeError(
            f"a solver must return a Solution, not {type(claimed).__name__}: "
            "see Solution.from_precoder and Solution.from_coefficients"
        )
    if claimed.wssr.shape != problem.batch_shape:
        raise ValueError(
            f"the solver returned a batch of shape {list(claimed.wssr.shape)} "
            f"for problems of shape {list(problem.batch_shape)}"
        )
    with full_precision(problem.device):
        return within_limits(claimed, problem)
