"""The beam search of `solvers/multistart.py`. It takes one problem at a time, with a trial in each lane.

A set is a row of booleans. Its trial leaves out the users who are not in it, and no set is tried twice.
"""

from typing import Any, NamedTuple

import numpy as np

from capatorch.native.compiler.blocks import numbers
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import LANES
from capatorch.native.compiler.primitives import abs2, in_lane, is_set, where
from capatorch.native.compiler.records import USERS, Record, nested, reals, with_users
from capatorch.native.paper.beams import secrecy, total, transmit
from capatorch.native.paper.iteration import iterate, update_prices
from capatorch.native.paper.search import Selection
from capatorch.native.paper.starts import beams_for
from capatorch.native.paper.state import Beams, Scratch, UnitProblem
from capatorch.optim.beam_search import FADING_SHARE, SWAPS_PER_USER, TRIAL_STEPS
from capatorch.optim.iteration import POWER_STEPS

# How many rounds' worth of tried sets are remembered. One that is forgotten only costs its trial again.
ROUNDS_REMEMBERED = 4


class Trial(Record):
    problem = nested(UnitProblem)
    beams = nested(Beams)
    scratch = nested(Scratch)
    quiet = reals(USERS)
    served = reals(USERS)


class Lists(NamedTuple):
    """The best sets with their values and whether they are new, and the sets that wait for a trial."""

    best: Any
    values: Any
    is_new: Any
    candidates: Any


@inlined
def _key(members: Any) -> int:
    """A hash that tells sets apart."""
    key = 0
    for k in range(len(members)):
        key = key * 6364136223846793005 + members[k] + 1
    return key


@inlined
def _size(members: Any) -> int:
    size = 0
    for k in range(len(members)):
        size += members[k]
    return size


@kernel
def search(
    problem: UnitProblem, selection: Selection, lane: int, effort: int, trial: Trial, interrupt: int
) -> Any:
    """[effort, K], the best sets for the problem in `lane`."""
    users = problem.num_users
    room = (effort * (1 + SWAPS_PER_USER) + 1) * users + 3
    sets = np.zeros((effort + room, users), np.bool_)
    lists = Lists(sets[:effort], np.zeros(effort), np.zeros(effort, np.bool_), sets[effort:])
    best, candidates = lists.best, lists.candidates
    for place in range(effort):
        lists.values[place] = -np.inf
    for k in range(users):
        candidates[0, k], candidates[1, k] = (
            in_lane(selection.served[k] > 0, lane),
            in_lane(selection.runner_up[k] > 0, lane),
        )
        candidates[2, k] = candidates[3 + k, k] = in_lane(problem.weights[k] > 0, lane)
    count, tried, num_tried = 3 + users, np.zeros(ROUNDS_REMEMBERED * room, np.int64), 0
    queue, sizes, receivers = (
        np.zeros(room, np.int64),
        np.zeros(room, np.int64),
        np.zeros(LANES * problem.num_receivers, np.int64),
    )

    for _ in range(users + 1):
        for candidate in range(count):
            key, size = _key(candidates[candidate]), _size(candidates[candidate])
            for earlier in range(min(num_tried, len(tried))):
                size *= tried[earlier] != key
            for place in range(effort):
                size *= _key(best[place]) != key
            if size:
                tried[num_tried % len(tried)], num_tried = key, num_tried + 1
            sizes[candidate] = size
        # Largest first, so that the sets in one group of lanes are of about one size.
        waiting = 0
        for size in range(users, 0, -1):
            for candidate in range(count):
                if sizes[candidate] == size:
                    queue[waiting], waiting = candidate, waiting + 1
        if waiting == 0:
            break
        for place in range(effort):
            lists.is_new[place] = False
        for first in range(0, waiting, LANES):
            if is_set(interrupt):
                return best
            small = with_users(trial, sizes[queue[first]])
            for slot in range(LANES):
                members = candidates[queue[min(first + slot, waiting - 1)]]
                _restrict(
                    problem, selection, lane, members, receivers[slot * problem.num_receivers :], small, slot
                )
            values = _try(small)
            for slot in range(min(LANES, waiting - first)):
                members = candidates[queue[first + slot]]
                for k in range(small.num_users):
                    members[receivers[slot * problem.num_receivers + k]] = in_lane(small.served[k] > 0, slot)
                _keep_if_among_best(members, in_lane(values, slot), lists)
        count = _neighbours(problem, lane, lists)
    return best


