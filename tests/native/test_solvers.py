"""The kernels against torch. In double precision the WSSR agrees to 1e-5, and in single to 1e-2."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import capatorch as ct
from tests.native.helpers import SOLVERS, compiled, in_kernel, native
from tests.solvers.helpers import each, from_matrix, gaussian, shaken, true_score
from tests.solvers.test_singular_scenes import KINDS, SNR_DB, USERS, scene

pytestmark = pytest.mark.filterwarnings("ignore::capatorch.PrecisionWarning")

FIELDS = "rates", "leakage", "power", "wssr", "value", "coefficients", "status", "iterations"


def random_problem(count, users, eavesdroppers, antennas=12, seed=0):
    """Unequal budgets, noise and weights."""
    size = users + eavesdroppers
    levels = gaussian(count, 1 + size + users, seed=seed + 1).real.exp()
    channels = gaussian(count, size, antennas, seed=seed) * 1e-3
    return from_matrix(
        channels, users, 5 * levels[:, 0], 1e-6 * levels[:, 1 : 1 + size], weights=levels[:, -users:]
    )


def assert_same_solution(ours, theirs):
    assert_close(ours.wssr, theirs.wssr, rtol=1e-5, atol=1e-9)
    assert_close((ours.rates, ours.leakage), (theirs.rates, theirs.leakage), rtol=1e-3, atol=1e-3)
    assert_close(ours.status, theirs.status)


def assert_true_and_feasible(solution, channels, tolerance):
    wssr, used = true_score(channels, solution)
    budget = solution.problem.power.numpy()
    assert solution.coefficients.isfinite().all() and (used <= budget * (1 + tolerance / 10)).all()
    np.testing.assert_allclose(solution.wssr, wssr, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(solution.power.sum(-1).numpy() / budget, used / budget, atol=tolerance)


@each(SOLVERS)
@pytest.mark.parametrize(
    ("users", "eavesdroppers", "antennas"), [(1, 0, 2), (2, 5, 8), (7, 2, 12), (9, 1, 4)]
)
def test_answers_are_those_of_torch(build, users, eavesdroppers, antennas):
    problem = random_problem(11, users, eavesdroppers, antennas)
    assert_same_solution(native(build(), problem), build()(problem))


@pytest.mark.parametrize(
    "solver",
    [
        *(ct.AcceleratedFP(init=init, max_iterations=5) for init in ("rzf", "zf", "mrt", "search")),
        ct.AcceleratedFP(max_iterations=0),
        ct.FPBCD(init="mrt", max_iterations=3, tolerance=None),
        shaken(ct.UnrolledFPBCD(2, multiplier="closed_form", init="mrt")),
        shaken(ct.UnrolledFPBCD(2, tweaks="network", width=5, power_steps=1)),
        shaken(ct.UnrolledFPBCD(1, multiplier="closed_form", tweaks="network", width=1, init="search")),
    ],
    ids=lambda solver: f"{type(solver).__name__}({solver.extra_repr()})",
)
def test_every_setting_reaches_the_kernel(solver):
    problem = random_problem(9, 5, 2)
    with torch.no_grad():
        ours, theirs = native(solver, problem), solver(problem)
    assert_same_solution(ours, theirs)
    assert_close(ours.iterations, theirs.iterations)
    assert_close(ours.precoder(), theirs.precoder(), rtol=1e-4, atol=1e-5)


@each(SOLVERS)
def test_warm_starts_over_budget_and_with_a_silent_user(build):
    problem = random_problem(5, 4, 2)
    start = 1.5j * ct.RZF()(problem).coefficients * torch.tensor([1, 0, 1, 1])
    assert_same_solution(native(build(), problem, start), build()(problem, start))


def test_a_solver_that_gives_the_start_runs_in_its_kernel_too():
    problem, solver = random_problem(5, 4, 2), ct.AcceleratedFP(init=ct.UnrolledFPBCD.pretrained())
    assert_same_solution(native(solver, problem), solver(problem))


@pytest.mark.parametrize(("users", "eavesdroppers", "antennas"), [(8, 3, 12), (8, 6, 4), (20, 2, 6)])
def test_the_search_picks_the_set_of_torch_but_for_a_few_near_ties(users, eavesdroppers, antennas):
    problem, solver = (
        random_problem(200, users, eavesdroppers, antennas),
        ct.AcceleratedFP(init="search", max_iterations=0),
    )
    same = ((native(solver, problem).power > 0) == (solver(problem).power > 0)).all(-1)
    assert same.double().mean() >= 0.99


@pytest.mark.parametrize("name", ["default", "accelerated"])
def test_singular_matrices_at_high_snr_cost_no_quality(name):
    problem = from_matrix(gaussian(4, 24, 14, 4) / 2, 8, torch.logspace(5, 8, 4).double()[:, None])
    ours, theirs = native(SOLVERS[name](), problem), SOLVERS[name]()(problem)
    assert (ours.wssr.mean(1) >= 0.99 * theirs.wssr.mean(1)).all()


def named_scenes(seed):
    channels, weights = zip(*(scene(kind, seed) for kind in KINDS), strict=True)
    padded = [torch.nn.functional.pad(part, (0, 8 - part.shape[-1])) for part in channels]
    return torch.stack(padded), torch.stack(weights)[:, None]


@each(SOLVERS)
def test_degenerate_scenes_from_minus_160_to_80_db(build):
    channels, weights = named_scenes(seed=0)
    problem = from_matrix(channels * 1e-8, USERS, 10 ** (SNR_DB / 10), 1e-16, weights=weights)
    ours, theirs = native(build(), problem), build()(problem)
    assert_true_and_feasible(ours, channels * 1e-8, 1e-5)
    assert (ours.status < ct.Status.IMPRECISE).all()
    # Rounding decides which of two users on one spot is served.
    distinct = torch.tensor(["one spot" not in kind for kind in KINDS])
    assert_close(ours.wssr[distinct], theirs.wssr[distinct], rtol=1e-3, atol=1e-9)
    ordinary = (SNR_DB >= 0) & (SNR_DB <= 30)
    assert_close(ours.status[distinct][:, ordinary], theirs.status[distinct][:, ordinary])


@pytest.mark.parametrize("name", ["default", "no_search", "plain"])
def test_single_precision(name):
    channels, weights = named_scenes(seed=1)
    channels, power = channels.cfloat(), 10 ** (SNR_DB.clamp_max(40).float() / 10)
    solution = native(SOLVERS[name](), from_matrix(channels, USERS, power, weights=weights.float()))
    assert solution.wssr.dtype == torch.float32 and solution.coefficients.dtype == torch.complex64
    assert_true_and_feasible(solution, channels, 2e-2)
    problem = random_problem(20, 6, 2).to(torch.complex64)
    assert_close(native(SOLVERS[name](), problem).wssr, SOLVERS[name]()(problem).wssr, rtol=1e-2, atol=0)


@each(SOLVERS)
@settings(max_examples=15)
@given(
    seed=st.integers(0, 2**31),
    users=st.integers(1, 9),
    eavesdroppers=st.integers(0, 6),
    antennas=st.integers(1, 10),
    copies=st.lists(
        st.tuples(st.integers(0, 9), st.integers(0, 9), st.sampled_from([0, 1e-8, 1, 1j])), max_size=3
    ),
)
def test_random_degenerate_scenes_get_true_rates_within_the_budget(
    build, seed, users, eavesdroppers, antennas, copies
):
    size = users + eavesdroppers
    channels = gaussian(len(SNR_DB), size, antennas, seed=seed) / antennas**0.5
    for target, source, factor in copies:
        channels[:, target % size] = factor * channels[:, source % size]
    weights = torch.tensor(np.random.default_rng(seed).choice([0, 0.1, 1, 1, 3], users))
    solution = native(build(), from_matrix(channels, users, 10 ** (SNR_DB / 10), weights=weights))
    assert (solution.status < ct.Status.IMPRECISE).all()
    assert_true_and_feasible(solution, channels, 1e-5)


@each(SOLVERS)
def test_bad_samples_get_the_statuses_of_torch_and_change_no_other(build):
    clean = random_problem(12, 3, 2)
    gram, power, noise, weights = (
        part.clone() for part in (clean.gram, clean.power, clean.noise, clean.weights)
    )
    gram[0, 0, 3], gram[1, 2, 2] = torch.nan, torch.inf
    power[2], power[3], noise[4, 4], weights[5, 1], weights[6, 0] = -1, torch.inf, 0, -1, torch.nan
    power[7] = 1e15
    problem = ct.Problem(gram, power, noise, weights, None)
    ours, theirs, expected = native(build(), problem), build()(problem), native(build(), clean)
    assert (
        ours.status[:8].tolist()
        == theirs.status[:8].tolist()
        == [ct.Status.FAILED] * 7 + [ct.Status.IMPRECISE]
    )
    for name in FIELDS:
        assert_close(getattr(ours, name)[:7], getattr(theirs, name)[:7], equal_nan=True)
        assert torch.equal(getattr(ours, name)[8:], getattr(expected, name)[8:])


@each(SOLVERS)
def test_no_answer_depends_on_the_batch_or_the_threads(build, monkeypatch):
    problem, solver = random_problem(300, 4, 2), compiled(build())
    whole = in_kernel(solver, problem)
    monkeypatch.setattr("capatorch.native.compiler.launch.LEAST_SHARE", 1e-9)
    monkeypatch.setattr("capatorch.native.solving.POOL_ENTRIES", 600)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    for index in (7, slice(0, 0), slice(3, 20), slice(1, None, 7), torch.arange(300).flip(0).view(2, 3, 50)):
        part = in_kernel(solver, problem[index])
        for name in FIELDS:
            assert torch.equal(getattr(part, name), getattr(whole, name)[index]), name


def test_more_users_than_a_word_has_bits():
    problem = random_problem(1, 66, 1, antennas=3)
    best = native(ct.MultiStart(effort=1), problem).wssr
    assert best >= native(ct.AcceleratedFP(), problem).wssr * (1 - 1e-6)
    assert_same_solution(native(SOLVERS["default"](), problem), SOLVERS["default"]()(problem))


def test_the_saddle_of_two_mirrored_users_is_not_called_converged():
    channels = torch.tensor([[[1.0, 0.05], [1.0, -0.05]]], dtype=torch.complex128)
    problem = from_matrix(channels, 2, torch.logspace(1, 2.5, 4).double()[:, None])
    ours, theirs = native(ct.FPBCD(init="mrt"), problem), ct.FPBCD(init="mrt")(problem)
    assert (ours.status == ct.Status.ITERATION_LIMIT).any()
    assert_same_solution(ours, theirs)
