"""A second scorer, in plain NumPy loops, that shares no arithmetic with `capatorch.metrics`."""

import numpy as np
import torch
from torch import Tensor

from capatorch.problem import Problem
from capatorch.solution import Solution


def true_figures(problem: Problem, solution: Solution) -> dict[str, Tensor]:
    """What the currents of `solution` achieve on `problem`, by the names that `Solution` has for them."""
    fields, powers = _fields_and_powers(problem, solution)
    fields = (fields / np.sqrt(_array(problem.noise))[..., None]).astype(complex)
    users, streams, antennas = problem.num_users, problem.streams, problem.eavesdropper_antennas
    coalitions = [
        [
            problem.num_user_rows + member * antennas + antenna
            for member in members
            for antenna in range(antennas)
        ]
        for members in problem.threat.coalitions(problem.num_eavesdroppers)
    ]
    own = np.arange(fields.shape[-1]) // streams == np.arange(users)[:, None]
    covers = np.broadcast_to(problem.threat.covers(torch.from_numpy(own.astype(float))).numpy(), own.shape)
    rates, leakage = np.zeros((2, len(problem), users))
    for sample, k in np.ndindex(rates.shape):
        at_user = fields[sample, k * problem.user_antennas : (k + 1) * problem.user_antennas]
        rates[sample, k] = _rate(at_user, own[k], ~own[k])
        leakage[sample, k] = max(
            (_rate(fields[sample, rows], own[k], covers[k]) for rows in coalitions), default=0
        )

    def like_problem(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.astype(float)).to(problem.power)

    secrecy_rates, total = like_problem((rates - leakage).clip(min=0)), like_problem(powers.sum(-1))
    return {
        "rates": like_problem(rates),
        "leakage": like_problem(leakage),
        "power": like_problem(powers @ own.T),
        "artificial_noise_power": like_problem(powers[:, users * streams :].sum(-1)),
        "wssr": (problem.weights * secrecy_rates).sum(-1).detach(),
        "value": problem.objective.value(secrecy_rates, total, problem.weights).detach(),
    }


def _rate(fields: np.ndarray, own: np.ndarray, cover: np.ndarray) -> float:
    """The rate of the streams `own` at antennas that combine, under the shares `cover` of the others."""
    covariance = np.eye(len(fields)) + (fields * cover) @ fields.conj().T
    sinr = fields[:, own].conj().T @ np.linalg.solve(covariance, fields[:, own])
    return float(np.log1p(np.linalg.eigvalsh(sinr)).sum() / np.log(2))


def _fields_and_powers(problem: Problem, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    if solution.sources is not None:
        sent = solution.transmission
        return _array(sent.fields_at(sent.links)), _array(sent.inner(sent)).diagonal(0, -2, -1).real
    if solution.given_precoder is not None:
        precoder = _array(solution.given_precoder)
        return _array(problem.channels) @ precoder, (abs(precoder) ** 2).sum(-2)
    streams = _array(torch.cat([solution.coefficients, solution.artificial_noise_coefficients], -1))
    if problem._has_ports:
        # Through the antennas, where a part in the Gram matrix's null space cannot blur the power.
        channels = _array(problem.channels)
        precoder = channels.conj().swapaxes(-1, -2) @ streams
        return channels @ precoder, (abs(precoder) ** 2).sum(-2)
    fields = _array(problem.gram) @ streams
    return fields, (streams.conj() * fields).real.sum(-2)


def _array(values: Tensor) -> np.ndarray:
    """In extended precision, where the platform has one."""
    return values.numpy(force=True).astype(np.clongdouble if values.is_complex() else np.longdouble)
