"""How the truth differs from a problem's channels or positions, which are then an estimate.

Give one as `uncertainty=` to any `Problem`. docs/imperfect-knowledge.md is the guide.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, require, require_finite, to_tensor, whole_number
from capatorch._utils.gram import ROUNDING, square_root
from capatorch._utils.settings import settings_from_config
from capatorch._utils.tensors import identity, safe_sqrt
from capatorch.channels.links import Geometry
from capatorch.draws import Draws, Uncertainty, draw_channels
from capatorch.estimates import draw_estimate, with_sigma_points  # noqa: F401  (released under this path)
from capatorch.problem import Problem

__all__ = [
    "Anywhere",
    "ChannelError",
    "Draws",
    "PositionError",
    "Uncertainty",
    "draw_channels",
    "from_config",
]


class ChannelError(Uncertainty):
    r"""The true channels are the estimate plus a circular Gaussian error, independent between rows.

    An unknown channel is a zero estimate with an error of its full variance.

    Args:
        user_variance: of each entry, in the channels' units. It broadcasts to [..., K].
        eavesdropper_variance: the same, to [..., Q].
        user_covariance: $E[e_m \overline{e_{m'}}]$ between the antennas, which broadcasts to [..., K, M, M].
            It adds to `user_variance`.
        eavesdropper_covariance: the same, to [..., Q, M, M].

    Examples:
        >>> errors = ct.uncertainty.ChannelError(user_variance=0.01, eavesdropper_variance=0.1)
        >>> problem = ct.FadingScenario(num_users=2).sample(3).replace(uncertainty=errors, outage=0.05)
        >>> ct.AcceleratedFP()(problem).delivered().quantile(0.05).shape
        torch.Size([3, 2])
    """

    name = "channel_error"
    batched: ClassVar = {
        "user_variance": 1,
        "eavesdropper_variance": 1,
        "user_covariance": 3,
        "eavesdropper_covariance": 3,
    }

    def __init__(
        self,
        *,
        user_variance: TensorLike = 0.0,
        eavesdropper_variance: TensorLike = 0.0,
        user_covariance: TensorLike | None = None,
        eavesdropper_covariance: TensorLike | None = None,
    ) -> None:
        self.user_variance = _spread("user_variance", user_variance)
        self.eavesdropper_variance = _spread("eavesdropper_variance", eavesdropper_variance)
        self.user_covariance = _covariance("user_covariance", user_covariance)
        self.eavesdropper_covariance = _covariance("eavesdropper_covariance", eavesdropper_covariance)

    def draw(self, problem: Problem, draws: Draws) -> Tensor:
        channels = problem.channels
        standard = draws.normal(channels)
        if self.user_covariance is None and self.eavesdropper_covariance is None:
            variances = _by_row(problem, self.user_variance, self.eavesdropper_variance)
            return channels + safe_sqrt(variances).unsqueeze(-1) * standard
        roots = square_root(self._error_covariances(problem))
        return channels + torch.einsum("bnij,tbnj->tbni", roots, standard)

    def _covariances(self, problem: Problem) -> Tensor | None:
        return self._error_covariances(problem).mT if type(self).draw is ChannelError.draw else None

    def _error_covariances(self, problem: Problem) -> Tensor:
        eye, parts = identity(problem._num_ports or 0, problem.gram), []
        for role in ("user", "eavesdropper"):
            white, given = (
                getattr(self, f"{role}_variance")[..., None, None] * eye,
                getattr(self, f"{role}_covariance"),
            )
            parts.append(white if given is None else white + given)
        return _by_row(problem, *parts)

    def _fit(self, problem: Problem) -> Self:
        if (ports := problem._num_ports) is None:
            raise TypeError(
                "ChannelError needs antennas, but this problem has only a Gram matrix: use from_channels"
                if problem.links is None
                else "ChannelError needs antennas, but this array is continuous: use PositionError or "
                "Anywhere, or a FourierAperture"
            )
        shapes: dict[str, tuple[Sequence[int], str]] = {}
        for role, count in (("user", problem.num_users), ("eavesdropper", problem.num_eavesdroppers)):
            shapes[f"{role}_variance"] = (count,), f"its last axis runs over {role}s"
            shapes[f"{role}_covariance"] = (
                (count, ports, ports),
                f"a matrix between the antennas for each {role}",
            )
        return self._broadcast(problem.batch_shape, problem.gram, shapes)


class PositionError(Uncertainty):
    """The true positions are the estimate plus a Gaussian error along each axis.

    Args:
        users: the standard deviation in metres. It broadcasts to [..., K].
        eavesdroppers: the same, to [..., Q].
        directions: see `Uncertainty`.

    Examples:
        >>> errors = ct.uncertainty.PositionError(users=0.1, eavesdroppers=0.5)
        >>> problem = ct.Scenario(num_users=2, power=1e-2).sample(2).replace(uncertainty=errors)
        >>> solution = ct.AcceleratedFP()(problem)
        >>> bool(solution.delivered(200).wssr.mean() < solution.wssr.mean())
        True
    """

    name = "position_error"
    batched: ClassVar[dict[str, int]] = {"users": 1, "eavesdroppers": 1}
    _shared: ClassVar[tuple[str, ...]] = ("directions",)

    def __init__(
        self, *, users: TensorLike = 0.0, eavesdroppers: TensorLike = 0.0, directions: int | None = None
    ) -> None:
        self.users, self.eavesdroppers = _spread("users", users), _spread("eavesdroppers", eavesdroppers)
        self.directions = None if directions is None else whole_number("directions", directions, 1)

    def draw(self, problem: Problem, draws: Draws) -> Tensor:
        positions = _positions(problem)
        deviations = torch.cat([self.users, self.eavesdroppers], -1).unsqueeze(-1)
        return positions + deviations * draws.normal(positions)

    def _fit(self, problem: Problem) -> Self:
        if not isinstance(problem.links, Geometry):
            raise TypeError(
                f"{type(self).__name__} needs a problem built by from_positions. "
                "For channels, use ChannelError"
            )
        counts = {"users": problem.num_users, "eavesdroppers": problem.num_eavesdroppers}
        shapes = {name: ((count,), f"its last axis runs over {name}") for name, count in counts.items()}
        return self._broadcast(problem.batch_shape, problem.gram, shapes)


class Anywhere(PositionError):
    """Each eavesdropper is anywhere in a box, uniformly, whatever position the problem gives it.

    Args:
        x_range: the box's least and greatest x, in metres.
        y_range: the same for y.
        z_range: the same for z.
        users: the standard deviation of the users' positions, as in `PositionError`.
        directions: see `Uncertainty`.

    Examples:
        >>> ct.uncertainty.Anywhere(x_range=(-5, 5), y_range=(-5, 5), z_range=(15, 30)).z_range
        (15.0, 30.0)
    """

    name = "anywhere"
    batched: ClassVar = {"users": 1}
    _shared = ("x_range", "y_range", "z_range", "directions")

    def __init__(
        self,
        *,
        x_range: Sequence[float],
        y_range: Sequence[float],
        z_range: Sequence[float],
        users: TensorLike = 0.0,
        directions: int | None = None,
    ) -> None:
        super().__init__(users=users, directions=directions)
        self.x_range, self.y_range = _range("x_range", x_range), _range("y_range", y_range)
        self.z_range = _range("z_range", z_range)

    def draw(self, problem: Problem, draws: Draws) -> Tensor:
        users, eavesdroppers = _positions(problem).tensor_split((problem.num_users,), 1)
        low, high = users.new_tensor([self.x_range, self.y_range, self.z_range]).unbind(1)
        anywhere = (low + (high - low) * draws.uniform(eavesdroppers)).expand(-1, len(problem), -1, -1)
        return torch.cat([users + self.users.unsqueeze(-1) * draws.normal(users), anywhere], 2)


KINDS: dict[str, Callable[..., Uncertainty]] = {
    kind.name: kind for kind in (ChannelError, PositionError, Anywhere)
}


def from_config(config: Uncertainty | Mapping[str, Any]) -> Uncertainty:
    """An uncertainty from a mapping of its `name` and arguments, or of `class_path` and `init_args`.

    Examples:
        >>> ct.uncertainty.from_config({"name": "position_error", "eavesdroppers": 0.5})
        PositionError(users=0.0, eavesdroppers=0.5)
    """
    return settings_from_config("uncertainty", config, Uncertainty, KINDS)


def _positions(problem: Problem) -> Tensor:
    assert isinstance(problem.links, Geometry)
    return problem.links.exact().positions


def _by_row(problem: Problem, users: Tensor, eavesdroppers: Tensor) -> Tensor:
    """Values [B, K, ...] and [B, Q, ...] for each row of the channels."""
    counts = problem.user_antennas, problem.eavesdropper_antennas
    return torch.cat(
        [users.repeat_interleave(counts[0], 1), eavesdroppers.repeat_interleave(counts[1], 1)], 1
    )


def _spread(name: str, value: TensorLike) -> Tensor:
    values = to_tensor(name, value)
    require(name, values.isfinite() & (values >= 0), "must be finite and not negative")
    return values


def _covariance(name: str, value: TensorLike | None) -> Tensor | None:
    if value is None:
        return None
    matrix = to_tensor(name, value, allow_complex=True)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must have shape [..., M, M], not {list(matrix.shape)}")
    require_finite(name, matrix)
    values = matrix.detach()
    rounding = ROUNDING * values.abs().amax((-2, -1))
    require(
        name, (values - values.mH).abs().amax((-2, -1)) <= rounding, "must be Hermitian, as a covariance is"
    )
    rule = "must be positive semidefinite, as a covariance is"
    require(name, torch.linalg.eigvalsh(values)[..., 0] >= -rounding, rule)
    return matrix.to(matrix.dtype.to_complex())


def _range(name: str, value: Sequence[float]) -> tuple[float, float]:
    ends = to_tensor(name, value)
    if ends.shape != (2,) or not ends.isfinite().all() or ends[0] > ends[1]:
        raise ValueError(f"{name} must be the least and the greatest value in metres, not {value!r:.60}")
    return float(ends[0]), float(ends[1])
