"""Wiretap channels with one user, whose optimum has a closed form."""

import numpy as np
import scipy.linalg
import scipy.optimize


def secrecy_capacity(user, eavesdroppers, power):
    """In bit/s/Hz, from a generalised eigenvalue, for channels [M] and [Q, M] at unit noise."""
    heard = (np.eye(len(user)) + power * rows.conj().T @ rows for rows in (user[None], eavesdroppers))
    return max(np.log2(scipy.linalg.eigvalsh(*heard)[-1]), 0.0)


def parallel_capacity(user_gains, eavesdropper_gains, power):
    """Of parallel wiretap channels with these power gains, in bit/s/Hz, and each one's power.

    At the optimum a/(1 + ap) − b/(1 + bp) is the same on every channel in use.
    """
    a, b = np.asarray(user_gains, float), np.asarray(eavesdropper_gains, float)

    def powers(level):
        excess = np.maximum((a - b) / level - 1, 0)
        return 2 * excess / (a + b + np.sqrt((a + b) ** 2 + 4 * a * b * excess))

    level = np.exp(scipy.optimize.brentq(lambda x: powers(np.exp(x)).sum() - power, -60, 20, xtol=1e-14))
    return np.log2((1 + a * powers(level)) / (1 + b * powers(level))).sum(), powers(level)
