"""Multipath through point scatterers."""

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, broadcast, to_tensor
from capatorch._utils.limits import MAX_SCATTERERS, check_limit
from capatorch._utils.tensors import identity, widen
from capatorch.channels.array import Array
from capatorch.channels.green import Receivers, reradiation


class Scatterers:
    """Point scatterers at `positions` [..., L, 3] with complex `amplitudes` [..., L] in metres.

    A scatterer re-radiates the field E that reaches it as a · exp(−j2πR/λ)/R · (transverse part of E),
    so its radar cross-section is 4π|a|². Paths bounce once.

    Examples:
        >>> aperture = ct.ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9)
        >>> wall = ct.Scatterers([[2, 1, 10], [-4, 0, 12]], [1.0, 0.5j])
        >>> ct.Problem.from_positions(aperture, [[1, 2, 20]], power=1e-4, noise=1.0, scatterers=wall)
        Problem(batch_shape=[], num_users=1, num_eavesdroppers=0, dtype=torch.complex128, device=cpu)
    """

    def __init__(self, positions: TensorLike, amplitudes: TensorLike) -> None:
        self.positions = to_tensor("scatterers' positions", positions)
        shape = self.positions.shape
        if len(shape) < 2 or shape[-1] != 3:
            raise ValueError(f"scatterers' positions must have shape [..., L, 3], not {list(shape)}")
        check_limit("scatterers", shape[-2], MAX_SCATTERERS)
        values = to_tensor("scatterers' amplitudes", amplitudes, allow_complex=True)
        values = values.to(self.positions.device, self.positions.dtype.to_complex())
        self.amplitudes = broadcast("scatterers' amplitudes", values, shape[:-1], "one for each scatterer")


def expand_paths(array: Array, receivers: Receivers, scatterers: Scatterers) -> tuple[Receivers, Tensor]:
    """Write multipath as line of sight: h = mixing @ h_probes, with mixing [..., N, N + 3L].

    The probes are the receivers and three crossed antennas at each scatterer. So any array that
    knows line of sight knows multipath.
    """
    positions, directions = receivers.positions, receivers.unit_vectors()
    batch, num_receivers = positions.shape[:-2], positions.shape[-2]
    offsets = widen(positions)[..., :, None, :] - widen(scatterers.positions)[..., None, :, :]
    spreading = reradiation(offsets, array.wavelength).to(scatterers.amplitudes.dtype)
    bounces = (directions[..., None, :, None] * spreading).sum(-2) * scatterers.amplitudes[..., None, :, None]
    direct = identity(num_receivers, bounces).expand(*batch, -1, -1)
    crossed = identity(3, positions).repeat(*batch, scatterers.positions.shape[-2], 1)
    probes = Receivers(
        torch.cat([positions, scatterers.positions.repeat_interleave(3, -2)], -2),
        torch.cat([directions, crossed], -2),
    )
    return probes, torch.cat([direct, bounces.flatten(-2)], -1)
