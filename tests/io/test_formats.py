"""Bare arrays, PyTorch and HDF5 files, and eavesdroppers in a second file."""

import pickle

import h5py
import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from capatorch.io import read_problem
from capatorch.training import BeamformingData
from tests.io.files import Marker, channels, positions, write

pytestmark = pytest.mark.filterwarnings("error")
UNIT = {"power": 1.0, "noise": 1.0}
H = channels(5, 3, 8)


def write_h5(path, **variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


WRITERS = {
    "H.npy": np.save,
    "fortran.npy": lambda path, values: np.save(path, np.asfortranarray(values).astype(">c16")),
    "H.npz": np.savez,
    "H.pt": lambda path, values: torch.save(torch.tensor(values, requires_grad=True), path),
    "conjugate.pth": lambda path, values: torch.save(torch.tensor(values.conj()).conj(), path),
    "list.pt": lambda path, values: torch.save(list(torch.tensor(values)), path),
    "old.pt": lambda path, values: torch.save(
        torch.tensor(values), path, _use_new_zipfile_serialization=False
    ),
    "sparse.pt": lambda path, values: torch.save(torch.tensor(values).to_sparse(), path),
}


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "old.pt"])
def test_a_bare_array_holds_the_users_or_with_num_users_everyone(tmp_path, name):
    WRITERS[name](tmp_path / name, H)
    for options, users in (({}, 3), ({"num_users": 2}, 2)):
        problem = read_problem(tmp_path / name, **UNIT, **options)
        assert_array_equal(problem.links.values, H)
        assert problem.num_users == users


def test_the_old_torch_format_is_read_wherever_torch_reads_it_safely(tmp_path):
    WRITERS["old.pt"](path := tmp_path / "old.pt", H)
    try:
        torch.load(path, weights_only=True)
    except pickle.UnpicklingError:
        with pytest.raises(ValueError, match=r"before PyTorch 1\.6.*save its tensors again"):
            read_problem(path, **UNIT)
    else:
        assert_array_equal(read_problem(path, **UNIT).links.values, H)


def test_a_bare_array_that_may_be_positions(tmp_path):
    np.save(tmp_path / "p.npy", positions(2))
    with pytest.warns(UserWarning, match="`variables=user_positions=arr_0`"):
        read_problem(tmp_path / "p.npy", **UNIT)
    problem = read_problem(tmp_path / "p.npy", variables="user_positions=arr_0")
    assert_array_equal(problem.links.positions, positions(2))


@pytest.mark.parametrize(
    ("variables", "mapping"),
    [
        ({"arr_0": H[:, 2:]}, {}),
        ({"G": H[:, 2:], "seed": 1}, {}),
        ({"H": H[:, 2:], "other": H}, {}),
        ({"eve_channels": H[:, 2:], "H": H}, {}),
        ({"A": H[:, 2:].real, "B": H[:, 2:].imag}, {"eavesdropper_channels": "A+1j*B"}),
    ],
)
def test_eavesdroppers_in_a_second_file(tmp_path, variables, mapping):
    torch.save({"H": torch.tensor(H[:, :2])}, tmp_path / "users.pt")
    second, mapping = write(tmp_path, "npz", **variables), {"user_channels": "H"} | mapping
    problem = read_problem(tmp_path / "users.pt", eavesdroppers=second, variables=mapping, **UNIT)
    assert_array_equal(problem.links.values, H)
    assert problem.num_users == 2


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"arr_0": H}, {"A": H, "B": H}, r"second\.npz: it holds A .*B .*eavesdropper_channels=NAME"),
        ({"arr_0": H}, {"arr_0": H[:4, :, :4]}, "same antennas and drops"),
        ({"channels": H, "num_users": 1}, {"arr_0": H}, "holds all receivers"),
    ],
)
def test_a_second_file_that_does_not_fit(tmp_path, first, second, message):
    np.savez(tmp_path / "second.npz", **second)
    with pytest.raises(ValueError, match=message):
        read_problem(write(tmp_path, "npz", **first), eavesdroppers=tmp_path / "second.npz", **UNIT)


def test_training_reads_a_file_with_the_same_options(tmp_path):
    np.save(tmp_path / "users.npy", H[:, :2])
    np.save(tmp_path / "eves.npy", H[:, 2:])
    options = {
        "eavesdroppers": str(tmp_path / "eves.npy"),
        "power": "40 dBm",
        "noise": 1,
        "collusion": "none",
    }
    data = BeamformingData(file=tmp_path / "users.npy", file_options=options, split=(0.6, 0.2, 0.2))
    problem = next(iter(data.train_dataloader())).problem
    assert (problem.num_eavesdroppers, problem.power[0], problem.threat.collusion) == (1, 10, "none")


def test_a_torch_file_with_names_and_settings(tmp_path):
    users, eavesdroppers = torch.tensor(H).split(2, 1)
    content = {"train": (users, eavesdroppers), "cfg": {"P": 2.0}, "noise": "20 dBm", "weights": [1, 3]}
    torch.save(content, tmp_path / "set.pt")
    names = "user_channels=train[0],eavesdropper_channels=train[1],power=cfg.P"
    problem = read_problem(tmp_path / "set.pt", variables=names)
    assert_array_equal(problem.links.values, H)
    assert (problem.power[0], problem.noise[0, 0], problem.weights[0].tolist()) == (2, 0.1, [1, 3])


