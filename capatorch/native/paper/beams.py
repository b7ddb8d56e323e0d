"""Powers, and what the receivers get from them, as in `optim/beams.py`."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.elementary import log1p
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes
from capatorch.native.compiler.primitives import epsilon, full_like, negligible, where
from capatorch.native.compiler.records import Record
from capatorch.native.paper.state import Beams
from capatorch.optim.beams import POWER_PRICE_FLOOR


@inlined
def total(values: Block, length: int) -> Lanes:
    result = values[0]
    for i in range(1, length):
        result += values[i]
    return result


@inlined
def least_price(like: Record) -> Lanes:
    """The floor of λ: tiny, but 1 / λ² does not overflow."""
    return negligible(like) * math.sqrt(math.sqrt(negligible(like)))


@kernel
def transmit(beams: Beams, weights: Block) -> None:
    """Fill in the rest of `beams` from its directions and powers. With the signal power S_k:

    signal_value        b_k / (S_k + I_k)
    interference_price  A_k = b_k γ_k / (S_k + I_k), WMMSE's weight times |receiver|²
    leakage_price       C_k = b_k / (1 + Γ_k)
    power_price         λ = Σ (A_k − C_k Γ_k), which is exact at a stationary point
    """
    directions, tiny = beams.directions, negligible(beams)
    gain = loss = full_like(tiny, 0)
    for k in range(beams.num_users):
        interference = full_like(tiny, 1)
        for j in range(beams.num_users):
            interference += directions.cross[j, k] * beams.power[j]
        signal, leaked = directions.own[k] * beams.power[k], directions.leak[k] * beams.power[k]
        sinr, value = signal / interference, weights[k] / (signal + interference)
        beams.sinr[k], beams.interference[k], beams.leaked[k] = sinr, interference, leaked
        beams.signal_value[k], beams.interference_price[k] = value, value * sinr
        beams.leakage_price[k] = weights[k] / (1 + leaked)
        gain += beams.interference_price[k]
        loss += beams.leakage_price[k] * leaked
    beams.power_price = max(max(gain - loss, gain * POWER_PRICE_FLOOR), least_price(beams))


@inlined
def _merit_at(power_price: Lanes, beams: Beams, k: int) -> Lanes:
    directions = beams.directions
    cost = beams.leakage_price[k] * directions.leak[k] + power_price
    for j in range(beams.num_users):
        cost += directions.cross[k, j] * beams.interference_price[j]
    return beams.signal_value[k] * directions.own[k] / cost


@inlined
def power_merit(beams: Beams, k: int) -> Lanes:
    """What more power brings beam k, over its cost in interference, leakage and budget. 1 at an optimum."""
    return _merit_at(beams.power_price, beams, k)


@kernel
def power_gap(beams: Beams, weights: Block) -> Lanes:
    """What the objective would gain if each beam in use water-filled against its costs. 0 if stationary."""
    price = gap = full_like(weights[0], 0)
    for k in range(beams.num_users):
        price += beams.interference_price[k] - beams.leakage_price[k] * beams.leaked[k]
    price = max(price, 0) + least_price(beams)
    for k in range(beams.num_users):
        merit, sinr = max(_merit_at(price, beams, k), negligible(beams)), beams.sinr[k]
        growth = max(max(merit - 1, -sinr / (1 + sinr)), epsilon(beams) - 1)
        gap += weights[k] * (log1p(growth) - growth / merit) * (beams.power[k] > 0)
    return gap


@inlined
def share_out(beams: Beams, least_total: Lanes) -> None:
    """Divide the powers by their sum, or by `least_total` if that is more. Vanishing shares become zero."""
    scale = 1 / max(total(beams.power, beams.num_users), least_total)
    for k in range(beams.num_users):
        share = beams.power[k] * scale
        beams.power[k] = where(share <= negligible(beams), 0, share)


@inlined
def secrecy(beams: Beams, k: int) -> Lanes:
    """log(1 + γ) − log(1 + Γ) as one logarithm, of the ratio that is at least 1."""
    sinr, leaked = beams.sinr[k], beams.leaked[k]
    size = log1p(abs(sinr - leaked) / (1 + min(sinr, leaked)))
    return where(sinr < leaked, -size, size)


@kernel
def objectives(beams: Beams, weights: Block) -> tuple[Lanes, Lanes]:
    """The sum that iterations raise, and the same with each user's secrecy clamped at zero."""
    plain = clamped = full_like(weights[0], 0)
    for k in range(beams.num_users):
        share = weights[k] * secrecy(beams, k)
        plain += share
        clamped += max(share, 0)
    return plain, clamped


@inlined
def keep_secure_power(beams: Beams, weights: Block) -> None:
    """Switch off the beams that leak more than they deliver."""
    for k in range(beams.num_users):
        beams.power[k] *= (beams.sinr[k] > beams.leaked[k]) & (weights[k] > 0)
