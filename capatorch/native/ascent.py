"""Repeat a step until each run stops improving, as in `optim/ascent.py`.

Runs take very different numbers of steps. So they wait in a pool, and a lane whose run ends takes the next.
"""

from typing import NamedTuple

from capatorch.native.beams import objectives
from capatorch.native.iteration import iterate, update_prices
from capatorch.native.jit import inlined, kernel
from capatorch.native.lanes import LANES, any_lane, full_like, in_lane, where
from capatorch.native.records import Record, nested, numbers, reals
from capatorch.native.selection import Rivalry, silence_costliest
from capatorch.native.state import Beams, Scratch, UnitProblem, choose, copy_lane
from capatorch.optim.iteration import POWER_STEPS
from capatorch.solution import Status

CONVERGED, ITERATION_LIMIT = int(Status.CONVERGED), int(Status.ITERATION_LIMIT)
IDLE = -1


class Stopping(NamedTuple):
    """A negative `tolerance` stands for None."""

    max_iterations: int
    tolerance: float


class Point(Record):
    beams = nested(Beams)
    value = reals()
    iterations = reals()
    status = reals()


class Active(Record):
    """The runs in the lanes now. `run` holds their places in the pool."""

    run = reals(1)
    problem = nested(UnitProblem)
    points = nested(Point, 3)
    rivalry = nested(Rivalry)


@inlined
def _step(
    problem: UnitProblem, old: Point, new: Point, exact: bool, active: Active, scratch: Scratch
) -> None:
    update_prices(old.beams, problem.weights, scratch.prices)
    if not exact:
        silence_costliest(old.beams, problem.weights, active.rivalry, scratch.prices)
    iterate(problem, old.beams.power_price, exact, 0 if exact else POWER_STEPS, new.beams, scratch)
    new.value = objectives(new.beams, problem.weights)[0]


@kernel
def ascend(
    problems: UnitProblem,
    points: Point,
    runs: int,
    starts: int,
    fast: bool,
    stopping: Stopping,
    active: Active,
    scratch: Scratch,
) -> None:
    """Replace the first `runs` lanes of `points` by where they lead. Each of `problems` has `starts` points.

    A step is the exact one, or if `fast` the fast one wherever that does not lose.
    """
    problem, old, new, spare = active.problem, active.points[0], active.points[1], active.points[2]
    places, waiting = numbers(active.run)[0], 0
    active.run[0] = IDLE
    while True:
        for lane in range(LANES):
            if places[lane] == IDLE and waiting < runs:
                group, member = waiting // LANES, waiting % LANES
                copy_lane(problems[group // starts], member, problem, lane)
                copy_lane(points[group], member, old, lane)
                places[lane], waiting = waiting, waiting + 1
        busy = active.run[0] > IDLE
        if not any_lane(busy):
            return
        for attempt in range(1 + fast):
            _step(problem, old, spare if attempt else new, attempt == fast, active, scratch)
            if attempt:
                choose(~(new.value >= old.value), spare, new)
            if not any_lane(busy & ~(new.value >= old.value)):
                break
        else:
            # In exact arithmetic the exact step never loses, so only rounding is refused here.
            choose(~(new.value >= old.value), old, new)
        moving = abs(new.value - old.value) > stopping.tolerance * abs(new.value)
        if stopping.tolerance < 0:
            moving = busy
        new.iterations, new.status = (
            old.iterations + 1,
            where(moving, ITERATION_LIMIT, full_like(new.value, CONVERGED)),
        )
        ended = busy & ~(moving & (new.iterations < stopping.max_iterations))
        old, new = new, old
        for lane in range(LANES):
            if in_lane(ended, lane):
                run = int(places[lane])
                copy_lane(old, lane, points[run // LANES], run % LANES)
                places[lane] = IDLE
