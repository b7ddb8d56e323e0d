"""Limited-memory BFGS (Nocedal and Wright, Numerical Optimization, 2006, section 7.2).

The preconditioner treats each stream alone. The last few steps show how the streams couple, and correct it.
`recall` is the two-loop recursion, written as two triangular solves (Byrd, Nocedal and Schnabel, 1994).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.tensors import diagonal, surely_all

LENGTH = 4
# Powell's damping: a step counts as having met at least this share of the curvature that was expected.
LEAST_CURVATURE = 0.4


class Memory(NamedTuple):
    """The last moves (the s of L-BFGS), and how the gradient fell over each (its y):

    both [B, LENGTH, 2MS], oldest first, or zero."""

    moves: Tensor
    falls: Tensor


def empty_memory(precoder: Tensor) -> Memory:
    zeros = precoder.real.new_zeros(len(precoder), LENGTH, 2 * precoder.shape[1] * precoder.shape[2])
    return Memory(zeros, zeros)


def remember(memory: Memory, move: Tensor, fall: Tensor, expected_fall: Tensor, valid: Tensor) -> Memory:
    """Add a step, all three [B, M, S], for the `valid` samples."""
    move, fall, expected_fall = (torch.view_as_real(each).flatten(1) for each in (move, fall, expected_fall))
    met, expected = (move * fall).sum(1), (move * expected_fall).sum(1)
    valid = valid & (expected > 0) & met.isfinite()
    flat = valid & (met < LEAST_CURVATURE * expected)
    kept = torch.where(flat, (1 - LEAST_CURVATURE) * expected / (expected - met).where(flat, 1.0), 1.0)
    fall = torch.lerp(expected_fall, fall, kept.unsqueeze(1))
    longer = records.apply(
        lambda old, new: torch.cat([old[:, 1:], new.unsqueeze(1)], 1), memory, Memory(move, fall)
    )
    return longer if surely_all(valid) else records.choose(valid, longer, memory)


def recall(memory: Memory, precondition: Callable[[Tensor], Tensor], slopes: Tensor) -> Tensor:
    """`precondition` the `slopes` [B, M, S, R], corrected so that it would have predicted the moves."""
    shape = slopes.shape[1:3]

    def to_rows(values: Tensor) -> Tensor:
        return torch.view_as_real(values.movedim(3, 1)).flatten(2)

    def to_columns(rows: Tensor) -> Tensor:
        return torch.view_as_complex(rows.unflatten(2, (*shape, 2))).movedim(1, 3)

    rows, products = to_rows(slopes), torch.bmm(memory.moves, memory.falls.mT)
    curvatures = diagonal(products)
    triangle = products.triu() + torch.diag_embed((curvatures == 0).to(products.dtype))
    along = torch.linalg.solve_triangular(triangle, torch.bmm(memory.moves, rows.mT), upper=True)
    moves = to_rows(precondition(to_columns(rows - torch.bmm(along.mT, memory.falls))))
    missing = curvatures.unsqueeze(2) * along - torch.bmm(memory.falls, moves.mT)
    amounts = torch.linalg.solve_triangular(triangle.mT, missing, upper=False)
    return to_columns(moves + torch.bmm(amounts.mT, memory.moves))
