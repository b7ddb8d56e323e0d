"""The LightningModule."""

import math
import os
import warnings
from collections import defaultdict
from contextlib import nullcontext
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins import MixedPrecision
from torch import Tensor, nn
from torch.optim import Optimizer

from capatorch._utils.arguments import positive_number, whole_number
from capatorch._utils.tensors import full_precision
from capatorch.nn.module_file import write_record
from capatorch.nn.weights_file import CHECKPOINT_KEY
from capatorch.objectives import SumRate
from capatorch.problem import Problem
from capatorch.registry import SolverSpec
from capatorch.solution import Solution
from capatorch.training import checkpoints, network
from capatorch.training.batch import Batch, as_batch
from capatorch.training.dashboard import Dashboard
from capatorch.training.data import BeamformingData
from capatorch.training.evaluation import Scores, gather, score_batch
from capatorch.training.losses import RATE_TERMS, TERMS, Attempt, loss_weights
from capatorch.training.merit import Truths
from capatorch.training.rivals import DEFAULT_BASELINES, Baselines, Rivals
from capatorch.training.schedule import warmup_cosine


class BeamformingModule(LightningModule):
    r"""Trains any module from `Problem` to `Solution` with Adam, and scores it beside fixed solvers.

    No labels are needed: the default loss is the problem's objective, which for the sum rate $R$ is
    $-R / (R + 1)$ with no gradient through the divisor. Losses and scores are computed from the returned
    currents, scaled down to the budget, and never from the rates that a module reports. Under uncertainty
    they are what those currents deliver on fresh truths.

    A fixed solver is a module, a name such as "accelerated", a network's file, a class path, or a
    mapping with `class_path`, `init_args` and `weights`. Two more names are "untrained", for the network
    with neutral tweaks, and "nominal", for `AcceleratedFP` trusting the estimate.

    Args:
        solver: the network, which is trained in place. It gets problems with one batch axis. A frozen
            one is unfrozen.
        loss: "relative_objective", "objective", "relative_wssr", "wssr", "distance" or "served", or a
            weight for each of them to mix.
        target: the fixed solver whose currents the distance is taken to.
        learning_rate: the peak, reached after the warm-up. A cosine takes it to zero at the run's end.
        warmup_steps: steps over which the rate rises.
        max_gradient_norm: longer gradients are scaled down to this.
        detach_features: in training, let no gradient flow back through what an unrolled network's tweaks
            see. That path carries most of the gradient's noise.
        reference: the fixed solver that shares are taken of.
        baselines: further fixed solvers to score on the same drops, in a list or by names of your choice.
        figure_interval: draw TensorBoard's figures at both ends of a run and every so many epochs; 0
            draws none.
        num_draws: under uncertainty, the fresh truths for each drop in the loss. By default 32 for the mean
            rate, and 8 / outage for an outage rate.
        num_evaluation_draws: the same in validation and tests, where every solver and epoch gets the same.

    Examples:
        >>> from capatorch.training import BeamformingModule
        >>> module = BeamformingModule(ct.UnrolledFPBCD(2), reference=ct.RZF(), baselines=["zf"])
        >>> module(ct.Scenario().sample(4)).wssr.shape
        torch.Size([4])
    """

    def __init__(
        self,
        solver: nn.Module,
        *,
        loss: str | dict[str, float] = "relative_objective",
        target: SolverSpec = "multistart",
        learning_rate: float = 3e-3,
        warmup_steps: int = 20,
        max_gradient_norm: float = 1.0,
        detach_features: bool = False,
        reference: SolverSpec = "multistart",
        baselines: Baselines = DEFAULT_BASELINES,
        figure_interval: int = 5,
        num_draws: int | None = None,
        num_evaluation_draws: int = 1000,
    ) -> None:
        super().__init__()
        if not isinstance(solver, nn.Module):
            raise TypeError(f"solver must be a torch module from Problem to Solution, not {solver!r:.60}")
        if detach_features and not network.tweaks_of(solver):
            raise ValueError(f"detach_features needs an UnrolledFPBCD, and {type(solver).__name__} has none")
        self._loss_weights = loss_weights(loss)
        self._learning_rate = positive_number("learning_rate", learning_rate)
        self._warmup_steps = whole_number("warmup_steps", warmup_steps, 0)
        self._max_gradient_norm = positive_number("max_gradient_norm", max_gradient_norm)
        self._detach_features = detach_features
        self._figure_interval = whole_number("figure_interval", figure_interval, 0)
        self._num_draws = None if num_draws is None else whole_number("num_draws", num_draws, 1)
        self._num_evaluation_draws = whole_number("num_evaluation_draws", num_evaluation_draws, 1)
        self._rivals = Rivals(solver, reference, baselines, target)
        network.unfreeze(solver)
        self.solver = solver.train()
        self._init_args: network.InitArgs = None
        self._total_steps: float = 0
        self._skipped_steps = 0
        self._random_states: list[checkpoints.RandomState] = []
        self._recent: defaultdict[str, list[Tensor]] = defaultdict(list)
        self._scores: list[Scores] = []

    def forward(self, problem: Problem) -> Solution:
        return self.solver(problem)

    def save_network(self, path: str | os.PathLike[str]) -> None:
        """Write the network alone, atomically, as `capatorch fit` does. The file holds no code."""
        record = network.record_of(self.solver, self._init_args, self.solver.state_dict())
        write_record(checkpoints.local_path("path", path), record)

    def setup(self, stage: str) -> None:
        self._stage = "test" if stage == "test" else "val"
        self._dashboard = Dashboard(
            self._stage, self.solver, self._rivals, Truths(self._num_evaluation_draws)
        )
        self._logged_step: int | None = None
        if stage == "fit" and self.loggers and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            # Lightning's check before training, on all validation drops, is the curves' point at step 0.
            self.trainer.num_sanity_val_steps = math.inf
        checkpoints.save_atomically(self.trainer)
        self._rivals.move_to(self.trainer.strategy.root_device)
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if network.has_lazy_layers(self.solver) and isinstance(data, BeamformingData):
            # DDP and the optimiser need the layers' sizes before the first step.
            with torch.inference_mode(False), torch.no_grad():
                self.solver(data._example().to(self.device))

    def teardown(self, stage: str) -> None:
        self._dashboard.close()

    def configure_optimizers(self) -> Optimizer:
        parameters = list(self.solver.parameters())
        if not parameters:
            raise ValueError(f"{type(self.solver).__name__} has no parameters to train")
        # In mixed precision, Lightning neither unscales nor clips the gradients of a fused optimiser.
        mixed = isinstance(self.trainer.precision_plugin, MixedPrecision)
        fused = not mixed and all(parameter.is_floating_point() for parameter in parameters)
        return torch.optim.Adam(parameters, lr=self._learning_rate, fused=fused)

    def on_train_start(self) -> None:
        total = self.trainer.estimated_stepping_batches
        self._total_steps = total if total > 0 else math.inf
        if self._random_states:
            state = self._random_states[self.global_rank % len(self._random_states)]
            checkpoints.restore_random_state(state, self.device)
            self._random_states = []

    def training_step(self, batch: Batch | Problem) -> Tensor:
        batch = as_batch(batch)
        with network.detached_features(self.solver) if self._detach_features else nullcontext():
            solution = batch.solve(self.solver)
        # From torch's generator, whose state checkpoints keep.
        seed = 0 if batch.problem.uncertainty is None else int(torch.randint(2**62, ()))
        delivery = batch.deliver(solution, Truths(self._num_draws, seed, smooth=True))
        target = self._rivals.target(self._total_steps * len(batch.problem))
        attempt = Attempt(batch, solution, delivery, target)
        with full_precision(batch.problem.device):
            terms = {name: TERMS[name](attempt) for name in self._loss_weights}
            loss = torch.stack([self._loss_weights[name] * terms[name] for name in terms]).sum(0).mean()
        if torch.is_grad_enabled() and not loss.requires_grad:
            raise ValueError(f"the currents of {type(self.solver).__name__} depend on none of its parameters")
        self._note("train/loss", loss)
        self._note("train/wssr", delivery.wssr.mean())
        self._note("train/objective", delivery.merit().mean())
        for name, term in terms.items():
            if name not in RATE_TERMS:
                self._note(f"train/{name}", term.mean())
        if not isinstance(delivery.objective, SumRate) and terms.keys() <= {"wssr", "relative_wssr"}:
            warnings.warn(
                f"the loss is the sum rate, but the objective is {type(delivery.objective).__name__}: "
                "loss='relative_objective' trains for that",
                stacklevel=1,
            )
        if self._trainer is not None and self.trainer.world_size > 1:
            # DDP waits for every parameter's gradient, also of a part that this batch did not use.
            loss = loss + 0 * sum(value.real.sum() for value in self.solver.parameters())
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        # Set from the step, and not by a scheduler, so that it has no state to resume.
        rate = self._learning_rate * warmup_cosine(self.global_step, self._warmup_steps, self._total_steps)
        for group in optimizer.param_groups:
            group["lr"] = rate
        norm = torch.nn.utils.clip_grad_norm_(self.solver.parameters(), self._max_gradient_norm)
        # Ranks have already averaged their gradients, so all of them decide alike.
        if norm.isfinite():
            self._note("train/gradient_norm", norm)
        else:
            # Adam leaves a parameter with no gradient alone, and its moments too.
            optimizer.zero_grad(set_to_none=True)
            self._skipped_steps += 1
        step, interval = self.global_step + 1, self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if interval and (step % interval == 0 or step == self._total_steps):
            self._log_training(step, rate)

    def on_train_end(self) -> None:
        if 2 * self._skipped_steps > self.global_step:
            warnings.warn(
                f"{self._skipped_steps} of {self.global_step} steps were skipped, as their gradients "
                "held NaN or infinity",
                stacklevel=1,
            )

    def validation_step(self, batch: Batch | Problem) -> None:
        # Out of inference mode: a module may keep what it makes, and a solver may need autograd inside.
        with torch.inference_mode(False), torch.no_grad():
            batch = as_batch(batch)
            if len(batch.problem):
                number = len(self._scores) * self.trainer.world_size + self.global_rank
                truths = Truths(self._num_evaluation_draws, seed=number)
                self._scores.append(score_batch(self.solver, self._rivals, batch, truths, self._num_batches))
                if self._figures_due():
                    self._dashboard.solve_examples(batch)

    def test_step(self, batch: Batch | Problem) -> None:
        self.validation_step(batch)

    def on_validation_start(self) -> None:
        self._start_evaluation(self.trainer.num_val_batches)

    def on_test_start(self) -> None:
        self._start_evaluation(self.trainer.num_test_batches)

    def on_validation_epoch_end(self) -> None:
        self._log_evaluation()

    def on_test_epoch_end(self) -> None:
        self._log_evaluation()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A callback such as EMAWeightAveraging has put the weights to use there, in place of the live ones.
        stored = checkpoint["state_dict"]
        state = {name: stored[f"solver.{name}"] for name in self.solver.state_dict()}
        checkpoint[CHECKPOINT_KEY] = network.record_of(self.solver, self._init_args, state)
        checkpoint[checkpoints.PROGRESS_KEY] = checkpoints.progress_record(self._skipped_steps, self.device)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._skipped_steps, self._random_states = checkpoints.read_progress(checkpoint)
        stored = checkpoint[CHECKPOINT_KEY].get("config", {})
        for name, value in network.settings_of(self.solver).items():
            if stored.get(name, value) != value:
                raise ValueError(f"the checkpoint has {name}={stored[name]!r}, but the solver has {value!r}")

    def _start_evaluation(self, num_batches: list[int | float]) -> None:
        self._scores.clear()
        self._dashboard.forget_solutions()
        self._num_batches = max(1, sum(int(count) for count in num_batches if count < math.inf))

    def _note(self, name: str, value: Tensor) -> None:
        """Far cheaper than `self.log` at every step."""
        self._recent[name].append(value.detach())

    def _log_training(self, step: int, rate: float) -> None:
        metrics = {"train/learning_rate": rate, "train/skipped_steps": float(self._skipped_steps)}
        for name, values in self._recent.items():
            metrics[name] = float(self.trainer.strategy.reduce(torch.stack(values).nanmean()))
        self._recent.clear()
        for part, norm in network.gradient_norms(self.solver).items():
            metrics[f"train_clipped_gradient_norm/{part}"] = norm
        for logger in self.loggers:
            logger.log_metrics(metrics, step)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _log_evaluation(self) -> None:
        scores = gather(self._scores)
        metrics, step = scores.metrics(self._stage), self.global_step
        headline = [
            f"{self._stage}/{name}" for name in ("wssr" if scores.only_sum_rate else "objective", "share")
        ]
        # While fitting, Lightning would log one step early, and nothing before the first.
        fitting = self.trainer.state.fn == "fit"
        for name, value in metrics.items():
            on_bar = self._stage == "val" and name in headline
            self.log(name, value, prog_bar=on_bar, logger=False if fitting else None, sync_dist=True)
        repeated = step == self._logged_step or (self.trainer.sanity_checking and step > 0)
        if repeated or not self.trainer.is_global_zero:
            return
        is_first, self._logged_step = self._logged_step is None, step
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                if is_first:
                    logger.hparams.update(self._hyperparameters())
                    self._dashboard.write_layout(logger.experiment, scores, self._hyperparameters(), headline)
                self._dashboard.write_scores(logger.experiment, scores, step)
                if self._figures_due():
                    self._dashboard.write_figures(logger.experiment, scores, step)
            elif is_first:
                logger.log_hyperparams(self._hyperparameters())
            if fitting:
                logger.log_metrics(metrics | {"epoch": self.current_epoch}, step)
                logger.save()

    def _figures_due(self) -> bool:
        drawn_here = any(isinstance(logger, TensorBoardLogger) for logger in self.loggers)
        if not (self._figure_interval and drawn_here and self.trainer.is_global_zero):
            return False
        return (
            self.trainer.state.fn != "fit"
            or not 0 < self.global_step < self._total_steps
            or (self.current_epoch + 1) % self._figure_interval == 0
        )

    def _hyperparameters(self) -> dict[str, Any]:
        data = getattr(self.trainer.datamodule, "hparams", {})  # type: ignore[attr-defined]
        return {
            **network.settings_of(self.solver, self._init_args),
            "loss": " + ".join(f"{weight:g} {name}" for name, weight in self._loss_weights.items()),
            "target": self._rivals.target_name,
            "learning_rate": self._learning_rate,
            "warmup_steps": self._warmup_steps,
            "max_gradient_norm": self._max_gradient_norm,
            "detach_features": self._detach_features,
            **data,
        }
