"""The sizes we refuse and the range each precision covers. docs/limits.md explains them."""

import math
from collections.abc import Sequence

import torch

MAX_RECEIVERS = 256
MAX_SCATTERERS = 256
MAX_ELEMENTS = 2**20
MAX_QUADRATURE_POINTS = 2**22
MAX_QUADRATURE_ORDER = 2**13
MAX_GRAM_ENTRIES = 2**29
MAX_DESIGN_DRAWS = 2**14
MAX_UNCERTAIN_ANTENNAS = 512

# The largest P ∫|h|² / σ² at any receiver for which results keep their stated accuracy.
MAX_SNR = {torch.float32: 1e5, torch.float64: 1e12}

# A Gram matrix is known only to rounding, so solvers raise its diagonal by this share.
# That keeps it positive definite, and makes growth in its null space cost power.
DIAGONAL_LOADING = {torch.float32: 2e-6, torch.float64: 1e-12}

# A floor counts as met within this share of itself, which rounding may take.
FLOOR_SLACK = {torch.float32: 1e-4, torch.float64: 1e-7}


class PrecisionWarning(UserWarning):
    """A problem's SNR lies beyond the range of its precision."""


def check_limit(what: str, count: int, limit: int, advice: str = "") -> None:
    if count > limit:
        raise ValueError(f"{what}: {count:,} is over the limit of {limit:,}. {advice}".rstrip())


def check_size(batch_shape: Sequence[int], num_receivers: int) -> None:
    check_limit("users and eavesdroppers", num_receivers, MAX_RECEIVERS)
    entries = math.prod(batch_shape) * num_receivers**2
    check_limit("Gram matrix entries in the batch", entries, MAX_GRAM_ENTRIES, "Split the batch.")


def check_channel_size(entries: int) -> None:
    """Bound samples × receivers × antennas, bases or points."""
    check_limit("channel entries in the batch", entries, MAX_GRAM_ENTRIES, "Split the batch.")
