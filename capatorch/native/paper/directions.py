"""The linear algebra of an iteration, as in `optim/directions.py`."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes
from capatorch.native.compiler.primitives import abs2, add_product, conj, full_like, negligible
from capatorch.native.linalg import dot, eliminate, substitute, substitute_backward, substitute_forward
from capatorch.native.paper.state import Directions, Prices, Scratch, UnitProblem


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


@inlined
def fields_of(gram: Block, x: Block, y: Block, fields: Block, size: int) -> None:
    """H x and H y as the two rows of `fields`. Taking two beams halves the reading of H."""
    for i in range(size):
        x_field, y_field = gram[i, 0] * x[0], gram[i, 0] * y[0]
        for j in range(1, size):
            x_field, y_field = add_product(x_field, gram[i, j], x[j]), add_product(y_field, gram[i, j], y[j])
        fields[0, i], fields[1, i] = x_field, y_field


@kernel
def measure(problem: UnitProblem, directions: Directions, scratch: Scratch) -> None:
    """Fill in the gains of `directions.vectors`."""
    users, vectors = problem.num_users, directions.vectors
    for k in range(users):
        if k % 2 == 0:
            fields_of(
                problem.gram,
                vectors[k],
                vectors[min(k + 1, users - 1)],
                scratch.fields,
                problem.num_receivers,
            )
        split_gains(directions, k, scratch.fields[k % 2])


@kernel
def update_directions(
    problem: UnitProblem, prices: Prices, multiplier: Lanes, directions: Directions, scratch: Scratch
) -> None:
    """w_k = (I + D_k² H / λ)⁻¹ e_k, from the Hermitian system (H + R_k) w_k = R_k e_k with R_k = λ D_k⁻².

    The users' columns of its factor are the same for every k. The fields need no product with H, since
    the system says that H w_k = R_k (e_k − w_k).
    """
    users, size = problem.num_users, problem.num_receivers
    gram, vectors, factor, lower = problem.gram, directions.vectors, scratch.factor, scratch.factor.lower
    ridge, leakage_ridge, fields = scratch.ridge, scratch.leakage_ridge, scratch.fields[0]
    # This stands in for a price of zero.
    least = negligible(problem) * math.sqrt(negligible(problem))
    for i in range(size):
        for j in range(i + 1):
            lower[i, j] = gram[i, j]
    for k in range(users):
        ridge[k] = min(multiplier / prices.interference[k], 1 / least)
        leakage_ridge[k] = min(multiplier / prices.leakage[k], 1 / least)
        lower[k, k] += ridge[k]
    eliminate(factor, 0, users, size)
    for i in range(users, size):
        for j in range(users, i + 1):
            scratch.schur[i, j] = lower[i, j]

    for first in range(0, users, 2):
        last = min(first + 1, users - 1)
        for k in range(first, last + 1):
            for i in range(size):
                vectors[k, i] = 0
            vectors[k, k] = ridge[k]
        substitute_forward(factor, vectors[first], vectors[last], first, users, size)
        for k in range(first, last + 1):
            for i in range(users, size):
                for j in range(users, i + 1):
                    lower[i, j] = scratch.schur[i, j]
                lower[i, i] += leakage_ridge[k]
            eliminate(factor, users, size, size)
            substitute(factor, vectors[k], users, size)
        substitute_backward(factor, vectors[first], vectors[last], users, size)
        for k in range(first, last + 1):
            for i in range(size):
                fields[i] = vectors[k, i] * -(ridge[i] if i < users else leakage_ridge[k])
            # 1 − w_kk would cancel for a user who is fading out.
            fields[k] = dot(gram[k], vectors[k], size)
            split_gains(directions, k, fields)
