"""Whom to serve: set the scene for two walks, as in `optim/search.py`. Always in double precision."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes, Mask
from capatorch.native.compiler.primitives import abs2, any_lane, full_like, negligible, where
from capatorch.native.compiler.records import RECEIVERS, USERS, Record, nested, reals
from capatorch.native.paper.state import UnitProblem
from capatorch.native.paper.sweeps import Swept, sweep_range
from capatorch.native.paper.walk import Walk, search_rounds, walk
from capatorch.optim.search import FEWEST_STREAMS, LOWEST_SNR
from capatorch.optim.walk import LEAST_QUIET


class Scene(Record):
    always_double = True
    amplitude = reals(RECEIVERS)
    matrices = nested(Swept, 2)
    walk = nested(Walk)


class Selection(Record):
    served = reals(USERS)
    runner_up = reals(USERS)
    quiet = reals(USERS)
    scene = nested(Scene)


@kernel
def select_users(problem: UnitProblem, selection: Selection) -> None:
    """The best sets of two walks, one from no one and one from everyone.

    By uplink-downlink duality, a set is scored by its MMSE SINRs in a virtual uplink, where the eavesdroppers
    interfere. `quiet` is 1 / (1 + Γ_k) of each user's beam alone: near 0, they cannot be nulled.
    """
    users, size, scene = problem.num_users, problem.num_receivers, selection.scene
    state, first, second = scene.walk, scene.matrices[0], scene.matrices[1]
    strongest = negligible(scene)
    mean_weight = wanted = full_like(strongest, 0)
    for k in range(users):
        strongest = max(strongest, problem.gram[k, k].real * (problem.weights[k] > 0))
        mean_weight += problem.weights[k] * problem.weights[k]
        wanted += problem.weights[k] > 0
    scale, mean_weight = max(LOWEST_SNR / strongest, 1), max(mean_weight, 1e-6)
    streams = _count_streams(problem, scale, mean_weight, first, scene.amplitude)
    price = scale / streams
    _null_eavesdroppers(problem, price, first)
    for k in range(users):
        leaking = full_like(scale, 0)
        for i in range(users, size):
            leaking += abs2(first.lower[i, k])
        quiet = max(1 - leaking / max(price * first.pivots[k], negligible(scene)), LEAST_QUIET)
        power = problem.weights[k] / (mean_weight * (streams + 1))
        selection.quiet[k] = state.quiet[k] = quiet
        state.weights[k], state.power[k], state.leakage_scale[k] = problem.weights[k], power, power * streams
        scene.amplitude[k] = math.sqrt(power * scale / quiet)
    for i in range(users, size):
        scene.amplitude[i] = math.sqrt(1 / price)
    _to_uplink(first, scene.amplitude)

    too_far = wanted - streams > search_rounds(users) - 2
    _start_from_everyone(first, too_far, second)
    served, runner_up = selection.served, selection.runner_up
    second_wins = walk(second, too_far, state, runner_up) > walk(first, wanted < 0, state, served)
    for k in range(users):
        one, other = served[k], runner_up[k]
        served[k], runner_up[k] = where(second_wins, other, one), where(second_wins, one, other)


@inlined
def _count_streams(
    problem: UnitProblem, scale: Lanes, mean_weight: Lanes, matrix: Swept, amplitude: Block
) -> Lanes:
    """Σ γ_k / (1 + γ_k) with everyone served: about how many users the scene can carry."""
    users, size = problem.num_users, problem.num_receivers
    for i in range(size):
        amplitude[i] = math.sqrt(problem.weights[i] * scale if i < users else mean_weight * scale)
    _copy_gram(problem, matrix)
    _to_uplink(matrix, amplitude)
    # An eavesdropper's row is not needed once it is swept.
    for i in range(size, users, -1):
        sweep_range(matrix, i - 1, i, i, i)
    sweep_range(matrix, 0, users, users, users)
    streams = full_like(scale, 0)
    for k in range(users):
        streams += 1 + matrix.pivots[k]
    return max(streams, FEWEST_STREAMS)


@inlined
def _null_eavesdroppers(problem: UnitProblem, price: Lanes, matrix: Swept) -> None:
    """Leave the nulled Gram matrix in the users' rows, and the nulls' coefficients in the others."""
    users, size = problem.num_users, problem.num_receivers
    _copy_gram(problem, matrix)
    for i in range(users, size):
        matrix.pivots[i] += 1 / price
    sweep_range(matrix, users, size, size, size)


@inlined
def _start_from_everyone(uplink: Swept, too_far: Mask, matrix: Swept) -> None:
    """Sweep every user. Lanes where that set is `too_far`, or meets a negative pivot, start from no one."""
    users, from_no_one = uplink.num_users, too_far
    if any_lane(~too_far):
        _copy_where(~too_far, uplink, matrix)
        for k in range(users):
            from_no_one |= ~(matrix.pivots[k] > 0)
            sweep_range(matrix, k, k + 1, uplink.num_receivers, users)
    if any_lane(from_no_one):
        _copy_where(from_no_one, uplink, matrix)


@inlined
def _copy_where(mask: Mask, source: Swept, target: Swept) -> None:
    for i in range(source.num_receivers):
        target.pivots[i] = where(mask, source.pivots[i], target.pivots[i])
        for j in range(i):
            target.lower[i, j] = where(mask, source.lower[i, j], target.lower[i, j])


@inlined
def _copy_gram(problem: UnitProblem, matrix: Swept) -> None:
    for i in range(problem.num_receivers):
        matrix.pivots[i] = problem.gram[i, i].real
        for j in range(i):
            matrix.lower[i, j] = problem.gram[i, j]


@inlined
def _to_uplink(matrix: Swept, amplitude: Block) -> None:
    """I + diag(amplitude) · matrix · diag(amplitude)."""
    for i in range(matrix.num_receivers):
        matrix.pivots[i] = 1 + matrix.pivots[i] * (amplitude[i] * amplitude[i])
        for j in range(i):
            matrix.lower[i, j] *= amplitude[i] * amplitude[j]
