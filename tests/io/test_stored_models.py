"""What version 3 of a saved solution added: constraints, uncertainty, antennas, panels and coupling."""

import csv

import numpy as np
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import capatorch as ct
from capatorch.constraints import Custom, PerAntenna, PerGroup, ReceivedPower, SecrecyRate
from capatorch.io import load_solution, read_problem, save_solution
from capatorch.uncertainty import Anywhere, ChannelError, PositionError
from tests.io.files import SAMPLES, channels, positions, round_trip

both_formats = pytest.mark.parametrize("suffix", [".npz", ".mat"])
WAVE = {"frequency": 2.4e9}
SMALL = {"width": 0.2, "height": 0.15, **WAVE}
PROBE = [[0.5, 1, 9]]


def sample_of_version_3():
    """The stored samples hold this solution, so it must not change."""
    antennas, coupling = np.eye(2, 3) / 10, ct.Coupling(0.5)
    panels = [ct.DiscreteArray(antennas, center=[x, 0, 0], coupling=coupling, **WAVE) for x in (-1, 1)]
    problem = ct.Problem.from_positions(
        ct.Panels(panels),
        [[[1, 2, 20], [-3, 1, 25]], [[4, 0, 18], [0, -2, 22]]],
        [[2, -4, 16]],
        power=[1, 2],
        noise=1e-4,
        user_array=ct.DiscreteArray(antennas, normal=[0, 0, -1], **WAVE),
        streams=1,
        artificial_noise=True,
        constraints=[
            PerGroup([[0.2, 1], [1, 0.3]]),
            ReceivedPower(positions=PROBE, at_most=1),
            SecrecyRate([0, 9]),
        ],
        uncertainty=PositionError(users=[0.1, 0.2], eavesdroppers=0.5),
        outage=0.1,
    )
    return ct.Solution.from_precoder(problem, np.eye(4, 3) + 0.5j)


def assert_same_model(loaded, solution):
    for name in ("outage", "user_antennas", "eavesdropper_antennas", "streams", "threat"):
        assert getattr(loaded.problem, name) == getattr(solution.problem, name)
    new, old = ([each.problem.uncertainty, *each.problem.constraints] for each in (loaded, solution))
    assert list(map(type, new)) == list(map(type, old))
    assert_close(*([vars(part) for part in parts if part] for parts in (new, old)), rtol=0, atol=0)
    assert_close(loaded.constraint_usage(), solution.constraint_usage())
    if solution.problem.uncertainty is not None:
        assert_close(loaded.delivered(8).secrecy_rates, solution.delivered(8).secrecy_rates)


@both_formats
def test_version_3_still_loads(suffix):
    solution, expected = load_solution(SAMPLES / f"solution_v3{suffix}"), sample_of_version_3()
    for name in ("rates", "leakage", "wssr", "status", "artificial_noise_power", "given_precoder"):
        assert_close(getattr(solution, name), getattr(expected, name))
    assert solution.problem.links.array.same_as(expected.problem.links.array)
    assert_close(solution.evaluate(expected.problem).rates, solution.rates)
    assert_close(solution.field(PROBE), expected.field(PROBE))
    assert_same_model(solution, expected)


@both_formats
@pytest.mark.parametrize("batch", [(), (1,), (3,), (2, 1)], ids=str)
def test_channels_under_every_addition(tmp_path, suffix, batch):
    root = channels(5, 5)
    limits = [
        PerAntenna(1 + abs(channels(*batch, 5))),
        PerGroup(2.0, labels=[7, 7, 0, 0, 0]),
        ReceivedPower(channels=channels(*batch, 1, 5), at_least=0.1, at_most=9),
    ]
    problem = ct.Problem.from_channels(
        channels(*batch, 4, 5),
        channels(*batch, 3, 5, seed=1),
        power=9,
        noise=[1, 2, 3],
        user_antennas=2,
        eavesdropper_antennas=3,
        coupling=ct.Coupling(resistance_matrix=root @ root.conj().T),
        constraints=limits,
        uncertainty=ChannelError(user_variance=[0.1, 0.2], eavesdropper_covariance=root.conj().T @ root),
    )
    solution = ct.Solution.from_precoder(problem, channels(5, 4))
    loaded = round_trip(solution, tmp_path / f"s{suffix}", num_draws=4)
    assert_same_model(loaded, solution)
    assert_close(loaded.antenna_currents(), solution.antenna_currents())


@pytest.mark.parametrize(("suffix", "dtype"), [(".npz", torch.complex64), (".mat", torch.complex128)])
@pytest.mark.parametrize("panels", [False, True])
def test_currents_outside_the_receivers_span(tmp_path, suffix, dtype, panels):
    apertures = [ct.ContinuousAperture(center=[x, 0, 0], **SMALL) for x in (0, 1)]
    box = Anywhere(x_range=(-1, 1.5), y_range=(-1, 1), z_range=(15, 16), directions=2)
    problem = ct.Problem.from_positions(
        ct.Panels(apertures) if panels else ct.ContinuousAperture(**SMALL),
        *torch.tensor(positions(2, 3), dtype=dtype.to_real()).tensor_split((2,), 1),
        power=1e-3,
        noise=1e-3,
        constraints=[ReceivedPower(positions=PROBE, at_most=1e-4), *[PerGroup(4e-4)] * panels],
        uncertainty=None if panels else box,
    )
    solution = ct.AcceleratedFP(max_iterations=2)(problem)
    loaded = round_trip(solution, tmp_path / f"s{suffix}", num_draws=4)
    assert (loaded.sources.by_panel, solution.given_precoder.shape[-2] > 3) == (panels, True)
    assert_close(loaded.field([[3, 1, 7]]), solution.field([[3, 1, 7]]))
    assert_same_model(loaded, solution)


