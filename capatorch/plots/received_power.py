"""The power that a receiver would pick up anywhere on a plane."""

from typing import Any, Literal

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from capatorch._utils.arguments import TensorLike, one_of, require_finite, to_tensor
from capatorch.channels.array import Array, placement_of
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.links import Geometry
from capatorch.channels.panels import Panels
from capatorch.plots.common import (
    axes_or_new,
    check_noise,
    check_single,
    check_user,
    geometry_of,
    pixel_centres,
    to_numpy,
)
from capatorch.solution import Solution

Extent = tuple[float, float, float, float]

# The coordinates that run across the picture, up it, and out of it.
PLANES = {"xy": (0, 1, 2), "xz": (0, 2, 1), "yz": (1, 2, 0)}
MARGIN = 0.15
# From here on, as on a map, the usual number of ticks would overlap.
LONG_COORDINATE = 1e4


@torch.no_grad()
def plot_received_power(
    solution: Solution,
    ax: Axes | None = None,
    *,
    user: int | None = None,
    plane: Literal["xy", "xz", "yz"] = "xy",
    offset: float | None = None,
    extent: Extent | None = None,
    resolution: int = 120,
    limits_db: tuple[float, float] | None = None,
    colorbar: bool = True,
    artificial_noise: bool = False,
) -> Axes:
    """Draw the received power over a plane, in dB above the users' mean noise, and mark the receivers.

    Coordinates are the scene's, and the power is that polarised along the array's `up`. A beam and its
    nulls run outwards from the array, so on the plane that it faces a receiver is marked where the line
    from the array's centre through it meets the plane. On the others, and for `Panels`, it is
    projected straight. If the users have arrays, the power is what such a field would give their whole area.

    Args:
        solution: one solution of a problem built from positions.
        ax: by default that of a new figure.
        user: whose stream to show, counted from 0; by default the sum of all streams.
        plane: the two coordinates that vary.
        offset: the third coordinate, in metres; by default the receivers' mean.
        extent: (left, right, bottom, top) in metres; by default a square around the receivers.
        resolution: pixels a side.
        limits_db: the ends of the colour scale; by default the peak and 40 dB below it.
        colorbar: whether to add one.
        artificial_noise: show the artificial noise in place of the users' streams.

    Examples:
        >>> from capatorch.plots import plot_received_power
        >>> solution = ct.RZF()(ct.Scenario(num_users=2, power=1e-2).sample(1)[0])
        >>> plot_received_power(solution, user=0, offset=20, resolution=16).get_title()
        'Stream of user 0 at z = 20 m'
    """
    check_single(solution)
    geometry = geometry_of(solution)
    if artificial_noise:
        check_noise(solution, "user", user)
    count = solution.problem.streams
    streams = slice(None) if user is None else slice(check_user(user, solution) * count, (user + 1) * count)
    across, up, out = PLANES[one_of("plane", plane, tuple(PLANES))]
    positions = to_numpy(geometry.positions)
    offset = float(positions[:, out].mean()) if offset is None else _numbers("offset", offset, ())
    sites = np.stack([to_numpy(placement_of(array).center) for array in _arrays(geometry.array)])
    center, normal = sites.mean(0), to_numpy(geometry.placement.normal)
    rays, depth = positions - center, offset - center[out]
    reaches = (rays[:, out] * depth > 0) & (np.abs(normal).argmax() == out) & (len(sites) == 1)
    stretch = np.where(reaches, depth / np.where(reaches, rays[:, out], 1), 1)
    marks = (center + rays * stretch[:, None])[:, [across, up]]
    extent = _around(marks, rays) if extent is None else _ranges("extent", extent, 2)
    limits = None if limits_db is None else _ranges("limits_db", limits_db, 1)

    left, right, bottom, top = extent
    grid = np.meshgrid(pixel_centres(left, right, resolution), pixel_centres(bottom, top, resolution))
    points = np.full((resolution, resolution, 3), offset)
    points[..., across], points[..., up] = grid
    # The field is singular on the array, and costly to integrate right beside it.
    clear = to_numpy(geometry.array.distance(torch.from_numpy(points))) > geometry.array.wavelength
    if not clear.any():
        raise ValueError("the whole picture lies within a wavelength of the array; change offset or extent")
    fields = solution.field(points[clear], artificial_noise=artificial_noise)
    power = (np.abs(to_numpy(fields)[:, streams]).astype(float) ** 2).sum(-1)
    noise = solution.problem.noise[: solution.problem.num_user_rows].mean().item() / _user_area(geometry)
    decibels = np.full(clear.shape, np.nan)
    decibels[clear] = 10 * np.log10(np.maximum(power / noise, 1e-30))
    peak = max(np.nanmax(decibels), -100)
    low, high = limits or (peak - 40, peak)

    ax = axes_or_new(ax)
    image = ax.imshow(decibels, "magma", vmin=low, vmax=high, origin="lower", extent=extent)
    x, y = sites[:, across], sites[:, up]
    visible = (left < x) & (x < right) & (bottom < y) & (y < top)
    if (len(sites) > 1 or not geometry.placement.is_default) and visible.any():
        ax.scatter(x[visible], y[visible], 70, "white", marker="^", edgecolors="black", label="Array")
    _mark_receivers(ax, marks, solution.problem.num_users)
    stream = "All streams" if user is None else f"Stream{'s' * (count > 1)} of user {user}"
    stream = "Artificial noise" if artificial_noise else stream
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel=f"{plane[0]} (m)", ylabel=f"{plane[1]} (m)")
    if np.abs(extent).max() >= LONG_COORDINATE:
        ax.locator_params(axis="x", nbins=3)
        ax.ticklabel_format(style="plain", useOffset=False)
    place = f"{offset:.3g}" if abs(offset) < 100 else f"{offset:.0f}"
    ax.set_title(f"{stream} at {'xyz'[out]} = {place} m")
    if colorbar:
        ax.figure.colorbar(image, ax=ax, label="Received power over noise (dB)", extend="min")
    return ax


