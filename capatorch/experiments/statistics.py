"""95 % intervals over drops, which are the last axis."""

import numpy as np
from scipy import stats


def half_width(samples: np.ndarray, count: int = 1) -> np.ndarray:
    """Of Student's interval for the mean, widened so that `count` of them hold together (Bonferroni)."""
    return (
        stats.t.ppf(1 - 0.025 / count, samples.shape[-1] - 1)
        * samples.std(-1, ddof=1)
        / samples.shape[-1] ** 0.5
    )
