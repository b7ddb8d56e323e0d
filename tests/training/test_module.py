import math

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger

import capatorch as ct
from capatorch.training import BeamformingModule
from capatorch.training.batch import Batch
from capatorch.training.losses import current_distance
from tests.training.small_runs import (
    SCENARIO,
    OwnTweak,
    events,
    series,
    small_data,
    small_module,
    small_trainer,
    weights_of,
)

UNSEEN = ct.FadingScenario(**{name: value for name, value in SCENARIO.items() if name != "kind"})


def test_training_beats_the_untrained_network_on_unseen_drops(device):
    module, problem = small_module("network", learning_rate=0.02), UNSEEN.sample(500, seed=7)
    before = module(problem).wssr.mean()
    small_trainer(accelerator=device.type).fit(module, small_data(batch_size=32, batches_per_epoch=40))
    assert module(problem).wssr.mean() > 1.01 * before


def test_the_distance_loss_draws_the_network_towards_its_target():
    module, problem = small_module(loss="distance", target="zf", learning_rate=0.05), UNSEEN.sample(200)
    target = ct.ZF()(problem)
    before = current_distance(module(problem), target).mean()
    small_trainer().fit(module, small_data(batch_size=32, batches_per_epoch=20))
    assert current_distance(module(problem), target).mean() < 0.9 * before


def test_training_on_estimates_delivers_more_than_training_on_the_truth():
    truth, delivered = UNSEEN.sample(500, seed=7), []
    estimate = ct.draw_estimate(truth, user_error=0.2, eavesdropper_error=0.2)
    for error in (0.0, 0.2):
        module = small_module(learning_rate=0.1)
        data = small_data(user_error=error, eavesdropper_error=error, batch_size=32, batches_per_epoch=30)
        small_trainer().fit(module, data)
        delivered.append(module(estimate).evaluate(truth).wssr.mean())
    assert delivered[1] > 1.03 * delivered[0]


class Crash(Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise RuntimeError("power cut")


@pytest.mark.parametrize("pool_size", [None, 3])
@pytest.mark.parametrize(
    ("interval", "crash"), [(None, 6), (3, 7), (4, 9)], ids=["epoch", "step", "last step"]
)
def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, pool_size, interval, crash):
    whole = small_module(OwnTweak(dropout=0.3))
    small_trainer(max_epochs=3).fit(whole, small_data(pool_size=pool_size))

    saver = ModelCheckpoint(tmp_path, every_n_train_steps=interval, save_on_train_epoch_end=True)
    trainer = small_trainer(max_epochs=3, enable_checkpointing=True, callbacks=[saver, Crash(crash)])
    with pytest.raises(RuntimeError, match="power cut"):
        trainer.fit(small_module(OwnTweak(dropout=0.3)), small_data(pool_size=pool_size))
    resumed, path = small_module(OwnTweak(dropout=0.3)), saver.best_model_path
    trainer = small_trainer(max_epochs=3, enable_checkpointing=True, callbacks=[saver])
    trainer.fit(resumed, small_data(pool_size=pool_size), ckpt_path=path, weights_only=True)
    assert trainer.global_step == 12
    assert weights_of(whole.solver).any()
    assert torch.equal(weights_of(resumed.solver), weights_of(whole.solver))


class Poison(Callback):
    def __init__(self, steps, value):
        self.steps, self.value, self.weights = steps, value, []

    def on_after_backward(self, trainer, module):
        self.weights.append(weights_of(module.solver))
        if trainer.global_step in self.steps:
            next(module.parameters()).grad[0] = self.value


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_non_finite_gradient_skips_the_step_and_is_counted(tmp_path, value):
    poison, logger = Poison({2, 7}, value), TensorBoardLogger(tmp_path)
    trainer = small_trainer(callbacks=[poison], logger=logger)
    trainer.fit(small_module(), small_data())
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    moved = [not torch.equal(*pair) for pair in zip(poison.weights, poison.weights[1:], strict=False)]
    assert moved == [True, True, False, True, True, True, True]
    assert series(events(logger.log_dir), "train/skipped_steps") == [0, 0, 1, 1, 1, 1, 1, 2]
    assert torch.equal(weights_of(ct.UnrolledFPBCD.load(tmp_path / "run.ckpt")), poison.weights[-1])
    for state in torch.load(tmp_path / "run.ckpt", weights_only=True)["optimizer_states"][0][
        "state"
    ].values():
        assert state["step"] == 6
        assert state["exp_avg"].isfinite().all() and state["exp_avg_sq"].isfinite().all()

    logger = TensorBoardLogger(tmp_path)
    small_trainer(max_epochs=3, logger=logger).fit(
        small_module(), small_data(), ckpt_path=tmp_path / "run.ckpt"
    )
    assert series(events(logger.log_dir), "train/skipped_steps") == [2] * 4


