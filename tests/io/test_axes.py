"""Arrays whose shapes allow a second reading."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from capatorch.io import read_problem
from tests.io.files import cell, channels, positions, write

pytestmark = pytest.mark.filterwarnings("error")
UNIT = {"power": 1.0, "noise": 1.0}
H, ONE = channels(5, 3, 8), channels(200, 1, 8)

# The format, what is stored, the axes that the warning must offer, and the channels that they give.
DOUBTFUL = {
    "a row for each user": ("v5", H[0].T[None], "antenna,receiver", H[0]),
    "and for each drop": ("v7.3", H.T[None], "antenna,receiver,drop", H),
    "a cell of rows": ("v5", cell(H[0, :, None]), "antenna,receiver", H[0]),
    "one receiving antenna": ("npz", H[:, :, None], "drop,receiver,antenna", H),
    "parts second": ("npz", np.stack([H.real, H.imag], 1), "drop,part,receiver,antenna", H),
    "parts first": ("npz", np.stack([H[0].real, H[0].imag]), "part,receiver,antenna", H[0]),
    "parts last": ("v5", np.stack([H[0].real, H[0].imag], -1), "receiver,antenna,part", H[0]),
}


@pytest.mark.parametrize(("form", "stored", "axes", "expected"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_a_warning_gives_the_axes_for_both_readings(tmp_path, form, stored, axes, expected):
    path = write(tmp_path, form, user_channels=stored, **UNIT)
    with pytest.warns(UserWarning, match=f"could also be .*`axes={axes}`") as caught:
        usual = read_problem(path)
    assert [warning.filename for warning in caught] == [__file__]
    assert_array_equal(read_problem(path, axes=axes).links.values, expected)
    taken = re.search("`axes=(.*?)`", str(caught[0].message))[1]
    assert_array_equal(read_problem(path, axes=taken).links.values, usual.links.values)


@pytest.mark.parametrize(
    ("form", "stored", "axes", "expected"),
    [
        ("npz", np.stack([H.real, H.imag], -1), "drop,receiver,antenna,part", H),
        ("npz", H[..., None], "drop,receiver,antenna", H),
        ("npz", ONE[:, 0], "drop,antenna", ONE),
        ("v5", H[0].T[:, None], "antenna,receiver", H[0]),
    ],
)
def test_a_refusal_offers_them_too(tmp_path, form, stored, axes, expected):
    path = write(tmp_path, form, user_channels=stored, **UNIT)
    with pytest.raises(ValueError, match=f"ambiguous.*`axes={axes}`"):
        read_problem(path)
    assert_array_equal(read_problem(path, axes=axes).links.values, expected)


@pytest.mark.parametrize(
    ("form", "users", "eavesdroppers"),
    [
        ("v5", (1, 8), (1, 8)),
        ("v5", (4, 256), (4, 256)),
        ("v5", (4, 100), (2, 100)),
        ("v5", (1, 8, 500), (1, 8, 500)),
        ("v5", (1, 8, 3), (2, 8, 3)),
        ("v5", (2, 8, 2), (0, 0)),
        ("npz", (20, 4, 100), (20, 2, 100)),
        ("npz", (1, 4, 8), (1, 1, 8)),
        ("npz", (100, 1, 8), (0,)),
    ],
)
def test_our_own_files_are_read_without_a_word(tmp_path, caplog, form, users, eavesdroppers):
    variables = {"user_channels": channels(*users), "eavesdropper_channels": channels(*eavesdroppers)}
    assert read_problem(write(tmp_path, form, **variables), **UNIT).num_users == users[form == "npz"]
    assert not caplog.text


@pytest.mark.parametrize(
    ("form", "stored", "axes", "expected"),
    [
        ("v5", H[..., :3].T, "antenna,receiver,drop", H[..., :3]),
        ("v5", ONE[:20, 0, :2].T, "antenna,drop", ONE[:20, :, :2]),
        ("npz", ONE.reshape(100, 2, 8).transpose(1, 2, 0), "receiver,antenna,drop", ONE.reshape(100, 2, 8)),
        ("v5", H.transpose(1, 0, 2), "receiver,drop,antenna", H),
    ],
)
def test_under_other_names_a_note_gives_the_other_readings(tmp_path, caplog, form, stored, axes, expected):
    path, options = write(tmp_path, form, H=stored, **UNIT), {"variables": "user_channels=H"}
    read_problem(path, **options)
    assert re.search(f"was read as with .* could also be .*`axes={axes}`", caplog.text)
    caplog.clear()
    assert_array_equal(read_problem(path, axes=axes, **options).links.values, expected)
    assert not caplog.text


def test_more_than_three_axes_are_a_doubt_under_any_name(tmp_path):
    path = write(tmp_path, "npz", user_channels=channels(3, 2, 1, 1, 4, 14, 64), **UNIT)
    with pytest.warns(UserWarning, match="antennas: 64.*subcarriers and symbols are drops"):
        read_problem(path)
    problem = read_problem(path, axes="drop,receiver,antenna,drop,drop")
    assert (problem.batch_shape, problem.links.values.shape[-2:]) == ((3, 14, 64), (2, 4))


def test_a_row_for_each_position(tmp_path):
    path = write(tmp_path, "v5", user_positions=positions(4).T[None])
    with pytest.warns(UserWarning, match="`axes=xyz,receiver`"):
        read_problem(path)
    assert_array_equal(read_problem(path, axes="xyz,receiver").links.positions, positions(4))


@pytest.mark.parametrize(
    ("users", "eavesdroppers", "axes"),
    [(H[0, :2].T[None], H[0, 2:], "antenna,receiver"), (H[:, :2], H[:, 2], "drop,receiver,antenna")],
)
def test_one_eavesdropper_needs_no_axis_of_its_own(tmp_path, users, eavesdroppers, axes):
    path = write(tmp_path, "npz", user_channels=users, eavesdropper_channels=eavesdroppers, noise=[1, 2, 3])
    problem = read_problem(path, axes=axes, power=1)
    assert_array_equal(problem.links.values, H if "drop" in axes else H[0])
    assert problem.noise.flatten()[:3].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("stored", "axes", "message"),
    [
        (H, "part,receiver,antenna", "complex already"),
        (H.real, "part,receiver,antenna", "part has length 2"),
        (H[None, 0, :, None], "drop,receiver,antenna", "name its axes of length 1 too"),
        (H, "drop,antenna,antenna", "must name each axis"),
    ],
)
def test_axes_that_do_not_settle_it(tmp_path, stored, axes, message):
    with pytest.raises(ValueError, match=message):
        read_problem(write(tmp_path, "npz", user_channels=stored), axes=axes, **UNIT)


def test_a_named_axis_of_length_1_is_not_moved(tmp_path):
    path = write(tmp_path, "npz", user_channels=H, eavesdropper_channels=H[None, :, 0], **UNIT)
    with pytest.raises(ValueError, match="same antennas and drops"):
        read_problem(path, axes="drop,receiver,antenna")


@pytest.mark.parametrize("text", ["H_r+1j*H_i", "H_r + 1i * H_i", "H_r+H_i*1j", "H_r+j*H_i", "H_r-1j*H_i"])
def test_two_variables_are_the_parts_of_one(tmp_path, text):
    path = write(tmp_path, "npz", H_r=H.real, H_i=H.imag, **UNIT)
    problem = read_problem(path, variables=f"user_channels={text}")
    assert_array_equal(problem.links.values, H.conj() if "-" in text else H)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2*A+1j*B", "no single variable"),
        ("A+B", "no single variable"),
        ("A+1j*C", "real arrays of one shape"),
    ],
)
def test_nothing_else_is_evaluated(tmp_path, text, message):
    path = write(tmp_path, "npz", A=H.real, B=H.imag, C=H[0].imag, **UNIT)
    with pytest.raises(ValueError, match=message):
        read_problem(path, variables={"user_channels": text}, ignore="*")
