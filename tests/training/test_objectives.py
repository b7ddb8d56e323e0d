"""Losses and scores under every objective."""

import math

import pytest
import torch

import capatorch as ct
from capatorch.objectives import Custom, EnergyEfficiency, MaxMin, MinPower, ProportionalFair, SumRate
from capatorch.training.batch import Batch
from capatorch.training.evaluation import share
from capatorch.training.losses import current_distance
from capatorch.training.merit import FLOOR_MARGIN, Truths
from tests.training.small_runs import SCENARIO, Regularizer, small_data, small_trainer, weights_of
from tests.training.test_own_modules import module_of, validate

# Two users on antennas of their own, with gains 4 and 1, and a budget of 10.
APART = ct.Problem.from_channels([[[2.0, 0.0], [0.0, 1.0]]], power=10.0, noise=1.0)
OBJECTIVES = [SumRate(), MaxMin(), ProportionalFair(), EnergyEfficiency(circuit_power=1.0), MinPower(1.0)]


class Powers(torch.nn.Module):
    """Sends each stream from its own antenna, at a learned power."""

    def __init__(self, *powers):
        super().__init__()
        self.logarithms = torch.nn.Parameter(torch.tensor(powers, dtype=torch.double).log())

    def forward(self, problem):
        return ct.Solution.from_precoder(problem, torch.diag((self.logarithms / 2).exp()))


def best_on_a_grid(objective):
    powers = torch.cartesian_prod(*[torch.linspace(0.01, 10, 500, dtype=torch.double)] * 2)
    powers = powers[powers.sum(-1) <= 10.001]
    rates = (1 + powers * torch.tensor([4, 1])).log2()
    return objective.value(rates, powers.sum(-1), torch.ones(2)).max().item()


@pytest.mark.parametrize("loss", ["objective", "relative_objective"])
@pytest.mark.parametrize(
    "objective",
    [*OBJECTIVES, Custom(lambda rates, power: rates[..., 1] - 0.5 * power - 5)],
    ids=lambda o: o.name,
)
def test_each_loss_leads_to_the_optimum_of_its_objective(objective, loss):
    module, batch = module_of(Powers(3.0, 0.5), loss=loss), Batch(APART.replace(objective=objective))
    optimizer, best = torch.optim.Adam(module.parameters(), betas=(0.5, 0.9)), -math.inf
    for step in range(90):
        optimizer.param_groups[0]["lr"] = 0.4 * 0.955**step
        optimizer.zero_grad()
        module.training_step(batch).backward()
        optimizer.step()
        if step >= 70 and (solution := module(batch.problem)).status != ct.Status.INFEASIBLE:
            best = max(best, solution.value.item())
    # The floors and their margin take the powers (2^rate − 1) / gain.
    optimum = (
        -1.25 * (2 ** (1 + FLOOR_MARGIN) - 1) if objective.name == "min_power" else best_on_a_grid(objective)
    )
    assert best == pytest.approx(optimum, rel=0.03)


@pytest.mark.parametrize("objective", [MaxMin(), ProportionalFair(), MinPower(1.0)], ids=lambda o: o.name)
def test_an_insecure_user_still_gives_a_gradient(objective):
    problem = ct.Problem.from_channels(
        [[[1.0, 0.0]]], [[[1.0, 1.0]]], power=10.0, noise=1.0, objective=objective
    )
    precoder = torch.tensor([[1.0], [0.5]], dtype=torch.double, requires_grad=True)
    batch = Batch(problem)
    delivery = batch.deliver(batch.solve(Given(precoder)), Truths())
    assert delivery.wssr == delivery.merit() == 0
    delivery.utility(relative=True).backward()
    assert precoder.grad[1] < -0.01, "the second antenna reaches only the eavesdropper"


class Given(torch.nn.Module):
    def __init__(self, precoder):
        super().__init__()
        self.precoder = precoder

    def forward(self, problem):
        return ct.Solution.from_precoder(problem, self.precoder)


def test_a_missed_floor_loses_to_any_power_that_meets_it():
    batch = Batch(APART.replace(objective=MinPower(1.0)))
    ranked = [(0.3, 1.1), (4.0, 5.9), (0.25, 0.99), (1e-9, 1e-9)]
    losses = [module_of(Powers(*powers)).training_step(batch).item() for powers in ranked]
    assert losses == sorted(losses)
    merits = [batch.figures_of(Powers(*powers), Truths()).merit.item() for powers in ranked]
    assert merits == pytest.approx([10 * math.log10(10 / 1.4), 10 * math.log10(10 / 9.9), 0, 0])


