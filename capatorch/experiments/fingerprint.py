"""Digests of everything that decides a result, so that stored points are reused only when they are right."""

import hashlib
import inspect
import json
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# Whole folders of the package whose code decides a rate, beside its top-level modules.
NUMERICAL_CODE = (
    "*.py",
    "channels/*.py",
    "optim/*.py",
    "solvers/*.py",
    "nn/*.py",
    "_utils/*.py",
    "experiments/sweeps.py",
)


class OpaqueError(Exception):
    """An object whose behaviour cannot be read off its state and source."""


def digest(description: Any) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:32]


@cache
def code_fingerprint() -> str:
    """The version number would miss edits to a checkout."""
    package = Path(__file__).parent.parent
    paths = [path for pattern in NUMERICAL_CODE for path in sorted(package.glob(pattern))]
    return digest([path.read_text(encoding="utf-8") for path in paths])


def fingerprint(thing: Any) -> str:
    """A digest of a solver's or scenario's class, settings and weights. Raises `OpaqueError`."""
    try:
        return digest(_describe(thing))
    except RecursionError:
        raise OpaqueError("it refers to itself") from None


def _describe(thing: Any) -> Any:
    if thing is None or isinstance(thing, str | int | float):
        return thing
    if isinstance(thing, Tensor):
        return _describe(thing.numpy(force=True))
    if isinstance(thing, np.ndarray | np.generic):
        return [str(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).hexdigest()]
    if isinstance(thing, list | tuple):
        return [_describe(item) for item in thing]
    if isinstance(thing, set):
        return sorted(digest(_describe(item)) for item in thing)
    if isinstance(thing, dict):
        return [[_describe(key), _describe(item)] for key, item in thing.items()]
    if isinstance(thing, Enum | torch.dtype | torch.device):
        return str(thing)
    if inspect.isfunction(thing) and _is_library(thing):
        return [thing.__module__, thing.__qualname__]
    if isinstance(thing, nn.Module) or type(thing).__module__.startswith("capatorch.") or _is_record(thing):
        return [[_describe_class(kind) for kind in type(thing).__mro__], _describe(vars(thing))]
    raise OpaqueError(f"it holds a {type(thing).__name__}")


def _is_record(thing: Any) -> bool:
    return hasattr(thing, "__dataclass_fields__") and hasattr(thing, "__dict__") and not callable(thing)


def _is_library(code: Any) -> bool:
    return code.__module__.partition(".")[0] in ("capatorch", "torch", "builtins", "abc", "typing")


def _describe_class(kind: type) -> str:
    if _is_library(kind):
        return kind.__qualname__
    try:
        # The whole file, because a method may use any function or constant in it.
        return kind.__qualname__ + Path(inspect.getfile(kind)).read_text(encoding="utf-8")
    except (OSError, TypeError, UnicodeError):
        raise OpaqueError(f"the source of {kind.__name__} is not in a file") from None