def test_bfloat16_is_read_as_single(tmp_path):
    torch.save(torch.eye(4, 8, dtype=torch.bfloat16), tmp_path / "H.pt")
    assert read_problem(tmp_path / "H.pt", **UNIT).gram.equal(torch.eye(4, dtype=torch.complex64))


def test_nothing_is_unpickled(tmp_path):
    marker = Marker(tmp_path / "unpickled")
    torch.save({"user_channels": marker}, tmp_path / "H.pt")
    np.save(tmp_path / "H.npy", np.array([marker]))
    for name, message in (("H.pt", "only tensors, numbers and text"), ("H.npy", "never loaded")):
        with pytest.raises(ValueError, match=message):
            read_problem(tmp_path / name, **UNIT)
    assert not marker.path.exists()


@pytest.mark.parametrize("name", ["input/channel", "/input/channel"])
@pytest.mark.parametrize("fields", [None, "real,imag"])
def test_hdf5_paths(tmp_path, name, fields):
    values = H if fields is None else np.rec.fromarrays([H.real, H.imag], names=fields)
    write_h5(tmp_path / "set.h5", **{"input/channel": values, "output/rate": [1, 2], "power": "10 dB"})
    problem = read_problem(tmp_path / "set.h5", variables={"user_channels": name}, ignore="output", noise=1)
    assert_array_equal(problem.links.values, H)
    assert problem.power[0] == 10


@pytest.mark.parametrize("name", ["link", "group/H", "soft", "virtual", "raw"])
def test_hdf5_never_leads_out_of_the_file(tmp_path, name):
    write_h5(other := tmp_path / "other.h5", H=H)
    H.tofile(tmp_path / "raw")
    layout = h5py.VirtualLayout(H.shape, H.dtype)
    layout[:] = h5py.VirtualSource(other, "H", H.shape)
    with h5py.File(tmp_path / "set.h5", "w") as file:
        file.update(link=h5py.ExternalLink(other, "H"), group=h5py.ExternalLink(other, "/"))
        file["soft"] = h5py.SoftLink("/group/H")
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("raw", H.shape, H.dtype, external=str(tmp_path / "raw"))
    with pytest.raises(ValueError, match=r"a link to data elsewhere|no single variable"):
        read_problem(tmp_path / "set.h5", variables={"user_channels": name}, ignore="*", **UNIT)


@pytest.mark.parametrize("name", ["H.npy", "H.pt", "old.pt", "H.h5"])
def test_a_truncated_file_is_one_line(tmp_path, name):
    path = tmp_path / name
    write_h5(path, user_channels=H) if name == "H.h5" else WRITERS[name](path, H)
    data = path.read_bytes()
    for share in (0.001, 0.02, 0.5, 0.95):
        path.write_bytes(data[: int(share * len(data))])
        with pytest.raises(ValueError, match=rf"\A.*{name}.*(damaged|not a|empty).*\Z"):
            read_problem(path, **UNIT)


@pytest.mark.parametrize(
    "element",
    [
        ([("re", "f8"), ("im", "f8")], (8,)),
        [("Re", "f8", 8), ("Im", "f8", 8)],
        ([("i", ">f8"), ("r", ">f8")], 8),
    ],
    ids=["array of pairs", "pair of arrays", "imaginary first"],
)
def test_hdf5_elements_that_are_arrays(tmp_path, element):
    values = np.zeros(H.shape[:2], element)
    for name in values.dtype.names:
        values[name] = H.real if name[0] in "rR" else H.imag
    with h5py.File(tmp_path / "H.h5", "w") as file:
        file.create_dataset("user_channels", H.shape[:2], np.dtype(element))[...] = values
    assert_array_equal(read_problem(tmp_path / "H.h5", **UNIT).links.values, H)


def test_a_missing_hdf5_filter_is_named(tmp_path):
    with h5py.File(tmp_path / "H.h5", "w") as file:
        packed = {
            "chunks": H.shape,
            "compression": 300,
            "allow_unknown_filter": True,
        }  # A code kept for tests.
        file.create_dataset("user_channels", H.shape, H.dtype, **packed).id.write_direct_chunk(
            (0, 0, 0), b"x"
        )
    with pytest.raises(ValueError, match=r"H\.h5: its data is packed with the HDF5 filter 300, which is not"):
        read_problem(tmp_path / "H.h5", **UNIT)


def test_a_flipped_bit_in_a_torch_file(tmp_path):
    torch.save(torch.tensor(H), path := tmp_path / "H.pt")
    content = bytearray(path.read_bytes())
    content[content.index(H.tobytes()[:16])] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match=r"damaged \.pt file: the checksum"):
        read_problem(path, **UNIT)


def test_a_torch_file_without_checksums(tmp_path):
    torch.serialization.set_crc32_options(False)
    try:
        torch.save(torch.tensor(H), tmp_path / "H.pt")
    finally:
        torch.serialization.set_crc32_options(True)
    assert_array_equal(read_problem(tmp_path / "H.pt", **UNIT).links.values, H)
