"""Hand an aperture's Gram matrices to the native kernel, where that pays."""

import numpy as np
import torch
from torch import Tensor

from capatorch.channels.aperture import Aperture
from capatorch.channels.green import Receivers
from capatorch.channels.quadrature import Orders, within_limits
from capatorch.native import policy

# What torch takes for one receiver at one point of a rule.
SECONDS_A_RESPONSE = 2e-8

COMPILE_SECONDS = 4.0

# After `compile()`, the kernel takes whatever would cost torch more than this.
LEAST_SECONDS = 2e-3


def gram_in_kernel(aperture: Aperture, receivers: Receivers, orders: Tensor | Orders) -> Tensor | None:
    """[B, N, N] for receivers in the aperture's own frame, or None if torch should integrate."""
    count, size = receivers.positions.shape[:2]
    if count == 0 or not policy.can_read(part for part in receivers if part is not None):
        return None
    orders = torch.as_tensor(orders, device="cpu").expand(count, 2)
    if not within_limits(tuple(orders.amax(0).tolist())):
        return None
    seconds = int(orders.prod(1).sum()) * size * SECONDS_A_RESPONSE

    def is_ready() -> bool:
        from capatorch.native import cache, gram

        return cache.is_ready(gram.integrate, np.dtype(np.float64))

    asked = policy.process.asked and seconds > LEAST_SECONDS
    if not (asked or policy.pays(seconds * policy.repeats(), COMPILE_SECONDS, is_ready)):
        return None
    try:
        from capatorch.native.gram import aperture_gram

        return aperture_gram(aperture, receivers, orders, seconds / count / 6)
    except ImportError as error:
        policy.give_up(error)
        return None
