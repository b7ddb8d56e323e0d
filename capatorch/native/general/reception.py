"""What a precoder causes: fields, the rates of the blocks that listen, and how good that is."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.elementary import double_log, log1p
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes
from capatorch.native.compiler.primitives import abs2, conj, double, epsilon, negligible, where
from capatorch.native.compiler.records import USERS, complexes, nested, reals
from capatorch.native.general.model import (
    BITS_PER_NAT,
    BLOCK,
    CURRENTS,
    DECODED,
    LISTENERS,
    MIN_POWER,
    ROWS,
    STREAMS,
    Factor,
    GeneralRecord,
    Model,
    has_floors,
    objective_value,
    serves_everyone,
)
from capatorch.native.linalg import factorize, invert, multiply
from capatorch.optim.general.reception import PENALTY, WORTHLESS


class Listening(GeneralRecord):
    """One block, as in `listeners.py`: Σ⁻¹, the columns of Σ⁻¹F as rows, W − I, and log det W."""

    precision = complexes(BLOCK, BLOCK)
    filters = complexes(DECODED, BLOCK)
    sinr = complexes(DECODED, DECODED)
    rate = reals()


class Reception(GeneralRecord):
    """`secrecy` is in bit/s/Hz, without (·)⁺."""

    precoder = complexes(STREAMS, CURRENTS)
    fields = complexes(STREAMS, ROWS)
    stream_powers = reals(STREAMS)
    power = reals()
    listeners = nested(Listening, LISTENERS)
    secrecy = reals(USERS)


class Candidate(GeneralRecord):
    precoder = complexes(STREAMS, CURRENTS)
    secrecy = reals(USERS)
    power = reals()
    score = reals()


@inlined
def overhearing(like: GeneralRecord, coalition: int, k: int) -> int:
    """The place among the listeners of a coalition that decodes user k."""
    return (1 + coalition) * like.num_users + k


@inlined
def first_row(like: GeneralRecord, coalition: int) -> int:
    return like.num_users * like.antennas + coalition * like.coalition_size


@inlined
def fields_of(model: Model, precoder: Block, fields: Block) -> None:
    multiply(fields, precoder, model.channels, model.num_streams, model.num_currents, model.num_rows)


@kernel
def send(old: Reception, move: Block, moved_fields: Block, length: Lanes, new: Reception) -> None:
    """Make `new` the precoder `length` along `move`, scaled down to the budget.

    The fields move in step, so they need no product. Vanishing streams become zero, not slow denormals.
    """
    powers, load = new.stream_powers, double(0)
    for s in range(new.num_streams):
        power, start, result = double(0), old.precoder[s], new.precoder[s]
        for m in range(new.num_currents):
            result[m] = entry = start[m] + length * move[s, m]
            power += abs2(entry)
        powers[s], load = power, load + power
    tiny, excess = negligible(load), max(load, 1)
    least, shrink = epsilon(load) * epsilon(load) * load + tiny * tiny * tiny, 1 / math.sqrt(excess)
    new.power = load / excess
    for s in range(new.num_streams):
        scale, start, result = shrink * (powers[s] > least), old.fields[s], new.fields[s]
        for m in range(new.num_currents):
            new.precoder[s, m] *= scale
        for n in range(new.num_rows):
            result[n] = (start[n] + length * moved_fields[s, n]) * scale


@inlined
def _receive_with_single_antennas(model: Model, reception: Reception) -> None:
    """`receive` where every block is a number, which takes half the time without the loops over them."""
    users, fields, listeners = model.num_users, reception.fields, reception.listeners
    for place in range(1 + model.num_coalitions):
        precision = double(1)
        for k in range(users):
            row, listening = users + place - 1 if place else k, listeners[place * users + k]
            if place == 0 or k < model.cover_rows:
                cover = double(1)
                for s in range(model.num_streams):
                    cover += abs2(fields[s, row]) * (model.covers[k, s] if place else double(s != k))
                precision = 1 / cover
            sinr = abs2(fields[k, row]) * precision
            listening.precision[0, 0], listening.filters[0, 0] = precision, fields[k, row] * precision
            listening.sinr[0, 0], listening.rate = sinr, log1p(sinr)
            secrecy = (listeners[k].rate - (listening.rate if place else double(0))) * BITS_PER_NAT
            reception.secrecy[k] = min(secrecy, reception.secrecy[k]) if place else secrecy


@inlined
def _add_cover(cover: Block, fields: Block, row: int, size: int, share: Lanes) -> None:
    for i in range(size):
        for j in range(i):
            cover[i, j] += fields[row + i] * conj(fields[row + j]) * share
        cover[i, i] = cover[i, i].real + abs2(fields[row + i]) * share


@inlined
def _set_identity(matrix: Block, size: int) -> None:
    for i in range(size):
        for j in range(size):
            matrix[i, j] = 1.0 if i == j else 0.0


@kernel
def _listen(listening: Listening, fields: Block, k: int, row: int, size: int, factor: Factor) -> None:
    """Decode user k's streams at `size` rows from `row` on. `listening.precision` is given."""
    streams, filters, sinr = listening.streams, listening.filters, listening.sinr
    for d in range(streams):
        signal = fields[k * streams + d]
        for i in range(size):
            total = listening.precision[i, 0] * signal[row]
            for j in range(1, size):
                total += listening.precision[i, j] * signal[row + j]
            filters[d, i] = total
        for e in range(d + 1):
            total = conj(signal[row]) * filters[e, 0]
            for i in range(1, size):
                total += conj(signal[row + i]) * filters[e, i]
            sinr[d, e] = total
    if streams == 1:
        listening.rate = log1p(max(sinr[0, 0].real, 0))
        return
    for d in range(streams):
        for e in range(d + 1):
            factor.lower[d, e] = sinr[d, e] + (d == e)
    factorize(factor, streams)
    listening.rate = 0
    for d in range(streams):
        listening.rate -= double_log(factor.inverse_pivots[d])


