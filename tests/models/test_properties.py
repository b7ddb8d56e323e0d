"""What must hold in any model, on seeded random ones."""

import dataclasses
import itertools
import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch import objectives
from tests.models.cases import ALL_MODELS, scene
from tests.reference.threats import least_power
from tests.solvers.helpers import from_matrix, gaussian

SOLVER = ct.AcceleratedFP()
OBJECTIVES = [
    objectives.MaxMin(),
    objectives.ProportionalFair(),
    objectives.SumRate(),
    objectives.Custom(lambda rates, power: (rates + 0.01).sqrt().sum(-1)),
]
each_seed = pytest.mark.parametrize("seed", range(8))


def random_model(seed, drops=6):
    """Channels, the users among them, and a model. Often the antennas are too few to null anyone."""
    random = np.random.default_rng(seed)
    users, eavesdroppers, antennas = random.integers([2, 1, 3], [5, 4, 7]).tolist()
    threat = ct.Threat(str(random.choice(["all", "none"])), bool(random.random() < 0.6))
    model = {
        "threat": threat,
        "artificial_noise": bool(random.random() < 0.4),
        "objective": OBJECTIVES[seed % 4],
    }
    return gaussian(drops, users + eavesdroppers, antennas, seed=seed), users, model


@each_seed
def test_a_larger_budget_never_does_worse(seed):
    channels, users, model = random_model(seed)
    budgets = 10 ** torch.tensor([-2.0, 1, 3, 5, 7], dtype=torch.float64).unsqueeze(1)
    values = SOLVER(from_matrix(channels, users, budgets, **model)).value
    best_so_far = values.cummax(0).values
    # A drop may end in another local optimum, but a curve against power has no cliff.
    assert (values >= 0.9 * best_so_far).all() and (values.mean(1) >= 0.99 * best_so_far.mean(1)).all()


@each_seed
def test_units_batch_and_order_do_not_matter(seed):
    channels, users, model = random_model(seed)
    expected = SOLVER(from_matrix(channels, users, 100.0, **model)).value
    order = [*reversed(range(users)), *reversed(range(users, channels.shape[1]))]
    in_other_units = SOLVER(from_matrix(1e-4 * channels, users, 1e3, 1e-7, **model)).value
    alone = SOLVER(from_matrix(channels[2], users, 100.0, **model)).value
    assert_close(in_other_units, expected, rtol=2e-3, atol=1e-6)
    assert_close(alone, expected[2], rtol=2e-3, atol=1e-6)
    assert_close(
        SOLVER(from_matrix(channels[:, order], users, 100.0, **model)).value, expected, rtol=1e-2, atol=1e-6
    )


@each_seed
def test_a_warm_start_from_other_channels_is_never_made_worse(seed):
    channels, users, model = random_model(seed)
    old = SOLVER(from_matrix(channels + 0.05 * gaussian(*channels.shape, seed=99), users, 100.0, **model))
    problem = from_matrix(channels, users, 100.0, **model)
    for solver in SOLVER, ct.AcceleratedFP(max_iterations=0):
        assert (solver(problem, old).value >= old.evaluate(problem).value * (1 - 1e-7)).all()


@pytest.mark.parametrize("solver", [ct.AcceleratedFP, ct.FPBCD])
def test_a_warm_start_follows_moving_users_on_an_aperture(solver):
    truth = ct.Scenario(power=1e-3).sample(5)
    old = ct.AcceleratedFP()(ct.draw_estimate(truth, user_error=0.05, eavesdropper_error=0.05))
    assert (solver(max_iterations=0)(truth, old).wssr >= old.evaluate(truth).wssr * (1 - 1e-6)).all()


@pytest.mark.parametrize("name", ["limits", "errors", "antennas"])
def test_a_warm_start_is_kept_whole(name):
    problem = scene(ALL_MODELS[name])
    solution = SOLVER(problem)
    assert_close(ct.AcceleratedFP(max_iterations=0)(problem, solution).value, solution.value)


def test_a_warm_start_that_cannot_move_says_so():
    first, second = (
        ct.Problem.from_gram(h @ h.mH, num_users=2, power=1.0, noise=1.0) for h in gaussian(2, 3, 4)
    )
    with pytest.warns(UserWarning, match="cannot be moved"):
        SOLVER(second, SOLVER(first))


def test_the_least_power_does_not_depend_on_a_loose_budget():
    channels, budgets = gaussian(3, 6, 4, seed=11), [[1e4], [1e8]]
    solution = SOLVER(from_matrix(channels, 6, budgets, objective=objectives.MinPower(np.log2(2.5))))
    expected = torch.tensor([least_power(each.numpy(), [1.5] * 6) for each in channels])
    assert_close(-solution.value, expected.expand(2, -1), rtol=2e-3, atol=0)


def test_a_lower_floor_never_does_worse():
    floors = torch.tensor([1e-4, 1e-2, 0.3], dtype=torch.float64).view(3, 1, 1)
    channels, threat = gaussian(12, 7, 3, seed=12).expand(3, -1, -1, -1), ct.Threat("none", False)
    solution = SOLVER(from_matrix(channels, 3, 100.0, threat=threat, objective=objectives.MinPower(floors)))
    power = (-solution.value).where(solution.status != ct.Status.INFEASIBLE, torch.inf)
    assert (power[:-1] <= power[1:]).all() and power[0].isfinite().all()


@pytest.mark.parametrize("parent", [objectives.SumRate, objectives.MaxMin, objectives.Objective])
def test_a_subclass_is_solved_for_its_own_value_in_the_callers_units(parent):
    def function(rates, power):
        return (rates + 0.01).log().sum(-1) - 0.1 * power

    class Own(parent):
        def value(self, secrecy_rates, power, weights):
            return function(secrecy_rates, power)

    problem = from_matrix(gaussian(3, 4, 5), 3, 100.0)
    found, expected = (
        SOLVER(problem.replace(objective=each)) for each in (Own(), objectives.Custom(function))
    )
    assert_close(found.value, expected.value)
    assert_close(found.value, function(found.secrecy_rates, found.power.sum(1)))


