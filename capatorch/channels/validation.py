"""Refuse a geometry that cannot be integrated, and warn of one that is probably not meant."""

import math
import warnings

import torch
from torch import Tensor

from capatorch._utils.arguments import require, require_finite
from capatorch._utils.tensors import diagonal
from capatorch.channels.array import Array, leading_array
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.links import Geometry
from capatorch.channels.panels import Panels
from capatorch.channels.placement import PlacementWarning

# In wavelengths. Nearer than this, a point counts as lying on the radiator.
CLEARANCE = 1e-6

# An array probably faces the wrong way if this share of the receivers lies within this angle of its plane.
GRAZING_DEGREES = 5
GRAZING_SHARE = 0.9


def checked_gram(geometry: Geometry, num_users: int, stacklevel: int) -> Tensor:
    """The Gram matrix, after every check. `stacklevel` counts from the caller, as for a warning."""
    _check_values(geometry, num_users)
    _warn_if_in_plane(geometry, stacklevel + 2)
    gram = geometry.gram()
    if gram.is_meta or diagonal(gram.detach()).real.sum().isfinite():
        return gram
    # An integral that would need too many points is NaN. Overflow is left to the solver's status.
    failed = diagonal(gram.detach()).real.isnan().any(-1).nonzero()
    if len(failed):
        _refuse_nearest(geometry, failed[0].tolist(), num_users)
    return gram


def _check_values(geometry: Geometry, num_users: int) -> None:
    """Refuse values for which the Green's function is undefined."""
    exact = geometry.exact()
    positions = exact.positions.detach()
    groups = {"users": positions[..., :num_users, :], "eavesdroppers": positions[..., num_users:, :]}
    if geometry.polarization is not None:
        require("polarization", geometry.polarization.isfinite(), "must be finite and not zero")
    if exact.scatterers is not None:
        groups["scatterers"] = exact.scatterers.positions.detach()
        require_finite("scatterers' amplitudes", exact.scatterers.amplitudes)
    for name, points in groups.items():
        check_points(geometry, name, points)
    for role, members, array, _ in geometry.receiving.groups if geometry.receiving else ():
        if isinstance(array, DiscreteArray):
            antennas = array.positions.to(positions) @ array.placement.axes(positions)
            check_points(
                geometry, f"the antennas of {role}_array", positions[..., members, None, :] + antennas
            )
    if geometry.scatterers is not None:
        apart = torch.cdist(groups["scatterers"], positions, compute_mode="donot_use_mm_for_euclid_dist")
        require("scatterers", apart > CLEARANCE * geometry.array.wavelength, "must not lie on a receiver")


def check_points(geometry: Geometry, name: str, points: Tensor) -> None:
    require_finite(name, points)
    clear = geometry.array.distance(points.detach()) > CLEARANCE * geometry.array.wavelength
    require(name, clear, "must not lie on the aperture or an antenna")


def _warn_if_in_plane(geometry: Geometry, stacklevel: int) -> None:
    if geometry.positions.is_meta or geometry.positions.numel() == 0:
        return
    points = geometry.exact().positions.detach().reshape(-1, 3)
    share = _grazing_share(geometry.array, points[:: max(1, len(points) // 4096) | 1])
    if share >= GRAZING_SHARE:
        normal = ", ".join(f"{x:g}" for x in geometry.placement.normal.tolist())
        warnings.warn(
            f"{'all' if share == 1 else 'nearly all'} receivers lie within {GRAZING_DEGREES} degrees of "
            f"the array's own plane, for it faces along normal=({normal}). If z is the height above "
            "ground, stand the array up, as in center=(0, 0, 25), normal=(1, 0, 0), up=(0, 0, 1).",
            PlacementWarning,
            stacklevel=stacklevel,
        )


def _grazing_share(array: Array, points: Tensor) -> float:
    if isinstance(array, Panels):
        return min(_grazing_share(panel, points) for panel in array.panels)
    offsets = leading_array(array)._plane_offsets(points)
    if offsets is None:
        return 0.0
    grazing = offsets[:, 2].abs() < math.sin(math.radians(GRAZING_DEGREES)) * offsets.norm(dim=-1)
    return grazing.sum().item() / len(grazing)


def _refuse_nearest(geometry: Geometry, sample: list[int], num_users: int) -> None:
    distances = geometry.array.distance(geometry.exact().points().detach()[tuple(sample)])
    nearest, count = int(distances.argmin()), geometry.positions.shape[-2]
    starts = {"scatterer": count, "eavesdropper": num_users, "user": 0}
    role, start = next(item for item in starts.items() if nearest >= item[1])
    where = f" of sample {sample[0] if len(sample) == 1 else sample}" if sample else ""
    raise ValueError(
        f"{role} {nearest - start}{where} is {too_near(distances)}. Move it, or pass validate=False "
        "to let that sample alone fail."
    )


def too_near(distances: Tensor) -> str:
    return f"{distances.min():.2g} m from the array, so near that its quadrature points are over the limit"
