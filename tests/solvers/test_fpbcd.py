import numpy as np
import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch.optim.directions import beam_directions
from tests.reference.paper_method import PaperMethod, sample_aperture
from tests.reference.wiretap import secrecy_capacity
from tests.solvers.helpers import each, from_matrix, gaussian

ITERATIVE = {"fpbcd": ct.FPBCD, "accelerated": ct.AcceleratedFP}


def paper_case(power, weights, order=8):
    scenario = ct.Scenario(num_users=4, num_eavesdroppers=2, power=power, weights=weights, order=order)
    problem = scenario.sample(1, seed=3)[0]
    responses, areas = sample_aperture(problem.links.positions.numpy(), order=order)
    return problem, PaperMethod(responses / np.sqrt(scenario.noise), areas, 4, power, weights), responses


@pytest.mark.parametrize("power", [1e-5, 1e-3])
@pytest.mark.parametrize("as_printed", [False, True])
def test_iterates_and_currents_match_the_paper_on_a_grid(power, as_printed, device):
    problem, reference, responses = paper_case(power, (1.0, 2.0, 0.5, 1.5))
    solver = ct.FPBCD(init="mrt", max_iterations=4, tolerance=None, as_printed=as_printed)
    solution = solver(problem.to(device), history=True).to("cpu")
    iterates = [reference.matched(1 if as_printed else 1 / 4)]
    for _ in range(4):
        iterates.append(reference.step(iterates[-1], as_printed))
    secrecy = np.array([reference.secrecy(currents) for currents in iterates])
    np.testing.assert_allclose(solution.objective_history, secrecy.sum(1), rtol=1e-8)
    np.testing.assert_allclose(solution.history, secrecy.clip(min=0).sum(1), rtol=1e-8)
    currents = solution.coefficients.numpy().T @ responses.conj()
    expected = iterates[-1] * (secrecy[-1] > 0)[:, None]
    np.testing.assert_allclose(currents, expected, atol=1e-7 * np.abs(expected).max())


def test_inversion_theorem_gives_the_direction_of_the_dense_kernel():
    """(δ + Σ ψ*ψ)⁻¹ conj(h_k), by the paper's theorem, by a dense solve, and by our elimination."""
    h, prices = gaussian(5, 30).numpy(), np.array([0.7, 0.0, 2.0, 0.3, 0.3])
    psi = np.sqrt(prices)[:, None] * h
    dense = np.linalg.inv(np.eye(30) + psi.conj().T @ psi)
    theorem = np.eye(30) - psi.conj().T @ np.linalg.inv(np.eye(5) + psi @ psi.conj().T) @ psi
    np.testing.assert_allclose(theorem, dense, atol=1e-12)
    gram = torch.tensor(h @ h.conj().T)[None]
    directions = beam_directions(
        gram, torch.tensor(prices[None, :3]), torch.full((1, 3), 0.3, dtype=torch.float64)
    )
    ours = h.conj().T @ directions.vectors[0].numpy()
    np.testing.assert_allclose(ours, theorem @ h[:3].conj().T, atol=1e-12)


@each(ITERATIVE)
def test_converged_precoder_meets_the_kkt_conditions(build, device):
    channels, weights = gaussian(6, 5, 8).to(device), torch.tensor([1.0, 2.0, 0.7], device=device)
    solution = build(tolerance=1e-15, max_iterations=2000)(
        from_matrix(channels, 3, power=2.0, weights=weights)
    )
    precoder = solution.precoder().requires_grad_()
    gains = (channels @ precoder).abs().square()
    total = 1 + gains[:, :3].sum(-1)
    secrecy = total.log() - (total - gains.diagonal(dim1=1, dim2=2)).log() - gains[:, 3:].sum(1).log1p()
    (gradient,) = torch.autograd.grad((weights * secrecy).sum(), precoder)
    multiplier = (precoder.conj() * gradient).real.sum((1, 2), keepdim=True) / 2.0
    assert (multiplier > 0).all()
    assert_close(gradient, multiplier * precoder, atol=1e-5, rtol=0)
    assert_close(solution.power.sum(-1), solution.problem.power)


@each(ITERATIVE)
@pytest.mark.parametrize(("antennas", "eavesdroppers", "power"), [(6, 2, 0.3), (6, 2, 50.0), (3, 5, 2.0)])
def test_one_user_reaches_the_secrecy_capacity(build, antennas, eavesdroppers, power):
    channels = gaussian(8, 1 + eavesdroppers, antennas, seed=5)
    capacity = [secrecy_capacity(h[0], h[1:], power) for h in channels.numpy()]
    solution = build(tolerance=1e-10, max_iterations=1000)(from_matrix(channels, 1, power))
    np.testing.assert_allclose(solution.wssr, capacity, atol=1e-5)


@each(ITERATIVE)
@pytest.mark.parametrize("antennas", [4, 16])
def test_objective_never_falls(build, antennas, device):
    problem = from_matrix(gaussian(12, 11, antennas).to(device), 8, power=torch.logspace(-1, 4, 12))
    solution = build(init="mrt", max_iterations=15, tolerance=None)(problem, history=True)
    steps = solution.objective_history.diff()
    assert (steps >= -1e-12).all()
    # A refused step would also look monotone, so the early ones must really gain.
    assert (steps[:, :2] > 0).all()


@each(ITERATIVE)
def test_default_start_never_ends_below_zero_forcing_or_mrt(build):
    problem = ct.Scenario().sample(8, seed=1).replace(power=torch.logspace(-7, 1, 5)[:, None])
    floor = torch.maximum(ct.ZF()(problem).wssr, ct.MRT()(problem).wssr)
    for iterations in (0, 2):
        assert (build(max_iterations=iterations)(problem).wssr >= floor * (1 - 1e-9)).all()


