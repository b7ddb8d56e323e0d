"""Read the options that describe an object, such as the constraint "per_antenna:power=20dBm"."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from capatorch._utils.class_paths import is_class_path
from capatorch.io.config import parse_value, read_yaml
from capatorch.io.formats import INPUT_SUFFIXES, naming, open_numbers
from capatorch.io.names import find_name, printable
from capatorch.io.variables import all_members

YAML_SUFFIXES = (".yaml", ".yml")
# A file of numbers, and perhaps one of its variables: probes.mat:G.
REFERENCE = re.compile(rf"(.+?(?:{'|'.join(map(re.escape, INPUT_SUFFIXES))}))(?::(.+))?", re.IGNORECASE)
PROBES = ("channels", "positions")
MATRICES = (*PROBES, "user_covariance", "eavesdropper_covariance", "resistance_matrix")


def read_spec(option: str, given: Any) -> Any:
    """The mapping that `given` spells, with the arrays that it names loaded. An object passes through."""
    spec = _parse(option, given)
    if not isinstance(spec, Mapping):
        return spec
    if isinstance(spec.get("init_args"), Mapping):
        return {**spec, "init_args": read_spec(option, spec["init_args"])}
    references = _references(spec)
    return {key: _load(key, *references[key]) if key in references else value for key, value in spec.items()}


def files_named(option: str, given: Any) -> list[str]:
    """The files of numbers that `read_spec` would load."""
    spec = _parse(option, given)
    if not isinstance(spec, Mapping):
        return []
    return [path for path, _ in _references(spec).values()] + files_named(option, spec.get("init_args"))


def _parse(option: str, given: Any) -> Any:
    """From NAME, NAME:key=value,..., key=value,..., a mapping in YAML, or the name of a YAML file."""
    if not isinstance(given, str):
        return given
    if given.lstrip().startswith("{"):
        return parse_value(given)
    if "=" not in given and given.lower().endswith(YAML_SUFFIXES):
        return read_yaml(given)
    found = re.fullmatch(r"\s*(?:([^=:]+?)\s*(?::|$))?(.*)", given, re.DOTALL)
    assert found is not None
    name, pairs = found.groups()
    try:
        settings = parse_value("{" + re.sub(r"(^|,)\s*(\w+)\s*=", r"\1 \2: ", pairs) + "}")
    except ValueError:
        settings = None
    if settings is None or any(value is None for value in settings.values()):
        raise ValueError(
            f"`{option}=` takes NAME:key=value,key=value with lists in brackets, as in "
            f"per_group:power=1,labels=[0,0,1], not {given!r:.80}"
        )
    if name is not None and is_class_path(name):
        return {"class_path": name, "init_args": settings}
    return settings if name is None else {"name": name.lower(), **settings}


def _references(spec: Mapping[str, Any]) -> dict[str, tuple[str, str | None]]:
    texts = {key: value for key, value in spec.items() if isinstance(value, str)}
    found = {key: REFERENCE.fullmatch(text) for key, text in texts.items() if key != "function"}
    return {key: (match[1], match[2]) for key, match in found.items() if match}


def _load(key: str, path: str, name: str | None) -> np.ndarray:
    with naming(path), open_numbers(path, None) as archive:
        archive.variables = all_members(archive.variables)
        if name is None and len(archive.variables) != 1:
            listed = ", ".join(map(printable, list(archive.variables)[:20])) or "nothing"
            raise ValueError(f"it holds {listed}; name one, as in {key}={path}:NAME")
        names = list(archive.variables)
        values = np.array(archive.numbers(names[0] if name is None else find_name(name, names, "variable")))
        # MATLAB and tables have no vectors, only matrices with one row or one column.
        if (
            key not in MATRICES
            and values.ndim == 2
            and 1 in values.shape
            and (archive.drops_last or archive.is_table)
        ):
            values = values.squeeze()
        elif archive.drops_last and key in PROBES:
            values = np.moveaxis(values, (0, 1), (-2, -1))
        elif archive.drops_last and (values.ndim > 2 or key not in MATRICES):
            raise ValueError(
                f"the order of the axes of {key} {list(values.shape)} is not known in a .mat file; save it "
                "as .npy, with drops first"
            )
    return values.astype(np.int64) if key == "labels" and np.all(values == np.round(values)) else values
