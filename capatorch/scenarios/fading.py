"""Random channel matrices."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from capatorch._utils.arguments import positive_number, whole_number
from capatorch._utils.limits import MAX_ELEMENTS, check_channel_size, check_limit
from capatorch.problem import Problem
from capatorch.scenarios.base import BaseScenario
from capatorch.scenarios.draws import EAVESDROPPERS, USERS, complex_normal, uniform


@dataclass(frozen=True, kw_only=True)
class FadingScenario(BaseScenario):
    r"""Rayleigh or Rician channels of unit mean gain from a half-wavelength linear array.

    $$h_m = \sqrt{\frac{g}{1 + \kappa}} \left(\sqrt\kappa \, e^{j (\phi + \pi m \sin\theta)} + w_m\right),
    \qquad w_m \sim \mathcal{CN}(0, 1).$$

    It also has the fields of `BaseScenario`. `power` / `noise`, by default 10 / 1, is the mean SNR from
    one antenna.

    Args:
        num_antennas: M.
        rician_factor: $\kappa$, line-of-sight power over scattered power, not in dB; 0 is Rayleigh fading.
            The line of sight leaves at an angle $\theta$ uniform within ±60° of broadside.
        gain_spread_db: each receiver's mean gain $g$ is drawn uniformly from this many dB below 1.

    Examples:
        >>> ct.FadingScenario(num_antennas=32, power="20 dB").sample(5).channels.shape
        torch.Size([5, 11, 32])
    """

    num_antennas: int = 16
    rician_factor: float = 0.0
    gain_spread_db: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_limit("num_antennas", whole_number("num_antennas", self.num_antennas, 1), MAX_ELEMENTS)
        positive_number("rician_factor", self.rician_factor, allow_zero=True)
        positive_number("gain_spread_db", self.gain_spread_db, allow_zero=True)

    def sample(
        self,
        num_drops: int,
        *,
        seed: int = 0,
        dtype: torch.dtype = torch.complex128,
        device: torch.device | str = "cpu",
        first_drop: int = 0,
    ) -> Problem:
        """A batch of `num_drops` problems. A seed gives the same drops on every device.

        `first_drop` skips that many, so that a large draw can be made in parts.
        """
        self._check_draw(num_drops, seed, dtype)
        check_channel_size(num_drops * (self.num_users + self.num_eavesdroppers) * self.num_antennas)
        users, eavesdroppers = (
            self._channels(seed, role, count, num_drops, first_drop).to(device, dtype.to_complex())
            for role, count in ((USERS, self.num_users), (EAVESDROPPERS, self.num_eavesdroppers))
        )
        return Problem.from_channels(users, eavesdroppers, **self.problem_options())

    def _channels(self, seed: int, role: int, count: int, num_drops: int, first_drop: int) -> Tensor:
        draws = uniform(seed, role, count, num_drops, 3 + 2 * self.num_antennas, first_drop)
        angle, offset, loss = draws[..., :3, None].unbind(-2)
        phase_step = math.pi * torch.sin((2 * angle - 1) * math.pi / 3)
        direct = torch.exp(1j * (2 * math.pi * offset + phase_step * torch.arange(self.num_antennas)))
        scattered = complex_normal(draws[..., 3:].unflatten(-1, (self.num_antennas, 2)))
        fading = (math.sqrt(self.rician_factor) * direct + scattered) / math.sqrt(1 + self.rician_factor)
        return fading * 10 ** (-self.gain_spread_db * loss / 20)
