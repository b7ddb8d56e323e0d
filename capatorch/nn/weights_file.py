"""The stored form of an unrolled network. docs/architecture.md describes it."""

import pickle
import zipfile
from collections.abc import Mapping
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from capatorch._utils.atomic import atomic_path
from capatorch._utils.checksums import first_damaged_record

FORMAT = "capatorch.UnrolledFPBCD"
# Version 2 adds `iteration` and the start "search" to the config.
VERSION = 2
# The format of a user's own module; see module_file.py.
MODULE_FORMAT = "capatorch.Module"

# A Lightning checkpoint holds the same record under this key.
CHECKPOINT_KEY = "capatorch"


def weights_record(config: dict[str, Any], state: Mapping[str, Tensor]) -> dict[str, Any]:
    tensors = {name: value.detach().cpu().clone() for name, value in state.items()}
    return {"format": FORMAT, "version": VERSION, "config": config, "state": tensors}


def write_weights(path: str | PathLike[str], config: dict[str, Any], state: Mapping[str, Tensor]) -> None:
    if not all(value.isfinite().all() for value in state.values()):
        raise ValueError(f"the weights hold NaN or infinity, so {path} was not written")
    with atomic_path(path) as draft, draft.open("wb") as file:
        torch.save(weights_record(config, state), file)


def read_weights(path: str | PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The configuration and weights in a small file or a Lightning checkpoint. No code is ever run."""
    record = _load(path)
    if isinstance(record, dict):
        record = record.get(CHECKPOINT_KEY, record)
    if isinstance(record, dict) and record.get("format") == MODULE_FORMAT:
        raise ValueError(
            f"{path} holds the weights of a {str(record.get('class_path'))[:200]}, not of an UnrolledFPBCD; "
            "load them with capatorch.registry.build_solver(class_path, weights=path)"
        )
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError(f"{path} is a torch file, but not a capatorch checkpoint")
    version, config, state = (record.get(key) for key in ("version", "config", "state"))
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this release reads up to {VERSION}: upgrade capatorch"
        )
    if version not in range(1, VERSION + 1) or not isinstance(config, dict) or not isinstance(state, dict):
        raise ValueError(f"{path} is damaged: its version, configuration or weights are missing")
    if not all(isinstance(value, Tensor) and value.isfinite().all() for value in state.values()):
        raise ValueError(f"{path} is damaged: its weights are not all finite tensors")
    return config, state


def _load(path: str | PathLike[str]) -> Any:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                intact = first_damaged_record(archive) is None
            file.seek(0)
            if intact:
                return torch.load(file, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} is not a capatorch checkpoint: it holds objects that are unsafe to load"
            ) from error
        except Exception as error:  # Damaged bytes make zipfile and torch raise nearly anything.
            raise ValueError(f"{path} is truncated, or not a capatorch checkpoint") from error
    raise ValueError(f"{path} is damaged: a checksum does not match")
