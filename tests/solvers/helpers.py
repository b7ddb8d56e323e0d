"""Problems, solvers and an independent scorer that the solver tests share."""

import numpy as np
import pytest
import torch

import capatorch as ct

BASELINES = {"mrt": ct.MRT, "rzf": ct.RZF, "zf": ct.ZF}
OPTIMISERS = {
    "fpbcd": lambda: ct.FPBCD(max_iterations=30),
    "accelerated": ct.AcceleratedFP,
    "multistart": lambda: ct.MultiStart(effort=1, max_iterations=30),
    "pretrained": ct.UnrolledFPBCD.pretrained,
    "no_search": lambda: ct.UnrolledFPBCD.pretrained("no_search"),
    "plain": lambda: ct.UnrolledFPBCD.pretrained("plain"),
}


def each(solvers):
    return pytest.mark.parametrize("build", solvers.values(), ids=solvers.keys())


def gaussian(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


def from_matrix(channels, num_users, power=10.0, noise=1.0, **options):
    users, eavesdroppers = channels[..., :num_users, :], channels[..., num_users:, :]
    return ct.Problem.from_channels(users, eavesdroppers, power=power, noise=noise, **options)


def true_score(channels, solution):
    """WSSR and total power of the precoder that the coefficients stand for, in extended precision."""
    problem = solution.problem
    h, w = (
        values.detach().cpu().numpy().astype(np.clongdouble) for values in (channels, solution.coefficients)
    )
    noise, weights = (values.detach().cpu().numpy() for values in (problem.noise, problem.weights))
    precoder, users = h.conj().swapaxes(-1, -2) @ w, problem.num_users
    gains = np.abs(h @ precoder) ** 2 / noise[..., None]
    signal = gains[..., range(users), range(users)]
    interference = (gains[..., :users, :] * ~np.eye(users, dtype=bool)).sum(-1)
    nats = np.log1p(signal / (1 + interference)) - np.log1p(gains[..., users:, :].sum(-2))
    wssr = (weights * nats.clip(min=0)).sum(-1) / np.log(2)
    return wssr.astype(float), (np.abs(precoder) ** 2).sum((-1, -2)).astype(float)


def shaken(solver, size=0.05):
    """A network whose tweaks are not zero, in double precision."""
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in solver.parameters():
            parameter.copy_(size * torch.randn(parameter.shape, generator=generator))
    return solver.double()
