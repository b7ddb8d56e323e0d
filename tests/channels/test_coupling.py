"""Mutual coupling, against the far field, a short dipole, Friis's equation and a dense NumPy solve."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy.special import spherical_jn

import capatorch as ct
from tests.reference import physics

FREQUENCY, WAVELENGTH, NOISE = 2.4e9, 0.125, 5.6e-3
SIZE = {"width": 0.3, "height": 0.2, "frequency": FREQUENCY}
USERS, EAVESDROPPERS = [[1.0, 2, 20], [-6, 0, 9]], [[0.0, 4, 25]]
MAST = {"center": [1, -2, 3], "normal": [0.2, 0.1, 1], "up": [1, 1, 0]}
KINDS = {
    "continuous": ct.ContinuousAperture,
    "fourier": ct.FourierAperture,
    "discrete": ct.DiscreteArray.half_wavelength,
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def build(kind, resistance=0.05, **options):
    return KINDS[kind](**SIZE | options, coupling=resistance and ct.Coupling(resistance))


def problem_on(array, users=USERS, **options):
    return ct.Problem.from_positions(array, users, EAVESDROPPERS, **{"power": 0.1, "noise": NOISE} | options)


def nodes(width, height, order):
    places, weights = np.polynomial.legendre.leggauss(order)
    areas = np.outer(weights, weights).ravel() * width * height / 4
    return physics.grid(places * width / 2, places * height / 2), areas


def mutual_resistance(points):
    offsets, k = points[:, None] - points, 2 * np.pi / WAVELENGTH
    distances = np.linalg.norm(offsets, axis=-1)
    cosines = offsets[..., 1] / np.where(distances > 0, distances, 1)
    bessel = 2 / 3 * spherical_jn(0, k * distances) + (cosines**2 - 1 / 3) * spherical_jn(2, k * distances)
    return k**2 * physics.IMPEDANCE / (4 * np.pi) * bessel


def moments(solution):
    """Point dipoles [P, 3] in the array's own frame, their moments [P, K] in A·m, and ∫|J|²."""
    array = solution.problem.links.array
    if isinstance(array, ct.DiscreteArray):
        currents = solution.antenna_currents().numpy()
        return array.positions.numpy(), currents * array.element_area**0.5, (abs(currents) ** 2).sum()
    points, areas = nodes(array.width, array.height, 28)
    currents = solution.currents(points[:, :2]).numpy()
    return points, currents * areas[:, None], (areas @ abs(currents) ** 2).sum()


def poynting_flux(points, dipoles):
    """The watts through a sphere far away, from the Green's function."""
    cosines, weights = np.polynomial.legendre.leggauss(20)
    radius, total = 1e7, 0.0
    for cosine, weight in zip(cosines, weights, strict=True):
        for angle in np.arange(40) * np.pi / 20:
            sine = math.sqrt(1 - cosine**2)
            place = radius * np.array([sine * np.cos(angle), sine * np.sin(angle), cosine])
            field = physics.incident_field(place, points, WAVELENGTH).T @ dipoles
            total += weight * np.pi / 20 * radius**2 * (abs(field) ** 2).sum() / (2 * physics.IMPEDANCE)
    return total


@pytest.mark.parametrize(("kind", "resistance"), [*((kind, 0.05) for kind in KINDS), ("continuous", None)])
def test_radiated_power_is_the_far_fields_and_the_rest_is_lost(kind, resistance):
    solution = ct.RZF()(problem_on(build(kind, resistance, **MAST)))
    points, dipoles, squared = moments(solution)
    assert solution.radiated_power().item() == pytest.approx(poynting_flux(points, dipoles), rel=1e-5)
    assert solution.lost_power().item() == pytest.approx((resistance or 0.01278) * squared / 2, rel=1e-4)
    assert solution.lost_power(ct.Coupling(3)).item() == pytest.approx(1.5 * squared, rel=1e-6)
    if resistance:
        assert (solution.radiated_power() + solution.lost_power()).item() == pytest.approx(0.1, rel=1e-6)


@each_kind
def test_the_currents_cause_the_fields_and_rates_that_are_reported(kind):
    paths = {"scatterers": [[2.0, 1, 10]], "amplitudes": [1 + 0.5j]}
    problem = problem_on(build(kind), scatterers=ct.Scatterers(*paths.values()), power=1.0)
    solution = ct.RZF()(problem)
    points, dipoles, _ = moments(solution)
    places = np.array([*USERS, *EAVESDROPPERS, [0.2, 0.1, 0.5]])
    fields = (
        physics.responses(places, points, WAVELENGTH, **{k: np.array(v) for k, v in paths.items()}) @ dipoles
    )
    assert np.allclose(solution.field(places).numpy(), fields, rtol=1e-4, atol=1e-6)
    assert solution.wssr.item() == pytest.approx(physics.secrecy(fields[:3], NOISE, 1)[2], rel=1e-5)


