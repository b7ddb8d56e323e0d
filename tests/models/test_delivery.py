"""Designs under uncertainty and what they deliver, against closed forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch.draws import Draws, draw_channels
from capatorch.uncertainty import Anywhere, ChannelError, PositionError, Uncertainty
from tests.solvers.helpers import from_matrix, gaussian

ERRORS = ChannelError(user_variance=0.02, eavesdropper_variance=0.3)
BOX = {"x_range": (-5, 5), "y_range": (-5, 5), "z_range": (15, 30)}


def test_one_user_against_a_rayleigh_eavesdropper():
    """Its SNR is exponential with the mean P σ² whatever the beam, so MRT is best."""
    channels = torch.tensor([[3.0, 4j, 0], [0, 0, 0]], dtype=torch.complex128)
    problem = from_matrix(channels, 1, 2.0, uncertainty=ChannelError(eavesdropper_variance=0.5), outage=0.1)
    matched = ct.MRT()(problem.replace(uncertainty=None))
    delivered = matched.delivered(40_000, uncertainty=problem.uncertainty, outage=0.1)
    assert ct.AcceleratedFP()(problem).delivered(40_000).criterion().wssr > 0.99 * delivered.criterion().wssr
    assert delivered.outage_probability(4.0).item() == pytest.approx(np.exp(1 - 51 / 16), abs=6e-3)
    assert delivered.criterion().wssr.item() == pytest.approx(np.log2(51 / (1 - np.log(0.1))), rel=6e-3)
    mean_leakage = np.e * scipy.special.exp1(1) / np.log(2)
    assert delivered.mean().value.item() == pytest.approx(np.log2(51) - mean_leakage, rel=3e-3)


def test_a_correlated_eavesdropper_is_avoided_as_the_generalised_eigenvector_does():
    """Its SNR is exponential with the mean vᴴCᵀv, so the quantile is that of a known eavesdropper."""
    user, root = gaussian(1, 4), gaussian(4, 2, seed=1)
    errors = ChannelError(eavesdropper_covariance=root @ root.mH + 0.01 * torch.eye(4))
    problem = from_matrix(torch.cat([user, 0 * user]), 1, uncertainty=errors, outage=0.05)
    leak = -np.log(0.05) * errors.eavesdropper_covariance.numpy().T
    best = np.log2(
        scipy.linalg.eigvalsh(np.eye(4) + 10 * (user.mH @ user).numpy(), np.eye(4) + 10 * leak)[-1]
    )
    found = ct.AcceleratedFP()(problem).delivered(20_000).quantile(0.05).item()
    assert 0.99 * best < found < 1.01 * best


def test_the_fixed_draws_have_the_exact_moments_and_fresh_ones_differ_between_drops():
    root = gaussian(3, 3)
    errors = ChannelError(user_covariance=root @ root.mH, eavesdropper_variance=[[1.0], [4.0]])
    problem = from_matrix(gaussian(2, 2, 3), 1, uncertainty=errors)
    found = draw_channels(problem, Draws.fixed(16)) - problem.channels
    assert_close(found[:, 0, 0].mT @ found[:, 0, 0].conj() / 16, root @ root.mH)
    assert_close(found[:, 1, 1], 2 * found[:, 0, 1])
    fresh = draw_channels(problem, Draws.fresh(16)) - problem.channels
    assert not torch.allclose(fresh[:, 1, 1], 2 * fresh[:, 0, 1])


@pytest.mark.parametrize(
    ("problem", "errors"),
    [
        (from_matrix(gaussian(3, 5, 4), 3), ChannelError()),
        (from_matrix(gaussian(3, 5, 4), 3, artificial_noise=True), ChannelError()),
        (ct.Scenario(num_users=3, power=1e-3).sample(3), PositionError()),
    ],
)
def test_zero_error_gives_the_answer_without_any(problem, errors):
    expected, solution = (
        ct.AcceleratedFP()(problem),
        ct.AcceleratedFP()(problem.replace(uncertainty=errors, outage=0.1)),
    )
    assert_close(solution.secrecy_rates, expected.secrecy_rates, rtol=1e-5, atol=1e-6)
    assert_close(solution.delivered(50).criterion().wssr, expected.wssr, rtol=1e-5, atol=0)


@pytest.mark.parametrize("array", ["continuous", "discrete"])
def test_delivered_rates_are_those_of_evaluate_on_moved_receivers(array):
    class Shifted(Uncertainty):
        def draw(self, problem, draws):
            return (problem.links.positions + 0.3).expand(draws.count, -1, -1, -1)

    nominal = ct.Scenario(
        num_users=2, num_eavesdroppers=1, power=1e-2, array=array, artificial_noise=True
    ).sample(2)
    solution = ct.AcceleratedFP()(nominal.replace(uncertainty=PositionError(users=0.1, eavesdroppers=1.0)))
    users, eavesdroppers = (nominal.links.positions + 0.3).split([2, 1], 1)
    truth = ct.Problem.from_positions(
        nominal.links.array, users, eavesdroppers, power=1e-2, noise=nominal.noise
    )
    assert_close(
        solution.delivered(3, uncertainty=Shifted()).secrecy_rates[2], solution.evaluate(truth).secrecy_rates
    )


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_noise_covers_an_eavesdropper_who_could_be_anywhere(dtype):
    nominal = ct.Scenario(num_users=2, num_eavesdroppers=1, power=1e-2, artificial_noise=True).sample(
        2, dtype=dtype
    )
    robust = ct.AcceleratedFP()(nominal.replace(uncertainty=Anywhere(**BOX)))
    trusting = ct.AcceleratedFP()(nominal).delivered(300, uncertainty=Anywhere(**BOX))
    assert (robust.delivered(300).mean().wssr > 1.3 * trusting.mean().wssr).all()
    assert "on the estimate" in repr(robust)


def test_a_design_is_deterministic_and_does_not_depend_on_its_batch():
    problem = from_matrix(gaussian(3, 4, 5), 2, uncertainty=ERRORS)
    assert_close(ct.AcceleratedFP()(problem[1]).precoder(), ct.AcceleratedFP()(problem).precoder()[1])


def test_the_gradient_in_the_error_is_that_of_the_optimum():
    variance = torch.tensor([[0.3], [0.303], [0.297]], dtype=torch.float64, requires_grad=True)
    problem = from_matrix(
        gaussian(3, 4).expand(3, -1, -1), 2, uncertainty=ChannelError(eavesdropper_variance=variance)
    )
    wssr = ct.AcceleratedFP(tolerance=1e-10)(problem).wssr
    expected = ((wssr[1] - wssr[2]) / 0.006).item()
    assert torch.autograd.grad(wssr[0], variance)[0][0].item() == pytest.approx(expected, rel=0.02)


def test_a_floor_applies_to_the_delivered_rate():
    floors = ct.objectives.MinPower([[1.0], [30.0]])
    problem = from_matrix(
        gaussian(3, 6).expand(2, -1, -1), 2, 100.0, uncertainty=ERRORS, outage=0.1, objective=floors
    )
    solution = ct.AcceleratedFP()(problem)
    assert (solution.status == ct.Status.INFEASIBLE).tolist() == [False, True]
    assert_close(solution.delivered(4000).quantile(0.1)[0], torch.ones(2).double(), rtol=0.1, atol=0)


@pytest.mark.parametrize("solver", [ct.RZF, ct.FPBCD, ct.WMMSE, ct.UnrolledFPBCD.pretrained])
def test_a_solver_that_ignores_uncertainty_says_so(solver):
    nominal = from_matrix(gaussian(2, 3, 4), 2)
    with pytest.warns(ct.IgnoredUncertaintyWarning):
        solution = solver()(nominal.replace(uncertainty=ERRORS))
    assert_close(solution.delivered(20).wssr, solver()(nominal).delivered(20, uncertainty=ERRORS).wssr)


CHANNELS = from_matrix(gaussian(3, 4), 2)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: ChannelError(user_variance=-1.0), "not negative"),
        (lambda: ChannelError(user_covariance=[[1, 2], [0, 1]]), "Hermitian"),
        (lambda: ChannelError(user_covariance=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: CHANNELS.replace(uncertainty=ERRORS, outage=5), "between 0 and 1"),
        (lambda: CHANNELS.replace(outage=0.05), "needs an uncertainty"),
        (lambda: CHANNELS.replace(uncertainty=PositionError(users=0.1)), "from_positions"),
        (lambda: ct.Scenario().sample(1).replace(uncertainty=ERRORS), "continuous"),
        (
            lambda: ct.AcceleratedFP(num_draws=20)(CHANNELS.replace(uncertainty=ERRORS, outage=0.05)),
            "too few",
        ),
        (lambda: ct.RZF()(CHANNELS).delivered(20, uncertainty=ERRORS).quantile(0.01), "too few"),
        (lambda: ct.RZF()(CHANNELS).delivered(), "no uncertainty"),
    ],
)
def test_bad_uncertainties_name_their_cause(attempt, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        attempt()


def test_a_bias_without_any_spread_is_still_an_error():
    class Turned(Uncertainty):
        def draw(self, problem, draws):
            return problem.channels.flip(-1).expand(draws.count, -1, -1, -1)

    channels = gaussian(2, 3, 6)
    delivered = ct.AcceleratedFP()(from_matrix(channels, 2, uncertainty=Turned())).delivered(2).wssr[0]
    assert_close(delivered, ct.AcceleratedFP()(from_matrix(channels.flip(-1), 2)).wssr, rtol=1e-3, atol=0)


def test_a_solver_of_ones_own_may_enlarge_the_batch_and_hand_the_uncertainty_on():
    class Halving(ct.Solver):
        designs_for_uncertainty = True

        def solve(self, problem):
            return ct.AcceleratedFP()(problem.replace(power=[[0.5], [1.0]]))[0]

    problem = from_matrix(gaussian(2, 3, 4), 2, uncertainty=ERRORS)
    assert_close(Halving()(problem).wssr, ct.AcceleratedFP()(problem.replace(power=5.0)).wssr)
