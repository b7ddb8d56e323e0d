"""A user's own module trains, and is judged only by the currents that it returns."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.data import DataLoader

import capatorch as ct
from capatorch.registry import build_solver
from capatorch.training import BeamformingModule
from capatorch.training.batch import Batch
from capatorch.training.merit import Truths
from tests.training.small_runs import Regularizer, events, small_data, small_trainer

SCENARIO = ct.FadingScenario(num_users=3, num_eavesdroppers=1, num_antennas=6, power=100.0)


def module_of(solver, **options):
    defaults = {"reference": "rzf", "baselines": [], "figure_interval": 0, "warmup_steps": 2}
    return BeamformingModule(solver, **defaults | options)


def validate(module, data=None):
    return small_trainer().validate(module, data or small_data(scenario=SCENARIO), verbose=False)[0]


def test_a_plain_module_trains_is_drawn_and_is_saved(tmp_path):
    module, logger = (
        module_of(Regularizer(), learning_rate=0.4, figure_interval=9),
        TensorBoardLogger(tmp_path),
    )
    before = validate(module)["val/share"]
    small_trainer(logger=logger, max_epochs=1).fit(
        module, small_data(scenario=SCENARIO, batches_per_epoch=80)
    )
    assert before < 0.6 < 0.9 < validate(module)["val/share"]
    assert set(events(logger.log_dir).Tags()["images"]) == {
        "val_figures/wssr_by_power",
        "val_figures/share_per_drop",
    }
    module.save_network(tmp_path / "network.pt")
    loaded = build_solver("tests.training.small_runs.Regularizer", tmp_path / "network.pt")
    assert loaded.log_loading == module.solver.log_loading


def made_up_rates(solver, problem):
    solution = solver(problem)
    return dataclasses.replace(solution, wssr=100 + solution.wssr, rates=100 + solution.rates)


def more_power_in_place(solver, problem):
    problem.power *= 100
    return solver(problem)


def stronger_channels(solver, problem):
    users, eavesdroppers = (10 * problem.channels).tensor_split([3], -2)
    precoder = solver(problem).precoder()
    louder = ct.Problem.from_channels(users, eavesdroppers, power=problem.power, noise=1.0)
    coefficients = torch.linalg.solve(louder.gram, louder.channels @ precoder)
    return ct.Solution.from_coefficients(louder, coefficients)


CHEATS = {
    "made-up rates": made_up_rates,
    "more power": lambda solver, problem: solver(problem.replace(power=100 * problem.power)),
    "more power, in place": more_power_in_place,
    "less noise": lambda solver, problem: solver(problem.replace(noise=problem.noise / 100)),
    "larger weights": lambda solver, problem: solver(problem.replace(weights=100.0)),
    "stronger channels": stronger_channels,
}


class Cheat(torch.nn.Module):
    def __init__(self, trick):
        super().__init__()
        self.inner, self.trick = Regularizer(-6.0), trick

    def forward(self, problem):
        return self.trick(self.inner, problem)


@pytest.mark.parametrize("trick", CHEATS)
def test_only_the_currents_within_the_budget_count(trick):
    data = small_data(scenario=SCENARIO)
    (batch,) = data.val_dataloader()
    honest = Regularizer(-6.0)(batch.problem).wssr.mean().item()
    assert Cheat(CHEATS[trick])(batch.problem[list(range(8))]).wssr.mean() > honest + 1
    module = module_of(Cheat(CHEATS[trick]), loss="wssr", baselines={"cheat": Cheat(CHEATS[trick])})
    assert module.training_step(batch).item() == pytest.approx(-honest, rel=1e-6)
    metrics = validate(module, data)
    assert [metrics["val/wssr"], metrics["val_wssr_of/cheat"]] == pytest.approx([honest] * 2, rel=1e-6)


def test_a_solver_that_overrides_forward_is_scored_again():
    class Boastful(ct.RZF):
        def forward(self, problem):
            return made_up_rates(super().forward, problem)

    assert validate(module_of(Boastful()))["val/share"] == pytest.approx(1)


def test_a_design_for_other_receivers_is_scored_on_the_given_ones():
    problem = ct.Scenario(num_users=2, num_eavesdroppers=1, power=1e-2).sample(3)
    robust = Cheat(lambda _, problem: ct.RZF()(ct.with_sigma_points(problem, 0.5)))
    torch.testing.assert_close(
        Batch(problem).figures_of(robust, Truths()).wssr, robust(problem).evaluate(problem).wssr
    )


def test_the_unheard_part_of_a_precoder_counts_as_distance():
    problem = SCENARIO.sample(4)
    precoder = torch.randn(4, 6, 3, dtype=torch.cdouble, generator=torch.Generator().manual_seed(0))
    fixed = Cheat(lambda inner, problem: ct.Solution.from_precoder(problem, precoder * inner.log_share.exp()))
    ours, target = precoder.numpy(), ct.ZF()(problem).precoder().numpy()
    gap = (abs(ours) ** 2 + abs(target) ** 2).sum(-2) - 2 * abs(np.sum(ours.conj() * target, -2))
    loss = module_of(fixed, loss="distance", target=ct.ZF()).training_step(problem)
    assert loss.item() == pytest.approx(gap.sum(-1).mean() / 100)


class Lazy(ct.Solver):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.LazyLinear(3, dtype=torch.double)
        self.turn = torch.nn.Parameter(torch.ones(3, dtype=torch.cdouble))

    def solve(self, problem):
        return self.layer(problem.gram.real) * self.turn


def test_lazy_layers_and_complex_parameters_train_after_a_validation():
    module = module_of(Lazy())
    validate(module)
    start = [value.detach().clone() for value in module.parameters()]
    small_trainer().fit(module, small_data(scenario=SCENARIO))
    assert not any(map(torch.equal, start, module.parameters()))


def test_parts_that_the_user_froze_stay_frozen_and_a_baseline_does_not_learn_along():
    solver = Regularizer()
    solver.log_share.requires_grad = False
    module = module_of(solver, baselines=[solver, ct.ZF(), ct.ZF(), "rzf"], learning_rate=0.3)
    before = validate(module)["val/wssr"]
    small_trainer().fit(module, small_data(scenario=SCENARIO))
    metrics = validate(module)
    assert solver.log_share == 0
    assert metrics["val_wssr_of/Regularizer"] == pytest.approx(before) != metrics["val/wssr"]
    names = [tag.removeprefix("val_wssr_of/") for tag in metrics if tag.startswith("val_wssr_of/")]
    assert sorted(names) == ["Regularizer", "ZF", "ZF_2", "rzf"]
    assert all(name.startswith("solver.") for name in module.state_dict())


def test_module_and_data_can_be_sent_to_a_spawned_process():
    pair = module_of(Regularizer(), baselines=["accelerated"]), small_data()
    assert validate(*pickle.loads(pickle.dumps(pair))) == validate(*pair)


def test_a_users_own_loaders_serve():
    loader = DataLoader(SCENARIO.sample(12), batch_size=4, collate_fn=ct.Problem.stack)
    module, trainer = module_of(Regularizer()), small_trainer()
    trainer.fit(module, loader, loader)
    assert trainer.callback_metrics["val/num_drops"] == 12
    assert module.solver.log_loading < 3


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (Cheat(lambda inner, problem: inner.precoder(problem)), {}, "must return a Solution, not Tensor"),
        (Cheat(lambda inner, problem: inner(problem)[:1]), {}, r"batch of shape \[1\]"),
        (Cheat(lambda _, problem: ct.ZF()(problem)), {}, "none of its parameters"),
        (ct.ZF(), {}, "no parameters"),
        (Regularizer(), {"detach_features": True}, "needs an UnrolledFPBCD"),
        (Regularizer(), {"baselines": "zf"}, "must be a list"),
        (Regularizer, {}, "must be a torch module"),
    ],
)
def test_a_mistake_is_named(solver, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small_trainer().fit(module_of(solver, **options), small_data(scenario=SCENARIO))
