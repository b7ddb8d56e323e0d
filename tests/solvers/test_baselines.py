import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import capatorch as ct
from capatorch.optim.starts import water_fill
from tests.solvers.helpers import from_matrix, gaussian


def unit_columns(matrix):
    return matrix / matrix.norm(dim=-2, keepdim=True)


def test_mrt_matches_each_channel_and_shares_the_budget(device):
    channels = gaussian(3, 6, 8).to(device)
    assert_close(
        ct.MRT()(from_matrix(channels, 4, power=8.0)).precoder(), 2**0.5 * unit_columns(channels[:, :4].mH)
    )


@pytest.mark.parametrize(("regularization", "expected"), [(None, 4.0), (0.3, 0.3)])
def test_rzf_is_the_regularised_inverse(regularization, expected, device):
    channels = gaussian(3, 6, 8).to(device)
    ridge = expected * 0.5 / 4.0 * torch.eye(8, dtype=torch.float64, device=device)
    directions = torch.linalg.solve(channels.mH @ channels + ridge, channels[:, :4].mH)
    solution = ct.RZF(regularization=regularization)(from_matrix(channels, 4, power=4.0, noise=0.5))
    assert_close(solution.precoder(), unit_columns(directions))


def test_zero_forcing_nulls_every_other_receiver(device):
    problem = ct.Scenario(power=0.1).sample(20, device=device)
    solution = ct.ZF()(problem)
    fields = (problem.gram @ solution.coefficients).abs()
    own = fields.diagonal(dim1=1, dim2=2).unsqueeze(1)
    assert (fields * (1 - torch.eye(11, 8, device=device)) <= 1e-8 * own).all()
    assert solution.converged.all()
    assert_close(solution.power.sum(-1), problem.power)


@pytest.mark.parametrize("seed", range(5))
def test_water_filling_agrees_with_a_general_optimiser(seed):
    generator = np.random.default_rng(seed)
    gains, weights = 10 ** generator.uniform(-1, 2, 6), generator.uniform(0, 2, 6) * [0, 1, 1, 1, 1, 1]
    result = minimize(
        lambda power: -weights @ np.log1p(gains * power),
        np.full(6, 1 / 6),
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda power: power.sum() - 1},
        tol=1e-14,
    )
    power = water_fill(torch.tensor(gains)[None], torch.tensor(weights)[None])[0]
    np.testing.assert_allclose(power, result.x, atol=1e-6)


def test_water_filling_spends_the_budget_at_vanishing_snr():
    gains = torch.tensor([[1e-20, 3e-20, 2e-20]], dtype=torch.float64)
    assert water_fill(gains, torch.ones_like(gains)).tolist() == [[0.0, 1.0, 0.0]]


def test_zero_forcing_says_per_sample_where_it_does_not_exist():
    channels = gaussian(3, 5, 8)
    channels[1, 3] = 2j * channels[1, 0]
    channels[2, 4] = channels[2, 3]
    solution = ct.ZF()(from_matrix(channels, 3))
    assert solution.status.tolist() == [ct.Status.CONVERGED, ct.Status.NO_ZERO_FORCING, ct.Status.CONVERGED]
    assert solution.power[1, 0] == 0 and (solution.rates[1, 1:] > 1).all()
    assert (solution.leakage < 1e-12).all()


def test_zero_forcing_is_silent_with_too_few_antennas():
    solution = ct.ZF()(from_matrix(gaussian(20, 6, 4), 4))
    assert (solution.status == ct.Status.NO_ZERO_FORCING).all() and (solution.power == 0).all()
