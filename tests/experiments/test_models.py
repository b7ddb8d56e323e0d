"""Sweeps under uncertainty, constraints and coupling."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import capatorch as ct
from capatorch.experiments import Curve, sweep
from capatorch.experiments.config import load_experiment
from tests.experiments import own_parts as own
from tests.experiments.test_own_parts import SMALL, run, run_again, skip_rendering  # noqa: F401

NOMINAL = Curve("mrt", design={"uncertainty": None})
ERRORS = ct.uncertainty.ChannelError(user_variance=0.1)


def test_quantities_are_those_of_an_unknown_rayleigh_eavesdropper():
    unknown = ct.uncertainty.ChannelError(eavesdropper_variance=1.0)
    scenario = ct.FadingScenario(
        num_users=1, num_eavesdroppers=1, num_antennas=8, mmse_estimates=True, uncertainty=unknown
    )
    options = {"num_drops": 3, "num_draws": 20_000, "target_rate": 2.0, "progress": False}
    result = sweep(scenario, "outage", [None, 0.2], {"a": NOMINAL}, **options)
    # She hears an exponential power with the budget, 10, as its mean.
    gain = 1 + scenario.sample(3).snr[:, 0].numpy()
    for row, outage in zip(result.outage_rate["a"], (0.05, 0.2), strict=True):
        np.testing.assert_allclose(row, np.log2(gain / (1 - 10 * np.log(outage))).clip(0), atol=0.05)
    np.testing.assert_allclose(result.outage_probability["a"][0], np.exp(-(gain / 4 - 1) / 10), atol=0.015)
    np.testing.assert_array_equal(result.wssr["a"], [result.mean_rate["a"][0], result.outage_rate["a"][1]])
    assert result.plot(Figure().subplots()).get_ylabel() == "Delivered WSSR (bit/s/Hz)"


def test_an_error_level_is_swept_written_and_resumed(tmp_path):
    scenario = ct.FadingScenario(**vars(SMALL) | {"uncertainty": ERRORS})
    arguments = (
        scenario,
        "uncertainty.user_variance",
        [0, 0.5],
        Curve("rzf", design={"uncertainty": None}),
        tmp_path,
    )
    result = run(*arguments)
    np.testing.assert_allclose(result.wssr["a"][0], ct.RZF()(SMALL.sample(4)).wssr)
    assert result.mean("a")[1] < 0.8 * result.mean("a")[0]
    for again in (run_again(tmp_path), run(*arguments)):
        np.testing.assert_array_equal(again.outage_rate["a"], result.outage_rate["a"])
    rows = list(csv.DictReader((tmp_path / "wssr.csv").read_text().splitlines()))
    assert [float(row["outage_rate"]) for row in rows] == pytest.approx(result.mean("a", "outage_rate"))


def test_a_config_of_version_3_runs():
    plan = load_experiment(Path(__file__).parent / "samples" / "sweep_v3.yaml")
    result = plan.run(None, device="cpu", progress=False)
    ax = result.plot(Figure().subplots())
    assert result.values == pytest.approx([0.01, 0.1]) and ax.get_ylabel() == "Secrecy outage probability"
    assert 0 < result.mean("Nominal", "outage_probability").mean() < 1


@pytest.mark.parametrize("scenario", [SMALL, own.Measured()])
def test_a_limit_is_swept_and_a_design_without_it_is_scaled_down(scenario):
    limited = {"constraints": [ct.constraints.PerAntenna(1.0)]}
    curve = Curve("mrt", scenario=limited, design={"constraints": []})
    result = run(scenario, "constraints.0.power", ["10 dBm", 1e3], curve)
    assert result.values == pytest.approx([0.01, 1e3])
    np.testing.assert_allclose(result.wssr["a"][1], run(scenario, "noise", [1], "mrt").wssr["a"][0])
    if scenario is SMALL:
        problem = SMALL.sample(4)
        precoder = ct.MRT()(problem).precoder()
        precoder = precoder * (0.01 / precoder.abs().square().sum(-1).amax(-1)).sqrt()[:, None, None]
        torch.testing.assert_close(
            torch.tensor(result.wssr["a"][0]), ct.Solution.from_precoder(problem, precoder).wssr
        )


@pytest.mark.parametrize(
    ("parameter", "curve", "message"),
    [
        ("uncertainty.users", "mrt", "channel_error takes user_variance"),
        ("constraints.0.power", "mrt", "place in a list of 0"),
        ("power.level", "mrt", "only within settings"),
        ("outage", "mrt", "between 0 and 1"),
        ("iteration", "fpbcd", "does not say what is delivered"),
        ("power", Curve("mrt", design={"num_users": 3}), "no place in design"),
    ],
)
def test_a_mistake_is_named(parameter, curve, message):
    with pytest.raises(ValueError, match=message):
        run(ct.FadingScenario(uncertainty=ERRORS), parameter, [1], curve)


@pytest.mark.parametrize(
    ("parameter", "values", "label"),
    [
        ("coupling.surface_resistance", ["10 mohm", 10], "Surface resistance (Ω)"),
        ("frequency", [1e9, 2e9], "Frequency (GHz)"),
        ("noise", ["-90 dBm", "-80 dBm"], "Noise (dBm)"),
        ("power", ["1 mW", 0.1], "Power (W)"),
    ],
)
def test_an_array_in_watts_is_swept_and_written(parameter, values, label, tmp_path):
    settings = {"num_users": 2, "width": 0.15, "height": 0.15, "power": "10 dBm", "noise": "-90 dBm"}
    settings["coupling"] = ct.Coupling(surface_resistance=1.0)
    result = run(ct.Scenario(**settings), parameter, values, output=tmp_path)
    for row, value in zip(result.wssr["a"], values, strict=True):
        scenario = ct.Scenario(**settings | {parameter.partition(".")[0]: value})
        np.testing.assert_allclose(row, ct.RZF()(scenario.sample(4)).wssr)
    np.testing.assert_array_equal(run_again(tmp_path).wssr["a"], result.wssr["a"])
    assert result.plot(Figure().subplots()).get_xlabel() == label


def test_an_array_object_is_swept_from_within_and_written(tmp_path):
    def panels(width):
        return ct.Panels(
            [
                ct.ContinuousAperture(width=w, height=0.2, frequency=1e9, center=(x, 0, 0))
                for x, w in ((-1, 0.2), (1, width))
            ]
        )

    result = run(ct.Scenario(array=panels(0.2)), "array.panels.1.width", ["50 cm"], output=tmp_path)
    np.testing.assert_allclose(result.wssr["a"][0], ct.RZF()(ct.Scenario(array=panels(0.5)).sample(4)).wssr)
    np.testing.assert_array_equal(run_again(tmp_path).wssr["a"], result.wssr["a"])


def test_an_apertures_currents_for_other_receivers_are_delivered_whole():
    class Wary(torch.nn.Module):
        def forward(self, problem):
            return ct.RZF()(ct.with_sigma_points(problem.replace(uncertainty=None), 1.0))

    scenario = ct.Scenario(
        num_users=2,
        num_eavesdroppers=1,
        power=1e-2,
        uncertainty={"name": "position_error", "eavesdroppers": 1},
    )
    problem, wary = scenario.sample(4), Wary()
    truths = ct.draw_estimate(
        ct.Problem.stack([problem.replace(uncertainty=None)] * 300), eavesdropper_error=1.0
    )
    expected = wary(problem).evaluate(truths).wssr.mean(0)
    np.testing.assert_allclose(run(scenario, "power", [1e-2], wary).wssr["a"][0], expected, rtol=0.02)


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ({"uncertainty": None}, (None, None, 1)),
        ({"outage": None, "constraints": []}, (0.1, None, 0)),
        ({"uncertainty.user_variance": 0.3}, (0.3, 0.2, 1)),
    ],
)
def test_a_design_is_what_the_solver_sees_of_the_same_estimates(design, expected):
    class Watch(torch.nn.Module):
        def forward(self, problem):
            self.seen = problem
            return ct.MRT()(problem.replace(uncertainty=None))

    limits, watch = [ct.constraints.PerAntenna(1.0)], Watch()
    scenario = ct.FadingScenario(uncertainty=ERRORS, outage=0.2, constraints=limits, mmse_estimates=True)
    run(scenario, "power", [10], Curve(watch, design=design))
    variance = watch.seen.uncertainty and watch.seen.uncertainty.user_variance.max().item()
    assert (variance, watch.seen.outage, len(watch.seen.constraints)) == expected
    assert torch.equal(watch.seen.gram, scenario.sample(4).gram)
