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

from capatorch.channels.equality import attributes
from capatorch.experiments.settings import without_unused
from capatorch.scenarios.base import Level
from capatorch.scenarios.sampling import is_scenario

# The parts of the package whose code decides no rate. All others count, so a new one cannot be forgotten.
OTHER_CODE = ("cli", "data", "io", "plots", "training", "experiments")
SWEEP_CODE = ("curve.py", "recipe.py", "settings.py", "sweeps.py", "worker.py")

# What a module holds about how it is run, not what it computes.
RUN_STATE = ("_compiled", "_compiled_call_impl", "_is_torch_compile", "training")


class OpaqueError(Exception):
    """An object whose behaviour cannot be read off its state and source."""


def digest(description: Any) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:32]


@cache
def code_fingerprint() -> str:
    """The version number would miss edits to a checkout."""
    return digest([path.read_text(encoding="utf-8") for path in numerical_code()])


def numerical_code() -> list[Path]:
    here = Path(__file__).parent
    paths = sorted(here.parent.rglob("*.py"))
    counted = [path for path in paths if path.relative_to(here.parent).parts[0] not in OTHER_CODE]
    return counted + [here / name for name in SWEEP_CODE]


def fingerprint(thing: Any) -> str:
    """A digest of a solver's or scenario's class, settings and weights. Raises `OpaqueError`."""
    try:
        return digest(_describe(thing))
    except RecursionError:
        raise OpaqueError("it refers to itself") from None


def _describe(thing: Any) -> Any:
    if isinstance(thing, Level):
        return thing.text
    if thing is None or isinstance(thing, str | int | float):
        return thing
    if isinstance(thing, Tensor):
        if nn.parameter.is_lazy(thing) or thing.layout != torch.strided or thing.is_meta:
            raise OpaqueError("it holds a tensor whose values cannot be read, such as a lazy layer's")
        return _describe(thing.numpy(force=True))
    if isinstance(thing, np.ndarray | np.generic) and not thing.dtype.hasobject:
        return [str(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).hexdigest()]
    if isinstance(thing, list | tuple):
        return [_describe(item) for item in thing]
    if isinstance(thing, set):
        return sorted(digest(_describe(item)) for item in thing)
    if isinstance(thing, dict):
        return [[_describe(key), _describe(item)] for key, item in thing.items()]
    if isinstance(thing, Enum | complex | torch.dtype | torch.device):
        return str(thing)
    if inspect.isfunction(thing) and _is_library(thing):
        return [thing.__module__, thing.__qualname__]
    if inspect.isfunction(thing) and "<" not in thing.__qualname__:
        return [_describe_code(thing), _describe([thing.__defaults__, thing.__kwdefaults__])]
    if isinstance(thing, nn.Module):
        # What `torch.compile` returns keeps the module under this name.
        module = thing._modules.get("_orig_mod", thing)
        state = {k: v for k, v in vars(module).items() if k not in RUN_STATE}
        if _is_library(type(module)) and state.get("gradient") == "auto":
            # The default of earlier releases. Sweeps take no gradient, so the digest stays.
            state["gradient"] = "unrolled"
        return _describe_object(module, state)
    if hasattr(thing, "__dict__") and _is_transparent(thing):
        return _describe_object(thing, without_unused(thing, attributes(thing)))
    raise OpaqueError(f"it holds a {type(thing).__name__}")


def _describe_object(thing: Any, state: dict[str, Any]) -> Any:
    return [[_describe_code(kind) for kind in type(thing).__mro__], _describe(state)]


def _is_transparent(thing: Any) -> bool:
    is_record = hasattr(thing, "__dataclass_fields__") and not callable(thing)
    is_ours = any(kind.__module__.startswith("capatorch.") for kind in type(thing).__mro__)
    return is_record or is_ours or is_scenario(thing)


def _is_library(code: Any) -> bool:
    return code.__module__.partition(".")[0] in ("capatorch", "torch", "builtins", "abc", "typing")


def _describe_code(kind: Any) -> str:
    if _is_library(kind):
        return kind.__qualname__
    try:
        # The whole file, because a method may use any function or constant in it.
        return kind.__qualname__ + Path(inspect.getfile(kind)).read_text(encoding="utf-8")
    except (OSError, TypeError, UnicodeError):
        raise OpaqueError(f"the source of {kind.__name__} is not in a file") from None
