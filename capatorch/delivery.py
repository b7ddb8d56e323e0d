"""What currents that were designed on an estimate deliver in the truth."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._model import checked_probability
from capatorch._utils.arguments import TensorLike, broadcast, to_tensor_like
from capatorch._utils.batching import chunks, flatten_batch, join
from capatorch._utils.limits import MAX_GRAM_ENTRIES, check_limit
from capatorch.draws import Draws, check_tail, criterion_weights, design_draws, draw_fields
from capatorch.metrics import Score, score_streams
from capatorch.objectives import SUM_RATE
from capatorch.problem import Problem
from capatorch.transmission import Transmission

# The truths that are scored at once hold about this many channel entries.
ENTRIES_AT_ONCE = 2**19
DRAWS_AT_ONCE = 250
# Rate floors are judged on this multiple of the usual draws of a design.
FLOOR_DRAWS = 4


class Summary(NamedTuple):
    """One secrecy rate for each user [..., K], its weighted sum [...] and the objective's value [...]."""

    secrecy_rates: Tensor
    wssr: Tensor
    value: Tensor


@dataclass(eq=False, repr=False)
class Delivered(Score):
    """A `Score` in each of T truths: every tensor has a leading axis of draws.

    Examples:
        >>> errors = ct.uncertainty.ChannelError(eavesdropper_variance=0.1)
        >>> problem = ct.FadingScenario(num_users=2).sample(3).replace(uncertainty=errors)
        >>> delivered = ct.AcceleratedFP()(problem).delivered(num_draws=500)
        >>> delivered.wssr.shape, delivered.mean().wssr.shape, delivered.outage_probability(1.0).shape
        (torch.Size([500, 3]), torch.Size([3]), torch.Size([3, 2]))
    """

    problem: Problem

    def quantile(self, probability: float) -> Tensor:
        """[..., K], the secrecy rate that each user falls below with this probability."""
        count = len(self.rates)
        check_tail(count, checked_probability("probability", probability))
        place = probability * (count - 1)
        # Not `torch.quantile`, which refuses large tensors.
        ordered = self.secrecy_rates.sort(0).values
        return torch.lerp(ordered[int(place)], ordered[int(place) + 1], place - int(place))

    def outage_probability(self, rate: TensorLike) -> Tensor:
        """[..., K], the share of truths in which each user's secrecy rate is below `rate` in bit/s/Hz."""
        rates = self.secrecy_rates
        rate = broadcast("rate", to_tensor_like("rate", rate, rates), rates.shape[1:], "one for each user")
        return (rates < rate).to(rates.dtype).mean(0) + 0 * rates[0].detach()

    def mean(self) -> Summary:
        """Of each user's mean secrecy rate."""
        return self._summary(self.secrecy_rates.mean(0))

    def criterion(self) -> Summary:
        """What the problem asks for: of the mean rates or, if it has an `outage`, of the quantiles."""
        outage = self.problem.outage
        return self.mean() if outage is None else self._summary(self.quantile(outage))

    def __repr__(self) -> str:
        shape, mean = list(self.wssr.shape[1:]), self.wssr.mean().item()
        return f"Delivered(num_draws={len(self.wssr)}, batch_shape={shape}, mean wssr={mean:.4g} bit/s/Hz)"

    def _summary(self, rates: Tensor) -> Summary:
        weights, power = self.problem.weights, self.power[0].sum(-1) + self.artificial_noise_power[0]
        return Summary(rates, (weights * rates).sum(-1), self.problem.objective.value(rates, power, weights))


def deliver(problem: Problem, transmission: Transmission, own: Score, num_draws: int, seed: int) -> Delivered:
    """Score `transmission` on fresh truths, a few at a time. `own` is its score on the estimate."""
    entries = Draws.fresh(num_draws, seed).count * problem.weights.numel()
    check_limit("rates to deliver", entries, MAX_GRAM_ENTRIES, "Use fewer draws, or split the batch.")
    flat, currents = problem._map(flatten_batch), transmission.map(flatten_batch)
    per_draw = problem.gram.shape[-1] * max(transmission.amplitudes.shape[-2:])
    step = max(1, min(num_draws, DRAWS_AT_ONCE, ENTRIES_AT_ONCE // per_draw))

    def rates_of(drops: slice) -> Tensor:
        part, sent = flat[drops], currents.map(lambda values, _: values[drops])
        seeds = [
            (min(step, num_draws - first), (seed, drops.start, first)) for first in range(0, num_draws, step)
        ]
        return torch.cat([_rates(part, sent, Draws.fresh(*each)) for each in seeds]).transpose(0, 1)

    both = join(map(rates_of, chunks(len(flat), max(1, ENTRIES_AT_ONCE // (step * per_draw)))), len(flat))
    rates, leakage = both.transpose(0, 1).reshape(num_draws, *problem.weights.shape, 2).unbind(-1)
    # A sample that failed has no rates in any truth.
    rates = rates + 0 * own.rates.detach()
    power, noise_power = own.power.expand_as(rates), own.artificial_noise_power.expand(rates.shape[:-1])
    secrecy_rates = (rates - leakage).relu()
    value = problem.objective.value(
        secrecy_rates, power.sum(-1) + noise_power, problem.weights.expand_as(rates)
    )
    wssr = (problem.weights * secrecy_rates).sum(-1)
    return Delivered(rates, leakage, power, wssr, problem, value=value, artificial_noise_power=noise_power)


def floor_draws(outage: float | None) -> int:
    """The draws on which solvers meet rate floors, and on which `Status.INFEASIBLE` is decided."""
    return design_draws(outage, FLOOR_DRAWS if outage is None else 1)


def design_rates(problem: Problem, transmission: Transmission) -> Tensor:
    """[..., K], the criterion's secrecy rates on the fixed `floor_draws`."""
    flat, currents = problem._map(flatten_batch), transmission.map(flatten_batch)
    rates, leakage = _rates(flat, currents, Draws.fixed(floor_draws(problem.outage))).unbind(-1)
    secrecy = (rates - leakage).transpose(0, 1)
    return (criterion_weights(secrecy, problem.outage) * secrecy).sum(1).relu().view(problem.weights.shape)


def _rates(problem: Problem, transmission: Transmission, draws: Draws) -> Tensor:
    """[T, B, K, 2], rate and leakage."""
    fields = draw_fields(problem, transmission, draws)
    score = score_streams(problem._with(objective=SUM_RATE), fields, fields.real[..., 0, :])
    return torch.stack([score.rates, score.leakage], -1)
