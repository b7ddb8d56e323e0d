"""Small tensor operations that the whole package shares."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor


def abs2(values: Tensor) -> Tensor:
    """|z|², with a finite gradient at zero."""
    return (values * values.conj()).real


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def safe_sqrt(values: Tensor) -> Tensor:
    """The square root, with gradient 0 instead of infinity at zero."""
    positive = values > 0
    return torch.where(positive, values, 1.0).sqrt() * positive


def negligible(like: Tensor) -> float:
    """A positive number small enough to ignore, whose reciprocal's square still fits."""
    return torch.finfo(like.dtype).tiny ** 0.25


def surely_all(mask: Tensor) -> bool:
    """Whether work for the other samples can be skipped. Only on the CPU is it free to ask."""
    return mask.is_cpu and not torch.compiler.is_compiling() and bool(mask.all())


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch off autocast and TF32: with fewer digits in a product, nulls leak and rates are misreported."""
    autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    if torch.compiler.is_compiling():
        return torch.autocast(device.type, enabled=False) if autocast else nullcontext()
    backend = torch.backends.cuda.matmul if device.type == "cuda" else torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    if autocast or backend.fp32_precision not in ("none", "ieee"):
        return _exact_products(device, backend, autocast)
    return nullcontext()


@contextmanager
def _exact_products(device: torch.device, backend: Any, autocast: bool) -> Iterator[None]:
    before, backend.fp32_precision = backend.fp32_precision, "ieee"
    try:
        with torch.autocast(device.type, enabled=False) if autocast else nullcontext():
            yield
    finally:
        backend.fp32_precision = before


def hold_last(history: Tensor, length: int) -> Tensor:
    """Extend `history` [B, T, ...] to `length` entries by repeating its last."""
    padding = history[:, -1:].expand(-1, length - history.shape[1], *history.shape[2:])
    return torch.cat([history, padding], 1)


def widen(values: Tensor) -> Tensor:
    """In double precision, where the device has it."""
    return (
        values if values.device.type == "mps" else values.to(torch.promote_types(values.dtype, torch.float64))
    )


def block_diagonal(blocks: Tensor) -> Tensor:
    """[..., n, R, C] as a matrix [..., n·R, n·C]."""
    if blocks.shape[-3] == 1:
        return blocks.squeeze(-3)
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-2).flatten(-3, -2)


def diagonal_blocks(matrix: Tensor, count: int) -> Tensor:
    """The `count` blocks [..., count, R, C] on the diagonal of [..., count·R, count·C]."""
    rows, columns = matrix.shape[-2] // count, matrix.shape[-1] // count
    blocks = matrix.unflatten(-1, (count, columns)).unflatten(-3, (count, rows))
    return blocks.diagonal(dim1=-4, dim2=-2).movedim(-1, -3)
