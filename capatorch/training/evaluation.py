"""Score a network beside fixed solvers, drop by drop, and gather the scores of all processes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.objectives import SumRate
from capatorch.training.batch import Batch, Figures
from capatorch.training.merit import Truths, has_floors
from capatorch.training.network import recorded_tweaks
from capatorch.training.processes import from_all_processes
from capatorch.training.rivals import Rivals

# A reference that gets next to nothing on one drop must not flatten a histogram.
LARGEST_BINNED_SHARE = 3.0


class Scores(NamedTuple):
    """Results on D drops.

    Attributes:
        network: the figures of the module in training.
        rivals: those of each fixed solver. The first is the reference that shares are taken of.
        by_layer: [D, L + 1], an unrolled network's WSSR on the problem it saw, from the start on.
            None under uncertainty, where that is not what is delivered.
        tweaks: the logarithms of the learned factors, by name.
        only_sum_rate: whether the merit is the WSSR on every drop.
        has_floors: whether some drop has a floor to miss.
    """

    network: Figures
    rivals: dict[str, Figures]
    by_layer: Tensor | None
    tweaks: dict[str, Tensor]
    only_sum_rate: bool
    has_floors: bool

    @property
    def reference(self) -> str:
        return next(iter(self.rivals))

    @property
    def shares(self) -> Tensor:
        """[D], the network's merit over the reference's."""
        return share(self.network.merit, self.rivals[self.reference].merit)

    @property
    def binnable_shares(self) -> Tensor:
        return self.shares.nan_to_num(0.0).clamp(-LARGEST_BINNED_SHARE, LARGEST_BINNED_SHARE)

    def metrics(self, stage: str) -> dict[str, float]:
        merit = self.network.merit.mean()
        values = {
            f"{stage}/wssr": self.network.wssr.mean(),
            f"{stage}/objective": merit,
            f"{stage}/share": share(merit, self.rivals[self.reference].merit.mean()),
            f"{stage}/share_first_percentile": self.shares.kthvalue(1 + (len(self.shares) - 1) // 100).values,
            f"{stage}/num_drops": torch.tensor(len(self.shares)),
        }
        if self.has_floors:
            values[f"{stage}/floors_met"] = self.network.meets_floors.mean()
        for name, rival in self.rivals.items():
            values[f"{stage}_wssr_of/{name}"] = rival.wssr.mean()
            values[f"{stage}_share_of/{name}"] = share(merit, rival.merit.mean())
            if not self.only_sum_rate:
                values[f"{stage}_objective_of/{name}"] = rival.merit.mean()
            if self.has_floors:
                values[f"{stage}_floors_met_of/{name}"] = rival.meets_floors.mean()
        for layer, wssr in enumerate(() if self.by_layer is None else self.by_layer.nanmean(0)):
            values[f"{stage}_wssr_by_layer/{layer}"] = wssr
        return {name: float(value) for name, value in values.items()}


def share(merit: Tensor, reference: Tensor) -> Tensor:
    """Their ratio, with 0/0 as 1. Of a negative reference, too, more than 1 means better."""
    ratio = torch.where(reference < 0, 2 - merit / reference, merit / reference)
    return torch.where(merit == reference, 1.0, ratio)


def score_batch(network: nn.Module, rivals: Rivals, batch: Batch, truths: Truths, num_batches: int) -> Scores:
    problem = batch.problem
    with recorded_tweaks(network) as tweaks:
        solution = batch.solve(
            network, history=isinstance(network, UnrolledFPBCD) and problem.uncertainty is None
        )
    return Scores(
        Figures.of(batch.deliver(solution, truths)),
        rivals.answers(batch, truths, num_batches),
        None if solution.history is None else _to_host(solution.history),
        {name: _to_host(torch.cat(values)) for name, values in tweaks.items()},
        type(problem.objective) is SumRate and not has_floors(problem),
        has_floors(problem),
    )


def gather(own: Sequence[Scores]) -> Scores:
    """Join this process's batches with those of every other. A baseline must have solved them all."""
    batches = [scores for process in from_all_processes(own) for scores in process]
    names = [name for name in batches[0].rivals if all(name in scores.rivals for scores in batches)]
    histories = [scores.by_layer for scores in batches if scores.by_layer is not None]
    comparable = len(histories) == len(batches) and len({history.shape[1] for history in histories}) == 1
    tweaks = defaultdict(list)
    for scores in batches:
        for name, values in scores.tweaks.items():
            tweaks[name].append(values)
    return Scores(
        _join([scores.network for scores in batches]),
        {name: _join([scores.rivals[name] for scores in batches]) for name in names},
        torch.cat(histories) if comparable else None,
        {name: torch.cat(values) for name, values in tweaks.items()},
        all(scores.only_sum_rate for scores in batches),
        any(scores.has_floors for scores in batches),
    )


def _join(parts: Sequence[Figures]) -> Figures:
    return Figures(*map(torch.cat, zip(*parts, strict=True)))


def _to_host(values: Tensor) -> Tensor:
    return values.detach().cpu().double()
