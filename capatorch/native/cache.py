"""Compile each kernel once, and keep it on disk in a folder named after everything that shaped it."""

import contextlib
import gc
import hashlib
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import binding

from capatorch.native.lanes import target_features
from capatorch.native.policy import KernelError

_compiling = threading.Lock()
_loaded: dict[tuple[Callable[..., None], np.dtype], Callable[..., None]] = {}


def machine_code(function: Callable[..., None], precision: np.dtype, arguments: tuple) -> Callable[..., None]:
    """`function`, compiled for arguments like these. It checks no types, and releases the GIL."""
    if (function, precision) not in _loaded:
        with _compiling, _without_garbage_collection():
            _loaded[function, precision] = _compile(function, precision, arguments)
    return _loaded[function, precision]


def is_ready(function: Callable[..., None], precision: np.dtype) -> bool:
    """Whether `machine_code` would return without compiling."""
    return (function, precision) in _loaded or any(_folder(function, precision).glob("*/*.nbc"))


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Compiling makes millions of objects, and each collection would walk all of them and torch's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _compile(function: Callable[..., None], precision: np.dtype, arguments: tuple) -> Callable[..., None]:
    signature = tuple(map(_type_of, arguments))
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    folder = _folder(function, precision)
    # A cache that cannot be written or read costs time, and nothing else.
    with contextlib.suppress(Exception):
        return _cached_in(folder, function, options).compile(signature)
    for damaged in folder.glob("*/*.nb[ic]"):
        with contextlib.suppress(OSError):
            damaged.unlink()
    try:
        return numba.njit(**options)(function).compile(signature)
    except Exception as error:
        raise KernelError(f"{function.__name__} did not compile: {error}") from error


def _cached_in(folder: Path, function: Callable[..., None], options: dict[str, Any]) -> Any:
    # Without this test Numba would move on to a folder of its own, where edits to other files go unseen.
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return numba.njit(cache=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = before


def _type_of(value: Any) -> Any:
    """Arrays may have any strides, so that one kernel serves every view and broadcast."""
    if hasattr(value, "_fields"):
        return numba.types.NamedTuple([_type_of(field) for field in value], type(value))
    found = numba.typeof(value)
    return found.copy(layout="A") if isinstance(found, numba.types.Array) else found


def _folder(function: Callable[..., None], precision: np.dtype) -> Path:
    """Never in the installation, which may be read-only. One kernel a folder, so processes cannot race."""
    home = (
        os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    )
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or home) / "capatorch"
    return root / f"{function.__name__}-{precision}-{_fingerprint(function.__module__)}"


@cache
def _fingerprint(module_name: str) -> str:
    """Of the target, and of the source and constants of this kernel module and of those that it draws on."""
    target = numba.config.CPU_NAME or binding.get_host_cpu_name(), target_features(), numba.config.OPT
    digest = hashlib.sha256(repr((numba.__version__, sys.version, __file__, target)).encode())
    for name in sorted(_kernel_modules(module_name, set())):
        module = sys.modules[name]
        constants = {
            key: value for key, value in vars(module).items() if isinstance(value, int | float | tuple)
        }
        digest.update(Path(str(module.__file__)).read_bytes() + repr(constants).encode())
    return digest.hexdigest()[:20]


def _kernel_modules(name: str, found: set[str]) -> set[str]:
    found.add(name)
    source = Path(str(sys.modules[name].__file__)).read_text(encoding="utf-8")
    for other in set(re.findall(r"^from (capatorch\.native\.\w+) import", source, re.M)) - found:
        _kernel_modules(other, found)
    return found
