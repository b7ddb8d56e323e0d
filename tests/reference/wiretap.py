"""The wiretap channel with one user, whose optimum has a closed form."""

import numpy as np
import scipy.linalg


def secrecy_capacity(user, eavesdroppers, power):
    """In bit/s/Hz, from a generalised eigenvalue, for channels [M] and [Q, M] at unit noise."""
    heard = (np.eye(len(user)) + power * rows.conj().T @ rows for rows in (user[None], eavesdroppers))
    return max(np.log2(scipy.linalg.eigvalsh(*heard)[-1]), 0.0)
