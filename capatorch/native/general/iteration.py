"""One step: a direction, a line search, new multipliers, and what is handed to the next."""

import math

from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes, Mask
from capatorch.native.compiler.primitives import any_lane, double, epsilon, where
from capatorch.native.compiler.records import choose, complexes, nested, reals
from capatorch.native.general.derivatives import Curvature, Gradient, curvature, gradient, level_compliance
from capatorch.native.general.lbfgs import Memory, Pair, first_loop, forget, remember, second_loop
from capatorch.native.general.merit import Point, assess, first_multipliers, merit_value, update_multipliers
from capatorch.native.general.model import CURRENTS, ROWS, STREAMS, GeneralRecord, Model, flat
from capatorch.native.general.multipliers import Multipliers
from capatorch.native.general.preconditioner import Woodbury, precondition
from capatorch.native.general.reception import Candidate, fields_of, judge, keep_if, receive, send
from capatorch.native.linalg import add_multiple, inner
from capatorch.optim.general.iteration import (
    LEAST_STRETCH,
    MOST_STRETCH,
    SHORTEST_STEP,
    UPDATE_SHARE,
    VISIBLE,
)


class Iterate(GeneralRecord):
    point = nested(Point)
    slope = nested(Gradient)
    multipliers = nested(Multipliers)
    memory = nested(Memory)
    best = nested(Candidate)
    length = reals()
    residual = reals()
    score = reals()


class Scratch(GeneralRecord):
    """Nothing here outlives a step. `direction` is the full `move`, and `pull` the Lagrangian's gradient."""

    bend = nested(Curvature)
    woodbury = nested(Woodbury)
    direction = nested(Pair)
    pull = complexes(STREAMS, CURRENTS)
    moved_fields = complexes(STREAMS, ROWS)
    trial = nested(Point)


@inlined
def begin(model: Model, iterate: Iterate, scratch: Scratch) -> None:
    """The first iterate, at `point.reception` and for `multipliers.served`. `best` is left as it is."""
    first_multipliers(model, iterate.point, iterate.multipliers)
    assess(model, iterate.point, iterate.multipliers)
    gradient(model, iterate.point, iterate.slope, scratch.bend, scratch.woodbury.factor)
    iterate.length, iterate.residual = 1, math.inf
    forget(iterate.length > 0, iterate.memory)


@kernel
def step(model: Model, iterate: Iterate, scratch: Scratch) -> None:
    merit = iterate.point.merit
    rounding = 8 * epsilon(model) * (abs(merit.value) + merit.scale)
    curvature(model, iterate.point, iterate.slope, iterate.multipliers.sharpness, scratch.bend)
    price, promise = find_direction(model, iterate, scratch)
    length, moved = search_line(model, iterate, promise, rounding, scratch)
    # The multipliers are updated where little is left to gain under the old ones.
    due = (promise < UPDATE_SHARE * merit.drift) & (merit.gap > rounding)
    iterate.residual = (promise + merit.gap) / where(merit.scale == 0, 1, merit.scale)
    advance(model, iterate, price, length, moved, due, scratch)


@inlined
def find_direction(model: Model, iterate: Iterate, scratch: Scratch) -> tuple[Lanes, Lanes]:
    """H(g − λV) for the least λ ≥ 0 that keeps the budget to first order. Returns λ and the promised gain."""
    entries, load, memory = (
        model.num_streams * model.num_currents,
        iterate.point.reception.power,
        iterate.memory,
    )
    slope, precoder = flat(iterate.slope.merit), flat(iterate.point.reception.precoder)
    free, shrinking = flat(scratch.direction.move), flat(scratch.direction.fall)
    for i in range(entries):
        free[i], shrinking[i] = slope[i], precoder[i]
    first_loop(memory, free, shrinking)
    level = level_compliance(iterate.point, iterate.slope)
    along = level * inner(precoder, free, entries), level * inner(precoder, shrinking, entries)
    precondition(model, scratch.bend, scratch.direction.move, scratch.direction.fall, scratch.woodbury)
    add_multiple(free, free, along[0], precoder, entries)
    add_multiple(shrinking, shrinking, along[1], precoder, entries)
    second_loop(memory, free, shrinking)

    excess, relief = inner(precoder, free, entries) - (1 - load) / 2, inner(precoder, shrinking, entries)
    price = where((excess > 0) & (relief > 0), excess / relief, 0)
    add_multiple(free, free, -price, shrinking, entries)
    add_multiple(flat(scratch.pull), slope, -price, precoder, entries)
    unused = max(1 - 8 * epsilon(load) - load, 0)
    promise = abs(inner(flat(scratch.pull), free, entries)) + price * unused / 2
    return price, where(abs(excess + relief) < math.inf, promise, math.nan)


@inlined
def _go(model: Model, iterate: Iterate, length: Lanes, scratch: Scratch) -> None:
    new = scratch.trial.reception
    send(iterate.point.reception, scratch.direction.move, scratch.moved_fields, length, new)
    receive(model, new, scratch.woodbury.factor)


@inlined
def search_line(
    model: Model, iterate: Iterate, promise: Lanes, rounding: Lanes, scratch: Scratch
) -> tuple[Lanes, Mask]:
    """Try one length, and go to the top of the parabola. Returns that length, and who gains by it."""
    tried, value = iterate.length, iterate.point.merit.value
    fields_of(model, scratch.direction.move, scratch.moved_fields)
    _go(model, iterate, tried, scratch)
    rise = merit_value(model, scratch.trial, iterate.multipliers) - value
    bend = 2 - where(promise > VISIBLE * rounding, rise / (tried * promise), 1)
    stretch = 1 / min(max(bend, 1 / MOST_STRETCH), 1 / LEAST_STRETCH)
    length = tried * where(abs(rise) < math.inf, stretch, LEAST_STRETCH)
    _go(model, iterate, length, scratch)
    assess(model, scratch.trial, iterate.multipliers)
    return length, (promise > rounding * epsilon(value)) & (scratch.trial.merit.value >= value - rounding)


@inlined
def advance(
    model: Model, iterate: Iterate, price: Lanes, length: Lanes, moved: Mask, due: Mask, scratch: Scratch
) -> None:
    """Take the trial where it `moved`, and renew the multipliers, the gradient, the memory and the best."""
    entries, point, pull = model.num_streams * model.num_currents, iterate.point, flat(scratch.pull)
    move, fall = flat(scratch.direction.move), flat(scratch.direction.fall)
    precoder, slope = flat(point.reception.precoder), flat(iterate.slope.merit)
    add_multiple(move, flat(scratch.trial.reception.precoder), double(-1), precoder, entries)
    choose(moved, scratch.trial, point)
    if any_lane(due):
        update_multipliers(due, model, point, iterate.multipliers)
    gradient(model, point, iterate.slope, scratch.bend, scratch.woodbury.factor)

    # L-BFGS learns the curvature of the Lagrangian, from steps over which that function stayed the same.
    for i in range(entries):
        fall[i] = pull[i] - (slope[i] - precoder[i] * price)
    remember(iterate.memory, scratch.direction, pull, length, moved & ~due)
    forget(~(length >= SHORTEST_STEP), iterate.memory)

    iterate.length = where(moved, min(3 * length, 1), min(length, iterate.length) / 3)
    iterate.score = judge(model, point.reception)
    keep_if(iterate.score >= iterate.best.score, point.reception, iterate.score, iterate.best)
