import warnings

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch._utils.limits import MAX_SNR
from capatorch.scenarios import ARRAY_KINDS, build_array

SIZE = {"width": 0.2, "height": 0.2, "frequency": 2.4e9}
APERTURE = ct.ContinuousAperture(**SIZE)
USERS, EAVESDROPPERS = [[1, 2, 20], [-3, 0, 15]], [[0, 4, 25]]
BUDGET = {"power": 1e-5, "noise": 5.6e-3}


def from_positions(**changes):
    arguments = {"array": APERTURE, "users": USERS, "eavesdroppers": EAVESDROPPERS, **BUDGET}
    return ct.Problem.from_positions(**arguments | changes)


def channels(*shape, device="cpu"):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(0)).to(device)


def test_channels_and_gram_describe_the_same_problem(device):
    matrix = channels(4, 3, 6, device=device)
    expected = torch.einsum("bnp,bmp->bnm", matrix, matrix.conj())
    assert_close(ct.Problem.from_channels(matrix[:, :2], matrix[:, 2:], **BUDGET).gram, expected)
    problem = ct.Problem.from_gram(expected, num_users=2, power=3.0, noise=[1, 2, 4])
    assert_close(problem.gram, expected)
    assert (problem.num_users, problem.num_eavesdroppers, len(problem)) == (2, 1, 4)
    assert_close(problem.snr, 3 * matrix.abs().square().sum(-1) / torch.tensor([1, 2, 4], device=device))


@pytest.mark.parametrize("kind", ARRAY_KINDS)
@pytest.mark.parametrize("batch", [(), (0,), (2, 0), (1,), (2, 3)])
@pytest.mark.parametrize("multipath", [False, True])
def test_any_batch_shape(kind, batch, multipath, device):
    options = {
        "array": build_array(kind, **SIZE),
        "scatterers": ct.Scatterers([[1, 1, 5]], 1j) if multipath else None,
    }
    problem = from_positions(users=torch.tensor(USERS, device=device).expand(*batch, 2, 3), **options)
    assert problem.batch_shape == batch
    assert (problem.noise.shape, problem.weights.shape) == ((*batch, 3), (*batch, 2))
    assert_close(problem.gram.cpu(), from_positions(**options).gram.expand(*batch, 3, 3))


@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_any_batch_shape_of_channels_and_gram_matrices(batch):
    problem = ct.Problem.from_channels(channels(*batch, 2, 4), channels(1, 4), **BUDGET)
    assert ct.Problem.from_gram(problem.gram, num_users=2, **BUDGET).gram.shape == (*batch, 3, 3)


@pytest.mark.parametrize("nobody", [None, [], np.empty((0, 3))])
def test_no_eavesdroppers(nobody):
    problem = from_positions(users=torch.tensor(USERS).double(), eavesdroppers=nobody)
    assert problem.num_eavesdroppers == 0
    assert_close(problem.gram, from_positions().gram[:2, :2])


def test_power_extends_the_batch_and_noise_and_weights_follow():
    problem = from_positions(users=[USERS] * 3, power=[[1e-5], [1e-4]], noise=[[1], [2], [3]], weights=[1, 0])
    assert problem.batch_shape == (2, 3)
    assert problem.links.positions.shape == (2, 3, 3, 3)
    assert (problem[1, 2].power.item(), problem[1, 2].noise.tolist()) == (1e-4, [3, 3, 3])
    assert problem[1, 2].weights.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("users", "dtype"),
    [
        (tuple(map(tuple, USERS)), torch.complex128),
        (np.array(USERS), torch.complex128),
        (np.array(USERS, ">f8"), torch.complex128),
        (np.array(USERS[::-1], float)[::-1], torch.complex128),
        (np.array(USERS, np.float32), torch.complex64),
        (torch.tensor(USERS).float(), torch.complex64),
        (list(torch.tensor(USERS).double()), torch.complex128),
    ],
)
@pytest.mark.parametrize("eavesdroppers", [EAVESDROPPERS, np.array(EAVESDROPPERS)])
def test_precision_follows_the_input(users, eavesdroppers, dtype):
    problem = from_positions(users=users, eavesdroppers=eavesdroppers, noise=np.float64(1))
    assert (problem.dtype, problem.noise.dtype) == (dtype, dtype.to_real())
    assert_close(problem.gram, from_positions().gram.to(dtype), rtol=1e-4, atol=1e-4)


def test_editing_an_argument_later_leaves_the_receivers_alone():
    users = torch.tensor(USERS).double()
    problem = from_positions(users=users, eavesdroppers=None)
    users += 1
    assert problem.links.positions.tolist() == USERS


