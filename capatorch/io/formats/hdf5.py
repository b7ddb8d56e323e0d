"""HDF5 files, and MATLAB's .mat files of version 7.3, which are HDF5 too. No link is followed.

h5py gets an open file and not a path: it would refuse a path that the process has open with other flags.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.sparse

from capatorch._utils.limits import check_limit
from capatorch.io import limits
from capatorch.io.formats.base import (
    TEXT,
    Archive,
    Members,
    Variable,
    Walk,
    complex_type,
    parsing,
    prefixed,
    stack,
    to_complex,
)

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
NUMERIC_CLASSES = ("double", "single", "logical", *INTEGERS)
COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
ELSEWHERE = Variable(note="a link to data elsewhere")

# A group, a dataset, or None for a link.
Node = Any


def read_hdf5(file: BinaryIO) -> Archive:
    if file.read(10) == b"MATLAB 7.3":
        return read_mat73(file)
    return _read(file, "HDF5", _members, drops_last=False)


def read_mat73(file: BinaryIO) -> Archive:
    return _read(file, ".mat", _matlab_members, drops_last=True)


def _read(
    file: BinaryIO, kind: str, members: Callable[[Node, Walk, int], Members], *, drops_last: bool
) -> Archive:
    walk, variables = Walk(), {}
    with parsing(kind):
        root = h5py.File(file, "r")
        check_limit("variables", len(root), limits.MAX_VARIABLES)
        for name in (name for name in root if not (drops_last and name.startswith("#"))):
            node = _child(root, name)
            listed = partial(parsing(kind)(members), node, walk, 0)
            if container := _container(node):
                variables[name] = Variable(note=container, members=listed)
            else:
                variables[name] = listed()[""]
    return Archive(variables, drops_last, close=root.close)


def _child(group: h5py.Group, name: str) -> Node:
    return group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None


def _container(node: Node) -> str | None:
    if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
        return f"a MATLAB {_matlab_class(node)}" if "MATLAB_class" in node.attrs else "a group"
    return "a MATLAB cell" if _holds_references(node) else None


def _is_stored_here(node: Node) -> bool:
    return isinstance(node, h5py.Dataset) and not (node.external or node.is_virtual)


def _holds_references(node: Node) -> bool:
    return _is_stored_here(node) and h5py.check_ref_dtype(node.dtype) is h5py.Reference


def _members(node: Node, walk: Walk, depth: int) -> Members:
    if not isinstance(node, h5py.Group):
        return {"": _dataset(node)}
    walk.enter(depth, len(node))
    members: Members = {}
    for name in node:
        members |= prefixed(f"/{name}", _members(_child(node, name), walk, depth + 1))
    return members


def _dataset(node: Node) -> Variable:
    if not _is_stored_here(node):
        return ELSEWHERE
    if node.shape is None:
        return Variable.of(np.empty(0))
    # An element may be an array itself, whose axes then follow the dataset's.
    shape, dtype = node.shape + node.dtype.shape, node.dtype.base
    if h5py.check_string_dtype(node.dtype) and node.size == 1:
        return Variable(
            shape, np.dtype(f"U{dtype.itemsize}"), _loader(node, lambda own: own.asstr("utf-8")[()])
        )
    if fields := _complex_fields(dtype):
        real, imaginary = (dtype[field] for field in fields)
        if real.base.kind in "iuf" and imaginary.base.kind in "iuf" and real.shape == imaginary.shape:
            joined = complex_type(real.base, imaginary.base)
            return Variable(shape + real.shape, joined, _loader(node, partial(_complex, fields, joined)))
    if dtype.kind not in "biufc":
        return Variable(note="text, records or references")
    return Variable(shape, dtype, _loader(node, lambda own: own[()]))


def _loader(node: h5py.Dataset, read: Callable[[h5py.Dataset], Any]) -> Callable[[], np.ndarray]:
    # An open dataset holds on to its buffers, and a cell can have a million.
    file, reference = node.file, node.ref

    def load() -> np.ndarray:
        try:
            with parsing("HDF5"):
                return np.asarray(read(file[reference]))
        except ValueError:
            with parsing("HDF5"):
                missing = _missing_filter(file[reference])
            if missing is None:
                raise
        raise ValueError(
            f"its data is packed with the HDF5 filter {missing}, which is not installed; import hdf5plugin "
            "first or set HDF5_PLUGIN_PATH, or save it again with gzip"
        )

    return load


def _missing_filter(node: h5py.Dataset) -> str | None:
    settings = node.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"{code} {name.decode('latin-1')[:40]!r}" if name else str(code)
    return None


def _complex_fields(dtype: np.dtype) -> list[str]:
    """The names of the real and the imaginary field, if those are all that a record holds."""
    fields = {name.lower(): name for name in dtype.names or ()}
    pairs = (pair for pair in COMPLEX_FIELDS if set(pair) == set(fields) and len(dtype.names or ()) == 2)
    return [fields[name] for name in next(pairs, ())]


def _complex(fields: list[str], dtype: np.dtype, node: h5py.Dataset) -> np.ndarray:
    values = np.asarray(node[()])
    packed = np.dtype([(field, np.finfo(dtype).dtype) for field in fields])
    return values.view(dtype) if values.dtype == packed else to_complex(*(values[field] for field in fields))


def _matlab_class(node: Node) -> str:
    stored = node.attrs.get("MATLAB_class", "struct" if isinstance(node, h5py.Group) else "double")
    return stored.decode() if isinstance(stored, bytes) else str(stored)


def _matlab_members(node: Node, walk: Walk, depth: int) -> Members:
    """HDF5 lists MATLAB's column-major axes in reverse."""
    if _holds_references(node):
        walk.enter(depth, node.size)
        items = [_matlab_members(node.file[item], walk, depth + 1) for item in np.ravel(node[()])]
        return stack(items, node.shape[::-1], "{}")
    if not isinstance(node, h5py.Group):
        return {"": _matlab_array(node)}
    if "MATLAB_sparse" in node.attrs:
        return {"": _sparse(node)}
    if _matlab_class(node) != "struct":
        return {"": Variable(note=f"a MATLAB {_matlab_class(node)}")}
    walk.enter(depth, len(node))
    members: Members = {}
    for name in node:
        field = _child(node, name)
        # Each field of a struct array is stored as a cell without a class.
        if _holds_references(field) and "MATLAB_class" not in field.attrs:
            walk.enter(depth, field.size)
            found = (_matlab_members(node.file[item], walk, depth + 1) for item in np.ravel(field[()]))
            members |= stack([prefixed(f".{name}", item) for item in found], field.shape[::-1], "()")
        else:
            members |= prefixed(f".{name}", _matlab_members(field, walk, depth + 1))
    return members


