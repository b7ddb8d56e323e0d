"""The records that the kernels pass on. They are those of `optim/`, with lanes in place of the batch axis."""

from capatorch.native.compiler.records import (
    RECEIVERS,
    USERS,
    Record,
    complexes,
    nested,
    reals,
)
from capatorch.native.linalg import Factor


class UnitProblem(Record):
    """At unit noise and budget, with weights that sum to 1. `gram` includes the diagonal `loading`."""

    gram = complexes(RECEIVERS, RECEIVERS)
    weights = reals(USERS)
    loading = reals(RECEIVERS)


class Directions(Record):
    """Each beam's coefficients w_k as a row, with w_kᴴ H w_k as `norm`, and its gains at unit power.

    `own` is at its user, `cross[k, j]` at user j, and `leak` at all eavesdroppers together.
    """

    vectors = complexes(USERS, RECEIVERS)
    norm = reals(USERS)
    own = reals(USERS)
    cross = reals(USERS, USERS)
    leak = reals(USERS)


class Beams(Record):
    """One iterate: p_k, γ_k, I_k and Γ_k, and the slopes of the objective, which `transmit` defines."""

    directions = nested(Directions)
    power = reals(USERS)
    sinr = reals(USERS)
    interference = reals(USERS)
    leaked = reals(USERS)
    signal_value = reals(USERS)
    interference_price = reals(USERS)
    leakage_price = reals(USERS)
    power_price = reals()


class Prices(Record):
    """The weights of the quadratic problem that one iteration solves. See `update_prices`."""

    interference = reals(USERS)
    leakage = reals(USERS)
    signal = reals(USERS)
    least_multiplier = reals()


class Scratch(Record):
    """Room for what torch keeps in temporaries. Nothing here outlives a step."""

    prices = nested(Prices)
    factor = nested(Factor)
    ridge = reals(USERS)
    leakage_ridge = reals(USERS)
    fields = complexes(2, RECEIVERS)
    schur = complexes(RECEIVERS, RECEIVERS)
