"""The amplitude and phase of each current over the aperture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from capatorch._utils.tensors import diagonal, widen
from capatorch.channels.aperture import Aperture
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.links import Geometry
from capatorch.plots.common import check_noise, check_single, check_user, geometry_of, pixel_centres, to_numpy
from capatorch.solution import Solution
from capatorch.transmission import Transmission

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
    panel: int | None = None,
) -> np.ndarray:
    """Draw |J_k| above arg J_k, a column for each user, on common colour scales.

    The axes are the array's own x and y, from its centre. A discrete array shows the current of each
    antenna. A silent user has no phase. A user with several streams has a column for each that is not
    silent, and `Panels` have two rows each, on scales of their own.

    Args:
        solution: one solution of a problem built from positions.
        axes: [2 for each panel, columns]; by default those of a new figure.
        users: whom to show, counted from 0; by default all.
        resolution: pixels a side.
        artificial_noise: show the streams of artificial noise in place of the users'.
        panel: of `Panels`, show only that one.

    Returns:
        The axes, [2 for each panel, columns].

    Examples:
        >>> from capatorch.plots import plot_currents
        >>> plot_currents(ct.RZF()(ct.Scenario().sample(1)[0]), users=[0, 3], resolution=8).shape
        (2, 2)
    """
    check_single(solution)
    geometry_of(solution)
    columns, titles = zip(*_columns(solution, users, artificial_noise), strict=True)
    pictures = [_picture(part, resolution) for part in solution._on_panel(panel).by_array()]
    grid = _grid(axes, 2 * len(pictures), len(columns))
    for index, (array, values) in enumerate(pictures):
        name = f"Panel {index}\n" if len(pictures) > 1 else ""
        _draw_array(grid[2 * index : 2 * index + 2], array, values[..., list(columns)], name)
    for ax, title in zip(grid[0], titles, strict=True):
        ax.set_title(title)
    return grid


def _columns(
    solution: Solution, users: Sequence[int] | None, artificial_noise: bool
) -> list[tuple[int, str]]:
    """The streams to show: the place of each among all streams, and its title."""
    problem = solution.problem
    shown = [check_user(user, solution) for user in (range(problem.num_users) if users is None else users)]
    if artificial_noise:
        check_noise(solution, "users", users)
        count = solution.artificial_noise_coefficients.shape[-1]
        return [(problem.num_user_streams + stream, f"Noise stream {stream}") for stream in range(count)]
    if not shown:
        raise ValueError("users is empty, so there is nothing to show")
    if problem.streams == 1:
        return [(user, f"User {user}") for user in shown]
    sent = solution.transmission
    powers = to_numpy(diagonal(sent.inner(sent)).real[: problem.num_user_streams]).reshape(
        -1, problem.streams
    )
    return [
        (user * problem.streams + stream, f"User {user}, stream {stream}")
        for user in shown
        for stream, power in enumerate(powers[user])
        if power > SILENT_SHARE**2 * powers.max() or stream == powers[user].argmax()
    ]


def _picture(transmission: Transmission, resolution: int) -> tuple[Aperture | DiscreteArray, np.ndarray]:
    """The array, and its currents: [y, x, S] over an aperture, or [M, S]."""
    assert isinstance(transmission.links, Geometry)
    array, amplitudes = transmission.links.array, transmission.amplitudes
    if isinstance(array, DiscreteArray):
        return array, to_numpy(transmission.antenna_currents())
    if not isinstance(array, Aperture):
        raise TypeError(
            f"the layout of a {type(array).__name__} is not known; draw its precoder() or currents() yourself"
        )
    sides = (pixel_centres(-size / 2, size / 2, resolution) for size in (array.width, array.height))
    points = torch.from_numpy(np.stack(np.meshgrid(*sides), -1).reshape(-1, 2)).to(widen(amplitudes.real))
    return array, to_numpy(transmission.density(points)).reshape(resolution, resolution, -1)


def _draw_array(grid: np.ndarray, array: Aperture | DiscreteArray, values: np.ndarray, name: str) -> None:
    amplitude, unit = 1e3 * np.abs(values), "mA/m" if isinstance(array, Aperture) else "mA"
    phase = np.where(amplitude > SILENT_SHARE * amplitude.max(), np.angle(values), np.nan)
    rows = (
        (amplitude, ScalarMappable(Normalize(0, amplitude.max() or 1), "viridis"), f"Amplitude ({unit})"),
        (phase, ScalarMappable(Normalize(-np.pi, np.pi), "twilight"), "Phase (rad)"),
    )
    for row, (data, scale, label) in zip(grid, rows, strict=True):
        for column, ax in enumerate(row):
            _draw(ax, array, data[..., column], scale)
            ax.tick_params(labelleft=column == 0)
        row[0].set_ylabel(f"{name}y (m)")
        row[0].figure.colorbar(scale, ax=list(row), label=label, pad=0.02, aspect=12)
    for top, bottom in zip(*grid, strict=True):
        top.tick_params(labelbottom=False)
        bottom.set_xlabel("x (m)")


def _grid(axes: Any, rows: int, columns: int) -> np.ndarray:
    if axes is None:
        size = (1.7 * columns + 1.6, 2.15 * rows)
        return pyplot.subplots(rows, columns, squeeze=False, figsize=size, layout="compressed")[1]
    grid = np.asarray(axes, dtype=object)
    if grid.size != rows * columns or len(grid) != rows or not all(isinstance(ax, Axes) for ax in grid.flat):
        raise ValueError(f"axes must be matplotlib Axes of shape [{rows}, {columns}], not {list(grid.shape)}")
    return grid.reshape(rows, columns)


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