def test_non_finite_weights_never_replace_a_checkpoint(tmp_path):
    module, trainer, path = small_module(), small_trainer(max_epochs=1), tmp_path / "run.ckpt"
    trainer.fit(module, small_data())
    trainer.save_checkpoint(path)
    good = path.read_bytes()
    next(module.parameters()).data[0] = math.nan
    with pytest.raises(ValueError, match="NaN"):
        trainer.save_checkpoint(path)
    assert path.read_bytes() == good


def test_the_rate_warms_up_then_follows_a_cosine_and_gradients_are_clipped():
    rates, norms = [], []

    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            rates.append(trainer.optimizers[0].param_groups[0]["lr"])
            norms.append(torch.cat([value.grad.flatten() for value in module.parameters()]).norm().item())

    module = small_module(learning_rate=0.1, warmup_steps=4, max_gradient_norm=1e-3, loss="wssr")
    small_trainer(callbacks=[Watch()]).fit(module, small_data())
    assert rates == pytest.approx([0.025, 0.05, 0.075, 0.1, 0.1, 0.0853553, 0.05, 0.0146447], rel=1e-5)
    assert norms == pytest.approx([1e-3] * 8, rel=1e-3)


def test_targets_and_baselines_of_fixed_data_are_computed_once(monkeypatch):
    calls, forward = [], ct.Solver.forward

    def counting(solver, *arguments, **options):
        calls.append(type(solver))
        return forward(solver, *arguments, **options)

    monkeypatch.setattr(ct.Solver, "forward", counting)
    module = small_module(loss="distance", target="rzf", reference="zf", baselines=["mrt"])
    data = small_data(pool_size=3, num_validation_drops=8, evaluation_batch_size=4)
    small_trainer(max_epochs=4, num_sanity_val_steps=1).fit(module, data)
    assert [calls.count(kind) for kind in (ct.RZF, ct.ZF, ct.MRT)] == [3, 2, 2]


def test_a_loaded_network_can_be_fine_tuned(tmp_path):
    small_module().solver.save(tmp_path / "network.pt")
    solver = ct.UnrolledFPBCD.load(tmp_path / "network.pt")
    small_trainer(max_epochs=1).fit(BeamformingModule(solver, reference="zf", baselines=[]), small_data())
    assert weights_of(solver).any()


def test_a_checkpoint_does_not_resume_into_another_network(tmp_path):
    trainer = small_trainer(max_epochs=1)
    trainer.fit(small_module(), small_data())
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    other = BeamformingModule(ct.UnrolledFPBCD(2, multiplier="bisection"))
    with pytest.raises(ValueError, match="multiplier='closed_form'"):
        small_trainer().fit(other, small_data(), ckpt_path=tmp_path / "run.ckpt")


def test_metrics_are_those_of_all_drops_together():
    module = small_module(baselines=["rzf"])
    data = small_data(scenario=SCENARIO | {"num_antennas": 6}, num_test_drops=21, evaluation_batch_size=16)
    (metrics,) = small_trainer().test(module, data, verbose=False)
    network, zf, rzf = (
        torch.cat([solver(batch.problem).wssr for batch in data.test_dataloader()]).detach()
        for solver in (module.solver, ct.ZF(), ct.RZF())
    )
    assert metrics["test/num_drops"] == 21
    assert metrics["test/wssr"] == pytest.approx(network.mean())
    assert metrics["test/share"] == pytest.approx(network.mean() / zf.mean())
    assert metrics["test_wssr_of/rzf"] == pytest.approx(rzf.mean())
    assert metrics["test_share_of/rzf"] == pytest.approx(network.mean() / rzf.mean())
    assert metrics["test_wssr_by_layer/0"] == pytest.approx(rzf.mean())
    assert metrics["test_wssr_by_layer/2"] == pytest.approx(network.mean())


@pytest.mark.parametrize("detach", [False, True])
def test_detached_features_cut_the_gradient_in_training_only(detach):
    solver, problem = ct.UnrolledFPBCD(2, multiplier="closed_form"), ct.Scenario().sample(2)
    attached = []
    solver.tweaks[1].register_forward_hook(lambda _, inputs, __: attached.append(inputs[0].requires_grad))
    BeamformingModule(solver, detach_features=detach).training_step(Batch(problem))
    solver(problem)
    assert attached == [not detach, True]
