"""Logarithms, exponentials and phasors of lanes, each accurate to a few roundings."""

import math

from capatorch.native.jit import inlined
from capatorch.native.lanes import (
    Lanes,
    by_precision,
    exponent_to_mantissa,
    from_parts,
    mantissa_to_exponent,
    polynomial,
)

# Adding one of these rounds to a whole number, and leaves it in the last bits with the exponent's bias.
SINGLE_SHIFT, DOUBLE_SHIFT = 2.0**23 + 127, 2.0**52 + 1023

LN2, SQRT2 = math.log(2), math.sqrt(2)

# Taylor coefficients, highest first: of 2 artanh(z)/z in z², of exp(r), and of sin(πt)/t and cos(πt) in t².
ARTANH = tuple(2 / (2 * n + 1) for n in reversed(range(10)))
SHORT_ARTANH = ARTANH[-4:]
EXP = tuple(1 / math.factorial(n) for n in reversed(range(7)))
SINE = tuple((-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in reversed(range(9)))
COSINE = tuple((-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n) for n in reversed(range(10)))


@inlined
def log1p(x: Lanes) -> Lanes:
    """log(1 + x) for x > −1."""
    return _log_of_sum(x, 1.0)


@inlined
def log(x: Lanes) -> Lanes:
    """For positive x."""
    return _log_of_sum(x, 0.0)


@inlined
def _log_of_sum(x: Lanes, offset: float) -> Lanes:
    """With x + offset = 2^k m and m near 1, log m = 2 artanh((m − 1) / (m + 1)), and m − 1 does not cancel."""
    shift = by_precision(x, SINGLE_SHIFT, DOUBLE_SHIFT)
    k = exponent_to_mantissa((x + offset) * SQRT2) - shift
    scale = mantissa_to_exponent(shift - k)
    z = (x * scale + (offset * scale - 1)) / (x * scale + (offset * scale + 1))
    return k * LN2 + z * polynomial(by_precision(x, SHORT_ARTANH, ARTANH), z * z)


@inlined
def exp(x: Lanes) -> Lanes:
    """For single precision and |x| < 87."""
    shifted = x * (1 / LN2) + SINGLE_SHIFT
    return polynomial(EXP, x - (shifted - SINGLE_SHIFT) * LN2) * mantissa_to_exponent(shifted)


@inlined
def phasor(cycles: Lanes) -> Lanes:
    """exp(j2π cycles), as the square of the half angle's."""
    shift = by_precision(cycles, 1.5 * 2.0**23, 1.5 * 2.0**52)
    turn = cycles - ((cycles + shift) - shift)
    half = from_parts(polynomial(COSINE, turn * turn), polynomial(SINE, turn * turn) * turn)
    return half * half
