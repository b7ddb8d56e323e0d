"""Solutions as a table with one row for each user of each drop."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch

from capatorch.io.formats.base import Labels
from capatorch.solution import Solution, Status

# Other programs read these by position, so a new column goes at the end.
HEADER = (
    *("drop", "user", "name", "weight", "rate", "leakage", "secrecy_rate", "power", "wssr", "status"),
    *("value", "artificial_noise_power"),
)


def rate_rows(pieces: Iterable[Solution], labels: Labels) -> Iterator[list[Any]]:
    """Rows under `HEADER`. Drops and users count from 1, unless the file had its own labels for drops."""
    drops = (drop for piece in pieces for drop in _drops(piece))
    for index, (users, wssr, status, *totals) in enumerate(drops):
        drop = labels.drops[index] if labels.drops else index + 1
        for user, values in enumerate(users.tolist()):
            name = labels.users[index][user] if labels.users else ""
            yield [drop, user + 1, name, *values, wssr, Status(status).name.lower(), *totals]


def _drops(solution: Solution) -> Iterator[tuple[Any, ...]]:
    problem = solution.problem
    columns = [problem.weights, solution.rates, solution.leakage, solution.secrecy_rates, solution.power]
    figures = torch.stack(columns, -1).reshape(-1, problem.num_users, len(columns)).numpy(force=True)
    totals = solution.wssr, solution.status, solution.value, solution.artificial_noise_power
    return zip(figures, *(values.flatten().tolist() for values in totals), strict=True)
