"""Fractional programming by block coordinate descent (FP-BCD), for the paper's model. See docs/method.md.

"The paper" is Sun, Ouyang, Wang, Wu and Liu, Secure Beamforming for Continuous Aperture Array (CAPA) Systems,
2025. Its iteration is WMMSE (Shi et al., 2011) with a price on leakage, written on the receivers' Gram matrix
H in place of their channels. Every other model has the iteration in `general`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.tensors import negligible
from capatorch.optim.beams import Beams, power_merit, share_out, transmit
from capatorch.optim.directions import Directions, beam_directions
from capatorch.optim.multiplier import find_multiplier

# Power steps in an accelerated iteration: more are cheap, but bring little.
POWER_STEPS = 3

# The exact λ is at least this share of Σ A_k, which costs at most as many nats. With a singular H and a slack
# budget, a smaller one would spend the rest on the diagonal loading, where rounding decides the step.
EXACT_FLOOR = 1e-3


class Prices(NamedTuple):
    """The weights of the quadratic problem that one iteration solves, each [B, K].

    Attributes:
        interference: A_k, the weighted rate that one more unit of interference costs user k.
        leakage: C_k, the weighted rate that one more unit of leakage costs it.
        signal: b_k (1 + γ_k) A_k, the squared weight of its own signal.
        least_multiplier: [B, 1], the floor of the exact λ.
    """

    interference: Tensor
    leakage: Tensor
    signal: Tensor
    least_multiplier: Tensor


def update_prices(beams: Beams, weights: Tensor) -> Prices:
    r"""The auxiliary variables' block of FP-BCD, the paper's (32), (34) and (36), in cancelled form.

    $$A_k = \frac{b_k \gamma_k}{(1 + \gamma_k) I_k}, \qquad C_k = \frac{b_k}{1 + \Gamma_k}$$

    Examples:
        >>> gram = torch.diag(torch.tensor([4.0, 12.0], dtype=torch.complex128))[None]
        >>> weights = torch.full((1, 2), 0.5, dtype=torch.float64)
        >>> beams = ct.optim.matched_beams(gram, weights)
        >>> ct.optim.update_prices(beams, weights).interference.round(decimals=3).tolist()
        [[0.333, 0.429]]
    """
    signal = weights * weights * beams.sinr / beams.interference
    floor = beams.interference_price.sum(1, keepdim=True) * EXACT_FLOOR
    return Prices(beams.interference_price, beams.leakage_price, signal, floor)


def exact_multiplier(gram: Tensor, prices: Prices) -> Tensor:
    """λ [B, 1] at which the new currents use the whole budget, the root of the paper's (60), or its floor.

    It is differentiable. The closed form that the fast solvers use instead is `beams.power_price`.

    Examples:
        >>> gram = torch.diag(torch.tensor([4.0, 12.0], dtype=torch.complex128))[None]
        >>> weights = torch.full((1, 2), 0.5, dtype=torch.float64)
        >>> beams = ct.optim.matched_beams(gram, weights)
        >>> prices = ct.optim.update_prices(beams, weights)
        >>> multiplier = ct.optim.exact_multiplier(gram, prices)
        >>> directions = ct.optim.update_directions(gram, prices, multiplier)
        >>> round(float((prices.signal * directions.norm / multiplier**2).sum()), 6)
        1.0
    """
    return find_multiplier(gram, *prices)


def update_directions(gram: Tensor, prices: Prices, multiplier: Tensor) -> Directions:
    r"""The shape of the paper's current update (51): $w_k \propto (\lambda I + D_k^2 H)^{-1} e_k$.

    Here $D_k^2 = \mathrm{diag}(A_1 \dots A_K, C_k \dots C_k)$, and `multiplier` is $\lambda$ [B, 1].
    """
    return beam_directions(gram, prices.interference / multiplier, prices.leakage / multiplier)


def update_powers(
    directions: Directions, prices: Prices, multiplier: Tensor, *, fill: bool = False
) -> Tensor:
    """The size of that update: each beam's power [B, K], within the budget, or scaled to `fill` it."""
    power = prices.signal / multiplier * directions.norm / multiplier
    if fill:
        return share_out(power)
    return torch.threshold(power / power.sum(-1, keepdim=True).clamp_min(1), negligible(power), 0.0)


def refine_powers(beams: Beams, weights: Tensor) -> Beams:
    """One multiplicative step on the powers alone. At high SNR, FP-BCD moves power between users slowly."""
    return transmit(beams.directions, share_out(beams.power * power_merit(beams)), weights)


def iterate(
    gram: Tensor,
    weights: Tensor,
    beams: Beams,
    *,
    exact: bool,
    power_steps: int = 0,
    factors: Tensor | None = None,
) -> Beams:
    """Update the currents once: prices, multiplier, directions, powers.

    Args:
        gram: [B, N, N], as `regularize` gives it.
        weights: [B, K], the paper's b_k.
        beams: the last iterate.
        exact: find λ by bisection, which never lowers the objective, rather than in closed form.
        power_steps: how often to `refine_powers` afterwards.
        factors: [B, K, 3], learned multipliers of the three `Prices`.

    Examples:
        >>> gram = torch.diag(torch.tensor([4.0, 12.0], dtype=torch.complex128))[None]
        >>> weights = torch.full((1, 2), 0.5, dtype=torch.float64)
        >>> beams = ct.optim.matched_beams(gram, weights)
        >>> for _ in range(50):
        ...     beams = ct.optim.iterate(gram, weights, beams, exact=True)
        >>> beams.power.round(decimals=3).tolist()  # water-filling: 5/12 and 7/12
        [[0.417, 0.583]]
    """
    prices = update_prices(beams, weights)
    if factors is not None:
        interference, leakage, signal = factors.unbind(2)
        scaled = prices.interference * interference, prices.leakage * leakage, prices.signal * signal
        prices = Prices(*scaled, prices.least_multiplier)
    multiplier = exact_multiplier(gram, prices) if exact else beams.power_price
    directions = update_directions(gram, prices, multiplier)
    beams = transmit(directions, update_powers(directions, prices, multiplier, fill=not exact), weights)
    for _ in range(power_steps):
        beams = refine_powers(beams, weights)
    return beams
