"""Logarithms, exponentials and phasors of lanes, each accurate to a few roundings."""

import math

from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes
from capatorch.native.compiler.primitives import (
    by_precision,
    exponent_to_mantissa,
    from_parts,
    mantissa_to_exponent,
    nearest_power_of_two,
    polynomial,
)

# Adding one of these rounds to a whole number, and leaves it in the last bits with the exponent's bias.
SINGLE_SHIFT, DOUBLE_SHIFT = 2.0**23 + 127, 2.0**52 + 1023

LN2, SQRT2 = math.log(2), math.sqrt(2)

# Taylor coefficients, highest first: of 2 artanh(z)/z in z², of exp(r) and (exp(r) − 1)/r, and of sin(πt)/t
# and cos(πt) in t².
ARTANH = tuple(2 / (2 * n + 1) for n in reversed(range(10)))
SHORT_ARTANH = ARTANH[-4:]
EXP = tuple(1 / math.factorial(n) for n in reversed(range(7)))
EXPM1 = tuple(1 / math.factorial(n + 1) for n in reversed(range(13)))
SINE = tuple((-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in reversed(range(9)))
COSINE = tuple((-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n) for n in reversed(range(10)))


@inlined
def log1p(x: Lanes) -> Lanes:
    """For x > −1. With 1 + x = 2^k m and m near 1, log m = 2 artanh((m − 1) / (m + 1))."""
    shift = by_precision(x, SINGLE_SHIFT, DOUBLE_SHIFT)
    k = exponent_to_mantissa((1 + x) * SQRT2) - shift
    scale = mantissa_to_exponent(shift - k)
    z = (x * scale + (scale - 1)) / (x * scale + (scale + 1))
    return k * LN2 + z * polynomial(by_precision(x, SHORT_ARTANH, ARTANH), z * z)


@inlined
def log(x: Lanes) -> Lanes:
    """For positive lanes in single precision. It has fewer steps in a row than `log1p`."""
    k, power = nearest_power_of_two(x)
    z = (x - power) / (x + power)
    return k * LN2 + z * polynomial(SHORT_ARTANH, z * z)


@inlined
def exp(x: Lanes) -> Lanes:
    """For single precision and |x| < 87."""
    shifted = x * (1 / LN2) + SINGLE_SHIFT
    return polynomial(EXP, x - (shifted - SINGLE_SHIFT) * LN2) * mantissa_to_exponent(shifted)


@kernel
def double_log(x: Lanes) -> Lanes:
    """For positive lanes in double precision."""
    k = exponent_to_mantissa(x * SQRT2) - DOUBLE_SHIFT
    m = x * mantissa_to_exponent(DOUBLE_SHIFT - k)
    z = (m - 1) / (m + 1)
    return k * LN2 + z * polynomial(ARTANH, z * z)


@kernel
def double_exp(x: Lanes, less: float) -> Lanes:
    """exp(x) − `less` in double precision, which does not cancel where `less` is 1. |x| counts up to 300."""
    x = min(max(x, -300), 300)
    shifted = x * (1 / LN2) + DOUBLE_SHIFT
    r, power = x - (shifted - DOUBLE_SHIFT) * LN2, mantissa_to_exponent(shifted)
    return r * polynomial(EXPM1, r) * power + (power - less)


@inlined
def phasor(cycles: Lanes) -> Lanes:
    """exp(j2π cycles), as the square of the half angle's."""
    shift = by_precision(cycles, 1.5 * 2.0**23, 1.5 * 2.0**52)
    turn = cycles - ((cycles + shift) - shift)
    half = from_parts(polynomial(COSINE, turn * turn), polynomial(SINE, turn * turn) * turn)
    return half * half
