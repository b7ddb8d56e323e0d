"""What only .mat files have, and files from other writers than SciPy."""

import struct
import sys
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal

from capatorch.io import read_problem
from capatorch.io.formats import open_archive
from capatorch.io.variables import all_members
from tests.io.files import SAMPLES, cell, channels, struct_array, write, write_hdf5

H = channels(6, 3, 8)
ANY = {"power": 1, "noise": 1, "ignore": "*"}
both_versions = pytest.mark.parametrize("form", ["v5", "v7.3"])


@pytest.mark.parametrize("name", ["octave_v6.mat", "octave_v7.mat", "hdf5storage_v73.mat"])
def test_channels(name):
    drop, user, antenna = np.ogrid[1:3, 1:4, 1:5]
    users = user + 10 * antenna + 1j * (user * antenna * drop) ** 2 / 7
    problem = read_problem(SAMPLES / name)
    assert_allclose(problem.links.values, np.concatenate([users, users[:, :1, ::-1] / 4], 1))
    assert problem.power.tolist() == [5, 6]
    assert problem.noise.tolist() == [[1, 2, 3, 4]] * 2
    assert problem.weights.tolist() == [[1, 2, 3]] * 2


@pytest.mark.parametrize("name", ["octave_workspace.mat", "hdf5storage_workspace.mat"])
def test_a_whole_workspace(name):
    problem = read_problem(SAMPLES / name, ignore="*")
    assert problem.links.positions.tolist() == [[1, 2, 20], [3, -1, 25]]
    assert (problem.num_eavesdroppers, problem.dtype) == (0, torch.complex64)
    assert (type(problem.links.array).__name__, problem.links.array.frequency) == ("FourierAperture", 3e9)
    with pytest.raises(ValueError, match=r"'s' must be a plain array.*is a MATLAB struct of s\."):
        read_problem(SAMPLES / name, ignore="*", variables={"noise": "s"})


@pytest.mark.parametrize("name", ["data.H", "drops", "runs.H", "pair{1}", "data.deep.cell"])
def test_containers_from_hdf5storage(name):
    problem = read_problem(SAMPLES / "hdf5storage_containers.mat", variables=f"user_channels={name}", **ANY)
    assert_allclose(problem.links.values, np.arange(24).reshape(2, 3, 4) * (1 + 2j))


CONTAINERS = {
    "a field": ({"data": {"seed": 3.0, "H": H.transpose(1, 2, 0), "note": "text"}}, "data.H"),
    "a field of a field": ({"a": {"b": {"H": H.transpose(1, 2, 0)}}}, "a.b.H"),
    "a struct with a name of ours": ({"channels": {"H": H.transpose(1, 2, 0)}}, "channels.H"),
    "a cell of drops": ({"c": cell(H)}, "c"),
    "a column of drops": ({"c": cell(H).T}, "c"),
    "a cell in a struct": ({"s": {"c": cell(H)}}, "s.c"),
    "a struct array": ({"s": struct_array(name=list("abcdef"), H=H)}, "s.H"),
    "a cell of structs": ({"c": cell([{"H": drop} for drop in H])}, "c.H"),
    "one of unequal cells": ({"c": cell([np.ones(2), H.transpose(1, 2, 0)])}, "c{2}"),
    "parts in a struct": ({"s": {"re": cell(H.real), "im": cell(H.imag)}}, "s.re+1j*s.im"),
}


@both_versions
@pytest.mark.parametrize(("variables", "name"), CONTAINERS.values(), ids=CONTAINERS)
def test_structs_and_cells(tmp_path, form, variables, name):
    problem = read_problem(write(tmp_path, form, **variables), variables={"user_channels": name}, **ANY)
    assert_array_equal(problem.links.values, H)


@both_versions
def test_a_cell_matrix_keeps_matlabs_indices(tmp_path, form):
    problem = read_problem(
        write(tmp_path, form, user_channels=cell(H).reshape(2, 3)), axes="receiver,antenna,drop,drop", **ANY
    )
    assert_array_equal(problem.links.values, H.reshape(2, 3, 3, 8))


@both_versions
def test_a_cell_keeps_imaginary_parts_after_a_real_first_member(tmp_path, form):
    problem = read_problem(write(tmp_path, form, user_channels=cell([H[0].real, H[1]])), **ANY)
    assert_array_equal(problem.links.values, [H[0].real, H[1]])


@both_versions
@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"user_channels": cell([H[0], H[0, :2]])}, ANY, r"user_channels\{2\} .\[2, 8\]"),
        ({"user_channels": cell([H[0]] * 20 + [H[0, :2]])}, ANY, "21 values that are not all numbers of one"),
        ({"user_channels": H[0], "noise": {"dbm": -90}}, {"ignore": "*"}, "MATLAB struct of noise.dbm"),
        ({"s": {"H": H[0], "G": H[1]}}, {"variables": "user_channels=s.H"}, "unknown variable 's.G'"),
        ({"s": {"H": H[0]}}, {"variables": "user_channels=s.G"}, "there are 's.H'"),
    ],
)
def test_containers_that_cannot_be_read_say_what_they_hold(tmp_path, form, variables, options, message):
    with pytest.raises(ValueError, match=message):
        read_problem(write(tmp_path, form, **variables), **options)


def test_a_struct_that_is_left_out_is_not_opened(tmp_path):
    path = write(tmp_path, "v5", user_channels=H[0], results={"big": H})
    path.write_bytes(path.read_bytes()[:-40] + bytes(40))
    assert_array_equal(read_problem(path, power=1, noise=1, ignore="results").links.values, H[0])
    with pytest.raises(ValueError, match="damaged"):
        read_problem(path, variables="user_channels=results.big", **ANY)


