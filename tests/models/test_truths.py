"""The general iteration finds the optima that are known by other means."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from benchmarks import convex
from capatorch import objectives
from tests.models.cases import true_rates
from tests.reference.threats import least_power
from tests.reference.wiretap import secrecy_capacity
from tests.solvers.helpers import from_matrix, gaussian

TIGHT = ct.AcceleratedFP(tolerance=1e-7, max_iterations=200)


def test_least_power_without_eavesdroppers_is_that_of_the_uplink():
    channels, floors = gaussian(4, 3, 4), np.array([1.0, 2.5, 0.25])
    solution = TIGHT(from_matrix(channels, 3, 1e6, objective=objectives.MinPower(floors)))
    rates, power = true_rates(channels, solution)
    expected = [least_power(each, 2**floors - 1) for each in channels.numpy()]
    assert solution.converged.all() and (rates.numpy() >= floors).all()
    np.testing.assert_allclose(power, expected, rtol=1e-6)


def test_max_min_without_eavesdroppers_needs_the_whole_budget_in_the_uplink():
    channels, weights = gaussian(4, 3, 3), np.array([1.0, 2.0, 0.5])
    solution = TIGHT(from_matrix(channels, 3, 20.0, weights=weights, objective=objectives.MaxMin()))
    for each, value in zip(channels.numpy(), solution.value.numpy(), strict=True):
        assert least_power(each, 2 ** (value * weights) - 1) == pytest.approx(20.0, rel=1e-4)


@pytest.mark.parametrize("objective", [objectives.MaxMin(), objectives.ProportionalFair()], ids=repr)
def test_one_user_against_a_coalition_has_a_generalised_eigenvalue(objective):
    """Noise cannot help there either, since this is the secrecy capacity."""
    channels = gaussian(4, 4, 4)
    problem = from_matrix(channels, 1, 30.0, objective=objective, artificial_noise=True)
    for each, value in zip(channels.numpy(), TIGHT(problem).value, strict=True):
        assert value.item() == pytest.approx(secrecy_capacity(each[0], each[1:], 30.0), rel=1e-5)


@pytest.mark.parametrize("noise", [False, True])
def test_one_user_against_lone_eavesdroppers_has_a_semidefinite_programme(noise):
    channels = gaussian(3, 5, 3) * 30**0.5
    solution = TIGHT(from_matrix(channels, 1, 1.0, threat=ct.Threat("none"), artificial_noise=noise))
    expected = [convex.semidefinite(each, noise) for each in channels.numpy()]
    np.testing.assert_allclose(solution.wssr, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("max_min", [False, True])
def test_convex_approximation_reaches_the_same_value_in_an_easy_scene(max_min):
    channels, threat = gaussian(1, 4, 6), ct.Threat("none", cancels_interference=False)
    objective = objectives.MaxMin() if max_min else objectives.SumRate()
    ours = TIGHT(from_matrix(channels, 2, 1.0, threat=threat, artificial_noise=True, objective=objective))
    rival = convex.SuccessiveApproximation((4, 6), 2, False, True, max_min)(channels[0].numpy())
    assert 0.995 * ours.value.item() < rival < ours.value.item() + 1e-6


def test_orthogonal_users_have_water_filling_for_efficiency():
    gains, circuit_power = torch.tensor([8.0, 3.0, 0.1], dtype=torch.float64), 0.7
    objective = objectives.EnergyEfficiency(circuit_power=circuit_power)
    solution = TIGHT(from_matrix(gains.sqrt().diag(), 3, 100.0, objective=objective))
    # Dinkelbach: at the optimum, the efficiency is the price of power.
    expected = (1 / (solution.value * np.log(2)) - 1 / gains).relu()
    assert_close(solution.power, expected, rtol=1e-3, atol=1e-9)


def test_orthogonal_users_have_equal_marginal_shares_for_fairness():
    gains, weights = torch.tensor([[8.0, 3.0, 0.1], [1.0, 2.0, 0.5]], dtype=torch.float64)
    problem = from_matrix(
        gains.sqrt().diag(), 3, 5.0, weights=weights, objective=objectives.ProportionalFair()
    )
    solution = TIGHT(problem)
    marginal = weights / solution.rates * gains / (1 + gains * solution.power)
    assert_close(marginal, marginal.mean().expand(3), rtol=1e-3, atol=0)
    assert solution.power.sum() == pytest.approx(5.0)


def test_a_custom_objective_finds_what_the_built_in_one_does_in_the_users_units():
    problem = ct.Scenario(num_users=3, power=1e-2).sample(3)
    built_in = TIGHT(problem.replace(objective=objectives.EnergyEfficiency(circuit_power=1e-5)))
    own = TIGHT(
        problem.replace(objective=objectives.Custom(lambda rates, power: rates.sum(-1) / (power + 1e-5)))
    )
    assert (built_in.power.sum(-1) < 1e-3).all()
    assert_close(own.value, built_in.value, rtol=1e-6, atol=0)
