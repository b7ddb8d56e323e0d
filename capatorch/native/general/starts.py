"""Where the general iteration starts: `regularized_start`, and the search for which streams to send."""

import math
from typing import Any, NamedTuple

from capatorch.native.compiler.arrays import gather, scatter
from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.elementary import phasor
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import LANES, Lanes
from capatorch.native.compiler.launch import Kernel
from capatorch.native.compiler.primitives import conj, double, full_like, is_set, negligible, where
from capatorch.native.compiler.records import (
    RECEIVERS,
    USERS,
    WIDTH,
    Record,
    complexes,
    nested,
    placed_in,
    reals,
)
from capatorch.native.linalg import factorize, inner, substitute
from capatorch.native.paper.search import Selection, select_users
from capatorch.native.paper.state import UnitProblem
from capatorch.optim.general.starts import JAMMER_SHARE, SEED_SHARE
from capatorch.optim.starts import NULLING_SNR


class Recipe(NamedTuple):
    """The arguments of `regularized_start`, with NumPy arrays for tensors and ones and zeros for masks.

    Attributes:
        modes: [B, K·D, M].
        overheard: [B, Q, M].
        streams, wanted: [B, K·D], those to send, and those that could be.
        idle: [B, K·D], those that serve as jammers. It has no columns where none may.
        level: [B].
        snr: [B], the strongest user's.
        nulling, noise_share: the `Style`.
    """

    modes: Any
    overheard: Any
    streams: Any
    wanted: Any
    idle: Any
    level: Any
    snr: Any
    nulling: float
    noise_share: float


class Factor(Record):
    lower = complexes(WIDTH, WIDTH)
    inverse_pivots = reals(WIDTH)


class Workspace(Record):
    """Each stream counts as a user, and `width` is M. The eavesdroppers' rows and beams come last."""

    rows = complexes(RECEIVERS, WIDTH)
    beams = complexes(RECEIVERS, WIDTH)
    powers = reals(RECEIVERS)
    prices = reals(USERS)
    at_users = nested(Factor)
    at_everyone = nested(Factor)
    jammer = complexes(WIDTH)


_workspace = placed_in(Workspace)


def regularized_start(
    recipe: Recipe, precoder: Any, memory: Any, interrupt: int, start: int, stop: int
) -> None:
    """RZF at equal powers into `precoder` [B, M, S]. Noise aims at the eavesdroppers and avoids the users."""
    count, currents, streams = recipe.modes.shape[1], precoder.shape[1], precoder.shape[2]
    size, has_jammers = count + recipe.overheard.shape[1], recipe.idle.shape[1] > 0
    work = _workspace(memory, (count, size, currents))
    beams, powers = work.beams, work.powers
    for first in range(start, stop, LANES):
        if is_set(interrupt):
            return
        sent, seeded, idle, level = double(0), double(0), double(0), gather(recipe.level, first, ())
        for s in range(count):
            powers[s] = gather(recipe.streams, first, (s,))
            sent, seeded = sent + powers[s], seeded + gather(recipe.wanted, first, (s,)) * (1 - powers[s])
        anyone, share, signal_share = (
            min(sent, 1),
            1 / max(sent, 1),
            1 - recipe.noise_share * (streams > count),
        )
        for s in range(count):
            work.prices[s] = powers[s] * share * level
            seed = gather(recipe.wanted, first, (s,)) * (1 - powers[s]) * anyone / max(seeded, 1)
            powers[s] = (powers[s] * share + SEED_SHARE * seed) * signal_share
        # At low SNR, RZF is nearly MRT and may leak more than it delivers, so it nulls as at NULLING_SNR.
        least = NULLING_SNR / (gather(recipe.snr, first, ()) + negligible(level))
        _factorize(recipe, first, recipe.nulling * max(share * level * anyone, least), work)
        for n in range(size if has_jammers else streams):
            _unit_beam(work.at_everyone if n < count else work.at_users, work.rows[n], beams[n])
        for n in range(count, streams):
            powers[n] = recipe.noise_share / (streams - count) * anyone
        if has_jammers:
            for s in range(count):
                idle += gather(recipe.idle, first, (s,))
            for s in range(count):
                _jam(s, gather(recipe.idle, first, (s,)) > 0, JAMMER_SHARE * (anyone / max(idle, 1)), work)
        total = double(0)
        for s in range(streams):
            total += powers[s] * inner(beams[s], beams[s], currents)
        for s in range(streams):
            amplitude = math.sqrt(powers[s] * level / max(total, 1))
            for m in range(currents):
                scatter(precoder, first, (m, s), beams[s, m] * amplitude)


