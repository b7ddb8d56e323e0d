"""When a kernel may run, and when that pays. Asking does not load Numba."""

import importlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from weakref import WeakSet

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

# A job's work is the matrix entries that it updates. For this much, torch takes about as long as it takes to
# load Numba and a stored kernel, or to compile one.
WORK_TO_LOAD, WORK_TO_COMPILE = 7e6, 1e8

# One member for each solver that `compile()` was called on, for as long as it lives.
compiled_solvers: WeakSet[object] = WeakSet()

_repeats = ContextVar("repeats", default=1)


def can_read(tensors: Iterable[Tensor]) -> bool:
    """Whether these are plain numbers in the CPU's memory, which no derivative or trace has to follow."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    # Most of torch.func's transforms also wrap the tensors that a kernel would write to.
    if not _is_plain(torch.empty(0, device="cpu")):
        return False
    recording = torch.is_grad_enabled()
    return all(
        (type(tensor) is nn.Parameter or _is_plain(tensor))
        and tensor.is_cpu
        and not (recording and tensor.requires_grad)
        for tensor in tensors
    )


def _is_plain(tensor: Tensor) -> bool:
    """Neither a subclass, nor wrapped by torch.func, nor a dual number."""
    return (
        type(tensor) is Tensor
        and torch.func.debug_unwrap(tensor, recurse=False) is tensor
        and forward_ad.unpack_dual(tensor).tangent is None
    )


@contextmanager
def repeated(times: int) -> Iterator[None]:
    """Say that a job will build this many batches of problems, so that their time is judged together."""
    token = _repeats.set(times)
    try:
        yield
    finally:
        _repeats.reset(token)


def repeats() -> int:
    return _repeats.get()


def pays(work: float, is_ready: Callable[[], bool]) -> bool:
    """Whether a job is long enough for a kernel that nobody asked for. `is_ready` looks on the disk."""
    return work > WORK_TO_LOAD and numba_loads() and (work > WORK_TO_COMPILE or is_ready())


@cache
def numba_loads() -> bool:
    try:
        importlib.import_module("capatorch.native.compiler.launch")
    except Exception as error:  # A missing library is an OSError, and a wrong version can be anything.
        warn_of(error)
        return False
    return True


class KernelError(RuntimeError):
    """A kernel could not be compiled."""


def warn_of(error: Exception) -> None:
    cause = " ".join(str(error).split())[:300] or type(error).__name__
    warnings.warn(f"Numba does not work here, so capatorch runs eagerly in torch: {cause}", stacklevel=2)
