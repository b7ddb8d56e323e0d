"""The kernels of the general iteration against torch. They take the same steps, but for rounding."""

import warnings
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import capatorch as ct
from capatorch.native.general import accelerator
from capatorch.solvers.compiling import compiled_if_worthwhile
from tests.native.helpers import compiled
from tests.solvers.helpers import gaussian

LONE, SUFFERING = ct.Threat("none"), ct.Threat([0, 0, 1], cancels_interference=False)
FIELDS = (
    "rates",
    "leakage",
    "power",
    "value",
    "coefficients",
    "artificial_noise_power",
    "status",
    "iterations",
)
OBJECTIVES = [
    ct.objectives.SumRate(),
    ct.objectives.MaxMin(),
    ct.objectives.ProportionalFair(),
    ct.objectives.EnergyEfficiency(circuit_power=2.0),
    ct.objectives.MinPower(0.7),
]


def scene(count, users, eavesdroppers, antennas, *, power=30.0, seed=0, **model):
    """A problem with unequal weights, and its channels."""
    rows = users * model.get("user_antennas", 1)
    channels = gaussian(
        count, rows + eavesdroppers * model.get("eavesdropper_antennas", 1), antennas, seed=seed
    )
    weights = gaussian(count, users, seed=seed + 1).real.exp()
    overheard = channels[:, rows:] if eavesdroppers else None
    return ct.Problem.from_channels(
        channels[:, :rows], overheard, power=power, noise=1.0, weights=weights, **model
    )


def accelerated(solver, *arguments):
    refusal = AssertionError("this call took its steps in torch")
    with (
        mock.patch("capatorch.optim.general.ascent.run_loop", side_effect=refusal),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("error", "Numba does not work")
        return compiled(solver)(*arguments)


def assert_same(ours, theirs, tolerance=1e-6):
    assert_close(ours.value, theirs.value, rtol=tolerance, atol=1e-9)
    assert_close(ours.status, theirs.status)


@pytest.mark.parametrize(
    ("sizes", "model"),
    [
        ((4, 3, 6), {"threat": LONE, "artificial_noise": True}),
        ((3, 3, 4), {"artificial_noise": True}),
        ((4, 3, 3), {"threat": SUFFERING}),
        ((3, 0, 5), {"user_antennas": 2}),
        (
            (2, 3, 7),
            {
                "user_antennas": 3,
                "streams": 2,
                "eavesdropper_antennas": 2,
                "threat": SUFFERING,
                "artificial_noise": True,
            },
        ),
        *(((3, 2, 5), {"threat": LONE, "objective": objective}) for objective in OBJECTIVES[1:]),
        ((3, 2, 5), {"threat": LONE, "constraints": [ct.constraints.SecrecyRate(at_least=1.5)]}),
    ],
    ids=lambda value: " ".join(f"{v}" for v in value.values()) if isinstance(value, dict) else "",
)
def test_the_steps_are_those_of_torch(sizes, model):
    problem, solver = scene(9, *sizes, **model), ct.AcceleratedFP(max_iterations=14)
    ours, theirs = accelerated(solver, problem), solver(problem)
    assert_same(ours, theirs)
    assert_close(ours.iterations, theirs.iterations)
    assert_close(ours.secrecy_rates, theirs.secrecy_rates, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "solver",
    [
        ct.AcceleratedFP(),
        ct.AcceleratedFP(max_iterations=0),
        ct.AcceleratedFP(init="zf", max_iterations=3, tolerance=None),
        ct.MultiStart(effort=1, max_iterations=12),
    ],
    ids=repr,
)
def test_every_setting_and_a_warm_start_reach_the_kernel(solver):
    problem = scene(3, 3, 2, 4, threat=LONE, artificial_noise=True)
    assert_same(accelerated(solver, problem), solver(problem))
    start = 1.5j * ct.RZF()(problem).coefficients * torch.tensor([1, 0, 1])
    assert_same(accelerated(solver, problem, start), solver(problem, start))


def test_single_precision():
    problem = scene(9, 3, 2, 5, threat=LONE, artificial_noise=True)
    ours = accelerated(ct.AcceleratedFP(), problem.to(torch.complex64))
    assert ours.coefficients.dtype == torch.complex64 and ours.converged.all()
    assert_close(ours.value.double(), accelerated(ct.AcceleratedFP(), problem).value, rtol=1e-3, atol=0)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 2**31),
    sizes=st.tuples(st.integers(1, 4), st.integers(1, 3), st.integers(1, 6)),
    objective=st.sampled_from(OBJECTIVES),
    cancels=st.booleans(),
    noise=st.booleans(),
    copy=st.tuples(st.integers(0, 9), st.integers(0, 9), st.sampled_from([0, 1e-8, 1j])),
)
def test_degenerate_scenes_get_true_rates_within_the_budget(seed, sizes, objective, cancels, noise, copy):
    (users, eavesdroppers, antennas), power = sizes, torch.logspace(-2, 7, 8).double()
    channels = gaussian(8, users + eavesdroppers + 1, antennas, seed=seed)
    channels[:, copy[0] % channels.shape[1]] = copy[2] * channels[:, copy[1] % channels.shape[1]]
    model = {"threat": ct.Threat("none", cancels), "artificial_noise": noise, "objective": objective}
    problem = ct.Problem.from_channels(
        channels[:, :users], channels[:, users:], power=power, noise=1.0, **model
    )
    solution = accelerated(ct.AcceleratedFP(max_iterations=30), problem)
    assert (solution.status != ct.Status.FAILED).all()

    streams = torch.cat([solution.precoder(), solution.artificial_noise_precoder()], -1).numpy()
    assert (np.square(abs(streams)).sum((1, 2)) <= power.numpy() * (1 + 1e-6)).all()
    gains = np.square(abs(channels.numpy() @ streams))
    others = 1 - np.eye(users, streams.shape[-1])
    sinr = gains[:, :users].diagonal(0, 1, 2) / (1 + (gains[:, :users] * others).sum(-1))
    covers = others * (np.arange(streams.shape[-1]) >= users * cancels)
    leaked = (gains[:, users:, :users] / (1 + gains[:, users:] @ covers.T)).max(1)
    secrecy = np.log2((1 + sinr) / (1 + leaked)).clip(min=0)
    np.testing.assert_allclose(solution.secrecy_rates, secrecy, rtol=1e-4, atol=1e-4)


