import pytest
import torch

from capatorch.cli import check, main
from capatorch.registry import SOLVERS


def rows(output, name):
    return [line for line in output.splitlines() if line.startswith(f"{name} (")]


def test_every_trial_passes_and_nothing_is_written(device, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status = main(["check", "--device", device.type, "--drops", "4"])
    output = capsys.readouterr().out
    assert status == 0, output
    for name in *SOLVERS, "gradient, implicit", "10 training steps":
        assert [row.split()[-1] for row in rows(output, name)] == ["ok", "ok"]
    assert f"torch {torch.__version__.partition('+')[0]}" in output and output.isascii()
    assert not list(tmp_path.iterdir())


def test_a_crash_or_a_wrong_answer_is_reported_and_the_rest_still_runs(capsys, monkeypatch):
    def crash(device, dtype):
        raise RuntimeError("no kernel\nfor this")

    def answering(single):
        return lambda device, dtype: lambda: torch.tensor([single if dtype == torch.complex64 else 1.0])

    trials = {"crash (1)": crash, "off (1)": answering(1.1), "nan (1)": answering(torch.nan)}
    monkeypatch.setattr(check, "trials", lambda *_: trials | {"sound (1)": answering(1.0)})
    assert main(["check", "--device", "cpu"]) == 2
    output = capsys.readouterr().out
    assert rows(output, "crash")[0].endswith("FAILED: RuntimeError: no kernel for this")
    assert rows(output, "off")[1].endswith("FAILED: differs") and "1.0e-01" in rows(output, "off")[1]
    assert rows(output, "nan")[1].endswith("FAILED: differs")
    assert "4 of 8 trials passed" in output


def test_another_device_is_compared_with_the_cpu(capsys):
    def trial(device, dtype):
        return lambda: torch.tensor([1.0 if device.type == "cpu" else 1.01])

    assert check._compare("near", trial, torch.device("meta")) == [False, True]
    assert capsys.readouterr().out.count("1.0e-02") == 2


@pytest.mark.parametrize("name", ["cuda:99", "meta", "graphics"])
def test_a_device_that_cannot_be_used_is_named(name, capsys):
    assert main(["check", "--device", name]) == 2
    assert f"cannot use --device {name}" in capsys.readouterr().err
