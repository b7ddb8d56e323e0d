r"""The exponential method of multipliers (Bertsekas, Constrained Optimization, 1982, chapter 5).

The worst coalition, the tightest upper limit, and the worst user or floor are each a maximum, and the optimum
usually lies on its kink. Each is replaced by

$$\frac{1}{\rho} \log \sum_j \pi_j e^{\rho x_j},$$

whose multipliers $\pi$ sum to 1. Its derivatives in the $x_j$, the *shares*, also sum to 1. Once the smooth
problem is nearly solved, the shares become the new multipliers. These converge to the Lagrange multipliers,
and the smooth maximum then equals the true one at a finite sharpness $\rho$.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.tensors import negligible

FIRST_SHARPNESS = 2.0
LAST_SHARPNESS = 64.0
# The sharpness grows by this factor at an update that finds the drift above this share of the last one's.
SHARPENING, SLOW_SHARE = 1.5, 0.4
# No multiplier falls below this share of itself at once. With a multiplier of zero, the next step would
# leak freely to that coalition, or ignore that limit.
LEAST_SHARE = 0.1


class Shares(NamedTuple):
    """Multipliers, or the shares that they give at one point.

    Attributes:
        coalitions: [B, T, C, K], over the coalitions that overhear each user.
        limits: [B, J], over the `Reception.loads`.
        terms: [B, n], over the objective's terms and then the floors' margins.
    """

    coalitions: Tensor
    limits: Tensor
    terms: Tensor


class Anchors(NamedTuple):
    """What the merit function takes from the point of the last update.

    Attributes:
        knees: [B, K], the rates below which the objective goes on as a straight line.
        target: [B], the value of the objective's terms that counts as a margin of zero.
        unit: [B], about what those terms change by as the power grows e-fold.
        rate_units: [B, K], the same for the logarithm of each user's rate.
    """

    knees: Tensor
    target: Tensor
    unit: Tensor
    rate_units: Tensor


class Multipliers(NamedTuple):
    """All that fixes the merit function between two updates.

    Attributes:
        shares: the multipliers π.
        sharpness: [B], ρ.
        served: [B, K], the users whose rates count. The stream of anyone else may stay, as a jammer.
        discount: [B], what the objective's margins are multiplied by. It falls below 1 where the floors are
            so costly that their multipliers would otherwise leave the objective under half of the sum.
        drift: [B], the `Merit.drift` at the last update.
        updates: [B], how many there have been.
    """

    shares: Shares
    sharpness: Tensor
    served: Tensor
    anchors: Anchors
    discount: Tensor
    drift: Tensor
    updates: Tensor


def soft_maximum(values: Tensor, multipliers: Tensor, sharpness: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The smooth maximum of `values` along `dim`, which is kept, and the shares."""
    if values.shape[dim] == 1:
        return values, multipliers
    sharpness, top = sharpness.view(-1, *[1] * (values.ndim - 1)), values.detach().amax(dim, keepdim=True)
    shares = multipliers * (sharpness * (values - top)).exp()
    total = shares.sum(dim, keepdim=True)
    return top + total.log() / sharpness, shares / total


def next_multipliers(shares: Shares, old: Shares) -> Shares:
    def follow(new: Tensor, previous: Tensor, dim: int) -> Tensor:
        if new.shape[dim] <= 1:
            return previous
        new = new.maximum(previous * LEAST_SHARE).clamp_min(torch.finfo(new.dtype).eps)
        return new / new.sum(dim, keepdim=True)

    return Shares(*map(follow, shares, old, (2, 1, 1)))


def divergence(shares: Tensor, multipliers: Tensor, dim: int) -> Tensor:
    """Jeffreys' divergence. Over the sharpness, it is about what an update changes the smooth maximum by."""
    tiny = negligible(shares)
    return ((shares - multipliers) * ((shares + tiny) / (multipliers + tiny)).log()).sum(dim)