@pytest.mark.parametrize(
    ("width", "height", "resistance"),
    [(0.3, 0.3, 0.0128), (0.3, 0.15, 1e-5), (0.01, 0.4, 1e-3), (0.2, 0.3, 300)],
)
def test_the_gram_matrix_is_within_its_stated_error(width, height, resistance):
    random = np.random.default_rng(0)
    reaches = [(distance, spread) for distance in (1e3, 20, 2, 0.4) for spread in (0.1, 3)]
    scenes = np.stack(
        [far * random.uniform([-wide, -wide, 0.5], [wide, wide, 1.5], (3, 3)) for far, wide in reaches]
    )
    directions = random.normal(size=(3, 3))
    points, areas = nodes(width, height, 30)
    root = np.linalg.cholesky(
        (mutual_resistance(points) * np.outer(areas, areas) ** 0.5 + resistance * np.eye(900)) / 2
    )
    values = np.concatenate([physics.responses(scene, points, WAVELENGTH, directions) for scene in scenes])
    whitened = np.linalg.solve(root, (values * areas**0.5).T).T.reshape(len(scenes), 3, -1)
    array = build("continuous", resistance, width=width, height=height)
    gram = ct.Problem.from_positions(array, scenes, power=1e-3, noise=1.0, polarization=directions).gram
    assert physics.gram_error(gram.numpy(), whitened @ whitened.conj().swapaxes(1, 2)) < 1e-6


def test_a_short_dipole_has_its_resistance_and_obeys_friis():
    length, distance, coupling = WAVELENGTH / 100, 300.0, ct.Coupling(1e-6)
    element = ct.DiscreteArray([[0, 0, 0]], frequency=FREQUENCY, element_area=length**2, coupling=coupling)
    patch = ct.ContinuousAperture(width=length, height=length, frequency=FREQUENCY, coupling=coupling)
    for array in (patch, element):
        problem = ct.Problem.from_positions(array, [[0, 0, distance]], power="30 dBm", noise="-90 dBm")
        received = 1.5 * (WAVELENGTH / (4 * math.pi * distance)) ** 2
        assert problem.snr.item() == pytest.approx(received / 1e-12, rel=5e-3)
    solution = ct.MRT()(problem)
    resistance = 2 * solution.radiated_power() / solution.antenna_currents().abs().square()
    assert resistance.item() == pytest.approx(80 * math.pi**2 / 100**2)


def test_the_default_is_copper_and_a_large_loss_removes_the_coupling():
    assert ct.Coupling().resistance_at(2.4e9) == pytest.approx(0.0128, rel=2e-3)
    for kind in KINDS:
        lossy, plain = (problem_on(build(kind, resistance)).gram for resistance in (2e9, None))
        assert physics.gram_error(1e9 * lossy.numpy(), plain.numpy()) < 1e-5


def test_a_resistance_matrix_gives_what_the_model_does_also_for_channels():
    grid = build("discrete")
    matrix = grid.element_area * mutual_resistance(grid.positions.numpy()) + 0.05 * np.eye(grid.num_ports)
    own = ct.Coupling(0.05, resistance_matrix=matrix)
    expected = ct.RZF()(problem_on(grid))
    placed = ct.RZF()(problem_on(ct.DiscreteArray.half_wavelength(**SIZE, coupling=own)))
    rows = problem_on(build("discrete", None)).channels
    given = ct.RZF()(ct.Problem.from_channels(rows[:2], rows[2:], power="20 dBm", noise=NOISE, coupling=own))
    for solution in (placed, given):
        assert torch.allclose(solution.antenna_currents(), expected.antenna_currents(), atol=1e-10)
    assert torch.allclose(placed.radiated_power(), expected.radiated_power())
    plain = ct.Problem.from_channels(rows[:2], rows[2:], power=1.0, noise=NOISE)
    score = given.evaluate(plain)
    assert torch.allclose(score.wssr, given.wssr)
    assert torch.allclose(score.power, given.antenna_currents().abs().square().sum(0))


def test_a_complex_resistance_matrix_prices_the_currents():
    random = torch.Generator().manual_seed(0)
    root, rows = (torch.randn(count, 4, dtype=torch.cdouble, generator=random) for count in (4, 2))
    matrix = root @ root.mH + torch.eye(4)
    coupling = ct.Coupling.from_config(ct.Coupling(resistance_matrix=matrix).config())
    solution = ct.MRT()(ct.Problem.from_channels(rows, power=2.0, noise=1.0, coupling=coupling))
    currents = solution.antenna_currents()
    assert (currents.mH @ matrix @ currents).trace().real.item() / 2 == pytest.approx(2.0)
    assert torch.allclose(rows @ currents, solution.problem.channels @ solution.precoder())


