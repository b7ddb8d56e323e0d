"""The merit's gradient in the precoder, and the curvature that makes a step along it the step of WMMSE."""

import math

from capatorch.native.compiler.blocks import Block, transposed
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes
from capatorch.native.compiler.primitives import abs2, conj, double, epsilon, full_like, negligible, where
from capatorch.native.compiler.records import USERS, complexes, nested, reals
from capatorch.native.general.merit import Point
from capatorch.native.general.model import (
    BLOCK,
    CURRENTS,
    DECODED,
    LISTENERS,
    ROWS,
    STREAMS,
    Factor,
    GeneralRecord,
    Model,
    flat,
)
from capatorch.native.general.reception import Listening, first_row, overhearing
from capatorch.native.linalg import inner, invert, multiply
from capatorch.optim.general.derivatives import POWER_PRICE_FLOOR


class Receivers(GeneralRecord):
    """One block's MMSE receiver U with a stream in each row, its errors W⁻¹, and its prices UWUᴴ."""

    receivers = complexes(DECODED, BLOCK)
    errors = complexes(DECODED, DECODED)
    prices = complexes(BLOCK, BLOCK)


class Gradient(GeneralRecord):
    merit = complexes(STREAMS, CURRENTS)
    listeners = nested(Receivers, LISTENERS)


class StreamCurvature(GeneralRecord):
    """By how much a stream's matrix differs from the shared one: its user's block, then each coalition's."""

    blocks = complexes("system_size", BLOCK)


class Curvature(GeneralRecord):
    """The matrix λI + AᴴC_sA of each stream s, divided by `unit`. `interference` has a block for each user.

    The last three are room for what torch keeps in temporaries.
    """

    interference = complexes(ROWS, BLOCK)
    by_stream = nested(StreamCurvature, STREAMS)
    power = reals()
    unit = reals()

    weights = reals(USERS)
    cover_prices = complexes(BLOCK, BLOCK)
    field_slopes = complexes(STREAMS, ROWS)


@inlined
def _mmse_receiver(listening: Listening, mmse: Receivers, size: int, factor: Factor) -> None:
    streams, filters, errors = listening.streams, listening.filters, mmse.errors
    if listening.block == 1:
        errors[0, 0] = error = 1 / (1 + listening.sinr[0, 0].real)
        mmse.receivers[0, 0], mmse.prices[0, 0] = filters[0, 0] * error, abs2(filters[0, 0]) * error
        return
    for d in range(streams):
        for e in range(d + 1):
            errors[d, e] = listening.sinr[d, e] + (d == e)
    invert(errors, streams, factor)
    for i in range(size):
        for d in range(streams):
            total = filters[0, i] * errors[0, d]
            for e in range(1, streams):
                total += filters[e, i] * errors[e, d]
            mmse.receivers[d, i] = total
        for j in range(size):
            total = mmse.receivers[0, i] * conj(filters[0, j])
            for d in range(1, streams):
                total += mmse.receivers[d, i] * conj(filters[d, j])
            mmse.prices[i, j] = total


@inlined
def _priced(prices: Block, i: int, fields: Block, row: int, size: int) -> Lanes:
    """Entry i of `prices` times the `size` fields from `row` on."""
    total = prices[i, 0] * fields[row]
    for j in range(1, size):
        total += prices[i, j] * fields[row + j]
    return total


@kernel
def _cover_prices(point: Point, slope: Gradient, weights: Block, c: int, cover: int, prices: Block) -> None:
    """Coalition c's weighted prices for the user `cover`, or summed if the same streams cover every user."""
    size = point.coalition_size
    for i in range(size):
        for j in range(size):
            total = full_like(prices[0, 0], 0)
            for k in range(cover, point.num_users if point.cover_rows == 1 else cover + 1):
                price = slope.listeners[overhearing(point, c, k)].prices[i, j]
                total += price * (weights[k] * point.merit.leakage_slopes[k, c])
            prices[i, j] = total


@kernel
def gradient(model: Model, point: Point, slope: Gradient, room: Curvature, factor: Factor) -> None:
    """A rate's derivative is U in the fields that it decodes, and −UWUᴴZ in the fields Z that cover them."""
    reception, merit, slopes = point.reception, point.merit, room.field_slopes
    users, antennas, size, streams = model.num_users, model.antennas, model.coalition_size, model.streams
    for place in range(model.num_listeners):
        block = antennas if place < users else size
        _mmse_receiver(reception.listeners[place], slope.listeners[place], block, factor)
    # `slopes` holds conjugates, so that the product with the channels needs none.
    for k in range(users):
        mmse, row, weight = slope.listeners[k], k * antennas, merit.weights[k] + merit.rate_weights[k]
        for i in range(antennas):
            for s in range(model.num_streams):
                slopes[s, row + i] = (
                    conj(_priced(mmse.prices, i, reception.fields[s], row, antennas)) * -weight
                )
            for d in range(streams):
                slopes[k * streams + d, row + i] = conj(mmse.receivers[d, i]) * weight
    for c in range(model.num_coalitions):
        row = first_row(model, c)
        for i in range(size):
            for s in range(users * streams, model.num_streams):
                slopes[s, row + i] = 0
            for k in range(users):
                mmse, weight = slope.listeners[overhearing(model, c, k)], merit.weights[k]
                for d in range(streams):
                    slopes[k * streams + d, row + i] = conj(mmse.receivers[d, i]) * (
                        -weight * merit.leakage_slopes[k, c]
                    )
        for cover in range(model.cover_rows):
            _cover_prices(point, slope, merit.weights, c, cover, room.cover_prices)
            for s in range(model.num_streams):
                for i in range(size):
                    priced = _priced(room.cover_prices, i, reception.fields[s], row, size)
                    slopes[s, row + i] += conj(priced) * model.covers[cover, s]
    multiply(
        slope.merit, slopes, transposed(model.channels), model.num_streams, model.num_rows, model.num_currents
    )
    result, precoder = flat(slope.merit), flat(reception.precoder)
    for i in range(model.num_streams * model.num_currents):
        result[i] = conj(result[i]) - precoder[i] * merit.power_price


