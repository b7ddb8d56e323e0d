"""Score a network beside fixed solvers, drop by drop, and gather the scores of all processes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, distributed

from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.solvers.base import Solver
from capatorch.training.batch import Batch

FACTORS = ("interference", "leakage", "power")
# A reference that gets next to nothing on one drop must not flatten a histogram.
LARGEST_BINNED_SHARE = 3.0


class Scores(NamedTuple):
    """Results on D drops, on the CPU.

    Attributes:
        wssr: [D], what the network delivers.
        by_layer: [D, L + 1], its WSSR on the problem it saw, at the start and after each layer.
        tweaks: [users of all drops, L, 3], the logarithms of the factors named in `FACTORS`.
        rivals: [D] for each fixed solver. The first is the reference that shares are taken of.
    """

    wssr: Tensor
    by_layer: Tensor
    tweaks: Tensor
    rivals: dict[str, Tensor]

    @property
    def reference(self) -> str:
        return next(iter(self.rivals))

    @property
    def shares(self) -> Tensor:
        """[D], the network's WSSR over the reference's. 0/0 counts as 1."""
        return _ratio(self.wssr, self.rivals[self.reference])

    @property
    def binnable_shares(self) -> Tensor:
        return self.shares.clamp_max(LARGEST_BINNED_SHARE)

    def metrics(self, stage: str) -> dict[str, float]:
        mean = self.wssr.mean()
        values = {
            f"{stage}/wssr": mean,
            f"{stage}/share": _ratio(mean, self.rivals[self.reference].mean()),
            f"{stage}/share_first_percentile": self.shares.quantile(0.01, interpolation="lower"),
            f"{stage}/num_drops": torch.tensor(len(self.wssr)),
        }
        for name, wssr in self.rivals.items():
            values[f"{stage}_wssr_of/{name}"] = wssr.mean()
            values[f"{stage}_share_of/{name}"] = _ratio(mean, wssr.mean())
        for layer, wssr in enumerate(self.by_layer.nanmean(0)):
            values[f"{stage}_wssr_by_layer/{layer}"] = wssr
        return {name: float(value) for name, value in values.items()}


def score_batch(network: UnrolledFPBCD, rivals: Mapping[str, Solver], batch: Batch) -> Scores:
    outputs: list[list[Tensor]] = [[] for _ in network.tweaks]
    hooks = [
        tweak.register_forward_hook(lambda _, __, output, seen=seen: seen.append(output.flatten(0, 1)))
        for tweak, seen in zip(network.tweaks, outputs, strict=True)
    ]
    try:
        solution = network(batch.problem, history=True)
    finally:
        for hook in hooks:
            hook.remove()
    assert solution.history is not None
    return Scores(
        _to_host(batch.delivered_wssr(solution)),
        _to_host(solution.history),
        _to_host(torch.stack([torch.cat(seen) for seen in outputs], 1)),
        {name: _to_host(batch.answer(solver).wssr) for name, solver in rivals.items()},
    )


def gather(batches: Sequence[Scores]) -> Scores:
    """Join this process's batches with those of every other process."""
    if distributed.is_available() and distributed.is_initialized():
        ranks: list[Sequence[Scores]] = [[]] * distributed.get_world_size()
        distributed.all_gather_object(ranks, batches)
        batches = [scores for rank in ranks for scores in rank]
    wssr, by_layer, tweaks, rivals = zip(*batches, strict=True)
    joined = {name: torch.cat([part[name] for part in rivals]) for name in rivals[0]}
    return Scores(torch.cat(wssr), torch.cat(by_layer), torch.cat(tweaks), joined)


def _to_host(values: Tensor) -> Tensor:
    return values.detach().cpu().double()


def _ratio(wssr: Tensor, reference: Tensor) -> Tensor:
    return torch.where(wssr == reference, 1.0, wssr / reference)
