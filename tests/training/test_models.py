"""Training under uncertainty and constraints, and for users with several antennas."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import capatorch as ct
from capatorch.training import BeamformingData, figures
from capatorch.training.losses import current_distance
from tests.training.small_runs import small_data, small_trainer
from tests.training.test_mixture import FADING, draw
from tests.training.test_objectives import APART, Powers
from tests.training.test_own_modules import module_of, validate

# One user of gain 100, and an eavesdropper with an unknown channel of unit gain.
UNKNOWN = ct.Problem.from_channels(
    [[[10.0, 0.0]]],
    [[[0.0, 0.0]]],
    power=10.0,
    noise=1.0,
    uncertainty=ct.uncertainty.ChannelError(eavesdropper_variance=1.0),
)


class Beam(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.precoder = torch.nn.Parameter(torch.tensor([[1.0], [0.0]], dtype=torch.cdouble))

    def forward(self, problem):
        return ct.Solution.from_precoder(problem, self.precoder)


def kept_rate(outage, power):
    leakage = stats.expon(scale=power)
    heard = leakage.expect(np.log1p) if outage is None else math.log1p(leakage.isf(outage))
    return (math.log1p(100 * power) - heard) / math.log(2)


@pytest.mark.filterwarnings("error::capatorch.IgnoredUncertaintyWarning")
@pytest.mark.parametrize("outage", [None, 0.1])
def test_the_loss_and_all_scores_are_what_is_delivered(outage):
    problem = ct.Problem.cat([UNKNOWN.replace(outage=outage)] * 40)
    module = module_of(Beam(), loss="objective", num_draws=1000, reference=Beam(), baselines=["mrt"])
    first, second = (module.training_step(problem).item() for _ in range(2))
    assert first != second and -first == pytest.approx(kept_rate(outage, 1), abs=0.08)
    metrics = validate(module, small_data(scenario=problem, split=(0, 1, 0)))
    assert metrics["val/wssr"] == pytest.approx(kept_rate(outage, 1), abs=0.02)
    assert metrics["val_wssr_of/mrt"] == pytest.approx(kept_rate(outage, 10), abs=0.03)
    assert metrics["val/share"] == 1, "solvers share their truths"


def test_error_levels_are_drawn_for_each_drop_and_models_for_each_batch():
    errors = {"name": "channel_error", "user_variance": {"uniform": ["-30 dB", "-10 dB"]}}
    errors["eavesdropper_variance"] = {"choice": [1, {"uniform": [0, 0.5]}]}
    scenario = FADING | {
        "uncertainty": {"choice": [None, errors]},
        "outage": {"choice": [None, {"log_uniform": [0.01, 0.1]}]},
        "constraints": [{"name": "per_antenna", "power": {"uniform": [1, 2]}}],
    }
    problems = draw(scenario, 24, 200)
    assert {(p.uncertainty is None, p.outage is None) for p in problems} == {
        (True, True),
        (False, True),
        (False, False),
    }
    assert len({problem.constraints[0].power.max().item() for problem in problems}) == 24
    drawn = next(problem.uncertainty for problem in problems if problem.uncertainty)
    assert stats.kstest(drawn.user_variance[:, 0], stats.loguniform(1e-3, 0.1).cdf).pvalue > 0.01
    assert (drawn.eavesdropper_variance == 1).double().mean() == pytest.approx(0.5, abs=0.12)


def test_errors_that_cannot_be_are_refused_before_training():
    with pytest.raises(TypeError, match="PositionError needs"):
        BeamformingData(FADING | {"uncertainty": {"choice": [None, {"name": "position_error"}]}})
    with pytest.raises(ValueError, match="leave out user_error"):
        small_data(
            scenario=FADING | {"uncertainty": {"name": "channel_error"}}, user_error=0.1
        ).val_dataloader()


@pytest.mark.parametrize(
    ("constraint", "second_power"),
    [
        (ct.constraints.SecrecyRate(at_least=[0, 3]), 7),
        (ct.constraints.ReceivedPower(channels=[[0, 1]], at_least=7), 7),
        (ct.constraints.Custom(lambda precoder, _: precoder[..., 0, 0].abs().square(), at_most=3), 7),
    ],
)
def test_training_meets_a_bound_that_scaling_cannot_keep(constraint, second_power):
    data = small_data(
        scenario=ct.Problem.cat([APART.replace(constraints=[constraint])] * 10), batches_per_epoch=60
    )
    module = module_of(Powers(4.0, 6.0), learning_rate=0.03, reference=Powers(5.0, 5.0))
    trainer = small_trainer(max_epochs=1)
    trainer.fit(module, data)
    metrics = trainer.callback_metrics
    assert (
        metrics["val/floors_met"],
        metrics["val_floors_met_of/Powers"],
        metrics["val_objective_of/Powers"],
    ) == (1, 0, 0)
    assert module(APART).power[0, 1].item() == pytest.approx(second_power, rel=0.1)


def test_the_distance_of_a_users_streams_is_blind_to_their_rotation():
    problem = ct.FadingScenario(num_users=2, num_antennas=5, user_antennas=2).sample(3)
    random = {"dtype": torch.cdouble, "generator": torch.Generator().manual_seed(0)}
    precoder = torch.randn(3, 5, 4, **random) / 3
    rotation = torch.block_diag(*torch.linalg.qr(torch.randn(2, 2, 2, **random)).Q)
    whole, turned, halved = (
        ct.Solution.from_precoder(problem, each) for each in (precoder, precoder @ rotation, precoder / 2)
    )
    assert current_distance(turned, whole).abs().max() < 1e-9
    torch.testing.assert_close(current_distance(halved, whole), precoder.abs().square().sum((1, 2)) / 40)


def test_ranges_in_dbm_reach_an_array_with_a_coupling():
    scenario = {
        "num_users": 1,
        "width": 0.1,
        "height": 0.1,
        "coupling": {"log_uniform": ["0.1 ohm", "1 ohm"]},
    }
    scenario |= {"power": {"uniform": ["0 dBm", "10 dBm"]}, "noise": {"uniform": ["-90 dBm", "-89 dBm"]}}
    (problem,) = draw(scenario, 1, 8)
    assert 1e-3 < problem.power.min() < problem.power.max() < 1e-2
    assert 1 < problem.noise[0, 0] / problem.replace(noise="-90 dBm").noise[0, 0] < 10**0.1
    with pytest.raises(ValueError, match="with a coupling the budget is a power"):
        draw(scenario | {"power": {"uniform": ["1 mA2", "2 mA2"]}}, 1)


def test_the_currents_of_panels_and_streams_are_drawn():
    square = {"name": "continuous", "width": 0.1, "height": 0.1}
    array = {"name": "panels", "panels": [square | {"center": [x, 0, 0]} for x in (-5, 5)]}
    pair = {"name": "discrete", "positions": [[0, 0, 0], [0.1, 0, 0]]}
    problem = ct.Scenario(num_users=1, array=array, user_array=pair, power=1.0).sample(1)[0]
    titles = [ax.get_title() for ax in figures.currents(ct.RZF()(problem)).axes]
    assert titles[:2] == ["User 0, stream 0", "User 0, stream 1"]
