"""What currents deliver under a problem's objective: a figure to compare solvers by, and one to climb."""

import math
from collections.abc import Iterable, Iterator
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch.constraints import Constraint, PerGroup, ReceivedPower, SecrecyRate, Usage
from capatorch.delivery import deliver
from capatorch.draws import criterion_weights
from capatorch.metrics import Score
from capatorch.objectives import EnergyEfficiency, MaxMin, MinPower, Objective, ProportionalFair, SumRate
from capatorch.problem import Problem
from capatorch.solution import Solution, Status

# Below this secrecy rate, in bit/s/Hz, proportional fairness sees one that is positive and still has a slope.
SMALL_RATE = 0.05
# The cost of missing a whole floor, in nepers of power. The larger it is, the fewer floors are missed.
FLOOR_PENALTY = 10.0
# The same for a constraint's bound, in nepers of the objective.
BOUND_PENALTY = 2.0
# Training aims this share above the floors. Aimed right at them, it would end on either side.
FLOOR_MARGIN = 0.02
# By default, training draws this many truths for a mean rate, and this many beyond an outage rate.
MEAN_DRAWS = 32
TAIL_DRAWS = 8

LABELS = {
    SumRate: "WSSR in bit/s/Hz",
    MaxMin: "max-min secrecy rate in bit/s/Hz",
    ProportionalFair: "geometric mean of the secrecy rates in bit/s/Hz",
    EnergyEfficiency: "WSSR per unit of power",
    MinPower: "power saved in dB",
}
OTHER_LABEL = "value of the objective"


class Truths(NamedTuple):
    """The fresh truths on which currents are scored under uncertainty.

    Attributes:
        num_draws: for each drop; None for as few as give a useful gradient.
        seed: picks them.
        smooth: estimate a quantile from the draws around it, whose gradient is far less noisy.
    """

    num_draws: int | None = 1000
    seed: int = 0
    smooth: bool = False


def has_floors(problem: Problem) -> bool:
    return problem.objective.rate_floors() is not None or any(map(_can_be_missed, problem.constraints))


def merit_label(problems: Iterable[Problem]) -> str:
    problems = list(problems)
    labels = {LABELS.get(type(problem.objective), OTHER_LABEL) for problem in problems}
    label = labels.pop() if len(labels) == 1 else OTHER_LABEL
    outages = {problem.outage for problem in problems if problem.uncertainty is not None}
    if outages:
        outage = outages.pop() if len(outages) == 1 else None
        label = f"delivered {label}" + ("" if outage is None else f" at {100 * outage:g}% outage")
    if any(_can_be_missed(each) for problem in problems for each in problem.constraints):
        label += " (0 if a floor is missed)"
    return label


