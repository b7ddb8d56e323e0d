"""Random numbers that a larger draw extends and does not change."""

import math

import numpy as np
import torch
from torch import Tensor

USERS, EAVESDROPPERS, SCATTERERS = range(3)


def uniform(seed: int, role: int, count: int, num_drops: int, width: int) -> Tensor:
    """Uniform numbers [num_drops, count, width]. Each of the `count` receivers has its own stream."""
    values = np.empty((num_drops, count, width))
    for index in range(count):
        values[:, index] = np.random.default_rng([role, index, seed]).random((num_drops, width))
    return torch.from_numpy(values)


def complex_normal(pairs: Tensor) -> Tensor:
    """CN(0, 1) from pairs of uniform numbers [..., 2]."""
    return torch.polar((-torch.log1p(-pairs[..., 0])).sqrt(), 2 * math.pi * pairs[..., 1])
