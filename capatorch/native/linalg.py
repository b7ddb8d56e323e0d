"""Products, and positive definite systems by A = L D Lᴴ, the Cholesky factorisation without square roots.

Only lower triangles are read. Such matrices need no pivoting, so every lane runs the same instructions.
"""

from typing import Any

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes
from capatorch.native.compiler.primitives import add_product, conj, full_like
from capatorch.native.compiler.records import RECEIVERS, Record, complexes, reals


class Factor(Record):
    """`lower` holds A, and column by column becomes L, with Lᴴ above it. Any record with these will do."""

    lower = complexes(RECEIVERS, RECEIVERS)
    inverse_pivots = reals(RECEIVERS)


@inlined
def eliminate(factor: Any, start: int, stop: int, size: int) -> None:
    """Factorise columns `start` to `stop`, which leaves their Schur complement in the later ones."""
    lower = factor.lower
    for p in range(start, stop):
        inverse_pivot = 1 / lower[p, p].real
        factor.inverse_pivots[p] = inverse_pivot
        for i in range(p + 1, size):
            entry = lower[i, p]
            lower[i, p], lower[p, i] = entry * inverse_pivot, conj(entry) * inverse_pivot
            for j in range(p + 1, i + 1):
                lower[i, j] = add_product(lower[i, j], -entry, lower[p, j])


@inlined
def substitute(factor: Any, x: Block, start: int, size: int) -> None:
    """Replace `x` by A⁻¹ x. With a `start`, only from there on, and for that Schur complement."""
    lower = factor.lower
    for i in range(start + 1, size):
        total = x[i]
        for j in range(start, i):
            total -= lower[i, j] * x[j]
        x[i] = total
    for i in range(start, size):
        x[i] *= factor.inverse_pivots[i]
    for i in range(size - 2, start - 1, -1):
        total = x[i]
        for j in range(size - 1, i, -1):
            total -= lower[i, j] * x[j]
        x[i] = total


@inlined
def substitute_forward(factor: Any, x: Block, y: Block, leading_zeros: int, stop: int, size: int) -> None:
    """Forward substitution through the first `stop` columns, for two vectors that start with zeros.

    With `substitute` from `stop` on and `substitute_backward`, it makes a whole solve. Taking two vectors
    halves the reading of L. They may be the same one.
    """
    lower = factor.lower
    for i in range(leading_zeros + 1, size):
        x_total, y_total = x[i], y[i]
        for j in range(leading_zeros, min(i, stop)):
            entry = -lower[i, j]
            x_total, y_total = add_product(x_total, entry, x[j]), add_product(y_total, entry, y[j])
        x[i], y[i] = x_total, y_total
    for i in range(leading_zeros, stop):
        x[i], y[i] = x[i] * factor.inverse_pivots[i], y[i] * factor.inverse_pivots[i]


@inlined
def substitute_backward(factor: Any, x: Block, y: Block, stop: int, size: int) -> None:
    """Back substitution through the first `stop` rows."""
    for i in range(stop - 1, -1, -1):
        x_total, y_total = x[i], y[i]
        for j in range(size - 1, i, -1):
            entry = -factor.lower[i, j]
            x_total, y_total = add_product(x_total, entry, x[j]), add_product(y_total, entry, y[j])
        x[i], y[i] = x_total, y_total


@kernel
def factorize(factor: Any, size: int) -> None:
    eliminate(factor, 0, size, size)


@kernel
def invert(matrix: Block, size: int, factor: Any) -> None:
    """Replace the positive definite `matrix`, of which the lower triangle is read, by its inverse."""
    if size == 1:
        matrix[0, 0] = 1 / matrix[0, 0].real
        return
    for i in range(size):
        for j in range(i + 1):
            factor.lower[i, j] = matrix[i, j]
    factorize(factor, size)
    for i in range(size):
        row = matrix[i]
        for j in range(size):
            row[j] = 1.0 if i == j else 0.0
        substitute(factor, row, 0, size)
        for j in range(size):
            row[j] = conj(row[j])


@inlined
def dot(row: Block, column: Block, length: int) -> Lanes:
    total = row[0] * column[0]
    for j in range(1, length):
        total += row[j] * column[j]
    return total


@kernel
def inner(first: Block, second: Block, length: int) -> Lanes:
    """Re firstᴴ second, as two sums that do not wait for each other."""
    real = imaginary = full_like(first[0].real, 0)
    for i in range(length):
        real, imaginary = real + first[i].real * second[i].real, imaginary + first[i].imag * second[i].imag
    return real + imaginary


@kernel
def add_multiple(result: Block, first: Block, multiple: Lanes, second: Block, length: int) -> None:
    """result = first + multiple · second."""
    for i in range(length):
        result[i] = first[i] + multiple * second[i]


@kernel
def multiply(result: Block, left: Block, right: Block, rows: int, length: int, columns: int) -> None:
    """result = left · rightᵀ. Taking two rows of `left` at once halves the reading of `right`."""
    for upper in range(0, rows, 2):
        lower = min(upper + 1, rows - 1)
        x, y = left[upper], left[lower]
        for j in range(columns):
            x_total, y_total = right[j, 0] * x[0], right[j, 0] * y[0]
            for i in range(1, length):
                entry = right[j, i]
                x_total, y_total = add_product(x_total, entry, x[i]), add_product(y_total, entry, y[i])
            result[upper, j], result[lower, j] = x_total, y_total
