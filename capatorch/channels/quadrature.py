"""Gauss-Legendre rules, and the order that a scene needs."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from scipy.special import roots_legendre
from torch import Tensor

from capatorch._utils.batching import join
from capatorch._utils.limits import MAX_QUADRATURE_ORDER, MAX_QUADRATURE_POINTS, check_limit

Orders = tuple[int, int]


@lru_cache(maxsize=256)
def _unit_rule(order: int) -> np.ndarray:
    return np.stack(roots_legendre(order))


def gauss_legendre(order: int, length: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [−length/2, length/2]."""
    nodes, weights = torch.as_tensor(_unit_rule(order) * (length / 2), dtype=like.dtype, device=like.device)
    return nodes, weights


def legendre(degree: int, length: float, coordinates: Tensor) -> Tensor:
    """[P, degree]: the polynomials below `degree` that are orthonormal on [−length/2, length/2]."""
    scaled = coordinates * (2 / length)
    values = [torch.ones_like(scaled), scaled]
    for n in range(1, degree - 1):
        values.append(((2 * n + 1) * scaled * values[n] - n * values[n - 1]) / (n + 1))
    return torch.stack([values[n] * ((2 * n + 1) / length) ** 0.5 for n in range(degree)], -1)


def product_rule(orders: Orders, size: tuple[float, float], like: Tensor) -> tuple[Tensor, ...]:
    """x, y and the weight of every node of a centred rectangle, running through y first."""
    (x, x_weights), (y, y_weights) = (
        _unit_rule(n) * (side / 2) for n, side in zip(orders, size, strict=True)
    )
    # In NumPy, whose calls cost far less on so few numbers.
    rule = x.repeat(len(y)), np.tile(y, len(x)), np.outer(x_weights, y_weights).ravel()
    return tuple(torch.as_tensor(part, dtype=like.dtype, device=like.device) for part in rule)


def flat_grid(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The coordinates of every pair, running through y first."""
    return x[:, None].expand(-1, len(y)).flatten(), y.repeat(len(x))


def within_limits(orders: Orders) -> bool:
    return max(orders) <= MAX_QUADRATURE_ORDER and orders[0] * orders[1] <= MAX_QUADRATURE_POINTS


def check_orders(orders: Orders, advice: str) -> None:
    check_limit("quadrature order", max(orders), MAX_QUADRATURE_ORDER, advice)
    check_limit("quadrature points", orders[0] * orders[1], MAX_QUADRATURE_POINTS, advice)


def needed_orders(
    positions: Tensor,
    size: tuple[float, float],
    wavenumber: float,
    polarized: bool,
    basis_phase: tuple[float, float] | None = None,
) -> Tensor:
    """Orders [B, 2] along x and y that integrate each scene [B, N, 3] to a relative error under 1e-8.

    The integrand is one response times another's conjugate or, given `basis_phase`, times a plane
    wave whose phase reaches that many radians at the edge. Four things cost points.

    - Oscillation: Gauss-Legendre's error on exp(jωt) is about the Bessel value J_2n(ω).
    - Curvature of the wavefronts: the error on exp(jat²) is about (a/4)ⁿ/n!.
    - Nearness: 1/R is singular at a complex coordinate, and the error falls as ρ^(−2n) for the
      Bernstein ellipse ρ through it.
    - Nulls: the polarisation factor is a polynomial, of degree 2 in x and 1 in y. Near its null
      the highest term leads, and each degree takes a point. Unless `polarized`, receivers point along
      y, and their only null lies on the y axis.

    tests/channels/random_scenes.py checks the constants.
    """
    # Contiguous coordinates, since torch vectorises nothing else.
    scene = positions.detach().movedim(-1, 0).contiguous()
    depth = scene[2] ** 2
    by_y_axis = (scene[0] ** 2 + depth < 2 * (scene[1].abs() + size[1] / 2) ** 2).any(-1)
    orders = []
    for axis in (0, 1):
        half, other_half = size[axis] / 2, size[1 - axis] / 2
        along, beside = scene[axis], scene[1 - axis].abs()
        nearest = (beside - other_half).clamp_min(0) ** 2 + depth
        farthest = (beside + other_half) ** 2 + depth
        upper, lower = along + half, along - half
        # The extremes, over the aperture, of each receiver's direction cosine along this axis.
        high = upper * (upper**2 + torch.where(upper > 0, nearest, farthest)).rsqrt()
        low = lower * (lower**2 + torch.where(lower < 0, nearest, farthest)).rsqrt()
        if basis_phase is None:
            phase = wavenumber * half * (high.amax(-1) - low.amin(-1))
        else:
            phase = wavenumber * half * torch.maximum(high, -low).amax(-1) + basis_phase[axis]
        semi_axis = ((upper**2 + nearest).sqrt() + (lower**2 + nearest).sqrt()).amin(-1) / (2 * half)
        oscillation = 0.5 * phase + 3.25 * phase ** (1 / 3) + 0.95
        curvature = 1.5 + 6 * (wavenumber * half / (2 * semi_axis)) ** 0.3
        waves = (oscillation**5 + curvature**5) ** (1 / 5)
        # Beside the y axis only x²/R³ is left of a response, and that is a stronger singularity in y.
        nearness = (13 + 3 * axis * by_y_axis) / semi_axis.clamp_min(1).acosh()
        nulls = 2 - axis if polarized else 2 * (1 - axis) * by_y_axis
        orders.append((waves**3 + nearness**3) ** (1 / 3) + nulls)
    # A scene that holds NaN has no right order; any will do, and solvers flag the result.
    return torch.stack(orders, -1).nan_to_num(nan=2.0).clamp(2, 1e9).ceil().long()


def integrate_by_order(
    orders: Tensor | Orders, integrate: Callable[[Tensor | slice, Orders], Tensor], *, contain: bool
) -> Tensor:
    """Run `integrate(samples, orders)` on each group of equal order; results keep the batch's order.

    So one near receiver slows only its own scene, and no scene's rule depends on its batch. A scene
    whose order is beyond the limits gets NaN if `contain`, and is refused otherwise.
    """
    if isinstance(orders, tuple):
        return integrate(slice(None), orders)
    base = 2**30
    keys, permutation = (orders[:, 0] * base + orders[:, 1]).sort()
    distinct, counts = keys.unique_consecutive(return_counts=True)
    pairs = [divmod(key, base) for key in distinct.tolist()]
    for pair in () if contain else pairs:
        check_orders(pair, "A receiver is too near the aperture, or the aperture spans too many wavelengths.")

    def attempt(samples: Tensor | slice, pair: Orders) -> Tensor:
        if within_limits(pair):
            return integrate(samples, pair)
        return torch.full_like(integrate(samples, (2, 2)), torch.nan)

    if len(pairs) == 1:
        return attempt(slice(None), pairs[0])
    groups = zip(permutation.split(counts.tolist()), pairs, strict=True)
    results = join((attempt(*group) for group in groups), len(orders))
    return results.index_select(0, permutation.argsort())
