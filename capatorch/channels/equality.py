"""Compare what arrays are made of by value, whatever a user keeps in them."""

import pickle
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from capatorch.channels.placement import Placement

# Pairs whose comparison has begun. Meeting one again means a cycle, which adds no difference.
Begun = frozenset[tuple[int, int]]


def attributes(value: Any) -> dict[str, Any]:
    """An object's attributes, without those that only cache a result."""
    kind = type(value)
    return {k: v for k, v in vars(value).items() if not isinstance(getattr(kind, k, None), cached_property)}


def same_value(a: Any, b: Any, begun: Begun = frozenset()) -> bool:
    """Whether two values are equal, looking inside tensors, containers, functions and plain objects."""
    if a is b or (id(a), id(b)) in begun:
        return True
    if isinstance(a, Tensor) and isinstance(b, Tensor):
        return _same_tensor(a, b)
    if any(isinstance(value, Tensor | np.ndarray) for value in (a, b)):
        left, right = (x.numpy(force=True) if isinstance(x, Tensor) else x for x in (a, b))
        return bool(np.array_equal(left, right))
    if sparse.issparse(a) and sparse.issparse(b):
        return a.shape == b.shape and (a != b).nnz == 0
    if hasattr(a, "same_as"):
        return a.same_as(b)
    begun |= {(id(a), id(b))}
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(same_value(x, y, begun) for x, y in zip(a, b, strict=True))
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(same_value(a[key], b[key], begun) for key in a)
    if type(a) is type(b) and (parts := _parts(a)) is not None:
        return same_value(parts, _parts(b), begun)
    return _equal_or_pickled_alike(a, b)


def _equal_or_pickled_alike(a: Any, b: Any) -> bool:
    """`==` says nothing of a random generator or an object with slots, and is elementwise for a table."""
    with suppress(ValueError):
        if a == b:
            return True
    try:
        return pickle.dumps(a) == pickle.dumps(b)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False


def _same_tensor(a: Tensor, b: Tensor) -> bool:
    common = torch.promote_types(a.dtype, b.dtype)
    # A copy that was cast to single precision is still the same.
    if {a.dtype.to_real(), b.dtype.to_real()} == {torch.float32, torch.float64}:
        common = torch.complex64 if common.is_complex else torch.float32
    return torch.equal(a.to_dense().to(common), b.to_dense().to(a.device, common))


def _parts(value: Any) -> Any:
    """What to compare in place of `value`, or None if `==` serves."""
    if isinstance(value, Placement):
        return value.center.tolist(), value.normal.tolist(), value.up.tolist()
    if isinstance(value, FunctionType):
        return value.__code__, value.__defaults__, [cell.cell_contents for cell in value.__closure__ or ()]
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    has_own_equality = type(value).__eq__ is not object.__eq__ and not hasattr(value, "__dataclass_fields__")
    if isinstance(value, type) or has_own_equality or not hasattr(value, "__dict__"):
        return None
    return attributes(value)
