import re
from pathlib import Path

import pytest

import capatorch as ct
from capatorch.cli import main
from capatorch.io.config import read_yaml
from capatorch.training import BeamformingData


def test_the_table_holds_what_the_solvers_achieve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--drops=3", "--steps=10", "--power=1e4 mA2"]) == 0
    output, progress = capsys.readouterr()
    cells = [re.split(r"  +", line) for line in output.splitlines()]
    table = {row[0]: row[1:] for row in cells if len(row) == 5}
    assert table.pop("Solver") == ["WSSR", "Leakage", "Iterations", "Problems/s"]
    assert {"MRT", "RZF", "FPBCD", "AcceleratedFP", "MultiStart", "Unrolled, pretrained"} <= set(table)

    zf = ct.ZF()(ct.Scenario(power=1e-2).sample(3))
    expected = [zf.wssr.mean().item(), zf.leakage.sum(-1).mean().item()]
    assert list(map(float, table["ZF"][:2])) == pytest.approx(expected, abs=1e-3)

    robust = {row[0]: row[1] for row in cells if len(row) == 4}
    settings = read_yaml(Path("runs/demo/version_0/config.yaml"))["data"]
    (batch,) = BeamformingData(**settings).test_dataloader()
    delivered = ct.UnrolledFPBCD.load("runs/demo/version_0/network.pt")(batch.problem).delivered()
    trained, untrained = (
        float(robust[f"Network, {when}"]) for when in ("trained just now", "before training")
    )
    assert trained == pytest.approx(delivered.criterion().wssr.mean().item(), abs=1e-3)
    assert trained > untrained > float(robust["Trusting the estimate"])
    assert "10/10" in progress
    assert re.search(r"tensorboard'? --logdir runs$", output)
    assert list(Path("runs/demo/version_0").glob("events.*"))


@pytest.mark.parametrize("option", ["--drops=0", "--steps=0", "--power=-1", "--seed=-1", "--drops=many"])
def test_a_bad_option_gets_one_line_before_any_work(capsys, option):
    assert main(["demo", option]) == 2
    output, error = capsys.readouterr()
    assert not output
    assert option[2:].split("=")[0] in error and error.count("\n") == 1
