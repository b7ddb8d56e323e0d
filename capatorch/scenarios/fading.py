"""Random channel matrices."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from capatorch._utils.arguments import broadcast, positive_number, require, whole_number
from capatorch._utils.limits import MAX_ELEMENTS, check_channel_size, check_limit, check_size
from capatorch.problem import Problem
from capatorch.scenarios.base import BaseScenario
from capatorch.scenarios.draws import EAVESDROPPERS, USERS, complex_normal, uniform
from capatorch.uncertainty import ChannelError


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
        user_antennas: of each user. They share its gain and line of sight, and fade independently.
        eavesdropper_antennas: the same for each eavesdropper.
        mmse_estimates: the variances of a `ChannelError` are shares of each receiver's gain, and its
            estimate keeps the rest. The truth then has the gain $g$ whatever the error, and a variance of
            1 is an unknown channel. By default the error adds to a channel of gain $g$.

    Examples:
        >>> ct.FadingScenario(num_antennas=32, power="20 dB").sample(5).channels.shape
        torch.Size([5, 11, 32])
    """

    num_antennas: int = 16
    rician_factor: float = 0.0
    gain_spread_db: float = 0.0
    user_antennas: int = 1
    eavesdropper_antennas: int = 1
    mmse_estimates: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_limit("num_antennas", whole_number("num_antennas", self.num_antennas, 1), MAX_ELEMENTS)
        positive_number("rician_factor", self.rician_factor, allow_zero=True)
        positive_number("gain_spread_db", self.gain_spread_db, allow_zero=True)
        whole_number("user_antennas", self.user_antennas, 1)
        whole_number("eavesdropper_antennas", self.eavesdropper_antennas, 1)
        check_size((), self._num_rows)
        if not isinstance(self.mmse_estimates, bool):
            raise TypeError(f"mmse_estimates must be True or False, not {self.mmse_estimates!r:.60}")
        if self.mmse_estimates and self.uncertainty is not None:
            _check_shares(self.problem_options()["uncertainty"])

    def problem_options(self) -> dict[str, Any]:
        antennas = {name: getattr(self, name) for name in ("user_antennas", "eavesdropper_antennas")}
        return super().problem_options() | {name: count for name, count in antennas.items() if count != 1}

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
        check_channel_size(num_drops * self._num_rows * self.num_antennas)
        options, channels, variances = self.problem_options(), [], {}
        shrinks = self.mmse_estimates and self.uncertainty is not None
        for role, name, count, antennas in (
            (USERS, "user_variance", self.num_users, self.user_antennas),
            (EAVESDROPPERS, "eavesdropper_variance", self.num_eavesdroppers, self.eavesdropper_antennas),
        ):
            width = 3 + 2 * antennas * self.num_antennas + (antennas > 1)
            draws = uniform(seed, role, count, num_drops, width, first_drop)
            amplitude = 10 ** (-self.gain_spread_db * draws[..., 2] / 20)
            if shrinks:
                share = getattr(options["uncertainty"], name).to(amplitude)
                share = broadcast(name, share, amplitude.shape, "its last axis runs over receivers")
                variances[name], amplitude = share * amplitude.square(), amplitude * (1 - share).sqrt()
            rows = (self._fading(draws, antennas) * amplitude[..., None, None]).flatten(1, 2)
            channels.append(rows.to(device, dtype.to_complex()))
        if shrinks:
            options["uncertainty"] = ChannelError(**variances)
        return Problem.from_channels(*channels, **options)

    @property
    def _num_rows(self) -> int:
        return self.num_users * self.user_antennas + self.num_eavesdroppers * self.eavesdropper_antennas

    def _fading(self, draws: Tensor, antennas: int) -> Tensor:
        """[B, receivers, antennas, M] at unit gain. A receiver's antennas are a half-wavelength line too."""
        departure, offset, arrival = draws[..., [0, 1, -1], None, None].unbind(-3)
        phase = 2 * math.pi * offset + _phase_step(departure) * torch.arange(self.num_antennas)
        direct = torch.exp(1j * (phase + _phase_step(arrival) * torch.arange(antennas)[:, None]))
        pairs = draws[..., 3 : 3 + 2 * antennas * self.num_antennas]
        scattered = complex_normal(pairs.unflatten(-1, (antennas, self.num_antennas, 2)))
        return (math.sqrt(self.rician_factor) * direct + scattered) / math.sqrt(1 + self.rician_factor)


def _phase_step(share: Tensor) -> Tensor:
    """Between neighbouring antennas, for an angle at this share of the way from −60° to 60°."""
    return math.pi * torch.sin((2 * share - 1) * math.pi / 3)


def _check_shares(errors: Any) -> None:
    variances = ("user_variance", "eavesdropper_variance")
    if type(errors) is not ChannelError or any(
        getattr(errors, name) is not None for name in ("user_covariance", "eavesdropper_covariance")
    ):
        raise ValueError("mmse_estimates needs a ChannelError that is given by variances")
    for name in variances:
        require(
            name, getattr(errors, name) <= 1, "must be at most 1 with mmse_estimates, as a share of the gain"
        )
