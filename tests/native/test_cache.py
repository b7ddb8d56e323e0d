"""The kernels on disk are found again, are never stale, and are never needed."""

import importlib
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

import capatorch.native
from capatorch.native.compiler import cache

DOUBLE = np.dtype(np.float64)
ENTRY = """
from capatorch.native.toy_part import amount

def toy(values):
    values[0] = amount()
"""
PART = """
from toy_constant import CONSTANT
from capatorch.native.compiler.jit import kernel

@kernel
def amount():
    return CONSTANT + {}
"""


@pytest.fixture
def start_process(tmp_path, monkeypatch):
    """Writes a kernel in three files, and imports it as a new process would."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(capatorch.native, "__path__", [*capatorch.native.__path__, str(tmp_path)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "toy_entry.py").write_text(ENTRY)

    def forget():
        for name in ("capatorch.native.toy_entry", "capatorch.native.toy_part", "toy_constant"):
            sys.modules.pop(name, None)
        cache._fingerprint.cache_clear()

    def start(constant=1, addend=10):
        (tmp_path / "toy_constant.py").write_text(f"CONSTANT = {constant}")
        (tmp_path / "toy_part.py").write_text(PART.format(addend))
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("capatorch.native.toy_entry").toy

    yield start
    forget()


def run(function):
    values = np.zeros(1)
    cache.machine_code(function, DOUBLE, (values,), "toys")(values)
    return values[0]


def test_a_kernel_is_found_again_until_a_file_or_a_constant_changes(start_process):
    assert not cache.is_ready(start_process(), DOUBLE)
    assert run(start_process()) == 11
    with mock.patch("capatorch.native.compiler.jit._Translation", side_effect=AssertionError):
        again = start_process()
        assert cache.is_ready(again, DOUBLE) and run(again) == 11
    assert run(start_process(addend=20)) == 21
    assert run(start_process(constant=2)) == 12


@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi", "sha256"])
def test_a_damaged_cache_is_never_loaded_but_replaced(start_process, tmp_path, pattern):
    run(start_process())
    (path,) = (tmp_path / "cache").rglob(pattern)
    content = path.read_bytes()
    path.write_bytes(content[:40] + bytes(len(content) // 2) + content[40 + len(content) // 2 :])
    function = start_process()
    assert not cache.is_ready(function, DOUBLE)
    assert run(function) == 11 and cache.is_ready(start_process(), DOUBLE)


def test_only_a_terminal_is_told_and_only_of_a_first_compilation(start_process, capsys, monkeypatch):
    run(start_process(constant=3))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run(start_process())
    run(start_process())
    assert capsys.readouterr().err.count("compiling its kernel for toys") == 1


def test_another_process_looks_for_each_kernel_in_the_same_place():
    names = "gram", "paper.iterative", "network.unrolled", "general.ascent", "general.starts"
    modules = [importlib.import_module(f"capatorch.native.{name}").__name__ for name in names]
    script = (
        f"import {', '.join(modules)}\nprint(*map(capatorch.native.compiler.cache._fingerprint, {modules}))"
    )
    found = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert found.split() == list(map(cache._fingerprint, modules))


def test_nothing_is_written_beside_the_source_even_with_no_other_place(start_process, tmp_path):
    (tmp_path / "cache").write_text("a file, so that no folder can be made")
    assert run(start_process()) == 11
    assert not list(tmp_path.rglob("*.nb?"))
