"""Tiny networks, data and trainers, and a reader for what they log."""

import os

import torch
from lightning.pytorch import Callback, Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import capatorch as ct
from capatorch.training import BeamformingData, BeamformingModule

SCENARIO = {"kind": "fading", "num_users": 4, "num_eavesdroppers": 1, "num_antennas": 4, "power": 300.0}


def small_data(**options):
    defaults = {"scenario": SCENARIO, "batch_size": 8, "batches_per_epoch": 4, "num_validation_drops": 8}
    return BeamformingData(**defaults | options)


def small_module(tweaks="scalar", **options):
    torch.manual_seed(0)
    solver = ct.UnrolledFPBCD(2, multiplier="closed_form", power_steps=2, tweaks=tweaks, width=8)
    defaults = {"reference": "zf", "baselines": [], "figure_interval": 0, "warmup_steps": 2}
    return BeamformingModule(solver, **defaults | options)


def small_trainer(**options):
    defaults = {
        "accelerator": "cpu",
        "devices": 1,
        "max_epochs": 2,
        "logger": False,
        "log_every_n_steps": 1,
        "num_sanity_val_steps": 0,
        "enable_checkpointing": False,
        "enable_model_summary": False,
        "enable_progress_bar": False,
    }
    return Trainer(**defaults | options)


def weights_of(solver):
    return torch.cat([value.detach().flatten().cpu() for value in solver.parameters()])


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def series(log, tag):
    return [event.value for event in log.Scalars(tag)]


class OwnTweak(torch.nn.Module):
    """A user's own tweak. Its dropout makes a run depend on torch's random state."""

    def __init__(self, dropout: float = 0.0):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.zeros(3))
        self.dropout = torch.nn.Dropout(dropout)

    def forward(self, features, overlap, weights):
        return self.dropout(features[..., :3]) * self.gain.to(features)


class RecordRank(Callback):
    """Saves the drops that this process trained on, and its final weights."""

    def __init__(self):
        self.grams = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.grams.append(batch.problem.gram)

    def on_train_end(self, trainer, module):
        record = {"grams": torch.cat(self.grams), "weights": weights_of(module.solver), "pid": os.getpid()}
        torch.save(record, f"rank{trainer.global_rank}.pt")


class Regularizer(torch.nn.Module):
    """A user's own network, and no `Solver`: regularised zero forcing with a learned loading and power."""

    def __init__(self, start=3.0, dropout=0.0):
        super().__init__()
        self.log_loading = torch.nn.Parameter(torch.tensor(float(start)))
        self.log_share = torch.nn.Parameter(torch.tensor(0.0))
        self.dropout = torch.nn.Dropout(dropout)
        self.unused = torch.nn.Linear(1, 1)

    def precoder(self, problem):
        h = problem.channels
        loading = self.dropout(self.log_loading.expand(len(h), 1, 1)).exp()
        beams = torch.linalg.solve(h.mH @ h + loading * torch.eye(h.shape[-1]).to(h), h.mH)
        beams = beams[..., : problem.num_users]
        scale = (problem.power * self.log_share.exp()).sqrt() / torch.linalg.matrix_norm(beams)
        return beams * scale[:, None, None]

    def forward(self, problem):
        return ct.Solution.from_precoder(problem, self.precoder(problem))
