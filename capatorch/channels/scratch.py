"""Memory that each chunk of an integral uses again."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

# Arrays of one shape for `out=`. With None in their place, torch allocates.
Scratch = Sequence[Tensor | None]
NO_SCRATCH: Scratch = (None,) * 5

# The allocator keeps smaller arrays at hand anyway.
LEAST_ENTRIES = 2**13


class Workspace:
    """Room for five arrays of up to `size` entries, unless autograd or a transform follows `inputs`.

    Arrays that are made anew for each chunk go back to the system, and cost page faults every time.
    """

    def __init__(self, size: int, inputs: Iterable[Tensor | None]) -> None:
        tensors = [tensor for tensor in inputs if tensor is not None]
        usable = (
            size >= LEAST_ENTRIES
            and not torch.compiler.is_compiling()
            and not any(map(_is_followed, tensors))
        )
        self._memory = tensors[0].new_empty(len(NO_SCRATCH), size) if usable else None

    def scratch(self, *shape: int) -> Scratch:
        if self._memory is None:
            return NO_SCRATCH
        return self._memory[:, : math.prod(shape)].unflatten(1, shape).unbind()


def _is_followed(tensor: Tensor) -> bool:
    return (
        (tensor.requires_grad and torch.is_grad_enabled())
        or torch.func.debug_unwrap(tensor, recurse=False) is not tensor
        or unpack_dual(tensor).tangent is not None
    )
