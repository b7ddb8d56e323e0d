"""What the kernels are told about a solver. Building these does not load Numba."""

from typing import Any, NamedTuple

# The named starts, and their numbers in the kernels. SERVED is RZF for a given set of users.
STARTS = "search", "rzf", "zf", "mrt"
SEARCH, RZF, ZF, MRT, WARM, SERVED = range(6)

# Typical numbers of linear systems: in a run of fast steps, in an exact step, and in a search of effort 1.
SYSTEMS_A_RUN, SYSTEMS_AN_EXACT_STEP, SYSTEMS_A_SEARCH = 8, 6, 80
SYSTEMS_A_GENERAL_STEP = 10


class Iterations(NamedTuple):
    """`AcceleratedFP`, `FPBCD` or `MultiStart` in the paper's model.

    Attributes:
        start: one of the numbers above.
        fast: whether a step tries the closed form of λ before the exact one.
        max_iterations: for each run.
        tolerance: a negative one stands for None.
        tries_closed_forms: whether ZF and MRT may replace an answer.
        effort: `MultiStart`'s, or zero.
    """

    start: int
    fast: bool
    max_iterations: int
    tolerance: float
    tries_closed_forms: bool
    effort: int

    @property
    def systems(self) -> int:
        """About how many linear systems it solves for a problem."""
        steps = min(self.max_iterations + 1, SYSTEMS_A_RUN * (1 if self.fast else 5))
        return steps * (1 if self.fast else SYSTEMS_AN_EXACT_STEP) + self.effort * SYSTEMS_A_SEARCH


class Layers(NamedTuple):
    """An unrolled network in the paper's model.

    Attributes:
        parameters: for each layer, contiguous tensors in single precision, of the `parameter_shapes`.
        width: of the tweaks. Scalar tweaks have zero.
        exact: whether λ is the exact root, and not the closed form.
        power_steps: after each layer.
        start: one of the numbers above.
    """

    parameters: Any
    width: int
    exact: bool
    power_steps: int
    start: int

    @property
    def systems(self) -> int:
        return 2 + len(self.parameters) * (SYSTEMS_AN_EXACT_STEP if self.exact else 1)


Settings = Iterations | Layers


def general_systems(max_iterations: int, effort: int) -> int:
    """What the general iteration costs torch for a problem, counted in the systems of the paper's model."""
    return SYSTEMS_A_GENERAL_STEP * min(max_iterations + 1, SYSTEMS_A_RUN * 2) * (1 + 10 * effort)


# Fixed by the format of stored networks: how many features a tweak gets, and which of them a scalar one uses.
NUM_FEATURES, SCALAR_INPUTS = 13, (0, 1, 10, 12)


def parameter_shapes(width: int) -> list[tuple[int, ...]]:
    """Of one layer's tweak, in the order of its `parameters()`."""
    if width == 0:
        return [(3,), (3, len(SCALAR_INPUTS))]
    return [(width, NUM_FEATURES), (width,), (width, 2 * width), (width,), (width, width), (3, width), (3,)]
