"""The arrays of a saved solution as plain variables, and back. A missing variable raises KeyError."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from capatorch._utils.limits import check_limit
from capatorch.channels.array import Array
from capatorch.channels.config import MAX_DEPTH, array_config, array_from_config
from capatorch.channels.coupling import Coupling
from capatorch.channels.links import ChannelMatrix, Links
from capatorch.io import limits
from capatorch.io.formats.base import Archive
from capatorch.io.options import PLACEMENT

Stored = dict[str, np.ndarray | str]
MEDIUM = ("frequency", "speed_of_light", "impedance")
SIZES = {"continuous": ("width", "height"), "fourier": ("width", "height"), "discrete": ("element_area",)}
ROLES = ("user_", "eavesdropper_")


def array_variables(links: Links | None) -> Stored:
    """The transmitter's variables. Those of a panel or of a receiving array have a prefix."""
    if links is None or isinstance(links, ChannelMatrix):
        return _coupling_variables(None if links is None else links.coupling, "")
    arrays: dict[str, Array | None] = {"": links.array}
    if links.receiving is not None:
        arrays |= zip(ROLES, (links.receiving.user_array, links.receiving.eavesdropper_array), strict=True)
    variables: Stored = {}
    for prefix, array in arrays.items():
        try:
            variables |= {} if array is None else _flattened(array_config(array), prefix)
        except TypeError as error:
            raise TypeError(
                f"a {type(array).__name__} could not be loaded again ({error}); save the rates as .csv"
            ) from None
    return variables


def read_array(archive: Archive, prefix: str = "") -> Array:
    return array_from_config(_config(archive, prefix, depth=0))


def read_coupling(archive: Archive, prefix: str = "") -> Coupling | None:
    if f"{prefix}coupling" not in archive.variables:
        return None
    surface, matrix = f"{prefix}surface_resistance", f"{prefix}resistance_matrix"
    return Coupling(
        archive.scalar(surface) if surface in archive.variables else None,
        resistance_matrix=archive.numbers(matrix) if matrix in archive.variables else None,
    )


def _flattened(config: Mapping[str, Any], prefix: str) -> Stored:
    variables: Stored = {f"{prefix}array": config["name"]}
    for key, value in config.items():
        if key == "panels":
            variables[f"{prefix}num_panels"] = np.asarray(len(value))
            for number, panel in enumerate(value, 1):
                variables |= _flattened(panel, f"{prefix}panel{number}_")
        elif key == "coupling":
            variables |= _coupling_variables(Coupling.from_config(value), prefix)
        elif key != "name":
            variables[prefix + ("antenna_positions" if key == "positions" else key)] = np.asarray(value)
    return variables


def _coupling_variables(coupling: Coupling | None, prefix: str) -> Stored:
    if coupling is None:
        return {}
    variables: Stored = {f"{prefix}coupling": np.asarray(True)}
    if coupling.surface_resistance is not None:
        variables[f"{prefix}surface_resistance"] = np.asarray(coupling.surface_resistance)
    if coupling.resistance_matrix is not None:
        variables[f"{prefix}resistance_matrix"] = coupling.resistance_matrix.numpy(force=True)
    return variables


def _config(archive: Archive, prefix: str, depth: int) -> dict[str, Any]:
    kind = archive.text(f"{prefix}array")
    if kind == "panels":
        check_limit("levels of panels", depth, MAX_DEPTH)
        check_limit("panels", count := int(archive.scalar(f"{prefix}num_panels")), limits.MAX_VARIABLES)
        panels = [_config(archive, f"{prefix}panel{number + 1}_", depth + 1) for number in range(count)]
        return {"name": kind, "panels": panels}
    if kind not in SIZES:
        raise ValueError(f"unknown array {kind!r}")
    config: dict[str, Any] = {name: archive.scalar(prefix + name) for name in (*MEDIUM, *SIZES[kind])}
    if any(prefix + name in archive.variables for name in PLACEMENT):
        config |= {name: archive.numbers(prefix + name).ravel() for name in PLACEMENT}
    if kind == "discrete":
        config["positions"] = archive.numbers(f"{prefix}antenna_positions")
    elif f"{prefix}order" in archive.variables:
        config["order"] = int(archive.scalar(f"{prefix}order"))
    return config | {"name": kind, "coupling": read_coupling(archive, prefix)}
