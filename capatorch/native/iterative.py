"""`AcceleratedFP` and `FPBCD`, as in `solvers/iterative.py`."""

from typing import Any, NamedTuple

from capatorch.native.ascent import ITERATION_LIMIT, Active, Point, Stopping, ascend
from capatorch.native.batch import Inputs, Outputs, Units, finish, load
from capatorch.native.beams import keep_secure_power, objectives, transmit
from capatorch.native.jit import inlined
from capatorch.native.lanes import LANES, Lanes, any_lane, full_like, where
from capatorch.native.records import WIDTH, Block, Record, nested, placed_in
from capatorch.native.starts import from_coefficients, matched_beams, regularized_beams, zero_forcing_beams
from capatorch.native.state import Beams, Scratch, UnitProblem, choose, copy_lane

INITS = "auto", "rzf", "zf", "mrt"
AUTO, RZF, ZF, MRT = range(4)


class Plan(NamedTuple):
    """`pool` is how many groups of lanes the workspace has room for."""

    init: int
    fast: bool
    stopping: Stopping
    pool: int


class Workspace(Record):
    problems = nested(UnitProblem, WIDTH)
    units = nested(Units, WIDTH)
    points = nested(Point, WIDTH)
    active = nested(Active)
    rival = nested(Beams)
    scratch = nested(Scratch)


_workspace = placed_in(Workspace)


@inlined
def _secure_value(beams: Beams, weights: Block) -> Lanes:
    """Silence the insecure beams, and return the WSSR."""
    keep_secure_power(beams, weights)
    transmit(beams, weights)
    return objectives(beams, weights)[1]


def run_iterations(inputs: Inputs, outputs: Outputs, plan: Plan, memory: Any, start: int, stop: int) -> None:
    work = _workspace(memory, (inputs.weights.shape[1], inputs.noise.shape[1], plan.pool))
    scratch, rival, warm = work.scratch, work.rival, len(inputs.warm_start) > 0
    for first in range(start, stop, plan.pool * LANES):
        count = min(plan.pool * LANES, stop - first)
        groups = (count + LANES - 1) // LANES
        for group in range(groups):
            problem, point = work.problems[group], work.points[group]
            load(inputs, first + group * LANES, problem, work.units[group], point.beams)
            if warm:
                from_coefficients(problem, point.beams, scratch)
            elif plan.init == MRT:
                matched_beams(problem, point.beams, scratch)
            elif plan.init == ZF:
                zero_forcing_beams(problem, point.beams, scratch)
            else:
                regularized_beams(problem, problem.weights, point.beams, scratch)
            transmit(point.beams, problem.weights)
            point.value = value = objectives(point.beams, problem.weights)[0]
            point.iterations, point.status = full_like(value, 0), full_like(value, ITERATION_LIMIT)

        if plan.stopping.max_iterations > 0:
            ascend(work.problems, work.points, count, 1, plan.fast, plan.stopping, work.active, scratch)
        last = work.points[groups - 1]
        for lane in range(count - (groups - 1) * LANES, LANES):
            copy_lane(last, lane - 1, last, lane)

        for group in range(groups):
            problem, point = work.problems[group], work.points[group]
            value = _secure_value(point.beams, problem.weights)
            for init in range(ZF, MRT + 1 if plan.init == AUTO and not warm else ZF):
                if init == ZF:
                    zero_forcing_beams(problem, rival, scratch)
                else:
                    matched_beams(problem, rival, scratch)
                transmit(rival, problem.weights)
                rival_value = _secure_value(rival, problem.weights)
                if any_lane(rival_value > value):
                    choose(rival_value > value, rival, point.beams)
                    value = where(rival_value > value, rival_value, value)
            place = first + group * LANES
            finish(
                problem,
                work.units[group],
                point.beams,
                point.status,
                point.iterations,
                outputs,
                place,
                scratch,
            )