@both_formats
def test_a_link_between_apertures(tmp_path, suffix):
    array = ct.ContinuousAperture(coupling=ct.Coupling(), **SMALL)
    ends = {"user_array": ct.ContinuousAperture(**SMALL), "user_antennas": 2}
    solution = ct.RZF()(ct.Problem.from_positions(array, [[0, 0, 1]], [[1, 0, 2]], power=1, noise=1, **ends))
    loaded = round_trip(solution, tmp_path / f"s{suffix}")
    assert_close(loaded.problem.links.gram(), solution.problem.gram)
    assert_close(loaded.radiated_power(), solution.radiated_power())


def test_the_estimates_figures_do_not_pass_for_delivered_ones(tmp_path):
    errors = ChannelError(eavesdropper_covariance=np.eye(4))
    problem = ct.Problem.from_channels(channels(3, 2, 4), channels(3, 1, 4, seed=1), power=9, noise=1)
    solution = ct.Solution.from_solution(problem.replace(uncertainty=errors, outage=0.2), ct.ZF()(problem))
    truths = solution.delivered(50, seed=3)
    for suffix in (".mat", ".csv"):
        save_solution(solution, tmp_path / f"s{suffix}", num_draws=50, seed=3)
    stored = scipy.io.loadmat(tmp_path / "s.mat")
    assert not stored.keys() & {"rates", "leakage", "secrecy_rates", "wssr", "value"}
    assert_allclose(stored["estimated_wssr"][0], solution.wssr)
    assert_allclose(stored["delivered_secrecy_rates"].T, np.quantile(truths.secrecy_rates, 0.2, 0))
    assert stored["uncertainty_eavesdropper_covariance"].shape == (1, 4, 4)  # Once, and not for each drop.
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text(encoding="utf-8").splitlines()))
    assert_allclose([float(row["secrecy_rate"]) for row in rows], truths.quantile(0.2).flatten())
    assert_allclose([float(row["leakage"]) for row in rows], truths.leakage.mean(0).flatten())
    assert rows[0]["rates_are"] == "delivered at 20 % outage"


def first_antenna(precoder, fields):
    return precoder[..., 0, :].abs().square().sum(-1)


class Gentle(PerAntenna):
    pass


class PhaseNoise(ct.uncertainty.Uncertainty):
    def draw(self, problem, draws):
        return problem.channels * torch.exp(0.1j * draws.normal(problem.channels.real))


class Deaf(ct.Threat):
    def covers(self, own):
        return 1 - own


class Doubled(ct.objectives.SumRate):
    def value(self, secrecy_rates, power, weights):
        return 2 * secrecy_rates.sum(-1)


@pytest.mark.parametrize(
    ("option", "part", "name"),
    [
        ("constraints", [SecrecyRate(0.1), Custom(first_antenna, at_most=[5.0])], "first_antenna"),
        ("constraints", [Gentle(1.0)], "Gentle"),
        ("uncertainty", PhaseNoise(), "PhaseNoise"),
        ("threat", Deaf(), "Deaf"),
        ("objective", Doubled(), "Doubled"),
    ],
)
def test_code_of_your_own_is_named_and_asked_for(tmp_path, option, part, name):
    def use(solution):
        delivered = solution.delivered(4) if option == "uncertainty" else solution.evaluate(solution.problem)
        return delivered.value, solution.constraint_usage()

    problem = ct.Problem.from_channels(channels(2, 2, 4), channels(2, 1, 4, seed=1), power=9, noise=1)
    solution, path = (
        ct.Solution.from_precoder(problem.replace(**{option: part}), np.eye(4, 2)),
        tmp_path / "s.mat",
    )
    loaded = round_trip(round_trip(solution, path), path)
    for needs_it in (lambda: use(loaded), lambda: read_problem(path)):
        with pytest.raises(ValueError, match=f"{name}, and a file holds no code.*`{option}=`"):
            needs_it()
    assert_close(use(load_solution(path, **{option: part})), use(solution))
    assert_close(
        use(ct.Solution.from_precoder(read_problem(path, **{option: part}), np.eye(4, 2))), use(solution)
    )


def test_a_saved_model_can_be_changed_or_removed():
    path = SAMPLES / "solution_v3.npz"
    problem = read_problem(path, power="30 dBm", outage=0.3, streams=2)
    assert (problem.power.tolist(), problem.outage, problem.streams, len(problem.constraints)) == (
        [1, 1],
        0.3,
        2,
        3,
    )
    problem = read_problem(path, constraints="none", uncertainty="none")
    assert (problem.constraints, problem.uncertainty, problem.outage) == ((), None, None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraint2": None}, "'constraint2' is missing"),
        ({"constraint1": "peak"}, "constraint1 is 'peak'"),
        ({"constraint1_power": -np.ones((2, 2))}, "must be positive"),
        ({"uncertainty": None}, "is missing"),
        ({"panel2_array": None}, "'panel2_array' is missing"),
        ({"user_array": None}, "needs a user_array"),
        ({"streams": 2}, "numbers of streams"),
        ({"user_antennas": 0}, "user_antennas must be"),
        ({"given_precoder": np.ones((2, 5, 3))}, "given_precoder does not fit"),
    ],
)
def test_damaged_files(tmp_path, changes, message):
    variables = dict(np.load(SAMPLES / "solution_v3.npz")) | changes
    np.savez(tmp_path / "s.npz", **{name: value for name, value in variables.items() if value is not None})
    with pytest.raises(ValueError, match=rf"s\.npz: .*{message}"):
        load_solution(tmp_path / "s.npz")