class Delivery(NamedTuple):
    """A score in which a sample that failed has spent the whole budget for no rate.

    Attributes:
        margins: [..., K], rate − leakage, which is negative for an insecure user. Under uncertainty it is
            the criterion's rate over fresh truths.
        wssr: [...].
        power: [...], of beams and artificial noise together.
        budget: [...].
        weights: [..., K].
        objective: the problem's.
        bounds: the use of each constraint that scaling the currents down cannot keep.
    """

    margins: Tensor
    wssr: Tensor
    power: Tensor
    budget: Tensor
    weights: Tensor
    objective: Objective
    bounds: tuple[Usage, ...] = ()

    @classmethod
    def of(cls, solution: Solution, truth: Problem, truths: Truths) -> "Delivery":
        """On the receivers of `truth`, or on `truths` around them if it has an uncertainty."""
        score: Score = solution if solution.problem is truth else solution.evaluate(truth)
        failed = (solution.status == Status.FAILED) | score.wssr.isnan()
        margins, wssr = score.rates - score.leakage, score.wssr
        if truth.uncertainty is not None:
            margins = _criterion(solution, score, truth, truths)
            wssr = (truth.weights * margins.relu()).sum(-1)
        margins, budget = margins.masked_fill(failed[..., None], 0.0), solution.problem.power
        return cls(
            margins,
            wssr.masked_fill(failed, 0.0),
            torch.where(failed, budget, score.power.sum(-1) + score.artificial_noise_power),
            budget,
            truth.weights,
            truth.objective,
            tuple(_bounds(solution, margins)),
        )

    def merit(self) -> Tensor:
        """[...], what `merit_label` names. More is better, and only a user's objective can be negative."""
        if isinstance(self.objective, MinPower):
            value = (-10 * self._used_share().log10()).relu()
        else:
            value = self.wssr if type(self.objective) is SumRate else self._value(self.margins.relu())
        value = value.masked_fill(value.isnan(), -torch.inf)
        return value.where(self.meets_floors(), value.clamp_max(0))

    def utility(self, *, relative: bool) -> Tensor:
        """[...], the objective's value, changed only where its gradient would not lead anywhere.

        With `relative` the gradient is that of a logarithm, so that drops of any SNR count alike.
        """
        utility = self._objective_utility(relative)
        if not self.bounds:
            return utility
        penalty = BOUND_PENALTY * torch.cat([_violation(usage) for usage in self.bounds], -1).sum(-1)
        is_logarithm = relative or isinstance(self.objective, MinPower)
        return utility - (penalty if is_logarithm else penalty * (1 + utility.detach().abs()))

    def _objective_utility(self, relative: bool) -> Tensor:
        if isinstance(self.objective, MinPower):
            # Always a logarithm, or the penalty's balance would depend on how generous the budget is.
            worse_than_any_met = FLOOR_PENALTY * FLOOR_MARGIN * self.weights.shape[-1]
            cost = self._used_share().log().where(self.meets_floors(), worse_than_any_met)
            return -cost - FLOOR_PENALTY * self._shortfall().sum(-1)
        if isinstance(self.objective, ProportionalFair):
            continued = SMALL_RATE**2 / (2 * SMALL_RATE - self.margins.clamp_max(SMALL_RATE))
            value = self._value(self.margins.where(self.margins > SMALL_RATE, continued))
            return value.clamp_min(torch.finfo(value.dtype).tiny).log() if relative else value
        if type(self.objective) is SumRate:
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
        """[...], true throughout if neither the objective nor a constraint has any."""
        missed = self.objective.missed(self.margins.relu())
        met = torch.ones_like(self.wssr, dtype=torch.bool) if missed is None else ~missed
        for usage in self.bounds:
            met = met & usage.met
        return met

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


def _criterion(solution: Solution, score: Score, problem: Problem, truths: Truths) -> Tensor:
    """[B, K], each user's mean or outage rate, continued below zero so that an insecure user has a slope."""
    outage = problem.outage
    count = truths.num_draws or (
        MEAN_DRAWS if outage is None else math.ceil(TAIL_DRAWS / min(outage, 1 - outage))
    )
    delivered = deliver(problem, solution.transmission, score, count, truths.seed)
    if outage is not None and not truths.smooth:
        return delivered.quantile(outage)
    secrecy = (delivered.rates - delivered.leakage).transpose(0, 1).nan_to_num()
    return (criterion_weights(secrecy, outage) * secrecy).sum(1)


def _can_be_missed(constraint: Constraint) -> bool:
    return constraint.at_least is not None or not isinstance(constraint, PerGroup | ReceivedPower)


def _bounds(solution: Solution, margins: Tensor) -> Iterator[Usage]:
    constraints = solution.problem.constraints
    for constraint in constraints:
        if isinstance(constraint, SecrecyRate):
            # A floor of zero is none, so an insecure user meets it.
            yield Usage(margins.where(constraint.at_least > 0, 1.0), None, constraint.at_least)
    measured = [_can_be_missed(each) and not isinstance(each, SecrecyRate) for each in constraints]
    if any(measured):
        for constraint, usage in compress(
            zip(constraints, solution.constraint_usage(), strict=True), measured
        ):
            yield usage._replace(at_most=None) if isinstance(constraint, ReceivedPower) else usage


def _violation(usage: Usage) -> Tensor:
    """[..., J], by how much the value misses its bounds and their margin, as a share of each bound."""
    total = torch.zeros_like(usage.value)
    for bound, sign in ((usage.at_most, 1), (usage.at_least, -1)):
        if bound is not None:
            excess = sign * (usage.value.nan_to_num() - bound) / bound.abs().where(bound != 0, 1.0)
            total = total + (excess + FLOOR_MARGIN).relu()
    return total
