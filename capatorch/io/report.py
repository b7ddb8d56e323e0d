"""The figures that are printed and saved for a solution. Under uncertainty they are the delivered ones."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from capatorch._utils.batching import chunks, flatten_batch
from capatorch.channels.links import Geometry
from capatorch.constraints import Usage
from capatorch.io.formats.base import Labels
from capatorch.io.missing import missing_parts
from capatorch.solution import Solution, Status

# Other programs read these by position, so a new column goes at the end.
HEADER = (
    *("drop", "user", "name", "weight", "rate", "leakage", "secrecy_rate", "power", "wssr", "status"),
    *("value", "artificial_noise_power"),
)
# By default there are this many truths, and this many beyond a quantile.
USUAL_DRAWS, USUAL_TAIL = 1000, 20
RATES_AT_ONCE = 2**21


class Rates(NamedTuple):
    """`rates`, `leakage` and `secrecy_rates` are [..., K], and `wssr` and `value` [...]."""

    rates: Tensor
    leakage: Tensor
    secrecy_rates: Tensor
    wssr: Tensor
    value: Tensor


@dataclass(eq=False)
class Report:
    """A solution, or the piece of one that begins at the drop `first`, with the truths to score it on."""

    solution: Solution
    given_draws: int | None = None
    seed: int = 0
    first: int = 0

    @property
    def num_draws(self) -> int:
        usual = max(USUAL_DRAWS, math.ceil(USUAL_TAIL / _tail(self.solution.problem.outage)))
        return usual if self.given_draws is None else self.given_draws

    @property
    def criterion(self) -> str:
        """What a secrecy rate is, under uncertainty."""
        outage = self.solution.problem.outage
        return "delivered on average" if outage is None else f"delivered at {100 * outage:g} % outage"

    @cached_property
    def rates(self) -> Rates:
        """Under uncertainty, the mean rate and leakage in fresh truths, and the criterion's other figures."""
        solution, problem = self.solution, self.solution.problem
        own = Rates(*(getattr(solution, name) for name in Rates._fields))
        if problem.uncertainty is None or not problem.power.numel():
            return own
        flat, parts = solution._map(flatten_batch, problem._map(flatten_batch)), []
        for part in chunks(len(flat), max(1, RATES_AT_ONCE // max(1, self.num_draws * problem.num_users))):
            # Each part has its own seed, so that no two drops meet the same errors.
            with torch.no_grad():
                truths = flat[part].delivered(
                    self.num_draws, seed=self.seed + (self.first + part.start) * 2**32
                )
            parts.append(Rates(truths.rates.mean(0), truths.leakage.mean(0), *truths.criterion()))
        return Rates(*(torch.cat(each).view_as(like) for *each, like in zip(*parts, own, strict=True)))

    @cached_property
    def usage(self) -> list[Usage]:
        with torch.no_grad():
            return self.solution.constraint_usage() if self.solution.problem.constraints else []

    @cached_property
    def totals(self) -> dict[str, Tensor]:
        """Further figures for each drop [...], as far as the model has them."""
        solution, links, totals = self.solution, self.solution.problem.links, {}
        if solution.problem.uncertainty is not None:
            totals["estimated_wssr"] = solution.wssr
        if isinstance(links, Geometry) and links.array.in_watts:
            totals |= {"radiated_power": solution.radiated_power(), "lost_power": solution.lost_power()}
        if not any(part.option in ("constraints", "threat") for part in missing_parts(solution.problem)):
            for number, usage in enumerate(self.usage, 1):
                totals |= {f"constraint{number}_{name}": share for name, share in _shares(usage).items()}
        return totals


def rate_table(reports: Iterable[Report], labels: Labels) -> tuple[list[str], Iterator[list[Any]]]:
    """A header, and a row for each user. Both count from 1, unless the file had its own labels for drops."""
    remaining = iter(reports)
    first = next(remaining)
    header = [*HEADER, *first.totals, *["rates_are"] * (first.solution.problem.uncertainty is not None)]
    return header, _rows(itertools.chain([first], remaining), labels)


def _rows(reports: Iterable[Report], labels: Labels) -> Iterator[list[Any]]:
    drops = (drop for report in reports for drop in _drops(report))
    for index, (users, wssr, status, *totals) in enumerate(drops):
        drop = labels.drops[index] if labels.drops else index + 1
        for user, values in enumerate(users.tolist()):
            name = labels.users[index][user] if labels.users else ""
            yield [drop, user + 1, name, *values, wssr, Status(status).name.lower(), *totals]


def _drops(report: Report) -> Iterator[tuple[Any, ...]]:
    solution, problem, rates = report.solution, report.solution.problem, report.rates
    columns = [problem.weights, rates.rates, rates.leakage, rates.secrecy_rates, solution.power]
    figures = torch.stack(columns, -1).reshape(-1, problem.num_users, len(columns)).numpy(force=True)
    totals = (
        rates.wssr,
        solution.status,
        rates.value,
        solution.artificial_noise_power,
        *report.totals.values(),
    )
    words = [[report.criterion] * len(figures)] * (problem.uncertainty is not None)
    return zip(figures, *(values.flatten().tolist() for values in totals), *words, strict=True)


def _shares(usage: Usage) -> dict[str, Tensor]:
    """The value over its tightest limit and over its tightest floor; NaN where no bound is positive."""
    shares = {}
    for name, bound, sign in (("of_limit", usage.at_most, 1), ("of_floor", usage.at_least, -1)):
        if bound is not None:
            tightest = (sign * usage.value / bound).where(bound > 0, -math.inf).amax(-1)
            shares[name] = sign * tightest.where(tightest > -math.inf, math.nan)
    return shares


def _tail(outage: float | None) -> float:
    return 1.0 if outage is None else min(outage, 1 - outage)