def _arrays(array: Array) -> list[Array]:
    return (
        [part for panel in array.panels for part in _arrays(panel)] if isinstance(array, Panels) else [array]
    )


def _user_area(geometry: Geometry) -> float:
    """What turns a squared field into the power at a user: the area in m² of its array, or 1 for a point."""
    array = None if geometry.receiving is None else geometry.receiving.user_array
    if isinstance(array, DiscreteArray):
        return array.num_ports * array.element_area
    return 1.0 if array is None else array.width * array.height


def _numbers(name: str, value: TensorLike, shape: tuple[int, ...]) -> Any:
    numbers = to_tensor(name, value)
    if numbers.shape != shape:
        raise ValueError(f"{name} must be {f'{shape[0]} numbers' if shape else 'a number'}, not {value}")
    require_finite(name, numbers)
    return numbers.tolist()


def _ranges(name: str, value: TensorLike, count: int) -> Any:
    ends = _numbers(name, value, (2 * count,))
    if any(low >= high for low, high in zip(ends[::2], ends[1::2], strict=True)):
        raise ValueError(f"{name} must give each lower end before its upper end, not {value}")
    return tuple(ends)


def _around(marks: np.ndarray, rays: np.ndarray) -> Extent:
    low, high = marks.min(0), marks.max(0)
    # A lone receiver has no spread, so its distance sets the scale.
    span = max((high - low).max(), 0.3 * np.linalg.norm(rays, axis=-1).mean())
    (x, y), half = (low + high) / 2, span * (0.5 + MARGIN)
    return x - half, x + half, y - half, y + half


def _mark_receivers(ax: Axes, marks: np.ndarray, num_users: int) -> None:
    # Hollow, so that the null inside each marker shows; outlined, so that it shows on any colour.
    outline = [withStroke(linewidth=3, foreground="black")]
    groups = (("User", marks[:num_users], "o", "white"), ("Eavesdropper", marks[num_users:], "D", "cyan"))
    for label, places, marker, colour in groups:
        if len(places):
            style: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "path_effects": outline}
            ax.scatter(
                places[:, 0],
                places[:, 1],
                s=130 if marker == "o" else 90,
                marker=marker,
                label=label,
                **style,
            )
    for user, place in enumerate(marks[:num_users]):
        ax.annotate(str(user), place, (7, 7), textcoords="offset points", color="white", path_effects=outline)
    ax.legend(loc="lower center", ncols=3, fontsize="small", markerscale=0.6, framealpha=0.85)
