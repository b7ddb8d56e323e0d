import numpy as np
import pytest
import torch
from scipy import stats

import capatorch as ct
from capatorch.training import BeamformingData

FADING = {"kind": "fading", "num_users": 2, "num_eavesdroppers": 1, "num_antennas": 3}


def draw(scenario, count, batch_size=1):
    data = BeamformingData(scenario, batch_size=batch_size, batches_per_epoch=count)
    return [batch.problem for batch in data.train_dataloader()]


@pytest.mark.parametrize("law", ["uniform", "log_uniform"])
def test_a_whole_range_includes_both_ends(law):
    problems = draw(FADING | {"num_users": {law: [2, 4]}}, 40)
    assert {problem.num_users for problem in problems} == {2, 3, 4}


def test_geometry_is_drawn_anew_for_each_batch():
    scenario = {"num_users": 1, "width": {"uniform": [0.2, 0.4]}, "frequency": {"choice": [1e9, 2e9]}}
    arrays = [problem.links.array for problem in draw(scenario, 12)]
    assert {array.frequency for array in arrays} == {1e9, 2e9}
    assert len({array.width for array in arrays}) == 12
    assert all(0.2 <= array.width <= 0.4 for array in arrays)


def test_power_is_log_uniform_within_a_batch():
    (problem,) = draw(FADING | {"power": {"log_uniform": [1e-2, 1e3]}}, 1, 2000)
    assert stats.kstest(problem.power.numpy(), stats.loguniform(1e-2, 1e3).cdf).pvalue > 0.01


def test_weights_are_equal_or_random_sample_by_sample():
    (problem,) = draw(FADING | {"weights": {"choice": ["equal", "random"]}}, 1, 1000)
    weights = problem.weights
    assert (weights == 1).all(-1).double().mean() == pytest.approx(0.5, abs=0.06)
    torch.testing.assert_close(weights.mean(-1), torch.ones(1000, dtype=weights.dtype))
    assert 5 < (weights.amax(-1) / weights.amin(-1)).max() <= 10


def test_parts_are_picked_in_proportion():
    problems = draw([FADING | {"proportion": 3}, FADING | {"num_users": 1}], 300)
    assert np.mean([problem.num_users == 2 for problem in problems]) == pytest.approx(0.75, abs=0.08)


def test_scenario_objects_and_the_order_of_keys_change_nothing():
    settings = {"num_users": 2, "weights": (1.0, 3.0), "z_range": (5.0, 6.0)}
    (problem,) = draw(ct.Scenario(**settings), 1, 4)
    assert problem.weights.tolist() == [[1, 3]] * 4
    assert ((problem.links.positions[..., 2] - 5.5).abs() <= 0.5).all()
    random = FADING | {"power": {"uniform": [1, 2]}, "rician_factor": {"uniform": [0, 5]}}
    assert torch.equal(draw(random, 1)[0].gram, draw(dict(reversed(random.items())), 1)[0].gram)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"users": 3}, "no setting 'users'"),
        ({"num_antennas": 3}, "kind positions has no setting"),
        ({"kind": "rayleigh"}, "kind must be one of"),
        ({"power": [1e-5, 1e-1]}, "power.*uniform"),
        ({"power": {"normal": [0, 1]}}, "distribution of power"),
        ({"power": {"log_uniform": [0, 1]}}, "power"),
        ({"power": {"uniform": [2, 1]}}, "low ≤ high"),
        ({"power": {"choice": [1, -1]}}, "power must be"),
        ({"num_users": {"uniform": [1.5, 3]}}, "whole number"),
        ({"num_users": {"uniform": [2, 999]}}, "over the limit"),
        ({"num_users": {"uniform": [2, 3]}, "weights": [1, 2]}, "2 entries for 3 users"),
        ({"weights": "uneven"}, "'equal', 'random'"),
        ({"proportion": 0}, "proportion"),
        ([], "empty"),
        ("paper", "scenario must be"),
    ],
)
def test_mistakes_are_refused_before_any_batch(scenario, message):
    with pytest.raises((ValueError, TypeError), match=message):
        BeamformingData(scenario)


def test_the_model_is_drawn_for_each_batch_with_coalitions_for_any_number_of_eavesdroppers():
    scenario = FADING | {
        "num_eavesdroppers": {"uniform": [0, 5]},
        "collusion": {"choice": ["all", "random", "random"]},
        "cancels_interference": {"choice": [True, False]},
        "artificial_noise": {"choice": [True, False]},
        "objective": {"choice": ["max_min", {"name": "min_power", "floors": {"uniform": [1, 2]}}]},
    }
    problems = draw(scenario, 150)
    assert len({(problem.threat.cancels_interference, problem.artificial_noise) for problem in problems}) == 4
    floors = [
        problem.objective.floors.max().item() for problem in problems if problem.objective.name != "max_min"
    ]
    assert 50 < len(set(floors)) < 100 and min(floors) >= 1 and max(floors) <= 2
    counts = {
        (problem.num_eavesdroppers, len(set(problem.threat.collusion)))
        for problem in problems
        if problem.threat.collusion != "all"
    }
    assert counts == {(0, 0), (1, 1), (2, 1), (2, 2), (3, 2), (4, 2), (4, 3), (5, 2), (5, 3), (5, 4)}


def test_lists_and_mappings_are_plain_values_of_the_model():
    model = {"num_eavesdroppers": 3, "collusion": [0, 1, 1], "objective": "min_power", "floors": [1, 2]}
    (problem,) = draw(FADING | model, 1)
    assert (problem.threat.collusion, problem.objective.floors.tolist()) == ((0, 1, 1), [[1, 2]])
    efficiency = {"name": "energy_efficiency", "circuit_power": {"choice": ["30 dBm"]}}
    assert draw(FADING | {"objective": efficiency}, 1)[0].objective.circuit_power == 1


@pytest.mark.parametrize("law", ["uniform", "log_uniform"])
def test_a_range_of_decibels_is_uniform_in_decibels(law):
    (problem,) = draw(FADING | {"power": {law: ["-10 dBm", "30 dBm"]}, "noise": "-90dBm"}, 1, 2000)
    assert stats.kstest(10 * problem.power.log10().numpy(), stats.uniform(-40, 40).cdf).pvalue > 0.01
    assert problem.noise.max().item() == pytest.approx(1e-12, abs=0)


def test_a_costly_part_can_train_on_smaller_batches():
    scenario = [FADING, FADING | {"num_users": 1, "batch_scale": 0.25}]
    assert {(problem.num_users, len(problem)) for problem in draw(scenario, 12, 8)} == {(2, 8), (1, 2)}
    assert sum(len(batch.problem) for batch in BeamformingData(scenario).val_dataloader()) == 256
