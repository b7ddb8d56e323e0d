import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import capatorch as ct
from tests.solvers.helpers import BASELINES, each, from_matrix, gaussian, shaken

FIXED_STEPS = BASELINES | {
    "fpbcd": lambda: ct.FPBCD(init="mrt", max_iterations=3, tolerance=None),
    "accelerated": lambda: ct.AcceleratedFP(init="rzf", max_iterations=2, tolerance=0.0),
    "bisection layers": lambda: shaken(ct.UnrolledFPBCD(2)),
    "closed-form layers": lambda: shaken(ct.UnrolledFPBCD(2, multiplier="closed_form", tweaks="network")),
    "pretrained": ct.UnrolledFPBCD.pretrained,
    "warm start": lambda: ct.FPBCD(init=ct.RZF(), max_iterations=1, tolerance=None),
}


def inputs(device="cpu"):
    power = torch.tensor([2.0, 0.5], dtype=torch.float64)
    weights = torch.tensor([1.0, 0.8, 1.3], dtype=torch.float64)
    return [values.to(device).requires_grad_() for values in (gaussian(2, 5, 6), power, weights)]


def outputs(solver):
    def solve(channels, power, weights):
        solution = solver(from_matrix(channels, 3, power, weights=weights))
        return solution.wssr, solution.rates, solution.precoder()

    return solve


@each(FIXED_STEPS)
def test_gradients_in_channels_power_and_weights(build, device):
    assert gradcheck(outputs(build()), inputs(device), fast_mode=True, rtol=1e-5, atol=1e-7)


def test_gradients_in_positions_through_bisection():
    aperture = ct.ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9, order=8)
    positions = [
        part.requires_grad_() for part in ct.Scenario(num_users=2, num_eavesdroppers=1).sample_positions(1)
    ]
    solver = ct.FPBCD(max_iterations=3, tolerance=None)

    def wssr(users, eavesdroppers):
        return solver(
            ct.Problem.from_positions(aperture, users, eavesdroppers, power=1e-4, noise=5.6e-3)
        ).wssr

    assert gradcheck(wssr, positions, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "solver",
    [
        ct.FPBCD(gradient="implicit", tolerance=None, max_iterations=250),
        ct.AcceleratedFP(gradient="implicit", tolerance=0.0),
        ct.MultiStart(effort=1, tolerance=0.0),
    ],
    ids=["fpbcd", "accelerated", "multistart"],
)
def test_implicit_gradients_match_finite_differences(solver):
    solve, point = outputs(solver), inputs()
    direction = [
        gaussian(2, 5, 6, seed=7),
        torch.tensor([0.3, -0.2]).double(),
        torch.tensor([0.5, -1, 0.2]).double(),
    ]

    def loss(*arguments):
        # Not the WSSR alone, whose gradient would be right even with the currents held fixed.
        _, rates, precoder = solve(*arguments)
        return rates[:, 0].sum() + (precoder * gaussian(6, 3, seed=8)).real.sum()

    gradients = torch.autograd.grad(loss(*point), point)
    slope = sum(
        (gradient.conj() * step).real.sum() for gradient, step in zip(gradients, direction, strict=True)
    )
    with torch.no_grad():
        ahead, behind = (
            loss(*(x + h * d for x, d in zip(point, direction, strict=True))) for h in (1e-3, -1e-3)
        )
    # A converged precoder is good to about 1e-8, and the difference quotient to 1e-5.
    assert_close(slope, (ahead - behind) / 2e-3, rtol=0, atol=5e-5)


def test_implicit_gradient_matches_unrolled_with_silent_users():
    problem, gradients = ct.Scenario(power=1e-3).sample(6, seed=1), []
    for mode in ("implicit", "unrolled"):
        noise = problem.noise.clone().requires_grad_()
        solution = ct.AcceleratedFP(gradient=mode, tolerance=1e-14, max_iterations=300)(
            problem.replace(noise=noise)
        )
        gradients.append(torch.autograd.grad(solution.rates.square().sum(), noise)[0])
    assert (solution.power == 0).any()
    assert_close(*gradients, rtol=1e-3, atol=1e-4 * gradients[1].abs().max())


def test_implicit_gradient_saves_the_same_memory_for_any_number_of_iterations():
    def saved_entries(mode, iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            outputs(ct.FPBCD(gradient=mode, max_iterations=iterations, tolerance=None))(*inputs())
        return sum(sizes)

    assert saved_entries("implicit", 5) == saved_entries("implicit", 25) < saved_entries("unrolled", 25) / 4


def test_a_problem_built_in_inference_mode_can_train_a_network():
    with torch.inference_mode():
        problem = ct.Scenario(num_users=2).sample(3)
    solver = ct.UnrolledFPBCD(1)
    solver(problem).wssr.sum().backward()
    assert solver.tweaks[0].offset.grad.abs().sum() > 0
