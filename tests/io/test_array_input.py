import pickle
import runpy
import zipfile

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import capatorch as ct
from capatorch.io import read_problem
from tests.io.files import EXAMPLES, FORMATS, Marker, channels, positions, write, write_as_usual

UNIT = {"power": 1.0, "noise": 1.0}
H, G = channels(5, 4, 8), channels(5, 2, 8, seed=1)
BOTH = np.concatenate([H, G], 1)
GRAM = np.einsum("bnm,bkm->bnk", BOTH, BOTH.conj())
every_format = pytest.mark.parametrize("form", FORMATS)


@every_format
def test_channels_with_settings_for_each_drop(tmp_path, form):
    power, noise, weights = np.arange(1.0, 6), abs(channels(5, 6)), abs(channels(5, 4))
    path = write_as_usual(
        tmp_path, form, user_channels=H, eavesdropper_channels=G, power=power, noise=noise, weights=weights
    )
    problem = read_problem(path)
    assert_array_equal(problem.links.values, BOTH)
    assert_allclose(problem.gram, GRAM)
    for found, stored in ((problem.power, power), (problem.noise, noise), (problem.weights, weights)):
        assert_array_equal(found, stored)


@every_format
def test_a_gram_matrix_is_not_transposed(tmp_path, form):
    problem = read_problem(write_as_usual(tmp_path, form, gram=GRAM, num_users=4.0), **UNIT)
    assert problem.num_users == 4
    assert_allclose(problem.gram, GRAM)


@every_format
def test_positions_with_their_array(tmp_path, form):
    points = positions(2, 5)
    array = {"array": "Discrete", "width": 0.25, "height": 0.125, "frequency": 3e9}
    path = write_as_usual(tmp_path, form, UserPositions=points[:, :4], eve_positions=points[:, 4:], **array)
    grid = ct.DiscreteArray.half_wavelength(width=0.25, height=0.125, frequency=3e9)
    assert_allclose(read_problem(path).gram, ct.Problem.from_positions(grid, points, **UNIT).gram)
    assert read_problem(path, frequency=6e9).links.array.frequency == 6e9


def test_own_antennas(tmp_path):
    antennas = [[0, 0, 0], [0.1, 0, 0.02]]
    path = write(tmp_path, "npz", positions=positions(4), num_users=3, antenna_positions=antennas)
    assert read_problem(path).links.array.positions.tolist() == antennas
    with pytest.raises(ValueError, match="antenna_positions fixes the array"):
        read_problem(path, width=1)


@every_format
def test_precision_follows_the_file_unless_given(tmp_path, form):
    path = write_as_usual(tmp_path, form, user_channels=H.astype(np.complex64), **UNIT)
    assert read_problem(path).dtype == torch.complex64
    assert read_problem(path, precision="double").dtype == torch.complex128


@pytest.mark.parametrize("dtype", [">f8", "i2", "f2", "?"])
def test_real_channels_of_any_type(tmp_path, dtype):
    path = write(tmp_path, "npz", user_channels=np.eye(2, 3).astype(dtype), **UNIT)
    assert_array_equal(read_problem(path).gram, np.eye(2))


@pytest.mark.parametrize(
    ("noise", "expected"),
    [([2.0], 2.0), (np.arange(1.0, 7), np.arange(1.0, 7)), (np.arange(1.0, 6), np.arange(1.0, 6)[:, None])],
)
@pytest.mark.parametrize("form", ["npz", "v5"])
def test_a_noise_vector_runs_over_whatever_it_fits(tmp_path, form, noise, expected):
    path = write_as_usual(tmp_path, form, channels=BOTH, num_users=4, power=1, noise=noise)
    assert_array_equal(read_problem(path).noise, np.broadcast_to(expected, (5, 6)))


def test_several_batch_axes(tmp_path):
    values, power = channels(2, 3, 4, 8), np.arange(1.0, 7).reshape(2, 3)
    path = write(tmp_path, "v5", user_channels=values.transpose(2, 3, 0, 1), power=power, noise=1)
    problem = read_problem(path, axes="receiver,antenna,drop,drop")
    assert_array_equal(problem.links.values, values)
    assert_array_equal(problem.power, power)


def test_a_vector_is_one_receiver(tmp_path):
    path = write(tmp_path, "npz", user_positions=[1, 2, 20], eavesdropper_positions=[3, 4, 25])
    assert read_problem(path).links.positions.tolist() == [[1, 2, 20], [3, 4, 25]]


