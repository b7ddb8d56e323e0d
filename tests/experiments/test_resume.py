import json
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import capatorch as ct
from capatorch.experiments import Curve, sweep, sweeps
from capatorch.experiments.fingerprint import fingerprint, numerical_code
from capatorch.experiments.points import read_point
from capatorch.solvers.compiling import with_kernels

SMALL = ct.Scenario(num_users=2, num_eavesdroppers=1)


def run(output, curve="rzf", scenario=SMALL, values=(1e-5, 1e-4), **options):
    options = {"num_drops": 3, "progress": False, "output": output} | options
    return sweep(scenario, "power", values, {"a": curve}, **options).wssr["a"]


@pytest.fixture(autouse=True)
def skip_rendering(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **options: path.write_text("figure"))


@pytest.fixture
def solved(monkeypatch):
    """The power of each point that is really solved. A power of 1 is where the user presses Ctrl-C."""
    powers, forward = [], ct.Solver.forward

    def watch(self, problem, *args, **kwargs):
        if problem.power[0] == 1:
            raise KeyboardInterrupt
        powers.append(problem.power[0].item())
        return forward(self, problem, *args, **kwargs)

    monkeypatch.setattr(ct.Solver, "forward", watch)
    return powers


def test_an_interrupted_sweep_keeps_its_points(tmp_path, solved):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, values=[1e-5, 1, 1e-4])
    resumed = run(tmp_path)
    assert solved == [1e-5, 1e-4]
    np.testing.assert_array_equal(resumed, run(None))


def test_an_interrupted_sweep_leaves_the_last_results_whole(tmp_path, solved):
    run(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, values=[1e-5, 1], seed=1)
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == before


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"num_drops": 4},
        {"curve": "zf"},
        {"curve": Curve("rzf", scenario={"objective": ct.objectives.MinPower(0.5)})},
        {"curve": ct.RZF(regularization=50)},
        {"curve": Curve("rzf", scenario={"array": "fourier"})},
        {"scenario": ct.Scenario(num_users=2, num_eavesdroppers=1, noise=1e-3)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_changed_setting_is_solved_anew_and_the_old_points_stay(tmp_path, solved, change):
    first = run(tmp_path)
    changed = run(tmp_path, **change)
    np.testing.assert_array_equal(run(tmp_path), first)
    assert len(solved) == 4
    np.testing.assert_array_equal(changed, run(None, **change))


def test_a_retrained_checkpoint_at_the_same_path_is_solved_anew(tmp_path, solved):
    network, path = ct.UnrolledFPBCD(1), str(tmp_path / "network.pt")
    network.save(path)
    first = run(tmp_path, path)
    run(tmp_path, path)
    assert len(solved) == 2
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.3
    network.save(path)
    assert not np.allclose(run(tmp_path, path), first)


def test_changed_library_code_is_solved_anew(tmp_path, solved, monkeypatch):
    run(tmp_path)
    monkeypatch.setattr(sweeps, "code_fingerprint", lambda: "another release")
    run(tmp_path)
    assert len(solved) == 4


def test_a_solver_that_hides_its_behaviour_never_resumes(tmp_path, solved):
    solver = ct.RZF()
    solver.schedule = lambda step: step
    for _ in range(2):
        with pytest.warns(UserWarning, match="will not resume"):
            run(tmp_path, solver)
    assert len(solved) == 4


@pytest.mark.parametrize("damage", [lambda own, _: own[:40], lambda *_: "[]", lambda _, other: other])
def test_a_damaged_or_misplaced_point_is_solved_again(tmp_path, solved, damage):
    first = run(tmp_path)
    own, other = tmp_path.glob("points/*")
    own.write_text(damage(own.read_text(), other.read_text()))
    np.testing.assert_array_equal(run(tmp_path), first)
    assert len(solved) == 3


def test_a_newer_point_is_refused_and_kept(tmp_path):
    run(tmp_path)
    path = next(tmp_path.glob("points/*"))
    path.write_text('{"version": 4}')
    with pytest.raises(ValueError, match=r"version 4.*upgrade"):
        run(tmp_path)
    assert path.read_text() == '{"version": 4}'


@pytest.mark.parametrize(
    ("version", "expected"),
    [
        (1, ([1.5, 0.25], [0, 2], [1.5, 0.25], "sum_rate", {}, False)),
        (2, ([1.5, 0.25], [0, 5], [-2.0, -10.0], "min_power", {}, False)),
        (
            3,
            (
                [1.5, 0.25],
                [0, 1],
                [1.5, 0.25],
                "sum_rate",
                {"mean_rate": [3, 1], "outage_rate": [1.5, 0.25], "outage_probability": [0.1, 0.5]},
                True,
            ),
        ),
    ],
)
def test_a_point_of_each_version_reads(version, expected):
    path = Path(__file__).parent / "samples" / f"point_v{version}.json"
    assert read_point(path, json.loads(path.read_text())["identity"]) == expected


def test_scenarios_and_solvers_keep_the_fingerprints_of_earlier_releases():
    floors = ct.FadingScenario(num_users=2, objective="min_power", floors=1)
    assert fingerprint(ct.Scenario()) == "4dccdcb818706ebc7cbda9bef035ab7c"
    assert fingerprint(ct.AcceleratedFP()) == "d3cf14349c9377fd7aedb7c7023a757c"
    assert fingerprint(floors) == "422ecab8cac6ef391b425c39271b507f"


def test_a_compiled_solver_resumes_the_points_of_an_eager_one():
    network = ct.UnrolledFPBCD(1)
    eager = fingerprint(network)
    assert fingerprint(with_kernels(network).eval()) == eager


def test_all_numerical_code_is_in_the_fingerprint():
    package = Path(ct.__file__).parent
    for folder in ("optim", "nn", "native", "_utils", "channels", "scenarios", "solvers"):
        assert set() < set((package / folder).rglob("*.py")) <= set(numerical_code())
    assert {package / "threat.py", package / "experiments" / "worker.py"} <= set(numerical_code())


@pytest.mark.parametrize("name", ["config.yaml", "figure.png"])
def test_the_users_own_files_are_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(FileExistsError, match=name):
        run(tmp_path)
    assert (tmp_path / name).read_text() == "mine"


def test_a_figure_that_fails_leaves_the_new_numbers_and_no_old_figure(tmp_path, monkeypatch):
    run(tmp_path)
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(tmp_path, values=[0.5])
    assert (tmp_path / "wssr.csv").read_text().splitlines()[1].startswith("a,0.5,")
    assert not list(tmp_path.glob("figure.*"))