def _matlab_array(node: Node) -> Variable:
    stored = _dataset(node)
    if stored is ELSEWHERE:
        return stored
    kind = _matlab_class(node)
    if kind not in (*NUMERIC_CLASSES, "char") or not stored.is_numbers:
        return Variable(note=f"a MATLAB {'object' if kind in NUMERIC_CLASSES else kind}")
    if node.attrs.get("MATLAB_empty") and stored.size <= 32:
        shape = tuple(map(int, stored.load().ravel()))  # Its data is its shape.
        if 0 not in shape:
            raise ValueError(f"an empty array has shape {shape}")
        return Variable.of(np.zeros(shape, {"char": "U1", "single": "f4"}.get(kind, "f8")))
    if kind == "char":
        return Variable(stored.shape[::-1], TEXT, lambda: stored.load().T.astype(np.uint32).view(TEXT))
    return replace(stored, shape=stored.shape[::-1], load=lambda: stored.load().T)


def _sparse(group: h5py.Group) -> Variable:
    # An array of zeros has only `jc`.
    data, rows, starts = (
        _dataset(_child(group, name)) if name in group else Variable.of(np.zeros(0, int))
        for name in ("data", "ir", "jc")
    )
    shape = (int(group.attrs["MATLAB_sparse"]), starts.size - 1)
    if not (data.is_numbers and rows.is_real and starts.is_real) or min(shape) < 0:
        return Variable(note="a damaged sparse array")

    @parsing(".mat")
    def load() -> np.ndarray:
        check_limit("numbers to read", max(data.size, rows.size, starts.size), limits.MAX_NUMBERS)
        indices = (part.load().ravel().astype(np.int64) for part in (rows, starts))
        values = scipy.sparse.csc_array((data.load().ravel(), *indices), shape)
        values.check_format(full_check=True)
        return values.toarray()

    return Variable(shape, data.dtype, load, "sparse")
