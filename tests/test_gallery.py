"""Each script of the gallery runs in a reduced size. The scripts assert their own point."""

import importlib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
SMALL = {
    "fpbcd_from_parts": {"num_drops": 4},
    "power_iteration": {"num_drops": 4},
    "graph_network": {"steps": 100, "num_drops": 32},
    "own_data": {"num_drops": 120, "steps": 40},
    "reconfigurable_surface": {"num_drops": 4, "steps": 8},
    "artificial_noise": {"num_drops": 4, "counts": (2, 8)},
    "fairness": {"num_drops": 3, "alphas": (2,)},
    "sensing": {"num_drops": 2, "shares": (0.6,)},
    "cell_free": {"num_drops": 2, "budgets": (1e-4,)},
    "ofdm_budget": {"num_subcarriers": 16, "steps": 6},
    "mimo_wiretap": {"decibels": (0, 20)},
    "outage_curves": {"num_drops": 12, "num_draws": 300},
    "antenna_positions": {"steps": 12},
    "two_apertures": {"distances": (2,), "resolution": 8},
}


@pytest.mark.parametrize("name", SMALL)
def test_the_script_makes_its_point_and_a_picture(name, tmp_path, monkeypatch):
    main = importlib.import_module(f"examples.{name}").main
    monkeypatch.chdir(tmp_path)
    figure = main(**SMALL[name])
    assert any(axes.has_data() for axes in figure.axes)
    plt.close(figure)


def test_every_script_is_tested_and_has_its_picture():
    scripts = {path.stem for path in (ROOT / "examples").glob("*.py")} - {"write_examples"}
    assert scripts == set(SMALL)
    for suffix in "png", "txt":
        assert scripts == {path.stem for path in (ROOT / "docs" / "gallery").glob(f"*.{suffix}")}
