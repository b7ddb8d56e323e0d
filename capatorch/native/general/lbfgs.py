"""Limited-memory BFGS, by the two-loop recursion (Nocedal and Wright, 2006, algorithm 7.4)."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes, Mask
from capatorch.native.compiler.primitives import any_lane, where
from capatorch.native.compiler.records import complexes, nested, reals
from capatorch.native.general.model import CURRENTS, STREAMS, GeneralRecord, flat
from capatorch.native.linalg import add_multiple, inner
from capatorch.optim.general.lbfgs import LEAST_CURVATURE, LENGTH


class Pair(GeneralRecord):
    """A move s, the gradient's fall y over it, and `weight` 1 / sᵀy. A weight of zero marks it as empty."""

    move = complexes(STREAMS, CURRENTS)
    fall = complexes(STREAMS, CURRENTS)
    weight = reals()


class Memory(GeneralRecord):
    """Oldest first. The numbers in empty pairs must be finite. `along` is kept between the two loops."""

    pairs = nested(Pair, LENGTH)
    along = reals(2, LENGTH)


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
    for age in range(LENGTH):
        source, target = memory.pairs[age + 1] if age + 1 < LENGTH else new, memory.pairs[age]
        if any_lane(valid & (source.weight > 0)):
            _choose(valid, flat(source.move), flat(target.move), entries)
            _choose(valid, flat(source.fall), flat(target.fall), entries)
        target.weight = where(valid, source.weight, target.weight)


@kernel
def _choose(mask: Mask, source: Block, target: Block, length: int) -> None:
    for i in range(length):
        target[i] = where(mask, source[i], target[i])


@kernel
def first_loop(memory: Memory, slope: Block, side: int) -> None:
    """What comes before the preconditioner, for the first or second `side` of two vectors."""
    entries = memory.num_streams * memory.num_currents
    for age in range(LENGTH - 1, -1, -1):
        pair = memory.pairs[age]
        if any_lane(pair.weight > 0):
            memory.along[side, age] = along = pair.weight * inner(flat(pair.move), slope, entries)
            add_multiple(slope, slope, -along, flat(pair.fall), entries)


@kernel
def second_loop(memory: Memory, move: Block, side: int) -> None:
    entries = memory.num_streams * memory.num_currents
    for age in range(LENGTH):
        pair = memory.pairs[age]
        if any_lane(pair.weight > 0):
            missing = memory.along[side, age] - pair.weight * inner(flat(pair.fall), move, entries)
            add_multiple(move, move, missing, flat(pair.move), entries)
