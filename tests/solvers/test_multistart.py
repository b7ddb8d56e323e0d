import itertools

import numpy as np
import pytest
import torch

import capatorch as ct
from capatorch.optim import beam_search
from capatorch.solvers import multistart
from tests.reference.global_optimum import certified_sum_rate, exhaustive_wssr
from tests.solvers.helpers import from_matrix, gaussian


@pytest.mark.parametrize(
    "scenario",
    [ct.Scenario(num_users=7, power=0.1), ct.FadingScenario(num_users=7, num_antennas=4, power=100.0)],
    ids=["aperture", "fewer antennas than users"],
)
def test_matches_a_search_of_every_subset(scenario, device):
    problem = scenario.sample(10, seed=11, device=device)
    subsets = torch.tensor(list(itertools.product([0.0, 1.0], repeat=7))[1:], device=device)
    copies = problem.replace(power=problem.power.expand(len(subsets), -1), weights=subsets[:, None])
    exhaustive = ct.AcceleratedFP()(copies).wssr.amax(0)
    found = ct.MultiStart()(problem).wssr
    assert found.mean() >= 0.998 * exhaustive.mean()
    assert (found >= ct.AcceleratedFP()(problem).wssr - 1e-9).all()


def test_trials_grow_polynomially_with_users(monkeypatch):
    trials, original = [], multistart._try
    monkeypatch.setattr(multistart, "_try", lambda *args: trials.append(len(args[2])) or original(*args))
    ct.MultiStart(effort=1, max_iterations=1)(ct.Scenario(num_users=34, power=1e-2).sample(1))
    assert 34 < sum(trials) < 3 * 34**2


def test_keeps_a_warm_start_that_is_better():
    problem = ct.FadingScenario(num_antennas=4, power=100.0).sample(8, seed=2)
    strong = ct.MultiStart(effort=4)(problem)
    assert (ct.MultiStart(effort=1, max_iterations=1)(problem, strong).wssr >= strong.wssr - 1e-6).all()


def test_repeats_are_found_within_each_sample_only():
    sets = torch.zeros(2, 3, 40, dtype=torch.bool)
    sets[0, 1, 39] = sets[1, 0, 2] = True
    assert beam_search._repeats(sets).tolist() == [[False, False, True], [False, False, True]]


@pytest.mark.parametrize(("antennas", "power"), [(2, 3.0), (2, 100.0), (3, 10.0)])
def test_reaches_the_optimum_that_branch_and_bound_certifies(antennas, power):
    channels, weights = gaussian(4, 3, antennas, seed=3), np.array([1.0, 1.4, 0.8])
    found = ct.MultiStart()(from_matrix(channels, 3, power, weights=weights)).wssr
    for drop, wssr in zip(channels.numpy(), found, strict=True):
        lower, upper = certified_sum_rate(drop * power**0.5, weights)
        assert lower * (1 - 1e-5) <= wssr <= upper


@pytest.mark.parametrize(("eavesdroppers", "power"), [(2, 30.0), (4, 300.0)])
def test_matches_lbfgs_from_random_starts_on_every_set(eavesdroppers, power):
    channels = gaussian(4, 4 + eavesdroppers, 3, seed=4)
    expected = [exhaustive_wssr(drop * power**0.5, 4) for drop in channels.numpy()]
    np.testing.assert_allclose(ct.MultiStart()(from_matrix(channels, 4, power)).wssr, expected, rtol=2e-3)
