import numpy as np
import pytest
import torch
from torch.testing import assert_close

import capatorch as ct


def test_position_errors_have_the_stated_deviation(device):
    truth = ct.Scenario(order=1).sample(500, device=device)
    estimate = ct.draw_estimate(truth, user_error=0.1, eavesdropper_error=0.5)
    errors = estimate.links.positions - truth.links.positions
    assert errors[:, :8].square().mean((0, 1)).sqrt().tolist() == pytest.approx([0.1] * 3, rel=0.06)
    assert errors[:, 8:].square().mean((0, 1)).sqrt().tolist() == pytest.approx([0.5] * 3, rel=0.06)


def test_channel_errors_scale_with_each_receivers_gain(device):
    truth = ct.FadingScenario(gain_spread_db=40).sample(200, device=device)
    estimate = ct.draw_estimate(truth, eavesdropper_error=0.3)
    shares = (estimate.links.values - truth.links.values).norm(dim=-1) / truth.links.values.norm(dim=-1)
    assert (shares[:, :8] == 0).all()
    assert shares[:, 8:].square().mean().sqrt().item() == pytest.approx(0.3, rel=0.03)


def test_an_estimate_is_seeded_and_keeps_all_else():
    truth = ct.Scenario(num_users=2, weights=(1, 2), num_scatterers=1).sample(2, dtype=torch.complex64)
    exact = ct.draw_estimate(truth)
    assert_close([exact.gram, exact.weights, exact.power], [truth.gram, truth.weights, truth.power])
    first, again, other = (ct.draw_estimate(truth, user_error=0.1, seed=seed).gram for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.allclose(first, other)


def test_sigma_points_have_the_errors_mean_and_covariance(device):
    problem = ct.Scenario(num_users=2, num_eavesdroppers=2).sample(1, device=device)[0]
    deviations = torch.tensor([[0.1, 0.2, 0.3], [1, 0, 2]], dtype=torch.float64, device=device)
    robust = ct.with_sigma_points(problem.replace(noise=[1, 2, 3, 4]), deviations)
    offsets = robust.links.positions[2:].unflatten(0, (2, 6)) - problem.links.positions[2:, None]
    assert offsets.mean(1).abs().max() < 1e-12
    assert_close(offsets.mT @ offsets / 6, torch.diag_embed(deviations**2))
    assert robust.noise.tolist() == [1, 2] + [18] * 6 + [24] * 6


@pytest.mark.parametrize("num_eavesdroppers", [0, 2])
def test_sigma_points_without_error_leak_as_the_eavesdroppers_do(num_eavesdroppers):
    scene = ct.Scenario(num_eavesdroppers=num_eavesdroppers, num_scatterers=1).sample(2).links
    polarization = np.random.default_rng(0).normal(size=(8 + num_eavesdroppers, 3))
    users, eavesdroppers = scene.positions.tensor_split([8], -2)
    problem = ct.Problem.from_positions(
        scene.array,
        users,
        eavesdroppers,
        power=1e-3,
        noise=0.01,
        polarization=polarization,
        scatterers=scene.scatterers,
    )
    solution = ct.MRT()(problem)
    assert_close(solution.evaluate(ct.with_sigma_points(problem, 0.0)).leakage, solution.leakage)


def test_robust_design_delivers_a_tenth_more_and_keeps_its_promise(device):
    truth = ct.Scenario(power=1e-2).sample(100, device=device)
    estimate = ct.draw_estimate(truth, eavesdropper_error=0.5)
    solver = ct.FPBCD(max_iterations=20)
    nominal, robust = solver(estimate), solver(ct.with_sigma_points(estimate, 0.5))
    nominal_delivers, robust_delivers = (design.evaluate(truth).wssr.mean() for design in (nominal, robust))
    assert robust_delivers > 1.1 * nominal_delivers
    assert nominal_delivers < 0.8 * nominal.wssr.mean()
    assert robust_delivers > 0.98 * robust.wssr.mean()


def test_misuse_is_explained():
    problem = ct.Scenario().sample(1)
    for error in (-1.0, np.nan, [1, 2]):
        with pytest.raises(ValueError, match="position_error"):
            ct.with_sigma_points(problem, error)
    with pytest.raises(ValueError, match="user_error"):
        ct.draw_estimate(problem, user_error=-1)
    with pytest.raises(TypeError, match="from_positions"):
        ct.with_sigma_points(ct.FadingScenario().sample(1), 0.5)
    with pytest.raises(TypeError, match="only a Gram matrix"):
        ct.draw_estimate(ct.Problem.from_gram(problem.gram, num_users=8, power=1e-5, noise=1))
    with pytest.raises(TypeError, match="truth must be a Problem"):
        ct.draw_estimate(ct.Scenario())


@pytest.mark.parametrize("kind", [ct.Scenario, ct.FadingScenario])
def test_an_estimate_keeps_the_model(kind):
    truth = kind(collusion=[0, 1, 0], artificial_noise=True, objective="min_power", floors=2).sample(2)
    estimate = ct.draw_estimate(truth, user_error=0.1)
    assert estimate.threat == truth.threat and estimate.artificial_noise
    assert torch.equal(estimate.objective.floors, truth.objective.floors)


@pytest.mark.parametrize("artificial_noise", [False, True])
@pytest.mark.parametrize("cancels", [False, True])
@pytest.mark.parametrize("collusion", ["all", "none", (7, 2, 7)])
def test_sigma_points_without_error_leak_as_before(collusion, cancels, artificial_noise):
    model = {"collusion": collusion, "cancels_interference": cancels, "artificial_noise": artificial_noise}
    problem = ct.Scenario(num_users=2, power=1e-2, objective="max_min", **model).sample(3)
    streams = torch.randn(
        5, 2 + artificial_noise, dtype=problem.dtype, generator=torch.Generator().manual_seed(0)
    )
    solution = ct.Solution.from_coefficients(problem, streams)
    score = solution.evaluate(ct.with_sigma_points(problem, 0.0))
    assert_close([score.leakage, score.value], [solution.leakage, solution.value])


def test_a_covered_eavesdropper_counts_at_its_worst_sigma_point():
    problem = ct.Scenario(num_users=3, num_eavesdroppers=1, power=1e-2, cancels_interference=False).sample(1)[
        0
    ]
    solution, robust = ct.MRT()(problem), ct.with_sigma_points(problem, 1.0)
    power = solution.field(robust.links.positions[3:]).abs() ** 2
    sinr = power / (5.6e-3 + power.sum(-1, keepdim=True) - power)
    assert_close(solution.evaluate(robust).leakage, (1 + sinr.amax(0)).log2())
