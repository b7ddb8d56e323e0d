"""What one training or evaluation step works on, and what a solver really delivers on it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from capatorch._utils.batching import flatten_batch
from capatorch._utils.tensors import full_precision
from capatorch.metrics import Score
from capatorch.problem import Problem
from capatorch.solution import Solution, Status
from capatorch.solvers.base import Solver
from capatorch.solvers.compiling import compiled_if_worthwhile
from capatorch.training.merit import Delivery


class Answer(NamedTuple):
    """What is kept of a fixed solver's solution.

    Attributes:
        streams: [B, N, K + L], the coefficients of the beams and then of the artificial noise.
        wssr: [B].
        merit: [B], see `Delivery.merit`.
        meets_floors: [B].
    """

    streams: Tensor
    wssr: Tensor
    merit: Tensor
    meets_floors: Tensor


class Batch:
    """The `problem` that solvers see, and the `truth` that they are scored on if it is another.

    A batch remembers what fixed solvers made of it, so data that is kept is solved once.
    """

    def __init__(self, problem: Problem, truth: Problem | None = None) -> None:
        self.problem, self.truth = problem, truth
        self._answers: dict[nn.Module, Answer] = {}

    def solve(self, solver: nn.Module, *, history: bool = False) -> tuple[Solution, Delivery]:
        """The solver's currents within the budget, and what they deliver, whatever the solver claims."""
        # `Solver.forward` keeps the budget and scores by itself, unless a subclass or a hook has a say.
        if type(solver).forward is Solver.forward and not solver._forward_hooks:
            solution = solver(self.problem, history=history)
        else:
            # A copy, because batches are kept and a user's module may work in place.
            solution = _rescore(solver(self.problem._map(lambda values, _: values.clone())), self.problem)
        truth = self.truth or self.problem
        with full_precision(truth.device):
            score: Score = solution if solution.problem is truth else solution.evaluate(truth)
        return solution, Delivery.of(score, solution.status, truth, self.problem.power)

    def answer(self, solver: nn.Module, total: int = 0) -> Answer:
        """With `total`, the drops of the whole job, native kernels are used if that pays."""
        if solver not in self._answers:
            with torch.no_grad():
                fastest = compiled_if_worthwhile(solver, self.problem, total) if total else solver
                solution, delivery = self.solve(fastest)
                self._answers[solver] = Answer(
                    solution._streams(), delivery.wssr, delivery.merit(), delivery.meets_floors()
                )
        return Answer(*(values.to(self.problem.device) for values in self._answers[solver]))

    def to(self, device: torch.device, **options: Any) -> "Batch":
        """Lightning calls this to move a batch. The copy shares this batch's memory of answers."""
        if self.problem.device == device:
            return self
        with torch.inference_mode(False):
            problem, truth = (part and part.to(device, **options) for part in (self.problem, self.truth))
        assert problem is not None
        moved = Batch(problem, truth)
        moved._answers = self._answers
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
    """Take only the currents from `claimed`, and scale down what is over the budget of `problem`."""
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
    own, precoder = claimed.problem, claimed.given_precoder
    same_receivers = own.gram.equal(problem.gram.to(own.dtype))
    if not same_receivers and not (precoder is not None and problem._has_ports):
        # Coefficients mean something only with the receivers that they were designed for.
        problem = own.to(problem.dtype).replace(
            power=problem.power, artificial_noise=problem.artificial_noise, validate=False
        )
    with full_precision(problem.device):
        if precoder is None:
            solution = Solution.from_coefficients(problem, claimed._streams())
        else:
            solution = Solution.from_precoder(problem, precoder)
    solution.status = solution.status.where(claimed.status != Status.FAILED, int(Status.FAILED))
    return solution