@pytest.mark.parametrize(
    ("form", "order", "axes"),
    [
        ("npz", (0, 2, 1), "drop,antenna,receiver"),
        ("npz", (1, 2, 0), "receiver,antenna,drop"),
        ("v5", (2, 1, 0), "antenna,receiver,drop"),
        ("v7.3", (0, 1, 2), "drop,receiver,antenna"),
    ],
)
@pytest.mark.parametrize("eavesdroppers", [False, True])
def test_channels_in_another_order_are_never_guessed(tmp_path, form, order, axes, eavesdroppers):
    users, others = channels(5, 4, 8), channels(5, 2, 8, seed=1)
    variables = {"user_channels": users.transpose(order)}
    variables |= {"eavesdropper_channels": others.transpose(order)} if eavesdroppers else {}
    path = write(tmp_path, form, **variables, **UNIT)
    with pytest.raises(ValueError, match=f"ambiguous.*`axes={axes}` .drops: 5, receivers: 4, antennas: 8"):
        read_problem(path)
    assert_array_equal(read_problem(path, axes=axes).links.values[:, :4], users)


def test_axes_may_be_stored_and_also_order_the_noise(tmp_path):
    noise = abs(channels(5, 4))
    variables = {
        "user_channels": H.transpose(1, 0, 2),
        "noise": noise.T,
        "axes": "Receivers, drops, antennas",
    }
    problem = read_problem(write(tmp_path, "npz", **variables), power=1)
    assert_array_equal(problem.links.values, H)
    assert_array_equal(problem.noise, noise)


def test_more_users_than_antennas_pass_when_the_eavesdroppers_show_the_order(tmp_path):
    path = write(tmp_path, "v5", user_channels=channels(6, 4), eavesdropper_channels=channels(2, 4), **UNIT)
    assert read_problem(path).num_users == 6


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0)])
@pytest.mark.parametrize("form", ["npz", "v5"])
def test_positions_show_their_order_by_the_axis_of_three(tmp_path, form, order):
    points = positions(2, 4)
    problem = read_problem(write(tmp_path, form, user_positions=points.transpose(order)))
    assert_array_equal(problem.links.positions, points)


def test_positions_with_xyz_in_the_middle_are_plain_only_in_matlab(tmp_path):
    stored = positions(2, 4).transpose(1, 2, 0)
    problem = read_problem(write(tmp_path, "v5", user_positions=stored))
    assert_array_equal(problem.links.positions, positions(2, 4))
    with pytest.raises(ValueError, match=r"`axes=drop,xyz,receiver`.* or `axes=receiver,xyz,drop`"):
        read_problem(write(tmp_path, "npz", user_positions=stored))


def test_a_cube_of_gram_matrices_is_ambiguous_in_a_mat_file(tmp_path):
    cube = GRAM[:4, :4, :4]
    assert_allclose(read_problem(write(tmp_path, "npz", gram=cube), num_users=2, **UNIT).gram, cube)
    with pytest.raises(ValueError, match="ambiguous"):
        read_problem(write(tmp_path, "v5", gram=cube), num_users=2, **UNIT)


def test_three_positions_are_ambiguous(tmp_path):
    path = write(tmp_path, "v5", user_positions=positions(3).T)
    with pytest.raises(ValueError, match=r"`axes=receiver,xyz`.* or `axes=xyz,receiver`"):
        read_problem(path)
    assert_array_equal(read_problem(path, axes="xyz,receiver").links.positions, positions(3))


def test_variables_can_be_mapped_and_ignored(tmp_path):
    path = write(tmp_path, "v5", H=H[0], h=G[0], sigma2=0.5, i=3, power="high")
    names = {"user_channels": "H", "eavesdropper_channels": "h", "noise": "sigma2"}
    problem = read_problem(path, variables=names, ignore=["i"], power=2)
    assert_array_equal(problem.links.values, BOTH[0])
    assert_allclose(problem.snr, 4 * GRAM[0].diagonal().real)


@every_format
def test_levels_with_units_in_options_and_in_the_file(tmp_path, form):
    path = write_as_usual(tmp_path, form, user_channels=H, noise="-90 dBm")
    objective = {"name": "energy_efficiency", "circuit_power": "20 dBm"}
    problem = read_problem(path, power="1 nW", objective=objective)
    assert_allclose([problem.power[0], problem.noise[0, 0]], [1e-9, 1e-12])
    assert_allclose(problem.objective.circuit_power, 0.1)
    path = write_as_usual(tmp_path, form, user_positions=positions(2, 4), frequency="3 GHz")
    problem = read_problem(path, power="100 mA2", width="25 cm")
    assert (problem.power[0], problem.links.array.width, problem.links.array.frequency) == (1e-4, 0.25, 3e9)


