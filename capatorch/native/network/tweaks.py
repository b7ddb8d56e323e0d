"""The built-in tweaks of `nn/tweaks.py`, in single precision.

They read torch's own memory: `parameters` holds the address of each tensor in `parameter_shapes`.
"""

import math
from typing import Any

from capatorch.native.compiler.blocks import Block, every_row, singles_at, transposed
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.records import USERS, WIDTH, Record, nested, singles
from capatorch.native.paper.selection import Rivalry
from capatorch.native.settings import NUM_FEATURES, SCALAR_INPUTS

SINGLE_BYTES = 4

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
def _as_bias(room: Block, address: int, length: int) -> Block:
    """A vector of parameters in every lane and every row."""
    for i in range(length):
        room[i] = singles_at(address, length)[0, i]
    return every_row(room)


@inlined
def scalar_tweak(parameters: Any, values: Activations) -> None:
    offset, slope = singles_at(parameters[0], 3)[0], singles_at(parameters[1], len(SCALAR_INPUTS))
    for k in range(values.num_users):
        for output in range(3):
            values.logarithms[k, output] = offset[output]
            for i in range(len(SCALAR_INPUTS)):
                values.logarithms[k, output] += slope[output, i] * values.features[k, SCALAR_INPUTS[i]]


@inlined
def network_tweak(parameters: Any, weights: Block, values: Activations) -> None:
    """A graph layer: encode each user, mix in its rivals by overlap and everyone by weight, and decode."""
    users, width, hidden, mixed = values.num_users, values.width, values.hidden, values.mixed
    encode, encode_bias, combine, combine_bias = parameters[0], parameters[1], parameters[2], parameters[3]
    summarize, decode, decode_bias = parameters[4], parameters[5], parameters[6]

    bias = _as_bias(values.bias, encode_bias, width)
    linear(
        hidden, bias, values.features, singles_at(encode, NUM_FEATURES), (users, NUM_FEATURES, width), RELU
    )

    zero = every_row(values.bias)
    for channel in range(width):
        values.bias[channel] = 0
    for k in range(users):
        values.weights[0, k] = weights[k]
    linear(values.rivals, zero, values.rivalry.overlap, transposed(hidden), (users, users, width), LINEAR)
    linear(values.mean, zero, values.weights, transposed(hidden), (1, users, width), LINEAR)

    bias = _as_bias(values.bias, combine_bias, width)
    linear(values.everyone, bias, values.mean, singles_at(summarize, width), (1, width, width), LINEAR)
    on_own, on_rivals = singles_at(combine, 2 * width), singles_at(combine + SINGLE_BYTES * width, 2 * width)
    linear(mixed, every_row(values.everyone[0]), hidden, on_own, (users, width, width), LINEAR)
    linear(mixed, mixed, values.rivals, on_rivals, (users, width, width), RELU)

    bias = _as_bias(values.output_bias, decode_bias, 3)
    linear(values.logarithms, bias, mixed, singles_at(decode, width), (users, width, 3), LINEAR)
