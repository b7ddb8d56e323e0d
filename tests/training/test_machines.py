"""Mixed precision, other devices, full disks and kills, as far as a CPU can show them."""

import errno
import math
import os
import signal
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import MixedPrecision, TorchCheckpointIO

import capatorch as ct
from capatorch.registry import build_solver
from capatorch.training import BeamformingModule, checkpoints
from tests.training.small_runs import (
    Regularizer,
    events,
    series,
    small_data,
    small_module,
    small_trainer,
    weights_of,
)
from tests.training.test_module import Poison


def scaled():
    return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))


def test_scaled_gradients_are_clipped_and_logged_at_their_true_size(tmp_path):
    runs = []
    for plugins in ([], [scaled()]):
        module, logger = small_module(max_gradient_norm=1e-3), TensorBoardLogger(tmp_path)
        small_trainer(plugins=plugins, logger=logger, max_epochs=1).fit(module, small_data())
        runs.append(
            [*series(events(logger.log_dir), "train/gradient_norm"), *weights_of(module.solver).tolist()]
        )
    assert runs[1] == pytest.approx(runs[0], rel=1e-3, abs=1e-7)


def test_a_scaled_gradient_that_overflows_skips_the_step():
    poison, precision = Poison({1}, math.inf), scaled()
    small_trainer(plugins=[precision], callbacks=[poison], max_epochs=1).fit(small_module(), small_data())
    moved = [not torch.equal(*pair) for pair in zip(poison.weights, poison.weights[1:], strict=False)]
    assert moved == [True, False, True]
    assert precision.scaler.get_scale() == 2**15


def test_the_devices_random_state_is_stored_and_restored(monkeypatch):
    device, restored = torch.device("cuda", 1), {}
    cuda = SimpleNamespace(
        get_rng_state=lambda where: torch.tensor([where.index]),
        set_rng_state=lambda state, where: restored.update({where: state.item()}),
    )
    monkeypatch.setattr(torch, "get_device_module", lambda _: cuda)
    stored = {checkpoints.PROGRESS_KEY: checkpoints.progress_record(3, device)}
    expected = torch.rand(3)
    skipped_steps, (state,) = checkpoints.read_progress(stored)
    checkpoints.restore_random_state(state, device)
    assert (skipped_steps, restored) == (3, {device: 1})
    assert torch.equal(torch.rand(3), expected)
    stored[checkpoints.PROGRESS_KEY]["version"] += 1
    with pytest.raises(ValueError, match="upgrade capatorch"):
        checkpoints.read_progress(stored)


@pytest.fixture
def saved_run(tmp_path):
    """A user's own trainer, and its checkpoint, which any later save would change."""
    trainer, module, path = small_trainer(max_epochs=1), small_module(), tmp_path / "last.ckpt"
    trainer.fit(module, small_data())
    trainer.save_checkpoint(path)
    next(module.parameters()).data += 1
    return trainer, path, path.read_bytes()


def stop_halfway(monkeypatch, stop):
    def write_half(path, content):
        with path.open("wb") as file:
            file.write(content[: len(content) // 2])
        stop()

    monkeypatch.setattr(Path, "write_bytes", write_half)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EACCES])
def test_a_full_or_locked_disk_fails_loudly_and_keeps_the_checkpoint(saved_run, monkeypatch, code):
    trainer, path, content = saved_run

    def fail():
        raise OSError(code, os.strerror(code))

    stop_halfway(monkeypatch, fail)
    with pytest.raises(OSError, match=f"last.ckpt was not written: {os.strerror(code)}"):
        trainer.save_checkpoint(path)
    assert path.read_bytes() == content
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_kill_during_a_save_keeps_the_checkpoint(saved_run, monkeypatch):
    trainer, path, content = saved_run
    if (child := os.fork()) == 0:
        try:
            stop_halfway(monkeypatch, lambda: os.kill(os.getpid(), signal.SIGKILL))
            trainer.save_checkpoint(path)
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    assert path.read_bytes() == content


def test_a_users_own_checkpoint_plugin_stays():
    class Own(TorchCheckpointIO): ...

    trainer = small_trainer(plugins=[Own()], max_steps=1)
    trainer.fit(small_module(), small_data())
    assert isinstance(trainer.strategy.checkpoint_io, Own)


def test_a_run_that_skips_most_steps_says_so():
    with pytest.warns(UserWarning, match="3 of 4 steps were skipped"):
        small_trainer(callbacks=[Poison({0, 1, 3}, math.nan)], max_epochs=1).fit(small_module(), small_data())


@pytest.mark.parametrize("own", [False, True])
def test_a_checkpoints_network_has_the_averaged_weights(tmp_path, own):
    module = BeamformingModule(Regularizer(), reference="zf", baselines=[]) if own else small_module()
    saver, live = ModelCheckpoint(tmp_path), Poison((), 0)
    callbacks = [EMAWeightAveraging(decay=0.9), saver, live]
    small_trainer(enable_checkpointing=True, callbacks=callbacks).fit(module, small_data())
    path = saver.best_model_path
    stored = (
        build_solver("tests.training.small_runs.Regularizer", path) if own else ct.UnrolledFPBCD.load(path)
    )
    assert torch.equal(weights_of(stored), weights_of(module.solver))
    assert not torch.allclose(weights_of(stored), live.weights[-1], atol=1e-4)


def test_lightning_can_clip_in_bfloat16():
    module = small_module()
    small_trainer(precision="bf16-mixed", gradient_clip_val=1e-4, max_steps=2).fit(module, small_data())
    assert 0 < torch.cat([value.grad.flatten() for value in module.parameters()]).norm() < 1.01e-4


def test_double_precision_on_an_apple_gpu_is_refused_with_the_remedy():
    data = small_data()
    data.trainer = SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device("mps")))
    with pytest.raises(ValueError, match="accelerator='cpu'"):
        data.setup("fit")
