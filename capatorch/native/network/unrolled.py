"""The unrolled network, as in `nn/layers.py`."""

import math
from typing import Any

from capatorch.native.compiler.elementary import exp
from capatorch.native.compiler.jit import inlined
from capatorch.native.compiler.lanes import LANES, Lanes
from capatorch.native.compiler.primitives import full_like, is_set, where
from capatorch.native.compiler.records import Record, choose, nested, placed_in
from capatorch.native.network.features import describe
from capatorch.native.network.tweaks import Activations, network_tweak, scalar_tweak
from capatorch.native.paper.batch import Inputs, Outputs, Units, finish, load
from capatorch.native.paper.beams import keep_secure_power, objectives
from capatorch.native.paper.iteration import iterate, update_prices
from capatorch.native.paper.search import Selection
from capatorch.native.paper.starts import start_beams
from capatorch.native.paper.state import Beams, Scratch, UnitProblem
from capatorch.native.settings import Layers
from capatorch.solution import Status

ITERATION_LIMIT = int(Status.ITERATION_LIMIT)

# The bound on a factor's logarithm, which the format of stored networks fixes.
LARGEST_TWEAK = 15.0


class Workspace(Record):
    problem = nested(UnitProblem)
    units = nested(Units)
    beams = nested(Beams)
    scratch = nested(Scratch)
    values = nested(Activations)
    selection = nested(Selection)
    best = nested(Beams)


_workspace = placed_in(Workspace)


@inlined
def _to_factor(logarithm: Lanes) -> Lanes:
    return exp(min(max(logarithm, -LARGEST_TWEAK), LARGEST_TWEAK))


def run_layers(
    inputs: Inputs, outputs: Outputs, network: Layers, memory: Any, interrupt: int, start: int, stop: int
) -> None:
    """Here `network.parameters` holds addresses. With the exact λ, the best layer's currents are returned."""
    users = inputs.weights.shape[1]
    work = _workspace(memory, (users, inputs.noise.shape[1], network.width))
    problem, beams, scratch, values = work.problem, work.beams, work.scratch, work.values
    weights, prices, layers = problem.weights, scratch.prices, len(network.parameters)
    for first in range(start, stop, LANES):
        load(inputs, first, problem, work.units, beams)
        start_beams(network.start, problem, beams, work.selection, scratch)

        best_value = full_like(beams.power_price, -math.inf)
        for layer in range(layers + 1):
            if is_set(interrupt):
                return
            if network.exact:
                value = objectives(beams, weights)[0]
                better = (value >= best_value) | (best_value == -math.inf)
                choose(better, beams, work.best)
                best_value = where(better, value, best_value)
            if layer == layers:
                break
            describe(problem, beams, layer == 0, values.rivalry, values.features)
            if network.width == 0:
                scalar_tweak(network.parameters[layer], values)
            else:
                network_tweak(network.parameters[layer], weights, values)
            update_prices(beams, weights, prices)
            for k in range(users):
                prices.interference[k] *= _to_factor(values.logarithms[k, 0])
                prices.leakage[k] *= _to_factor(values.logarithms[k, 1])
                prices.signal[k] *= _to_factor(values.logarithms[k, 2])
            iterate(problem, beams.power_price, network.exact, network.power_steps, beams, scratch)

        last = work.best if network.exact else beams
        keep_secure_power(last, weights)
        status, iterations = full_like(best_value, ITERATION_LIMIT), full_like(best_value, layers)
        finish(problem, work.units, last, status, iterations, outputs, first, scratch)
