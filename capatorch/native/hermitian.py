"""Solve positive definite systems by A = L D Lᴴ, the Cholesky factorisation without square roots.

Only lower triangles are read. Such matrices need no pivoting, so every lane runs the same instructions.
"""

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.jit import inlined
from capatorch.native.compiler.primitives import add_product, conj
from capatorch.native.compiler.records import RECEIVERS, Record, complexes, reals


class Factor(Record):
    """`lower` holds A, and column by column becomes L, with Lᴴ above it."""

    lower = complexes(RECEIVERS, RECEIVERS)
    inverse_pivots = reals(RECEIVERS)


@inlined
def eliminate(factor: Factor, start: int, stop: int) -> None:
    """Factorise columns `start` to `stop`, which leaves their Schur complement in the later ones."""
    lower = factor.lower
    for p in range(start, stop):
        inverse_pivot = 1 / lower[p, p].real
        factor.inverse_pivots[p] = inverse_pivot
        for i in range(p + 1, factor.num_receivers):
            entry = lower[i, p]
            lower[i, p], lower[p, i] = entry * inverse_pivot, conj(entry) * inverse_pivot
            for j in range(p + 1, i + 1):
                lower[i, j] = add_product(lower[i, j], -entry, lower[p, j])


@inlined
def substitute(factor: Factor, x: Block, start: int) -> None:
    """Replace `x` by A⁻¹ x. With a `start`, only from there on, and for that Schur complement."""
    lower, size = factor.lower, factor.num_receivers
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
def substitute_forward(factor: Factor, x: Block, y: Block, leading_zeros: int, stop: int) -> None:
    """Forward substitution through the first `stop` columns, for two vectors that start with zeros.

    With `substitute` from `stop` on and `substitute_backward`, it makes a whole solve. Taking two vectors
    halves the reading of L. They may be the same one.
    """
    lower = factor.lower
    for i in range(leading_zeros + 1, factor.num_receivers):
        x_total, y_total = x[i], y[i]
        for j in range(leading_zeros, min(i, stop)):
            entry = -lower[i, j]
            x_total, y_total = add_product(x_total, entry, x[j]), add_product(y_total, entry, y[j])
        x[i], y[i] = x_total, y_total
    for i in range(leading_zeros, stop):
        x[i], y[i] = x[i] * factor.inverse_pivots[i], y[i] * factor.inverse_pivots[i]


@inlined
def substitute_backward(factor: Factor, x: Block, y: Block, stop: int) -> None:
    """Back substitution through the first `stop` rows."""
    for i in range(stop - 1, -1, -1):
        x_total, y_total = x[i], y[i]
        for j in range(factor.num_receivers - 1, i, -1):
            entry = -factor.lower[i, j]
            x_total, y_total = add_product(x_total, entry, x[j]), add_product(y_total, entry, y[j])
        x[i], y[i] = x_total, y_total
