"""The best rates of small problems at unit noise and power, by methods that share nothing with ours."""

import itertools

import numpy as np
from scipy.optimize import minimize


def certified_sum_rate(channels, weights, gap=2e-3):
    """Lower and upper bounds on the optimum without eavesdroppers, by branch and bound.

    By duality it is the optimum over uplink powers. A user's SINR rises with its own power and falls with
    every other's, which bounds it on a box.
    """
    users, antennas = channels.shape
    outer = channels.conj()[:, :, None] * channels[:, None, :]

    def sum_rate(own, others):
        covariance = np.eye(antennas) + np.einsum("bj,kj,jmn->bkmn", others, 1 - np.eye(users), outer)
        gains = np.einsum("km,bkmn,kn->bk", channels, np.linalg.inv(covariance), channels.conj()).real
        return np.log2(1 + own * gains) @ weights

    low, high, best = np.zeros((1, users)), np.ones((1, users)), 0.0
    while len(low):
        high = np.minimum(high, 1 - (low.sum(1, keepdims=True) - low))
        inside = (low + high) / (low + high).sum(1, keepdims=True)
        best = max(best, sum_rate(inside, inside).max())
        # The optimum spends the whole budget, so a box that cannot is of no interest.
        open_ = (high.sum(1) >= 1) & (sum_rate(high, low) > best * (1 + gap))
        low, high = low[open_], high[open_]
        widest = np.eye(users, dtype=bool)[((high + 0.02) / (low + 0.02)).argmax(1)]
        middle = (low + high) / 2
        low, high = (
            np.vstack([low, np.where(widest, middle, low)]),
            np.vstack([np.where(widest, middle, high), high]),
        )
        low, high = low[low.sum(1) <= 1], high[low.sum(1) <= 1]
    return best, best * (1 + gap)


def exhaustive_wssr(channels, users, starts=3):
    """L-BFGS from random precoders on every set of users. A strong lower bound, and no certificate."""
    random, best = np.random.default_rng(0), 0.0
    for size in range(1, users + 1):
        for served in itertools.combinations(range(users), size):
            rows = channels[[*served, *range(users, len(channels))]]
            for _ in range(starts):
                start = random.normal(size=2 * rows.shape[1] * size)
                best = max(best, -minimize(_loss, start, (rows, size), "L-BFGS-B", jac=True).fun / np.log(2))
    return best


def _loss(parameters, rows, size):
    precoder = parameters.view(complex).reshape(-1, size)
    # Scaling the noise in place of the precoder keeps it on the budget.
    noise, fields = (abs(precoder) ** 2).sum(), rows @ precoder
    gains, others = abs(fields) ** 2, 1 - np.eye(size)
    total, interference = noise + gains[:size].sum(1), noise + (gains[:size] * others).sum(1)
    leaked = noise + gains[size:].sum(0)
    value = np.log(total * noise / (interference * leaked)).sum()
    slopes = np.vstack(
        [1 / total[:, None] - others / interference[:, None], -np.ones_like(gains[size:]) / leaked]
    )
    gradient = (
        rows.conj().T @ (slopes * fields)
        + (1 / total + 1 / noise - 1 / interference - 1 / leaked).sum() * precoder
    )
    return -value, -2 * gradient.ravel().view(float)