def test_no_answer_depends_on_a_bad_sample_the_batch_or_the_threads(monkeypatch):
    problem, solver = scene(40, 3, 2, 5, threat=LONE, artificial_noise=True), ct.AcceleratedFP()
    whole, gram = accelerated(solver, problem), problem.gram.clone()
    gram[3, 0, 1] = torch.nan
    monkeypatch.setattr("capatorch.native.compiler.launch.LEAST_SHARE", 1.0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    order = torch.arange(39, 2, -1)
    part = accelerated(solver, problem._with(gram=gram)[order])
    assert part.status[-1] == ct.Status.FAILED and accelerated(solver, problem[:0]).value.shape == (0,)
    for name in FIELDS:
        assert_close(getattr(part, name)[:-1], getattr(whole, name)[order[:-1]], rtol=1e-7, atol=1e-7)


def test_what_the_kernels_do_not_know_stays_in_torch():
    class Halved(ct.objectives.MaxMin):
        def value(self, secrecy_rates, power, weights):
            return secrecy_rates.sum(-1) / 2

    class Own(ct.AcceleratedFP):
        pass

    problem, solver = scene(2, 2, 2, 4, threat=LONE), compiled(ct.AcceleratedFP(max_iterations=2))
    power = problem.power.clone().requires_grad_()
    with mock.patch.object(accelerator, "launch", side_effect=AssertionError):
        solver(problem.replace(objective=Halved()))
        solver(problem.replace(uncertainty=ct.uncertainty.ChannelError(user_variance=0.1)))
        compiled(Own(max_iterations=2))(problem)
        assert solver(problem, history=True).history.shape == (2, 3)
        assert solver(problem.replace(power=power)).wssr.requires_grad


def test_limits_are_kept():
    problem = scene(3, 2, 2, 4, threat=LONE, constraints=[ct.constraints.PerAntenna(5.0)])
    solver = ct.AcceleratedFP(max_iterations=10)
    ours = compiled(solver)(problem)
    assert_same(ours, solver(problem))
    assert ours.precoder().abs().square().sum(-1).max() <= 5 * (1 + 1e-9)


def test_only_a_long_job_gets_the_kernels_unasked():
    problem, solver = scene(2, 3, 2, 4, threat=LONE), ct.AcceleratedFP()
    assert compiled_if_worthwhile(solver, problem, 100) is solver
    assert compiled_if_worthwhile(solver, problem, 10**6)._compiled is not None
