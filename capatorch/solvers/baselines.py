"""The closed-form solvers. Each serves only users of positive weight, and silences nobody for leaking."""

import torch

from capatorch._utils.arguments import positive_number
from capatorch.optim.beams import Beams, to_unit_coefficients, transmit
from capatorch.optim.directions import measure
from capatorch.optim.starts import matched_beams, regularized_beams, zero_forcing_beams
from capatorch.optim.unit import UnitProblem
from capatorch.solution import Status
from capatorch.solvers.base import Outcome, Solver, closed_form_outcome


class ClosedForm(Solver):
    _reads_warm_start = False


class MRT(ClosedForm):
    """Maximum ratio transmission: J_k ∝ conj(h_k), with the budget shared equally."""

    def _solve(self, problem: UnitProblem, start: Beams | None, history: bool) -> Outcome:
        return closed_form_outcome(matched_beams(problem), problem, history)


class RZF(ClosedForm):
    """Regularised zero-forcing of users and eavesdroppers alike, with the budget shared equally.

    Beam k is column k of (H + r σ²/P)⁻¹.

    Args:
        regularization: r; by default the number of users served, which is the MMSE choice.
    """

    def __init__(self, *, regularization: float | None = None) -> None:
        super().__init__()
        self.regularization = (
            None if regularization is None else positive_number("regularization", regularization)
        )

    def _solve(self, problem: UnitProblem, start: Beams | None, history: bool) -> Outcome:
        beams = regularized_beams(problem.gram, problem.weights, self.regularization)
        # With a singular H the columns lie mostly in its null space, which must not use up their power.
        vectors = problem.without_null_space(
            to_unit_coefficients(beams.directions, torch.ones_like(beams.power))
        )
        beams = transmit(measure(problem.gram, vectors), beams.power, problem.weights)
        return closed_form_outcome(beams, problem, history)


class ZF(ClosedForm):
    """Zero-forcing: nulls at every other receiver, and weighted water-filling of the powers.

    A user whose channel lies in the span of the others' stays silent, and its sample gets
    `Status.NO_ZERO_FORCING`.
    """

    def _solve(self, problem: UnitProblem, start: Beams | None, history: bool) -> Outcome:
        beams, exists = zero_forcing_beams(problem)
        outcome = closed_form_outcome(beams, problem, history)
        return outcome._replace(status=outcome.status.masked_fill(~exists.all(-1), Status.NO_ZERO_FORCING))
