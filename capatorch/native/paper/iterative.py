"""`AcceleratedFP`, `FPBCD` and `MultiStart`, as in `solvers/iterative.py`."""

from typing import Any, NamedTuple

from capatorch.native.compiler.blocks import Block, numbers
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import LANES, Lanes
from capatorch.native.compiler.primitives import any_lane, full_like, is_set, where
from capatorch.native.compiler.records import WIDTH, Record, choose, copy_lane, nested, placed_in
from capatorch.native.paper.ascent import ITERATION_LIMIT, Active, Point, ascend
from capatorch.native.paper.batch import Inputs, Outputs, Units, finish, load
from capatorch.native.paper.beams import keep_secure_power, objectives, transmit
from capatorch.native.paper.multistart import Trial, search
from capatorch.native.paper.search import Selection
from capatorch.native.paper.starts import start_beams
from capatorch.native.paper.state import Beams, Scratch, UnitProblem
from capatorch.native.settings import MRT, RZF, SEARCH, SERVED, WARM, ZF, Iterations


class Pool(NamedTuple):
    """How many runs each problem has, and how many groups of lanes wait for a turn together."""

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


def run_iterations(
    inputs: Inputs,
    outputs: Outputs,
    settings: Iterations,
    pool: Pool,
    memory: Any,
    interrupt: int,
    start: int,
    stop: int,
) -> None:
    starts, groups = pool
    work = _workspace(memory, (inputs.weights.shape[1], inputs.noise.shape[1], groups * starts))
    scratch = work.scratch
    for first in range(start, stop, groups * LANES):
        count = min(groups * LANES, stop - first)
        for group in range((count + LANES - 1) // LANES):
            problem, points = work.problems[group], work.points[group * starts]
            load(inputs, first + group * LANES, problem, work.units[group], points[starts - 1].beams)
            samples = min(LANES, count - group * LANES)
            _start_points(settings, starts, problem, points, samples, work, interrupt)
        if settings.max_iterations > 0:
            ascend(work.problems, work.points, count, starts, settings, work.active, scratch, interrupt)
        if is_set(interrupt):
            return
        for group in range((count + LANES - 1) // LANES):
            problem, best = work.problems[group], work.points[group * starts]
            _keep_best(settings, starts, problem, best, work)
            for lane in range(count - group * LANES, LANES):
                copy_lane(best, lane - 1, best, lane)
            units, place = work.units[group], first + group * LANES
            finish(problem, units, best.beams, best.status, best.iterations, outputs, place, scratch)


@kernel
def _start(start: int, problem: UnitProblem, beams: Beams, work: Workspace) -> None:
    start_beams(start, problem, beams, work.selection, work.scratch)


@inlined
def _start_points(
    settings: Iterations,
    starts: int,
    problem: UnitProblem,
    points: Point,
    samples: int,
    work: Workspace,
    interrupt: int,
) -> None:
    """`MultiStart` has the selected set, its finalists, RZF and any warm start, in that order."""
    effort = settings.effort
    for index in range(starts):
        point, start = points[index], settings.start
        if effort:
            start = (
                SEARCH if index == 0 else SERVED if index <= effort else RZF if index == effort + 1 else WARM
            )
        if start == SERVED and index == 1:
            for lane in range(LANES):
                if lane < samples:
                    finalists = search(problem, work.selection, lane, effort, work.trial, interrupt)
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
def _keep_best(
    settings: Iterations, starts: int, problem: UnitProblem, points: Point, work: Workspace
) -> None:
    """Leave each problem's answer in the first of its points."""
    best, weights = points[0], problem.weights
    for index in range(1, starts):
        ours, theirs = objectives(best.beams, weights)[1], objectives(points[index].beams, weights)[1]
        choose(theirs > where(ours > 0, ours, 0), points[index], best)
    value = _secure_value(best.beams, weights)
    if settings.tries_closed_forms:
        for start in (ZF, MRT):
            _start(start, problem, work.rival, work)
            rival_value = _secure_value(work.rival, weights)
            if any_lane(rival_value > value):
                choose(rival_value > value, work.rival, best.beams)
                value = max(value, rival_value)
