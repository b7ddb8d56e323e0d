"""What a tweak may know about each user. Nothing here depends on units or on the order of receivers."""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.tensors import diagonal
from capatorch.optim.beams import Beams, power_merit
from capatorch.optim.selection import nulling_cost, overlap

# Stored weights read these by position, so a change needs a new checkpoint format.
FEATURES = (
    "sinr",
    "power",
    "leakage",
    "interference",
    "beam_gain",
    "interference_price",
    "nulling_cost",
    "snr",
    "weight",
    "num_users",
    "silencing_gain",
    "silencing_rank",
    "merit",
)


class Setting(NamedTuple):
    """What no layer changes.

    Attributes:
        num_users: [B, 1], 1 / Σ b²: K for equal weights, and blind to users of zero weight.
        scales: [B, 1, 7], which lift the features that fall as 1/K and matter well below their mean.
        features: [B, K, 3], the constant ones.
    """

    num_users: Tensor
    scales: Tensor
    features: Tensor

    @classmethod
    def of(cls, gram: Tensor, weights: Tensor) -> "Setting":
        snr = diagonal(gram).real[:, : weights.shape[1]]
        count = (weights * weights).sum(1, keepdim=True).clamp_min(1e-6).reciprocal()
        one, small, large = torch.ones_like(count), count * 3, count * 30
        constant = torch.stack([snr, weights * small, count.expand_as(snr)], 2).log1p() / 4
        return cls(count, torch.stack([one, large, one, one, one, large, small], 2), constant)


def describe(beams: Beams, weights: Tensor, setting: Setting) -> tuple[Tensor, Tensor]:
    """The features [B, K, F] named in `FEATURES`, and the users' overlap [B, K, K]. See docs/method.md."""
    overlaps = overlap(beams)
    freed = nulling_cost(beams, overlaps)
    moving = beams.sinr, beams.power, beams.leaked, beams.interference, beams.directions.own
    logarithms = (torch.stack([*moving, beams.interference_price, freed], 2) * setting.scales).log1p()
    cost = torch.addcmul(freed, beams.power_price, beams.power)
    secrecy = logarithms.select(2, 0) - logarithms.select(2, 2)
    gain = (torch.addcmul(cost, weights, secrecy, value=-1) * setting.num_users).unsqueeze(2)
    # 1 for the user whom it pays most to silence, since two rivals must not both give way.
    rank = (gain - gain.amax(1, keepdim=True)).exp().square()
    merit = power_merit(beams).clamp(1 / 20, 20).log().unsqueeze(2)
    return torch.cat([logarithms / 4, setting.features, gain.clamp(-2, 2), rank, merit], 2), overlaps
