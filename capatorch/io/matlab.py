"""MATLAB's .mat files: version 5 (which `save -v6` and `-v7` write) and version 7.3 (HDF5)."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from capatorch._utils.limits import check_limit
from capatorch.io.archive import Archive, Header
from capatorch.io.errors import parsing
from capatorch.io.limits import MAX_MAT_VARIABLE_BYTES, MAX_VARIABLES
from capatorch.io.mat5_elements import FILE_HEADER_BYTES, check_variable, variable_stubs

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
NUMERIC_CLASSES = ("double", "single", "logical", *INTEGERS)


def open_mat(path: Path) -> Archive:
    with path.open("rb") as file:
        start = file.read(FILE_HEADER_BYTES)
    version = start[-4:] if len(start) == FILE_HEADER_BYTES else None
    if version in (b"\x00\x01IM", b"\x01\x00MI"):
        return Mat5Archive(path)
    if version in (b"\x00\x02IM", b"\x02\x00MI"):
        return Mat73Archive(path)
    what = "in Octave's text format" if start.startswith(b"# ") else "not a .mat file of version 5 to 7.3"
    raise ValueError(f"{what}; save it again with save('-v7', ...)")


def _header(shape: tuple[int, ...], matlab_class: str) -> Header:
    if matlab_class == "char":
        return Header(shape, "text", "text")
    if matlab_class in NUMERIC_CLASSES:
        return Header(shape, "numbers", matlab_class)
    return Header(shape, "other", f"a MATLAB {matlab_class}")


class Mat5Archive(Archive):
    drops_last = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.headers = {}
        self._offsets = {}
        # One at a time: given the whole file, SciPy would give up at the first object.
        for count, (offset, stub) in enumerate(variable_stubs(path), 1):
            check_limit("variables", count, MAX_VARIABLES)
            with parsing(".mat"):
                try:
                    [(name, shape, matlab_class)] = scipy.io.whosmat(stub, chars_as_strings=False)
                except TypeError:  # SciPy finds neither name nor shape for a string, table or other object.
                    name, shape, matlab_class = "(MATLAB string or object)", (), "object"
            if not name.startswith("__") and name not in self.headers:
                self._offsets[name] = offset
                self.headers[name] = _header(tuple(map(int, shape)), matlab_class)

    def _load(self, name: str) -> np.ndarray:
        with parsing(".mat"), self.path.open("rb") as file:
            check_variable(self.path, self._offsets[name], self.headers[name].size)
            values = scipy.io.loadmat(file, variable_names=[name])[name]
            # MATLAB packs whole numbers into small integer types, whatever their class.
            if self.headers[name].type_name in ("single", "double"):
                real = np.dtype(self.headers[name].type_name)
                return values.astype(
                    np.result_type(real, 1j) if values.dtype.kind == "c" else real, copy=False
                )
            return values


class Mat73Archive(Archive):
    drops_last = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with parsing(".mat"), h5py.File(path, "r", locking=False) as file:
            count = len(file)
        check_limit("variables", count, MAX_VARIABLES)
        with parsing(".mat"), h5py.File(path, "r", locking=False) as file:
            self.headers = {name: _hdf5_header(file, name) for name in file if not name.startswith("#")}

    def _load(self, name: str) -> np.ndarray:
        header = self.headers[name]
        if header.size == 0:
            return np.zeros(header.shape, {"text": "U1", "single": "f4"}.get(header.type_name, "f8"))
        with parsing(".mat"), h5py.File(self.path, "r", locking=False) as file:
            values = np.asarray(file[name][()]).T
            if header.kind == "text":
                return np.array([chr(code) for code in values.ravel()])
            return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _hdf5_header(file: h5py.File, name: str) -> Header:
    elsewhere = Header((), "other", "a link to data elsewhere")
    if not isinstance(file.get(name, getlink=True), h5py.HardLink):
        return elsewhere
    node = file[name]
    stored = node.attrs.get("MATLAB_class", "double")
    matlab_class = stored.decode() if isinstance(stored, bytes) else str(stored)
    if not isinstance(node, h5py.Dataset):
        return _header((), "sparse" if "MATLAB_sparse" in node.attrs else "struct")
    if node.external or node.is_virtual:
        return elsewhere
    parts = [node.dtype[part] for part in node.dtype.names] if node.dtype.names else [node.dtype]
    if node.dtype.names not in (None, ("real", "imag")) or any(part.kind not in "biufc" for part in parts):
        return _header((), "object" if matlab_class in (*NUMERIC_CLASSES, "char") else matlab_class)
    if node.attrs.get("MATLAB_empty") and node.size <= 32:
        return _header(tuple(map(int, node[()].ravel())), matlab_class)  # Its data is its shape.
    # HDF5 lists MATLAB's column-major axes in reverse.
    return _header(node.shape[::-1], matlab_class)


def write_mat(path: Path, variables: Mapping[str, np.ndarray | str]) -> None:
    """Version 5, which both MATLAB and Octave read."""
    contents: dict[str, Any] = dict(variables)
    for name, values in contents.items():
        if isinstance(values, np.ndarray):
            check_limit(f"bytes in {name!r}", values.nbytes, MAX_MAT_VARIABLE_BYTES, "Save as .npz instead.")
            # MATLAB rounds whatever is computed from an integer type.
            contents[name] = values.astype(float) if values.dtype.kind in "iu" else values
    with path.open("wb") as file:
        scipy.io.savemat(file, contents)
