"""What Lightning's checkpoints lack: atomic writes that fail loudly, and the random state."""

import os
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from capatorch.nn.module_file import write_record
from capatorch.training.processes import from_all_processes

# What resuming needs beyond Lightning's own entries.
PROGRESS_KEY = "capatorch_progress"
PROGRESS_VERSION = 2

# For each kind of device, such as "cpu" and "cuda", its generator's state.
RandomState = dict[str, Tensor]


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning stages in the system's temporary folder, and passes over a PermissionError."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if storage_options is not None or "://" in os.fspath(path):
            super().save_checkpoint(checkpoint, path, storage_options)
        else:
            write_record(os.path.expanduser(path), checkpoint)


def local_path(name: str, path: str | os.PathLike[str]) -> Path:
    """With ~ as the home folder. A URL would otherwise become a local folder of that name."""
    if "://" in os.fspath(path):
        raise ValueError(f"{name} is the URL {path}, but it must be a local or mounted path")
    return Path(os.path.expanduser(path))


def save_atomically(trainer: Trainer) -> None:
    """Replace Lightning's default writer. Any other plugin is the user's choice, and stays."""
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()


def holds_run(path: str) -> bool:
    """Whether a network's file is a checkpoint that training can resume from."""
    return PROGRESS_KEY in torch.load(path, map_location="cpu", weights_only=True)


def progress_record(skipped_steps: int, device: torch.device) -> dict[str, Any]:
    """Every process must call this, since each has random numbers of its own for dropout and the like."""
    state = {"cpu": torch.get_rng_state()}
    if device.type != "cpu":
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return {"version": PROGRESS_VERSION, "skipped_steps": skipped_steps, "random": from_all_processes(state)}


def read_progress(checkpoint: dict[str, Any]) -> tuple[int, list[RandomState]]:
    """The count of skipped steps, and each process's random state."""
    if PROGRESS_KEY not in checkpoint:
        raise ValueError("this checkpoint was not written by capatorch's training")
    progress = checkpoint[PROGRESS_KEY]
    version = progress.get("version", 1)
    if version > PROGRESS_VERSION:
        raise ValueError(
            f"the checkpoint has version {version}, but this release reads up to {PROGRESS_VERSION}: "
            "upgrade capatorch"
        )
    return progress["skipped_steps"], [{"cpu": progress["random"]}] if version == 1 else progress["random"]


def restore_random_state(state: RandomState, device: torch.device) -> None:
    torch.set_rng_state(state["cpu"].cpu())
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type].cpu(), device)