@pytest.mark.parametrize(
    "objective", [*OBJECTIVES, Custom(lambda rates, power: -power)], ids=lambda o: o.name
)
def test_a_failed_sample_never_wins(objective):
    batch = Batch(APART.replace(objective=objective))
    failed, worked = (batch.figures_of(Powers(first, 2.0), Truths()) for first in (math.nan, 2.0))
    assert failed.merit < worked.merit


def test_shares_above_one_mean_better_whatever_the_sign():
    merits, references = torch.tensor([[3.0, 2.0], [-1.0, -2.0], [-3.0, -2.0], [0.0, 0.0]]).T
    assert share(merits, references).tolist() == [1.5, 1.5, 0.5, 1]


def test_scores_are_of_the_objective():
    drops = ct.Problem.cat([APART.replace(objective=MinPower(1.0))] * 10)
    metrics = validate(module_of(Powers(0.5, 1.5), reference=Powers(0.1, 0.1)), small_data(scenario=drops))
    assert metrics["val/objective"] == pytest.approx(10 * math.log10(5))
    assert (metrics["val/floors_met"], metrics["val_floors_met_of/Powers"]) == (1, 0)


def test_the_distance_of_artificial_noise_is_blind_to_its_rotation():
    problem = ct.FadingScenario(num_users=2, num_eavesdroppers=2, artificial_noise=True).sample(3)
    draw = {"dtype": torch.cdouble, "generator": torch.Generator().manual_seed(0)}
    streams = torch.randn(3, 4, 4, **draw) / 20
    rotation = torch.block_diag(torch.eye(2), torch.linalg.qr(torch.randn(2, 2, **draw)).Q)
    whole, turned, beams = (
        ct.Solution.from_coefficients(problem, each)
        for each in (streams, streams @ rotation, streams[..., :2])
    )
    assert current_distance(turned, whole).abs().max() < 1e-9
    noise_power = (problem.channels.mH @ streams[..., 2:]).abs().square().sum((1, 2))
    torch.testing.assert_close(current_distance(beams, whole), noise_power / 10)


def test_a_baseline_that_cannot_serve_the_model_is_left_out(recwarn):
    data = small_data(scenario=ct.Problem.cat([APART.replace(objective=MaxMin())] * 10))
    metrics = validate(module_of(Powers(1.0, 1.0), baselines=["fpbcd", "zf"]), data)
    assert "val_objective_of/zf" in metrics and "val_objective_of/fpbcd" not in metrics
    assert not [warning for warning in recwarn if "left out" in str(warning.message)], "nobody chose these"
    with pytest.warns(UserWarning, match="fpbcd is left out: .*AcceleratedFP"):
        validate(module_of(Powers(1.0, 1.0), baselines=["fpbcd"]), data)
    with pytest.raises(ValueError, match="AcceleratedFP"):
        validate(module_of(Powers(1.0, 1.0), reference="fpbcd"), data)


def test_a_baseline_that_serves_only_part_of_a_mixture_is_left_out():
    scenario = SCENARIO | {"artificial_noise": {"choice": [True, False]}}
    module = module_of(Regularizer(), baselines=["null_space_noise"])
    with pytest.warns(UserWarning, match="null_space_noise is left out"):
        metrics = validate(module, small_data(scenario=scenario, evaluation_batch_size=1))
    assert [tag for tag in metrics if tag.startswith("val_wssr_of")] == ["val_wssr_of/rzf"]


@pytest.mark.parametrize("objective", OBJECTIVES, ids=lambda o: o.name)
def test_the_unrolled_network_trains_for_any_model_with_an_exact_target(objective):
    scenario = SCENARIO | {"num_users": 2, "num_eavesdroppers": 2, "objective": objective}
    scenario |= {"collusion": "none", "cancels_interference": False, "artificial_noise": True}
    exact, solver = ct.AcceleratedFP(max_iterations=3), ct.UnrolledFPBCD(2)
    module = module_of(solver, loss={"relative_objective": 1, "distance": 0.1}, target=exact, reference=exact)
    trainer = small_trainer(max_epochs=1)
    trainer.fit(module, small_data(scenario=scenario, batches_per_epoch=2))
    assert module._skipped_steps == 0 and weights_of(solver).any()
    assert 0.7 < trainer.callback_metrics["val/share"] < 1.1


def test_a_sum_rate_loss_for_another_objective_gets_a_warning():
    data = small_data(scenario=ct.Problem.cat([APART.replace(objective=MaxMin())] * 10))
    with pytest.warns(UserWarning, match="the objective is MaxMin"):
        small_trainer(max_steps=1).fit(module_of(Powers(1.0, 1.0), loss="relative_wssr"), data)