@each_kind
@pytest.mark.parametrize(("designed", "scored"), [(None, 0.05), (0.05, 7.0), (0.05, None)])
def test_the_same_currents_are_scored_with_another_resistance(kind, designed, scored):
    solution, truth = ct.RZF()(problem_on(build(kind, designed))), problem_on(build(kind, scored), power=0.03)
    squared = moments(solution)[2]
    taken = solution.radiated_power().item() + scored * squared / 2 if scored else squared
    score = solution.evaluate(truth)
    assert torch.allclose(score.rates, solution.rates, rtol=1e-5)
    assert score.power.sum().item() == pytest.approx(taken, rel=1e-5)
    rescaled = solution.evaluate(truth, rescale=True)
    quieter = solution.evaluate(solution.problem.replace(noise=NOISE * taken / 0.03))
    assert rescaled.power.sum().item() == pytest.approx(0.03)
    assert torch.allclose(rescaled.rates, quieter.rates, rtol=1e-4)
    with pytest.raises(ValueError, match="designed for"):
        solution.evaluate(problem_on(build(kind, scored, width=0.4)))


@each_kind
def test_gradients_reach_the_receivers_and_the_placement(kind):
    def gram(users, center):
        return problem_on(build(kind, center=center), users).gram / 1e3

    inputs = torch.tensor(USERS).double(), torch.zeros(3).double()
    assert torch.autograd.gradcheck(gram, [x.requires_grad_() for x in inputs], rtol=1e-3, fast_mode=True)


def test_gradients_reach_the_antennas_of_a_symmetric_grid_and_moving_them_counts():
    square = torch.tensor([[x, y, 0.0] for x in (0, 0.04) for y in (0, 0.04, 0.08)]).double().requires_grad_()

    def channels(positions):
        return problem_on(ct.DiscreteArray(positions, frequency=FREQUENCY, coupling=ct.Coupling())).channels

    assert torch.autograd.gradcheck(channels, [square], fast_mode=True)
    array = ct.DiscreteArray(square.detach(), frequency=FREQUENCY, coupling=ct.Coupling())
    problem_on(array)
    array.positions *= 1.5
    assert torch.allclose(problem_on(array).channels, channels(array.positions.clone()))


@each_kind
def test_single_precision_empty_batches_and_pickles(kind):
    array = build(kind, 0.0128)
    exact = ct.RZF()(problem_on(array))
    single = ct.RZF()(problem_on(pickle.loads(pickle.dumps(array)), torch.tensor(USERS)))
    assert single.wssr.dtype == torch.float32 and single.wssr.item() == pytest.approx(
        exact.wssr.item(), rel=1e-4
    )
    assert single.radiated_power().item() == pytest.approx(exact.radiated_power().item(), rel=1e-4)
    assert ct.RZF()(problem_on(array, torch.zeros(0, 2, 3).double())).radiated_power().shape == (0,)
    assert array.same_as(build(kind, 0.0128)) and not array.same_as(build(kind, None))


def test_overlapping_elements_warn_but_touching_ones_do_not():
    line = [[0, 0.02 * step, 0] for step in range(5)]
    with pytest.warns(ct.OverlapWarning, match="element_area=0.0003"):
        ct.DiscreteArray(line, frequency=FREQUENCY)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ct.DiscreteArray(line, frequency=FREQUENCY, element_area=0.02**2)


def own_matrix(values):
    return ct.Coupling(resistance_matrix=values)


@pytest.mark.parametrize(
    ("message", "attempt"),
    [
        ("surface_resistance must be finite and positive", lambda: ct.Coupling(0)),
        ("surface_resistance must be finite and positive", lambda: ct.Coupling("-1 ohm")),
        ("rounding", lambda: ct.Coupling(1e-12)),
        ("megohms", lambda: ct.Coupling("1 MΩ")),
        ("positive definite", lambda: own_matrix([[1, 2], [2, 1]])),
        ("impedance matrix", lambda: own_matrix([[73 + 42j, 1], [1, 73 + 42j]])),
        ("shape", lambda: own_matrix([1, 2])),
        ("20 antennas", lambda: ct.DiscreteArray.half_wavelength(**SIZE, coupling=own_matrix([[1]]))),
        ("no antennas", lambda: ct.ContinuousAperture(**SIZE, coupling=own_matrix([[1]]))),
        ("must be a Coupling", lambda: ct.ContinuousAperture(**SIZE, coupling=0.1)),
        ("24 by 24", lambda: build("continuous", width=4, height=4)),
        ("coupled antennas", lambda: build("discrete", width=5, height=5)),
        ("with a coupling the budget is a power", lambda: problem_on(build("discrete"), power="100 mA2")),
        ("give the array a coupling", lambda: problem_on(build("discrete", None), power="30 dBm")),
        (
            "needs a resistance_matrix",
            lambda: ct.Problem.from_channels([[1]], power=1, noise=1, coupling=ct.Coupling()),
        ),
    ],
)
def test_bad_input_is_named(message, attempt):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


def test_currents_move_to_another_coupling_as_currents():
    solution = ct.RZF()(problem_on(build("discrete")))
    moved = ct.Solution.from_solution(problem_on(build("discrete", 7.0), power=10.0), solution)
    assert torch.allclose(moved.antenna_currents(), solution.antenna_currents())
    with pytest.raises(ValueError, match="evaluate"):
        ct.Solution.from_solution(
            problem_on(build("continuous", 7.0)), ct.RZF()(problem_on(build("continuous")))
        )
