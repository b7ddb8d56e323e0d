"""Repeat a step until each run is stationary, as in `optim/ascent.py`.

Runs take very different numbers of steps. So they wait in a pool, and a lane whose run ends takes the next.
"""

from capatorch.native.compiler.blocks import numbers
from capatorch.native.compiler.jit import inlined
from capatorch.native.compiler.lanes import LANES, Lanes, Mask
from capatorch.native.compiler.primitives import any_lane, epsilon, full_like, in_lane, is_set, where
from capatorch.native.compiler.records import Record, choose, copy_lane, nested, reals
from capatorch.native.paper.beams import objectives, power_gap
from capatorch.native.paper.iteration import iterate, update_prices
from capatorch.native.paper.selection import Rivalry, saddle_tests, silence_costliest
from capatorch.native.paper.state import Beams, Scratch, UnitProblem
from capatorch.native.settings import Iterations
from capatorch.optim.ascent import GAP_TOLERANCES, SADDLE_GAP, STALLED_GAP
from capatorch.optim.iteration import POWER_STEPS
from capatorch.solution import Status

CONVERGED, ITERATION_LIMIT = int(Status.CONVERGED), int(Status.ITERATION_LIMIT)
IDLE = -1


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


@inlined
def _still_moving(
    problem: UnitProblem,
    point: Point,
    previous: Lanes,
    tolerance: float,
    test_saddles: bool,
    rivalry: Rivalry,
) -> tuple[Mask, Mask]:
    """Which lanes go on, and which of the others have converged rather than stalled."""
    change, size = abs(point.value - previous), abs(point.value)
    moving = change > tolerance * size
    if not any_lane(~moving):
        return moving, ~moving
    gap, allowed = power_gap(point.beams, problem.weights), GAP_TOLERANCES * tolerance * size
    converged = gap <= max(GAP_TOLERANCES * tolerance, STALLED_GAP) * size + epsilon(gap)
    if test_saddles:
        suspect, balanced = saddle_tests(point.beams, problem.weights, size, rivalry)
        allowed, converged = where(suspect, SADDLE_GAP * allowed, allowed), converged & ~balanced
    moving |= (gap > allowed) & (change > 0)
    return moving, ~moving & converged


@inlined
def _place(run: int, starts: int) -> tuple[int, int, int]:
    """Which of the pool's problems and points hold a run, and in which lane."""
    sample = run // starts
    return sample // LANES, sample // LANES * starts + run % starts, sample % LANES


@inlined
def ascend(
    problems: UnitProblem,
    points: Point,
    count: int,
    starts: int,
    settings: Iterations,
    active: Active,
    scratch: Scratch,
    interrupt: int,
) -> None:
    """Replace the points of the first `count` problems, `starts` for each, by where they lead.

    A step is the exact one, or if `fast` the fast one wherever that does not lose.
    """
    problem, old, new, spare = active.problem, active.points[0], active.points[1], active.points[2]
    runs, waiting, fast = numbers(active.run)[0], 0, settings.fast
    active.run[0] = IDLE
    # Idle lanes compute too, and must not do so on whatever the memory held.
    choose(active.run[0] == IDLE, problems, problem)
    choose(active.run[0] == IDLE, points, old)
    while not is_set(interrupt):
        for lane in range(LANES):
            if runs[lane] == IDLE and waiting < count * starts:
                group, point, member = _place(waiting, starts)
                copy_lane(problems[group], member, problem, lane)
                copy_lane(points[point], member, old, lane)
                runs[lane], waiting = waiting, waiting + 1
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

        moving, converged = busy, ~busy
        if settings.tolerance >= 0:
            moving, converged = _still_moving(
                problem, new, old.value, settings.tolerance, not fast, active.rivalry
            )
        new.iterations = old.iterations + 1
        new.status = where(converged, full_like(new.value, CONVERGED), ITERATION_LIMIT)
        ended = busy & ~(moving & (new.iterations < settings.max_iterations))
        old, new = new, old
        for lane in range(LANES):
            if in_lane(ended, lane):
                _, point, member = _place(int(runs[lane]), starts)
                copy_lane(old, lane, points[point], member)
                runs[lane] = IDLE
