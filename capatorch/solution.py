"""What a solver returns."""

import math
from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from capatorch._preparing import contain_invalid, unit_gram
from capatorch._utils.arguments import TensorLike, common_batch, require_finite, to_tensor
from capatorch._utils.batching import BatchMap, expand_batch, index_batch, move_like
from capatorch._utils.gram import coefficients_of, without_null_space
from capatorch._utils.limits import MAX_SNR, check_channel_size, check_size
from capatorch._utils.tensors import abs2, surely_all
from capatorch.channels.links import ChannelMatrix, Geometry, Links, cross_gram
from capatorch.channels.validation import check_points, too_near
from capatorch.metrics import Score, beam_power, score_streams, to_streams
from capatorch.problem import Problem

POINTS_AT_ONCE = 256


class Status(IntEnum):
    """How the solver ended on one sample. The numbers are stored in files and never change."""

    CONVERGED = 0
    """The currents are a stationary point to within the tolerance, or the solver is a closed form."""
    ITERATION_LIMIT = 1
    """The solver ran all its iterations or layers. The currents are feasible."""
    NO_ZERO_FORCING = 2
    """Some user cannot be reached with nulls at all other receivers; `ZF` left those users silent."""
    IMPRECISE = 3
    """The SNR is beyond the range of this precision, so the figures cannot be trusted."""
    FAILED = 4
    """The input was not valid or the arithmetic overflowed. Currents are zero and rates NaN."""
    INFEASIBLE = 5
    """The currents are within the budget but miss a floor of `MinPower`. Others might not."""


