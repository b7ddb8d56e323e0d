"""What a tweak knows about each user, as in `nn/features.py`. The columns are in the order of `FEATURES`."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.elementary import exp, log, log1p
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes
from capatorch.native.compiler.primitives import full_like, single
from capatorch.native.paper.beams import power_merit
from capatorch.native.paper.selection import Rivalry, assess_rivalry
from capatorch.native.paper.state import Beams, UnitProblem


@inlined
def _compressed(x: Lanes) -> Lanes:
    return log1p(single(min(x, 1e37))) * 0.25


@inlined
def _effective_users(problem: UnitProblem) -> Lanes:
    squares = full_like(problem.weights[0], 0)
    for k in range(problem.num_users):
        squares += problem.weights[k] * problem.weights[k]
    return 1 / max(squares, 1e-6)


@kernel
def describe(problem: UnitProblem, beams: Beams, is_first: bool, rivalry: Rivalry, features: Block) -> None:
    """Fill in `features` and `rivalry`. What no layer changes is written only if `is_first`."""
    assess_rivalry(beams, rivalry)
    count, weights = _effective_users(problem), problem.weights
    largest_gain = single(-math.inf)
    for k in range(problem.num_users):
        row, freed = features[k], rivalry.nulling_cost[k]
        row[0] = _compressed(beams.sinr[k])
        row[1] = _compressed(beams.power[k] * (30 * count))
        row[2] = _compressed(beams.leaked[k])
        row[3] = _compressed(beams.interference[k])
        row[4] = _compressed(beams.directions.own[k])
        row[5] = _compressed(beams.interference_price[k] * (30 * count))
        row[6] = _compressed(freed * (3 * count))
        if is_first:
            row[7] = _compressed(problem.gram[k, k].real)
            row[8] = _compressed(weights[k] * (3 * count))
            row[9] = _compressed(count)
        row[10] = (freed + beams.power_price * beams.power[k] - weights[k] * (4 * (row[0] - row[2]))) * count
        row[12] = log(single(min(max(power_merit(beams, k), 1 / 20), 20)))
        largest_gain = max(largest_gain, row[10])
    for k in range(problem.num_users):
        gain = features[k, 10]
        features[k, 10] = min(max(gain, -2), 2)
        features[k, 11] = exp(max(2 * (gain - largest_gain), -40))
