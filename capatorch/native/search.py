"""Whom to serve: the two tabu walks of `optim/search.py`, with matrices in double and scores in single."""

import math

from capatorch.native.elementary import log
from capatorch.native.jit import inlined, kernel
from capatorch.native.lanes import (
    LANES,
    Lanes,
    abs2,
    add_product,
    conj,
    full_like,
    in_lane,
    negligible,
    single,
    where,
)
from capatorch.native.records import (
    RECEIVERS,
    USERS,
    Block,
    Record,
    complexes,
    nested,
    numbers,
    reals,
    singles,
)
from capatorch.native.state import UnitProblem
from capatorch.optim.search import FEWEST_STREAMS, LEAST_QUIET, LOWEST_SNR, TENURE


class Swept(Record):
    """A Hermitian matrix as its diagonal and what lies below."""

    always_double = True
    pivots = reals(RECEIVERS)
    lower = complexes(RECEIVERS, RECEIVERS)
    column = complexes(RECEIVERS)


class Walk(Record):
    """Sets are ones and zeros."""

    always_double = True
    amplitude = reals(RECEIVERS)
    inverse_pivots = reals(USERS)
    weights = singles(USERS)
    power = singles(USERS)
    leaked = singles(USERS)
    served = singles(USERS)
    last_moved = singles(USERS)
    total_power = singles(USERS)
    scores = singles(USERS)
    # Rows longer than needed, since with 2^n users a column would fall into few of the cache's sets.
    errors = singles(USERS, RECEIVERS)


class Selection(Record):
    served = reals(USERS)
    runner_up = reals(USERS)
    quiet = reals(USERS)
    matrices = nested(Swept, 2)
    walk = nested(Walk)


@inlined
def _subtract_column(matrix: Swept, inverse_pivot: Lanes, size: int) -> None:
    lower, column = matrix.lower, matrix.column
    for i in range(size):
        multiple = column[i] * inverse_pivot
        matrix.pivots[i] -= abs2(column[i]) * inverse_pivot
        for j in range(i):
            lower[i, j] = add_product(lower[i, j], -multiple, conj(column[j]))


@kernel
def _sweep_range(matrix: Swept, start: int, stop: int, size: int) -> None:
    """Sweep these receivers within the first `size` rows. Sweeping all gives minus the inverse."""
    lower, column = matrix.lower, matrix.column
    for p in range(start, stop):
        for i in range(p):
            column[i], lower[p, i] = conj(lower[p, i]), 0
        for i in range(p + 1, size):
            column[i], lower[i, p] = lower[i, p], 0
        inverse_pivot = 1 / matrix.pivots[p]
        column[p] = -1
        matrix.pivots[p] = 0
        _subtract_column(matrix, inverse_pivot, size)


@inlined
def _sweep(matrix: Swept, user: Lanes) -> None:
    """Add or remove a user, another in each lane."""
    users, column, pivot = matrix.num_users, numbers(matrix.column), matrix.pivots[0]
    for lane in range(LANES):
        p = int(in_lane(user, lane))
        for i in range(users):
            row, real, sign = numbers(matrix.lower[max(i, p)]), 2 * min(i, p), 1.0 if i > p else -1.0
            column[2 * i, lane], column[2 * i + 1, lane] = row[real, lane], row[real + 1, lane] * sign
    for k in range(users):
        pivot = where(user == k, matrix.pivots[k], pivot)
    for k in range(users):
        matrix.column[k] = where(user == k, pivot - 1, matrix.column[k])
    inverse_pivot = 1 / pivot
    _subtract_column(matrix, inverse_pivot, users)
    for k in range(users):
        matrix.pivots[k] = where(user == k, -inverse_pivot, matrix.pivots[k])


@inlined
def _copy_gram(problem: UnitProblem, matrix: Swept) -> None:
    for i in range(problem.num_receivers):
        matrix.pivots[i] = problem.gram[i, i].real
        for j in range(i):
            matrix.lower[i, j] = problem.gram[i, j]


@inlined
def _to_uplink(matrix: Swept, amplitude: Block, size: int) -> None:
    """I + diag(amplitude) · matrix · diag(amplitude)."""
    for i in range(size):
        matrix.pivots[i] = 1 + matrix.pivots[i] * (amplitude[i] * amplitude[i])
        for j in range(i):
            matrix.lower[i, j] *= amplitude[i] * amplitude[j]


@inlined
def _count_streams(
    problem: UnitProblem, scale: Lanes, mean_weight: Lanes, matrix: Swept, walk: Walk
) -> Lanes:
    users, size = problem.num_users, problem.num_receivers
    for i in range(size):
        walk.amplitude[i] = math.sqrt(problem.weights[i] * scale if i < users else mean_weight * scale)
    _copy_gram(problem, matrix)
    _to_uplink(matrix, walk.amplitude, size)
    for p in range(size - 1, users - 1, -1):
        _sweep_range(matrix, p, p + 1, p + 1)
    _sweep_range(matrix, 0, users, users)
    streams = full_like(scale, 0)
    for k in range(users):
        streams += 1 + matrix.pivots[k]
    return max(streams, FEWEST_STREAMS)


@inlined
def _null_eavesdroppers(problem: UnitProblem, price: Lanes, matrix: Swept) -> None:
    """Leave the nulled Gram matrix in the users' rows, and in the others how each user nulls them."""
    _copy_gram(problem, matrix)
    for i in range(problem.num_users, problem.num_receivers):
        matrix.pivots[i] += 1 / price
    _sweep_range(matrix, problem.num_users, problem.num_receivers, problem.num_receivers)


