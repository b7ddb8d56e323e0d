"""The built-in tweaks of `nn/tweaks.py`, in single precision.

A layer's parameters arrive in one array, flattened in the order of `parameters()`.
"""

import math
from typing import Any

from capatorch.native.jit import inlined, kernel
from capatorch.native.records import (
    USERS,
    WIDTH,
    Block,
    Record,
    every_row,
    matrix_at,
    nested,
    singles,
    transposed,
)
from capatorch.native.selection import Rivalry
from capatorch.nn.features import FEATURES
from capatorch.nn.tweaks import ScalarTweak

NUM_FEATURES = len(FEATURES)
SCALAR_INPUTS = ScalarTweak.INPUTS


# The floors of a layer with and without a ReLU.
RELU, LINEAR = 0.0, -math.inf


class Activations(Record):
    rivalry = nested(Rivalry)
    features = singles(USERS, NUM_FEATURES)
    logarithms = singles(USERS, 3)
    hidden = singles(USERS, WIDTH)
    rivals = singles(USERS, WIDTH)
    mixed = singles(USERS, WIDTH)
    weights = singles(1, USERS)
    mean = singles(1, WIDTH)
    everyone = singles(1, WIDTH)
    bias = singles(WIDTH)
    output_bias = singles(3)


def num_parameters(width: int) -> int:
    """Of one layer. Scalar tweaks have a `width` of zero."""
    return (NUM_FEATURES + 3 * width + 5) * width + 3 if width else 3 + 3 * len(SCALAR_INPUTS)


@kernel
def linear(
    result: Block, bias: Block, inputs: Block, weight: Block, shape: tuple[int, int, int], floor: float
) -> None:
    """result = max(bias + inputs · weightᵀ, floor), where `shape` counts rows, inputs and outputs.

    Tiles of 2×4 stay in registers. At an edge they repeat a row or a column.
    """
    rows, inner, columns = shape
    for upper in range(0, rows, 2):
        lower = min(upper + 1, rows - 1)
        x, y = inputs[upper], inputs[lower]
        for a in range(0, columns, 4):
            b, c, d = min(a + 1, columns - 1), min(a + 2, columns - 1), min(a + 3, columns - 1)
            xa, xb, xc, xd = bias[upper, a], bias[upper, b], bias[upper, c], bias[upper, d]
            ya, yb, yc, yd = bias[lower, a], bias[lower, b], bias[lower, c], bias[lower, d]
            for i in range(inner):
                xa, ya = xa + x[i] * weight[a, i], ya + y[i] * weight[a, i]
                xb, yb = xb + x[i] * weight[b, i], yb + y[i] * weight[b, i]
                xc, yc = xc + x[i] * weight[c, i], yc + y[i] * weight[c, i]
                xd, yd = xd + x[i] * weight[d, i], yd + y[i] * weight[d, i]
            result[upper, a], result[lower, a] = max(xa, floor), max(ya, floor)
            result[upper, b], result[lower, b] = max(xb, floor), max(yb, floor)
            result[upper, c], result[lower, c] = max(xc, floor), max(yc, floor)
            result[upper, d], result[lower, d] = max(xd, floor), max(yd, floor)


@inlined
def as_bias(room: Block, parameters: Any, start: int, length: int) -> Block:
    """The parameters from `start` on, in every lane and every row."""
    values = matrix_at(parameters, start, length)[0]
    for i in range(length):
        room[i] = values[i]
    return every_row(room)


@inlined
def scalar_tweak(parameters: Any, values: Activations) -> None:
    offset, slope = matrix_at(parameters, 0, 3)[0], matrix_at(parameters, 3, len(SCALAR_INPUTS))
    for k in range(values.num_users):
        for output in range(3):
            values.logarithms[k, output] = offset[output]
            for i in range(len(SCALAR_INPUTS)):
                values.logarithms[k, output] += slope[output, i] * values.features[k, SCALAR_INPUTS[i]]


@inlined
def network_tweak(parameters: Any, weights: Block, values: Activations) -> None:
    users, width, hidden, mixed = values.num_users, values.width, values.hidden, values.mixed
    encode_bias = width * NUM_FEATURES
    combine = encode_bias + width
    combine_bias = combine + 2 * width * width
    summarize = combine_bias + width
    decode = summarize + width * width
    decode_bias = decode + 3 * width

    bias, weight = (
        as_bias(values.bias, parameters, encode_bias, width),
        matrix_at(parameters, 0, NUM_FEATURES),
    )
    linear(hidden, bias, values.features, weight, (users, NUM_FEATURES, width), RELU)

    zero = every_row(values.bias)
    for channel in range(width):
        values.bias[channel] = 0
    for k in range(users):
        values.weights[0, k] = weights[k]
    linear(values.rivals, zero, values.rivalry.overlap, transposed(hidden), (users, users, width), LINEAR)
    linear(values.mean, zero, values.weights, transposed(hidden), (1, users, width), LINEAR)

    bias, weight = (
        as_bias(values.bias, parameters, combine_bias, width),
        matrix_at(parameters, summarize, width),
    )
    linear(values.everyone, bias, values.mean, weight, (1, width, width), LINEAR)
    on_own, on_rivals = (
        matrix_at(parameters, combine, 2 * width),
        matrix_at(parameters, combine + width, 2 * width),
    )
    linear(mixed, every_row(values.everyone[0]), hidden, on_own, (users, width, width), LINEAR)
    linear(mixed, mixed, values.rivals, on_rivals, (users, width, width), RELU)

    bias, weight = (
        as_bias(values.output_bias, parameters, decode_bias, 3),
        matrix_at(parameters, decode, width),
    )
    linear(values.logarithms, bias, mixed, weight, (users, width, 3), LINEAR)
