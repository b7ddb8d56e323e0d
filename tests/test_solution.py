import numpy as np
import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from tests.reference import physics

SCENE = {
    "num_users": 3,
    "num_eavesdroppers": 2,
    "width": 0.3,
    "height": 0.2,
    "z_range": (3, 8),
    "power": 1e-4,
}
POINTS, AREAS = physics.aperture_grid(0.3, 0.2, 0.125)
KINDS = ["continuous", "fourier", "discrete"]


def solve(array="continuous", device="cpu", drops=2, **changes):
    return ct.RZF()(ct.Scenario(array=array, **SCENE | changes).sample(drops, seed=5, device=device))


def radiate(solution, positions, **paths):
    """The fields [N, K] of one drop at `positions`, summed over its currents or antennas."""
    geometry = solution.problem.links
    if geometry.scatterers:
        paths["scatterers"] = geometry.scatterers.positions.cpu().numpy()
        paths["amplitudes"] = geometry.scatterers.amplitudes.cpu().numpy()
    if isinstance(geometry.array, ct.DiscreteArray):
        channels = physics.discrete_channels(positions, geometry.array.positions.numpy(), 0.125, **paths)
        return channels @ solution.precoder().cpu().numpy()
    return (physics.responses(positions, POINTS, 0.125, **paths) * AREAS) @ solution.currents(
        POINTS
    ).cpu().numpy()


