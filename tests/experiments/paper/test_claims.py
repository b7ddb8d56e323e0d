"""The verdicts of docs/paper.md, on the shipped configs with fewer drops and values, and another seed.

The values keep a level step of the aperture and of the users, without which two claims would seem to hold.
"""

from functools import cache
from pathlib import Path

import pytest
import yaml

from capatorch._utils.resources import find_config
from capatorch.experiments.config import load_experiment
from capatorch.experiments.paper.claims import judge
from capatorch.io.config import read_yaml

PAGE = Path(__file__).parents[3] / "docs" / "paper.md"
VALUES = {
    "solvers": [1e-6, 1e-4, 1e-1],
    "power": [1e-6, 1e-4, 1e-2],
    "aperture": [0.1, 0.3, 0.4, 0.45],
    "users": [2, 4, 8, 12],
    "eavesdroppers": [1, 4],
    "convergence": [0, 1, 2, 10, 20],
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    @cache
    def run(name):
        config = read_yaml(find_config(name, "experiments")) | {"values": VALUES[name]}
        curves = config["curves"].items()
        config["curves"] = {k: v for k, v in curves if not k.lower().endswith(("pretrained", "multistart"))}
        for curve in config["curves"].values():
            if "options" in curve:
                curve["options"].setdefault("max_iterations", 20)
        path = tmp_path_factory.mktemp(name) / "config.yaml"
        path.write_text(yaml.safe_dump(config))
        return load_experiment(path, num_drops=50, seed=1).run(None, device="cpu", progress=False)

    return run


@pytest.mark.parametrize(
    ("name", "statement"),
    [
        ("solvers", "ZF nears FP-BCD (started from MRT)"),
        ("solvers", "ZF nears FP-BCD (started from RZF)"),
        ("solvers", "MRT rises with power, then falls"),
        ("solvers", "MRT beats ZF at low power"),
        ("power", "CAPA beats Fourier"),
        ("power", "CAPA MRT beats MIMO optimised"),
        ("power", "MIMO MRT beats CAPA MRT"),
        ("aperture", "CAPA ZF overtakes MIMO optimised above 0.3 m² (with ⌊L/d⌋"),
        ("aperture", "Every scheme rises"),
        ("aperture", "CAPA beats MIMO"),
        ("users", "The optimised rate rises"),
        ("users", "The ZF rate falls"),
        ("eavesdroppers", "Every scheme falls"),
    ],
)
def test_a_claim_gets_the_verdict_of_the_docs(run, name, statement):
    (claim,) = (claim for claim in judge(name, run(name)) if claim.statement.startswith(statement))
    (row,) = (line for line in PAGE.read_text("utf-8").splitlines() if line.startswith(f"| {statement}"))
    assert claim.verdict == row.split("|")[-2].strip(), claim.finding


def test_capa_gains_about_77_percent_over_optimised_mimo(run):
    result = run("power")
    gain = 100 * (result.mean("CAPA optimised")[1] / result.mean("MIMO optimised")[1] - 1)
    # Over 50 drops the gain has a standard deviation of about one point.
    assert gain == pytest.approx(77, abs=4)
    assert judge("power", result)[0].finding.startswith(f"{gain:.1f} [")


def test_fpbcd_has_all_but_converged_in_ten_iterations(run):
    result = run("convergence")
    for label in result.wssr:
        if label.startswith("FP-BCD"):
            start, first, second, tenth, last = result.mean(label)
            assert start < first < second < tenth
            assert tenth == pytest.approx(last, rel=0.01)
