"""The sweep operator on a Hermitian matrix (Goodnight, 1979). Sweeping every index gives minus the inverse.

Sweeping p is the rank-one update A_ij −= A_ip A_pj / A_pp, with A_ip /= A_pp and A_pp = −1 / A_pp.
Each function works on the first `columns` columns of the first `rows` rows.
"""

from capatorch.native.compiler.blocks import numbers
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import LANES, Lanes
from capatorch.native.compiler.primitives import abs2, add_product, conj, in_lane, where
from capatorch.native.compiler.records import RECEIVERS, Record, complexes, reals


class Swept(Record):
    """The diagonal and what lies below it, so that the matrix stays exactly Hermitian."""

    always_double = True
    pivots = reals(RECEIVERS)
    lower = complexes(RECEIVERS, RECEIVERS)
    column = complexes(RECEIVERS)


@inlined
def _subtract_column(matrix: Swept, inverse_pivot: Lanes, rows: int, columns: int) -> None:
    lower, column = matrix.lower, matrix.column
    for i in range(rows):
        multiple = column[i] * inverse_pivot
        matrix.pivots[i] -= abs2(column[i]) * inverse_pivot
        for j in range(min(i, columns)):
            lower[i, j] = add_product(lower[i, j], -multiple, conj(column[j]))


@kernel
def sweep_range(matrix: Swept, start: int, stop: int, rows: int, columns: int) -> None:
    """Sweep the same indices in every lane."""
    lower, column = matrix.lower, matrix.column
    for p in range(start, stop):
        for i in range(p):
            column[i], lower[p, i] = conj(lower[p, i]), 0
        for i in range(p + 1, rows):
            column[i], lower[i, p] = lower[i, p], 0
        inverse_pivot = 1 / matrix.pivots[p]
        column[p], matrix.pivots[p] = -1, 0
        _subtract_column(matrix, inverse_pivot, rows, columns)


@inlined
def sweep_one(matrix: Swept, index: Lanes, rows: int, columns: int) -> None:
    """Sweep one index, another in each lane. Sweeping it again undoes that, but for a sign."""
    column, pivot = numbers(matrix.column), matrix.pivots[0]
    for lane in range(LANES):
        p = int(in_lane(index, lane))
        for i in range(rows):
            row, real, sign = numbers(matrix.lower[max(i, p)]), 2 * min(i, p), 1.0 if i > p else -1.0
            column[2 * i, lane], column[2 * i + 1, lane] = row[real, lane], row[real + 1, lane] * sign
    for k in range(columns):
        pivot = where(index == k, matrix.pivots[k], pivot)
    for k in range(columns):
        matrix.column[k] = where(index == k, pivot - 1, matrix.column[k])
    inverse_pivot = 1 / pivot
    _subtract_column(matrix, inverse_pivot, rows, columns)
    for k in range(columns):
        matrix.pivots[k] = where(index == k, -inverse_pivot, matrix.pivots[k])
