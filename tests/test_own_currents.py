"""Precoders and coefficients that a user hands in."""

import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from tests.solvers.helpers import from_matrix, gaussian

PROBLEMS = {
    "continuous": lambda: ct.Scenario(num_users=3, power=1e-3).sample(4),
    "discrete": lambda: ct.Scenario(num_users=3, power=1e-3, array="discrete").sample(4),
    "channels": lambda: from_matrix(gaussian(4, 5, 8), 3),
    "singular gram": lambda: ct.Problem.from_gram(
        from_matrix(gaussian(4, 5, 2), 3).gram, num_users=3, power=10.0, noise=1.0
    ),
}


@pytest.mark.parametrize("build", PROBLEMS.values(), ids=PROBLEMS)
def test_our_own_currents_score_the_same_when_handed_back(build):
    problem = build()
    assert_close(problem.channels @ problem.channels.mH, problem.gram)
    solution = ct.RZF()(problem)
    for twin in (
        ct.Solution.from_precoder(problem, problem.channels.mH @ solution.coefficients),
        ct.Solution.from_coefficients(problem, solution.coefficients),
    ):
        assert_close((twin.wssr, twin.power), (solution.wssr, solution.power))
        assert_close(twin.evaluate(problem).wssr, solution.wssr)


def test_the_part_that_nobody_hears_costs_power_and_reaches_others():
    known, truth = (
        ct.Problem.from_channels([[1.0, 0.0]], eves, power=9.0, noise=1.0) for eves in (None, [[0.0, 1.0]])
    )
    solution = ct.Solution.from_precoder(known, [[2.0], [1.0]])
    assert solution.power.item() == 5 and solution.precoder().real.tolist() == [[2], [1]]
    assert solution.to(torch.complex64)[None].precoder().shape == (1, 2, 1)
    assert 2 ** solution.evaluate(truth).wssr.item() == pytest.approx(5 / 2)


def test_the_field_of_a_precoder_includes_that_part():
    problem = ct.Scenario(num_users=1, num_eavesdroppers=0, array="discrete").sample(1)[0]
    precoder, point = gaussian(64, 1) * 1e-4, [[3.0, 1.0, 12.0]]
    probe = ct.Problem.from_positions(problem.links.array, point, power=1.0, noise=1.0)
    assert_close(ct.Solution.from_precoder(problem, precoder).field(point), probe.channels @ precoder)


def test_more_power_than_the_budget_gains_nothing():
    problem, precoder = from_matrix(gaussian(4, 3, 6), 2), gaussian(6, 2, seed=1) * 10
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    solution = ct.Solution.from_precoder(problem, precoder * scale)
    assert_close(solution.power.sum(-1), problem.power)
    assert torch.autograd.grad(solution.rates.sum(), scale)[0].abs() < 1e-9
    assert_close(ct.Solution.from_coefficients(problem, 1e3 * gaussian(3, 2)).power.sum(-1), problem.power)


def test_the_root_of_a_singular_gram_matrix_has_finite_gradients():
    channels = gaussian(3, 5, 2)
    channels[:, 1] = 0
    channels.requires_grad_()
    problem = ct.Problem.from_gram(channels @ channels.mH, num_users=3, power=1.0, noise=1.0)
    ct.Solution.from_precoder(problem, gaussian(5, 3, seed=1)).rates.sum().backward()
    assert channels.grad.isfinite().all()


def test_noise_streams_need_permission():
    with pytest.raises(ValueError, match="artificial_noise=True"):
        ct.Solution.from_precoder(from_matrix(gaussian(3, 6), 2), gaussian(6, 3))


@pytest.mark.parametrize("build", [ct.Solution.from_precoder, ct.Solution.from_coefficients])
@pytest.mark.parametrize(
    ("name", "bad"), [("users", torch.nan), ("power", -1), ("power", 0), ("noise", 0), ("weights", -1)]
)
def test_an_invalid_problem_fails_alone_and_spares_a_shared_gradient(build, name, bad):
    inputs = {"users": gaussian(2, 3, 3), "power": torch.ones(2)}
    inputs |= {"noise": torch.ones(2, 3), "weights": torch.ones(2, 3)}
    inputs[name][1] = bad
    problem, shared = ct.Problem.from_channels(**inputs, validate=False), gaussian(3, 3).requires_grad_()
    solution = build(problem, shared)
    assert solution.problem is problem and solution.status.tolist() == [0, ct.Status.FAILED]
    assert (solution.coefficients[1] == 0).all()
    alone = torch.autograd.grad(build(problem[0], shared).wssr, shared)
    assert_close(torch.autograd.grad(solution.wssr.nansum(), shared), alone)


def test_coefficients_that_mostly_radiate_nothing_get_their_true_power():
    channels = gaussian(4, 5, 2).cfloat()
    problem = ct.Problem.from_channels(channels[:, :3], channels[:, 3:], power=1e3, noise=1.0)
    inverse = torch.linalg.inv(problem.gram.cdouble() + 1e-4 * torch.eye(5))
    solution = ct.Solution.from_coefficients(problem, 10 * inverse[..., :3])
    assert_close(solution.power, solution.precoder().abs().square().sum(-2), rtol=1e-2, atol=0)


def test_mixed_precision_does_not_round_the_leakage():
    channels, threat = gaussian(4, 5, 6).cfloat(), ct.Threat("none", cancels_interference=False)
    problem = ct.Problem.from_channels(channels[:, :3], channels[:, 3:], power=9.0, noise=1.0, threat=threat)
    precoder = channels[:, :3].mH
    with torch.autocast("cpu", torch.bfloat16):
        mixed = ct.Solution.from_precoder(problem, precoder)
    assert torch.equal(mixed.leakage, ct.Solution.from_precoder(problem, precoder).leakage)
