"""The sizes and the data of a problem, and the built-in objectives."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from capatorch.native.compiler.arrays import gather
from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.elementary import LN2, double_exp, double_log
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes
from capatorch.native.compiler.primitives import double, negligible, where
from capatorch.native.compiler.records import USERS, Record, complexes, reals

SUM_RATE, MAX_MIN, PROPORTIONAL_FAIR, ENERGY_EFFICIENCY, MIN_POWER = range(5)
BITS_PER_NAT = 1 / LN2


class Sizes(NamedTuple):
    """What all problems of a batch share. Every record of the general kernel has these as attributes.

    Attributes:
        num_users: K.
        antennas: R.
        streams: D.
        num_coalitions: C.
        coalition_size: E.
        num_streams: S, with those of the noise.
        num_currents: M, the size of the basis.
        num_rows: K·R + C·E.
        num_listeners: K + C·K: each user, and then each coalition once for each user that it overhears.
        block: the largest of R, D and E.
        system_size: R + C·E, the rows on which one stream's curvature differs from the others'.
        largest: the size of the largest matrix to factorise.
        cover_rows: of `Layout.covers`: 0, 1 or K.
        num_terms: of the objective.
        num_margins: those, and then K more if there are floors.
        objective: one of the numbers above.
    """

    num_users: int
    antennas: int
    streams: int
    num_coalitions: int
    coalition_size: int
    num_streams: int
    num_currents: int
    num_rows: int
    num_listeners: int
    block: int
    system_size: int
    largest: int
    cover_rows: int
    num_terms: int
    num_margins: int
    objective: int


STREAMS, CURRENTS, ROWS, BLOCK = "num_streams", "num_currents", "num_rows", "block"
DECODED, COALITIONS, LISTENERS, MARGINS = "streams", "num_coalitions", "num_listeners", "num_margins"


class GeneralRecord(Record):
    sizes = Sizes._fields

    if TYPE_CHECKING:

        def __getattr__(self, size: str) -> int: ...


class Factor(GeneralRecord):
    lower = complexes("largest", "largest")
    inverse_pivots = reals("largest")


class ModelArrays(NamedTuple):
    """A `UnitModel` as NumPy arrays. `floors` are zero if there are none."""

    channels: Any
    snr: Any
    weights: Any
    wanted: Any
    floors: Any
    budget: Any
    circuit_power: Any
    covers: Any
    slack: float
    least_slack: float


class Model(GeneralRecord):
    """Masks are ones and zeros."""

    channels = complexes(ROWS, CURRENTS)
    snr = reals(USERS)
    weights = reals(USERS)
    wanted = reals(USERS)
    floors = reals(USERS)
    covers = reals("cover_rows", STREAMS)
    budget = reals()
    circuit_power = reals()
    slack = reals()
    least_slack = reals()


@inlined
def load_model(arrays: ModelArrays, first: int, model: Model) -> None:
    for n in range(model.num_rows):
        for m in range(model.num_currents):
            model.channels[n, m] = gather(arrays.channels, first, (n, m))
    for k in range(model.num_users):
        model.snr[k], model.weights[k] = gather(arrays.snr, first, (k,)), gather(arrays.weights, first, (k,))
        model.wanted[k] = gather(arrays.wanted, first, (k,))
        model.floors[k] = gather(arrays.floors, first, (k,))
    for row in range(model.cover_rows):
        for s in range(model.num_streams):
            model.covers[row, s] = arrays.covers[row, s]
    model.budget = gather(arrays.budget, first, ())
    model.circuit_power = gather(arrays.circuit_power, first, ())
    model.slack, model.least_slack = arrays.slack, arrays.least_slack


@inlined
def has_floors(like: GeneralRecord) -> bool:
    return like.num_margins > like.num_terms


@inlined
def serves_everyone(model: Model) -> bool:
    return model.objective != SUM_RATE and model.objective != ENERGY_EFFICIENCY


@inlined
def flat(matrix: Block) -> Block:
    """All entries of `matrix` as one vector. Its rows lie end to end, and no index is checked."""
    return matrix[0]


@inlined
def sensitivity(like: GeneralRecord, rate: Lanes) -> Lanes:
    """About the nats that a user's `rate` in nats gains as its signal grows e-fold: γ / (1 + γ) a stream."""
    return double_exp(rate * (-1 / like.streams), 1.0) * -like.streams


@kernel
def objective_value(model: Model, rates: Block, power: Lanes) -> Lanes:
    """`Objective.value` of the positive parts of `rates`, at `power` in the objective's units."""
    weights, total, weight = model.weights, double(0), double(0)
    if model.objective == MIN_POWER:
        return -power
    if model.objective == MAX_MIN:
        least = double(math.inf)
        for k in range(model.num_users):
            least = where(weights[k] > 0, min(max(rates[k], 0) / weights[k], least), least)
        return where(least == math.inf, 0, least)
    if model.objective == PROPORTIONAL_FAIR:
        starved = total > 0
        for k in range(model.num_users):
            starved |= (rates[k] <= 0) & (weights[k] > 0)
            total += weights[k] * double_log(where(rates[k] <= 0, 1, rates[k]))
            weight += weights[k]
        return where(starved | (weight == 0), 0, double_exp(total / weight, 0.0))
    for k in range(model.num_users):
        total += weights[k] * max(rates[k], 0)
    return total / (power + model.circuit_power) if model.objective == ENERGY_EFFICIENCY else total


@inlined
def single_term(model: Model, rates: Block, power: Lanes) -> Lanes:
    """`Objective.terms` where there is only one."""
    return -double_log(power) if model.objective == MIN_POWER else objective_value(model, rates, power)


@inlined
def objective_slopes(model: Model, rates: Block, power: Lanes, terms: Block, on_rates: Block) -> Lanes:
    """`Objective.slopes`: fills in `terms` and `on_rates`, and returns the derivative in the power."""
    users, weights, scale, on_power = model.num_users, model.weights, double(1), double(0)
    if model.objective == MAX_MIN:
        for j in range(users):
            for k in range(users):
                on_rates[j, k] = 0
            terms[j] = where(weights[j] > 0, rates[j] / weights[j], math.inf)
            on_rates[j, j] = where(weights[j] > 0, 1 / weights[j], 0)
        return on_power
    terms[0] = single_term(model, rates, power)
    if model.objective == MIN_POWER:
        scale, on_power = double(0), -1 / power
    elif model.objective == ENERGY_EFFICIENCY:
        scale = 1 / (power + model.circuit_power)
        on_power = -terms[0] * scale
    elif model.objective == PROPORTIONAL_FAIR:
        weight = double(0)
        for k in range(users):
            weight += weights[k]
        scale = terms[0] / max(weight, negligible(weight) * negligible(weight))
    for k in range(users):
        on_rates[0, k] = weights[k] * (scale / rates[k] if model.objective == PROPORTIONAL_FAIR else scale)
    return on_power