def test_budget_stays_slack_where_more_power_only_leaks():
    channels = torch.tensor([[1.0], [0.9], [2.0]], dtype=torch.complex128)
    solution = ct.FPBCD(init="mrt", max_iterations=3, tolerance=None)(
        from_matrix(channels, 2, 100.0), history=True
    )
    assert solution.objective_history.diff().gt(0).all()
    assert solution.power.sum() < 50


def test_printed_algorithm_silences_users_for_good():
    problem = ct.Scenario(power=1e-4).sample(20, seed=2)
    printed, corrected = (
        ct.FPBCD(init="mrt", as_printed=flag, tolerance=1e-3)(problem) for flag in (True, False)
    )
    assert printed.wssr.mean() < 0.8 * corrected.wssr.mean()
    assert (printed.power.sum(-1) <= 1e-4 * (1 + 1e-9)).all()


def test_mrt_start_is_slow_at_high_power():
    problem = ct.Scenario(power=0.1).sample(10, seed=2)
    assert ct.FPBCD(init="mrt", max_iterations=20)(problem).wssr.mean() < ct.ZF()(problem).wssr.mean()


def test_accelerated_drops_users_that_fpbcd_keeps():
    problem = ct.Scenario(power=1e-2).sample(40, seed=4)
    accelerated, exact = ct.AcceleratedFP()(problem), ct.FPBCD(tolerance=1e-4)(problem)
    assert accelerated.wssr.mean() > 1.01 * exact.wssr.mean()
    assert accelerated.iterations.sum() < exact.iterations.sum()


def test_accelerated_takes_the_same_steps_without_reading_the_device():
    problem = from_matrix(gaussian(30, 11, 4), 8, power=100.0)
    fixed, adaptive = (ct.AcceleratedFP(max_iterations=5, tolerance=value)(problem) for value in (None, 0.0))
    assert_close(fixed.wssr, adaptive.wssr)


@each(ITERATIVE)
def test_each_sample_stops_by_itself(build):
    problem = ct.Scenario(power=1e-4).sample(12)
    solution = build(tolerance=1e-4)(problem, history=True)
    assert solution.converged.all() and len(solution.iterations.unique()) > 1
    for trail, count in zip(solution.objective_history, solution.iterations, strict=True):
        gains = trail.diff()[:count] / trail[1 : count + 1].abs()
        assert gains[-1] <= 1e-4
        assert (trail[count:] == trail[count]).all()
    # With no gap left and no saddle to wait at, the first small gain is the last.
    assert (build(tolerance=1e-4)(problem, ct.MultiStart()(problem)).iterations == 1).sum() >= 10
    stricter = build(tolerance=1e-7)(problem).iterations
    assert (stricter >= solution.iterations).all() and stricter.sum() > solution.iterations.sum()
    assert (build(max_iterations=1, tolerance=1e-9)(problem).status == ct.Status.ITERATION_LIMIT).all()


def test_warm_start_continues_where_a_run_stopped():
    problem = from_matrix(gaussian(5, 6, 12), 4, power=3.0)
    short, long = (ct.FPBCD(init="rzf", max_iterations=count, tolerance=None) for count in (3, 6))
    halfway, expected = short(problem), long(problem).coefficients
    assert_close(short(problem, halfway).coefficients, expected)
    for init in (halfway, halfway.coefficients * 1j, halfway.coefficients.numpy(), short):
        assert_close(ct.FPBCD(init=init, max_iterations=3, tolerance=None)(problem).coefficients, expected)


def test_warm_start_over_budget_is_scaled_down():
    problem = from_matrix(gaussian(5, 6, 12), 4, power=3.0)
    solution = ct.FPBCD(max_iterations=0)(problem, 10 * ct.ZF()(problem).coefficients)
    assert_close(solution.power.sum(-1), problem.power)


@pytest.mark.parametrize(
    "options",
    [
        {"init": "best"},
        {"init": None},
        {"max_iterations": -1},
        {"max_iterations": 2.5},
        {"tolerance": -1.0},
        {"gradient": "none"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        ct.FPBCD(**options)


def test_crawling_at_high_snr_is_not_convergence():
    problem = from_matrix(gaussian(8, 8, 8, seed=8), 8, 1e5)
    slow = ct.FPBCD(init="mrt", tolerance=1e-3, max_iterations=60)(problem, history=True)
    # Every sample takes a step that gains less than the tolerance.
    assert (slow.history[:, 1:] < 1.001 * slow.history[:, :-1]).any(1).all()
    far = ct.AcceleratedFP()(problem, slow).wssr > 1.01 * slow.wssr
    assert far.any() and slow.converged.any() and not (far & slow.converged).any()


def test_a_saddle_is_not_convergence():
    problem = from_matrix(gaussian(150, 8, 8), 8, 10.0)
    first = ct.FPBCD()(problem)
    later = ct.FPBCD(max_iterations=300, tolerance=None)(problem, first)
    assert first.converged.sum() > 140
    assert (later.wssr < 1.01 * first.wssr)[first.converged].all()


def test_power_gap_is_what_water_filling_gains():
    gram = torch.diag(torch.tensor([1e4, 2e4], dtype=torch.complex128))[None]
    weights = torch.full((1, 2), 0.5, dtype=torch.float64)
    directions = ct.optim.matched_beams(gram, weights).directions
    uneven, even = (
        ct.optim.transmit(directions, weights + weights.new_tensor([x, -x]), weights) for x in (0.2, 0)
    )
    gain = (weights * (ct.optim.secrecy(even) - ct.optim.secrecy(uneven))).sum()
    assert ct.optim.power_gap(uneven, weights).item() == pytest.approx(gain.item(), rel=1e-3)
    assert ct.optim.power_gap(even, weights).item() < 1e-8
