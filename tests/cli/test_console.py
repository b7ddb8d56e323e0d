"""Consoles and shells other than Linux's."""

import contextlib
import io
import sys
from pathlib import Path

import pytest

from capatorch.cli import COMMANDS, main
from capatorch.cli.console import command_text, forgiving_output
from tests.cli.test_fit import CONFIG, empty_folder  # noqa: F401


@contextlib.contextmanager
def console(encoding):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)):
        yield sys.stdout.buffer


@pytest.mark.parametrize("encoding", ["cp1252", "cp936"])
@pytest.mark.parametrize("command", COMMANDS)
def test_help_prints_on_a_legacy_console(command, encoding):
    with console(encoding) as written:
        with contextlib.suppress(SystemExit):
            main([command, "--help"])
        assert f"usage: capatorch {command}" in written.getvalue().decode(encoding)
        assert sys.stdout.errors == "strict"


def test_what_a_console_lacks_is_spelled_out():
    with console("ascii") as written, forgiving_output():
        print("10 mA² ≤ λ Γ, Chloë, 北", end="")
        assert written.getvalue() == b"10 mA^2 <= lambda Gamma, Chloe, ?"


def test_commands_are_quoted_for_the_platforms_shell(monkeypatch):
    words = ["fit", "--config", r"runs\ü\config.yaml", r"C:\My runs\R&D"]
    monkeypatch.setattr(sys, "platform", "win32")
    assert command_text(words) == r'fit --config runs\ü\config.yaml "C:\My runs\R&D"'
    monkeypatch.setattr(sys, "platform", "linux")
    assert command_text(words) == r"fit --config 'runs\ü\config.yaml' 'C:\My runs\R&D'"


def test_a_run_with_an_umlaut_is_saved_in_utf8_whatever_the_locale(monkeypatch):
    plain_open = io.open

    def open_as_on_windows(file, mode="r", buffering=-1, encoding=None, *others, **options):
        encoding = "cp1252" if "b" not in mode and encoding in (None, "locale") else encoding
        return plain_open(file, mode, buffering, encoding, *others, **options)

    monkeypatch.setattr("io.open", open_as_on_windows)
    monkeypatch.setattr("builtins.open", open_as_on_windows)
    assert main(["fit", CONFIG, "--name=Büro", "--trainer.max_epochs=1"]) == 0
    run = Path("runs/Büro/version_0")
    assert "name: Büro" in (run / "config.yaml").read_text("utf-8")
    assert (
        main(["fit", f"--config={run / 'config.yaml'}", f"--ckpt_path={run / 'checkpoints/last.ckpt'}"]) == 0
    )