@inlined
def _factorize(recipe: Recipe, first: int, nulling: Lanes, work: Workspace) -> None:
    """I plus the priced users' rows, and that plus the eavesdroppers' at the price `nulling`."""
    count, size, rows = work.num_users, work.num_receivers, work.rows
    for n in range(size):
        for m in range(work.width):
            if n < count:
                rows[n, m] = gather(recipe.modes, first, (n, m))
            else:
                rows[n, m] = gather(recipe.overheard, first, (n - count, m))
    for i in range(work.width):
        for j in range(i + 1):
            total = full_like(rows[0, 0], 1.0 if i == j else 0.0)
            for n in range(count):
                total += conj(rows[n, i]) * rows[n, j] * work.prices[n]
            work.at_users.lower[i, j] = total
            for n in range(count, size):
                total += conj(rows[n, i]) * rows[n, j] * nulling
            work.at_everyone.lower[i, j] = total
    factorize(work.at_users, work.width)
    factorize(work.at_everyone, work.width)


@kernel
def _normalize(beam: Block, length: int) -> None:
    norm = inner(beam, beam, length)
    scale = where(norm > negligible(norm) * negligible(norm), 1 / math.sqrt(norm), 0)
    for m in range(length):
        beam[m] *= scale


@inlined
def _unit_beam(factor: Factor, row: Block, beam: Block) -> None:
    for m in range(factor.width):
        beam[m] = conj(row[m])
    substitute(factor, beam, 0, factor.width)
    _normalize(beam, factor.width)


@inlined
def _jam(s: int, is_idle: Lanes, power: Lanes, work: Workspace) -> None:
    """Aim an idle stream at all eavesdroppers, with phases of its own."""
    count, overheard, jammer = work.num_users, work.num_receivers - work.num_users, work.jammer
    for m in range(work.width):
        jammer[m] = 0
    for q in range(overheard):
        phase = phasor(double(q * s / max(overheard, count)))
        for m in range(work.width):
            jammer[m] += work.beams[count + q, m] * phase
    _normalize(jammer, work.width)
    for m in range(work.width):
        work.beams[s, m] = where(is_idle, jammer[m], work.beams[s, m])
    work.powers[s] = where(is_idle, power, work.powers[s])


class Search(Record):
    problem = nested(UnitProblem)
    selection = nested(Selection)


_search = placed_in(Search)


def select_streams(
    gram: Any, weights: Any, served: Any, memory: Any, interrupt: int, start: int, stop: int
) -> None:
    """The search of the paper's model, in which each stream is a user."""
    count, size = weights.shape[1], gram.shape[1]
    work = _search(memory, (count, size, 0))
    for first in range(start, stop, LANES):
        if is_set(interrupt):
            return
        for i in range(size):
            for j in range(i + 1):
                work.problem.gram[i, j] = gather(gram, first, (i, j))
        for k in range(count):
            work.problem.weights[k] = gather(weights, first, (k,))
        select_users(work.problem, work.selection)
        for k in range(count):
            scatter(served, first, (k,), work.selection.served[k])


REGULARIZED_START = Kernel("the general iteration's starts", regularized_start, Workspace)
SELECT_STREAMS = Kernel("the choice of streams", select_streams, Search)
