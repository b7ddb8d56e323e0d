import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import capatorch as ct
from capatorch.experiments import Curve, sweep
from capatorch.experiments.config import load_experiment
from tests.experiments import own_parts as own

SMALL = ct.FadingScenario(num_users=2, num_eavesdroppers=2, num_antennas=4)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def skip_rendering(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **options: path.write_text("figure"))


def run(scenario, parameter, values, curve="rzf", output=None):
    return sweep(scenario, parameter, values, {"a": curve}, num_drops=4, progress=False, output=output)


def run_again(folder):
    return load_experiment(folder / "config.yaml").run(None, device="cpu", progress=False)


@pytest.mark.parametrize("kind", [own.Blocked, own.Undecorated])
@pytest.mark.parametrize(
    ("parameter", "values"), [("power", [1e-3, 1e-2]), ("noise", [1e-4, 1e-3]), ("loss", [1, 1e-3])]
)
def test_a_subclass_is_swept_and_written_as_itself(kind, parameter, values, tmp_path):
    result = run(kind(loss=0.1, width=0.3), parameter, values, output=tmp_path)
    expected = [ct.RZF()(kind(**{"loss": 0.1, "width": 0.3, parameter: x}).sample(4)).wssr for x in values]
    np.testing.assert_allclose(result.wssr["a"], np.stack(expected))
    np.testing.assert_allclose(run_again(tmp_path).wssr["a"], np.stack(expected))


def test_a_subclass_does_not_resume_the_points_of_its_base(tmp_path):
    base = run(ct.Scenario(num_users=2), "power", [1e-3], output=tmp_path)
    assert (run(own.Blocked(), "power", [1e-3], output=tmp_path).wssr["a"] < base.wssr["a"]).all()


def test_an_attribute_set_later_is_kept_and_not_written_as_if_it_were_not(tmp_path):
    class Late(ct.Scenario):
        loss, sample = 1.0, lambda self, count: own.Blocked(loss=self.loss, power=self.power).sample(count)

    scenario = Late()
    scenario.loss = 1e-2
    result = run(scenario, "power", [1e-3], output=tmp_path)
    np.testing.assert_allclose(result.wssr["a"], run(own.Blocked(), "power", [1e-3]).wssr["a"])
    with pytest.raises(ValueError, match="written from Python"):
        run_again(tmp_path)


def test_any_object_with_sample_is_seeded_and_swept(tmp_path):
    state = torch.get_rng_state()
    by_size = run(own.Measured(), "num_antennas", [4, 64], output=tmp_path)
    assert torch.equal(torch.get_rng_state(), state)
    assert (by_size.wssr["a"][1] > by_size.wssr["a"][0]).all()
    np.testing.assert_array_equal(run_again(tmp_path).wssr["a"], by_size.wssr["a"])
    by_power = run(own.Measured(), "power", ["5 W", "50 W"], Curve("rzf", scenario={"objective": "max_min"}))
    np.testing.assert_allclose(by_power.wssr["a"][0], by_size.wssr["a"][0])
    assert by_power.values == [5, 50] and (by_power.value["a"] <= by_power.wssr["a"] / 2).all()


def test_an_argument_that_was_not_kept_is_never_silently_reset():
    with pytest.raises(TypeError, match="cannot change num_antennas of a Forgetful"):
        run(own.Forgetful(gain=2), "num_antennas", [4, 8])
    assert run(own.Forgetful(gain=2), "noise", [1, 2]).wssr["a"].shape == (2, 4)


@pytest.mark.parametrize(
    "curve",
    [
        own.Matched(0.1),
        Curve("tests.experiments.own_parts.Matched", options={"gain": 0.1}),
        {"class_path": "tests.experiments.own_parts.Matched", "init_args": {"gain": 0.1}},
    ],
)
def test_any_module_is_a_curve_and_runs_without_dropout(curve, tmp_path):
    expected = own.Matched(0.1).eval()(SMALL.sample(4)).wssr
    np.testing.assert_allclose(run(SMALL, "power", [10], curve, tmp_path).wssr["a"][0], expected)
    assert getattr(curve, "training", True)
    with pytest.raises(ValueError, match="records no history"):
        run(SMALL, "iteration", [0], curve)


def test_a_module_is_scored_on_the_true_problem():
    hopeful = run(SMALL, "power", [10], own.Careless(threat=ct.Threat("none", False), noise=0.1))
    np.testing.assert_allclose(hopeful.wssr["a"], run(SMALL, "power", [10], "mrt").wssr["a"])
    with pytest.raises(ValueError, match="more power"):
        run(SMALL, "power", [10], own.Careless(power=11))
    with pytest.raises(TypeError, match="must return a Solution"):
        run(SMALL, "power", [10], torch.nn.Identity())


@pytest.mark.parametrize(
    ("parameter", "values"),
    [
        ("collusion", ["all", "none", [0, 1]]),
        ("cancels_interference", [True, False]),
        ("objective", ["max_min", {"name": "min_power", "floors": 1}, ct.objectives.Custom(own.best_rate)]),
    ],
)
def test_the_model_can_be_swept_written_and_resumed(parameter, values, tmp_path):
    result = run(SMALL, parameter, values, "mrt", tmp_path)
    for row, value in zip(result.value["a"], values, strict=True):
        scenario = ct.FadingScenario(**vars(SMALL) | {parameter: value})
        np.testing.assert_allclose(row, ct.MRT()(scenario.sample(4)).value)
    for again in (run_again(tmp_path), run(SMALL, parameter, values, "mrt", tmp_path)):
        np.testing.assert_array_equal(again.value["a"], result.value["a"])
    assert result.plot(Figure().subplots()).get_ylabel().startswith("WSSR")


def test_the_figure_shows_the_objective_in_its_units_and_marks_missed_floors():
    result = run(
        ct.Scenario(num_users=2, power=1e-2, objective="min_power", floors=1), "floors", [0.01, 50], "zf"
    )
    ax = result.plot(Figure().subplots())
    assert ax.get_ylabel() == "Transmit power (mA²)"
    np.testing.assert_allclose(ax.containers[0][0].get_ydata().astype(float), 1e4)
    (rings,) = (part for part in ax.collections if part.get_label().startswith("Some drops"))
    assert rings.get_offsets()[:, 0].tolist() == [50]


def test_values_in_decibels_are_drawn_in_decibels():
    result = run(SMALL, "power", ["30 dBm", "40dBm"])
    ax = result.plot(Figure().subplots())
    assert result.values == [1, 10] and ax.get_xlabel() == "Power (dBm)"
    assert list(ax.containers[0][0].get_xdata()) == [30, 40]


def test_a_subclass_that_ignores_the_model_is_refused():
    class Deaf(ct.FadingScenario):
        def sample(self, num_drops):
            return ct.Problem.from_channels(torch.ones(num_drops, 2, 3), power=self.power, noise=self.noise)

    with pytest.raises(ValueError, match="ignores the scenario's threat"):
        run(Deaf(), "collusion", ["all", "none"])
