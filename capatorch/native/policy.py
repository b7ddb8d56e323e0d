"""When a kernel may run, and when that pays. Asking does not load Numba."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

# About what it takes to load Numba, and a kernel from the disk.
LOAD_SECONDS = 1.0

_repeats = ContextVar("repeats", default=1)


@dataclass
class _Process:
    """`asked`: `compile()` was called, so a wait is expected. `broken`: Numba does not work here."""

    asked: bool = False
    broken: bool = False


process = _Process()


def can_read(tensors: Iterable[Tensor]) -> bool:
    """Whether these are plain numbers in the CPU's memory, which no derivative or trace has to follow."""
    if process.broken or torch.compiler.is_compiling() or torch.jit.is_tracing():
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


def pays(seconds_in_torch: float, seconds_to_compile: float, is_ready: Callable[[], bool]) -> bool:
    """Whether a job is long enough for a kernel that nobody asked for. `is_ready` looks on the disk."""
    if seconds_in_torch < LOAD_SECONDS:
        return False
    try:
        return is_ready() or seconds_in_torch > seconds_to_compile
    except ImportError as error:
        give_up(error)
        return False


class KernelError(ImportError):
    """A kernel could not be compiled."""


def give_up(error: ImportError) -> None:
    process.broken = True
    cause = " ".join(str(error).split())[:300]
    warnings.warn(f"Numba does not work here, so capatorch runs eagerly in torch: {cause}", stacklevel=2)
