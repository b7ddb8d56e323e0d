"""Secrecy rates under any threat, from mutual informations, in plain NumPy loops."""

import numpy as np


def _information(fields, wanted, unknown):
    """Bits that the rows of `fields` carry of stream `wanted`, when the streams `unknown` are not known."""

    def entropy(streams):
        part = fields[:, streams]
        return np.linalg.slogdet(np.eye(len(fields)) + part @ part.conj().T)[1] / np.log(2)

    return entropy([wanted, *unknown]) - entropy(unknown)


def secrecy_rates(channels, precoder, users, labels, cancels_interference):
    """[K] for one problem at unit noise. Later columns are noise, and equal `labels` collude."""
    fields, labels, rates = np.asarray(channels @ precoder), np.asarray(labels), []
    for k in range(users):
        others = [s for s in range(fields.shape[1]) if s != k]
        cover = [s for s in others if s >= users or not cancels_interference]
        leaks = [_information(fields[users:][labels == label], k, cover) for label in set(labels)]
        rates.append(max(0.0, _information(fields[k : k + 1], k, others) - max(leaks, default=0.0)))
    return np.array(rates)


def least_power(channels, sinr):
    """The least power that gives one problem's users these SINRs, which is that of the uplink."""
    powers = np.zeros(len(channels))
    for _ in range(300):
        for k, own in enumerate(channels):
            others = np.delete(channels * np.sqrt(powers)[:, None], k, 0)
            covariance = np.eye(len(own)) + others.conj().T @ others
            powers[k] = sinr[k] / (own @ np.linalg.solve(covariance, own.conj())).real
    return powers.sum()
