"""NumPy's .npy and .npz files. Nothing in them is ever unpickled."""

import zipfile
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from capatorch._utils.limits import check_limit
from capatorch.io import limits
from capatorch.io.formats.base import BARE, Archive, Variable, parsing


def read_npy(file: BinaryIO) -> Archive:
    if file.read(len(npy.MAGIC_PREFIX)) != npy.MAGIC_PREFIX:
        raise ValueError("not an .npy file; write one with numpy.save(path, array)")
    return Archive({BARE: _variable(lambda: nullcontext(file), ".npy")})


def read_npz(file: BinaryIO) -> Archive:
    if file.read(2) != b"PK":
        raise ValueError("not an .npz file; write one with numpy.savez(path, name=array, ...)")
    with parsing(".npz"):
        archive = zipfile.ZipFile(file)
    names = archive.namelist()
    check_limit("variables", len(names), limits.MAX_VARIABLES)
    if foreign := [name for name in names if not name.endswith(".npy")]:
        raise ValueError(f"not an .npz file, but a zip archive of other things, such as {foreign[0]!r}")
    variables = {name.removesuffix(".npy"): _variable(partial(archive.open, name), ".npz") for name in names}
    return Archive(variables, close=archive.close)


def _variable(open_stream: Callable[[], AbstractContextManager[IO[bytes]]], suffix: str) -> Variable:
    def load() -> np.ndarray:
        with parsing(suffix), open_stream() as stream:
            stream.seek(0)
            return npy.read_array(stream, allow_pickle=False)

    with parsing(suffix), open_stream() as stream:
        stream.seek(0)
        major, _ = npy.read_magic(stream)
        shape, _, dtype = (npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0)(stream)
        if any(length < 0 for length in shape):
            raise ValueError(f"negative shape {shape}")
    if dtype.hasobject:
        return Variable(note="pickled objects (ragged lists, dicts or None), which are never loaded")
    return Variable(shape, dtype, load)


def write_npz(file: BinaryIO, variables: Iterable[tuple[str, np.ndarray | str]]) -> None:
    """As `numpy.savez` does, but with one variable in memory at a time."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, values in variables:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array(stream, np.asarray(values), allow_pickle=False)
            del values
