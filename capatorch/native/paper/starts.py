"""Beams in closed form, as in `optim/starts.py`. All but `start_beams` leave out `transmit`."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.primitives import abs2, conj, full_like, negligible, where
from capatorch.native.linalg import dot, eliminate, substitute
from capatorch.native.paper.beams import share_out, total, transmit
from capatorch.native.paper.directions import measure, split_gains, update_directions
from capatorch.native.paper.search import Selection, select_users
from capatorch.native.paper.selection import admit_users
from capatorch.native.paper.state import Beams, Scratch, UnitProblem
from capatorch.native.settings import MRT, RZF, SEARCH, WARM, ZF
from capatorch.optim.starts import FICTITIOUS_SHARE, NULLING_SNR


@inlined
def start_beams(
    start: int, problem: UnitProblem, beams: Beams, selection: Selection, scratch: Scratch
) -> None:
    if start == WARM:
        from_coefficients(problem, beams, scratch)
    elif start == MRT:
        matched_beams(problem, beams, scratch)
    elif start == ZF:
        zero_forcing_beams(problem, beams, scratch)
    elif start == RZF:
        regularized_beams(problem, beams, scratch)
    else:
        if start == SEARCH:
            select_users(problem, selection)
        beams_for(
            problem, selection.served if start == SEARCH else beams.power, selection.quiet, beams, scratch
        )
        admit_users(beams, problem.weights)
    transmit(beams, problem.weights)


@inlined
def equal_shares(weights: Block, beams: Beams) -> None:
    for k in range(beams.num_users):
        beams.power[k] = weights[k] > 0
    share_out(beams, full_like(weights[0], 1))


@inlined
def matched_beams(problem: UnitProblem, beams: Beams, scratch: Scratch) -> None:
    """MRT at equal powers."""
    for k in range(problem.num_users):
        for i in range(problem.num_receivers):
            beams.directions.vectors[k, i] = 1.0 if i == k else 0.0
            scratch.fields[0, i] = problem.gram[i, k]
        split_gains(beams.directions, k, scratch.fields[0])
    equal_shares(problem.weights, beams)


@inlined
def regularized_beams(problem: UnitProblem, beams: Beams, scratch: Scratch) -> None:
    """RZF at equal powers."""
    equal_shares(problem.weights, beams)
    for k in range(problem.num_users):
        scratch.prices.interference[k] = scratch.prices.leakage[k] = beams.power[k]
    update_directions(problem, scratch.prices, full_like(beams.power[0], 1), beams.directions, scratch)


@inlined
def beams_for(problem: UnitProblem, served: Block, quiet: Block, beams: Beams, scratch: Scratch) -> None:
    """RZF for the users that have a 1 in `served`, with powers in proportion to the weights."""
    for k in range(problem.num_users):
        beams.power[k] = problem.weights[k] * served[k]
    share_out(beams, negligible(beams) * negligible(beams))
    snr = full_like(beams.power[0], 0)
    for k in range(problem.num_users):
        snr += beams.power[k] * problem.gram[k, k].real
    boost = max(NULLING_SNR / max(snr, negligible(beams)), 1)
    leakage_price = dot(beams.power, beams.power, problem.num_users) * boost
    for k in range(problem.num_users):
        scratch.prices.interference[k], scratch.prices.leakage[k] = beams.power[k] / quiet[k], leakage_price
    update_directions(problem, scratch.prices, full_like(leakage_price, 1), beams.directions, scratch)


@kernel
def factorize_gram(problem: UnitProblem, scratch: Scratch) -> None:
    for i in range(problem.num_receivers):
        for j in range(i + 1):
            scratch.factor.lower[i, j] = problem.gram[i, j]
    eliminate(scratch.factor, 0, problem.num_receivers, problem.num_receivers)


@kernel
def zero_forcing_beams(problem: UnitProblem, beams: Beams, scratch: Scratch) -> None:
    """Columns of H⁻¹ with water-filled powers, for the users whose nulls do not rest on the loading."""
    size, usable, correction = problem.num_receivers, scratch.prices.signal, scratch.fields[0]
    factorize_gram(problem, scratch)
    for k in range(problem.num_users):
        vector, loading_power = beams.directions.vectors[k], full_like(usable[0], 0)
        for i in range(size):
            vector[i] = 1.0 if i == k else 0.0
        substitute(scratch.factor, vector, 0, size)
        for i in range(size):
            correction[i] = vector[i] * problem.loading[i]
            loading_power += abs2(vector[i]) * problem.loading[i]
        usable[k] = problem.weights[k] * (loading_power < FICTITIOUS_SHARE * vector[k].real)
        # One step of refinement takes the loading back out of the nulls.
        substitute(scratch.factor, correction, 0, size)
        for i in range(size):
            vector[i] += correction[i]
    measure(problem, beams.directions, scratch)
    water_fill(beams, usable, scratch)


@inlined
def water_fill(beams: Beams, weights: Block, scratch: Scratch) -> None:
    """The powers that maximise Σ weights · log(1 + own gain · power)."""
    users, thresholds, active = beams.num_users, scratch.prices.interference, scratch.prices.leakage
    for k in range(users):
        usable = (weights[k] > 0) & (beams.directions.own[k] > 0)
        weights[k] *= usable
        thresholds[k] = 1 / where(usable, beams.directions.own[k] * weights[k], 1)
    for k in range(users):
        needed = full_like(weights[k], 0)
        for j in range(users):
            needed += max(thresholds[k] - thresholds[j], 0) * weights[j]
        active[k] = weights[k] * (needed < 1)
    width = total(active, users)
    for k in range(users):
        depth = full_like(width, 1)
        for j in range(users):
            depth -= (thresholds[k] - thresholds[j]) * active[j]
        beams.power[k] = active[k] * max(depth / where(width > 0, width, 1), 0)
    share_out(beams, full_like(width, 1))


@kernel
def from_coefficients(problem: UnitProblem, beams: Beams, scratch: Scratch) -> None:
    """The iterate of the warm start in `beams.directions.vectors`, scaled down if it is over budget."""
    size = problem.num_receivers
    for k in range(problem.num_users):
        vector, power = beams.directions.vectors[k], full_like(problem.weights[0], 0)
        for i in range(size):
            power += (conj(vector[i]) * dot(problem.gram[i], vector, size)).real
        audible, length = power > negligible(power), math.sqrt(abs2(vector[k]))
        rotation = where(length > 0, conj(vector[k]) / length, 1)
        for i in range(size):
            vector[i] = where(audible, vector[i] * rotation, 1.0 if i == k else 0.0)
        beams.power[k] = where(audible, power, 0)
    measure(problem, beams.directions, scratch)
    share_out(beams, full_like(problem.weights[0], 1))
