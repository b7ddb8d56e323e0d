"""Hand an aperture's Gram matrices to the native kernel, where that pays."""

import math

import numpy as np
import torch
from torch import Tensor

from capatorch.channels.aperture import Aperture
from capatorch.channels.green import Receivers
from capatorch.channels.quadrature import Orders, gauss_legendre, within_limits
from capatorch.native import policy

# A response, of one receiver at one point of a rule, in the units of work of `policy.pays`.
WORK_A_RESPONSE = 0.15

# Beside a compiled solver Numba is loaded anyway, so the kernel takes any batch of more responses than this.
FEWEST_RESPONSES = 1e5

DOUBLE = np.dtype(np.float64)


def gram_in_kernel(aperture: Aperture, receivers: Receivers, orders: Tensor | Orders) -> Tensor | None:
    """[B, N, N] for receivers in the aperture's own frame, or None if torch should integrate."""
    count, size = receivers.positions.shape[:2]
    # A user's subclass may integrate in its own way.
    is_ours = type(aperture).__module__.startswith("capatorch.")
    if count == 0 or not is_ours or not policy.can_read(part for part in receivers if part is not None):
        return None
    orders = torch.as_tensor(orders, device="cpu").expand(count, 2)
    if not within_limits(tuple(orders.amax(0).tolist())):
        return None
    responses = int(orders.prod(1).sum()) * size

    def is_ready() -> bool:
        from capatorch.native import gram
        from capatorch.native.compiler import cache

        return cache.is_ready(gram.integrate, DOUBLE)

    is_wanted = policy.compiled_solvers and responses > FEWEST_RESPONSES and policy.numba_loads()
    if not (is_wanted or policy.pays(responses * WORK_A_RESPONSE * policy.repeats(), is_ready)):
        return None
    try:
        return _integrate(aperture, receivers, orders, responses * size / count)
    except policy.KernelError as error:
        policy.warn_of(error)
        return None


def _integrate(aperture: Aperture, receivers: Receivers, orders: Tensor, work: float) -> Tensor:
    """With `orders` [B, 2] points along x and y, and about `work` multiply-adds for a scene."""
    from capatorch.native.compiler.launch import launch
    from capatorch.native.gram import KERNEL, Scenes

    positions = receivers.positions.detach().double()
    distinct = orders.flatten().bincount().nonzero().flatten().tolist()
    nodes, weights = zip(*(gauss_legendre(order, 1, positions) for order in distinct), strict=True)
    starts = np.zeros(distinct[-1] + 1, np.int64)
    starts[distinct] = np.cumsum(distinct) - distinct
    scenes = Scenes(
        positions=positions.numpy(force=True),
        polarization=receivers.unit_vectors().to(positions).expand_as(positions).numpy(force=True),
        orders=orders.numpy(),
        starts=starts,
        nodes=torch.cat(nodes).numpy(),
        root_weights=torch.cat(weights).sqrt().numpy(),
        width=float(aperture.width),
        height=float(aperture.height),
        wavelength=float(aperture.wavelength),
        gain=math.sqrt(aperture.width * aperture.height) * aperture.impedance / (2 * aperture.wavelength),
    )
    count, size = positions.shape[:2]
    gram = np.empty((count, size, size), np.complex128)
    launch(KERNEL, (scenes, gram), (0, size, 0), DOUBLE, count, (work, work))
    return torch.from_numpy(gram).to(receivers.positions.dtype.to_complex())
