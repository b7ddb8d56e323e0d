"""Whom to serve: the two tabu walks of `optim/search.py`, with matrices in double and scores in single."""

import math

from capatorch.native.elementary import log
from capatorch.native.jit import inlined, kernel
from capatorch.native.lanes import Lanes, abs2, any_lane, conj, full_like, negligible, single, where
from capatorch.native.records import RECEIVERS, USERS, Block, Record, complexes, nested, reals, singles
from capatorch.native.state import UnitProblem, choose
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


class Selection(Record):
    served = reals(USERS)
    runner_up = reals(USERS)
    quiet = reals(USERS)
    matrices = nested(Swept, 2)
    walk = nested(Walk)


@kernel
def sweep(matrix: Swept, chosen: Lanes, size: int) -> None:
    """Add or remove the receiver that each lane has `chosen`, in the first `size` rows.

    With all of them swept, the matrix has become minus its inverse.
    """
    lower, pivots, column, pivot = matrix.lower, matrix.pivots, matrix.column, full_like(chosen, 1)
    for p in range(size):
        here = chosen == p
        if any_lane(here):
            pivot, pivots[p] = where(here, pivots[p], pivot), where(here, 0, pivots[p])
            column[p] = where(here, -1, column[p])
            for i in range(p):
                column[i], lower[p, i] = (
                    where(here, conj(lower[p, i]), column[i]),
                    where(here, 0, lower[p, i]),
                )
            for i in range(p + 1, size):
                column[i], lower[i, p] = where(here, lower[i, p], column[i]), where(here, 0, lower[i, p])
    inverse = 1 / pivot
    for i in range(size):
        multiple = column[i] * inverse
        pivots[i] -= abs2(column[i]) * inverse
        for j in range(i):
            lower[i, j] -= multiple * conj(column[j])


@inlined
def _sweep_range(matrix: Swept, start: int, stop: int, size: int) -> None:
    for p in range(start, stop):
        sweep(matrix, full_like(matrix.pivots[0], p), size)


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
    choose(scale > 0, from_none, from_all)
    _sweep_range(from_all, 0, users, users)

    served, runner_up = selection.served, selection.runner_up
    backward_wins = _walk(from_all, walk, runner_up) > _walk(from_none, walk, served)
    for k in range(users):
        served[k], runner_up[k] = (
            where(backward_wins, runner_up[k], served[k]),
            where(backward_wins, served[k], runner_up[k]),
        )


@inlined
def _rate(error: Lanes, total_power: Lanes, leaked: Lanes) -> Lanes:
    """The secrecy rate of a user with this MMSE, once the powers are scaled to sum to 1."""
    error = where(error < 0, 1, min(max(error, 1e-20), 1))
    return log((1 - error + total_power * error) / (error * (total_power + leaked)))


@inlined
def _served_power(walk: Walk) -> tuple[Lanes, Lanes]:
    """And how many are served."""
    power = count = single(0)
    for k in range(walk.num_users):
        power, count = power + walk.power[k] * walk.served[k], count + walk.served[k]
    return power, count


@inlined
def _score_moves(matrix: Swept, walk: Walk) -> None:
    users, scores, (power, count) = walk.num_users, walk.scores, _served_power(walk)
    for moved in range(users):
        leaves = walk.served[moved] > 0
        walk.inverse_pivots[moved] = inverse = 1 / matrix.pivots[moved]
        walk.total_power[moved] = total = max(
            power + where(leaves, -walk.power[moved], walk.power[moved]), 1e-12
        )
        own = walk.weights[moved] * _rate(single(inverse), total, walk.leaked[moved])
        barred = (walk.weights[moved] == 0) | (leaves & (count == 1))
        scores[moved] = where(barred, -math.inf, where(leaves, 0, own))
    for k in range(users):
        weight, pivot, leaked = walk.weights[k] * walk.served[k], matrix.pivots[k], walk.leaked[k]
        for other in range(users - 1 if any_lane(weight > 0) else 0):
            moved = other + (other >= k)
            error = abs2(matrix.lower[max(moved, k), min(moved, k)]) * walk.inverse_pivots[moved] - pivot
            scores[moved] += weight * _rate(single(error), walk.total_power[moved], leaked)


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
            walk.weights[k] * served[k] * _rate(single(-matrix.pivots[k]), max(power, 1e-12), walk.leaked[k])
        )
    best_score = where((count > 0) & (best_score > -math.inf), best_score, -math.inf)

    for round_ in range(min(users // 2 + 4, 2 * users - 1)):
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
        sweep(matrix, full_like(matrix.pivots[0], user), users)
    return best_score
