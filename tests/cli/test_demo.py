import re
from pathlib import Path

import pytest

import capatorch as ct
from capatorch.cli import main


def test_the_table_holds_what_the_solvers_achieve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--drops=6", "--steps=10", "--power=1e4 mA2"]) == 0
    output, progress = capsys.readouterr()
    cells = (re.split(r"  +", line) for line in output.splitlines())
    table = {row[0]: row[1:] for row in cells if len(row) == 5}
    assert table.pop("Solver") == ["WSSR", "Leakage", "Iterations", "Problems/s"]
    assert {"MRT", "RZF", "FPBCD", "AcceleratedFP", "MultiStart", "Unrolled, pretrained"} <= set(table)

    problem = ct.Scenario(power=1e-2).sample(6)
    trained = ct.UnrolledFPBCD.load("runs/demo/version_0/network.pt")
    for label, solver in {"ZF": ct.ZF(), "Unrolled, trained just now": trained}.items():
        solution = solver(problem)
        expected = [solution.wssr.mean().item(), solution.leakage.sum(-1).mean().item()]
        assert list(map(float, table[label][:2])) == pytest.approx(expected, abs=1e-3)
    assert "10/10" in progress
    assert re.search(r"tensorboard'? --logdir runs$", output)
    assert list(Path("runs/demo/version_0").glob("events.*"))


@pytest.mark.parametrize("option", ["--drops=0", "--steps=0", "--power=-1", "--seed=-1", "--drops=many"])
def test_a_bad_option_gets_one_line_before_any_work(capsys, option):
    assert main(["demo", option]) == 2
    output, error = capsys.readouterr()
    assert not output
    assert option[2:].split("=")[0] in error and error.count("\n") == 1
