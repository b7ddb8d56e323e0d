"""Solve (λI + AᴴC_sA) x = b for each stream s: the linear system of WMMSE's precoder update.

All streams share the matrix G = L D Lᴴ of the users' interference. A stream differs from G by Δ on a few rows
U: its own user's and the eavesdroppers'. By the Woodbury identity,

    (G + UᴴΔU)⁻¹b = G⁻¹(b − Uᴴy),  with  (I + Δ·UG⁻¹Uᴴ) y = Δ·UG⁻¹b.

All of it is done between the forward and the back substitution, so each vector passes through L only twice.
"""

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.primitives import abs2, add_product, conj, full_like, where
from capatorch.native.compiler.records import complexes, nested
from capatorch.native.general.derivatives import Curvature
from capatorch.native.general.model import CURRENTS, ROWS, Factor, GeneralRecord, Model
from capatorch.native.linalg import dot, factorize, substitute_backward, substitute_forward


class Woodbury(GeneralRecord):
    """With a_n a row of the channels: D⁻¹L⁻¹a_nᴴ as `responses`, a_n L⁻ᴴ as `rows`, and `coupling` AG⁻¹Aᴴ.

    `system` and `amounts` are one stream's I + Δ·UG⁻¹Uᴴ and y, and `fields` its UG⁻¹b, each for two b.
    """

    factor = nested(Factor)
    responses = complexes(ROWS, CURRENTS)
    rows = complexes(ROWS, CURRENTS)
    coupling = complexes(ROWS, ROWS)
    system = complexes("system_size", "system_size")
    fields = complexes(2, "system_size")
    amounts = complexes(2, "system_size")


@kernel
def _forward(factor: Factor, x: Block, y: Block) -> None:
    substitute_forward(factor, x, y, 0, factor.num_currents, factor.num_currents)


@inlined
def _factorize_shared(model: Model, bend: Curvature, room: Woodbury) -> None:
    antennas, currents, channels, lower = (
        model.antennas,
        model.num_currents,
        model.channels,
        room.factor.lower,
    )
    user_rows, priced = model.num_users * antennas, room.rows
    for n in range(user_rows):
        first = n - n % antennas
        for m in range(currents):
            total = bend.interference[n, 0] * channels[first, m]
            for j in range(1, antennas):
                total += bend.interference[n, j] * channels[first + j, m]
            priced[n, m] = total
    for i in range(currents):
        for j in range(0, i + 1, 2):
            beside, left, right = min(j + 1, i), full_like(lower[0, 0], 0), full_like(lower[0, 0], 0)
            for n in range(user_rows):
                entry = conj(channels[n, i])
                left, right = (
                    add_product(left, entry, priced[n, j]),
                    add_product(right, entry, priced[n, beside]),
                )
            lower[i, j], lower[i, beside] = left, right
        lower[i, i] += bend.power
    factorize(room.factor, currents)


@inlined
def _couple(model: Model, room: Woodbury) -> None:
    """Of `coupling`, only each user's own block and the eavesdroppers' rows and columns are needed."""
    count, currents, responses = model.num_rows, model.num_currents, room.responses
    for n in range(count):
        for m in range(currents):
            responses[n, m] = conj(model.channels[n, m])
    for n in range(0, count, 2):
        _forward(room.factor, responses[n], responses[min(n + 1, count - 1)])
    for n in range(count):
        for m in range(currents):
            room.rows[n, m] = conj(responses[n, m]) * room.factor.lower[m, m].real
        for other in range(n - n % model.antennas if n < model.num_users * model.antennas else 0, n + 1):
            room.coupling[n, other] = entry = dot(room.rows[n], responses[other], currents)
            room.coupling[other, n] = conj(entry)


@inlined
def _block_of(like: GeneralRecord, i: int) -> tuple[int, int]:
    """Where the block of Δ that holds row i starts and stops."""
    if i < like.antennas:
        return 0, like.antennas
    first = i - (i - like.antennas) % like.coalition_size
    return first, first + like.coalition_size


