"""`AcceleratedFP`, `FPBCD` and `MultiStart`, as in `solvers/iterative.py`."""

from typing import Any, NamedTuple

from capatorch.native.ascent import ITERATION_LIMIT, Active, Point, Stopping, ascend
from capatorch.native.batch import Inputs, Outputs, Units, finish, load
from capatorch.native.beams import keep_secure_power, objectives, transmit
from capatorch.native.blocks import Block, numbers
from capatorch.native.jit import inlined, kernel
from capatorch.native.lanes import LANES, Lanes
from capatorch.native.multistart import Trial, search
from capatorch.native.primitives import any_lane, full_like, where
from capatorch.native.records import WIDTH, Record, nested, placed_in
from capatorch.native.search import Selection
from capatorch.native.starts import MRT, RZF, SEARCH, SERVED, WARM, ZF, start_beams
from capatorch.native.state import Beams, Scratch, UnitProblem, choose, copy_lane


class Plan(NamedTuple):
    """A solver's settings.

    Attributes:
        start: one of those in `starts.py`.
        fast: whether a step tries the closed form of λ first.
        tries_closed_forms: whether ZF and MRT may replace an answer.
        effort: `MultiStart`'s, or zero.
        starts: how many runs each problem has.
        groups: how many groups of lanes the pool holds.
    """

    start: int
    fast: bool
    stopping: Stopping
    tries_closed_forms: bool
    effort: int
    starts: int
    groups: int


class Workspace(Record):
    problems = nested(UnitProblem, WIDTH)
    units = nested(Units, WIDTH)
    points = nested(Point, WIDTH)
    active = nested(Active)
    selection = nested(Selection)
    trial = nested(Trial)
    rival = nested(Beams)
    scratch = nested(Scratch)


_workspace = placed_in(Workspace)


def run_iterations(inputs: Inputs, outputs: Outputs, plan: Plan, memory: Any, start: int, stop: int) -> None:
    work = _workspace(memory, (inputs.weights.shape[1], inputs.noise.shape[1], plan.groups * plan.starts))
    for first in range(start, stop, plan.groups * LANES):
        count = min(plan.groups * LANES, stop - first)
        for group in range((count + LANES - 1) // LANES):
            problem, points = work.problems[group], work.points[group * plan.starts]
            load(inputs, first + group * LANES, problem, work.units[group], points[plan.starts - 1].beams)
            _start_points(plan, problem, points, min(LANES, count - group * LANES), work)
        if plan.stopping.max_iterations > 0:
            ascend(
                work.problems,
                work.points,
                count,
                plan.starts,
                plan.fast,
                plan.stopping,
                work.active,
                work.scratch,
            )
        for group in range((count + LANES - 1) // LANES):
            problem, point = work.problems[group], work.points[group * plan.starts]
            _keep_best(plan, problem, point, work)
            for lane in range(count - group * LANES, LANES):
                copy_lane(point, lane - 1, point, lane)
            place = first + group * LANES
            finish(
                problem,
                work.units[group],
                point.beams,
                point.status,
                point.iterations,
                outputs,
                place,
                work.scratch,
            )


@kernel
def _start(start: int, problem: UnitProblem, beams: Beams, work: Workspace) -> None:
    start_beams(start, problem, beams, work.selection, work.scratch)


@inlined
def _start_points(plan: Plan, problem: UnitProblem, points: Point, samples: int, work: Workspace) -> None:
    """`MultiStart` has the selected set, its finalists, RZF and any warm start, in that order."""
    effort = plan.effort
    for index in range(plan.starts):
        point, start = points[index], plan.start
        if effort:
            start = (
                SEARCH if index == 0 else SERVED if index <= effort else RZF if index == effort + 1 else WARM
            )
        if start == SERVED and index == 1:
            for lane in range(LANES):
                if lane < samples:
                    finalists = search(problem, work.selection, lane, effort, work.trial)
                for place in range(effort):
                    for k in range(problem.num_users):
                        numbers(points[1 + place].beams.power)[k, lane] = finalists[place, k]
        _start(start, problem, point.beams, work)
        point.value = value = objectives(point.beams, problem.weights)[0]
        point.iterations, point.status = full_like(value, 0), full_like(value, ITERATION_LIMIT)


@inlined
def _secure_value(beams: Beams, weights: Block) -> Lanes:
    """Silence the insecure beams, and return the WSSR."""
    keep_secure_power(beams, weights)
    transmit(beams, weights)
    return objectives(beams, weights)[1]


@inlined
def _keep_best(plan: Plan, problem: UnitProblem, points: Point, work: Workspace) -> None:
    """Leave each problem's answer in the first of its points."""
    best, weights = points[0], problem.weights
    for index in range(1, plan.starts):
        ours, theirs = objectives(best.beams, weights)[1], objectives(points[index].beams, weights)[1]
        choose(theirs > where(ours > 0, ours, 0), points[index], best)
    value = _secure_value(best.beams, weights)
    if plan.tries_closed_forms:
        for start in (ZF, MRT):
            _start(start, problem, work.rival, work)
            rival_value = _secure_value(work.rival, weights)
            if any_lane(rival_value > value):
                choose(rival_value > value, work.rival, best.beams)
                value = max(value, rival_value)
