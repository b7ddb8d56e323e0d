"""What the solvers promise on every model."""

import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch import objectives
from tests.models.cases import MODELS, each_model, true_rates
from tests.solvers.helpers import from_matrix, gaussian, shaken
from tests.solvers.test_contract import RefuseHostTensors

QUICK_SEARCH = ct.MultiStart(effort=1, max_iterations=20, tolerance=1e-3)
LONE = ct.Threat("none")


def network(layers=4):
    return shaken(ct.UnrolledFPBCD(layers, tweaks="network", width=4, init="search", iteration="general"))


def awkward_channels():
    """Two users and three eavesdroppers. Only the first sample is ordinary."""
    channels = gaussian(5, 4).repeat(8, 1, 1)
    channels[1] = 0
    channels[2, 0] = 0
    channels[3, 2:] = 0
    channels[4, 0] = channels[4, 1]
    channels[5, 2:4] = 2 * channels[5, :2]
    channels[6, :, 1:] = 0
    channels[7] *= 1e-4
    return channels


@each_model
def test_awkward_scenes_have_true_rates_and_finite_gradients_and_ignore_their_batch(model, device):
    channels, solver = awkward_channels().to(device).requires_grad_(), ct.AcceleratedFP(max_iterations=10)
    solution = solver(from_matrix(channels, 2, **model), history=True)
    rates, power = true_rates(channels, solution)
    assert_close(solution.secrecy_rates.cpu(), rates)
    assert (power <= 10 * (1 + 1e-9)).all() and solution.value[0] != 0
    assert (solution.status != ct.Status.FAILED).all()
    assert torch.autograd.grad(solution.value.sum(), channels)[0].isfinite().all()
    assert_close(solution.history[0, -1], solution.wssr[0])
    assert_close(solution.objective_history[0, -1], solution.value[0])
    if not isinstance(model["objective"], objectives.MinPower):
        assert (solution.objective_history.diff() >= -1e-12).all()
    with torch.no_grad():
        assert_close(solver(from_matrix(channels[0], 2, **model)).rates, solution.rates[0])


@each_model
def test_converged_means_that_little_is_left_in_either_precision(model):
    problem = from_matrix(gaussian(4, 5, 5), 2, **model)
    solution, single = ct.AcceleratedFP()(problem), ct.AcceleratedFP()(problem.to(torch.complex64))
    assert solution.converged.all() and single.converged.all()
    limit = ct.AcceleratedFP(tolerance=None, max_iterations=50)(problem).value
    assert_close(solution.value, limit, rtol=1e-3, atol=0)
    assert_close(single.value.double(), limit, rtol=2e-3, atol=0)


def test_a_stall_on_a_kink_is_not_convergence():
    worst = objectives.Custom(lambda rates, power: rates.amin(-1))
    problem = from_matrix(gaussian(4, 6, 5), 3, 100.0)
    stalled = ct.AcceleratedFP(max_iterations=40)(problem.replace(objective=worst))
    short = stalled.value < 0.99 * ct.AcceleratedFP()(problem.replace(objective=objectives.MaxMin())).value
    assert short.any() and (stalled.status[short] == ct.Status.ITERATION_LIMIT).all()


@pytest.mark.parametrize("batch", [(), (0,), (2, 0), (2, 1)])
@pytest.mark.parametrize(
    ("eavesdroppers", "objective"), [(0, objectives.MinPower(0.1)), (2, objectives.SumRate())]
)
def test_any_batch_shape(batch, eavesdroppers, objective):
    options = {"threat": LONE, "artificial_noise": True, "objective": objective}
    problem = from_matrix(gaussian(*batch, 2 + eavesdroppers, 4), 2, **options)
    for solver in ct.AcceleratedFP(max_iterations=1), ct.MultiStart(effort=1, max_iterations=1), network(1):
        solution = solver(problem, history=True)
        assert solution.artificial_noise_coefficients.shape == (*batch, 2 + eavesdroppers, eavesdroppers)
        assert solution.value.shape == solution.status.shape == solution.history.shape[:-1] == batch


def test_the_answer_ignores_order_units_and_chunks(monkeypatch):
    channels, solver = gaussian(3, 6, 5), ct.AcceleratedFP(max_iterations=10)
    floors, order = torch.rand(3, 3, generator=torch.Generator().manual_seed(0)) + 0.2, [2, 0, 1, 5, 3, 4]

    def solve(channels, labels, floors, **units):
        options = {"threat": ct.Threat(labels), "objective": objectives.MinPower(floors)}
        return solver(from_matrix(channels, 3, artificial_noise=True, **options, **units))

    expected = solve(channels, [0, 0, 1], floors).power
    monkeypatch.setattr(type(solver), "_chunk_size", lambda *_: 2)
    changed = solve(channels[:, order] * 1e-6, [1, 0, 0], floors[:, order[:3]], power=1e4, noise=1e-9)
    assert_close(changed.power, 1e3 * expected[:, order[:3]])


@pytest.mark.parametrize("name", ["sum", "min_power", "custom"])
def test_fixed_step_solvers_stay_on_the_device(name):
    channels = gaussian(2, 5, 6).to("meta")
    problem = from_matrix(channels, 2, validate=False, **MODELS[name])
    for solver in ct.AcceleratedFP(max_iterations=1, tolerance=None), network(1).to("meta"):
        with torch.no_grad(), RefuseHostTensors():
            assert solver(problem, history=True).value.is_meta