@pytest.mark.parametrize(
    "index",
    [0, -1, slice(1, 3), (1, 2), (..., 0), None, [1, 0], torch.tensor([True, False]), np.array([1, 1, 0])],
)
def test_indexing_touches_only_batch_axes(index):
    problem = ct.Scenario(num_users=2, num_scatterers=1).sample(3).replace(power=[[1e-5], [1e-4]])
    part = problem[index]
    assert_close(part.power, problem.power[index])
    assert part.gram.shape == (*part.batch_shape, 5, 5)
    assert_close(part.links.gram(), part.gram)


def test_a_problem_without_batch_has_no_length_or_index():
    with pytest.raises(TypeError, match="no length"):
        len(from_positions())
    with pytest.raises(IndexError):
        from_positions()[0]


def test_replace_keeps_the_receivers():
    problem = from_positions(weights=[2, 3])
    changed = problem.replace(noise=2.0)
    assert changed.gram.data_ptr() == problem.gram.data_ptr()
    assert (changed.noise.tolist(), changed.weights.tolist(), changed.power) == (
        [2] * 3,
        [2, 3],
        problem.power,
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_to_casts_every_part_and_integrates_again_on_the_way_up(dtype, device):
    problem = from_positions(polarization=[0, 1, 0], scatterers=ct.Scatterers([[1, 1, 5]], 1j))
    single = problem.to(device, dtype)
    assert single.device.type == device.type
    assert single.dtype == single.links.scatterers.amplitudes.dtype == torch.complex64
    assert single.power.dtype == single.links.positions.dtype == torch.float32
    assert_close(single.to("cpu", torch.float64).gram, problem.gram, rtol=1e-12, atol=0)
    with pytest.raises(TypeError, match="dtype"):
        problem.to(torch.float16)


@pytest.mark.parametrize("kind", ARRAY_KINDS)
def test_without_validation_no_value_is_read(kind):
    users = torch.empty(4, 2, 3, device="meta")
    scatterers = ct.Scatterers([[1, 1, 5]], 1j)
    problem = from_positions(
        array=build_array(kind, **SIZE), users=users, scatterers=scatterers, validate=False
    )
    assert problem.gram.is_meta and problem.gram.shape == (4, 3, 3)
    assert ct.Problem.from_channels(users, **BUDGET, validate=False).gram.shape == (4, 2, 2)
    assert ct.Problem.from_gram(problem.gram, num_users=1, **BUDGET, validate=False).num_eavesdroppers == 2


@pytest.mark.parametrize("kind", ARRAY_KINDS)
@pytest.mark.parametrize("bad", [[np.nan, 0, 1], [np.inf, 0, 1]])
def test_without_validation_a_bad_sample_stays_alone(kind, bad):
    array = build_array(kind, **SIZE)
    problem = from_positions(array=array, users=[USERS, [USERS[0], bad]], validate=False)
    assert_close(problem.gram[0], from_positions(array=array).gram)
    assert not problem.gram[1].isfinite().all()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("array", "continuous"),
        ("users", [1, 2, 20]),
        ("users", [[1, 2]]),
        ("users", np.empty((0, 3))),
        ("users", [[1, 2, 20], [1, 2]]),
        ("users", [[1, np.nan, 20]]),
        ("users", [[1j, 2, 20]]),
        ("users", [["1", "2", "20"]]),
        ("users", None),
        ("users", [[0.05, -0.1, 0]]),
        ("users", [[torch.ones((), requires_grad=True), 2, 20]]),
        ("users", torch.ones(1, 3, dtype=torch.float16)),
        ("users", np.ones((1, 3), np.longdouble)),
        ("eavesdroppers", [[1, 2]]),
        ("eavesdroppers", [[1, 2, np.inf]]),
        ("eavesdroppers", [[0, 0, 0]]),
        *(("power", value) for value in (0, -1, np.nan, np.inf, None, "much", 1j, 10**400)),
        *(("noise", value) for value in (0, [1, -1, 1], np.nan, [1, 1])),
        *(("weights", value) for value in ([1, -1], [1, np.nan], [1, 1, 1])),
        *(
            ("polarization", value)
            for value in ([0, 0, 0], [0, 1], [[0, 1, 0]] * 2, [0, np.nan, 0], [1, 1j, 0])
        ),
        ("scatterers", [[1, 1, 5]]),
        ("scatterers", ct.Scatterers([[0, 0, 0]], 1)),
        ("scatterers", ct.Scatterers(USERS, 1)),
        ("scatterers", ct.Scatterers([[1, 1, 5]], np.nan)),
        ("scatterers", ct.Scatterers([[[1, 1, 5]]] * 2, 1)),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        from_positions(**{name: value})


@pytest.mark.parametrize(
    ("message", "changes"),
    [
        (
            r"users \[2\] and eavesdroppers \[3\]",
            {"users": [USERS] * 2, "eavesdroppers": [EAVESDROPPERS] * 3},
        ),
        (r"power \[3\]", {"users": [USERS] * 2, "power": [1, 2, 3]}),
        ("one precision", {"users": torch.ones(1, 3), "eavesdroppers": np.ones((1, 3))}),
        ("power .* in torch.float32", {"users": torch.ones(1, 3), "power": 1e300}),
        ("noise .* in torch.float32", {"users": torch.ones(1, 3), "noise": 1e-60}),
        (r"users .* antenna \(first at index \[1\]", {"array": ct.DiscreteArray(USERS[1:], frequency=1e9)}),
    ],
)
def test_arguments_at_odds_are_named(message, changes):
    with pytest.raises((ValueError, TypeError), match=message):
        from_positions(**changes)


@pytest.mark.parametrize(
    ("name", "users", "eavesdroppers"),
    [
        ("users", [1, 2], None),
        ("users", [[1, np.nan]], None),
        ("eavesdroppers", [[1, 2]], [[1, 2, 3]]),
        ("eavesdroppers", [[1, 2]], [[1j, np.inf]]),
    ],
)
def test_bad_channels_are_named(name, users, eavesdroppers):
    with pytest.raises(ValueError, match=name):
        ct.Problem.from_channels(users, eavesdroppers, **BUDGET)


@pytest.mark.parametrize(
    ("message", "gram", "num_users"),
    [
        ("gram must have shape", np.ones((2, 3)), 1),
        ("gram holds NaN", [[1, 0], [0, np.nan]], 1),
        ("gram must be Hermitian", [[1, 0.5j], [0.5j, 1]], 1),
        ("gram must be Hermitian", [[1, 0, 0], [0, 1e-20, 1e-21], [0, 0, 1e-20]], 1),
        ("gram must be positive semidefinite", [[1, 2], [2, 1]], 1),
        (r"gram must be positive semidefinite \(first at index \[1\]", [[[1]], [[-1]]], 1),
        ("num_users", np.eye(2), 3),
        ("num_users", np.eye(2), 0),
    ],
)
def test_bad_gram_matrices_are_named(message, gram, num_users):
    with pytest.raises(ValueError, match=message):
        ct.Problem.from_gram(gram, num_users=num_users, **BUDGET)


def test_a_singular_gram_matrix_once_stored_in_single_precision_is_repaired(device):
    matrix = channels(5, 8, 2, device=device)
    rounded = (matrix @ matrix.mH).to(torch.complex64)
    assert torch.linalg.eigvalsh(rounded.cdouble()).min() < -1e-9
    promoted = ct.Problem.from_gram(rounded, num_users=4, **BUDGET).to(torch.complex128)
    for problem in (promoted, ct.Problem.from_gram(rounded.cdouble(), num_users=4, **BUDGET)):
        assert torch.linalg.eigvalsh(problem.gram).min() > -1e-13
        assert_close(problem.gram, rounded.cdouble(), rtol=0, atol=1e-5)


def test_single_precision_beyond_its_range_warns_at_the_callers_line():
    budget = {"power": 10 * MAX_SNR[torch.float32], "noise": 1.0}
    with pytest.warns(ct.PrecisionWarning, match="Use complex128") as caught:
        ct.Problem.from_channels(torch.ones(1, 1), **budget)
        ct.Problem.from_channels([[1.0]], **budget).to(torch.complex64)
    assert [warning.filename for warning in caught] == [__file__] * 2


def test_an_snr_too_faint_for_the_precision_is_named():
    channels = torch.full((2, 4), 1e-6, dtype=torch.complex64)
    with pytest.warns(ct.PrecisionWarning, match="too low.*-114 dB.*units of power and noise"):
        ct.Problem.from_channels(channels, power=1.0, noise=1.0)
    with warnings.catch_warnings(action="error"):
        ct.Problem.from_channels(channels, power="30 dBm", noise="-90 dBm")
        ct.Problem.from_channels(0 * channels, power=1.0, noise=1.0)


def test_levels_are_read_in_the_units_of_the_kind_of_problem():
    assert ct.Scenario().sample(1).replace(power="100 mA2").power.item() == 1e-4
    assert ct.FadingScenario().sample(1).replace(power="20 dBm").power.item() == pytest.approx(0.1)
    with pytest.raises(ValueError, match="squared current"):
        ct.Scenario().sample(1).replace(power="20 dBm")
