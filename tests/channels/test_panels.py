"""Several arrays as one transmitter, and arrays as plain data."""

import json
import pickle

import numpy as np
import pytest
import torch

import capatorch as ct
from capatorch.channels.config import array_config, array_from_config
from tests.reference import physics

SIZE = {"width": 0.25, "height": 0.125, "frequency": 2.4e9}
USERS, EAVESDROPPERS = [[1.0, 2, 20], [-3, 0, 15]], [[0.0, 4, 25]]
TURNED = {"center": [4, 1, 0], "normal": [-0.2, 0, 1], "up": [1, 1, 0]}
GRID, APERTURE, FOURIER = ct.DiscreteArray.half_wavelength, ct.ContinuousAperture, ct.FourierAperture
PAIRS = [(GRID, GRID), (APERTURE, APERTURE), (FOURIER, FOURIER), (GRID, APERTURE)]


def pair(first, second, **options):
    return ct.Panels([first(**SIZE, **options), second(**SIZE, **TURNED, **options)])


def problem_on(array, **options):
    return ct.Problem.from_positions(array, USERS, EAVESDROPPERS, power=1e-2, noise=5.6e-3, **options)


def test_two_halves_make_the_whole_aperture():
    halves = ct.Panels([APERTURE(**SIZE, center=[0, y, 0]) for y in (-0.0625, 0.0625)])
    ours, whole = (ct.RZF()(problem_on(array)) for array in (halves, APERTURE(**SIZE | {"height": 0.25})))
    assert physics.gram_error(ours.problem.gram.numpy(), whole.problem.gram.numpy()) < 1e-8
    points = [[0.1, 0.1, 0], [0.0, -0.03, 0], [1, 0, 0]]
    assert torch.allclose(ours.currents(points), whole.currents(points))
    assert torch.allclose(ours.currents([[0.1, 0.0375]], panel=1), whole.currents(points[:1]))
    assert torch.allclose(ours.field([[3, 3, 9]]), whole.field([[3, 3, 9]]))


def test_finite_panels_have_their_ports_in_order():
    panels = ct.Panels([GRID(**SIZE, center=[x, 0, 0]) for x in (-2, 3)])
    antennas = torch.cat([panel.placement.to_scene(panel.positions) for panel in panels.panels])
    assert isinstance(panels, ct.FiniteArray) and not isinstance(pair(GRID, APERTURE), ct.FiniteArray)
    truth = physics.discrete_channels(np.array(USERS + EAVESDROPPERS), antennas.numpy(), 0.125)
    solution = ct.RZF()(problem_on(panels))
    assert np.allclose(solution.problem.channels.numpy(), truth)
    assert torch.allclose(solution.antenna_currents(panel=1), solution.precoder()[8:])


@pytest.mark.parametrize("kinds", PAIRS)
def test_the_panels_gram_matrices_add_up_for_one_polarisation(kinds):
    panels, wall = pair(*kinds), ct.Scatterers([[2, 1, 10]], [1.0])
    problem = problem_on(panels, scatterers=wall)
    alone = [problem_on(panel, scatterers=wall, polarization=[0, 1, 0]).gram for panel in panels.panels]
    assert torch.allclose(problem.gram, sum(alone))
    assert torch.allclose(problem.links.on_panel(1).gram(), alone[1])
    assert torch.allclose(
        problem_on(panels).links.on_panel(1).gram(), problem_on(panels.panels[1], polarization=[0, 1, 0]).gram
    )


@pytest.mark.parametrize("kinds", PAIRS)
def test_coupled_panels_take_their_watts(kinds):
    limit = ct.constraints.PerGroup("2 mW")
    solution = ct.RZF()(problem_on(pair(*kinds, coupling=ct.Coupling(0.1)), constraints=[limit]))
    taken = solution.radiated_power() + solution.lost_power()
    assert taken.item() == pytest.approx(solution.power.sum().item(), rel=1e-6) and 2e-3 < taken <= 4.0001e-3
    plain = solution.evaluate(problem_on(pair(*kinds)))
    assert plain.power.sum().item() == pytest.approx(solution.lost_power().item() / 0.05)


def test_a_precoder_on_fourier_panels_has_its_currents():
    solution = ct.RZF()(problem_on(pair(FOURIER, FOURIER)))
    given = ct.Solution.from_precoder(solution.problem, solution.precoder())
    points = [[0.1, 0.03, 0], TURNED["center"]]
    assert torch.allclose(given.currents(points), solution.currents(points)) and given.currents(points).all()


