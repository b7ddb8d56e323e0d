"""Two processes on loopback, started by the command as a user would type it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import capatorch as ct
from capatorch.cli import main
from tests.training.small_runs import events, series, weights_of

ROOT = Path(__file__).parents[2]
CONFIG = f"--config={Path(__file__).parent / 'samples' / 'version1.yaml'}"


def on_two_processes(*arguments, strategy="ddp"):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "MASTER_ADDR": "127.0.0.1"}
    if sys.platform != "win32":
        environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    command = [sys.executable, "-m", "capatorch", *arguments]
    command += ["--trainer.devices=2", f"--trainer.strategy={strategy}"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_ranks_train_on_their_own_drops_and_report_one_result(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    on_two_processes("fit", CONFIG, "--trainer.callbacks=tests.training.small_runs.RecordRank")
    first, second = (torch.load(f"rank{rank}.pt", weights_only=True) for rank in (0, 1))
    assert first["pid"] != second["pid"]
    assert not set(first["grams"][:, 0, 0].tolist()) & set(second["grams"][:, 0, 0].tolist())
    (run,) = Path("runs/version1").iterdir()
    assert first["weights"].any()
    assert torch.equal(first["weights"], second["weights"])
    assert torch.equal(first["weights"], weights_of(ct.UnrolledFPBCD.load(run / "checkpoints/last.ckpt")))

    progress = torch.load(run / "checkpoints/last.ckpt", weights_only=True)["capatorch_progress"]
    assert len(progress["random"]) == 2

    network = f"--network={run / 'network.pt'}"
    assert main(["validate", CONFIG, network]) == 0
    alone = series(events("runs/version1-validate/version_0"), "val/wssr")[-1]
    assert series(events(run), "val/wssr")[-1] == pytest.approx(alone, rel=1e-6)

    # The last batch has one drop, which leaves the second rank with none.
    scoring = ["test", CONFIG, network, "--data.num_test_drops=33"]
    capsys.readouterr()
    assert main(scoring) == 0
    report = capsys.readouterr().out
    assert "33 drops" in report
    assert on_two_processes(*scoring, strategy="ddp_spawn").count(report) == 1