@kernel
def receive(model: Model, reception: Reception, factor: Factor) -> None:
    """Fill in the listeners and the secrecy rates from `reception.fields`."""
    if model.block == 1:
        _receive_with_single_antennas(model, reception)
        return
    users, antennas, size, fields = model.num_users, model.antennas, model.coalition_size, reception.fields
    for k in range(users):
        user, own = reception.listeners[k], k * model.streams
        _set_identity(user.precision, antennas)
        for s in range(model.num_streams):
            if not own <= s < own + model.streams:
                _add_cover(user.precision, fields[s], k * antennas, antennas, double(1))
        invert(user.precision, antennas, factor)
        _listen(user, fields, k, k * antennas, antennas, factor)
        reception.secrecy[k] = user.rate * BITS_PER_NAT
    for c in range(model.num_coalitions):
        row, first = first_row(model, c), reception.listeners[overhearing(model, c, 0)]
        for k in range(users):
            coalition = reception.listeners[overhearing(model, c, k)]
            if k < max(model.cover_rows, 1):
                _set_identity(coalition.precision, size)
                for s in range(model.num_streams if model.cover_rows else 0):
                    _add_cover(coalition.precision, fields[s], row, size, model.covers[k, s])
                invert(coalition.precision, size, factor)
            else:
                for i in range(size):
                    for j in range(size):
                        coalition.precision[i, j] = first.precision[i, j]
            _listen(coalition, fields, k, row, size, factor)
            secrecy = (reception.listeners[k].rate - coalition.rate) * BITS_PER_NAT
            reception.secrecy[k] = min(secrecy, reception.secrecy[k])


@kernel
def judge(model: Model, reception: Reception) -> Lanes:
    """The objective's value. Currents that miss a floor score below all others, by their shortfall."""
    score = objective_value(model, reception.secrecy, reception.power * model.budget)
    score, shortfall = where(score == score, score, -math.inf), double(0)
    if serves_everyone(model) and model.objective != MIN_POWER:
        # Where one insecure user makes all currents worthless, those nearer to securing it come first.
        for k in range(model.num_users):
            relative = reception.secrecy[k] / (reception.listeners[k].rate + negligible(score))
            shortfall = max(shortfall, -relative * model.wanted[k])
        score = where((score <= 0) & (shortfall > 0), -WORTHLESS * (1 + log1p(shortfall)), score)
    if has_floors(model):
        shortfall = double(0)
        for k in range(model.num_users):
            shortfall = max(
                shortfall, where(model.floors[k] > 0, 1 - reception.secrecy[k] / model.floors[k], 0)
            )
        score = where(shortfall > 0, -PENALTY * (1 + log1p(shortfall)), score)
    return where(abs(reception.power) < math.inf, score, -math.inf)


@kernel
def keep_if(wins: Lanes, reception: Reception, score: Lanes, best: Candidate) -> None:
    for s in range(best.num_streams):
        for m in range(best.num_currents):
            best.precoder[s, m] = where(wins, reception.precoder[s, m], best.precoder[s, m])
    for k in range(best.num_users):
        best.secrecy[k] = where(wins, reception.secrecy[k], best.secrecy[k])
    best.power, best.score = where(wins, reception.power, best.power), where(wins, score, best.score)