@pytest.mark.parametrize("kinds", PAIRS)
def test_configs_and_pickles_give_the_same_array(kinds):
    panels = pair(*kinds, coupling=ct.Coupling("50 mohm"))
    for twin in (
        array_from_config(json.loads(json.dumps(array_config(panels)))),
        pickle.loads(pickle.dumps(panels)),
    ):
        assert twin.same_as(panels) and not twin.same_as(pair(*kinds))


def test_a_config_takes_units_and_defaults_for_its_panels():
    panels = [
        {"name": "discrete", "width": "25 cm", "height": 0.125, "center": [x, 0, "50 cm"]} for x in (0, 1)
    ]
    built = array_from_config({"name": "panels", "panels": panels, "coupling": "copper"}, frequency=2.4e9)
    assert built.same_as(
        ct.Panels([GRID(**SIZE, center=[x, 0, 0.5], coupling=ct.Coupling()) for x in (0, 1)])
    )


@pytest.mark.parametrize(
    ("message", "attempt"),
    [
        ("empty", lambda: ct.Panels([])),
        ("list of arrays", lambda: ct.Panels(GRID(**SIZE))),
        ("panel 1 must be an array", lambda: ct.Panels([GRID(**SIZE), 3])),
        ("panel 1 has frequency", lambda: ct.Panels([GRID(**SIZE), GRID(**SIZE | {"frequency": 3e9})])),
        ("same place", lambda: ct.Panels([GRID(**SIZE), GRID(**SIZE)])),
        ("mix watts", lambda: ct.Panels([GRID(**SIZE), GRID(**SIZE, coupling=ct.Coupling())])),
        ("panel=", lambda: ct.MRT()(problem_on(pair(APERTURE, APERTURE))).currents([[0, 0]])),
        ("only 2 panels", lambda: ct.MRT()(problem_on(pair(APERTURE, APERTURE))).currents([[0, 0]], panel=2)),
        ("has no panels", lambda: ct.MRT()(problem_on(APERTURE(**SIZE))).currents([[0, 0]], panel=0)),
        ("not widht", lambda: array_from_config({"name": "continuous", "widht": 1})),
        ("needs frequency", lambda: array_from_config({"name": "fourier", "width": 1, "height": 1})),
        ("name must be one of", lambda: array_from_config({"class_path": "os.system"})),
    ],
)
def test_bad_input_is_named(message, attempt):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


@pytest.mark.parametrize("kinds", [(GRID, GRID), (GRID, APERTURE)])
def test_watts_stay_true_for_currents_outside_the_receivers_span(kinds):
    constraints = [
        ct.constraints.PerGroup("4 mW"),
        ct.constraints.ReceivedPower(positions=[[0, 0, 8]], at_most="-60 dBm"),
    ]
    dish = ct.DiscreteArray([[-0.1, 0, 0], [0.1, 0, 0]], frequency=2.4e9)
    problem = problem_on(pair(*kinds, coupling=ct.Coupling()), constraints=constraints, user_array=dish)
    solution = ct.AcceleratedFP(max_iterations=5)(problem)
    assert (solution.radiated_power() + solution.lost_power()).item() == pytest.approx(
        solution.power.sum().item()
    )
    # A receiver of unit gain has the area λ²/4π.
    watts = (
        solution.field([[0, 0, 8]]).abs().square().sum() / (2 * physics.IMPEDANCE) * 0.125**2 / (4 * np.pi)
    )
    assert 0 < watts <= 1.0001e-9


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
@pytest.mark.parametrize("scatterers", [None, ct.Scatterers([[2, 1, 10]], [1.0])])
def test_currents_for_other_receivers_move_whole(dtype, scatterers):
    panels, dish = pair(APERTURE, APERTURE), ct.DiscreteArray([[-0.1, 0, 0], [0.1, 0, 0]], frequency=2.4e9)
    limits = [
        ct.constraints.PerGroup(4e-3),
        ct.constraints.ReceivedPower(positions=[[0, 0, 8]], at_most=1e-3),
    ]
    problem = problem_on(panels, constraints=limits, eavesdropper_array=dish, scatterers=scatterers).to(dtype)
    solution = ct.AcceleratedFP(max_iterations=2)(problem)
    other = ct.Problem.from_positions(
        panels, [[0, 0, 9], [1, 1, 9]], power=1e-2, noise=1.0, scatterers=scatterers
    )
    moved = ct.Solution.from_solution(other.to(dtype), solution)
    assert torch.allclose(moved.field([[4, -2, 12]]), solution.field([[4, -2, 12]]), rtol=1e-3)
    assert torch.allclose(moved.power, solution.power, rtol=1e-3)