@inlined
def _solve_small(room: Woodbury, start: int, size: int) -> None:
    """Gaussian elimination. Each block's Schur complement is regular, so pivots are sought only within it."""
    system, x, y = room.system, room.amounts[0], room.amounts[1]
    for p in range(start, size):
        for i in range(p + 1, _block_of(room, p)[1]):
            swap = abs2(system[i, p]) > abs2(system[p, p])
            for j in range(p, size):
                upper, lower = system[p, j], system[i, j]
                system[p, j], system[i, j] = where(swap, lower, upper), where(swap, upper, lower)
            for side in range(2):
                upper, lower = room.amounts[side, p], room.amounts[side, i]
                room.amounts[side, p], room.amounts[side, i] = (
                    where(swap, lower, upper),
                    where(swap, upper, lower),
                )
        system[p, p] = inverse_pivot = conj(system[p, p]) * (1 / abs2(system[p, p]))
        for i in range(p + 1, size):
            multiple = -(system[i, p] * inverse_pivot)
            for j in range(p + 1, size):
                system[i, j] = add_product(system[i, j], multiple, system[p, j])
            x[i], y[i] = add_product(x[i], multiple, x[p]), add_product(y[i], multiple, y[p])
    for i in range(size - 1, start - 1, -1):
        x_total, y_total = x[i], y[i]
        for j in range(i + 1, size):
            x_total, y_total = x_total - system[i, j] * x[j], y_total - system[i, j] * y[j]
        x[i], y[i] = x_total * system[i, i], y_total * system[i, i]


@inlined
def _correct(room: Woodbury, changes: Block, s: int, x: Block, y: Block) -> None:
    """Subtract D⁻¹L⁻¹Uᴴy from both vectors of stream s, whose Δ is `changes`. Noise has no user's rows."""
    antennas, currents, user = room.antennas, room.num_currents, s // room.streams
    start, size = (
        0 if user < room.num_users else antennas,
        antennas + room.num_coalitions * room.coalition_size,
    )
    # Row i of U is row i + one of these of the channels.
    own, overheard = user * antennas, (room.num_users - 1) * antennas
    for i in range(start, size):
        row = room.rows[i + (own if i < antennas else overheard)]
        x_total, y_total = row[0] * x[0], row[0] * y[0]
        for m in range(1, currents):
            x_total, y_total = add_product(x_total, row[m], x[m]), add_product(y_total, row[m], y[m])
        room.fields[0, i], room.fields[1, i] = x_total, y_total
    for i in range(start, size):
        first, stop = _block_of(room, i)
        offset = own if i < antennas else overheard
        for j in range(start, size):
            total, column = full_like(x[0], 1.0 if i == j else 0.0), j + (own if j < antennas else overheard)
            for p in range(first, stop):
                total = add_product(total, changes[i, p - first], room.coupling[p + offset, column])
            room.system[i, j] = total
        for side in range(2):
            total = full_like(x[0], 0)
            for p in range(first, stop):
                total = add_product(total, changes[i, p - first], room.fields[side, p])
            room.amounts[side, i] = -total
    _solve_small(room, start, size)
    for m in range(currents):
        x_total, y_total = x[m], y[m]
        for i in range(start, size):
            entry = room.responses[i + (own if i < antennas else overheard), m]
            x_total = add_product(x_total, entry, room.amounts[0, i])
            y_total = add_product(y_total, entry, room.amounts[1, i])
        x[m], y[m] = x_total, y_total


@kernel
def precondition(model: Model, bend: Curvature, first: Block, second: Block, room: Woodbury) -> None:
    """Replace each stream's row of `first` and of `second` by the solution of its system."""
    currents, scale = model.num_currents, 1 / bend.unit
    _factorize_shared(model, bend, room)
    _couple(model, room)
    for s in range(model.num_streams):
        x, y = first[s], second[s]
        for m in range(currents):
            x[m], y[m] = x[m] * scale, y[m] * scale
        _forward(room.factor, x, y)
        _correct(room, bend.by_stream[s].blocks, s, x, y)
        substitute_backward(room.factor, x, y, currents, currents)
