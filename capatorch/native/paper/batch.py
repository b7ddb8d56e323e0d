"""What `Solver.forward` does around an algorithm: scale, contain bad samples, and score the true currents."""

import math
from typing import Any, NamedTuple

import torch

from capatorch._utils.gram import HARMLESS_SHARE
from capatorch._utils.limits import DIAGONAL_LOADING, MAX_SNR
from capatorch.native.compiler.arrays import gather, scatter
from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.elementary import LN2, log1p
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes
from capatorch.native.compiler.primitives import (
    abs2,
    any_lane,
    by_precision,
    conj,
    full_like,
    negligible,
    where,
)
from capatorch.native.compiler.records import RECEIVERS, USERS, Record, reals
from capatorch.native.linalg import substitute
from capatorch.native.paper.beams import total
from capatorch.native.paper.directions import fields_of
from capatorch.native.paper.starts import factorize_gram
from capatorch.native.paper.state import Beams, Scratch, UnitProblem
from capatorch.solution import Status

SINGLE_LOADING, DOUBLE_LOADING = DIAGONAL_LOADING[torch.float32], DIAGONAL_LOADING[torch.float64]
SINGLE_SNR, DOUBLE_SNR = MAX_SNR[torch.float32], MAX_SNR[torch.float64]
IMPRECISE, FAILED = int(Status.IMPRECISE), int(Status.FAILED)


class Inputs(NamedTuple):
    """A flat `Problem` as NumPy arrays. Without a warm start, that array is empty."""

    gram: Any
    power: Any
    noise: Any
    weights: Any
    warm_start: Any


class Outputs(NamedTuple):
    """A flat `Solution` as NumPy arrays."""

    rates: Any
    leakage: Any
    power: Any
    wssr: Any
    coefficients: Any
    status: Any
    iterations: Any


class Units(Record):
    """What scoring needs and the `UnitProblem` has lost."""

    budget = reals()
    valid = reals()
    to_physical = reals(RECEIVERS)
    snr = reals(RECEIVERS)
    weights = reals(USERS)


@kernel
def load(inputs: Inputs, first: int, problem: UnitProblem, units: Units, beams: Beams) -> None:
    """Read the samples from `first` on, and any warm start into `beams`. An invalid sample has no path."""
    users, size, gram, scale = problem.num_users, problem.num_receivers, problem.gram, units.to_physical
    budget = gather(inputs.power, first, ())
    valid = (budget > 0) & (budget < math.inf)
    for i in range(size):
        noise = gather(inputs.noise, first, (i,))
        valid &= (noise > 0) & (noise < math.inf)
        scale[i] = math.sqrt(budget) / math.sqrt(noise)
    for k in range(users):
        units.weights[k] = weight = gather(inputs.weights, first, (k,))
        valid &= (weight >= 0) & (weight < math.inf)
    # One NaN or infinity among the inputs spoils their sum.
    checksum = full_like(gram[0, 0], 0)
    for i in range(size):
        for j in range(size):
            entry = gather(inputs.gram, first, (i, j))
            gram[i, j] = entry * (scale[i] * scale[j])
            checksum += entry
    for i in range(size):
        scale[i] *= math.sqrt(budget)
        for k in range(users if len(inputs.warm_start) else 0):
            entry = gather(inputs.warm_start, first, (i, k))
            beams.directions.vectors[k, i] = entry * ((gram[i, i].real > negligible(problem)) / scale[i])
            checksum += entry
    valid &= abs(checksum.real + checksum.imag) < math.inf
    units.budget, units.valid = budget, full_like(budget, valid)
    if any_lane(~valid):
        for i in range(size):
            for j in range(size):
                gram[i, j] = where(valid, gram[i, j], 0)
            for k in range(users):
                beams.directions.vectors[k, i] = where(valid, beams.directions.vectors[k, i], 0)
    regularize(problem, units)


