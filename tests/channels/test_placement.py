import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import capatorch as ct
from capatorch.scenarios import build_array
from tests.channels.own_arrays import PairedArray, Panels
from tests.reference import physics

KINDS = ["continuous", "fourier", "discrete"]
SIZE = {"width": 0.3, "height": 0.2, "frequency": 2.4e9}
LEVELS = {"power": 1e-4, "noise": 5.6e-3}
TURN = torch.tensor(Rotation.from_rotvec([-1.2, 0.5, 0.8]).as_matrix())
NEARBY, MAP = torch.tensor([[12.0, -30, 8], [448_251.37, 5_411_932.81, 61.3]], dtype=torch.float64)
RECEIVERS = torch.tensor([[1.0, -2, 6], [-0.5, 0.4, 3], [3, 1, 9]], dtype=torch.float64)
SCATTERERS = torch.tensor([[2.0, 1, 3], [-1, -1, 4]], dtype=torch.float64)
MAST = {"center": (0, 0, 25), "normal": (1, 0, -0.3), "up": (0, 0, 1)}


def pair_of_scenes(build, center, multipath=False, polarization=None):
    """One scene at home, and the same turned and moved as a whole."""
    placement = {"center": center, "normal": 3 * TURN[:, 2], "up": TURN[:, 1] + 0.4 * TURN[:, 2]}
    for array, turn, shift in ((build(), torch.eye(3).double(), 0), (build(**placement), TURN, center)):
        receivers = RECEIVERS @ turn.T + shift
        yield ct.Problem.from_positions(
            array,
            receivers[:2],
            receivers[2:],
            polarization=None if polarization is None else polarization @ turn.T,
            scatterers=ct.Scatterers(SCATTERERS @ turn.T + shift, [0.8, 0.5j]) if multipath else None,
            **LEVELS,
        )


def builder(kind, **size):
    if kind == "paired":
        return lambda **placement: PairedArray(build_array("discrete", **SIZE | size, **placement))
    return lambda **placement: build_array(kind, **SIZE | size, **placement)


def close(actual, expected, tolerance):
    return (actual - expected).abs().max() < tolerance * expected.abs().max()


@pytest.mark.parametrize("polarization", [None, torch.tensor([0.3, -1, 0.5]).double()])
@pytest.mark.parametrize("multipath", [False, True])
@pytest.mark.parametrize("kind", [*KINDS, "paired"])
def test_moving_the_whole_scene_changes_nothing(kind, multipath, polarization):
    home, away = pair_of_scenes(builder(kind), NEARBY, multipath, polarization)
    assert close(away.gram, home.gram, 1e-8)
    at_home, moved, points = ct.RZF()(home), ct.RZF()(away), RECEIVERS + 0.3
    assert close(moved.field(points @ TURN.T + NEARBY), at_home.field(points), 1e-7)
    if kind in ("continuous", "fourier"):
        points = torch.tensor([[0.1, -0.05, 0], [0.2, 0, 0], [0, 0, 0.01]]).double()
        assert close(moved.currents(points[:, :2]), at_home.currents(points[:, :2]), 1e-7)
        assert close(moved.currents(points @ TURN.T + NEARBY), at_home.currents(points), 1e-7)
        assert close(moved.currents((points @ TURN.T + NEARBY).float()), at_home.currents(points), 1e-3)


@pytest.mark.parametrize("multipath", [False, True])
@pytest.mark.parametrize("kind", [*KINDS, "paired"])
def test_single_precision_keeps_the_phase_at_map_coordinates(kind, multipath):
    home, away = pair_of_scenes(builder(kind, width=0.05, height=0.04, frequency=28e9), MAP, multipath)
    exact, single = ct.MRT()(home), ct.MRT()(away.to(torch.complex64))
    points = RECEIVERS + 0.01
    field = single.field(points @ TURN.T + MAP)
    assert field.dtype == torch.complex64 and close(field, exact.field(points), 1e-4)
    assert close(single.evaluate(single.problem).rates, exact.rates, 1e-4)
    assert close(single.problem.to(torch.complex128).gram, home.gram, 1e-4)
    if kind in ("continuous", "fourier"):
        assert close(single.currents([[0.01, 0.01]]), exact.currents([[0.01, 0.01]]), 1e-4)
    for blur in (lambda p: ct.with_sigma_points(p, 0.05), lambda p: ct.draw_estimate(p, user_error=0.05)):
        assert blur(single.problem).dtype == torch.complex64
        assert close(blur(single.problem).gram, blur(away).gram, 1e-4)


