"""What TensorBoard shows of an evaluation beyond its plain numbers."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from capatorch.channels.links import Geometry
from capatorch.solution import Solution
from capatorch.training import figures
from capatorch.training.batch import Batch
from capatorch.training.evaluation import Scores
from capatorch.training.merit import Truths, merit_label
from capatorch.training.rivals import Rivals

SWEEP_POWERS = 5
SWEEP_DROPS = 32
# The exact solvers take far longer under uncertainty.
UNCERTAIN_SWEEP_DROPS = 6
MOST_BINS = 64


class Dashboard:
    """Draws for one stage, "val" or "test", on examples that stay the same through a run."""

    def __init__(self, stage: str, network: nn.Module, rivals: Rivals, truths: Truths) -> None:
        self._stage, self._network, self._rivals, self._truths = stage, network, rivals, truths
        self._sweep: Batch | None = None
        self._merit_by_power: Tensor | None = None
        self._scene: Solution | None = None
        self._rival_writers: dict[Path, SummaryWriter] = {}

    def forget_solutions(self) -> None:
        self._merit_by_power = self._scene = None

    def solve_examples(self, batch: Batch) -> None:
        """Solve the first drops at several powers, and the first that has positions.

        This is not left to `write_figures`, by when a callback that averages weights has taken them back.
        """
        if self._merit_by_power is None:
            with _never_fatal("the figure against power"):
                drops = SWEEP_DROPS if batch.problem.uncertainty is None else UNCERTAIN_SWEEP_DROPS
                sweep = self._sweep = self._sweep or _at_several_powers(batch[:drops])
                self._merit_by_power = sweep.deliver(sweep.solve(self._network), self._truths).merit()
        if self._scene is None and isinstance(batch.problem.links, Geometry):
            with _never_fatal("currents"):
                self._scene = batch[:1].solve(self._network)[0]

    def write_layout(
        self, writer: SummaryWriter, scores: Scores, settings: Mapping[str, Any], headline: Sequence[str]
    ) -> None:
        """The charts of Custom Scalars, and the row of HParams with the metrics `headline`."""
        charts = {"WSSR beside the fixed solvers": "wssr"}
        if not scores.only_sum_rate:
            charts["Objective beside the fixed solvers"] = "objective"
        layout = {title: ["Multiline", [f"{self._stage}/{name}$"]] for title, name in charts.items()}
        writer.add_custom_scalars({self._stage: layout})
        # Lightning's `log_hyperparams` would log these metrics a second time.
        plain = {
            name: value if isinstance(value, int | float) else str(value) for name, value in settings.items()
        }
        for summary in hparams(plain, dict.fromkeys(headline, 0.0)):
            writer._get_file_writer().add_summary(summary)

    def close(self) -> None:
        while self._rival_writers:
            self._rival_writers.popitem()[1].close()

    def write_scores(self, writer: SummaryWriter, scores: Scores, step: int) -> None:
        """Histograms, and a run for each fixed solver: TensorBoard gives a colour to runs, not to tags."""
        for name, rival in scores.rivals.items():
            folder = Path(writer.log_dir, "baselines", re.sub(r"[^\w-]+", "_", name)[-100:])
            if folder not in self._rival_writers:
                self._rival_writers[folder] = SummaryWriter(folder)
            for tag, values in (("wssr", rival.wssr), ("objective", rival.merit)):
                self._rival_writers[folder].add_scalar(f"{self._stage}/{tag}", values.mean(), step)
            self._rival_writers[folder].flush()
        _write_histogram(writer, f"{self._stage}/share_per_drop", scores.binnable_shares, step)
        for name, logarithms in scores.tweaks.items():
            finite, tag = logarithms.nan_to_num(0.0, 0.0, 0.0), f"{self._stage}_tweaks/{name}"
            writer.add_scalar(f"{tag}_mean", finite.mean(), step)
            _write_histogram(writer, tag, finite, step)

    def write_figures(self, writer: SummaryWriter, scores: Scores, step: int) -> None:
        sweep, merit, scene = self._sweep, self._merit_by_power, self._scene
        drawings: dict[str, Callable[[], Figure]] = {
            "share_per_drop": lambda: figures.share_histogram(scores)
        }
        if sweep is not None and merit is not None:
            by_power = "wssr_by_power" if scores.only_sum_rate else "objective_by_power"
            drawings[by_power] = lambda: self._by_power(sweep, merit)
            if scores.by_layer is not None:
                on_estimates = sweep.truth is not None
                drawings["wssr_by_layer"] = lambda: figures.wssr_by_layer(scores, on_estimates=on_estimates)
        if scene is not None:
            drawings["currents"] = lambda: figures.currents(scene)
            drawings["received_power"] = lambda: figures.received_power(scene)
        for name, draw in drawings.items():
            with _never_fatal(name):
                writer.add_figure(f"{self._stage}_figures/{name}", draw(), step, close=False)

    def _by_power(self, sweep: Batch, merit: Tensor) -> Figure:
        def means(values: Tensor) -> Tensor:
            return values.reshape(SWEEP_POWERS, -1).mean(-1).cpu()

        return figures.merit_by_power(
            means(sweep.problem.power),
            means(merit),
            {name: means(answer.merit) for name, answer in self._rivals.answers(sweep, self._truths).items()},
            label=merit_label([sweep.problem]),
            on_aperture=isinstance(sweep.problem.links, Geometry),
        )


@contextmanager
def _never_fatal(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # No picture is worth the run, and a user's module may raise anything.
        warnings.warn(f"{name} could not be drawn: {type(error).__name__}: {error}", stacklevel=1)


def _write_histogram(writer: SummaryWriter, tag: str, values: Tensor, step: int) -> None:
    with _never_fatal(tag):
        low, high = values.min().item(), values.max().item()
        # A margin, because values that differ only by rounding cannot be binned.
        margin = 1e-6 * max(1.0, abs(low), abs(high))
        edges = np.linspace(low - margin, high + margin, min(MOST_BINS, math.isqrt(len(values))) + 1)
        writer.add_histogram(tag, values, step, bins=edges)


def _at_several_powers(batch: Batch) -> Batch:
    """The drops at each power in turn: over those of the batch, or 20 dB either way if they are alike."""
    power = batch.problem.power
    low, high = math.log10(power.min()), math.log10(power.max())
    if high - low < 1:
        low, high = low - 2, high + 2
    powers = torch.logspace(low, high, SWEEP_POWERS, dtype=power.dtype, device=power.device)
    repeated = batch[torch.arange(len(power), device=power.device).repeat(SWEEP_POWERS)]
    budgets = powers.repeat_interleave(len(power))
    return Batch(repeated.problem.replace(power=budgets, validate=False), repeated.truth)
