"""The kernels on disk are found again, are never stale, and are never needed."""

import importlib
import sys
from unittest import mock

import numpy as np
import pytest

import capatorch.native
from capatorch.native import cache

DOUBLE = np.dtype(np.float64)
ENTRY = """
from capatorch.native.toy_part import amount

def toy(values):
    values[0] = amount()
"""
PART = """
from toy_constant import CONSTANT
from capatorch.native.jit import kernel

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
    cache.machine_code(function, DOUBLE, (values,))(values)
    return values[0]


def test_a_kernel_is_found_again_until_a_file_or_a_constant_changes(start_process):
    assert not cache.is_ready(start_process(), DOUBLE)
    assert run(start_process()) == 11
    with mock.patch("capatorch.native.jit._Translation", side_effect=AssertionError):
        again = start_process()
        assert cache.is_ready(again, DOUBLE) and run(again) == 11
    assert run(start_process(addend=20)) == 21
    assert run(start_process(constant=2)) == 12


def test_a_damaged_cache_is_replaced(start_process, tmp_path):
    run(start_process())
    for path in (tmp_path / "cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert run(start_process()) == 11
    assert not cache.is_ready(start_process(), DOUBLE)


def test_nothing_is_written_beside_the_source_even_with_no_other_place(start_process, tmp_path):
    (tmp_path / "cache").write_text("a file, so that no folder can be made")
    assert run(start_process()) == 11
    assert not list(tmp_path.rglob("*.nb?"))
