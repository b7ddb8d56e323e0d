"""`capatorch fit`, `validate` and `test` with classes from the user's working folder."""

import re
import sys
from pathlib import Path

import pytest
import torch
import yaml

import capatorch as ct
from capatorch.cli import main
from capatorch.registry import build_solver
from tests.cli.test_fit import CONFIG, RUN, SAMPLES, empty_folder, mean_wssr, reported_wssr  # noqa: F401
from tests.training.small_runs import weights_of

SOURCE = """
from tests.training.small_runs import Regularizer
from tests.training.test_own_data import Bare

class Net(Regularizer): ...
class Room(Bare): ...
"""
NETWORK = RUN / "version_0/network.pt"


@pytest.fixture(autouse=True)
def users_code(empty_folder):  # noqa: F811
    Path("mine.py").write_text(SOURCE)
    yield
    sys.modules.pop("mine", None)


def saved_config(run):
    return yaml.safe_load((run / "config.yaml").read_text("utf-8"))


def test_a_module_is_trained_and_scored_by_its_class_path(capsys):
    assert main(["fit", CONFIG, "--solver.start", "-2e0", "--solver", "mine.Net"]) == 0
    assert saved_config(RUN / "version_0")["solver"] == {"class_path": "mine.Net", "init_args": {"start": -2}}
    solver = build_solver("mine.Net", NETWORK)
    assert 0 < abs(solver.log_loading + 2) < 0.2
    for naming in ([f"--config={RUN / 'version_0/config.yaml'}"], [CONFIG, "--solver=mine.Net"]):
        assert main(["test", *naming, f"--network={NETWORK}"]) == 0
        assert reported_wssr(capsys) == pytest.approx(mean_wssr(solver), abs=1e-3)

    del sys.modules["mine"]
    assert main(["test", CONFIG, f"--network={NETWORK}"]) == 2
    assert "weights of a mine.Net: name that class with --solver" in capsys.readouterr().err
    assert "mine" not in sys.modules


def test_a_config_names_module_scenario_and_baselines_and_its_run_resumes():
    config = {
        "solver": {"class_path": "mine.Net", "init_args": {"dropout": 0.3}},
        "data": {"scenario": {"class_path": "mine.Room", "init_args": {"users": {"uniform": [1, 3]}}}},
        "model": {"baselines": [{"class_path": "fpbcd", "init_args": {"max_iterations": 1}}]},
    }
    Path("own.yaml").write_text(yaml.safe_dump(config))
    options = ["--data.scenario.power", "-10dBm", "--model.baselines+=mine.Net", "--model.warmup_steps=9"]
    assert main(["fit", CONFIG, "--config=own.yaml", *options]) == 0
    assert main(["fit", "--config=runs/own/version_0/config.yaml", "--trainer.max_epochs=1"]) == 0
    resume = "--ckpt_path=runs/own/version_1/checkpoints/last.ckpt"
    assert main(["fit", "--config=runs/own/version_0/config.yaml", resume]) == 0
    whole, half, resumed = (
        weights_of(build_solver("mine.Net", f"runs/own/version_{number}/network.pt")) for number in range(3)
    )
    assert torch.equal(whole, resumed) and not torch.equal(whole, half)
    saved = saved_config(Path("runs/own/version_2"))
    assert saved["model"]["baselines"] == [*config["model"]["baselines"], "mine.Net"]
    assert saved["data"]["scenario"] == config["data"]["scenario"] | {"power": "-10dBm"}


def test_a_solver_without_weights_needs_no_network(capsys):
    assert main(["test", CONFIG, "--solver=rzf"]) == 0
    assert reported_wssr(capsys) == pytest.approx(mean_wssr(ct.RZF()), abs=1e-3)


def test_our_own_network_can_be_named_by_class_path_too():
    assert main(["fit", CONFIG, "--solver=capatorch.UnrolledFPBCD", "--solver.num_layers=1"]) == 0
    assert ct.UnrolledFPBCD.load(NETWORK).num_layers == 1


def test_a_version_2_checkpoint_of_a_users_module_still_resumes():
    solver = ["--solver=tests.training.small_runs.Regularizer", f"--ckpt_path={SAMPLES / 'version2.ckpt'}"]
    assert main(["fit", CONFIG, *solver, "--trainer.max_epochs=3"]) == 0
    assert saved_config(RUN / "version_0")["solver"]["init_args"] == {"dropout": 0.1}
    assert torch.load(RUN / "version_0/checkpoints/last.ckpt", weights_only=True)["global_step"] == 9


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fit --solver mine.Other", "has no class 'Other'"),
        ("fit --solver mine.Room", "must be a torch module"),
        ("fit --solver mine.Net --solver.depth 3", "depth"),
        ("fit --solver mine.Net --solver.start", "--solver.start needs a value"),
        ("fit --solver mine.Net --network plain", "leave out --solver"),
        ("fit --solver plain", "--network plain"),
        ("fit --data.scenario missing.Room", "cannot import missing.Room"),
        ("fit --data.scenario {power:", "not valid YAML"),
        ("fit --data.scenario.power 30dBm", r"power is in 'dBm', but with positions"),
        ("test --solver mine.Net", "--network"),
        ("test --solver mine.Net --network small.pt", "does not fit this Net"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(capsys, arguments, cause):
    ct.UnrolledFPBCD(1).save("small.pt")
    assert main(arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(cause, line)
    assert not Path("runs").exists()
