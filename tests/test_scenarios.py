import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import capatorch as ct


def fading_channels(drops=2000, **options):
    return (
        ct.FadingScenario(num_users=2, num_eavesdroppers=1, num_antennas=4, **options)
        .sample(drops)
        .links.values.numpy()
    )


def test_the_defaults_are_the_papers():
    problem = ct.Scenario().sample(1)[0]
    assert (problem.num_users, problem.num_eavesdroppers, problem.power.item()) == (8, 3, 1e-5)
    assert problem.noise.tolist() == [5.6e-3] * 11
    assert problem.links.array.same_as(ct.ContinuousAperture(width=0.5, height=0.5, frequency=2.4e9))


def test_positions_are_uniform_and_independent():
    positions = torch.cat(ct.Scenario().sample_positions(2000), 1).numpy()
    for axis, (low, span) in enumerate([(-5, 10), (-5, 10), (15, 15)]):
        assert stats.kstest(positions[..., axis].ravel(), stats.uniform(low, span).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(positions.reshape(2000, -1).T) - np.eye(33)).max() < 0.1


def test_more_drops_or_receivers_extend_a_draw():
    users, eavesdroppers = ct.Scenario(num_users=2, num_eavesdroppers=1).sample_positions(3, seed=7)
    more = ct.Scenario(array="discrete", num_scatterers=1).sample(5, seed=7).links.positions
    assert torch.equal(more[:3, :2], users) and torch.equal(more[:3, 8:9], eavesdroppers)


@pytest.mark.parametrize("scenario", [ct.Scenario(num_scatterers=1), ct.FadingScenario(rician_factor=2)])
def test_only_the_seed_decides_the_drops(scenario, device):
    state = torch.get_rng_state()
    first = scenario.sample(3, seed=1)
    assert torch.equal(state, torch.get_rng_state())
    assert_close(scenario.sample(3, seed=1, device=device).gram.cpu(), first.gram)
    assert not torch.allclose(scenario.sample(3, seed=2).gram, first.gram)
    single = scenario.sample(3, seed=1, dtype=torch.complex64)
    assert single.dtype == torch.complex64
    assert_close(single.snr.double(), first.snr, rtol=1e-3, atol=0)


@pytest.mark.parametrize("kind", [ct.Scenario, ct.FadingScenario])
def test_no_drops_and_no_eavesdroppers(kind):
    assert kind().sample(0).gram.shape == (0, 11, 11)
    assert kind(num_users=2, num_eavesdroppers=0, weights=(1, 3)).sample(1).weights.tolist() == [[1, 3]]


def test_scatterers_have_the_stated_mean_cross_section():
    scenario = ct.Scenario(
        num_users=1, num_eavesdroppers=0, num_scatterers=8, scatterer_cross_section=3, order=1
    )
    amplitudes = scenario.sample(1000).links.scatterers.amplitudes
    assert 4 * np.pi * amplitudes.abs().square().mean().item() == pytest.approx(3, rel=0.05)


def test_rayleigh_channels_are_white_and_circular():
    entries = fading_channels().reshape(2000, -1)
    assert abs(entries.T @ entries.conj() / 2000 - np.eye(12)).max() < 0.1
    assert abs(entries.T @ entries / 2000).max() < 0.1


@pytest.mark.parametrize("factor", [0, 1, 10])
def test_magnitudes_follow_rices_law(factor):
    law = stats.rice(np.sqrt(2 * factor), scale=np.sqrt(0.5 / (1 + factor)))
    assert stats.kstest(abs(fading_channels(rician_factor=factor)[..., 1]).ravel(), law.cdf).pvalue > 1e-3


