"""Limited-memory BFGS, by the two-loop recursion (Nocedal and Wright, 2006, algorithm 7.4)."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes, Mask
from capatorch.native.compiler.primitives import any_lane, double, from_parts, full_like, where
from capatorch.native.compiler.records import choose, complexes, nested, reals
from capatorch.native.general.model import CURRENTS, STREAMS, GeneralRecord, flat
from capatorch.native.linalg import inner
from capatorch.optim.general.lbfgs import LEAST_CURVATURE, LENGTH


class Pair(GeneralRecord):
    """A move s, the gradient's fall y over it, and `weight` 1 / sᵀy. A weight of zero marks it as empty."""

    move = complexes(STREAMS, CURRENTS)
    fall = complexes(STREAMS, CURRENTS)
    weight = reals()


class Memory(GeneralRecord):
    """Oldest first, then empty pairs, whose numbers must be finite. `along` is kept between the two loops."""

    pairs = nested(Pair, LENGTH)
    along = reals(LENGTH, 2)


@inlined
def forget(mask: Mask, memory: Memory) -> None:
    for age in range(LENGTH):
        memory.pairs[age].weight = where(mask, 0, memory.pairs[age].weight)


@inlined
def remember(memory: Memory, new: Pair, pull: Block, length: Lanes, valid: Mask) -> None:
    """Add the step `new` in the `valid` lanes, with Powell's damping toward the fall `length` · `pull`."""
    entries, move, fall = memory.num_streams * memory.num_currents, flat(new.move), flat(new.fall)
    met, expected = inner(move, fall, entries), length * inner(move, pull, entries)
    valid &= (expected > 0) & (abs(met) < math.inf) & (expected < math.inf)
    is_flat = valid & (met < LEAST_CURVATURE * expected)
    if any_lane(is_flat):
        kept = (1 - LEAST_CURVATURE) * expected / (expected - met)
        for i in range(entries):
            fall[i] = where(is_flat, fall[i] * kept + pull[i] * (length * (1 - kept)), fall[i])
    new.weight = 1 / where(is_flat, LEAST_CURVATURE * expected, met)
    # A full memory drops its oldest pair, and the new one takes the first empty place.
    is_full = valid & (memory.pairs[LENGTH - 1].weight > 0)
    for age in range(LENGTH):
        target = memory.pairs[age]
        if age + 1 < LENGTH:
            _choose(is_full, memory.pairs[age + 1], target)
        fits = valid & (~(target.weight > 0) | (is_full & (double(age + 1) == LENGTH)))
        _choose(fits, new, target)
        valid &= ~fits


@kernel
def _choose(mask: Mask, source: Pair, target: Pair) -> None:
    if any_lane(mask):
        choose(mask, source, target)


@kernel
def _inner_with_both(vector: Block, x: Block, y: Block, length: int) -> tuple[Lanes, Lanes]:
    with_x = with_y = full_like(x[0], 0)
    for i in range(length):
        entry = vector[i]
        with_x += from_parts(entry.real * x[i].real, entry.imag * x[i].imag)
        with_y += from_parts(entry.real * y[i].real, entry.imag * y[i].imag)
    return with_x.real + with_x.imag, with_y.real + with_y.imag


@kernel
def _add_to_both(vector: Block, x: Block, to_x: Lanes, y: Block, to_y: Lanes, length: int) -> None:
    for i in range(length):
        entry = vector[i]
        x[i] += entry * to_x
        y[i] += entry * to_y


@inlined
def first_loop(memory: Memory, x: Block, y: Block) -> None:
    """What comes before the preconditioner. Taking two vectors halves the reading of the memory."""
    entries = memory.num_streams * memory.num_currents
    for age in range(LENGTH - 1, -1, -1):
        pair, along = memory.pairs[age], memory.along[age]
        if any_lane(pair.weight > 0):
            with_x, with_y = _inner_with_both(flat(pair.move), x, y, entries)
            along[0], along[1] = pair.weight * with_x, pair.weight * with_y
            _add_to_both(flat(pair.fall), x, -along[0], y, -along[1], entries)


@inlined
def second_loop(memory: Memory, x: Block, y: Block) -> None:
    entries = memory.num_streams * memory.num_currents
    for age in range(LENGTH):
        pair, along = memory.pairs[age], memory.along[age]
        if any_lane(pair.weight > 0):
            with_x, with_y = _inner_with_both(flat(pair.fall), x, y, entries)
            to_x, to_y = along[0] - pair.weight * with_x, along[1] - pair.weight * with_y
            _add_to_both(flat(pair.move), x, to_x, y, to_y, entries)
