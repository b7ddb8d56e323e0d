"""Figures with 95 % intervals, from samples whose last axis runs over drops."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from capatorch.experiments.statistics import half_width

RESAMPLES = 2000


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def mean_of(samples: np.ndarray) -> Estimate:
    mean, half = float(samples.mean()), float(half_width(samples))
    return Estimate(mean, mean - half, mean + half)


def linearised_ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Values for each drop whose mean is the ratio of the means, and whose spread is that ratio's."""
    scale = bottom.mean(-1, keepdims=True)
    ratio = top.mean(-1, keepdims=True) / scale
    return ratio + (top - ratio * bottom) / scale


def bootstrap(statistic: Callable[..., float], *samples: np.ndarray) -> Estimate:
    """`statistic` of the means of `samples`. All are resampled alike, since curves share their drops."""
    count = samples[0].shape[-1]
    # Not scipy.stats.bootstrap: its interpolated quantiles turn a crossing that never comes into NaN.
    shares = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), RESAMPLES) / count
    with np.errstate(divide="ignore", invalid="ignore"):
        draws = [statistic(*(sample @ share for sample in samples)) for share in shares]
        value = statistic(*(sample.mean(-1) for sample in samples))
    low, high = np.quantile(draws, [0.025, 0.975], method="nearest")
    return Estimate(float(value), float(low), float(high))


def last_crossing(x: np.ndarray, lead: np.ndarray) -> float:
    """The x from which `lead` stays positive, by linear interpolation; infinite if it ends behind."""
    behind = np.flatnonzero(lead <= 0)
    if len(behind) == 0:
        return float(x[0])
    last = behind[-1]
    return np.inf if last == len(x) - 1 else float(np.interp(0, lead[last : last + 2], x[last : last + 2]))