@inlined
def regularize(problem: UnitProblem, units: Units) -> None:
    """Raise the diagonal, since H may be singular, and give users without a path the weight zero."""
    users, size = problem.num_users, problem.num_receivers
    share = by_precision(problem, SINGLE_LOADING, DOUBLE_LOADING) * max(1, size / 12)
    for i in range(size):
        units.snr[i] = snr = problem.gram[i, i].real
        reachable = snr > negligible(problem)
        problem.loading[i] = snr * share
        problem.gram[i, i] = snr + where(reachable, snr * share, 1)
        if i < users:
            problem.weights[i] = where(reachable, units.weights[i], 0)
    weight = total(problem.weights, users)
    for k in range(users):
        problem.weights[k] /= where(weight > 0, weight, 1)


@inlined
def to_coefficients(problem: UnitProblem, beams: Beams, scratch: Scratch) -> Block:
    """The vectors at their powers, less any part in H's null space, whose rounding would swamp the power."""
    users, size, vectors = problem.num_users, problem.num_receivers, beams.directions.vectors
    loading_power = full_like(beams.power_price, 0)
    for k in range(users):
        squared = beams.power[k] / beams.directions.norm[k]
        amplitude = where(squared > 0, math.sqrt(squared), 0)
        for i in range(size):
            vectors[k, i] *= amplitude
            loading_power += abs2(vectors[k, i]) * problem.loading[i]
    needed, null_part = loading_power > HARMLESS_SHARE, scratch.fields[0]
    if any_lane(needed):
        factorize_gram(problem, scratch)
        for k in range(users):
            for order in range(2):
                for i in range(size):
                    null_part[i] = (null_part[i] if order else vectors[k, i]) * problem.loading[i]
                substitute(scratch.factor, null_part, 0, size)
            for i in range(size):
                vectors[k, i] -= where(needed, null_part[i], 0)
    return vectors


@kernel
def finish(
    problem: UnitProblem,
    units: Units,
    beams: Beams,
    status: Lanes,
    iterations: Lanes,
    outputs: Outputs,
    first: int,
    scratch: Scratch,
) -> None:
    """Write out the currents of `beams` and their true score. This uses up `problem` and `beams`."""
    users, size = problem.num_users, problem.num_receivers
    coefficients = to_coefficients(problem, beams, scratch)
    peak = zero = full_like(status, 0)
    for i in range(size):
        problem.gram[i, i] = units.snr[i]
        peak = max(peak, units.snr[i])
    signal, interference, leaked = beams.sinr, beams.interference, beams.leaked
    for k in range(users):
        interference[k] = leaked[k] = 0
    for k in range(users):
        if k % 2 == 0:
            fields_of(
                problem.gram, coefficients[k], coefficients[min(k + 1, users - 1)], scratch.fields, size
            )
        power = zero
        for i in range(size):
            field = scratch.fields[k % 2, i]
            power += (conj(coefficients[k, i]) * field).real
            if i == k:
                signal[k] = abs2(field)
            elif i < users:
                interference[i] += abs2(field)
            else:
                leaked[k] += abs2(field)
        beams.power[k] = max(power, 0)

    excess, wssr = max(total(beams.power, users), 1), zero
    rates, leakage = signal, leaked
    for k in range(users):
        rates[k] = log1p(signal[k] / (excess + interference[k])) * (1 / LN2)
        leakage[k] = log1p(leaked[k] / excess) * (1 / LN2)
        wssr += units.weights[k] * max(rates[k] - leakage[k], 0)
    valid = (units.valid > 0) & (wssr >= 0) & (excess < math.inf)
    status = where(peak > by_precision(problem, SINGLE_SNR, DOUBLE_SNR), IMPRECISE, status)
    scatter(outputs.status, first, (), where(valid, status, FAILED))
    scatter(outputs.iterations, first, (), iterations)
    scatter(outputs.wssr, first, (), where(valid, wssr, math.nan))
    for k in range(users):
        scatter(outputs.rates, first, (k,), where(valid, rates[k], math.nan))
        scatter(outputs.leakage, first, (k,), where(valid, leakage[k], math.nan))
        scatter(outputs.power, first, (k,), where(valid, beams.power[k] / excess * units.budget, 0))
    for i in range(size):
        scale = units.to_physical[i] / math.sqrt(excess)
        for k in range(users):
            scatter(outputs.coefficients, first, (i, k), where(valid, coefficients[k, i] * scale, 0))
