"""Draw noisy estimates of a problem, and widen nulls with sigma points."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from capatorch._preparing import FromPositions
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
from capatorch.channels.validation import checked_gram
from capatorch.problem import Problem
from capatorch.threat import Threat

# Keeps the errors independent of a scenario that was drawn with the same seed.
ERROR_STREAM = 3


def draw_estimate(
    truth: Problem, *, user_error: float = 0.0, eavesdropper_error: float = 0.0, seed: int = 0
) -> Problem:
    """`truth` as a transmitter with Gaussian estimation errors would see it.

    For positions an error is the standard deviation along each axis, in metres. For channel matrices
    it is the RMS error of an entry, as a share of the RMS entry of that receiver's channel.
    The budget, noise, weights and model are those of `truth`.

    Examples:
        >>> truth = ct.Scenario(power=1e-2).sample(20)
        >>> solution = ct.RZF()(ct.draw_estimate(truth, eavesdropper_error=0.5))
        >>> bool(solution.evaluate(truth).wssr.mean() < solution.wssr.mean())
        True
    """
    if not isinstance(truth, Problem):
        raise TypeError(f"truth must be a Problem, not {type(truth).__name__}")
    links = truth.links
    if isinstance(links, FromPositions):
        raise TypeError(
            "an error in metres needs positions, but inside Solver.solve a problem has only their channels: "
            "draw the estimate in forward, or give the problem an uncertainty"
        )
    placed = isinstance(links, Geometry)
    users = truth.num_users if placed else truth.num_user_rows
    rows = users + truth.num_eavesdroppers if placed else truth.gram.shape[-1]
    errors = np.full((rows, 1), positive_number("user_error", user_error, allow_zero=True))
    errors[users:] = positive_number("eavesdropper_error", eavesdropper_error, allow_zero=True)
    generator = np.random.default_rng([ERROR_STREAM, 0, whole_number("seed", seed, 0)])

    def draw(like: Tensor) -> Tensor:
        return torch.from_numpy(errors * generator.standard_normal(like.shape)).to(
            like.device, like.dtype.to_real()
        )

    if isinstance(links, Geometry):
        exact = links.exact()
        moved = replace(exact, positions=exact.positions + draw(exact.positions))
        return _relocate(truth, moved, truth.noise, truth.threat)
    if isinstance(links, ChannelMatrix):
        size = safe_sqrt(abs2(links.values).mean(-1, keepdim=True) / 2)
        values = links.values + size * torch.complex(draw(links.values), draw(links.values))
        estimate = replace(links, values=values)
        return truth._with(gram=estimate.gram(), links=estimate)
    raise TypeError(
        "an estimate needs positions or channels, but truth has only a Gram matrix, "
        "as a continuous aperture has inside Solver.solve"
    )


def with_sigma_points(problem: Problem, position_error: TensorLike) -> Problem:
    r"""Replace each eavesdropper by six, at $\pm\sqrt 3$ standard deviations along each axis.

    Any solver then widens its nulls. How the six count depends on whether anything covers a stream:

    - Eavesdroppers who cancel interference, without artificial noise, are limited by their own noise.
      The six join their eavesdropper's coalition with six times the noise each, so that their summed
      SNR estimates its mean SNR under a Gaussian position error.
    - Otherwise six who combine their signals would cancel the cover, as no one antenna can. So each
      coalition is copied six times, moved as a whole, and the worst copy counts.

    Args:
        problem: built from positions.
        position_error: the standard deviation in metres. It broadcasts to [..., Q, 3].

    Examples:
        >>> problem = ct.Scenario(num_eavesdroppers=2, collusion="none").sample(4)
        >>> ct.with_sigma_points(problem, 0.5).threat.collusion
        (0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1)
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    users, geometry = problem.num_users, problem.links
    if not isinstance(geometry, Geometry):
        raise TypeError("sigma points need a problem built by from_positions")
    if problem.uncertainty is not None or problem.gram.shape[-1] != geometry.positions.shape[-2]:
        raise ValueError(
            "sigma points serve neither receiving arrays nor a problem that has an uncertainty: "
            "use uncertainty=PositionError(...) alone"
        )
    geometry = geometry.exact()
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
    is_covered = problem.artificial_noise or not problem.threat.cancels_interference
    noise = repeat(problem.noise[..., None], 1.0 if is_covered else 6.0)[..., 0]
    threat = _sigma_threat(problem.threat, problem.num_eavesdroppers, is_covered)
    return _relocate(
        problem, replace(geometry, positions=positions, polarization=polarization), noise, threat
    )


def _sigma_threat(threat: Threat, num_eavesdroppers: int, is_covered: bool) -> Threat:
    coalitions = threat.coalitions(num_eavesdroppers)
    if not coalitions or (threat.collusion == "all" and not is_covered):
        return threat
    if is_covered and len(coalitions) == num_eavesdroppers:
        return replace(threat, collusion="none")
    label = {member: index for index, members in enumerate(coalitions) for member in members}
    points = ((label[member], point) for member in range(num_eavesdroppers) for point in range(6))
    return replace(threat, collusion=[6 * index + point if is_covered else index for index, point in points])


def _relocate(problem: Problem, geometry: Geometry, noise: Tensor, threat: Threat) -> Problem:
    """`problem` with the receivers of `geometry`, which may be of a higher precision."""
    gram = checked_gram(geometry, problem.num_users, stacklevel=3)
    moved = problem._with(gram=gram, links=geometry, noise=noise, threat=threat).replace()
    return moved if moved.dtype == problem.dtype else moved.to(problem.dtype)
