"""The exponential method of multipliers."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.elementary import double_exp, double_log
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes
from capatorch.native.compiler.primitives import double, epsilon, negligible, where
from capatorch.native.compiler.records import USERS, nested, reals
from capatorch.native.general.model import COALITIONS, MARGINS, GeneralRecord
from capatorch.optim.general.multipliers import LEAST_SHARE


class Shares(GeneralRecord):
    coalitions = reals(USERS, COALITIONS)
    terms = reals(MARGINS)


class Anchors(GeneralRecord):
    knees = reals(USERS)
    target = reals()
    unit = reals()
    rate_units = reals(USERS)


class Multipliers(GeneralRecord):
    shares = nested(Shares)
    anchors = nested(Anchors)
    served = reals(USERS)
    sharpness = reals()
    discount = reals()
    drift = reals()


@kernel
def soft_maximum(values: Block, multipliers: Block, sharpness: Lanes, shares: Block, count: int) -> Lanes:
    """log(Σ π exp(ρx)) / ρ. It also fills in `shares`, which may be the same block as either input."""
    top = values[0]
    if count == 1:
        shares[0] = multipliers[0]
        return top
    for j in range(1, count):
        top = max(top, values[j])
    for j in range(count):
        shares[j] = multipliers[j] * double_exp(sharpness * (values[j] - top), 0.0)
    return top + double_log(normalize(shares, count)) / sharpness


@inlined
def normalize(shares: Block, count: int) -> Lanes:
    """Divide `shares` by their sum, which is returned."""
    total = double(0)
    for j in range(count):
        total += shares[j]
    for j in range(count):
        shares[j] /= total
    return total


@kernel
def next_multipliers(shares: Block, multipliers: Block, count: int) -> None:
    """Turn `shares` into the next multipliers."""
    for j in range(count):
        shares[j] = max(max(shares[j], multipliers[j] * LEAST_SHARE), epsilon(shares[j]))
    normalize(shares, count)


@kernel
def divergence(shares: Block, multipliers: Block, count: int) -> Lanes:
    total = double(0)
    for j in range(count):
        ratio = (shares[j] + negligible(total)) / (multipliers[j] + negligible(total))
        total += (shares[j] - multipliers[j]) * double_log(ratio)
    return total


@inlined
def finite_or(x: Lanes, other: float) -> Lanes:
    return where(abs(x) < math.inf, x, other)
