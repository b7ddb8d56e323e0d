"""The core's arithmetic limit: fused multiply-adds that never leave its registers.

A matrix product would understate it, since BLAS libraries do not use AVX-512 on every CPU that has it.
"""

import numpy as np
from numba import njit

from benchmarks import measure
from capatorch.native.compiler.arrays import gather, scatter
from capatorch.native.compiler.lanes import LANES

CHAINS = 8


@njit
def _multiply_add(values, repeats):
    x = gather(values, 0, (0,))
    # Independent chains, so that none waits for another's result.
    a, b, c, d, e, f, g, h = x, x + 1, x + 2, x + 3, x + 4, x + 5, x + 6, x + 7
    for _ in range(repeats):
        a, b, c, d = a * x + x, b * x + x, c * x + x, d * x + x
        e, f, g, h = e * x + x, f * x + x, g * x + x, h * x + x
    scatter(values, 0, (1,), a + b + c + d + e + f + g + h)


def multiply_adds_job(dtype, repeats=1_000_000):
    """A job whose time a "problem" is that of one multiply-add."""
    values = np.full((LANES, 2), 0.5, dtype)
    _multiply_add(values, 1)  # Compiling is not part of the race.
    return measure.Batched(lambda: _multiply_add(values, repeats), repeats * CHAINS * LANES)
