"""The fast solvers' choice of whom to serve."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch import optim
from capatorch.optim import search
from tests.reference.wiretap import secrecy_capacity
from tests.solvers.helpers import each, from_matrix, gaussian

FAST = {"pretrained": ct.UnrolledFPBCD.pretrained, "accelerated": ct.AcceleratedFP}


def unit(channels, users, power, **options):
    return optim.regularize(from_matrix(channels * power**0.5, users, 1.0, **options))


def score_by_inversion(uplink, drop, served):
    matrix, leaks, weights, power, quiet, streams = (part[drop].numpy() for part in uplink)
    inverse = np.linalg.inv(matrix[served][:, served])
    error = inverse.diagonal().real
    leaking = (abs(leaks[:, served] @ inverse) ** 2).sum(0) / (error - (abs(inverse) ** 2).sum(0))
    total = power[served].sum() * (1 - leaking)
    ratio = (total + quiet[served] * (1 / error - 1)) / (total + leaking * power[served] * streams)
    return weights[served] @ np.log(ratio)


@pytest.mark.parametrize(
    ("eavesdroppers", "antennas", "power"), [(0, 4, 1e2), (3, 12, 1.0), (3, 4, 1e3), (6, 4, 1e5)]
)
def test_sweeps_give_the_score_of_a_fresh_inverse(eavesdroppers, antennas, power, monkeypatch):
    calls, walk = [], search.walk
    monkeypatch.setattr(search, "walk", lambda uplink: calls.append((uplink, *walk(uplink))) or calls[-1][1:])
    problem = unit(gaussian(20, 8 + eavesdroppers, antennas), 8, power, weights=torch.linspace(1, 2, 8))
    optim.select_users(problem.gram, problem.weights)
    ((uplink, sets, scores),) = calls
    for which, drop in np.ndindex(2, 20):
        expected = score_by_inversion(uplink, drop, sets[which, drop].numpy())
        assert scores[which, drop].item() == pytest.approx(expected, abs=2e-3)


def test_the_order_of_users_and_users_without_weight_do_not_matter(device):
    channels, order = gaussian(50, 12, 5).to(device), [4, 7, 0, 8, 2, 5, 1, 6, 3]
    weights = torch.tensor([1, 2, 0, 1, 1, 3, 0, 1, 0.5])
    first = unit(channels, 9, 1e3, weights=weights)
    second = unit(channels[:, [*order, 11, 9, 10]], 9, 1e3, weights=weights[order])
    served = optim.select_users(*first[:2]).served
    assert torch.equal(optim.select_users(*second[:2]).served, served[:, order])
    assert served.any(1).all() and not served[:, [2, 6]].any()


def test_a_swap_escapes_the_strongest_user():
    # The strongest user lies between two orthogonal ones, so a greedy choice starts wrong.
    problem = unit(torch.tensor([[[0.8, 0.8], [1, 0], [0, 1.0]]], dtype=torch.complex128), 3, 1e3)
    assert optim.select_users(*problem[:2]).served.tolist() == [[False, True, True]]


def test_a_silent_user_is_admitted_only_if_worth_its_power():
    gram, weights, *_ = unit(torch.diag(torch.tensor([1, 1, 0.01], dtype=torch.complex128))[None], 3, 10.0)
    alone = optim.regularized_beams(gram, weights * torch.tensor([1, 0, 0]))
    admitted = optim.admit_users(optim.transmit(alone.directions, alone.power, weights), weights)
    assert_close(admitted.power, torch.tensor([[0.5, 0.5, 0.0]]).double())


@each(FAST)
@pytest.mark.parametrize(
    ("users", "eavesdroppers", "antennas", "power"),
    [(8, 6, 4, 1e3), (8, 6, 4, 1e7), (8, 3, 4, 1e6), (16, 3, 6, 1e2), (12, 5, 6, 1e3)],
)
def test_near_the_best_with_few_antennas(build, users, eavesdroppers, antennas, power):
    problem = from_matrix(gaussian(16, users + eavesdroppers, antennas, seed=6), users, power)
    assert build()(problem).wssr.mean() >= 0.975 * ct.MultiStart()(problem).wssr.mean()


@pytest.mark.parametrize("solver", [ct.AcceleratedFP(), ct.MultiStart()], ids=str)
@pytest.mark.parametrize("power", [1e-5, 1e-2])
def test_at_low_snr_the_best_user_alone_is_matched(solver, power):
    """A user's secrecy capacity is a generalised eigenvalue. Here its matched beam is often insecure."""
    channels, weights = gaussian(60, 7, 8, seed=8), [2.0, 2.0, 0.1]
    channels[:, 0] = 0

    def alone(h, user):
        return weights[user] * secrecy_capacity(h[user], h[3:], power)

    best = torch.tensor([max(alone(h, 1), alone(h, 2)) for h in channels.numpy()])
    assert (solver(from_matrix(channels, 3, power, weights=weights)).wssr >= 0.99 * best).all()


@each(FAST)
def test_single_precision_loses_nothing_where_eavesdroppers_cannot_be_nulled(build):
    channels = gaussian(30, 14, 4, seed=7)
    single, double = (build()(from_matrix(h, 8, 1e4)) for h in (channels.cfloat(), channels))
    assert single.coefficients.dtype == torch.complex64
    assert_close(single.wssr.double(), double.wssr, rtol=1e-3, atol=1e-3)
    assert_close(ct.metrics.wssr(double.problem, single.coefficients), double.wssr, rtol=1e-3, atol=1e-3)