@kernel
def select_users(problem: UnitProblem, selection: Selection) -> None:
    users, walk, from_none, from_all = (
        problem.num_users,
        selection.walk,
        selection.matrices[0],
        selection.matrices[1],
    )
    strongest, mean_weight = negligible(walk), full_like(negligible(walk), 0)
    for k in range(users):
        strongest = max(strongest, problem.gram[k, k].real * (problem.weights[k] > 0))
        mean_weight += problem.weights[k] * problem.weights[k]
    scale, mean_weight = max(LOWEST_SNR / strongest, 1), max(mean_weight, 1e-6)
    streams = _count_streams(problem, scale, mean_weight, from_none, walk)
    _null_eavesdroppers(problem, scale / streams, from_none)
    for k in range(users):
        leaking = full_like(scale, 0)
        for i in range(users, problem.num_receivers):
            leaking += abs2(from_none.lower[i, k])
        leaking /= max(scale / streams * from_none.pivots[k], negligible(walk))
        selection.quiet[k] = quiet = max(1 - leaking, LEAST_QUIET)
        walk.power[k] = power = problem.weights[k] / (mean_weight * (streams + 1))
        walk.weights[k], walk.leaked[k] = problem.weights[k], (1 / quiet - 1) * power * streams
        walk.amplitude[k] = math.sqrt(power * scale / quiet)
    _to_uplink(from_none, walk.amplitude, users)
    for k in range(users):
        from_all.pivots[k] = from_none.pivots[k]
        for j in range(k):
            from_all.lower[k, j] = from_none.lower[k, j]
    _sweep_range(from_all, 0, users, users)

    served, runner_up = selection.served, selection.runner_up
    backward_wins = _walk(from_all, walk, runner_up) > _walk(from_none, walk, served)
    for k in range(users):
        served[k], runner_up[k] = (
            where(backward_wins, runner_up[k], served[k]),
            where(backward_wins, served[k], runner_up[k]),
        )


@inlined
def _ratio(error: Lanes, total_power: Lanes, leaked: Lanes) -> Lanes:
    """exp(secrecy rate) of a user with this MMSE, once the powers are scaled to sum to 1."""
    error = where(error < 0, 1, min(max(error, 1e-20), 1))
    return (1 - error + total_power * error) / (error * (total_power + leaked))


@inlined
def _served_power(walk: Walk) -> tuple[Lanes, Lanes]:
    """And how many are served."""
    power = count = single(0)
    for k in range(walk.num_users):
        power, count = power + walk.power[k] * walk.served[k], count + walk.served[k]
    return power, count


@inlined
def _score_moves(matrix: Swept, walk: Walk) -> None:
    """In several short loops: the processor overlaps their turns, but not those of one long loop."""
    users, scores, errors, (power, count) = walk.num_users, walk.scores, walk.errors, _served_power(walk)
    for k in range(users):
        leaves, pivot = walk.served[k] > 0, matrix.pivots[k]
        walk.total_power[k] = max(power + where(leaves, -walk.power[k], walk.power[k]), 1e-12)
        scores[k] = where((walk.weights[k] == 0) | (leaves & (count == 1)), -math.inf, single(0))
        errors[k, k] = walk.inverse_pivots[k] = inverse = 1 / pivot
        # [any user, moved user]: each user's MMSE after the move.
        for j in range(k):
            coupling = abs2(matrix.lower[k, j])
            errors[k, j] = coupling * walk.inverse_pivots[j] - pivot
            errors[j, k] = coupling * inverse - matrix.pivots[j]
    for k in range(users):
        ratios, leaked, weight = errors[k], walk.leaked[k], walk.weights[k] * walk.served[k]
        for moved in range(users):
            ratios[moved] = _ratio(ratios[moved], walk.total_power[moved], leaked)
        with_own_move = scores[k] + (walk.weights[k] - weight) * log(ratios[k])
        for moved in range(users):
            scores[moved] += weight * log(ratios[moved])
        scores[k] = with_own_move


@kernel
def _walk(matrix: Swept, walk: Walk, best: Block) -> Lanes:
    """Leave the best set in `best`, and return its score."""
    users, served = walk.num_users, walk.served
    for k in range(users):
        best[k] = served[k] = (walk.weights[k] > 0) & (matrix.pivots[k] < 0)
        walk.last_moved[k] = -TENURE - 1
    (power, count), best_score = _served_power(walk), single(0)
    for k in range(users):
        best_score += (
            walk.weights[k]
            * served[k]
            * log(_ratio(single(-matrix.pivots[k]), max(power, 1e-12), walk.leaked[k]))
        )
    best_score = where((count > 0) & (best_score > -math.inf), best_score, -math.inf)

    rounds = min(users // 2 + 4, 2 * users - 1)
    for round_ in range(rounds):
        _score_moves(matrix, walk)
        score = top = single(-math.inf)
        user = single(0)
        for k in range(users):
            # A tabu move is allowed if it sets a record. Where all are tabu, the oldest is taken.
            tabu = (walk.last_moved[k] >= round_ - TENURE) & (
                walk.scores[k] <= best_score + 1e-5 * abs(best_score)
            )
            rank = where(tabu, walk.scores[k] - 1e9 * (walk.last_moved[k] + 1), walk.scores[k])
            better = rank > top
            top, score, user = (
                where(better, rank, top),
                where(better, walk.scores[k], score),
                where(better, k, user),
            )
        for k in range(users):
            served[k] = where(user == k, (1 - served[k]) * (walk.weights[k] > 0), served[k])
            walk.last_moved[k] = where(user == k, round_, walk.last_moved[k])
            best[k] = where(score > best_score, served[k], best[k])
        best_score = max(best_score, score)
        if round_ < rounds - 1:
            _sweep(matrix, user)
    return best_score
