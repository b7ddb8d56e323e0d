"""The amplitude and phase of each current over the aperture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from capatorch.channels.aperture import Aperture
from capatorch.channels.discrete import DiscreteArray
from capatorch.plots.common import check_noise, check_single, check_user, geometry_of, pixel_centres, to_numpy
from capatorch.solution import Solution

# Below this share of the largest amplitude, a phase means nothing.
SILENT_SHARE = 1e-3


@torch.no_grad()
def plot_currents(
    solution: Solution,
    axes: Any = None,
    *,
    users: Sequence[int] | None = None,
    resolution: int = 64,
    artificial_noise: bool = False,
) -> np.ndarray:
    """Draw |J_k| above arg J_k, a column for each user, on common colour scales.

    The axes are the array's own x and y, from its centre. A discrete array shows the current of each
    antenna. A silent user has no phase.

    Args:
        solution: one solution of a problem built from positions.
        axes: [2, number of users shown]; by default those of a new figure.
        users: whom to show, counted from 0; by default all.
        resolution: pixels a side.
        artificial_noise: show the streams of artificial noise in place of the users'.

    Returns:
        The axes, [2, number of users shown].

    Examples:
        >>> from capatorch.plots import plot_currents
        >>> plot_currents(ct.RZF()(ct.Scenario().sample(1)[0]), users=[0, 3], resolution=8).shape
        (2, 2)
    """
    check_single(solution)
    array = geometry_of(solution).array
    chosen = range(solution.problem.num_users) if users is None else users
    shown = [check_user(user, solution) for user in chosen]
    if artificial_noise:
        check_noise(solution, "users", users)
        shown = list(range(solution.artificial_noise_coefficients.shape[-1]))
    if not shown:
        raise ValueError("users is empty, so there is nothing to show")
    if isinstance(array, Aperture):
        values, unit = _over_aperture(solution, array, resolution, artificial_noise)[..., shown], "mA/m"
    elif isinstance(array, DiscreteArray):
        precoder = solution.artificial_noise_precoder() if artificial_noise else solution.precoder()
        values, unit = to_numpy(precoder)[..., shown], "mA"
    else:
        raise TypeError(
            f"the layout of a {type(array).__name__} is not known; draw its precoder() or currents() yourself"
        )
    amplitude = 1e3 * np.abs(values)
    phase = np.where(amplitude > SILENT_SHARE * amplitude.max(), np.angle(values), np.nan)

    grid = _grid(axes, len(shown))
    rows = (
        (amplitude, ScalarMappable(Normalize(0, amplitude.max() or 1), "viridis"), f"Amplitude ({unit})"),
        (phase, ScalarMappable(Normalize(-np.pi, np.pi), "twilight"), "Phase (rad)"),
    )
    for row, (data, scale, label) in zip(grid, rows, strict=True):
        for column, ax in enumerate(row):
            _draw(ax, array, data[..., column], scale)
            ax.tick_params(labelleft=column == 0)
        row[0].set_ylabel("y (m)")
        row[0].figure.colorbar(scale, ax=list(row), label=label, pad=0.02, aspect=12)
    for user, top, bottom in zip(shown, *grid, strict=True):
        top.set_title(f"{'Noise stream' if artificial_noise else 'User'} {user}")
        top.tick_params(labelbottom=False)
        bottom.set_xlabel("x (m)")
    return grid


def _over_aperture(
    solution: Solution, aperture: Aperture, resolution: int, artificial_noise: bool
) -> np.ndarray:
    """[y, x, K]"""
    sides = (pixel_centres(-size / 2, size / 2, resolution) for size in (aperture.width, aperture.height))
    points = np.stack(np.meshgrid(*sides), -1).reshape(-1, 2)
    return to_numpy(solution.currents(points, artificial_noise=artificial_noise)).reshape(
        resolution, resolution, -1
    )


def _grid(axes: Any, columns: int) -> np.ndarray:
    if axes is None:
        size = (1.7 * columns + 1.6, 4.3)
        return pyplot.subplots(2, columns, squeeze=False, figsize=size, layout="compressed")[1]
    grid = np.asarray(axes, dtype=object)
    if grid.size != 2 * columns or len(grid) != 2 or not all(isinstance(ax, Axes) for ax in grid.flat):
        raise ValueError(f"axes must be matplotlib Axes of shape [2, {columns}], not {list(grid.shape)}")
    return grid.reshape(2, columns)


def _draw(ax: Axes, array: Any, data: np.ndarray, scale: ScalarMappable) -> None:
    colours: dict[str, Any] = {"cmap": scale.cmap, "norm": scale.norm}
    if isinstance(array, DiscreteArray):
        x, y, _ = to_numpy(array.positions).T
        # Markers shrink as antennas crowd the panel.
        ax.scatter(x, y, min(100, 4000 / len(x)), data, marker="s", **colours)
        # Scatter leaves silent antennas out of the limits.
        ax.update_datalim(np.stack([x, y], -1))
        ax.margins(0.08)
        ax.set_box_aspect(1)
    else:
        extent = (-array.width / 2, array.width / 2, -array.height / 2, array.height / 2)
        # Interpolating would invent phases where they wrap around.
        ax.imshow(data, origin="lower", extent=extent, interpolation="nearest", **colours)
