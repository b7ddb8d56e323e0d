"""Solve positive definite systems by A = L D Lᴴ, from lower triangles and with no search for pivots."""

from capatorch.native.jit import inlined
from capatorch.native.lanes import conj
from capatorch.native.records import RECEIVERS, Block, Record, complexes, reals


class Factor(Record):
    """`lower` holds A, and column by column becomes L."""

    lower = complexes(RECEIVERS, RECEIVERS)
    inverse_pivots = reals(RECEIVERS)


@inlined
def eliminate(factor: Factor, start: int, stop: int) -> None:
    """Factorise columns `start` to `stop`, which leaves their Schur complement in the later ones."""
    lower = factor.lower
    for p in range(start, stop):
        inverse_pivot = 1 / lower[p, p].real
        factor.inverse_pivots[p] = inverse_pivot
        # Upwards, so that the rows above still hold column p unscaled.
        for i in range(factor.num_receivers - 1, p, -1):
            multiple = lower[i, p] * inverse_pivot
            for j in range(p + 1, i + 1):
                lower[i, j] -= multiple * conj(lower[j, p])
            lower[i, p] = multiple


@inlined
def substitute(factor: Factor, x: Block, leading_zeros: int) -> None:
    """Replace `x`, which starts with that many zeros, by A⁻¹ x."""
    lower, size = factor.lower, factor.num_receivers
    for i in range(leading_zeros + 1, size):
        total = x[i]
        for j in range(leading_zeros, i):
            total -= lower[i, j] * x[j]
        x[i] = total
    for i in range(leading_zeros, size):
        x[i] *= factor.inverse_pivots[i]
    for i in range(size - 1, 0, -1):
        known = x[i]
        for j in range(i - 1, -1, -1):
            x[j] -= conj(lower[i, j]) * known
