"""Imperfect knowledge: draw noisy estimates of a problem, and design against them."""

import math

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.arguments import (
    TensorLike,
    broadcast,
    positive_number,
    require,
    to_tensor_like,
    whole_number,
)
from capatorch._utils.tensors import abs2, identity, safe_sqrt
from capatorch.channels.links import ChannelMatrix, Geometry
from capatorch.problem import Problem

# Keeps the errors independent of a scenario that was drawn with the same seed.
ERROR_STREAM = 3


def draw_estimate(
    truth: Problem, *, user_error: float = 0.0, eavesdropper_error: float = 0.0, seed: int = 0
) -> Problem:
    """`truth` as a transmitter with Gaussian estimation errors would see it.

    For positions an error is the standard deviation along each axis, in metres. For channel matrices
    it is the RMS error of an entry, as a share of the RMS entry of that receiver's channel.
    """
    if not isinstance(truth, Problem):
        raise TypeError(f"truth must be a Problem, not {type(truth).__name__}")
    users, links = truth.num_users, truth.links
    errors = np.full((truth.gram.shape[-1], 1), positive_number("user_error", user_error, allow_zero=True))
    errors[users:] = positive_number("eavesdropper_error", eavesdropper_error, allow_zero=True)
    generator = np.random.default_rng([ERROR_STREAM, 0, whole_number("seed", seed, 0)])

    def draw(like: Tensor) -> Tensor:
        return torch.from_numpy(errors * generator.standard_normal(like.shape)).to(
            like.device, like.dtype.to_real()
        )

    if isinstance(links, Geometry):
        return _relocate(
            truth, links, links.positions + draw(links.positions), links.polarization, truth.noise
        )
    if isinstance(links, ChannelMatrix):
        size = safe_sqrt(abs2(links.values).mean(-1, keepdim=True) / 2)
        values = links.values + size * torch.complex(draw(links.values), draw(links.values))
        return Problem.from_channels(
            values[..., :users, :],
            values[..., users:, :],
            power=truth.power,
            noise=truth.noise,
            weights=truth.weights,
        )
    raise TypeError("an estimate needs positions or channels, but truth has only a Gram matrix")


def with_sigma_points(problem: Problem, position_error: TensorLike) -> Problem:
    """Replace each eavesdropper by six, at ±√3 standard deviations along each axis.

    Each gets six times the noise, so their summed SNR estimates the eavesdropper's mean SNR under a
    Gaussian position error. `position_error` is that standard deviation in metres, and broadcasts to
    [..., Q, 3]. Any solver then widens its nulls.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    users, geometry = problem.num_users, problem.links
    if not isinstance(geometry, Geometry):
        raise TypeError("sigma points need a problem built by from_positions")
    centres = geometry.positions[..., users:, :]
    deviation = to_tensor_like("position_error", position_error, centres)
    require("position_error", deviation.isfinite() & (deviation >= 0), "must be finite and not negative")
    deviation = broadcast("position_error", deviation, centres.shape, "for each eavesdropper and axis")
    steps = math.sqrt(3) * deviation[..., None, :] * identity(3, centres)
    points = (centres[..., None, :] + torch.cat([steps, -steps], -2)).flatten(-3, -2)

    def repeat(values: Tensor, scale: float = 1.0) -> Tensor:
        return torch.cat(
            [values[..., :users, :], scale * values[..., users:, :].repeat_interleave(6, -2)], -2
        )

    positions = torch.cat([geometry.positions[..., :users, :], points], -2)
    polarization = None if geometry.polarization is None else repeat(geometry.polarization)
    return _relocate(
        problem, geometry, positions, polarization, repeat(problem.noise[..., None], 6.0)[..., 0]
    )


def _relocate(
    problem: Problem, geometry: Geometry, positions: Tensor, polarization: Tensor | None, noise: Tensor
) -> Problem:
    return Problem.from_positions(
        geometry.array,
        positions[..., : problem.num_users, :],
        positions[..., problem.num_users :, :],
        power=problem.power,
        noise=noise,
        weights=problem.weights,
        polarization=polarization,
        scatterers=geometry.scatterers,
    )
