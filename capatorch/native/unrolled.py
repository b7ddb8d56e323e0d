"""The unrolled network, as in `nn/layers.py`."""

import math
from typing import Any, NamedTuple

from capatorch.native.batch import Inputs, Outputs, Units, finish, load
from capatorch.native.beams import keep_secure_power, objectives
from capatorch.native.elementary import exp
from capatorch.native.features import describe
from capatorch.native.iteration import iterate, update_prices
from capatorch.native.jit import inlined
from capatorch.native.lanes import LANES, Lanes
from capatorch.native.primitives import full_like, where
from capatorch.native.records import Record, nested, placed_in
from capatorch.native.search import Selection
from capatorch.native.starts import start_beams
from capatorch.native.state import Beams, Scratch, UnitProblem, choose
from capatorch.native.tweaks import Activations, network_tweak, scalar_tweak
from capatorch.nn.layers import LARGEST_TWEAK
from capatorch.solution import Status

ITERATION_LIMIT = int(Status.ITERATION_LIMIT)


class Plan(NamedTuple):
    """`parameters` has a row of addresses for each layer. Scalar tweaks have a `width` of zero."""

    parameters: Any
    width: int
    exact: bool
    power_steps: int
    start: int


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


def run_layers(inputs: Inputs, outputs: Outputs, plan: Plan, memory: Any, start: int, stop: int) -> None:
    users = inputs.weights.shape[1]
    work = _workspace(memory, (users, inputs.noise.shape[1], plan.width))
    problem, beams, scratch, values = work.problem, work.beams, work.scratch, work.values
    weights, prices, layers = problem.weights, scratch.prices, len(plan.parameters)
    for first in range(start, stop, LANES):
        load(inputs, first, problem, work.units, beams)
        start_beams(plan.start, problem, beams, work.selection, scratch)

        best_value = full_like(beams.power_price, -math.inf)
        for layer in range(layers + 1):
            if plan.exact:
                value = objectives(beams, weights)[0]
                better = (value >= best_value) | (best_value == -math.inf)
                choose(better, beams, work.best)
                best_value = where(better, value, best_value)
            if layer == layers:
                break
            describe(problem, beams, layer == 0, values.rivalry, values.features)
            if plan.width == 0:
                scalar_tweak(plan.parameters[layer], values)
            else:
                network_tweak(plan.parameters[layer], weights, values)
            update_prices(beams, weights, prices)
            for k in range(users):
                prices.interference[k] *= _to_factor(values.logarithms[k, 0])
                prices.leakage[k] *= _to_factor(values.logarithms[k, 1])
                prices.signal[k] *= _to_factor(values.logarithms[k, 2])
            iterate(problem, beams.power_price, plan.exact, plan.power_steps, beams, scratch)

        last = work.best if plan.exact else beams
        keep_secure_power(last, weights)
        status, iterations = full_like(best_value, ITERATION_LIMIT), full_like(best_value, layers)
        finish(problem, work.units, last, status, iterations, outputs, first, scratch)
