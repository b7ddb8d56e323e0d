"""What a solver returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, common_batch, require_finite, to_tensor_like
from capatorch._utils.batching import BatchMap, expand_batch, index_batch, move_like
from capatorch._utils.limits import check_channel_size, check_size
from capatorch.channels.links import Geometry, Links, cross_gram
from capatorch.metrics import Score, score_fields
from capatorch.problem import Problem

POINTS_AT_ONCE = 256


class Status(IntEnum):
    """How the solver ended on one sample. The numbers are stored in files and never change."""

    CONVERGED = 0
    """The objective stopped rising, or the solver is a closed form."""
    ITERATION_LIMIT = 1
    """The solver ran all its iterations or layers. The currents are feasible."""
    NO_ZERO_FORCING = 2
    """Some user cannot be reached with nulls at all other receivers; `ZF` left those users silent."""
    IMPRECISE = 3
    """The SNR is beyond the range of this precision, so the figures cannot be trusted."""
    FAILED = 4
    """The input was not valid or the arithmetic overflowed. Currents are zero and rates NaN."""


@dataclass(eq=False, repr=False)
class Solution(Score):
    """Currents for each problem of a batch, and their `Score`.

    Attributes:
        coefficients: [..., N, K], with J_k(s) = Σ_n coefficients[n, k] conj(h_n(s)).
        status: [...], values of `Status`.
        iterations: [...], the iterations or layers run.
        problem: the problem solved.
        history: [..., T + 1], on request: the WSSR at the start and after each iteration.
        objective_history: the same without (·)⁺, which is what iterative solvers never lower.
    """

    coefficients: Tensor
    status: Tensor
    iterations: Tensor
    problem: Problem
    history: Tensor | None = None
    objective_history: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        return self.status == Status.CONVERGED

    def precoder(self) -> Tensor:
        """V [..., M, K] for y = H V x + n, with ‖V‖² the transmit power."""
        return _links(self.problem, "a precoder").channels().mH @ self.coefficients

    def currents(self, points: TensorLike) -> Tensor:
        """J_k(s) in A/m at `points` [P, 2] or [P, 3]: [..., P, K]. Zero off the aperture."""
        geometry = self._geometry("currents")
        return geometry.matched_currents(self._points(points, allow_plane=True)).mT @ self.coefficients

    def field(self, points: TensorLike) -> Tensor:
        """The y-polarised field in V/m of each stream at `points` [P, 3] in space: [..., P, K]."""
        geometry = self._geometry("a field")
        places = self._points(points, allow_plane=False)
        geometry.check_points("points", places)
        check_channel_size(self.rates.numel() * len(places))
        blocks = []
        for part in places.split(POINTS_AT_ONCE):
            positions = expand_batch(self.problem.batch_shape)(part, 2)
            probes = Geometry(geometry.array, positions, None, geometry.scatterers)
            blocks.append(probes.gram(geometry) @ self.coefficients)
        return torch.cat(blocks, -2)

    def evaluate(self, truth: Problem) -> Score:
        """Score these currents, differentiably, on other receivers than they were designed for.

        `truth` has the same transmitter and number of users, any eavesdroppers, and its own noise and
        weights. Its batch shape broadcasts against this one. Its budget is ignored.
        """
        if not isinstance(truth, Problem):
            raise TypeError(f"truth must be a Problem, not {type(truth).__name__}")
        if truth.num_users != self.problem.num_users:
            raise ValueError(
                f"truth has {truth.num_users} users, but the solution serves {self.problem.num_users}"
            )
        if (truth.dtype, truth.device) != (self.problem.dtype, self.problem.device):
            raise TypeError(
                f"truth is {truth.dtype} on {truth.device}, but the solution is "
                f"{self.problem.dtype} on {self.problem.device}"
            )
        batch = common_batch({"truth": truth.batch_shape, "the solution": self.problem.batch_shape})
        check_size(batch, max(truth.gram.shape[-1], self.problem.gram.shape[-1]))
        expand = expand_batch(batch)
        rows, columns = (_links(problem, "scoring on other receivers") for problem in (truth, self.problem))
        fields = cross_gram(rows.map(expand), columns.map(expand)) @ self.coefficients
        return score_fields(fields * truth.noise.rsqrt()[..., None], expand(self.power, 1), truth.weights)

    def to(self, *args: Any, **kwargs: Any) -> "Solution":
        """Move or cast, as `Problem.to` does."""
        return self._map(move_like(self.wssr, *args, **kwargs), self.problem.to(*args, **kwargs))

    def __getitem__(self, index: Any) -> "Solution":
        return self._map(index_batch(index), self.problem[index])

    def __len__(self) -> int:
        return len(self.problem)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        mean = "" if self.wssr.is_meta else f", mean wssr={self.wssr.mean().item():.4g} bit/s/Hz"
        return f"Solution(batch_shape={list(self.wssr.shape)}, num_users={self.problem.num_users}{mean})"

    def _map(self, function: BatchMap, problem: Problem) -> "Solution":
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        mapped = {name: function(value, value.ndim - self.wssr.ndim) for name, value in tensors.items()}
        return Solution(**mapped, problem=problem)

    def _geometry(self, wanted: str) -> Geometry:
        if not isinstance(self.problem.links, Geometry):
            raise TypeError(f"only a problem built by from_positions has {wanted}")
        return self.problem.links

    def _points(self, points: TensorLike, *, allow_plane: bool) -> Tensor:
        values = to_tensor_like("points", points, self.wssr)
        if values.ndim != 2 or values.shape[1] not in ((2, 3) if allow_plane else (3,)):
            shapes = "[P, 2] or [P, 3]" if allow_plane else "[P, 3]"
            raise ValueError(f"points must have shape {shapes}, not {list(values.shape)}")
        require_finite("points", values)
        return torch.nn.functional.pad(values, (0, 3 - values.shape[1]))


def _links(problem: Problem, wanted: str) -> Links:
    if problem.links is None:
        raise TypeError(f"{wanted} needs positions or channels, but this problem has only a Gram matrix")
    return problem.links
