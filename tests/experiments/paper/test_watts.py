import csv

import pytest

import capatorch as ct
from capatorch.cli import main

CONFIG = """
kind: watts
num_drops: 3
scenario: {power: 100 mA2, num_users: 2, width: 0.25, height: 0.25}
resistances: [1 ohm, copper]
spacings: [0.5, 0.25]
receiver_error: 0
antenna_error: 0
"""


def run(folder, text):
    (folder / "small.yaml").write_text(text, encoding="utf-8")
    return main(["reproduce", str(folder / "small.yaml"), "--output", str(folder), "--quiet"])


def test_the_table_is_that_of_solving_at_the_arrays_watts(tmp_path):
    assert run(tmp_path, CONFIG) == 0
    means = {}
    for row in csv.DictReader((tmp_path / "small" / "wssr.csv").read_text("utf-8").splitlines()):
        means.setdefault(row["quantity"], []).append(float(row["mean"]))
    scenario = ct.Scenario(power=1e-4, num_users=2, width=0.25, height=0.25, array="discrete")
    grid = ct.AcceleratedFP()(scenario.sample(3))
    watts = (grid.radiated_power() + grid.lost_power()).mean()
    aperture = ct.ContinuousAperture(width=0.25, height=0.25, frequency=2.4e9, coupling=ct.Coupling(1))
    problem = ct.Problem.from_positions(
        aperture, *scenario.sample_positions(3), power=watts, noise=scenario.noise
    )
    assert means["aperture"][1] == pytest.approx(ct.AcceleratedFP()(problem).wssr.mean().item())
    assert means["aperture, equal current"][0] > means["aperture, uncoupled design"][0] < means["aperture"][0]
    assert means["aperture, receivers misplaced"] == pytest.approx(means["aperture"])
    assert means["dense array, antennas misplaced"] == pytest.approx(means["dense array"])
    assert (
        main(["reproduce", str(tmp_path / "small" / "config.yaml"), "--output", str(tmp_path / "again")]) == 0
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 ohm", "0", "positive"),
        ("[0.5, 0.25]", "[3]", "wider"),
        ("num_users: 2", "array: fourier", "own arrays"),
    ],
)
def test_bad_settings_are_refused_before_any_work(tmp_path, capsys, old, new, message):
    assert run(tmp_path, CONFIG.replace(old, new)) != 0
    assert message in capsys.readouterr().err and not (tmp_path / "small").exists()
