"""The stored weights of a user's own module. docs/training.md describes the format."""

import io
from collections.abc import Mapping
from os import PathLike
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from capatorch._utils.atomic import atomic_path
from capatorch._utils.class_paths import class_path_of
from capatorch.nn.weights_file import CHECKPOINT_KEY, MODULE_FORMAT, _load

FORMAT = MODULE_FORMAT
VERSION = 1


class StoredModule(NamedTuple):
    """`class_path` is a label for messages, and is never imported. It is None for other formats."""

    class_path: str | None
    init_args: dict[str, Any]
    state: dict[str, Any]


def module_record(module: nn.Module, init_args: Mapping[str, Any]) -> dict[str, Any]:
    state = {
        name: value.detach().cpu().clone() if isinstance(value, Tensor) else value
        for name, value in module.state_dict().items()
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "class_path": class_path_of(type(module)),
        "init_args": {name: value for name, value in init_args.items() if _is_plain(value)},
        "state": state,
    }


def write_record(path: str | PathLike[str], record: Mapping[str, Any]) -> None:
    # Through memory, because torch turns a full disk into a RuntimeError about its zip writer.
    content = io.BytesIO()
    torch.save(record, content)
    try:
        with atomic_path(path) as draft:
            draft.write_bytes(content.getbuffer())
    except OSError as error:
        raise type(error)(f"{path} was not written: {error.strerror or error}") from error


def read_module(path: str | PathLike[str]) -> StoredModule:
    """The weights in a network's file, a checkpoint of `capatorch fit` or a saved `state_dict`."""
    record = _load(path)
    if isinstance(record, dict):
        record = record.get(CHECKPOINT_KEY, record)
    if not isinstance(record, dict):
        raise ValueError(f"{path} is a torch file, but holds no weights")
    if record.get("format") != FORMAT:
        stored = StoredModule(None, {}, record.get("state", {}) if "format" in record else record)
    else:
        version, *parts = (record.get(key) for key in ("version", *StoredModule._fields))
        if isinstance(version, int) and version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, but this release reads up to {VERSION}: "
                "upgrade capatorch"
            )
        if version != VERSION or not all(map(isinstance, parts, (str, dict, dict))):
            raise ValueError(f"{path} is damaged: its version, class or weights are missing")
        stored = StoredModule._make(parts)
        if not _is_plain(stored.init_args):
            raise ValueError(f"{path} is damaged: its init_args are not plain values")
    if holds_nan(stored.state):
        raise ValueError(f"{path} is damaged: its weights hold NaN")
    return stored


def holds_nan(state: Mapping[str, Any]) -> bool:
    """Infinity passes, because a buffer may be an attention mask."""
    return any(value.isnan().any() for value in state.values() if isinstance(value, Tensor))


def _is_plain(value: Any) -> bool:
    """Numbers, text and collections of them. A class path is not, as reading it would import code."""
    if isinstance(value, dict):
        return "class_path" not in value and all(map(_is_plain, [*value, *value.values()]))
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)