def test_the_model_comes_from_the_options(tmp_path):
    path = write(tmp_path, "npz", user_channels=H, eavesdropper_channels=G, **UNIT)
    assert read_problem(path).is_paper_model
    threat = {"collusion": [0, 1], "cancels_interference": False}
    problem = read_problem(path, threat=threat, collusion="none", artificial_noise=True, objective="max_min")
    assert (problem.threat, problem.artificial_noise) == (ct.Threat("none", False), True)
    assert isinstance(problem.objective, ct.objectives.MaxMin)


# A mast on a map: its own x, y and z point north, up and east.
MAST = {"center": [4.5e5, 5.4e6, 25], "normal": [1, 0, 0], "up": [0, 0, 1]}
ON_THE_MAP = positions(2, 4)[..., [2, 0, 1]] + MAST["center"]


@every_format
@pytest.mark.parametrize("precision", ["double", "single"])
def test_a_placed_array_sees_what_it_would_see_at_home(tmp_path, form, precision):
    home = read_problem(write(tmp_path, "npz", user_positions=positions(2, 4))).gram
    stored = read_problem(
        write_as_usual(tmp_path, form, user_positions=ON_THE_MAP, **MAST), precision=precision
    )
    given = read_problem(
        write_as_usual(tmp_path, form, user_positions=ON_THE_MAP), precision=precision, **MAST
    )
    for problem in (stored, given):
        assert problem.dtype == {"double": torch.complex128, "single": torch.complex64}[precision]
        assert_allclose(problem.gram, home, atol=1e-6 * home.abs().max())


def test_the_center_in_a_workspace_does_not_move_the_array_unasked(tmp_path):
    path = write(tmp_path, "v5", user_positions=positions(4), center=[0, 0, 9], other=1)
    with pytest.warns(UserWarning, match="'center' was left out.*`variables=center=center`"):
        assert read_problem(path, ignore="*").links.array.placement.is_default
    assert read_problem(path, ignore="*", variables="center=center").links.array.placement.center[2] == 9


def test_without_validation_a_bad_drop_fails_alone(tmp_path):
    points = positions(3, 4)
    points[1, 2] = [0, 0, 1e-5]
    path = write(tmp_path, "npz", user_positions=points)
    with pytest.raises(ValueError, match="user 2 of sample 1"):
        read_problem(path)
    assert (ct.MRT()(read_problem(path, validate=False)).status == ct.Status.FAILED).tolist() == [0, 1, 0]


MISTAKES = [
    ({"user_channels": H, "evesdropper_channels": G}, UNIT, "variables=eavesdropper_channels=evesdropper"),
    ({"user_channels": H, "noise_dBm": -90}, UNIT, "unknown variable 'noise_dBm'"),
    ({"H": H}, UNIT, "unknown variable 'H'.*user_channels=H`.*`variables=channels=H` and `num_users=`"),
    ({f"v{n}": H for n in range(61)}, UNIT, r"'v0' .\[5, 4, 8\] complex128.*'v60' .\[5, 4, 8\]"),
    ({"user_channels": H}, UNIT | {"num_users": 3}, "pass `variables=channels=user_channels`"),
    ({"user_channels": H}, UNIT | {"normal": [1, 0, 0]}, "normal=` does not apply"),
    ({"user_channels": H}, {"power": "100 mA2", "noise": 1}, "with channels the budget is a power"),
    ({"user_channels": H}, {"power": "-1 W", "noise": 1}, "power.*positive"),
    ({"user_channels": H}, UNIT | {"collusion": [0]}, "1 labels for 0 eavesdroppers"),
    ({"user_positions": positions(4)}, {"power": "30 dBm"}, "budget is a squared current"),
    ({"user_positions": positions(4)}, {"noise": "-90 dBm"}, "noise is a squared field"),
    ({"power": 1}, {}, "no receivers"),
    ({"eavesdropper_channels": G}, UNIT, "needs user_channels"),
    ({"user_channels": H, "gram": GRAM}, UNIT, "both describe the receivers"),
    ({"user_channels": H}, {}, "no power or noise"),
    ({"user_channels": H, "noise": -90}, {"power": 1}, "not in dB"),
    ({"user_channels": H}, UNIT | {"frequency": 3e9}, "frequency=` does not apply"),
    ({"user_channels": H}, UNIT | {"decimal": "comma"}, "decimal=` does not apply"),
    ({"user_channels": H, "num_users": 8}, UNIT, "num_users is 8.*has 4 users"),
    ({"user_channels": H, "eavesdropper_channels": G[:, 0]}, UNIT, "same antennas and drops"),
    ({"user_channels": H}, UNIT | {"axes": "receiver,antenna"}, "does not fit"),
    ({"user_channels": H}, UNIT | {"axes": "BKM"}, "such as drop,receiver,antenna"),
    ({"user_channels": H[:0]}, UNIT, "is empty"),
    ({"user_channels": H * np.nan}, UNIT, "NaN"),
    ({"user_channels": "H"}, UNIT, "plain array of numbers"),
    ({"user_channels": H, "power": [1, 2]}, {"noise": 1}, "power has shape"),
    ({"user_channels": H, "weights": [1, 2]}, UNIT, "weights has shape .2."),
    ({"user_channels": H[:4], "noise": [1, 2, 3, 4]}, {"power": 1}, "could run over either"),
    ({"gram": GRAM}, UNIT, "`num_users=`"),
    ({"gram": GRAM, "num_users": 2.5}, UNIT, "whole number from 1 to 6"),
    ({"gram": GRAM[:, :4]}, UNIT, "square"),
    ({"gram": channels(4, 4), "num_users": 2}, UNIT, "Hermitian"),
    ({"user_positions": np.ones((4, 2))}, {}, "3 coordinates"),
    ({"user_positions": channels(4, 3)}, {}, "must be real"),
    ({"user_positions": positions(4), "frequency": 28}, {}, "read in Hz"),
    ({"user_positions": positions(4), "width": [1, 2]}, {}, "must be one number"),
]


