"""The linear algebra of an iteration, as in `optim/directions.py`."""

import math

from capatorch.native.hermitian import eliminate, substitute
from capatorch.native.jit import inlined, kernel
from capatorch.native.lanes import Lanes, abs2, conj, full_like, negligible
from capatorch.native.records import Block
from capatorch.native.state import Directions, Prices, Scratch, UnitProblem


@inlined
def dot(row: Block, column: Block, length: int) -> Lanes:
    total = row[0] * column[0]
    for j in range(1, length):
        total += row[j] * column[j]
    return total


@inlined
def split_gains(directions: Directions, k: int, fields: Block) -> None:
    """Describe beam k by the fields that it makes."""
    users, vector = directions.num_users, directions.vectors[k]
    norm = leak = full_like(fields[0].real, 0)
    for i in range(directions.num_receivers):
        norm += (conj(vector[i]) * fields[i]).real
    at_unit_power = 1 / norm
    for i in range(users):
        directions.cross[k, i] = abs2(fields[i]) * at_unit_power
    for i in range(users, directions.num_receivers):
        leak += abs2(fields[i])
    directions.norm[k], directions.leak[k] = norm, leak * at_unit_power
    directions.own[k], directions.cross[k, k] = directions.cross[k, k], 0


@kernel
def measure(problem: UnitProblem, directions: Directions, scratch: Scratch) -> None:
    """Fill in the gains of `directions.vectors`."""
    size = problem.num_receivers
    for k in range(problem.num_users):
        for i in range(size):
            scratch.fields[i] = dot(problem.gram[i], directions.vectors[k], size)
        split_gains(directions, k, scratch.fields)


@kernel
def update_directions(
    problem: UnitProblem, prices: Prices, multiplier: Lanes, directions: Directions, scratch: Scratch
) -> None:
    """w_k = (I + D_k² H / λ)⁻¹ e_k, from the Hermitian system (H + R_k) w_k = R_k e_k with R_k = λ D_k⁻².

    The users' columns of its factor are the same for every k. The fields need no product with H, since
    the system says that H w_k = R_k (e_k − w_k).
    """
    users, size = problem.num_users, problem.num_receivers
    gram, lower, ridge, fields = problem.gram, scratch.factor.lower, scratch.ridge, scratch.fields
    # This stands in for a price of zero.
    least = negligible(problem) * math.sqrt(negligible(problem))
    for i in range(size):
        for j in range(i + 1):
            lower[i, j] = gram[i, j]
    for k in range(users):
        ridge[k] = min(multiplier / prices.interference[k], 1 / least)
        lower[k, k] += ridge[k]
    eliminate(scratch.factor, 0, users)
    for i in range(users, size):
        for j in range(users, i + 1):
            scratch.schur[i, j] = lower[i, j]

    for k in range(users):
        for_eavesdroppers = min(multiplier / prices.leakage[k], 1 / least)
        for i in range(users, size):
            for j in range(users, i + 1):
                lower[i, j] = scratch.schur[i, j]
            ridge[i] = for_eavesdroppers
            lower[i, i] += for_eavesdroppers
        eliminate(scratch.factor, users, size)
        vector = directions.vectors[k]
        for i in range(size):
            vector[i] = 0
        vector[k] = ridge[k]
        substitute(scratch.factor, vector, k)
        for i in range(size):
            fields[i] = vector[i] * -ridge[i]
        # 1 − w_kk would cancel for a user who is fading out.
        fields[k] = dot(gram[k], vector, size)
        split_gains(directions, k, fields)
