"""The FP-BCD iteration, as in `optim/iteration.py` and `optim/multiplier.py`."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes
from capatorch.native.compiler.primitives import any_lane, by_precision, full_like, negligible, where
from capatorch.native.paper.beams import least_price, power_merit, share_out, total, transmit
from capatorch.native.paper.directions import update_directions
from capatorch.native.paper.state import Beams, Prices, Scratch, UnitProblem
from capatorch.optim.iteration import EXACT_FLOOR

MOST_ROOT_STEPS = 40


@inlined
def update_prices(beams: Beams, weights: Block, prices: Prices) -> None:
    """WMMSE's receiver and weight updates: A_k, C_k, and the squared weight b_k² γ_k / I_k of the signal."""
    for k in range(beams.num_users):
        prices.interference[k], prices.leakage[k] = beams.interference_price[k], beams.leakage_price[k]
        prices.signal[k] = weights[k] * weights[k] * beams.sinr[k] / beams.interference[k]
    prices.least_multiplier = total(beams.interference_price, beams.num_users) * EXACT_FLOOR


@kernel
def iterate(
    problem: UnitProblem, multiplier: Lanes, exact: bool, power_steps: int, beams: Beams, scratch: Scratch
) -> None:
    """WMMSE's precoder update, w_k ∝ (λI + D_k² H)⁻¹ e_k with D_k² = diag(A_1 … A_K, C_k … C_k).

    `multiplier` is λ in closed form. If `exact`, it is the first guess of a search for the λ at which the
    total power p(λ) is 1. Since p(λ)^(−1/2) is concave and nearly straight, a few secant steps find it.
    Each of `power_steps` then multiplies the powers by their `power_merit`.
    """
    prices, tiny, users = scratch.prices, negligible(problem), problem.num_users
    floor = max(prices.least_multiplier, least_price(beams))
    if exact:
        multiplier = max(multiplier, floor)
    low = last = last_level = full_like(tiny, 0)
    high, precision = full_like(tiny, math.inf), by_precision(problem, 2e-6, 1e-11)
    for _ in range(MOST_ROOT_STEPS):
        update_directions(problem, prices, multiplier, beams.directions, scratch)
        inverse = 1 / multiplier
        for k in range(users):
            beams.power[k] = prices.signal[k] * inverse * beams.directions.norm[k] * inverse
        if not exact:
            break
        level = 1 / math.sqrt(total(beams.power, users))
        low, high = where(level < 1, multiplier, low), where(level < 1, high, multiplier)
        searching = (abs(level - 1) > precision) & (high > max(low * (1 + precision), floor))
        if not any_lane(searching):
            break
        secant = multiplier + (1 - level) * (multiplier - last) / (level - last_level)
        middle = where(high < math.inf, math.sqrt(low) * math.sqrt(high), 4 * low)
        guess = max(where((secant > low) & (secant < high), secant, middle), floor)
        last, last_level, multiplier = multiplier, level, where(searching, guess, multiplier)

    share_out(beams, full_like(tiny, 1) if exact else tiny * tiny)
    for step in range(power_steps + 1):
        if step > 0:
            for k in range(users):
                beams.power[k] *= power_merit(beams, k)
            share_out(beams, tiny * tiny)
        transmit(beams, problem.weights)