@dataclass(eq=False, repr=False)
class Solution(Score):
    """Currents for each problem of a batch, and their `Score`.

    Attributes:
        coefficients: [..., N, K], with J_k(s) = Σ_n coefficients[n, k] conj(h_n(s)).
        status: [...], values of `Status`.
        iterations: [...], the iterations or layers run.
        problem: the problem solved.
        history: [..., T + 1], on request: the WSSR at the start and after each iteration.
        objective_history: the same without (·)⁺, which is what iterative solvers never lower. Under
            another model it follows the objective's value.
        artificial_noise_coefficients: [..., N, L], the noise streams' currents; L = 0 where there are none.
        given_precoder: [..., M, K + L], what `from_precoder` got, within the budget. Otherwise None.

    Examples:
        >>> solution = ct.RZF()(ct.FadingScenario(num_users=3, num_antennas=8).sample(4))
        >>> solution.rates.shape, solution.precoder().shape
        (torch.Size([4, 3]), torch.Size([4, 8, 3]))
        >>> ct.Status(solution[0].status.item()).name
        'CONVERGED'
    """

    coefficients: Tensor
    status: Tensor
    iterations: Tensor
    problem: Problem
    history: Tensor | None = None
    objective_history: Tensor | None = None
    _: KW_ONLY
    artificial_noise_coefficients: Tensor = None  # type: ignore[assignment]
    given_precoder: Tensor | None = None

    def __post_init__(self) -> None:
        Score.__post_init__(self)
        if self.artificial_noise_coefficients is None:
            self.artificial_noise_coefficients = self.coefficients[..., :0]

    @classmethod
    def from_coefficients(cls, problem: Problem, coefficients: TensorLike) -> "Solution":
        """Score currents of your own, differentiably. A sample over its budget is scaled down to it.

        Args:
            problem: its batch shape broadcasts against that of `coefficients`.
            coefficients: [..., N, K]. Further columns are artificial noise, if the problem allows it.
        """
        problem, safe, streams, valid = _align(problem, to_streams("coefficients", coefficients, problem))
        gram, scale = unit_gram(safe)
        to_physical = scale * safe.power.sqrt()[..., None, None]
        streams = without_null_space(gram, streams / to_physical) * to_physical
        solution = assemble(safe, streams, *radiate(safe, streams), valid)
        solution.problem = problem
        return solution

    @classmethod
    def from_precoder(cls, problem: Problem, precoder: TensorLike) -> "Solution":
        """Score a precoder V for `problem.channels`, differentiably. One over budget is scaled down to it.

        V is kept whole. The part that no receiver of `problem` hears costs power, and reaches others in
        `evaluate`; only `coefficients` cannot hold it.

        Args:
            problem: its batch shape broadcasts against that of `precoder`.
            precoder: [..., M, K]. Further columns are artificial noise, if the problem allows it.

        Examples:
            >>> problem = ct.Problem.from_channels([[1.0, 0.0]], power=2.0, noise=1.0)
            >>> solution = ct.Solution.from_precoder(problem, [[1.0], [1.0]])
            >>> solution.wssr.item(), solution.power.item()
            (1.0, 2.0)
        """
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
        channels = problem.channels
        given = to_streams("precoder", precoder, problem, channels.shape[-1])
        problem, safe, streams, valid = _align(problem, given)
        fields = zero_invalid(channels)[0] @ streams
        coefficients = coefficients_of(safe.gram, fields)
        if not problem._has_ports:
            # The floor of the square root is no real channel.
            fields = safe.gram @ coefficients
        solution = assemble(safe, coefficients, fields, abs2(streams).sum(-2), valid, streams.clone())
        solution.problem = problem
        return solution

    @property
    def converged(self) -> Tensor:
        """[...], whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def precoder(self) -> Tensor:
        """V [..., M, K] for y = H V x + n, with ‖V‖² the transmit power."""
        return self._precoder()[..., : self.problem.num_users]

    def artificial_noise_precoder(self) -> Tensor:
        """[..., M, L]: the antennas send this times L independent noises of unit power."""
        return self._precoder()[..., self.problem.num_users :]

    def currents(self, points: TensorLike, *, artificial_noise: bool = False) -> Tensor:
        """J_k(s) in A/m: [..., P, K]. Zero off the aperture.

        Args:
            points: [P, 2], along the aperture's width and height from its centre; or [P, 3], in the scene.
            artificial_noise: give the L noise streams in place of the users'.
        """
        geometry, places = self._geometry("currents"), self._points(points, allow_plane=True)
        if self.given_precoder is not None and self.problem._has_ports:
            currents = geometry.port_currents(self.given_precoder, places)
        else:
            currents = geometry.matched_currents(places).mT @ self._streams()
        return currents.tensor_split((self.problem.num_users,), -1)[bool(artificial_noise)]

    def field(self, points: TensorLike, *, artificial_noise: bool = False) -> Tensor:
        """Each stream's field (1) in V/m, polarised along the array's `up`: [..., P, K].

        Args:
            points: [P, 3], in the scene.
            artificial_noise: give the L noise streams in place of the users'.
        """
        geometry, places = self._geometry("a field"), self._points(points, allow_plane=False)
        check_points(geometry, "points", places)
        check_channel_size(self.rates.numel() * len(places))
        blocks = [self._fields_at(geometry.probes(part)) for part in places.split(POINTS_AT_ONCE)]
        fields = torch.cat(blocks, -2)
        if not fields.is_meta and (fields.isnan().flatten(-2).any(-1) & (self.status != Status.FAILED)).any():
            distances = geometry.array.distance(places)
            raise ValueError(f"point {int(distances.argmin())} of points is {too_near(distances)}")
        return fields.tensor_split((self.problem.num_users,), -1)[bool(artificial_noise)]

    def evaluate(self, truth: Problem) -> Score:
        """Score these currents, differentiably, on other receivers or under another model.

        `truth` has the same transmitter and number of users, any eavesdroppers, and its own noise, weights,
        threat and objective. Its batch shape broadcasts against this one. Its budget is ignored, and
        artificial noise is sent whether or not it allows any.

        Examples:
            >>> problem = ct.Scenario(power=1e-3).sample(4)
            >>> solution = ct.RZF()(problem)
            >>> alone = solution.evaluate(problem.replace(threat=ct.Threat(collusion="none")))
            >>> bool((alone.wssr >= solution.wssr).all())
            True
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
        if truth.links is None and self.problem.links is None and _same_gram(truth, self.problem, expand):
            fields = expand(truth.gram, 2) @ self._streams()
        else:
            fields = self._fields_at(_links(truth, "scoring on other receivers").map(expand), expand)
        powers = torch.cat([self.power, self.artificial_noise_power.unsqueeze(-1)], -1)
        return score_streams(truth, fields, expand(powers, 1))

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

    def _streams(self) -> Tensor:
        """[..., N, K + L], the users' coefficients and then the noise's."""
        return torch.cat([self.coefficients, self.artificial_noise_coefficients], -1)

    def _precoder(self) -> Tensor:
        if self.given_precoder is not None:
            return self.given_precoder
        return _links(self.problem, "a precoder").channels().mH @ self._streams()

    def _fields_at(self, receivers: Links, expand: BatchMap = lambda values, _: values) -> Tensor:
        """[..., N′, K + L], every stream's field at other `receivers` of the same transmitter."""
        ours = _links(self.problem, "scoring on other receivers").map(expand)
        if self.given_precoder is None or not self.problem._has_ports:
            return cross_gram(receivers, ours) @ self._streams()
        both_placed = isinstance(receivers, Geometry) and isinstance(ours, Geometry)
        if both_placed and not receivers.array.same_as(ours.array):  # type: ignore[union-attr]
            raise ValueError(f"the precoder was designed for another array than {receivers.array}")  # type: ignore[union-attr]
        return cross_gram(ChannelMatrix(receivers.channels()), ChannelMatrix(self.given_precoder.mH))

    def _geometry(self, wanted: str) -> Geometry:
        if not isinstance(self.problem.links, Geometry):
            raise TypeError(f"only a problem built by from_positions has {wanted}")
        return self.problem.links

    def _points(self, points: TensorLike, *, allow_plane: bool) -> Tensor:
        # Not in our precision, in which map coordinates would be lost.
        values = to_tensor("points", points)
        values = values.to(self.wssr) if self.wssr.device.type == "mps" else values.to(self.wssr.device)
        if values.ndim != 2 or values.shape[1] not in ((2, 3) if allow_plane else (3,)):
            shapes = "[P, 2] or [P, 3]" if allow_plane else "[P, 3]"
            raise ValueError(f"points must have shape {shapes}, not {list(values.shape)}")
        require_finite("points", values)
        return values