@both_versions
@pytest.mark.parametrize("dense", [np.eye(3, 5, 1) > 0, np.eye(3, 5) * (2 - 1j), np.zeros((3, 5))])
def test_sparse_arrays(tmp_path, form, dense):
    path = write(tmp_path, form, user_channels=scipy.sparse.csc_array(dense))
    assert_array_equal(read_problem(path, **ANY).links.values, dense)


def test_files_that_matlab_itself_wrote():
    """SciPy ships them, from both byte orders and several releases."""
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy has no test data")
    wave = np.exp(1j * np.arange(9)[None] * np.pi / 4)
    expected = {
        "test3dmatrix_6.1_SOL2": ("test3dmatrix", np.arange(1, 25).reshape(2, 3, 4, order="F")),
        "testcomplex_7.4_GLNX86": ("testcomplex", wave),
        "testhdf5_7.4_GLNX86": ("testdouble", np.arange(9)[None] * np.pi / 4),
        "teststruct_6.1_SOL2": ("teststruct.complexfield", np.array([[2**0.5, np.e, np.pi]]) * (1 + 1j)),
        "testcellnest_7.4_GLNX86": ("testcellnest{2}{3}", [[[4, 5]]]),
        "testsparsefloat_7.4_GLNX86": ("testsparsefloat", [[1, 0, 2, 0, -3.5, 0]]),
        "logical_sparse": ("sp_log_5_4", [[1, 1, 1, 0], [0, 0, 1, 0], [0, 0, 1, 0], [0] * 4, [0] * 4]),
    }
    for file, (name, values) in expected.items():
        with open_archive(folder / f"{file}.mat") as archive:
            assert_allclose(all_members(archive.variables)[name].load(), values, atol=1e-15, err_msg=file)
    for file in ("corrupted_zlib_checksum", "corrupted_zlib_data"):
        with pytest.raises(ValueError, match="damaged"), open_archive(folder / f"{file}.mat") as archive:
            for variable in all_members(archive.variables).values():
                variable.load()


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_h5py_has_open(tmp_path, mode):
    path = write(tmp_path, "v7.3", user_channels=H[0])
    # On Windows, HDF5's lock keeps every other reader out.
    with h5py.File(path, mode, locking=sys.platform != "win32") as file:
        assert_array_equal(read_problem(path, **ANY).links.values, H[0])
        assert file["user_channels"].shape == (8, 3)


def test_a_matlab_string_does_not_hide_the_variables_after_it(tmp_path):
    path = write(tmp_path, "v5", user_channels=channels(2, 4), power=1, noise=1)
    # A matrix element of class 17, "opaque", which has a name but no dimensions.
    element = struct.pack("<IIII", 6, 8, 17, 0) + struct.pack("<HH4s", 1, 4, b"note")
    data = path.read_bytes()
    path.write_bytes(data[:128] + struct.pack("<II", 14, len(element)) + element + data[128:])
    with pytest.raises(ValueError, match="MATLAB string"):
        read_problem(path)
    assert_allclose(read_problem(path, ignore="*").links.values, channels(2, 4))


def test_links_to_other_files_are_not_followed(tmp_path):
    other = write(tmp_path, "v7.3", user_channels=channels(2, 4))
    link = h5py.ExternalLink(other, "user_channels")
    path = write_hdf5(tmp_path / "link.mat", lambda file: file.update(user_channels=link))
    with pytest.raises(ValueError, match="link to data elsewhere"):
        read_problem(path, power=1, noise=1)


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("part", [bytes.index, bytes.rindex], ids=["real", "imaginary"])
@pytest.mark.parametrize("damage", [(200, 64), (14, 64), (9, 2**31)], ids=str)
def test_a_damaged_tag_is_an_error_and_not_a_crash(tmp_path, compress, part, damage):
    path = tmp_path / "data.mat"
    scipy.io.savemat(path, {"user_channels": channels(2, 4)})
    start, variable = path.read_bytes()[:128], path.read_bytes()[128:]
    at = part(variable, struct.pack("<II", 9, 64))  # 64 bytes of doubles
    variable = variable[:at] + struct.pack("<II", *damage) + variable[at + 8 :]
    packed = zlib.compress(variable)
    path.write_bytes(start + (struct.pack("<II", 15, len(packed)) + packed if compress else variable))
    with pytest.raises(ValueError, match="does not match its header"):
        read_problem(path, power=1, noise=1)


def test_a_compressed_variable_of_many_blocks(tmp_path):
    values = np.tile(channels(2, 1000), 100)
    problem = read_problem(write(tmp_path, "v5", user_channels=values), axes="receiver,antenna", **ANY)
    assert np.array_equal(problem.links.values, values)


@pytest.mark.parametrize(("code", "packed"), [(5, "<i4"), (6, "<u4"), (7, "<f4"), (2, "u1")])
def test_a_packed_real_part_costs_no_precision(tmp_path, code, packed):
    values = np.arange(8).reshape(2, 4) * (1 if packed == "u1" else 2**20) + 1j * channels(2, 4).imag
    scipy.io.savemat(path := tmp_path / "data.mat", {"user_channels": values})
    data, real = path.read_bytes(), values.real.astype(packed).tobytes("F")
    at = data.index(struct.pack("<II", 9, 64))
    content = data[136:at] + struct.pack("<II", code, len(real)) + real + data[at + 72 :]
    path.write_bytes(data[:128] + struct.pack("<II", 14, len(content)) + content)
    assert_array_equal(read_problem(path, power=1, noise=1).links.values, values)