@pytest.mark.parametrize(("variables", "options", "message"), MISTAKES, ids=[case[2] for case in MISTAKES])
def test_mistakes_name_the_file_and_the_cause(tmp_path, variables, options, message):
    with pytest.raises(ValueError, match=rf"data\.npz: .*{message}"):
        read_problem(write(tmp_path, "npz", **variables), **options)


@pytest.mark.parametrize(
    "options", [{"axes": [0, 1]}, {"ignore": 3}, {"variables": ["H"]}, {"power": [1]}, {"threat": "none"}]
)
def test_options_of_the_wrong_type_are_named(options):
    with pytest.raises(TypeError, match=next(iter(options))):
        read_problem(EXAMPLES / "channels.npz", **options)


def test_nothing_is_unpickled(tmp_path):
    marker = Marker(tmp_path / "unpickled")
    with pytest.raises(ValueError, match="never loaded"):
        read_problem(write(tmp_path, "npz", user_channels=np.array([marker])), **UNIT)
    read_problem(write(tmp_path, "npz", user_channels=H, extra=np.array([marker])), ignore="extra", **UNIT)
    (tmp_path / "data.npz").write_bytes(pickle.dumps(marker))
    with pytest.raises(ValueError, match=r"not an \.npz file"):
        read_problem(tmp_path / "data.npz")
    assert not marker.path.exists()


@every_format
def test_truncated_files(tmp_path, form):
    path = write_as_usual(tmp_path, form, user_channels=H, extra=H, eavesdropper_channels=G)
    data = path.read_bytes()
    for share in (0, 0.001, 0.2, 0.5, 0.99):
        path.write_bytes(data[: int(share * len(data))])
        with pytest.raises(ValueError, match=r"truncated|empty|not a"):
            read_problem(path, ignore="extra", **UNIT)


def test_foreign_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.npz", "w") as archive:
        archive.writestr("workbook.xml", "")
    (tmp_path / "text.mat").write_text("# Created by Octave 7.3.0\n")
    cases = {"book.npz": "zip archive of other", "text.mat": "Octave's text", "book.xls": r"must be a \.csv"}
    for name, message in cases.items():
        with pytest.raises(ValueError, match=message):
            read_problem(tmp_path / name)
    with pytest.raises(FileNotFoundError, match=r"missing\.mat"):
        read_problem(tmp_path / "missing.mat")
    with pytest.raises(IsADirectoryError):
        read_problem(tmp_path)


def test_the_examples_are_what_their_script_writes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(EXAMPLES / "write_examples.py"))
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {path.name for path in EXAMPLES.iterdir() if path.suffix in (".npz", ".mat", ".xlsx")}
    for name in names:
        assert_allclose(read_problem(name).gram, read_problem(EXAMPLES / name).gram)