def test_single_precision_positions_are_taken_as_exact():
    array = ct.ContinuousAperture(**SIZE | {"frequency": 28e9}, center=MAP, normal=TURN[:, 2], up=TURN[:, 1])
    receivers = (RECEIVERS @ TURN.T + MAP).float()
    single = ct.Problem.from_positions(array, receivers, **LEVELS)
    double = ct.Problem.from_positions(array, receivers.double(), **LEVELS)
    assert single.dtype == torch.complex64 and close(single.gram, double.gram, 1e-6)
    joined = ct.Problem.stack([single, double.to(torch.complex64)])
    assert close(joined.to(torch.complex128).gram, double.gram, 1e-9)


def test_a_scenario_at_map_coordinates_is_the_one_at_home():
    x, y, z = MAP.tolist()
    box = {"x_range": (x - 5, x + 5), "y_range": (y - 5, y + 5), "z_range": (z + 15, z + 30)}
    away = ct.Scenario(center=[x, y, z], num_scatterers=1, **box).sample(3, dtype=torch.complex64)
    assert away.dtype == torch.complex64
    assert close(away.gram, ct.Scenario(num_scatterers=1).sample(3).gram, 1e-5)


def test_a_standing_array_matches_a_direct_sum():
    """Facing along x with z up, the array's own x, y and z are the scene's y, z and x."""
    array = ct.ContinuousAperture(**SIZE, center=[0, 0, 10], normal=[1, 0, 0], up=[0, 0, 1])
    ground = np.array([[20.0, 3, 1.5], [35, -8, 1.5]])
    expected = physics.continuous_gram((ground - [0, 0, 10])[:, [1, 2, 0]], 0.3, 0.2, 0.125)
    assert (
        physics.gram_error(ct.Problem.from_positions(array, ground, **LEVELS).gram.numpy(), expected) < 1e-8
    )


def test_panels_that_face_different_ways_meet_one_polarisation():
    first = build_array("discrete", **SIZE, **MAST)
    second = build_array("discrete", **SIZE, center=(0, 9, 20), normal=(1, -1, 0), up=(1, 1, 1))
    users, along = [[30, 2, 1.5]], first.placement.axes()[1]
    parts = [
        ct.Problem.from_positions(a, users, polarization=along, **LEVELS).channels for a in (first, second)
    ]
    assert close(
        ct.Problem.from_positions(Panels([first, second]), users, **LEVELS).channels,
        torch.cat(parts, -1),
        1e-12,
    )


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_reach_the_placement(kind):
    def gram(center, normal, up):
        array = build_array(
            kind, width=0.1, height=0.12, frequency=2.4e9, order=5, center=center, normal=normal, up=up
        )
        return ct.Problem.from_positions(array, RECEIVERS, power=1e-12, noise=1.0).gram

    # At the default values, where a shortcut would lose them.
    inputs = [torch.tensor(x).double().requires_grad_() for x in ([0, 0, 0], [0, 0, 1], [0, 1, 0])]
    assert torch.autograd.gradcheck(gram, inputs, fast_mode=True)


def test_an_optimiser_tilts_the_array_until_its_currents_are_across_the_path():
    normal = torch.nn.Parameter(torch.tensor([1.0, 0, 0]))
    array = ct.ContinuousAperture(**SIZE, order=4, center=[0, 0, 20], normal=normal, up=[0, 0, 1])
    optimiser = torch.optim.SGD([normal], 0.15)
    for _ in range(15):
        optimiser.zero_grad()
        (-ct.Problem.from_positions(array, [[20, 0, 0]], **LEVELS).snr.log()).backward()
        optimiser.step()
    assert (normal[2] / normal[0]).item() == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize("kind", [*KINDS, "paired"])
