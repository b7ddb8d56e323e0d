"""Many drops, a batch at a time."""

import pytest
import torch
from torch.testing import assert_close

import capatorch as ct


class Keyhole:
    def sample(self, num_drops):
        return ct.Problem.from_channels(torch.randn(num_drops, 2, 3), power=1.0, noise=1.0)


@pytest.mark.parametrize("scenario", [ct.Scenario(num_users=3), ct.FadingScenario(objective="max_min")])
def test_batches_give_the_score_of_one_draw(scenario):
    expected = ct.RZF()(scenario.sample(25, seed=4))
    score = ct.stream_rates(ct.RZF(), scenario, 25, seed=4, batch_size=7, progress=False)
    for name in ("rates", "leakage", "power", "wssr", "value", "secrecy_rates", "status", "iterations"):
        assert_close(getattr(score, name), getattr(expected, name))


def test_own_positions_with_a_progress_bar_and_no_gradients(capsys):
    problem, solver = ct.Scenario(num_users=2).sample(9), ct.UnrolledFPBCD(1)
    score = ct.stream_rates(solver, lambda part: problem[part], 9, batch_size=4)
    assert_close(score.wssr, solver(problem).wssr)
    assert not score.wssr.requires_grad and "100%" in capsys.readouterr().err


def test_a_scenario_that_cannot_resume_repeats_no_drop_within_or_between_seeds():
    def wssr(seed):
        return ct.stream_rates(ct.MRT(), Keyhole(), 12, seed=seed, batch_size=3, progress=False).wssr

    assert torch.equal(wssr(0), wssr(0))
    assert len(torch.cat([wssr(seed) for seed in range(4)]).unique()) == 48


def test_bad_arguments_are_named():
    problem = ct.Scenario().sample(6)
    with pytest.raises(TypeError, match="scenario or a function"):
        ct.stream_rates(ct.MRT(), problem, 6)
    with pytest.raises(ValueError, match=r"drops 4 to 7 came with batch shape \[2\]"):
        ct.stream_rates(ct.MRT(), lambda part: problem[part], 8, batch_size=4, progress=False)
    with pytest.raises(ValueError, match="num_drops"):
        ct.stream_rates(ct.MRT(), ct.Scenario(), 0)