@kernel
def curvature(model: Model, point: Point, slope: Gradient, sharpness: Lanes, bend: Curvature) -> None:
    reception, merit, antennas, streams = point.reception, point.merit, model.antennas, model.streams
    unit, rounding, tiny = abs(merit.power_price) * reception.power, double(0), negligible(model)
    for k in range(model.num_users):
        unit += abs(merit.weights[k])
    bend.unit = unit = where(unit > 0, unit, 1)
    for k in range(model.num_users):
        bend.weights[k] = abs(merit.weights[k]) / unit
        weight = bend.weights[k] + max(merit.rate_weights[k], 0) / unit
        mmse, disturbed = slope.listeners[k], double(1)
        for i in range(antennas):
            disturbed -= reception.listeners[k].precision[i, i].real / antennas
        on_interference = weight * (1 + merit.stiffness[k] * merit.sensitivity[k] * disturbed)
        on_signal = weight * (1 + 2 * merit.stiffness[k])
        for i in range(antennas):
            for j in range(antennas):
                bend.interference[k * antennas + i, j] = interference = mmse.prices[i, j] * on_interference
                change = -interference
                for d in range(streams):
                    change += mmse.receivers[d, i] * conj(mmse.receivers[d, j]) * on_signal
                for d in range(streams):
                    bend.by_stream[k * streams + d].blocks[i, j] = change
            rounding += bend.interference[k * antennas + i, i].real * model.snr[k]
    for c in range(model.num_coalitions):
        _leakage_curvature(model, point, slope, sharpness, c, bend)

    # At a stationary point the gradient is λ times the precoder, which gives λ in closed form.
    load, entries = reception.power + tiny, model.num_streams * model.num_currents
    price = max(inner(flat(reception.precoder), flat(slope.merit), entries) / load, 0) / unit
    floor = POWER_PRICE_FLOOR * merit.gain / (unit * load) + tiny * math.sqrt(math.sqrt(tiny))
    bend.power = max(price + merit.power_price / unit, floor + 16 * epsilon(load) * rounding)


@inlined
def level_compliance(point: Point, slope: Gradient) -> Lanes:
    """How much further the total power may move than each stream's own curvature says."""
    merit = point.merit
    bend = others = abs(merit.power_price) * point.reception.power + negligible(merit)
    for k in range(point.num_users):
        gains, losses = double(0), double(0)
        for i in range(point.antennas):
            gains += slope.listeners[k].prices[i, i].real
        for c in range(point.num_coalitions):
            for i in range(point.coalition_size):
                losses += (
                    slope.listeners[overhearing(point, c, k)].prices[i, i].real * merit.leakage_slopes[k, c]
                )
        net = gains - losses
        bend += abs(merit.weights[k]) * (gains + losses + merit.stiffness[k] * net * net)
    return max(0.5 / bend - 0.5 / (merit.gain + others), 0)


@inlined
def _leakage_curvature(
    model: Model, point: Point, slope: Gradient, sharpness: Lanes, c: int, bend: Curvature
) -> None:
    reception, merit, size, streams = point.reception, point.merit, model.coalition_size, model.streams
    row, first, prices = first_row(model, c), model.antennas + c * size, bend.cover_prices
    for s in range(model.num_users * streams, model.num_streams):
        for i in range(size):
            for j in range(size):
                bend.by_stream[s].blocks[first + i, j] = 0
    # The tangent to log det W, and the rise of a coalition's weight along its own receiver.
    for k in range(model.num_users):
        place, weight = overhearing(model, c, k), bend.weights[k] * merit.leakage_slopes[k, c]
        precision, mmse = reception.listeners[place].precision, slope.listeners[place]
        rise = (sharpness - 1) * (1 - merit.shares.coalitions[k, c]) / merit.heard[k, c]
        rise += merit.stiffness[k] * merit.leakage_slopes[k, c]
        for d in range(streams):
            blocks, receiver = bend.by_stream[k * streams + d].blocks, mmse.receivers[d]
            for i in range(size):
                for j in range(size):
                    tangent = precision[i, j] * mmse.errors[d, d].real
                    blocks[first + i, j] = (tangent + receiver[i] * conj(receiver[j]) * rise) * weight
    # Cover gains, but with diminishing returns, and it also changes what the receivers let through.
    for cover in range(model.cover_rows):
        _cover_prices(point, slope, bend.weights, c, cover, prices)
        precision = reception.listeners[overhearing(model, c, cover)].precision
        for s in range(model.num_streams):
            blocks, fields, jamming = bend.by_stream[s].blocks, reception.fields[s], double(0)
            for i in range(size):
                jamming += (conj(fields[row + i]) * _priced(prices, i, fields, row, size)).real
            for i in range(size):
                for j in range(size):
                    blocks[first + i, j] += (prices[i, j] + precision[i, j] * jamming) * model.covers[
                        cover, s
                    ]
