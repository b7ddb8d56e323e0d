"""The LightningModule."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.optim import Optimizer

from capatorch._utils.arguments import positive_number, whole_number
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.nn.weights_file import CHECKPOINT_KEY, weights_record
from capatorch.problem import Problem
from capatorch.registry import build_solver
from capatorch.solution import Solution
from capatorch.training.batch import Batch
from capatorch.training.dashboard import Dashboard
from capatorch.training.evaluation import Scores, gather, score_batch
from capatorch.training.losses import current_distance, loss_weights, relative_wssr
from capatorch.training.schedule import warmup_cosine

# What resuming needs beyond Lightning's own entries.
PROGRESS_KEY = "capatorch_progress"


def holds_run(path: str) -> bool:
    """Whether a network's file is a checkpoint that training can resume from."""
    return PROGRESS_KEY in torch.load(path, map_location="cpu", weights_only=True)


def _detach_inputs(_: torch.nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return tuple(values.detach() for values in inputs)


class BeamformingModule(LightningModule):
    """Trains an unrolled network with Adam, and scores it beside fixed solvers.

    Args:
        solver: the network. It is unfrozen, and trained in place.
        loss: "wssr", "relative_wssr" or "distance", or a weight for each of them to mix.
        target: the solver whose currents the distance is taken to, by name or as a network's file.
        learning_rate: the peak, reached after the warm-up. A cosine takes it to zero at the run's end.
        warmup_steps: steps over which the rate rises.
        max_gradient_norm: longer gradients are scaled down to this.
        detach_features: in training, let no gradient flow back through what the tweaks see. That path
            carries most of the gradient's noise.
        reference: the solver that shares are taken of.
        baselines: further solvers to score on the same drops.
        figure_interval: draw TensorBoard's figures every so many epochs and at the end; 0 draws none.
    """

    def __init__(
        self,
        solver: UnrolledFPBCD,
        *,
        loss: str | dict[str, float] = "relative_wssr",
        target: str = "multistart",
        learning_rate: float = 3e-3,
        warmup_steps: int = 20,
        max_gradient_norm: float = 1.0,
        detach_features: bool = False,
        reference: str = "multistart",
        baselines: Sequence[str] = ("fpbcd", "zf"),
        figure_interval: int = 5,
    ) -> None:
        super().__init__()
        if not isinstance(solver, UnrolledFPBCD):
            raise TypeError(f"solver must be an UnrolledFPBCD, not {type(solver).__name__}")
        if isinstance(baselines, str):
            raise TypeError(f"baselines must be a list of names, such as [{baselines!r}]")
        self.solver = solver.requires_grad_().train()
        self._loss_weights = loss_weights(loss)
        self._learning_rate = positive_number("learning_rate", learning_rate)
        self._warmup_steps = whole_number("warmup_steps", warmup_steps, 0)
        self._max_gradient_norm = positive_number("max_gradient_norm", max_gradient_norm)
        self._detach_features = detach_features
        self._figure_interval = whole_number("figure_interval", figure_interval, 0)
        # Plain dicts, so that fixed solvers stay out of the parameters and the checkpoints.
        self._fixed = {name: build_solver(name) for name in (reference, *baselines, target)}
        self._rivals = {name: self._fixed[name] for name in (reference, *baselines)}
        self._target = target
        self._total_steps: float = math.inf
        self._skipped_steps = 0
        self._random_state: Tensor | None = None
        self._recent: defaultdict[str, list[Tensor]] = defaultdict(list)
        self._scores: list[Scores] = []

    def forward(self, problem: Problem) -> Solution:
        return self.solver(problem)

    def setup(self, stage: str) -> None:
        self._stage = "test" if stage == "test" else "val"
        self._dashboard = Dashboard(self._stage, self.solver, self._rivals)
        self._announced = False

    def configure_optimizers(self) -> Optimizer:
        return torch.optim.Adam(self.solver.parameters(), lr=self._learning_rate, fused=True)

    def on_train_start(self) -> None:
        total = self.trainer.estimated_stepping_batches
        self._total_steps = total if total > 0 else math.inf
        if self._random_state is not None:
            torch.set_rng_state(self._random_state.cpu())
            self._random_state = None

    def training_step(self, batch: Batch) -> Tensor:
        with ExitStack() as hooks:
            for tweak in self.solver.tweaks if self._detach_features else ():
                hooks.enter_context(tweak.register_forward_pre_hook(_detach_inputs))
            solution = self.solver(batch.problem)
        wssr = batch.delivered_wssr(solution)
        terms = {"wssr": -wssr, "relative_wssr": -relative_wssr(wssr)}
        if "distance" in self._loss_weights:
            target = batch.answer(self._fixed[self._target]).coefficients
            terms["distance"] = current_distance(batch.problem, solution.coefficients, target)
            self._note("train/distance", terms["distance"].mean())
        loss = (
            torch.stack([weight * terms[name] for name, weight in self._loss_weights.items()]).sum(0).mean()
        )
        self._note("train/loss", loss)
        self._note("train/wssr", wssr.mean())
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        # Set from the step, and not by a scheduler, so that it has no state to resume.
        rate = self._learning_rate * warmup_cosine(self.global_step, self._warmup_steps, self._total_steps)
        for group in optimizer.param_groups:
            group["lr"] = rate
        norm = torch.nn.utils.clip_grad_norm_(self.solver.parameters(), self._max_gradient_norm, foreach=True)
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

    def validation_step(self, batch: Batch) -> None:
        self._scores.append(score_batch(self.solver, self._rivals, batch))
        self._dashboard.pick_examples(batch)

    def test_step(self, batch: Batch) -> None:
        self.validation_step(batch)

    def on_validation_start(self) -> None:
        self._scores.clear()

    def on_test_start(self) -> None:
        self._scores.clear()

    def on_validation_epoch_end(self) -> None:
        self._log_evaluation()

    def on_test_epoch_end(self) -> None:
        self._log_evaluation()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = self.solver.state_dict()
        if not all(value.isfinite().all() for value in state.values()):
            raise ValueError("the weights hold NaN or infinity, so no checkpoint was written")
        checkpoint[CHECKPOINT_KEY] = weights_record(self.solver._config(), state)
        # The random state matters to tweaks with dropout, and Lightning does not store it.
        checkpoint[PROGRESS_KEY] = {"skipped_steps": self._skipped_steps, "random": torch.get_rng_state()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if PROGRESS_KEY not in checkpoint:
            raise ValueError("this checkpoint was not written by capatorch's training")
        stored = checkpoint[CHECKPOINT_KEY]["config"]
        for name, value in self.solver._config().items():
            if stored.get(name, value) != value:
                raise ValueError(f"the checkpoint has {name}={stored[name]!r}, but the solver has {value!r}")
        self._skipped_steps = checkpoint[PROGRESS_KEY]["skipped_steps"]
        self._random_state = checkpoint[PROGRESS_KEY]["random"]

    def _note(self, name: str, value: Tensor) -> None:
        """Far cheaper than `self.log` at every step."""
        self._recent[name].append(value.detach())

    def _log_training(self, step: int, rate: float) -> None:
        metrics = {"train/learning_rate": rate, "train/skipped_steps": float(self._skipped_steps)}
        for name, values in self._recent.items():
            metrics[name] = float(self.trainer.strategy.reduce(torch.stack(values).nanmean()))
        self._recent.clear()
        for layer, tweak in enumerate(self.solver.tweaks, 1):
            if gradients := [value.grad for value in tweak.parameters() if value.grad is not None]:
                metrics[f"train_clipped_gradient_norm/layer_{layer}"] = float(
                    torch.nn.utils.get_total_norm(gradients)
                )
        for logger in self.loggers:
            logger.log_metrics(metrics, step)

    def _log_evaluation(self) -> None:
        scores = gather(self._scores)
        metrics = scores.metrics(self._stage)
        for name, value in metrics.items():
            self.log(name, value, prog_bar=name in ("val/wssr", "val/share"), sync_dist=True)
        if self.trainer.sanity_checking or not self.trainer.is_global_zero:
            return
        # The step that Lightning gives the numbers logged above.
        step = max(self.global_step - 1, 0)
        for logger in self.loggers:
            if not isinstance(logger, TensorBoardLogger):
                if not self._announced:
                    logger.log_hyperparams(self._hyperparameters())
                continue
            if not self._announced:
                # TensorBoard ties hyperparameters to metrics, which do not exist before now.
                headline = {name: metrics[name] for name in (f"{self._stage}/wssr", f"{self._stage}/share")}
                logger.log_hyperparams(self._hyperparameters(), headline, step)
                self._dashboard.write_layout(logger.experiment)
            self._dashboard.write_distributions(logger.experiment, scores, step)
            if self._figures_due():
                self._dashboard.write_figures(logger.experiment, scores, step)
        self._announced = True

    def _figures_due(self) -> bool:
        return self._figure_interval > 0 and (
            self.trainer.state.fn != "fit"
            or self.current_epoch % self._figure_interval == 0
            or self.global_step >= self._total_steps
        )

    def _hyperparameters(self) -> dict[str, Any]:
        data = getattr(self.trainer.datamodule, "hparams", {})  # type: ignore[attr-defined]
        return {
            **self.solver._config(),
            "loss": " + ".join(f"{weight:g} {name}" for name, weight in self._loss_weights.items()),
            "target": self._target,
            "learning_rate": self._learning_rate,
            "warmup_steps": self._warmup_steps,
            "max_gradient_norm": self._max_gradient_norm,
            "detach_features": self._detach_features,
            **data,
        }
