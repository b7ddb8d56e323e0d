import csv
import re
from pathlib import Path

import pytest

import capatorch as ct
from capatorch.cli import main
from capatorch.experiments.settings import SWEEP_VERSION
from capatorch.io.config import read_yaml

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "tests" / "experiments" / "samples"
SWEEP = "parameter: power\nvalues: [1e-5]\ncurves: {ZF: zf}\n"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def test_quick_mode_writes_the_whole_paper(capsys):
    assert main(["reproduce", "--quick", "--num-drops", "2"]) == 0
    root, printed = Path("results/quick"), capsys.readouterr()
    for name in ("convergence", "solvers", "power", "aperture", "users", "eavesdroppers"):
        assert (root / name / "figure.png").read_bytes().startswith(b"\x89PNG")
        assert (root / name / "figure.pdf").read_bytes().startswith(b"%PDF")
        assert read_yaml(root / name / "config.yaml", SWEEP_VERSION)["seed"] == 0
        assert all(
            float(r["low"]) <= float(r["wssr"]) <= float(r["high"]) for r in rows(root / name / "wssr.csv")
        )
        assert f"{name}: 100%" in printed.err
    assert "Over 2 drops with seed 0" in (root / "power" / "claims.md").read_text("utf-8")
    assert "gains 77 %" in printed.out
    assert rows(root / "runtime" / "runtime.csv")[0]["num_bases"] == "81"
    assert not list(root.rglob(".draft*"))


def test_a_version_1_sweep_runs_and_so_does_the_config_beside_its_results():
    assert main(["reproduce", str(SAMPLES / "sweep_v1.yaml")]) == 0
    table = rows("results/sample/wssr.csv")
    scenario = ct.FadingScenario(num_users=2, num_eavesdroppers=1, weights=(1, 2), num_antennas=8, power=100)
    expected = ct.RZF(regularization=3)(scenario.sample(3, seed=7)).wssr.mean().item()
    assert (table[-1]["curve"], table[-1]["num_antennas"]) == ("RZF", "8")
    assert float(table[-1]["wssr"]) == pytest.approx(expected)
    # Two antennas cannot null two other receivers.
    assert [row["num_flagged"] for row in table] == ["3", "0", "0", "0"]
    assert main(["reproduce", "results/sample/config.yaml", "--output", "again"]) == 0
    assert rows("again/sample/wssr.csv") == table


def test_a_version_1_runtime_table_runs():
    assert main(["reproduce", str(SAMPLES / "runtime_v1.yaml")]) == 0
    (row,) = rows("results/runtime_v1/runtime.csv")
    assert (row["num_drops"], row["num_dense_drops"]) == ("2", "1")
    assert float(row["wssr_difference"]) < 1e-6


def test_the_config_in_the_docs_runs():
    (text,) = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs" / "sweeps.md").read_text("utf-8"), re.S)
    Path("distance.yaml").write_text(text)
    assert main(["reproduce", "distance.yaml", "--quick"]) == 0
    assert len(rows("results/quick/distance/wssr.csv")) == 12


def test_a_users_config_never_inherits_the_papers_claims():
    assert main(["reproduce", "runtime", "--quick", "--num-drops", "2", "--output", "out"]) == 0
    assert Path("out/runtime/claims.md").exists()
    Path("runtime.yaml").write_text(SWEEP)
    assert main(["reproduce", "runtime.yaml", "--quick", "--output", "out"]) == 0
    names = {path.name for path in Path("out/runtime").iterdir()}
    assert names == {"config.yaml", "figure.pdf", "figure.png", "points", "wssr.csv"}


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (SWEEP, ["powers"], "no config file 'powers'; the shipped ones are aperture"),
        (SWEEP, ["--num-drops", "1"], "--num-drops must be at least 2"),
        (SWEEP, ["--device", "cuda:99"], "device 'cuda:99'"),
        (SWEEP, ["--output", "bad.yaml"], "bad.yaml"),
        (SWEEP + "version: 99", [], "upgrade capatorch"),
        (SWEEP + "drops: 5", [], "bad.yaml: 'drops' has no place"),
        (SWEEP + "scenario: {users: 5}", [], "'users' has no place in the scenario"),
        (SWEEP + "scenario: {noise: low}", [], "noise must be a number"),
        (SWEEP + "name: ../up", [], "without a path"),
        (SWEEP + "name: power", [], "would share a folder"),
        (SWEEP.replace("zf", "{options: {}}"), [], "curve 'ZF': 'solver' is missing"),
        (SWEEP.replace("{ZF: zf}", "[zf]"), [], "curves must map"),
        ("", [], "'parameter' is missing"),
        ("kind: runtime\ncases: [{scenario: {frequency: 1e11}}]", [], "case 1: Fourier bases"),
    ],
)
def test_a_mistake_gets_one_line_before_anything_runs(capsys, text, arguments, message):
    Path("bad.yaml").write_text(text)
    assert main(["reproduce", "power", "bad.yaml", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("results").exists()


def test_a_version_2_sweep_records_its_objective_and_runs_again():
    assert main(["reproduce", str(SAMPLES / "sweep_v2.yaml")]) == 0
    table = rows("results/sample/wssr.csv")
    threat = {"collusion": "none", "cancels_interference": False}
    problem = ct.FadingScenario(num_users=2, num_eavesdroppers=2, power=100, **threat).sample(3, seed=7)
    worst = ct.RZF(regularization=3)(problem).secrecy_rates.amin(-1).mean().item()
    assert (float(table[-1]["power"]), float(table[-1]["objective_value"])) == pytest.approx((100, worst))
    assert main(["reproduce", "results/sample/config.yaml", "--output", "again"]) == 0
    assert rows("again/sample/wssr.csv") == table


def test_a_runtime_table_refuses_what_it_would_not_time(capsys):
    for scenario, message in (
        ("{class_path: tests.experiments.own_parts.Blocked}", "not of a Blocked"),
        ("{artificial_noise: true}", "the paper's threat"),
    ):
        Path("table.yaml").write_text(f"kind: runtime\nscenario: {scenario}\ncases: [{{}}]")
        assert main(["reproduce", "table.yaml"]) == 2
        assert message in capsys.readouterr().err
