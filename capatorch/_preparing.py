"""Make a problem safe to compute with: no invalid samples, and no units."""

import torch
from torch import Tensor

from capatorch._utils.tensors import surely_all
from capatorch.channels.links import ChannelMatrix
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
    cleaned = (
        gram.where(matrices, 0.0),
        power.where(valid, 1.0),
        noise.where(rows, 1.0),
        weights.where(rows, 0.0),
    )
    streams = None if streams is None else streams.where(matrices, 0.0)
    return Problem(*cleaned, problem.links, **problem.model), streams, valid


def unit_gram(problem: Problem) -> tuple[Tensor, Tensor]:
    """The Gram matrix at unit noise and budget, and [..., N, 1] what the channels were multiplied by."""
    scale = (problem.power.unsqueeze(-1).sqrt() * problem.noise.rsqrt()).unsqueeze(-1)
    return (scale * scale.mT).to(problem.dtype).mul_(problem.gram), scale


def at_unit_scale(problem: Problem, valid: Tensor) -> tuple[Problem, Tensor]:
    """A problem with one batch axis at unit noise and a unit budget, and the scale of `unit_gram`."""
    gram, scale = unit_gram(problem)
    links = problem.links and ChannelMatrix(problem.links.channels().where(valid.view(-1, 1, 1), 0.0) * scale)
    noise = torch.ones_like(problem.noise)
    model = problem.threat, problem.artificial_noise, problem.objective._at_unit_budget(problem.power)
    return Problem(gram, noise[:, 0], noise, problem.weights, links, *model), scale
