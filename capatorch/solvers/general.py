"""The iterative solvers on models other than the paper's."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.tensors import surely_all
from capatorch.objectives import SumRate
from capatorch.optim.general.ascent import Ascent, ascend, end_history
from capatorch.optim.general.implicit import attach_implicit_gradient
from capatorch.optim.general.iteration import Best, step
from capatorch.optim.general.model import (
    UnitModel,
    from_coefficients,
    pad_streams,
    prepare,
    receive,
    to_coefficients,
)
from capatorch.optim.general.scouting import scout, winners
from capatorch.optim.general.search import searched_starts
from capatorch.optim.general.starts import Start, best_level, resume, usual_starts
from capatorch.problem import Problem
from capatorch.solution import Status
from capatorch.solvers.base import Result
from capatorch.solvers.baselines import MRT, RZF, ZF
from capatorch.threat import PAPER_THREAT

if TYPE_CHECKING:
    from capatorch.solvers.iterative import IterativeSolver

CLOSED_FORMS = {"mrt": MRT, "rzf": RZF, "zf": ZF}

# After this many steps only the best start of a group goes on.
SCOUTING_STEPS = 8

# The derivative of a quasi-Newton iterate need not settle when the iterate does, and over a long run it can
# grow without bound. So a sample whose residual is this small gets its limit's derivative instead.
SETTLED = {torch.float32: 1e-5, torch.float64: 1e-7}
LONG_RUN = 30


def departures(problem: Problem) -> str:
    """How a problem's model differs from the paper's, for a solver that refuses it."""
    differences = {
        str(problem.threat): problem.threat != PAPER_THREAT,
        "artificial noise": problem.artificial_noise,
        f"the objective {problem.objective.name}": not isinstance(problem.objective, SumRate),
    }
    return " with ".join(name for name, differs in differences.items() if differs)


def solve_general(
    solver: "IterativeSolver", problem: Problem, warm_start: Tensor | None, history: bool
) -> Result:
    """Iterate from the warm start, or from where `solver.init` says."""
    model = prepare(problem)
    if warm_start is None and solver.init in CLOSED_FORMS:
        warm_start = closed_form(str(solver.init), problem)
    starts = given_or_usual_starts(model, warm_start, choose=True)
    rivals = list(CLOSED_FORMS) if warm_start is None and solver.init == "auto" else []
    return _result(model, _best_ascent(solver, model, [starts], history), problem, rivals)


def given_or_usual_starts(model: UnitModel, warm_start: Tensor | None, *, choose: bool) -> list[Start]:
    if warm_start is None:
        return usual_starts(model, best_level(model), choose=choose)
    return [resume(model, from_coefficients(model, warm_start))]


def search_general(
    solver: "IterativeSolver", effort: int, problem: Problem, warm_start: Tensor | None, history: bool
) -> Result:
    """Iterate from the usual starts, from those that a search finds, and from the warm start."""
    model = prepare(problem)
    with torch.no_grad():
        level = best_level(model)
        groups = [usual_starts(model, level), *searched_starts(model, level, effort)]
        known = [] if warm_start is None else [from_coefficients(model, warm_start)]
        if model.noise_streams:
            # Allowing noise must never lower the answer.
            quiet = problem.replace(artificial_noise=False, validate=False)
            start = None if warm_start is None else warm_start[..., : problem.num_users]
            known.append(from_coefficients(model, solver.solve(quiet, start).coefficients))
        groups += [[resume(model, precoder)] for precoder in known]
    return _result(model, _best_ascent(solver, model, groups, history), problem, list(CLOSED_FORMS))


def closed_form(name: str, problem: Problem) -> Tensor:
    answer = CLOSED_FORMS[name]().solve(problem)
    return answer if isinstance(answer, Tensor) else answer.coefficients


def _best_ascent(
    solver: "IterativeSolver", model: UnitModel, groups: list[list[Start]], history: bool
) -> Ascent:
    with torch.set_grad_enabled(torch.is_grad_enabled() and solver.gradient == "unrolled"):
        steps = min(SCOUTING_STEPS, solver.max_iterations) if len(groups[0]) > 1 else 0
        run = scout(model, groups, [step] * steps, history)
        ascents = ascend(model.repeat(len(groups)), run, solver.max_iterations, solver.tolerance)
        ascent = records.take(ascents, winners(ascents.best.rank, len(groups)))
    precoder, settled = ascent.best.precoder, ascent.residual <= SETTLED[ascent.residual.dtype]
    if solver.gradient == "implicit":
        precoder = attach_implicit_gradient(model, ascent)
    elif precoder.requires_grad and solver.max_iterations >= LONG_RUN and not surely_all(~settled):
        precoder = records.choose(settled, attach_implicit_gradient(model, ascent), precoder)
    return ascent._replace(best=ascent.best._replace(precoder=precoder))


def _result(model: UnitModel, ascent: Ascent, problem: Problem, rivals: list[str]) -> Result:
    """The ascent's answer, or that of one of the closed forms `rivals` where it is better."""
    precoder, best, status, history = ascent.best.precoder, ascent.best.rank, ascent.status, ascent.history
    for name in rivals:
        rival = Best.at(model, receive(model, from_coefficients(model, closed_form(name, problem))))
        # Where the two are one optimum, the ascent's gradient and status are the ones to keep.
        wins = rival.rank > best + torch.finfo(best.dtype).eps ** 0.5 * rival.rank.abs()
        precoder = records.choose(wins, pad_streams(rival.precoder, precoder.shape[2]), precoder)
        status = status.masked_fill(rival.rank > best + 1e-3 * rival.rank.abs(), Status.ITERATION_LIMIT)
        best = rival.rank.where(wins, best)
        if history is not None:
            history = records.choose(wins, end_history(model, history, ascent.iterations, rival), history)
    histories = () if history is None else history.unbind(2)
    return Result(to_coefficients(model, precoder), status, ascent.iterations, *histories)
