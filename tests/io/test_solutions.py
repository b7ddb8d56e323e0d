import csv

import numpy as np
import pytest
import scipy.io
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import capatorch as ct
from capatorch.io import load_solution, read_problem, save_solution
from capatorch.io.solutions import FORMAT_VERSION
from tests.io.files import EXAMPLES, SAMPLES, channels, positions, round_trip

both_formats = pytest.mark.parametrize("suffix", [".npz", ".mat"])
SIZE = {"width": 0.25, "height": 0.2, "frequency": 2.4e9, "speed_of_light": 2.99e8, "impedance": 376.0}
ARRAYS = {
    "continuous": ct.ContinuousAperture(**SIZE),
    "fourier": ct.FourierAperture(**SIZE, order=12),
    "discrete": ct.DiscreteArray([[0, 0, 0], [0.1, 0, 0.01]], frequency=3e9, element_area=0.002),
}


def sample_problem(array=ARRAYS["fourier"]):
    """The stored samples hold this problem, so it must not change."""
    return ct.Problem.from_positions(
        array,
        [[[1, 2, 20], [-3, 1, 25]], [[4, 0, 18], [0, -2, 22]]],
        [[2, -4, 16]],
        power=[1e-3, 2e-3],
        noise=[4e-3, 5e-3, 6e-3],
        weights=[1, 2],
        polarization=[[0, 1, 0], [1, 1, 0], [0, 2, 1]],
        scatterers=ct.Scatterers([[5, 5, 10]], [1 + 2j]),
    )


def sample_of_version_2():
    """Stored too."""
    array = ct.DiscreteArray(
        np.eye(4, 3) / 10, frequency=3e9, center=[1, 2, -3], normal=[0, 1, 2], up=[1, 0, 0]
    )
    objective = ct.objectives.MinPower([[0, 0], [1, 50]])
    model = {"threat": ct.Threat([7], False), "artificial_noise": True, "objective": objective}
    return ct.Solution.from_precoder(sample_problem(array).replace(**model), np.eye(4, 3) + 0.5j)


@both_formats
@pytest.mark.parametrize("kind", ARRAYS)
def test_a_scene_loads_back_whole(tmp_path, suffix, kind, device):
    problem = sample_problem(ARRAYS[kind])
    solution = ct.FPBCD(max_iterations=3)(problem.to(device), history=True)
    loaded, solution = round_trip(solution, tmp_path / f"s{suffix}"), solution.to("cpu")
    assert loaded.problem.links.array.same_as(ARRAYS[kind])
    assert getattr(loaded.problem.links.array, "order", None) == getattr(ARRAYS[kind], "order", None)
    assert_close(loaded.field([[0, 1, 9]]), solution.field([[0, 1, 9]]))
    assert_close(loaded.evaluate(problem).wssr, solution.wssr)
    if kind != "discrete":
        assert_close(loaded.currents([[0.05, 0.02]]), solution.currents([[0.05, 0.02]]))
    if kind != "continuous":
        assert_close(loaded.precoder(), solution.precoder())


@both_formats
@pytest.mark.parametrize("batch", [(), (1,), (3,), (0,), (2, 1), (1, 3), (2, 0, 3)], ids=str)
@pytest.mark.parametrize("sizes", [(1, 1), (2, 3)], ids=str)
def test_any_batch_shape(tmp_path, suffix, batch, sizes):
    problem = ct.Problem.from_channels(channels(*batch, *sizes), power=1, noise=1)
    loaded = round_trip(ct.RZF()(problem, history=True), tmp_path / f"s{suffix}")
    assert_close(loaded.problem.links.values, problem.links.values)


@both_formats
def test_single_precision_gradients_and_a_failed_sample(tmp_path, suffix):
    gram = torch.eye(2).repeat(2, 1, 1).requires_grad_()
    problem = ct.Problem.from_gram(gram, num_users=1, power=[1, np.nan], noise=1, validate=False)
    loaded = round_trip(ct.MRT()(problem), tmp_path / f"s{suffix}")
    assert loaded.status.tolist() == [ct.Status.CONVERGED, ct.Status.FAILED]
    assert loaded.problem.links is None


def test_a_matlab_user_can_check_the_rates_from_the_precoder(tmp_path):
    users, eavesdroppers = channels(3, 4, 8), channels(3, 2, 8, seed=1)
    problem = ct.Problem.from_channels(users, eavesdroppers, power=2, noise=0.5)
    save_solution(ct.RZF()(problem), tmp_path / "s.mat")
    stored = scipy.io.loadmat(tmp_path / "s.mat")
    assert stored["wssr"].shape == (1, 3)
    for drop in range(3):
        precoder = stored["precoder"][:, :, drop]
        gains, leaks = abs(users[drop] @ precoder) ** 2, abs(eavesdroppers[drop] @ precoder) ** 2
        signal = gains.diagonal()
        assert_allclose(stored["rates"][:, drop], np.log2(1 + signal / (gains.sum(1) - signal + 0.5)))
        assert_allclose(stored["leakage"][:, drop], np.log2(1 + leaks.sum(0) / 0.5))
        assert_allclose(stored["user_power"][:, drop], (abs(precoder) ** 2).sum(0))


