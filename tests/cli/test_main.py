import importlib.util
import os
import re
import subprocess
import sys
from importlib.metadata import version

import pytest

from capatorch.cli import COMMANDS, main
from tests.io.files import EXAMPLES


def fail_with(monkeypatch, error):
    def run(command, arguments):
        raise error

    monkeypatch.delenv("CAPATORCH_DEBUG", raising=False)
    monkeypatch.setattr("capatorch.cli.solve.run", run)


@pytest.mark.parametrize("arguments", [[], ["-h"], ["--help"]])
def test_help_lists_the_commands(capsys, arguments):
    assert main(arguments) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines() if line.startswith("  ")]
    assert listed == list(COMMANDS)
    assert {"demo", "solve", "reproduce", "fit", "validate", "test"} <= set(listed)


def test_every_command_has_its_module():
    assert all(importlib.util.find_spec(f"capatorch.cli.{module}") for module, _ in COMMANDS.values())


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"capatorch {version('capatorch')}\n"


def test_an_unknown_command(capsys):
    assert main(["slove"]) == 2
    assert "no command 'slove'; choose from demo, solve" in capsys.readouterr().err


@pytest.mark.parametrize("kind", [ValueError, TypeError, PermissionError])
def test_a_mistake_is_one_line_unless_debugging(capsys, monkeypatch, kind):
    fail_with(monkeypatch, kind("first\n  second"))
    assert main(["solve"]) == 2
    assert capsys.readouterr() == ("", "capatorch solve: error: first second\n")
    monkeypatch.setenv("CAPATORCH_DEBUG", "1")
    with pytest.raises(kind):
        main(["solve"])


def test_a_bug_keeps_its_traceback(monkeypatch):
    fail_with(monkeypatch, KeyError("ours"))
    with pytest.raises(KeyError):
        main(["solve"])


def test_an_interrupt(capsys, monkeypatch):
    fail_with(monkeypatch, KeyboardInterrupt())
    assert main(["solve"]) == 130
    assert capsys.readouterr().err == "capatorch solve: interrupted\n"


def test_solving_in_an_ascii_terminal_loads_neither_lightning_nor_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "capatorch", "solve", EXAMPLES / "positions.csv"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    result = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    assert re.search("3 Chlo[e?]", result.stdout)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "torch" in imported
    assert not imported & {"lightning", "matplotlib"}
