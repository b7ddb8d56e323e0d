"""Fixed rules that turn intervals into verdicts."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from capatorch.experiments.output import markdown_table
from capatorch.experiments.paper.estimates import Estimate
from capatorch.experiments.statistics import half_width


class Verdict(StrEnum):
    HOLDS = "Holds"
    DIFFERS = "Differs"
    IN_PART = "Holds in part"
    UNDECIDED = "Undecided"
    FAILS = "Does not hold"


class Claim(NamedTuple):
    statement: str
    finding: str
    verdict: Verdict


def judge_gain(ours: Estimate, printed: float) -> Verdict:
    """For a printed figure. One above our interval and one below it are judged alike."""
    if not np.isfinite(ours).all():
        return Verdict.UNDECIDED
    return Verdict.HOLDS if ours.low <= printed <= ours.high else Verdict.DIFFERS


def judge_bound(ours: Estimate, bound: float) -> Verdict:
    """For the claim that a quantity is at most `bound`."""
    return Verdict.HOLDS if ours.high <= bound else Verdict.FAILS if ours.low > bound else Verdict.UNDECIDED


def count_signs(differences: np.ndarray) -> tuple[int, int, int]:
    """Of the paired `differences` [..., drops]: how many are positive at 95 %, negative, and in all."""
    mean = differences.mean(-1)
    # Among many level points, chance alone would reverse one.
    reversed_ = mean < -half_width(differences, mean.size)
    return int((mean > half_width(differences)).sum()), int(reversed_.sum()), mean.size


def judge_positive(differences: np.ndarray) -> Verdict:
    """For the claim that every one of `differences` [..., drops] is positive in the mean.

    One clear reversal refutes it. It holds in part if it is clear at most points and level at the rest.
    """
    positive, negative, total = count_signs(differences)
    if negative:
        return Verdict.FAILS
    if positive == total:
        return Verdict.HOLDS
    return Verdict.IN_PART if 2 * positive > total else Verdict.UNDECIDED


def claims_table(claims: list[Claim], num_drops: int, seed: int) -> str:
    table = markdown_table(("The paper's claim", "What we find", "Verdict"), claims)
    return f"{table}\nOver {num_drops} drops with seed {seed}. Brackets hold 95 % intervals.\n"