def test_rates_as_csv(tmp_path):
    # Orthogonal users with gains 3 and 7 at unit power each: 2 and 3 bit/s/Hz.
    problem = ct.Problem.from_gram(np.diag([3.0, 7.0]), num_users=2, power=2, noise=1, weights=[1, 2])
    save_solution(ct.MRT()(problem), tmp_path / "rates.csv")
    header, *rows = csv.reader((tmp_path / "rates.csv").read_text(encoding="utf-8").splitlines())
    assert (
        ",".join(header)
        == "drop,user,name,weight,rate,leakage,secrecy_rate,power,wssr,status,value,artificial_noise_power"
    )
    assert [row[:3] + row[9:10] for row in rows] == [["1", user, "", "converged"] for user in "12"]
    figures = np.array([row[3:9] + row[10:] for row in rows], float)
    assert_allclose(figures, [[1, 2, 0, 2, 1, 8, 8, 0], [2, 3, 0, 3, 1, 8, 8, 0]])


@both_formats
def test_version_1_still_loads(suffix):
    solution, problem = load_solution(SAMPLES / f"solution_v1{suffix}"), sample_problem()
    assert solution.problem.is_paper_model
    assert_close(solution.value, solution.wssr)
    for name in ("gram", "power", "noise", "weights"):
        assert_close(getattr(solution.problem, name), getattr(problem, name))
    assert_close(solution.evaluate(problem).rates, solution.rates)
    assert_close(solution.precoder().abs().square().sum(-2), solution.power)
    assert (solution.history.shape, solution.iterations.tolist()) == ((2, 4), [3, 3])


@both_formats
def test_version_2_still_loads(suffix):
    solution, expected = load_solution(SAMPLES / f"solution_v2{suffix}"), sample_of_version_2()
    for name in ("rates", "leakage", "value", "status", "artificial_noise_power", "given_precoder"):
        assert_close(getattr(solution, name), getattr(expected, name))
    assert (solution.problem.threat, solution.problem.artificial_noise) == (ct.Threat([7], False), True)
    assert solution.problem.objective.floors.tolist() == [[0, 0], [1, 50]]
    assert solution.problem.links.array.same_as(expected.problem.links.array)
    assert_close(
        solution.field([[0, 1, 9]], artificial_noise=True), expected.field([[0, 1, 9]], artificial_noise=True)
    )


@both_formats
@pytest.mark.parametrize("batch", [(), (2, 1)], ids=str)
@pytest.mark.parametrize(
    "model",
    [
        {"threat": ct.Threat("none", False), "objective": ct.objectives.MaxMin()},
        {"threat": ct.Threat([3, 0, 3]), "objective": ct.objectives.ProportionalFair()},
        {"objective": ct.objectives.EnergyEfficiency(circuit_power=0.5)},
        {"objective": ct.objectives.MinPower([0.1, 30])},
    ],
    ids=lambda model: model["objective"].name,
)
def test_the_model_and_the_noise_load_back(tmp_path, suffix, batch, model):
    rows = channels(*batch, 2, 6), channels(*batch, 3, 6, seed=1)
    problem = ct.Problem.from_channels(*rows, power=9, noise=1, artificial_noise=True, **model)
    solution = ct.Solution.from_coefficients(problem, np.eye(5, 4) + 0.1j)
    loaded = round_trip(solution, tmp_path / f"s{suffix}")
    assert (loaded.problem.threat, loaded.problem.artificial_noise) == (problem.threat, True)
    assert type(loaded.problem.objective) is type(problem.objective)
    assert_close(vars(loaded.problem.objective), vars(problem.objective))
    assert_close(loaded.evaluate(loaded.problem).value, solution.value)
    assert_close(loaded.artificial_noise_precoder(), solution.artificial_noise_precoder())


@both_formats
def test_a_precoder_keeps_the_part_that_no_receiver_hears(tmp_path, suffix):
    problem = ct.Problem.from_channels([[1.0, 0]], power=5, noise=1)
    loaded = round_trip(ct.Solution.from_precoder(problem, [[1.0], [2.0]]), tmp_path / f"s{suffix}")
    assert loaded.precoder().tolist() == [[1], [2]]
    assert_allclose(loaded.evaluate(ct.Problem.from_channels([[0, 1.0]], power=5, noise=1)).wssr, np.log2(5))


@both_formats
def test_map_coordinates_keep_their_phases_in_single_precision(tmp_path, suffix):
    center = [4.5e5, 5.4e6, 25]
    array = ct.FourierAperture(**SIZE, center=center)
    problem = ct.Problem.from_positions(array, positions(3) + center, power=1e-4, noise=1e-2).to(
        torch.complex64
    )
    solution = ct.RZF()(problem)
    loaded = round_trip(solution, tmp_path / f"s{suffix}")
    assert loaded.problem.links.positions.dtype == torch.float32
    assert_close(loaded.precoder(), solution.precoder())