@inlined
def _restrict(
    problem: UnitProblem,
    selection: Selection,
    lane: int,
    members: Any,
    receivers: Any,
    trial: Trial,
    slot: int,
) -> None:
    """Put `members` and the eavesdroppers in one lane of `trial`, and their places in `receivers`.

    Any room that is left goes to other users, with weight zero.
    """
    users, spare, kept = problem.num_users, trial.num_users - _size(members), 0
    for i in range(problem.num_receivers):
        if i >= users or members[i] or spare > 0:
            spare -= i < users and not members[i]
            receivers[kept], kept = i, kept + 1
    for k in range(trial.num_users):
        user = receivers[k]
        numbers(trial.served)[k, slot] = members[user]
        numbers(trial.problem.weights)[k, slot] = numbers(problem.weights)[user, lane] * members[user]
        numbers(trial.quiet)[k, slot] = numbers(selection.quiet)[user, lane]
    for i in range(kept):
        row, source = numbers(trial.problem.gram[i]), numbers(problem.gram[receivers[i]])
        for j in range(kept):
            real = 2 * receivers[j]
            row[2 * j, slot], row[2 * j + 1, slot] = source[real, lane], source[real + 1, lane]


@inlined
def _try(trial: Trial) -> Any:
    """The WSSR a few steps from the sets in `trial.served`, which is left with who is still served."""
    problem, beams, scratch, shares = trial.problem, trial.beams, trial.scratch, trial.served
    beams_for(problem, trial.served, trial.quiet, beams, scratch)
    transmit(beams, problem.weights)
    for _ in range(TRIAL_STEPS):
        update_prices(beams, problem.weights, scratch.prices)
        iterate(problem, beams.power_price, False, POWER_STEPS, beams, scratch)
    for k in range(trial.num_users):
        share = problem.weights[k] * secrecy(beams, k)
        shares[k] = where(share > 0, share, 0)
    value = total(shares, trial.num_users)
    for k in range(trial.num_users):
        trial.served[k] = shares[k] > FADING_SHARE * value
    return value


@inlined
def _keep_if_among_best(members: Any, value: float, lists: Lists) -> None:
    key, worst = _key(members), 0
    for place in range(len(lists.best)):
        if _key(lists.best[place]) == key and lists.values[place] > -np.inf:
            lists.values[place] = max(lists.values[place], value)
            return
        if lists.values[place] < lists.values[worst]:
            worst = place
    if value > lists.values[worst]:
        lists.values[worst], lists.is_new[worst] = value, True
        for k in range(len(members)):
            lists.best[worst, k] = members[k]


@inlined
def _neighbours(problem: UnitProblem, lane: int, lists: Lists) -> int:
    """List each new best set with one user flipped, alone or with a correlated user from the other side."""
    users, gram, count = problem.num_users, problem.gram, 0
    for place in range(len(lists.best)):
        members = lists.best[place]
        for user in range(users if lists.is_new[place] else 0):
            partner, ceiling = user, np.inf
            for _ in range(1 + SWAPS_PER_USER):
                for k in range(users):
                    flipped = members[k] != (k in (user, partner))
                    lists.candidates[count, k] = flipped and in_lane(problem.weights[k] > 0, lane)
                count += 1
                # Partners come in falling order of their channel's correlation with the user's.
                partner, highest = user, -1.0
                for k in range(users):
                    correlation = in_lane(abs2(gram[user, k]) / gram[k, k].real, lane)
                    if members[k] != members[user] and highest < correlation < ceiling:
                        partner, highest = k, correlation
                ceiling = highest
    return count