def test_allowing_noise_never_lowers_the_search_and_often_raises_it():
    for threat in LONE, ct.Threat():
        problem = from_matrix(gaussian(6, 6, 3), 2, 30.0, threat=threat)
        quiet, noisy = (QUICK_SEARCH(problem.replace(artificial_noise=each)).wssr for each in (False, True))
        assert (noisy >= quiet - 1e-9).all()
        assert threat != LONE or noisy.mean() > 1.2 * quiet.mean()


def test_the_search_matches_a_run_on_every_subset_and_beats_the_simpler_solvers():
    problem = from_matrix(gaussian(6, 7, 4), 3, 30.0, threat=LONE)
    subsets = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 3)[1:, None]
    exhaustive = ct.AcceleratedFP()(problem.replace(power=problem.power.expand(7, -1), weights=subsets))
    found = ct.MultiStart(tolerance=1e-4)(problem).wssr
    assert (found >= 0.998 * exhaustive.wssr.amax(0)).all()
    for solver in ct.AcceleratedFP(), ct.RZF(), ct.ZF(), ct.MRT():
        assert (found >= solver(problem).wssr - 1e-9).all()


def test_the_stream_of_a_user_who_gains_nothing_stays_only_as_a_jammer():
    problem = from_matrix(gaussian(6, 6, 3), 2, 30.0, threat=ct.Threat("none", False), weights=[1.0, 0.0])
    jammed = ct.AcceleratedFP()(problem)
    assert (
        jammed.wssr.mean()
        > 1.5 * ct.metrics.wssr(problem, jammed.coefficients * problem.weights[:, None]).mean()
    )
    assert (ct.AcceleratedFP(max_iterations=2)(problem.replace(threat=LONE), jammed).power[:, 1] == 0).all()


@pytest.mark.parametrize("name", ["sum", "min_power"])
def test_a_warm_start_is_never_made_worse(name):
    problem = from_matrix(gaussian(3, 5, 4), 2, **MODELS[name])
    good = ct.AcceleratedFP()(problem)
    for solver in ct.AcceleratedFP(max_iterations=0), ct.AcceleratedFP(max_iterations=2), network(2):
        assert (solver(problem, good).value >= good.value - 1e-9).all()


def test_noise_grows_from_a_warm_start_without_any_and_beams_from_nothing():
    problem = from_matrix(gaussian(4, 5, 3), 1, 30.0, threat=LONE, artificial_noise=True)
    expected, quiet = (ct.AcceleratedFP()(problem.replace(artificial_noise=each)) for each in (True, False))
    for start in quiet, torch.zeros(5, 1), gaussian(5, 8):
        assert_close(ct.AcceleratedFP()(problem, start).wssr, expected.wssr, rtol=2e-3, atol=0)


@pytest.mark.parametrize("build", [ct.AcceleratedFP, network], ids=["accelerated", "network"])
def test_floors_are_met_or_said_to_be_missed(build):
    channels = gaussian(5, 5).expand(3, -1, -1)
    floors = torch.tensor([[1.0, 0.5], [0.0, 2.0], [1.0, 40.0]], dtype=torch.float64)
    solution = build()(from_matrix(channels, 2, threat=LONE, objective=objectives.MinPower(floors)))
    rates, power = true_rates(channels, solution)
    assert (solution.status == ct.Status.INFEASIBLE).tolist() == [False, False, True]
    assert (rates[:2] >= floors[:2]).all() and (power <= 10 * (1 + 1e-9)).all() and solution.power[1, 0] == 0
    assert_close(rates[:2], floors[:2], rtol=1e-6, atol=0)


def test_a_custom_objective_that_gives_nan_fails_only_that_sample():
    objective = objectives.Custom(lambda rates, power: rates.sum(-1) + (power - 1).sqrt())
    problem = from_matrix(gaussian(2, 4, 4), 2, power=[10.0, 0.5], objective=objective)
    with torch.inference_mode():
        assert ct.AcceleratedFP()(problem).status.tolist() == [ct.Status.CONVERGED, ct.Status.FAILED]


def test_bad_objectives_are_named():
    with pytest.raises(ValueError, match="floors must be finite and not negative"):
        objectives.MinPower([1.0, -1.0])
    problem = from_matrix(gaussian(2, 4, 4), 2, objective=objectives.Custom(lambda rates, power: rates))
    with pytest.raises(ValueError, match="one value for each problem"):
        ct.AcceleratedFP()(problem)


@pytest.mark.parametrize(
    ("build", "advice"),
    [(ct.FPBCD, "AcceleratedFP or MultiStart"), (ct.UnrolledFPBCD.pretrained, r"pretrained\('threats'\)")],
)
def test_a_solver_of_the_papers_model_names_what_it_cannot_serve_and_who_can(build, advice):
    problem = from_matrix(gaussian(4, 4), 2, artificial_noise=True, objective=objectives.MaxMin())
    with pytest.raises(ValueError, match=f"artificial noise with the objective max_min.*{advice}"):
        build()(problem)


def test_the_history_ends_on_a_closed_form_that_wins():
    # ZF is optimal on orthogonal channels, and the iteration's equal powers are not.
    problem = from_matrix(torch.eye(4).cdouble(), 2, 100.0, weights=[1.0, 0.5], threat=LONE)
    solution = ct.AcceleratedFP(max_iterations=0)(problem, history=True)
    assert_close(solution.wssr, ct.ZF()(problem).wssr)
    assert_close(solution.history[-1], solution.wssr)