def rate_less_cost(secrecy_rates, power):
    return secrecy_rates.sum(-1) - 100 * power


def test_a_custom_objective_is_named_but_never_imported(tmp_path):
    custom, path = ct.objectives.Custom(rate_less_cost), tmp_path / "s.npz"
    solution = ct.RZF()(sample_problem().replace(objective=custom))
    loaded = round_trip(solution, path)
    for needs_it in (lambda: loaded.evaluate(loaded.problem), lambda: read_problem(path)):
        with pytest.raises(ValueError, match=r"rate_less_cost, and a file holds no code.*`objective=`"):
            needs_it()
    assert_close(ct.RZF()(read_problem(path, objective=custom)).value, solution.value)
    assert_close(load_solution(path, objective=custom).value, solution.value)
    with pytest.raises(ValueError, match="holds its own objective"):
        load_solution(SAMPLES / "solution_v2.npz", objective=custom)
    save_solution(loaded, path)
    assert np.load(path)["objective_function"] == f"{__name__}.rate_less_cost"


def test_a_solution_keeps_the_model_that_options_do_not_change():
    problem = read_problem(SAMPLES / "solution_v2.npz", collusion="all", power="3 mA2")
    assert (problem.threat, problem.artificial_noise) == (ct.Threat("all", False), True)
    assert (problem.objective.name, problem.power.tolist()) == ("min_power", [3e-6] * 2)


@both_formats
def test_we_write_the_variables_of_the_current_sample(tmp_path, suffix):
    sample = SAMPLES / f"solution_v{FORMAT_VERSION}{suffix}"
    save_solution(load_solution(sample), tmp_path / sample.name, num_draws=40)
    load = np.load if suffix == ".npz" else scipy.io.loadmat
    old, new = dict(load(sample)), dict(load(tmp_path / sample.name))
    for name in (name for name in old if not name.startswith("__")):
        assert (new[name].shape, new[name].dtype) == (old[name].shape, old[name].dtype), name


def test_a_solution_is_also_an_input():
    problem = read_problem(SAMPLES / "solution_v1.mat", power=5e-3)
    assert_close(problem.snr, sample_problem().replace(power=5e-3).snr)
    with pytest.raises(ValueError, match="does not apply to a saved solution"):
        read_problem(SAMPLES / "solution_v1.mat", frequency=3e9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": FORMAT_VERSION + 1, "gram": None}, "upgrade capatorch"),
        ({"format_version": 0.5}, "whole number"),
        ({"format": "something else"}, "not a saved solution"),
        ({"coefficients": None}, "'coefficients' is missing"),
        ({"frequency": None}, "'frequency' is missing"),
        ({"rates": np.ones((2, 3))}, "rates has shape"),
        ({"batch_shape": [5]}, "does not fit"),
        ({"batch_shape": [np.nan]}, "not a shape"),
        ({"status": [0, 99]}, "status holds"),
        ({"array": "ring"}, "unknown array"),
        ({"format_version": 2}, "'collusion' is missing"),
        ({"wssr": np.array([None, None])}, "never loaded"),
    ],
)
def test_newer_and_damaged_files(tmp_path, changes, message):
    variables = dict(np.load(SAMPLES / "solution_v1.npz")) | changes
    np.savez(tmp_path / "s.npz", **{name: value for name, value in variables.items() if value is not None})
    with pytest.raises(ValueError, match=rf"s\.npz: .*{message}"):
        load_solution(tmp_path / "s.npz")


@both_formats
def test_no_truncated_file_loads(tmp_path, suffix):
    data, path = (SAMPLES / f"solution_v1{suffix}").read_bytes(), tmp_path / f"s{suffix}"
    # MATLAB's variables start at multiples of 8, so this also cuts exactly between them.
    for length in [*range(0, len(data), 296), *range(len(data) - 400, len(data), 8)]:
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"truncated|empty|not a"):
            load_solution(path)


def test_an_input_is_not_a_solution():
    with pytest.raises(ValueError, match="not a saved solution; read_problem"):
        load_solution(EXAMPLES / "channels.mat")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, *_, **__):
        file.write(b"PK")
        raise OSError("No space left on device")

    (tmp_path / "s.npz").write_bytes(b"old")
    monkeypatch.setattr(np.lib.format, "write_array", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        save_solution(load_solution(SAMPLES / "solution_v1.npz"), tmp_path / "s.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    class Tapered(ct.ContinuousAperture):
        pass

    solution = ct.MRT()(ct.Problem.from_positions(Tapered(**SIZE), positions(2), power=1e-4, noise=1))
    with pytest.raises(TypeError, match="Tapered could not be loaded"):
        save_solution(solution, tmp_path / "s.npz")
    with pytest.raises(ValueError, match=r"\.npz, \.mat or \.csv"):
        save_solution(solution, tmp_path / "s.pt")