def test_ground_coordinates_warn_until_the_array_stands(kind):
    ground = [[30, 40, 1.5], [60, -20, 0]]
    with pytest.warns(ct.PlacementWarning, match="normal") as caught:
        ct.Problem.from_positions(builder(kind)(), ground, **LEVELS)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        ct.Problem.from_positions(builder(kind)(**MAST), ground, **LEVELS)
        ct.Problem.from_positions(builder(kind)(), [*ground, [0, 0, 20]], **LEVELS)
        ct.Problem.from_positions(builder(kind)(), ground, validate=False, **LEVELS)


def test_antennas_that_do_not_lie_flat_have_no_plane_to_warn_of():
    upright = ct.DiscreteArray([[0, y, z] for y in (0, 0.06) for z in (0, 0.06)], frequency=2.4e9)
    with warnings.catch_warnings(action="error"):
        assert ct.Problem.from_positions(upright, [[30, 4, 0]], **LEVELS).snr > 0


@pytest.mark.parametrize(
    ("placement", "message"),
    [
        ({"center": [1, 2]}, "center must be three numbers"),
        ({"center": [0, np.nan, 0]}, "center holds NaN"),
        ({"normal": [0, 0, 0]}, "normal must not be zero"),
        ({"up": [0, 0, 0]}, "up must not be zero"),
        ({"normal": [0, -2, 0]}, "up must not be parallel to normal"),
        ({"normal": "x"}, "normal must hold numbers"),
    ],
)
def test_bad_placements_are_named(placement, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ct.Scenario(**placement)


def test_arrays_differ_by_their_placement_and_survive_pickling():
    home, away = ct.ContinuousAperture(**SIZE), ct.ContinuousAperture(**SIZE, **MAST)
    assert home.same_as(ct.ContinuousAperture(**SIZE, center=[0, 0, 0], order=7)) and not home.same_as(away)
    assert away.same_as(pickle.loads(pickle.dumps(away))) and "center=(0, 0, 25)" in repr(away)
    shifted = (ct.ContinuousAperture(**SIZE, center=MAP + offset) for offset in (0, 0.01))
    assert not ct.Array.same_as(*shifted)


@pytest.mark.parametrize("kind", ["continuous", "fourier"])
@pytest.mark.parametrize("height", [1e-4, 0.0])
def test_a_receiver_too_near_fails_its_own_sample(kind, height):
    array, positions = build_array(kind, **SIZE), RECEIVERS.repeat(3, 1, 1)
    positions[1, 2] = torch.tensor([0, 0, height])
    positions.requires_grad_()
    users, eavesdroppers = positions[:, :2], positions[:, 2:]
    solution = ct.RZF()(ct.Problem.from_positions(array, users, eavesdroppers, validate=False, **LEVELS))
    alone = ct.RZF()(ct.Problem.from_positions(array, users[0], eavesdroppers[0], **LEVELS))
    assert solution.status.tolist() == [0, ct.Status.FAILED, 0]
    torch.testing.assert_close(solution.wssr[::2], alone.wssr.expand(2))
    assert torch.autograd.grad(solution.wssr[::2].sum(), positions)[0][::2].isfinite().all()
    named = "eavesdropper 0 of sample 1 is 0.0001 m" if height else r"eavesdroppers .* index \[1, 0\]"
    with pytest.raises(ValueError, match=named):
        ct.Problem.from_positions(array, users, eavesdroppers, **LEVELS)
    with pytest.raises(ValueError, match="points"):
        alone.field([[1, 1, 5], [0, 0, height]])


def test_the_currents_of_a_given_fourier_series_are_whole():
    _, problem = pair_of_scenes(builder("fourier"), NEARBY)
    array = problem.links.array
    precoder = torch.zeros(array.num_ports, 2, dtype=torch.complex128)
    precoder[array.num_ports // 2, 0], precoder[array.num_ports // 2 + 1, 1] = 1e-3, 2e-3
    currents = ct.Solution.from_precoder(problem, precoder).currents([[0.1, 0.05]])
    # A constant, and one cycle over the height, of which 0.05 m is a quarter.
    torch.testing.assert_close(currents, torch.tensor([[1e-3, 2e-3j]], dtype=torch.complex128) / 0.06**0.5)
