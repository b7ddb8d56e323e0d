"""Settings as configs hold them."""

import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from torch import Tensor

from capatorch._utils.settings import Settings
from capatorch.channels.array import Array
from capatorch.channels.config import array_config
from capatorch.channels.coupling import Coupling
from capatorch.channels.equality import same_value
from capatorch.objectives import Objective
from capatorch.scenarios.base import BaseScenario, Level

SWEEP_VERSION = 3

# Fields that scenarios gained after version 2. At their defaults they stay out of configs and fingerprints,
# so that a scenario that does not use them keeps both.
LATER_FIELDS = (
    *("uncertainty", "outage", "constraints", "mmse_estimates", "coupling", "streams"),
    *("user_antennas", "eavesdropper_antennas", "user_array", "eavesdropper_array"),
)

# Stands in a written config for a value that YAML cannot hold, so that it is never read back as text.
OBJECT_KEY = "python_object"
MOST_WRITTEN_NUMBERS = 1000


@contextmanager
def blame(place: object) -> Iterator[None]:
    """Say where a refused setting stands."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise (ValueError if isinstance(error, ValueError) else TypeError)(f"{place}: {error}") from error


def check_keys(
    what: str, given: Any, known: Sequence[str], required: Sequence[str] = ()
) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{what} must map names to values, not {given!r:.60}")
    for key in given:
        if key not in known:
            raise ValueError(f"{key!r} has no place in {what}; the choices are {', '.join(known) or 'none'}")
    for key in required:
        if key not in given:
            raise ValueError(f"{key!r} is missing from {what}")
    return given


def plain(value: Any) -> Any:
    """What YAML and JSON can hold."""
    if isinstance(value, Tensor | np.ndarray | np.generic) and np.prod(value.shape) <= MOST_WRITTEN_NUMBERS:
        return plain(value.tolist())
    if isinstance(value, Objective) or (isinstance(value, Settings) and _is_ours(value)):
        return plain(value.config())
    if isinstance(value, Level):
        return value.text
    if isinstance(value, Array | Coupling):
        with suppress(TypeError):
            return plain(array_config(value) if isinstance(value, Array) else value.config())
    if isinstance(value, complex):
        return repr(value).strip("()")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if value is None or type(value) in (str, int, float, bool):
        return value
    return {OBJECT_KEY: f"{' '.join(repr(value).split()):.200}"}


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("capatorch.")


def without_unused(scenario: Any, fields: Mapping[str, Any]) -> dict[str, Any]:
    """The `fields` of a scenario, less those of `LATER_FIELDS` that it leaves as they are."""
    if not isinstance(scenario, BaseScenario):
        return dict(fields)
    unused = {
        name for name in LATER_FIELDS if same_value(fields.get(name), getattr(type(scenario), name, None))
    }
    return {name: value for name, value in fields.items() if name not in unused}


def part_of(whole: Any, path: str, value: Any) -> Any:
    """`whole` with `value` at a dotted `path` within it. An object is replaced by its settings."""
    key, _, rest = path.partition(".")
    if isinstance(whole, Array):
        whole = array_config(whole)
    elif _is_ours(whole) and hasattr(whole, "config"):
        whole = whole.config()
    if isinstance(whole, list | tuple):
        if not key.isdecimal() or int(key) >= len(whole):
            raise ValueError(f"{key!r} must be a place in a list of {len(whole)}, counted from 0")
        changed = part_of(whole[int(key)], rest, value) if rest else value
        return [*whole[: int(key)], changed, *whole[int(key) + 1 :]]
    if not isinstance(whole, Mapping):
        raise ValueError(
            f"{path} can be changed only within settings, but there the scenario has {whole!r:.60}"
        )
    if "class_path" in whole and key != "init_args":
        return part_of({"init_args": {}, **whole}, f"init_args.{path}", value)
    return {**whole, key: part_of(whole.get(key), rest, value) if rest else value}


def refuse_objects(config: Any) -> None:
    if isinstance(config, Mapping) and OBJECT_KEY in config:
        raise ValueError(f"it was written from Python, and cannot build {config[OBJECT_KEY]!s:.80} again")
    for item in (
        config.values() if isinstance(config, Mapping) else config if isinstance(config, list) else ()
    ):
        refuse_objects(item)


def show(value: Any) -> str:
    """A plain value that is not a number, for an axis or a table."""
    if isinstance(value, Mapping):
        return " ".join(str(v) if k in ("name", OBJECT_KEY) else f"{k}={v}" for k, v in value.items())
    return str(value)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