def assemble(
    problem: Problem,
    streams: Tensor,
    fields: Tensor,
    stream_powers: Tensor,
    valid: Tensor,
    precoder: Tensor | None = None,
) -> Solution:
    """The solution of finite coefficients [..., N, K + L], scaled down to the budget and scored."""
    share = stream_powers.sum(-1, keepdim=True) / problem.power.unsqueeze(-1)
    # Most solvers keep the budget and fail on no sample, which saves a tenth of a closed form's time.
    if torch.is_grad_enabled() or not surely_all(share <= 1 + 8 * torch.finfo(share.dtype).eps):
        share = share.clamp_min(1)
        factor = share.rsqrt().unsqueeze(-1)
        streams, fields, stream_powers = streams * factor, fields * factor, stream_powers / share
        precoder = None if precoder is None else precoder * factor
        valid = valid & share.squeeze(-1).isfinite()
    score = score_streams(problem, fields, stream_powers)
    valid = valid & ~score.value.isnan()
    status = (problem.snr.amax(-1) > MAX_SNR[share.dtype]) * Status.IMPRECISE.value
    if (missed := problem.objective.missed(score.secrecy_rates)) is not None:
        status = status.masked_fill(missed & (status == 0), Status.INFEASIBLE)
    if not surely_all(valid):
        score, status = _blanked(score, valid), status.masked_fill(~valid, Status.FAILED)
        streams = streams.where(valid[..., None, None], 0.0)
        precoder = None if precoder is None else precoder.where(valid[..., None, None], 0.0)
    coefficients, noise = streams.tensor_split((problem.num_users,), -1)
    return Solution(
        score.rates,
        score.leakage,
        score.power,
        score.wssr,
        coefficients,
        status,
        torch.zeros_like(status),
        problem,
        value=score.value,
        artificial_noise_power=score.artificial_noise_power,
        artificial_noise_coefficients=noise,
        given_precoder=precoder,
    )


def _blanked(score: Score, valid: Tensor) -> Score:
    """With NaN for the rates of the samples that are not valid, and no power."""
    blank = torch.where(valid, 0.0, math.nan).to(score.wssr.dtype)
    return Score(
        score.rates + blank.unsqueeze(-1),
        score.leakage + blank.unsqueeze(-1),
        score.power.where(valid.unsqueeze(-1), 0.0),
        score.wssr + blank,
        value=score.value + blank,
        artificial_noise_power=score.artificial_noise_power.where(valid, 0.0),
    )


def radiate(problem: Problem, streams: Tensor) -> tuple[Tensor, Tensor]:
    """The fields [..., N, K + L] and powers [..., K + L] of the coefficients `streams`."""
    ports = problem._num_ports
    if ports is not None and ports < problem.gram.shape[-1]:
        # Through the singular Gram matrix, rounding would grow with the square of what radiates nothing.
        channels = zero_invalid(problem.channels)[0]
        precoder = channels.mH @ streams
        return channels @ precoder, abs2(precoder).sum(-2)
    fields = problem.gram @ streams
    return fields, beam_power(streams, fields).relu()


def zero_invalid(streams: Tensor) -> tuple[Tensor, Tensor]:
    """Zero the samples that hold NaN or infinity, and say [...] which do not."""
    valid = streams.detach().sum((-2, -1)).isfinite()
    return streams if surely_all(valid) else streams.where(valid[..., None, None], 0.0), valid


def _align(problem: Problem, streams: Tensor) -> tuple[Problem, Problem, Tensor, Tensor]:
    """The problem in the batch shape that it shares with `streams`, then `contain_invalid` of the two."""
    expand = expand_batch(common_batch({"the problem": problem.batch_shape, "streams": streams.shape[:-2]}))
    streams = expand(streams, 2)
    problem = problem if streams.shape[:-2] == problem.batch_shape else problem._map(expand)
    return problem, *contain_invalid(problem, streams)  # type: ignore[return-value]


def _same_gram(first: Problem, second: Problem, expand: BatchMap) -> bool:
    return torch.equal(expand(first.gram, 2), expand(second.gram, 2))


def _links(problem: Problem, wanted: str) -> Links:
    if problem.links is None:
        raise TypeError(f"{wanted} needs positions or channels, but this problem has only a Gram matrix")
    return problem.links
