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

from capatorch.native.compiler.background import in_background
from capatorch.native.compiler.lanes import target_features
from capatorch.native.policy import KernelError

Function = Callable[..., None]

CHECKSUM = "sha256"

_compiling = threading.Lock()
# A failure is kept too, so that it is not waited for twice.
_loaded: dict[tuple[Function, np.dtype], Function | str] = {}


def machine_code(function: Function, precision: np.dtype, arguments: tuple, purpose: str) -> Function:
    """`function`, compiled for arguments like these. It checks no types, and releases the GIL."""

    def load() -> None:
        with _compiling, _without_garbage_collection():
            try:
                if (function, precision) not in _loaded:
                    _loaded[function, precision] = _compile(function, precision, arguments, purpose)
            except Exception as error:
                _loaded[function, precision] = f"{function.__name__} did not compile: {error}"

    if (function, precision) not in _loaded:
        in_background(load)
    if isinstance(code := _loaded[function, precision], str):
        raise KernelError(code)
    return code


def is_ready(function: Function, precision: np.dtype) -> bool:
    """Whether `machine_code` would return without compiling."""
    return (function, precision) in _loaded or _is_intact(_folder(function, precision))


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


def _compile(function: Function, precision: np.dtype, arguments: tuple, purpose: str) -> Function:
    signature = tuple(map(_type_of, arguments))
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    folder = _folder(function, precision)
    is_stored = _is_intact(folder)
    if not is_stored and sys.stderr is not None and sys.stderr.isatty():
        print(
            f"capatorch is compiling its kernel for {purpose}. This takes up to a minute, "
            f"and later runs load it from {folder.parent}.",
            file=sys.stderr,
            flush=True,
        )
    # A cache that cannot be written or read costs time, and nothing else.
    with contextlib.suppress(Exception):
        # Numba checks nothing, and would run damaged machine code.
        for path in () if is_stored else _stored_files(folder):
            path.unlink(missing_ok=True)
        dispatcher = _cached_in(folder, function, options)
        code = dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            with contextlib.suppress(OSError):
                (folder / CHECKSUM).write_bytes(_checksum(folder))
        return code
    return numba.njit(**options)(function).compile(signature)


def _stored_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("*/*.nb[ic]"))


def _checksum(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(path.read_bytes() for path in _stored_files(folder))).hexdigest().encode()


def _is_intact(folder: Path) -> bool:
    try:
        return (folder / CHECKSUM).read_bytes() == _checksum(folder)
    except OSError:
        return False


def _cached_in(folder: Path, function: Function, options: dict[str, Any]) -> Any:
    # If it cannot write here, Numba would use a folder of its own, which `_fingerprint` does not guard.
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


def _folder(function: Function, precision: np.dtype) -> Path:
    """Never in the installation, which may be read-only."""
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
        constants = {key: value for key, value in vars(module).items() if type(value) in (int, float, tuple)}
        digest.update(Path(str(module.__file__)).read_bytes() + repr(constants).encode())
    return digest.hexdigest()[:20]


def _kernel_modules(name: str, found: set[str]) -> set[str]:
    found.add(name)
    source = Path(str(sys.modules[name].__file__)).read_text(encoding="utf-8")
    for other in set(re.findall(r"^from (capatorch\.native\.[\w.]+) import", source, re.M)) - found:
        _kernel_modules(other, found)
    return found
