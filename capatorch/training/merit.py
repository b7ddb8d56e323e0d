"""What currents deliver under a problem's objective: a figure to compare solvers by, and one to climb."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch.metrics import Score
from capatorch.objectives import EnergyEfficiency, MaxMin, MinPower, Objective, ProportionalFair, SumRate
from capatorch.problem import Problem
from capatorch.solution import Status

# Below this secrecy rate, in bit/s/Hz, proportional fairness sees one that is positive and still has a slope.
SMALL_RATE = 0.05
# The cost of missing a whole floor, in nepers of power. The larger it is, the fewer floors are missed.
FLOOR_PENALTY = 10.0
# Training aims this share above the floors. Aimed right at them, it would end on either side.
FLOOR_MARGIN = 0.02

LABELS = {
    SumRate: "WSSR in bit/s/Hz",
    MaxMin: "max-min secrecy rate in bit/s/Hz",
    ProportionalFair: "geometric mean of the secrecy rates in bit/s/Hz",
    EnergyEfficiency: "WSSR per unit of power",
    MinPower: "power saved in dB",
}
OTHER_LABEL = "value of the objective"


def merit_label(objective: Objective) -> str:
    return LABELS.get(type(objective), OTHER_LABEL)


def common_label(labels: Iterable[str]) -> str:
    distinct = set(labels)
    return distinct.pop() if len(distinct) == 1 else OTHER_LABEL


class Delivery(NamedTuple):
    """A score in which a sample that failed has spent the whole budget for no rate.

    Attributes:
        margins: [..., K], rate − leakage, which is negative for an insecure user.
        wssr: [...].
        power: [...], of beams and artificial noise together.
        budget: [...].
        weights: [..., K].
        objective: the problem's.
    """

    margins: Tensor
    wssr: Tensor
    power: Tensor
    budget: Tensor
    weights: Tensor
    objective: Objective

    @classmethod
    def of(cls, score: Score, status: Tensor, truth: Problem, budget: Tensor) -> "Delivery":
        failed = (status == Status.FAILED) | score.wssr.isnan()
        return cls(
            (score.rates - score.leakage).masked_fill(failed[..., None], 0.0),
            score.wssr.masked_fill(failed, 0.0),
            torch.where(failed, budget, score.power.sum(-1) + score.artificial_noise_power),
            budget,
            truth.weights,
            truth.objective,
        )

    def merit(self) -> Tensor:
        """[...], what `merit_label` names. More is better, and only a user's objective can be negative."""
        if isinstance(self.objective, SumRate):
            return self.wssr
        if isinstance(self.objective, MinPower):
            return torch.where(self.meets_floors(), -10 * self._used_share().log10(), 0.0).relu()
        value = self._value(self.margins.relu())
        return value.masked_fill(value.isnan(), -torch.inf)

    def utility(self, *, relative: bool) -> Tensor:
        """[...], the objective's value, changed only where its gradient would not lead anywhere.

        With `relative` the gradient is that of a logarithm, so that drops of any SNR count alike.
        """
        if isinstance(self.objective, MinPower):
            # Always a logarithm, or the penalty's balance would depend on how generous the budget is.
            worse_than_any_met = FLOOR_PENALTY * FLOOR_MARGIN * self.weights.shape[-1]
            cost = self._used_share().log().where(self.meets_floors(), worse_than_any_met)
            return -cost - FLOOR_PENALTY * self._shortfall().sum(-1)
        if isinstance(self.objective, ProportionalFair):
            continued = SMALL_RATE**2 / (2 * SMALL_RATE - self.margins.clamp_max(SMALL_RATE))
            value = self._value(self.margins.where(self.margins > SMALL_RATE, continued))
            return value.clamp_min(torch.finfo(value.dtype).tiny).log() if relative else value
        if isinstance(self.objective, SumRate):
            value = self.wssr
        else:
            value = self._value(self.margins if isinstance(self.objective, MaxMin) else self.margins.relu())
        if not relative:
            return value
        # What a WSSR of 1 bit/s/Hz is worth.
        unit: Tensor | float = 1.0
        if isinstance(self.objective, EnergyEfficiency):
            unit = (self._value(torch.ones_like(self.margins)) / self.weights.sum(-1)).detach()
        return value / (value.detach().abs() + unit)

    def meets_floors(self) -> Tensor:
        """[...], true throughout for an objective that has none."""
        missed = self.objective.missed(self.margins.relu())
        return torch.ones_like(self.wssr, dtype=torch.bool) if missed is None else ~missed

    def _value(self, rates: Tensor) -> Tensor:
        return self.objective.value(rates, self.power, self.weights)

    def _used_share(self) -> Tensor:
        return (self.power / self.budget).clamp_min(torch.finfo(self.power.dtype).eps ** 2)

    def _shortfall(self) -> Tensor:
        """[..., K], as a share of each floor."""
        assert isinstance(self.objective, MinPower)
        floors = self.objective.floors
        return (
            ((1 + FLOOR_MARGIN) * floors - self.margins).relu() * (floors > 0) / floors.where(floors > 0, 1.0)
        )
