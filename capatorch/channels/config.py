"""Arrays as plain data, for configs and files."""

from collections.abc import Mapping
from typing import Any

from capatorch._utils.arguments import one_of
from capatorch._utils.class_paths import import_class, init_args_of, instantiate
from capatorch._utils.levels import Kind, parse_level
from capatorch.channels.array import Array
from capatorch.channels.continuous import ContinuousAperture
from capatorch.channels.coupling import Coupling
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.fourier import FourierAperture
from capatorch.channels.panels import FinitePanels, Panels
from capatorch.channels.placement import DEFAULTS

NAMES: dict[type, str] = {
    ContinuousAperture: "continuous",
    FourierAperture: "fourier",
    DiscreteArray: "discrete",
    Panels: "panels",
    FinitePanels: "panels",
}
WAVE = ("frequency", "speed_of_light", "impedance")
COMMON = (*WAVE, *DEFAULTS, "coupling")
LEVELS: dict[str, Kind] = {
    "frequency": "frequency",
    "width": "length",
    "height": "length",
    "center": "length",
}
MAX_DEPTH = 8


def array_config(array: Array) -> dict[str, Any]:
    """Numbers, text and lists from which `array_from_config` builds the same array."""
    if type(array) not in NAMES:
        raise TypeError(f"a {type(array).__name__} is code, which a config or a file cannot hold")
    config: dict[str, Any] = {"name": NAMES[type(array)]}
    if isinstance(array, Panels):
        return config | {"panels": [array_config(panel) for panel in array.panels]}
    if isinstance(array, DiscreteArray):
        config |= {"positions": array.positions.tolist(), "element_area": array.element_area}
    else:
        config |= {name: getattr(array, name) for name in ("width", "height", "order")}
    config |= {name: getattr(array, name) for name in WAVE}
    if not array.placement.is_default:
        config |= {name: getattr(array.placement, name).tolist() for name in DEFAULTS}
    if array.coupling is not None:
        config["coupling"] = array.coupling.config()
    return {name: value for name, value in config.items() if value is not None}


def array_from_config(
    config: Mapping[str, Any] | Array, frequency: float | None = None, allow_code: bool = False
) -> Array:
    """The array that `config` describes.

    Args:
        config: a `name` and that array's arguments. "discrete" takes `positions`, or `width` and `height`
            for a half-wavelength grid. "panels" takes a list `panels`, and defaults for them.
        frequency: for an array that states none.
        allow_code: also take `{class_path, init_args}`, which imports a module.
    """
    return _build(config, {} if frequency is None else {"frequency": frequency}, allow_code, depth=0)


def _build(config: Any, defaults: dict[str, Any], allow_code: bool, depth: int) -> Array:
    if isinstance(config, Array):
        return config
    if not isinstance(config, Mapping):
        raise ValueError(f"an array is given as {{name: continuous, width: ...}}, not as {config!r:.60}")
    if allow_code and "class_path" in config:
        kind = import_class(config["class_path"])
        if not issubclass(kind, Array):
            raise ValueError(f"{config['class_path']} is not a subclass of Array")
        return instantiate(kind, init_args_of(config))
    given = defaults | {key: value for key, value in config.items() if value is not None}
    name = one_of(
        "an array's name", given.pop("name", None), (*dict.fromkeys(NAMES.values()), "discrete_cells")
    )
    if name == "panels":
        _check_keys(name, given, ("panels",), (*WAVE, "coupling"))
        panels = given.pop("panels")
        if not isinstance(panels, list | tuple):
            raise ValueError(f"panels must be a list of arrays, not {panels!r:.60}")
        if depth == MAX_DEPTH:
            raise ValueError(f"panels are nested more than {MAX_DEPTH} deep")
        return Panels([_build(panel, given, allow_code, depth + 1) for panel in panels])
    given |= {key: _level(key, given[key]) for key in LEVELS.keys() & given.keys()}
    if "coupling" in given:
        given["coupling"] = Coupling.from_config(given["coupling"])
    if name == "discrete" and "positions" in given:
        _check_keys(name, given, ("positions", "frequency"), ("element_area", *COMMON))
        return DiscreteArray(**given)
    if name in ("discrete", "discrete_cells"):
        _check_keys(name, given, ("width", "height", "frequency"), COMMON)
        return DiscreteArray.half_wavelength(layout="paper" if name == "discrete" else "cells", **given)
    _check_keys(name, given, ("width", "height", "frequency"), ("order", *COMMON))
    return (ContinuousAperture if name == "continuous" else FourierAperture)(**given)


def _level(key: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [parse_level(key, item, LEVELS[key]) for item in value]
    return parse_level(key, value, LEVELS[key])


def _check_keys(name: str, given: dict[str, Any], needed: tuple[str, ...], optional: tuple[str, ...]) -> None:
    known = dict.fromkeys((*needed, *optional))
    if unknown := [str(key) for key in given if key not in known]:
        raise ValueError(f"the array {name!r} takes {', '.join(known)}, not {', '.join(unknown):.80}")
    if missing := [key for key in needed if key not in given]:
        raise ValueError(f"the array {name!r} needs {' and '.join(missing)}")
