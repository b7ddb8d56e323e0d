"""Make a problem safe to compute with: no invalid samples, and no units."""

import torch
from torch import Tensor

from capatorch._utils.batching import BatchMap
from capatorch._utils.tensors import surely_all
from capatorch.channels.links import ChannelMatrix, Geometry
from capatorch.problem import Problem


def contain_invalid(problem: Problem, streams: Tensor | None) -> tuple[Problem, Tensor | None, Tensor]:
    """Swap invalid samples for empty ones, so that their NaN reaches no shared gradient."""
    gram, power, noise, weights = problem.gram, problem.power, problem.noise, problem.weights
    # Each logarithm or root is finite exactly where its argument is valid.
    probe = (gram.detach().sum((-2, -1)).real + power.log()) + (noise.log().sum(-1) + weights.sqrt().sum(-1))
    if streams is not None:
        probe = probe + streams.detach().sum((-2, -1)).abs()
    valid = probe.isfinite()
    # With gradients the copies are needed anyway, for a problem that was built in inference mode.
    if not torch.is_grad_enabled() and surely_all(valid):
        return problem, streams, valid
    rows, matrices = valid[..., None], valid[..., None, None]
    cleaned = problem._with(
        gram=gram.where(matrices, 0.0),
        power=power.where(valid, 1.0),
        noise=noise.where(rows, 1.0),
        weights=weights.where(rows, 0.0),
    )
    return cleaned, None if streams is None else streams.where(matrices, 0.0), valid


def unit_gram(problem: Problem) -> tuple[Tensor, Tensor]:
    """The Gram matrix at unit noise and budget, and [..., N, 1] what the channels were multiplied by."""
    scale = (problem.power.unsqueeze(-1).sqrt() * problem.noise.rsqrt()).unsqueeze(-1)
    return (scale * scale.mT).to(problem.dtype).mul_(problem.gram), scale


def at_unit_scale(problem: Problem, valid: Tensor, channels: Tensor | None) -> tuple[Problem, Tensor]:
    """A problem with one batch axis at unit noise and a unit budget, and the scale of `unit_gram`.

    It is made of `channels` [B, N, M], or of its Gram matrix alone.
    """
    gram, scale = unit_gram(problem)
    kind = FromPositions if isinstance(problem.links, Geometry | FromPositions) else ChannelMatrix
    links = None if channels is None else kind(channels.where(valid.view(-1, 1, 1), 0.0) * scale)
    noise, objective = torch.ones_like(problem.noise), problem.objective._at_unit_budget(problem.power)
    return problem._with(gram=gram, power=noise[:, 0], noise=noise, links=links, objective=objective), scale


class FromPositions(ChannelMatrix):
    """The channels that `Solver.solve` gets for positions. An error in metres no longer applies to them."""

    def map(self, function: BatchMap) -> "FromPositions":
        return FromPositions(function(self.values, 2))