def test_line_of_sight_angles_and_gains_are_uniform():
    channels = fading_channels(rician_factor=1e16, gain_spread_db=20).reshape(-1, 4)
    degrees = np.degrees(np.arcsin(np.angle(channels[:, 3] / channels[:, 2]) / np.pi))
    assert stats.kstest(degrees, stats.uniform(-60, 120).cdf).pvalue > 1e-3
    assert stats.kstest(20 * np.log10(abs(channels[:, 0])), stats.uniform(-20, 20).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        *((ct.Scenario, "weights", value) for value in ((1, 2), 1.0, (-1,) * 8)),
        *((ct.Scenario, "x_range", value) for value in ((1, 0), (0,), (0, np.inf), ("0", "1 Hz"), 3)),
        (ct.Scenario, "num_users", 0),
        (ct.Scenario, "num_eavesdroppers", -1),
        (ct.Scenario, "num_scatterers", 1.5),
        (ct.Scenario, "power", 0),
        (ct.Scenario, "array", "planar"),
        (ct.Scenario, "frequency", -1),
        (ct.FadingScenario, "noise", np.nan),
        (ct.FadingScenario, "num_antennas", 0),
        (ct.FadingScenario, "rician_factor", -1),
    ],
)
def test_a_bad_setting_is_named_at_once(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        kind(**{name: value})


@pytest.mark.parametrize("kind", [ct.Scenario, ct.FadingScenario])
@pytest.mark.parametrize(("name", "value"), [("num_drops", -1), ("seed", -1), ("dtype", torch.int32)])
def test_a_bad_draw_is_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        kind().sample(**{"num_drops": 1, name: value})


def test_levels_are_read_as_people_type_them():
    typed = ct.Scenario(power="100 mA2", frequency="28 GHz", width="10 cm", z_range=["1 km", 2000])
    assert typed == ct.Scenario(power=1e-4, frequency=28e9, width=0.1, z_range=(1000, 2000))
    fading = ct.FadingScenario(power="30 dBm", noise="-90dBm")
    assert (fading.power, fading.noise) == pytest.approx((1, 1e-12), rel=1e-12)
    with pytest.raises(ValueError, match="power is in 'dBm'"):
        ct.Scenario(power="30 dBm")


@pytest.mark.parametrize("kind", [ct.Scenario, ct.FadingScenario])
def test_the_model_reaches_the_problem(kind):
    model = {"collusion": [0, 0, 1], "cancels_interference": False, "artificial_noise": True}
    scenario = kind(num_users=2, objective="min_power", floors=[1, 2], **model)
    problem = scenario.sample(3)
    assert problem.threat == ct.Threat([0, 0, 1], cancels_interference=False) and problem.artificial_noise
    assert problem.objective.floors.tolist() == [[1, 2]] * 3
    assert torch.equal(problem.gram, kind(num_users=2).sample(3).gram) and scenario in {scenario}


@pytest.mark.parametrize(
    "given",
    [
        {"objective": "energy_efficiency", "circuit_power": "100 mW"},
        {"objective": {"name": "energy_efficiency", "circuit_power": "20 dBm"}},
        {"objective": ct.objectives.EnergyEfficiency(circuit_power=0.1)},
    ],
)
def test_an_objective_is_a_name_a_mapping_or_an_object(given):
    assert ct.FadingScenario(**given).sample(1).objective.circuit_power.item() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"collusion": [0, 1]}, "2 labels for 3"),
        ({"artificial_noise": "yes"}, "artificial_noise"),
        ({"objective": "best"}, "objective must be one of"),
        ({"objective": "min_power"}, "floors"),
        ({"floors": 1.0}, "floors needs objective='min_power'"),
        ({"objective": "min_power", "floors": [1, 2]}, "floors has 2 entries for 8"),
        ({"objective": "min_power", "floors": -1}, "floors must be"),
    ],
)
def test_a_bad_model_is_named_at_once(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ct.Scenario(**settings)


class Mirrored(ct.Scenario):
    def sample_positions(self, num_drops, *, seed=0):
        return tuple(-part for part in super().sample_positions(num_drops, seed=seed))


@pytest.mark.parametrize("scenario", [ct.Scenario(num_scatterers=1), ct.FadingScenario(), Mirrored()])
def test_a_draw_can_be_made_in_parts(scenario):
    whole, part = scenario.sample(5, seed=2), scenario.sample(2, seed=2, first_drop=3)
    torch.testing.assert_close(part.gram, whole.gram[3:])


def test_errors_and_constraints_reach_the_problem_and_leave_the_drops_alone():
    model = {"uncertainty": {"name": "position_error", "users": "10 cm"}, "outage": 0.05}
    model["constraints"] = [{"name": "received_power", "positions": [[0, 0, "1 km"]], "at_most": "1 mV2/m2"}]
    problem = ct.Scenario(num_users=2, **model).sample(3)
    assert problem.uncertainty.users.tolist() == [[0.1, 0.1]] * 3 and problem.outage == 0.05
    assert problem.constraints[0].at_most.tolist() == [[1e-6]] * 3
    assert torch.equal(problem.gram, ct.Scenario(num_users=2).sample(3).gram)


def test_mmse_estimates_and_their_errors_add_up_to_each_receivers_gain():
    settings = {"num_users": 2, "num_eavesdroppers": 1, "rician_factor": 1e16, "gain_spread_db": 20}
    errors = ct.uncertainty.ChannelError(user_variance=[0, 0.3], eavesdropper_variance=1)
    problem = ct.FadingScenario(uncertainty=errors, mmse_estimates=True, **settings).sample(4)
    gains = ct.FadingScenario(**settings).sample(4).channels[..., 0].abs().square()
    variances = torch.cat([problem.uncertainty.user_variance, problem.uncertainty.eavesdropper_variance], -1)
    assert_close(variances, gains * gains.new_tensor([0, 0.3, 1]))
    assert_close(problem.channels[..., 0].abs().square() + variances, gains)


def test_a_receivers_antennas_fade_independently_and_share_a_line_of_sight():
    entries = fading_channels(user_antennas=2, eavesdropper_antennas=3).reshape(2000, -1)
    assert abs(entries.T @ entries.conj() / 2000 - np.eye(28)).max() < 0.1
    problem = ct.FadingScenario(num_users=2, user_antennas=3, streams=2, rician_factor=1e16).sample(2)
    assert (problem.num_users, problem.streams) == (2, 2)
    assert torch.linalg.matrix_rank(problem.channels[:, :3], rtol=1e-6).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"outage": 0.1}, "outage needs an uncertainty"),
        ({"uncertainty": {"name": "channel_error"}, "outage": 5}, "between 0 and 1"),
        ({"uncertainty": {"name": "channel_error", "user_variance": 2}, "mmse_estimates": True}, "at most 1"),
        ({"constraints": {"name": "per_antenna", "power": 1}}, "must be a list"),
        ({"user_antennas": 0}, "user_antennas"),
    ],
)
def test_bad_errors_constraints_and_antennas_are_named_at_once(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ct.FadingScenario(**settings)


def test_with_a_coupling_levels_are_in_watts():
    scenario = ct.Scenario(
        num_users=2, width=0.2, height=0.2, coupling="0.5 ohm", power="30 dBm", noise="-90 dBm"
    )
    problem = scenario.sample(2)
    assert scenario.power == 1 and problem.links.array.coupling.surface_resistance == 0.5
    wavelength, impedance = problem.links.array.wavelength, problem.links.array.impedance
    assert problem.noise[0, 0].item() == pytest.approx(1e-12 * 8 * np.pi * impedance / wavelength**2)
    assert pickle.loads(pickle.dumps(scenario)).sample(2).noise.equal(problem.noise)


def test_any_array_is_given_as_an_object_or_by_its_settings():
    panels = [{"name": "discrete", "width": "13 cm", "height": 0.13, "center": [x, 0, 0]} for x in (-2, 2)]
    limit = [{"name": "per_group", "power": "2 mA2"}]
    problem = ct.Scenario(
        array={"name": "panels", "panels": panels}, frequency="5 GHz", constraints=limit
    ).sample(2)
    same = ct.Panels(
        [
            ct.DiscreteArray.half_wavelength(width=0.13, height=0.13, frequency=5e9, center=(x, 0, 0))
            for x in (-2, 2)
        ]
    )
    assert_close(ct.Scenario(array=same).sample(2).gram, problem.gram)
    assert problem.constraints[0].power.tolist() == [[2e-6, 2e-6]] * 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"coupling": "copper", "power": "100 mA2"}, "with a coupling the budget is a power"),
        ({"noise": "-90 dBm"}, "noise is in 'dBm'"),
        ({"coupling": 0}, "surface_resistance"),
        ({"array": {"name": "fourier", "width": 1, "height": 1}, "width": 2}, "its own width"),
        (
            {"array": ct.ContinuousAperture(width=1, height=1, frequency=1e9), "coupling": 1},
            "its own coupling",
        ),
        (
            {"array": ct.ContinuousAperture(width=1, height=1, frequency=1e9), "frequency": 2e9},
            "its own frequency",
        ),
        ({"user_antennas": 2}, "needs a user_array"),
    ],
)
def test_units_and_settings_that_do_not_fit_the_array_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        ct.Scenario(**settings)


def test_receivers_take_arrays():
    small = {"name": "continuous", "width": 0.2, "height": 0.2}
    pair = {"name": "discrete", "positions": [[0, 0, 0], [0.1, 0, 0]]}
    scenario = ct.Scenario(
        num_users=2,
        num_eavesdroppers=1,
        user_array=small,
        user_antennas=3,
        streams=2,
        eavesdropper_array=pair,
    )
    problem = scenario.sample(3)
    assert (problem.gram.shape[-1], problem.user_antennas, problem.streams) == (8, 3, 2)
    assert_close(scenario.sample(1, first_drop=2).snr, problem.snr[2:])