def assert_scores(score, fields, problem):
    expected = physics.secrecy(fields, problem.noise.cpu().numpy(), problem.weights.cpu().numpy())
    for actual, value in zip((score.rates, score.leakage, score.wssr), expected, strict=True):
        np.testing.assert_allclose(actual.cpu(), value, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("array", ["continuous", "fourier"])
@pytest.mark.parametrize("num_scatterers", [0, 2])
def test_currents_integrate_to_the_reported_power(array, num_scatterers, device):
    solution = solve(array, device, num_scatterers=num_scatterers)
    currents = solution.currents(POINTS[:, :2]).cpu().numpy()
    np.testing.assert_allclose(AREAS @ abs(currents) ** 2, solution.power.cpu(), rtol=1e-7)


@pytest.mark.parametrize("array", KINDS)
@pytest.mark.parametrize("num_scatterers", [0, 2])
def test_currents_deliver_the_reported_rates_and_fields(array, num_scatterers, device):
    solution = solve(array, device, num_scatterers=num_scatterers, weights=(1, 2, 0.5))[1]
    assert_scores(
        solution, radiate(solution, solution.problem.links.positions.cpu().numpy()), solution.problem
    )
    probes = np.random.default_rng(0).uniform([-3, -3, 0.5], [3, 3, 9], (260, 3))
    expected = radiate(solution, probes[-8:])
    np.testing.assert_allclose(solution.field(probes)[-8:].cpu(), expected, atol=1e-7 * abs(expected).max())


@pytest.mark.parametrize("array", ["continuous", "fourier"])
def test_currents_vanish_off_the_aperture(array):
    solution = solve(array)[0]
    at_a_user = solution.problem.links.positions[0].tolist()
    currents = solution.currents([[0.16, 0, 0], [0, 0, 0.1], at_a_user, [0.15, -0.1, 0]])
    assert (currents[:3] == 0).all() and (currents[3] != 0).all()


@pytest.mark.filterwarnings("ignore::capatorch.PlacementWarning")
def test_currents_vanish_at_a_receiver_in_the_apertures_plane():
    problem = ct.Problem.from_positions(solve().problem.links.array, [[1, 0, 0]], power=1e-6, noise=1)
    assert ct.MRT()(problem).currents([[1, 0]]).item() == 0


def test_the_precoder_is_for_y_equals_h_v_x(device):
    problem = ct.FadingScenario(num_users=3, num_antennas=6).sample(2, device=device)
    solution = ct.RZF()(problem)
    precoder = solution.precoder()
    assert precoder.shape == (2, 6, 3)
    assert_close(precoder.abs().square().sum(-2), solution.power)
    assert_scores(solution[0], (problem.links.values @ precoder)[0].cpu().numpy(), problem[0])


@pytest.mark.parametrize("array", KINDS)
def test_evaluate_on_the_design_problem_changes_nothing(array, device):
    solution = solve(array, device, num_scatterers=1)
    assert_close(
        vars(solution.evaluate(solution.problem)),
        {
            k: vars(solution)[k]
            for k in ("rates", "leakage", "power", "wssr", "value", "artificial_noise_power")
        },
    )


@pytest.mark.parametrize("array", KINDS)
def test_evaluate_on_true_positions_with_a_further_eavesdropper(array, device):
    solution = solve(array, device)[0]
    geometry, random = solution.problem.links, np.random.default_rng(1)
    moved = np.vstack([geometry.positions.cpu().numpy() + random.normal(0, 0.05, (5, 3)), [0, 1, 4]])
    polarization = physics.ALONG_Y + random.normal(0, 0.2, (6, 3))
    truth = ct.Problem.from_positions(
        geometry.array,
        moved[:3],
        moved[3:],
        power=1e-9,
        noise=random.uniform(0.01, 0.02, 6),
        weights=[3, 1, 2],
        polarization=polarization,
    ).to(device)
    assert_scores(solution.evaluate(truth), radiate(solution, moved, polarization=polarization), truth)


def test_evaluate_on_true_channels(device):
    solution = solve("discrete", device)[0]
    channels = solution.problem.links.channels()
    channels = channels + 0.1 * channels.flip(0)
    truth = ct.Problem.from_channels(channels[:3], channels[3:4], power=1e-4, noise=0.01)
    assert_scores(solution.evaluate(truth), (channels[:4] @ solution.precoder()).cpu().numpy(), truth)


def test_evaluate_broadcasts_many_truths_against_one_design():
    solution = solve()
    truths = ct.draw_estimate(solution.problem.replace(power=[[1e-4]] * 3), user_error=0.1)
    assert_close(solution.evaluate(truths).wssr[2, 1], solution[1].evaluate(truths[2, 1]).wssr)


def test_evaluate_is_differentiable_in_the_estimate_and_the_truth(device):
    array = ct.ContinuousAperture(width=0.3, height=0.2, frequency=2.4e9, order=6)
    positions = solve(device=device).problem.links.positions[0]

    def delivered(*scenes):
        estimate, truth = (
            ct.Problem.from_positions(array, r[:3], r[3:], power=1e-4, noise=0.01) for r in scenes
        )
        return ct.RZF()(estimate).evaluate(truth).wssr

    assert torch.autograd.gradcheck(delivered, [(positions + shift).requires_grad_() for shift in (0, 0.05)])


def test_indexing_and_casting_keep_everything_in_step():
    solution = ct.FPBCD(max_iterations=3, tolerance=None)(solve(drops=3).problem, history=True)
    part = solution[1:].to(torch.complex64)
    assert (part.coefficients.dtype, part.wssr.dtype) == (torch.complex64, torch.float32)
    assert part.status.dtype == solution.status.dtype
    assert_close(part.history, solution.history[1:].float())
    assert_close(ct.metrics.wssr(part.problem, part.coefficients), part.wssr, rtol=1e-4, atol=0)
    assert "batch_shape=[2]" in repr(part)


@pytest.mark.parametrize("array", ["continuous", "fourier"])
@pytest.mark.parametrize(("drops", "count"), [(0, 4), (2, 0)])
def test_empty_batches_and_no_points(array, drops, count):
    solution, points = solve(array, drops=drops), np.ones((count, 3))
    assert solution.currents(points).shape == solution.field(points).shape == (drops, count, 3)
    assert solution.evaluate(solution.problem).wssr.shape == (drops,)


def from_gram():
    return ct.Problem.from_gram(np.eye(3), num_users=3, power=1, noise=1)


def fading(num_antennas):
    return ct.FadingScenario(num_users=3, num_antennas=num_antennas).sample(1)


@pytest.mark.parametrize(
    ("message", "misuse"),
    [
        ("use currents", lambda: solve().precoder()),
        ("use precoder", lambda: solve("discrete").currents([[0, 0]])),
        ("only a Gram matrix", lambda: ct.MRT()(from_gram()).precoder()),
        ("only a Gram matrix", lambda: solve().evaluate(from_gram())),
        ("from_positions", lambda: ct.MRT()(fading(4)).field([[0, 0, 1]])),
        ("points must have shape", lambda: solve().field([[0, 0]])),
        ("points holds NaN", lambda: solve().currents([[0, np.nan]])),
        ("points must not lie on the aperture", lambda: solve().field([[0, 0, 0]])),
        ("truth must be a Problem", lambda: solve().evaluate(solve())),
        ("truth has 2 users", lambda: solve().evaluate(solve(num_users=2).problem)),
        ("truth is torch.complex64", lambda: solve().evaluate(solve().problem.to(torch.complex64))),
        (r"truth \[3\]", lambda: solve().evaluate(solve(drops=3).problem)),
        ("designed for Continuous", lambda: solve().evaluate(solve(width=0.4).problem)),
        ("designed for Discrete", lambda: solve("discrete").evaluate(solve("discrete_cells").problem)),
        ("designed for 4 antennas", lambda: ct.MRT()(fading(4)).evaluate(fading(5))),
    ],
)
def test_misuse_is_explained(message, misuse):
    with pytest.raises((ValueError, TypeError), match=message):
        misuse()
