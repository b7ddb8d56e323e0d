"""NumPy arrays and lists, and the DeepMIMO recipe on an array of its layout (not on the package itself)."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import capatorch as ct
from capatorch.io import read_problem
from tests.io.files import channels

H = channels(3, 6)


def read_only(values):
    return np.broadcast_to(values, values.shape)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        list,
        np.asfortranarray,
        read_only,
        lambda values: values[::-1].copy()[::-1],
        lambda values: values.astype(">c16"),
        lambda values: list(torch.from_numpy(values)),
        lambda values: torch.from_numpy(values.conj()).conj(),
    ],
)
def test_any_container_gives_the_same_problem(convert):
    problem = ct.Problem.from_channels(convert(H[:2]), convert(H[2:]), power=np.float32(2), noise=[1, 2, 4])
    assert_allclose(problem.gram, H @ H.conj().T)
    assert_allclose(problem.snr, (abs(H) ** 2).sum(1) * [2, 1, 0.5])


@pytest.fixture
def deepmimo():
    """[users, rx, tx, subcarriers] with 120 dB of path loss; the third user has no path."""
    values = (1e-6 * channels(6, 1, 8, 4)).astype(np.complex64)
    values[2] = 0
    return values


@pytest.mark.parametrize(
    "solver", [ct.AcceleratedFP(), ct.FPBCD(), ct.MultiStart()], ids=lambda s: type(s).__name__
)
def test_a_deepmimo_user_without_a_path_gets_nothing_and_costs_nothing(deepmimo, solver):
    h = deepmimo[:, 0].transpose(2, 0, 1).astype(np.complex128)
    with_user, without = (
        solver(ct.Problem.from_channels(h[:, users], h[:, 4:], power=1, noise=1e-13))
        for users in ([0, 1, 2, 3], [0, 1, 3])
    )
    assert with_user.rates[:, 2].max() == 0
    assert with_user.power[:, 2].max() < 1e-9
    assert_allclose(with_user.wssr, without.wssr, rtol=1e-3)


def test_a_deepmimo_array_saved_as_it_is_reads_with_axes(tmp_path):
    np.save(tmp_path / "city.npy", values := channels(6, 2, 8, 16))
    options, axes = {"num_users": 4, "power": 1, "noise": 1}, "receiver,receive_antenna,antenna,drop"
    with pytest.warns(UserWarning, match=f"`axes={axes}` .drops: 16, receivers: 6 with 2 antennas each"):
        read_problem(tmp_path / "city.npy", **options)
    problem = read_problem(tmp_path / "city.npy", axes=axes, **options)
    assert (problem.num_users, problem.user_antennas, problem.num_eavesdroppers) == (4, 2, 2)
    assert_allclose(problem.links.values[3, 10:], values[5, :, :, 3])
