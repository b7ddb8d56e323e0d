"""Random numbers that a larger draw extends and does not change."""

import math

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.arguments import whole_number

USERS, EAVESDROPPERS, SCATTERERS = range(3)


def uniform(seed: int, role: int, count: int, num_drops: int, width: int, first_drop: int) -> Tensor:
    """Uniform numbers [num_drops, count, width]. Each of the `count` receivers has its own stream."""
    values, skipped = np.empty((num_drops, count, width)), whole_number("first_drop", first_drop, 0) * width
    for index in range(count):
        bits = np.random.PCG64([role, index, seed]).advance(skipped)
        values[:, index] = np.random.Generator(bits).random((num_drops, width))
    return torch.from_numpy(values)


def complex_normal(pairs: Tensor) -> Tensor:
    """CN(0, 1) from pairs of uniform numbers [..., 2]."""
    return torch.polar((-torch.log1p(-pairs[..., 0])).sqrt(), 2 * math.pi * pairs[..., 1])
