"""Whom to serve, as in `optim/selection.py`."""

import math

from capatorch.native.compiler.blocks import Block
from capatorch.native.compiler.elementary import log1p
from capatorch.native.compiler.jit import inlined, kernel
from capatorch.native.compiler.lanes import Lanes, Mask
from capatorch.native.compiler.primitives import full_like, negligible, single, where
from capatorch.native.compiler.records import USERS, Record, reals, singles
from capatorch.native.paper.beams import power_merit, secrecy, share_out, transmit
from capatorch.native.paper.state import Beams, Prices
from capatorch.optim.selection import SADDLE_MARGIN, SADDLE_SINR, SADDLE_STAKE, SADDLE_TIE, SILENCING_MARGIN


class Rivalry(Record):
    """Estimates that only guide choices, so single precision serves."""

    overlap = singles(USERS, USERS)
    nulling_cost = singles(USERS)
    stake = singles(USERS)
    scale = reals(USERS)


@inlined
def admit_users(beams: Beams, weights: Block) -> None:
    """One power step in which a silent user gets its water-filling power. `transmit` must follow."""
    transmit(beams, weights)
    for k in range(beams.num_users):
        merit, own = power_merit(beams, k), max(beams.directions.own[k], negligible(beams))
        entry = min(max(merit - 1, 0) * beams.interference[k] / own, 1)
        beams.power[k] = where(beams.power[k] > 0, beams.power[k] * merit, entry)
    share_out(beams, negligible(beams) * negligible(beams))


@kernel
def assess_rivalry(beams: Beams, rivalry: Rivalry) -> None:
    """The users' squared partial correlations `overlap`, w_jk w_kj / (w_jj w_kk), and `nulling_cost`.

    That is the weighted rate that the others would gain if they no longer had to null each user.
    """
    vectors, cost, stake, scale = beams.directions.vectors, rivalry.nulling_cost, rivalry.stake, rivalry.scale
    for k in range(beams.num_users):
        scale[k] = 1 / max(vectors[k, k].real, negligible(beams))
        stake[k] = beams.interference_price[k] * beams.interference[k]
        cost[k] = rivalry.overlap[k, k] = 0
        for j in range(k):
            overlap = single((vectors[k, j] * vectors[j, k]).real * scale[k] * scale[j])
            rivalry.overlap[k, j] = rivalry.overlap[j, k] = overlap = min(max(overlap, 0), 0.9999)
            loss = log1p(-overlap)
            cost[k] -= loss * stake[j]
            cost[j] -= loss * stake[k]


@inlined
def _freed(beams: Beams, rivalry: Rivalry, k: int) -> Lanes:
    """The weighted rate that user k's silence would bring the others, in nulls and in power."""
    return rivalry.nulling_cost[k] + beams.power_price * beams.power[k]


@kernel
def saddle_tests(beams: Beams, weights: Block, value: Lanes, rivalry: Rivalry) -> tuple[Mask, Mask]:
    """`may_be_saddle`, where a weak user costs more than it brings, and `is_balanced_on_saddle`."""
    assess_rivalry(beams, rivalry)
    first = second = full_like(value, 0)
    for k in range(beams.num_users):
        gain = _freed(beams, rivalry, k) - SADDLE_MARGIN * weights[k] * secrecy(beams, k)
        counts = (gain > SADDLE_STAKE * abs(value)) & (beams.power[k] > 0) & (beams.sinr[k] < SADDLE_SINR)
        gain = where(counts, gain, 0)
        first, second = max(first, gain), max(second, min(first, gain))
    return first > 0, second > (1 - SADDLE_TIE) * first


@kernel
def silence_costliest(beams: Beams, weights: Block, rivalry: Rivalry, prices: Prices) -> None:
    """Zero the prices of the user who most costs more than it brings. The best beam alone is kept."""
    assess_rivalry(beams, rivalry)
    alone, best_alone = rivalry.scale, full_like(beams.power_price, -math.inf)
    for k in range(beams.num_users):
        own, leak = beams.directions.own[k], beams.directions.leak[k]
        alone[k] = where(beams.power[k] > 0, weights[k] * (log1p(own) - log1p(leak)), -math.inf)
        best_alone = max(best_alone, alone[k])
    largest, costliest = full_like(best_alone, 0), full_like(best_alone, -1)
    for k in range(beams.num_users):
        gain = _freed(beams, rivalry, k) - SILENCING_MARGIN * weights[k] * secrecy(beams, k)
        better = (gain > largest) & (beams.power[k] > 0) & (alone[k] < best_alone)
        largest, costliest = where(better, gain, largest), where(better, k, costliest)
    for k in range(beams.num_users):
        prices.interference[k] *= ~(costliest == k)
        prices.signal[k] *= ~(costliest == k)
