"""Each file here is small but promises a great deal, and must be refused without the memory being taken."""

import io
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

import capatorch as ct
from capatorch.io import limits, load_solution, read_problem, save_solution
from tests.io.files import channels, write, write_hdf5


def promise(folder, form, shape, name="user_channels"):
    """A compressed variable of `shape` [drops, receivers, antennas] that has a header and no data."""
    if form == "npz":
        header = {"descr": "<c16", "fortran_order": False, "shape": shape}
        with (
            zipfile.ZipFile(folder / "big.npz", "a", zipfile.ZIP_DEFLATED) as archive,
            archive.open(f"{name}.npy", "w") as member,
        ):
            np.lib.format.write_array_header_1_0(member, header)
        return folder / "big.npz"
    if form == "npy":
        with (folder / "big.npy").open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<c16", "fortran_order": False, "shape": shape}
            )
        return folder / "big.npy"
    if form == "pt":
        torch.save({name: torch.zeros(1, dtype=torch.complex64).expand(shape)}, folder / "big.pt")
        return folder / "big.pt"
    if form == "h5":
        with h5py.File(folder / "big.h5", "w") as file:
            file.create_dataset(name, shape, "c8", compression="gzip")
        return folder / "big.h5"
    stored = (*shape[1:], shape[0])
    if form == "v7.3":
        return write_hdf5(
            folder / "big.mat", lambda file: file.create_dataset(name, stored[::-1], "f8", compression="gzip")
        )
    scipy.io.savemat(small := io.BytesIO(), {name: np.zeros((2, 3, 4))})
    data = small.getvalue().replace(struct.pack("<3i", 2, 3, 4), struct.pack("<3i", *stored))
    packed = zlib.compress(data[128:])
    (folder / "big.mat").write_bytes(data[:128] + struct.pack("<II", 15, len(packed)) + packed)
    return folder / "big.mat"


def assert_refused_cheaply(read, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{message}.*over the limit"):
            read()
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", ["npz", "npy", "pt", "h5", "v5", "v7.3"])
@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((10**6, 4, 1024), "numbers to read"),
        ((10, 300, 4096), "users and eavesdroppers"),
        ((1, 2, 2**21), "antennas"),
        ((10**5, 200, 200), "Gram matrix entries"),
    ],
)
def test_sizes_are_refused_from_headers(tmp_path, form, shape, message):
    path = promise(tmp_path, form, shape)
    assert_refused_cheaply(lambda: read_problem(path, power=1, noise=1), message)


def test_small_settings_count_too_unless_ignored(tmp_path):
    np.savez(tmp_path / "big.npz", user_channels=channels(2, 4))
    path = promise(tmp_path, "npz", (10**10,), "weights")
    assert_refused_cheaply(lambda: read_problem(path, power=1, noise=1), "numbers to read")
    assert read_problem(path, power=1, noise=1, ignore="weights").num_users == 2


@pytest.mark.parametrize("form", ["v5", "v7.3"])
def test_a_sparse_array_counts_as_if_it_were_full(tmp_path, form):
    path = write(tmp_path, form, user_channels=np.eye(2, 4) * 1j, weights=scipy.sparse.csc_array((2**30, 2)))
    assert_refused_cheaply(lambda: read_problem(path, power=1, noise=1), "numbers to read")


def test_containers_that_hold_themselves(tmp_path):
    def fill(file):
        cell = file.create_dataset("user_channels", (1, 1), h5py.ref_dtype)
        cell[0, 0] = cell.ref

    loop = {}
    loop["again"] = loop
    torch.save(loop, tmp_path / "loop.pt")
    with h5py.File(tmp_path / "loop.h5", "w") as file:
        file["a/b"] = file.create_group("a")
    for path in (write_hdf5(tmp_path / "loop.mat", fill), tmp_path / "loop.pt", tmp_path / "loop.h5"):
        assert_refused_cheaply(lambda path=path: read_problem(path), "levels of nesting")


def test_a_cell_that_promises_a_billion_members(tmp_path):
    path = tmp_path / "big.mat"
    scipy.io.savemat(path, {"user_channels": np.ones((3, 2), object)})
    path.write_bytes(path.read_bytes().replace(struct.pack("<2i", 3, 2), struct.pack("<2i", 2**15, 2**15)))
    assert_refused_cheaply(lambda: read_problem(path), "members")


def test_a_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(10**5))
    monkeypatch.setattr(limits, "MAX_CSV_BYTES", 10**4)
    with pytest.raises(ValueError, match=r"unpacked workbook.*over the limit"):
        read_problem(tmp_path / "big.xlsx")


def test_a_large_csv_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(limits.MAX_CSV_BYTES + 1)
    assert_refused_cheaply(lambda: read_problem(tmp_path / "big.csv"), "bytes in")


def test_too_many_rows_in_a_drop(tmp_path):
    (tmp_path / "many.csv").write_text("role,x,y,z\n" + "user,0,0,20\n" * 257)
    assert_refused_cheaply(lambda: read_problem(tmp_path / "many.csv"), "users and eavesdroppers")


@pytest.fixture
def solution():
    return ct.MRT()(ct.Problem.from_channels(channels(3, 2, 4), power=1, noise=1))


def test_a_solution_too_large_to_load_is_neither_loaded_nor_saved(tmp_path, monkeypatch, solution):
    save_solution(solution, tmp_path / "a.npz")
    monkeypatch.setattr(limits, "MAX_NUMBERS", 80)
    assert_refused_cheaply(lambda: load_solution(tmp_path / "a.npz"), "numbers to read")
    assert_refused_cheaply(lambda: save_solution(solution, tmp_path / "b.npz"), "numbers in the solution")


def test_a_variable_too_large_for_matlab(tmp_path, monkeypatch, solution):
    monkeypatch.setattr(limits, "MAX_MAT_VARIABLE_BYTES", 100)
    with pytest.raises(ValueError, match=r"Save as \.npz"):
        save_solution(solution, tmp_path / "a.mat")
    assert not list(tmp_path.iterdir())


def test_a_precoder_too_large_to_store_is_left_out(tmp_path, monkeypatch):
    solution = ct.MRT()(ct.Scenario(array="discrete", num_users=2, num_eavesdroppers=0).sample(1))
    monkeypatch.setattr(limits, "MAX_NUMBERS", 100)
    with pytest.warns(UserWarning, match="precoder is too large"):
        save_solution(solution, tmp_path / "a.npz")
    monkeypatch.undo()
    assert "precoder" not in np.load(tmp_path / "a.npz")
    assert load_solution(tmp_path / "a.npz").precoder().equal(solution.precoder())
