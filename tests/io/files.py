"""Write arrays in each format that we read, without using capatorch; and save and load a solution."""

from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch
from torch.testing import assert_close

from capatorch.io import load_solution, save_solution

EXAMPLES = Path(__file__).parents[2] / "examples"
SAMPLES = Path(__file__).parent / "samples"
FORMATS = ("npz", "v5", "v7.3")
MAT73_HEADER = b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM"


def write(folder, form, **variables):
    """Stores each array with the shape that it is given in."""
    path = folder / ("data.npz" if form == "npz" else "data.mat")
    if form == "npz":
        np.savez_compressed(path, **variables)
    elif form == "v5":
        scipy.io.savemat(path, variables, do_compression=True)
    else:
        write_hdf5(path, lambda file: [_add(file, name, value) for name, value in variables.items()])
    return path


def write_as_usual(folder, form, **variables):
    """Takes arrays of two axes or more with drops first, and moves the drops last for MATLAB."""
    if form != "npz":
        variables = {name: np.moveaxis(v, 0, -1) if np.ndim(v) > 1 else v for name, v in variables.items()}
    return write(folder, form, **variables)


def write_hdf5(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as file:
        file.write(MAT73_HEADER)
    return path


def cell(arrays):
    """A MATLAB cell, as a row."""
    values = np.empty((1, len(arrays)), object)
    for index, array in enumerate(arrays):
        values[0, index] = array
    return values


def struct_array(**fields):
    """A MATLAB struct array, as a row: each field is a list of its values."""
    values = np.empty(cell(next(iter(fields.values()))).shape, [(name, object) for name in fields])
    for name, arrays in fields.items():
        values[name] = cell(arrays)
    return values


def _add(group, name, value):
    """As MATLAB stores a value in version 7.3."""
    if scipy.sparse.issparse(value):
        node, kind, matrix = group.create_group(name), "double", value.tocsc()
        node.attrs["MATLAB_sparse"] = matrix.shape[0]
        node.update(
            data=_compound(matrix.data), ir=matrix.indices.astype("u8"), jc=matrix.indptr.astype("u8")
        )
    elif isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, member in value.items():
            _add(node, field, member)
    elif np.asarray(value).dtype.names:
        node, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            del _add(node, field, value[field]).attrs["MATLAB_class"]
    elif np.asarray(value).dtype == object:
        node, kind = group.create_dataset(name, value.T.shape, h5py.ref_dtype), "cell"
        members = group.file.require_group("#refs#")
        for index in np.ndindex(node.shape):
            node[index] = _add(members, str(len(members)), value.T[index]).ref
    else:
        text = isinstance(value, str)
        values = np.atleast_2d(np.array([ord(letter) for letter in value], np.uint16) if text else value).T
        kind = "char" if text else "single" if values.dtype in (np.float32, np.complex64) else "double"
        node = group.create_dataset(name, data=_compound(values))
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _compound(values):
    return (
        np.rec.fromarrays([values.real, values.imag], names="real,imag")
        if np.iscomplexobj(values)
        else values
    )


class Marker:
    """Unpickling it creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def channels(*shape, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary


def positions(*shape, seed=0):
    return np.random.default_rng(seed).uniform([-5, -5, 15], [5, 5, 30], (*shape, 3))


def round_trip(solution, path, **options):
    save_solution(solution, path, **options)
    loaded = load_solution(path)
    for old, new in ((solution, loaded), (solution.problem, loaded.problem)):
        for name, value in vars(old).items():
            if isinstance(value, torch.Tensor) or value is None:
                expected = value if value is None else value.cpu()
                assert_close(getattr(new, name), expected, rtol=0, atol=0, equal_nan=True, msg=name)
    return loaded
