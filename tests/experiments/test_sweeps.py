import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import capatorch as ct
from capatorch.experiments import Curve, sweep

SMALL = ct.Scenario(num_users=3, num_eavesdroppers=1)


def run(parameter, values, curves, scenario=SMALL, **options):
    return sweep(scenario, parameter, values, curves, **{"num_drops": 5, "progress": False} | options)


def direct(solver, seed=0, **fields):
    return solver(ct.Scenario(num_users=3, num_eavesdroppers=1, **fields).sample(5, seed=seed)).wssr.numpy()


def test_every_point_is_the_solver_on_that_scenario(device):
    curves = {"a": ct.ZF(), "b": Curve("rzf", options={"regularization": 9}, scenario={"array": "discrete"})}
    result = run("power", np.array([1e-5, 1e-3]), curves, seed=3, device=device)
    for index, power in enumerate([1e-5, 1e-3]):
        np.testing.assert_allclose(result.wssr["a"][index], direct(ct.ZF(), 3, power=power))
        expected = direct(ct.RZF(regularization=9), 3, power=power, array="discrete")
        np.testing.assert_allclose(result.wssr["b"][index], expected)


@pytest.mark.parametrize(
    ("parameter", "values", "fields"),
    [
        ("area", [0.25, 0.36], {"width": 0.6, "height": 0.6}),
        ("noise", [1, 1e-4], {"noise": 1e-4}),
        ("array", ["continuous", "fourier"], {"array": "fourier"}),
        ("z_range", [[15, 30], [5, 6]], {"z_range": (5, 6)}),
        ("weights", [None, [1, 2, 3]], {"weights": (1, 2, 3)}),
    ],
)
def test_any_parameter_can_be_swept_and_drawn(parameter, values, fields):
    result = run(parameter, values, {"ZF": "zf"})
    np.testing.assert_allclose(result.wssr["ZF"][1], direct(ct.ZF(), **fields))
    assert result.plot(Figure().subplots()).get_xlabel()


def test_iteration_follows_the_history_and_holds_its_end():
    result = run("iteration", [0, 2, 99], {"a": ct.FPBCD(init="mrt", max_iterations=2, tolerance=None)})
    np.testing.assert_allclose(result.wssr["a"][0], direct(ct.MRT()), atol=1e-9)
    assert (result.mean("a")[0] < result.mean("a")[1] == result.mean("a")[2]).all()


def test_one_fading_user_has_the_capacity_of_its_channel():
    scenario = ct.FadingScenario(num_users=1, num_eavesdroppers=0, num_antennas=1)
    result = run("power", [10.0], {"a": "mrt"}, scenario, num_drops=4000)
    ergodic = stats.expon.expect(lambda gain: np.log2(1 + 10 * gain))
    low, high = result.interval("a")
    assert low < ergodic < high
    assert (low, high) == pytest.approx(stats.ttest_1samp(result.wssr["a"][0], 0).confidence_interval())
    assert "mA" not in result.plot(Figure().subplots()).get_xlabel()


def test_the_figure_has_the_papers_units_and_curves_that_differ_in_grey():
    curves = {
        f"{a} {s}": Curve(s, scenario={"array": a}) for a in ("continuous", "discrete") for s in ("zf", "mrt")
    }
    result = run("power", [1e-3, 1e-6], curves)
    ax = result.plot(Figure().subplots())
    lines = [bar[0] for bar in ax.containers]
    assert (ax.get_xlabel(), ax.get_xscale()) == ("Transmit power P (mA²)", "log")
    np.testing.assert_allclose(lines[0].get_xydata().T, [[1, 1000], result.mean("continuous zf")[::-1]])
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == 4


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("powr", [1], {"a": "zf"}), {}, "parameter must be one of"),
        (("power", [], {"a": "zf"}), {}, "values is empty"),
        (("power", 1e-5, {"a": "zf"}), {}, "values must be a list"),
        (("power", [1e-5, -1], {"a": "zf"}), {}, "power must be finite and positive"),
        (("z_range", [["a", "b"]], {"a": "zf"}), {}, "z_range must be a number"),
        (("z_range", [5], {"a": "zf"}), {}, "list of numbers"),
        (("iteration", [1.5], {"a": "zf"}), {}, "whole number"),
        (("power", [1], {}), {}, "at least one label"),
        (("power", [1], {"a": "zff"}), {}, "curve 'a': solver must be one of"),
        (("power", [1], {"a": ct.ZF}), {}, r"such as ZF\(\)"),
        (("power", [1], {"a": Curve("zf", options={"init": 1})}), {}, "'init' has no place"),
        (("power", [1], {"a": Curve("zf", scenario={"power": 2})}), {}, "being swept"),
        (("area", [1], {"a": Curve("zf", scenario={"width": 2})}), {}, "both width and height"),
        (("power", [1], {"a": "zf"}), {"num_drops": 1}, "at least 2"),
        (("power", [1], {"a": "zf"}), {"num_drops": 10**12}, "over the limit"),
        (("power", [1], {"a": "zf"}), {"device": "gpu"}, "device 'gpu'"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(tmp_path, arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(*arguments, output=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_labels_and_values_are_drawn_as_text():
    class Named:
        def __init__(self, site="a"):
            self.site = site

        def sample(self, num_drops):
            return ct.FadingScenario(num_users=2).sample(num_drops)

    curves = {"_base": "mrt", "\ufeffZF $5_$6": "zf"}
    ax = sweep(Named(), "site", ["$a_$", "b"], curves, num_drops=2, progress=False).plot(Figure().subplots())
    ax.figure.draw_without_rendering()
    assert len(ax.get_legend().get_texts()) == 2
