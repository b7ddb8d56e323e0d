"""NumPy's .npz files. Nothing in them is ever unpickled."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from capatorch._utils.limits import check_limit
from capatorch.io.archive import Archive, Header
from capatorch.io.errors import parsing
from capatorch.io.limits import MAX_VARIABLES


class NpzArchive(Archive):
    drops_last = False

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                raise ValueError("not an .npz file; write one with numpy.savez(path, name=array, ...)")
        with parsing(".npz"), zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        check_limit("variables", len(members), MAX_VARIABLES)
        if foreign := [member.filename for member in members if not member.filename.endswith(".npy")]:
            raise ValueError(f"not an .npz file, but a zip archive of other things, such as {foreign[0]!r}")
        self.headers = {}
        with parsing(".npz"), zipfile.ZipFile(path) as archive:
            for member in members:
                with archive.open(member) as stream:
                    self.headers[member.filename.removesuffix(".npy")] = _read_header(stream)

    def _load(self, name: str) -> np.ndarray:
        with parsing(".npz"), zipfile.ZipFile(self.path) as archive, archive.open(f"{name}.npy") as stream:
            return npy.read_array(stream, allow_pickle=False)


def _read_header(stream: IO[bytes]) -> Header:
    major, _ = npy.read_magic(stream)
    shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)
    if any(length < 0 for length in shape):
        raise ValueError(f"negative shape {shape}")
    if dtype.kind in "US":
        return Header((math.prod(shape), dtype.itemsize // (4 if dtype.kind == "U" else 1)), "text", "text")
    if dtype.hasobject:
        return Header(shape, "other", "pickled objects (ragged lists, dicts or None), which are never loaded")
    numeric = dtype.kind in "biu" or dtype.char in "efdFD"
    return Header(shape, "numbers" if numeric else "other", f"of type {dtype}")


def write_npz(path: Path, variables: Mapping[str, np.ndarray | str]) -> None:
    with path.open("wb") as file:
        np.savez(file, **variables)  # type: ignore[arg-type]
