"""Tensors that `torch.save` wrote, alone or in dicts and lists. Nothing else in such a file is loaded."""

import os
import pickle
import re
import warnings
import zipfile
from typing import Any, BinaryIO

import numpy as np
import torch

from capatorch._utils.checksums import first_damaged_record
from capatorch._utils.limits import check_limit
from capatorch.io import limits
from capatorch.io.formats.base import BARE, Archive, Members, Variable, Walk, parsing, prefixed, stack

# Types that NumPy lacks.
WIDER = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def read_pytorch(file: BinaryIO) -> Archive:
    # Mapped, a tensor costs no memory until it is used. Files from before torch 1.6 cannot be.
    mapped = file.read(2) == b"PK"
    if mapped:
        _check_records(file)
    else:
        check_limit(
            "bytes in a .pt file of the old format", os.path.getsize(file.name), 4 * limits.MAX_NUMBERS
        )
    with (
        parsing(".pt"),
        warnings.catch_warnings(action="ignore"),
        torch.sparse.check_sparse_tensor_invariants(),
    ):
        try:
            content = torch.load(file.name, map_location="cpu", weights_only=True, mmap=mapped)
        except pickle.UnpicklingError as error:
            # The original message advises loading the file unsafely.
            content = error
    if isinstance(content, pickle.UnpicklingError):
        raise ValueError(_why_refused(str(content)))
    members = _members(content, Walk(), 0)
    return Archive({name[1:] if name[:1] == "." else BARE + name: value for name, value in members.items()})


def _why_refused(complaint: str) -> str:
    if "not in the zipfile format" in complaint:
        return (
            f"damaged, or in the format from before PyTorch 1.6, which torch {torch.__version__} cannot load "
            "safely; save its tensors again with torch.save"
        )
    found = re.search(r"GLOBAL ([\w.]+)", complaint)
    what = f"it holds a pickled {found[1]}" if found else "damaged, or not saved with torch.save's defaults"
    return f"{what}; only tensors, numbers and text, alone or in dicts and lists, are loaded"


def _check_records(file: BinaryIO) -> None:
    with parsing(".pt"), zipfile.ZipFile(file) as archive:
        records = archive.infolist()
    structure = sum(record.file_size for record in records if "/data/" not in record.filename)
    check_limit("bytes beside the tensors", structure, limits.MAX_CSV_BYTES)
    if any(record.compress_type != zipfile.ZIP_STORED for record in records):
        raise ValueError("not a file as torch.save writes it: its records are compressed")
    with parsing(".pt"), zipfile.ZipFile(file) as archive:
        if damaged := first_damaged_record(archive):
            raise ValueError(f"damaged .pt file: the checksum of {damaged[:60]!r} does not match")


def _members(value: Any, walk: Walk, depth: int) -> Members:
    if isinstance(value, torch.Tensor):
        return {"": _tensor(value)}
    if isinstance(value, str | int | float | complex):
        return {"": Variable.of(value)}
    if not isinstance(value, dict | list | tuple):
        return {"": Variable(note=f"a Python {type(value).__name__}")}
    walk.enter(depth, len(value))
    if isinstance(value, list):
        return stack([_members(item, walk, depth + 1) for item in value], (len(value),), "[]")
    # A tuple holds different things, such as users and eavesdroppers, so it does not stack.
    items = value.items() if isinstance(value, dict) else enumerate(value)
    members: Members = {}
    for key, item in items:
        members |= prefixed(
            f".{key}" if isinstance(value, dict) else f"[{key}]", _members(item, walk, depth + 1)
        )
    return members


def _tensor(tensor: torch.Tensor) -> Variable:
    dtype = WIDER.get(tensor.dtype, tensor.dtype)

    def load() -> np.ndarray:
        with parsing(".pt"):
            return tensor.detach().to_dense().to(dtype).numpy(force=True)

    try:
        return Variable(tuple(tensor.shape), torch.empty(0, dtype=dtype).numpy().dtype, load)
    except (TypeError, RuntimeError):
        return Variable(note=f"a quantised or nested tensor of {dtype}")
