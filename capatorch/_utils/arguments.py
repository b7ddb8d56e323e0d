"""Turn what users pass into tensors, and name the argument when that fails."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.limits import MAX_ELEMENTS, check_channel_size, check_limit, check_size

TensorLike = Tensor | np.ndarray | Sequence[Any] | float


def to_tensor(name: str, value: TensorLike, *, allow_complex: bool = False) -> Tensor:
    """A tensor in single or double precision. Python numbers and integers become double."""
    if not isinstance(value, Tensor):
        value = _from_python(name, value)
    if value.is_complex() and not allow_complex:
        raise TypeError(f"{name} must be real, not {value.dtype}")
    if not (value.is_floating_point() or value.is_complex()):
        return value.double()
    if value.dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        raise TypeError(f"{name} must be in single or double precision, not {value.dtype}")
    return value


def _from_python(name: str, value: Any) -> Tensor:
    if isinstance(value, list | tuple) and value and all(isinstance(item, Tensor) for item in value):
        if len({item.shape for item in value}) > 1:
            raise ValueError(f"{name} has rows of different lengths")
        return torch.stack(list(value))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths") from error
    except (RuntimeError, TypeError) as error:
        raise TypeError(f"{name} is a list with tensors inside; join them with torch.stack") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but is {value!r:.60}")
    if array.dtype.char in "gG":
        raise TypeError(f"{name} must be in single or double precision, not {array.dtype}")
    # The copy also settles negative strides, foreign byte order and read-only memory.
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def to_tensor_like(name: str, value: TensorLike, like: Tensor) -> Tensor:
    """A real tensor with the device and precision of `like`."""
    dtype = like.dtype.to_real()
    if isinstance(value, int | float) and abs(value) <= torch.finfo(dtype).max:
        return torch.full((), float(value), dtype=dtype, device=like.device)
    return to_tensor(name, value).to(like.device, dtype)


def broadcast(name: str, value: Tensor, shape: Sequence[int], meaning: str) -> Tensor:
    try:
        return value.expand(tuple(shape))
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {list(value.shape)}, which does not broadcast to {list(shape)} ({meaning})"
        ) from None


def common_batch(shapes: dict[str, Sequence[int]]) -> torch.Size:
    first, *others = map(tuple, shapes.values())
    if all(shape in (first, ()) for shape in others):
        return torch.Size(first)
    try:
        return torch.Size(np.broadcast_shapes(first, *others))
    except ValueError:
        listed = " and ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"the batch shapes of {listed} do not broadcast") from None


def require(name: str, holds: Tensor, rule: str) -> None:
    """Raise unless `holds` is true everywhere, pointing at the first entry where it is not."""
    if not holds.is_meta and not holds.all():
        where = f" (first at index {(~holds).nonzero()[0].tolist()})" if holds.ndim else ""
        raise ValueError(f"{name} {rule}{where}")


def require_finite(name: str, values: Tensor) -> None:
    # A sum is far cheaper than an elementwise test, and finite whenever all is well.
    if not values.is_meta and not values.detach().sum().isfinite():
        require(name, values.isfinite(), "holds NaN or infinity")


def positive_number(name: str, value: float, *, allow_zero: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value) or value < 0 or (value == 0 and not allow_zero):
        raise ValueError(
            f"{name} must be finite and {'at least 0' if allow_zero else 'positive'}, not {value}"
        )
    return float(value)


def whole_number(name: str, value: int, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return int(value)


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def join_receivers(
    users: TensorLike, eavesdroppers: TensorLike | None, *, channels: bool
) -> tuple[Tensor, int]:
    """Stack users [..., K, D] on eavesdroppers [..., Q, D]; returns the stack and K."""
    last = "M" if channels else "3"
    first = to_tensor("users", users, allow_complex=channels)
    if first.ndim < 2 or 0 in first.shape[-2:] or (not channels and first.shape[-1] != 3):
        raise ValueError(f"users must have shape [..., K, {last}] with K ≥ 1, not {list(first.shape)}")
    num_users, width = first.shape[-2:]
    check_limit("antennas", width, MAX_ELEMENTS)
    second = to_tensor(
        "eavesdroppers", [] if eavesdroppers is None else eavesdroppers, allow_complex=channels
    )
    if second.shape == (0,):
        second = first.new_empty(0, width)
    if second.ndim < 2 or second.shape[-1] != width:
        raise ValueError(f"eavesdroppers must have shape [..., Q, {width}], not {list(second.shape)}")
    if not _has_precision(eavesdroppers):
        second = _adopt(second, first)
    elif not _has_precision(users):
        first = _adopt(first, second)
    if first.dtype.to_real() != second.dtype.to_real() or first.device != second.device:
        raise TypeError(
            f"users is {first.dtype} on {first.device} but eavesdroppers is {second.dtype} on "
            f"{second.device}: give both one precision and device"
        )
    batch = common_batch({"users": first.shape[:-2], "eavesdroppers": second.shape[:-2]})
    num_receivers = num_users + second.shape[-2]
    check_size(batch, num_receivers)
    check_channel_size(batch.numel() * num_receivers * width)
    # Always a copy, so that editing the arguments later cannot put them at odds with the Gram matrix.
    return torch.cat([first.expand(*batch, -1, -1), second.expand(*batch, -1, -1)], -2), num_users


def _has_precision(value: TensorLike | None) -> bool:
    """Lists and integers have none of their own, so they take their partner's, and its device."""
    if isinstance(value, Tensor):
        return value.is_floating_point() or value.is_complex()
    return isinstance(value, np.ndarray) and value.dtype.kind in "fc"


def _adopt(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like.device, like.dtype.to_complex() if values.is_complex() else like.dtype.to_real())
