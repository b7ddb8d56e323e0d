"""A tabu search (Glover, 1989) over sets of users, as in `optim/walk.py`. One sweep adds or removes a user.

The swept matrix has the pivot −1 / (1 + γ_k) for a served user, and for any other the 1 + γ_k that it would
get. Its eavesdroppers' rows hold the leaked fields. It is kept in double precision, and scores in single.
Sets are ones and zeros.
"""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.elementary import log
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes, Mask
from capatorch.native.compiler.primitives import abs2, full_like, single, where
from capatorch.native.compiler.records import RECEIVERS, USERS, Record, reals, singles
from capatorch.native.paper.sweeps import Swept, sweep_one
from capatorch.optim.walk import LEAST_QUIET, LONGEST_ADDITION_TENURE, REMOVAL_TENURE


class Walk(Record):
    """The caller sets the first four fields: b_k, the uplink power, `quiet`, and the scale of the leakage."""

    always_double = True
    weights = singles(USERS)
    power = singles(USERS)
    quiet = singles(USERS)
    leakage_scale = singles(USERS)

    members = singles(USERS)
    free_from = singles(USERS)
    gain = singles(USERS)
    leaked = singles(USERS)
    total_power = singles(USERS)
    scores = singles(USERS)
    inverse_pivots = reals(USERS)
    is_member = reals(USERS)
    spent = reals(USERS)
    # Padded rows: with 2^n users, the entries of a column would evict each other from the cache.
    errors = singles(USERS, RECEIVERS)


@inlined
def search_rounds(num_users: int) -> int:
    return min(num_users // 2 + 4, 2 * num_users - 1)


@kernel
def walk(matrix: Swept, skips_best_first_move: Mask, state: Walk, best: Block) -> Lanes:
    """Leave the best set in `best`, and return its score."""
    users, members, best_score = state.num_users, state.members, single(-math.inf)
    for k in range(users):
        best[k] = members[k] = (state.weights[k] > 0) & (matrix.pivots[k] < 0)
        state.free_from[k] = 0
    for round_ in range(search_rounds(users) + 1):
        _look_ahead(matrix, state)
        size = total = score = single(0)
        for k in range(users):
            size, total = size + members[k], total + state.power[k] * members[k]
        for k in range(users):
            ratio = _ratio(single(-matrix.pivots[k]), state.gain[k], state.leaked[k], max(total, 1e-12))
            score += state.weights[k] * members[k] * log(ratio)
        record = (score > best_score) & (size > 0)
        for k in range(users):
            best[k] = where(record, members[k], best[k])
        best_score = where(record, score, best_score)
        if round_ == search_rounds(users):
            break

        _score_moves(size, total, state)
        user = _best_move(round_, best_score, state)
        if round_ == 0:
            for k in range(users):
                state.scores[k] -= where(skips_best_first_move & (user == k), single(1e5), 0)
            user = _best_move(round_, best_score, state)
        tenure = single(1)
        for longer in range(2, LONGEST_ADDITION_TENURE + 1):
            tenure += size + 1 >= 2 * longer
        for k in range(users):
            free_from = where(members[k] > 0, REMOVAL_TENURE, tenure) + (round_ + 1)
            state.free_from[k] = where(user == k, free_from, state.free_from[k])
            members[k] = where(user == k, (1 - members[k]) * (state.weights[k] > 0), members[k])
        sweep_one(matrix, user, state.num_receivers, users)
    return best_score


@inlined
def _look_ahead(matrix: Swept, state: Walk) -> None:
    """`errors` [any user, moved user], each user's MMSE after each move; and its `gain` and `leaked` now."""
    users, errors, spent = state.num_users, state.errors, state.spent
    for k in range(users):
        pivot, is_member = matrix.pivots[k], state.members[k]
        errors[k, k] = state.inverse_pivots[k] = inverse = 1 / pivot
        state.is_member[k], own = is_member, where(pivot < 0, -pivot * (1 + pivot), pivot - 1)
        for j in range(k):
            coupling = abs2(matrix.lower[k, j])
            errors[k, j] = coupling * state.inverse_pivots[j] - pivot
            errors[j, k] = coupling * inverse - matrix.pivots[j]
            own -= coupling * state.is_member[j]
            spent[j] -= coupling * state.is_member[k]
        spent[k] = own
    for k in range(users):
        leaking = full_like(spent[k], 0)
        for i in range(users, state.num_receivers):
            leaking += abs2(matrix.lower[i, k])
        loudness = 1 / max(single(1 - leaking / max(spent[k], 1e-300)), LEAST_QUIET)
        state.gain[k], state.leaked[k] = state.quiet[k] * loudness, state.leakage_scale[k] * (loudness - 1)


@inlined
def _ratio(error: Lanes, gain: Lanes, leaked: Lanes, total_power: Lanes) -> Lanes:
    """exp(secrecy rate) of a user with this MMSE, once the powers are scaled to sum to 1."""
    error = where(error < 0, 1, min(max(error, 1e-15), 1))
    return ((1 - error) * gain + total_power * error) / (error * (total_power + leaked))


@inlined
def _score_moves(size: Lanes, total: Lanes, state: Walk) -> None:
    """The score of the set after each user's move. Several short loops pipeline better than one long one."""
    users, scores = state.num_users, state.scores
    for k in range(users):
        leaves = state.members[k] > 0
        state.total_power[k] = max(total + where(leaves, -state.power[k], state.power[k]), 1e-12)
        scores[k] = where((state.weights[k] == 0) | (leaves & (size == 1)), -math.inf, single(0))
    for k in range(users):
        ratios, gain, leaked = state.errors[k], state.gain[k], state.leaked[k]
        stake = state.weights[k] * state.members[k]
        for moved in range(users):
            ratios[moved] = _ratio(ratios[moved], gain, leaked, state.total_power[moved])
        with_own_move = scores[k] + (state.weights[k] - stake) * log(ratios[k])
        for moved in range(users):
            scores[moved] += stake * log(ratios[moved])
        scores[k] = with_own_move


@inlined
def _best_move(round_: int, best_score: Lanes, state: Walk) -> Lanes:
    """A tabu move is allowed if it promises a record. Where all are tabu, the one soonest free is taken."""
    top, user = single(-math.inf), single(0)
    for k in range(state.num_users):
        score = state.scores[k]
        tabu = (state.free_from[k] > round_) & (score <= best_score + 1e-5 * abs(best_score))
        priority = where(tabu, score - 1e9 * state.free_from[k], score)
        top, user = max(top, priority), where(priority > top, k, user)
    return user
