"""The built-in tweaks of `nn/tweaks.py`, in single precision.

A layer's parameters arrive in one array, flattened in the order of `parameters()`.
"""

from typing import Any

from capatorch.native.jit import inlined, kernel
from capatorch.native.records import USERS, WIDTH, Block, Record, matrix_at, nested, singles
from capatorch.native.selection import Rivalry
from capatorch.nn.features import FEATURES
from capatorch.nn.tweaks import ScalarTweak

NUM_FEATURES = len(FEATURES)
SCALAR_INPUTS = ScalarTweak.INPUTS


class Activations(Record):
    rivalry = nested(Rivalry)
    features = singles(USERS, NUM_FEATURES)
    logarithms = singles(USERS, 3)
    hidden = singles(USERS, WIDTH)
    transposed = singles(WIDTH, USERS)
    rivals = singles(USERS, WIDTH)
    mixed = singles(USERS, WIDTH)
    weights = singles(1, USERS)
    mean = singles(1, WIDTH)
    everyone = singles(1, WIDTH)


def num_parameters(width: int) -> int:
    """Of one layer. Scalar tweaks have a `width` of zero."""
    return (NUM_FEATURES + 3 * width + 5) * width + 3 if width else 3 + 3 * len(SCALAR_INPUTS)


@kernel
def add_product(result: Block, left: Block, right: Block, rows: int, columns: int, inner: int) -> None:
    """result += left · rightᵀ. Tiles of 2×4 stay in registers; at an edge they repeat a row or column."""
    for row in range(0, rows, 2):
        next_row = min(row + 1, rows - 1)
        x, y, upper, lower = left[row], left[next_row], result[row], result[next_row]
        for a in range(0, columns, 4):
            b, c, d = min(a + 1, columns - 1), min(a + 2, columns - 1), min(a + 3, columns - 1)
            xa, xb, xc, xd = upper[a], upper[b], upper[c], upper[d]
            ya, yb, yc, yd = lower[a], lower[b], lower[c], lower[d]
            for i in range(inner):
                xa, ya = xa + x[i] * right[a, i], ya + y[i] * right[a, i]
                xb, yb = xb + x[i] * right[b, i], yb + y[i] * right[b, i]
                xc, yc = xc + x[i] * right[c, i], yc + y[i] * right[c, i]
                xd, yd = xd + x[i] * right[d, i], yd + y[i] * right[d, i]
            upper[a], upper[b], upper[c], upper[d] = xa, xb, xc, xd
            lower[a], lower[b], lower[c], lower[d] = ya, yb, yc, yd


@inlined
def _fill_rows(result: Block, row: Block, rows: int, columns: int) -> None:
    for column in range(columns):
        value = row[column]
        for k in range(rows):
            result[k, column] = value


@inlined
def scalar_tweak(parameters: Any, values: Activations) -> None:
    offset, slope = matrix_at(parameters, 0, 3)[0], matrix_at(parameters, 3, len(SCALAR_INPUTS))
    _fill_rows(values.logarithms, offset, values.num_users, 3)
    for k in range(values.num_users):
        for output in range(3):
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

    _fill_rows(hidden, matrix_at(parameters, encode_bias, width)[0], users, width)
    add_product(hidden, values.features, matrix_at(parameters, 0, NUM_FEATURES), users, width, NUM_FEATURES)
    for k in range(users):
        values.weights[0, k] = weights[k]
        for channel in range(width):
            hidden[k, channel] = values.transposed[channel, k] = max(hidden[k, channel], 0)
            values.rivals[k, channel] = values.mean[0, channel] = 0
    add_product(values.rivals, values.rivalry.overlap, values.transposed, users, width, users)
    add_product(values.mean, values.weights, values.transposed, 1, width, users)

    _fill_rows(values.everyone, matrix_at(parameters, combine_bias, width)[0], 1, width)
    add_product(values.everyone, values.mean, matrix_at(parameters, summarize, width), 1, width, width)
    _fill_rows(mixed, values.everyone[0], users, width)
    add_product(mixed, hidden, matrix_at(parameters, combine, 2 * width), users, width, width)
    add_product(mixed, values.rivals, matrix_at(parameters, combine + width, 2 * width), users, width, width)
    for k in range(users):
        for channel in range(width):
            mixed[k, channel] = max(mixed[k, channel], 0)

    _fill_rows(values.logarithms, matrix_at(parameters, decode_bias, 3)[0], users, 3)
    add_product(values.logarithms, mixed, matrix_at(parameters, decode, width), users, 3, width)