def test_a_subclass_of_a_threat_may_have_overlapping_coalitions_and_partial_cover():
    @dataclasses.dataclass(frozen=True)
    class AnyPair(ct.Threat):
        def coalitions(self, num_eavesdroppers):
            return [list(pair) for pair in itertools.combinations(range(num_eavesdroppers), 2)]

    class Residue(ct.Threat):
        def covers(self, own):
            return 0.1 * (1 - own)

    channels = gaussian(3, 5, 4)
    found = SOLVER(from_matrix(channels, 2, threat=AnyPair()))
    copied = from_matrix(channels[:, [0, 1, 2, 3, 2, 4, 3, 4]], 2, threat=ct.Threat([0, 0, 1, 1, 2, 2]))
    assert_close(found.evaluate(copied).wssr, found.wssr)
    assert_close(found.wssr, SOLVER(copied).wssr, rtol=2e-3, atol=0)
    threats = ct.Threat(), Residue(), ct.Threat(cancels_interference=False)
    cancelled, partly, covered = (
        SOLVER(from_matrix(channels, 2, 100.0, threat=each)).wssr for each in threats
    )
    assert (cancelled < partly).all() and (partly < covered).all()


def test_the_default_gradient_of_a_converged_sample_is_the_optimums():
    model = {"threat": ct.Threat("none", False), "artificial_noise": True, "objective": objectives.MaxMin()}
    channels = gaussian(3, 5, 5, seed=13).requires_grad_()
    slopes = []
    for solver in (
        ct.AcceleratedFP(tolerance=1e-9, max_iterations=300),
        SOLVER,
        ct.AcceleratedFP(max_iterations=29),
    ):
        solution = solver(from_matrix(channels, 2, 10.0, **model))
        slopes.append(torch.autograd.grad(solution.value.sum(), channels)[0].flatten(1))
        error = (slopes[-1] - slopes[0]).norm(dim=1) / slopes[0].norm(dim=1)
        assert solution.converged.any() and (error[solution.converged] < 0.1).all()


def test_a_short_run_keeps_its_second_derivative():
    power = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    problem = from_matrix(torch.eye(2).cdouble(), 2, power, objective=objectives.ProportionalFair())
    (slope,) = torch.autograd.grad(
        ct.AcceleratedFP(max_iterations=9)(problem).value, power, create_graph=True
    )
    assert torch.autograd.grad(slope, power)[0].item() == pytest.approx(-1 / (25 * np.log(2)), rel=1e-3)


def test_fpbcd_does_not_call_the_saddle_of_a_symmetric_scene_converged():
    aperture = ct.ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9)
    mirrored, apart = ([[x, 0, 15], [-x, 0, 15]] for x in (0.05, 3))
    problem = ct.Problem.from_positions(aperture, [mirrored, apart], power=5e-4, noise=5.6e-3)
    solution, best = ct.FPBCD()(problem), ct.MultiStart()(problem)
    assert solution.converged.tolist() == (solution.wssr > 0.999 * best.wssr).tolist() == [False, True]


def test_an_error_in_metres_is_refused_inside_solve():
    class Doubting(ct.Solver):
        def solve(self, problem):
            return ct.RZF()(ct.draw_estimate(problem, eavesdropper_error=0.5))

    with pytest.raises(TypeError, match="metres"):
        Doubting()(ct.Scenario(array="discrete").sample(2))


@pytest.mark.parametrize("name", ["antennas", "limits", "errors", "all"])
def test_the_solvers_keep_their_contract(name):
    problem = scene(ALL_MODELS[name], drops=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ct.IgnoredUncertaintyWarning)
        ct.testing.check_solver(ct.RZF(), problem)
    ct.testing.check_solver(
        ct.AcceleratedFP(max_iterations=2, tolerance=None), problem, skip=["gradients"] * (name == "all")
    )


def test_fewer_digits_in_products_are_switched_off_inside_a_solver():
    seen, backend = [], torch.backends.mkldnn.matmul

    class Watching(ct.RZF):
        def solve(self, problem):
            seen.append(backend.fp32_precision)
            return super().solve(problem)

    before, backend.fp32_precision = backend.fp32_precision, "tf32"
    try:
        Watching()(from_matrix(gaussian(2, 3), 2))
        assert (seen, backend.fp32_precision) == (["ieee"], "tf32")
    finally:
        backend.fp32_precision = before


def test_a_subclass_that_changes_nothing_keeps_the_papers_solvers_and_one_that_does_is_told():
    class Named(objectives.SumRate):
        pass

    class Same(ct.Threat):
        pass

    class Deaf(ct.Threat):
        def leaked(self, fields, num_users):
            return super().leaked(fields, num_users) / 2

    problem = from_matrix(gaussian(2, 4, 4), 2)
    assert_close(ct.FPBCD()(problem.replace(objective=Named(), threat=Same())).wssr, ct.FPBCD()(problem).wssr)
    with pytest.warns(UserWarning, match="coalitions and covers"):
        solution = SOLVER(problem.replace(threat=Deaf()))
    assert (solution.leakage < solution.evaluate(problem).leakage).all()


def test_currents_move_as_currents_between_channels_with_one_gram_matrix():
    channels = torch.tensor([[2.0, 0], [0, 1]], dtype=torch.complex128)
    solution = ct.MRT()(from_matrix(channels, 2))
    assert ct.Solution.from_solution(from_matrix(channels.flip(1), 2), solution).wssr == 0
