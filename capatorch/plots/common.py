"""What every picture of a solution needs."""

import unicodedata

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from torch import Tensor

from capatorch._utils.arguments import whole_number
from capatorch._utils.limits import check_limit
from capatorch.channels.links import Geometry
from capatorch.solution import Solution, Status

MAX_RESOLUTION = 2048


def check_single(solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}")
    if solution.wssr.ndim:
        index = ", ".join("0" * solution.wssr.ndim)
        raise ValueError(
            f"a plot shows one solution, but this is a batch of shape {list(solution.wssr.shape)}; "
            f"pick one, as in solution[{index}]"
        )
    if solution.status == Status.FAILED:
        raise ValueError("this solution has Status.FAILED, so there is nothing to show")


def geometry_of(solution: Solution) -> Geometry:
    if not isinstance(solution.problem.links, Geometry):
        raise TypeError("this plot needs positions, so a problem built by from_positions")
    return solution.problem.links.exact()


def check_user(user: int, solution: Solution) -> int:
    if whole_number("user", user, 0) >= solution.problem.num_users:
        raise ValueError(f"there is no user {user}: users run from 0 to {solution.problem.num_users - 1}")
    return int(user)


def check_noise(solution: Solution, option: str, chosen: object) -> None:
    """For a picture of the artificial noise. `chosen` is the value of the `option` that picks users."""
    if chosen is not None:
        raise ValueError(f"artificial noise belongs to no user, so leave out {option}")
    if not solution.artificial_noise_power > 0:
        reason = "its solver chose none" if solution.problem.artificial_noise else "its problem allows none"
        raise ValueError(f"this solution sends no artificial noise: {reason}")


def pixel_centres(low: float, high: float, resolution: int) -> np.ndarray:
    check_limit("resolution", whole_number("resolution", resolution, 2), MAX_RESOLUTION)
    return low + (high - low) * (np.arange(resolution) + 0.5) / resolution


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be a matplotlib Axes, not {type(ax).__name__}")
    return ax


def as_text(label: object) -> str:
    """A user's words, such that matplotlib draws them as they were typed. Apply it once."""
    # Control characters and invisible ones, such as a byte-order mark, break the PDF writer.
    letters = (
        letter
        for letter in str(label).replace("\t", " ")
        if letter == "\n" or unicodedata.category(letter) not in ("Cc", "Cf", "Cs")
    )
    text = "".join(letters).replace("$", r"\$")
    # A legend leaves out a label that begins with an underscore, so a zero-width space goes first.
    return "\u200b" * text.startswith("_") + text


def to_numpy(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)
