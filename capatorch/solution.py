"""What a solver returns."""

from dataclasses import KW_ONLY, dataclass, replace
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from capatorch._preparing import contain_invalid, unit_gram
from capatorch._scoring import (
    align,
    blanked,
    missed_bounds,
    radiate,
    signals_of,
    transmission_of,
    zero_invalid,
)
from capatorch._utils.arguments import TensorLike, common_batch, require_finite, to_tensor
from capatorch._utils.batching import BatchMap, expand_batch, index_batch, move_like
from capatorch._utils.gram import coefficients_of, without_null_space
from capatorch._utils.limits import MAX_GRAM_ENTRIES, MAX_SNR, check_limit, check_size
from capatorch._utils.tensors import abs2, diagonal, full_precision, surely_all
from capatorch.channels.coupling import Coupling
from capatorch.channels.links import Geometry, Links
from capatorch.channels.validation import check_points, too_near
from capatorch.constraints import Signals, Usage
from capatorch.delivery import Delivered, deliver
from capatorch.draws import Uncertainty
from capatorch.listeners import listen_as_users, mmse_receiver
from capatorch.metrics import Score, score_streams, to_streams
from capatorch.problem import Problem
from capatorch.transmission import Sources, Transmission, differs_in_coupling, same_transmitter

POINTS_AT_ONCE = 256
# A stream counts as active if it carries this share of the rate of the best one.
ACTIVE_SHARE = 1e-3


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
    """The currents are within the budget and the upper limits, but miss a floor. Others might not."""


@dataclass(eq=False, repr=False)
class Solution(Score):
    """Currents for each problem of a batch, and their `Score` on that problem's own channels.

    Under uncertainty those channels are only an estimate, and `delivered` gives what the currents are worth.
    Where each user has several streams, K columns below stand for K·streams, each user's in a run.

    Attributes:
        coefficients: [..., N, K], with J_k(s) = Σ_n coefficients[n, k] conj(h_n(s)). If `given_precoder` is
            set, this is only the part of the currents that the problem's receivers hear.
        status: [...], values of `Status`.
        iterations: [...], the iterations or layers run.
        problem: the problem solved.
        history: [..., T + 1], on request: the WSSR at the start and after each iteration.
        objective_history: the same without (·)⁺, which is what iterative solvers never lower. Under
            another model it follows the objective's value.
        artificial_noise_coefficients: [..., N, L], the noise streams' currents; L = 0 where there are none.
        given_precoder: [..., M, K + L], the currents whole, where they may leave the receivers' span: from
            `from_precoder`, or under constraints or uncertainty. Otherwise None.
        sources: on a continuous aperture, the matched currents that the rows of `given_precoder` stand for.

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
    sources: Sources | None = None

    def __post_init__(self) -> None:
        Score.__post_init__(self)
        if self.artificial_noise_coefficients is None:
            self.artificial_noise_coefficients = self.coefficients[..., :0]

    @classmethod
    def from_coefficients(cls, problem: Problem, coefficients: TensorLike) -> "Solution":
        """Score currents of your own, differentiably. They are scaled down to the budget and any limits.

        Args:
            problem: its batch shape broadcasts against that of `coefficients`.
            coefficients: [..., N, K]. Further columns are artificial noise, if the problem allows it.
        """
        problem, safe, streams, valid = align(problem, to_streams("coefficients", coefficients, problem))
        gram, scale = unit_gram(safe)
        to_physical = scale * safe.power.sqrt()[..., None, None]
        with full_precision(problem.device):
            streams = without_null_space(gram, streams / to_physical) * to_physical
            solution = assemble(safe, streams, *radiate(safe, streams), valid)
        solution.problem = problem
        return solution

    @classmethod
    def from_solution(cls, problem: Problem, other: "Solution") -> "Solution":
        """The currents of `other` as a solution of `problem`, scaled down to its budget and limits.

        The two have one transmitter, and may have different receivers. Only `FAILED` is kept of the status.
        """
        if not isinstance(other, Solution):
            raise TypeError(f"other must be a Solution, not {type(other).__name__}")
        if other.problem.dtype != problem.dtype:
            other = other.to(problem.dtype)
        if differs_in_coupling(other.problem.links, problem.links):
            if problem.links is None or not problem._has_ports:
                raise ValueError(
                    "on a continuous aperture, currents that were designed for another coupling are no "
                    "solution of this problem; score them with other.evaluate(problem, rescale=True)"
                )
            solution = cls.from_precoder(problem, other.transmission.precoder_for(problem.links))
        elif other._is_within_span and other._has_receivers_of(problem):
            solution = cls.from_coefficients(problem, other._streams())
        elif problem._has_ports:
            solution = cls.from_precoder(problem, other._precoder())
        else:
            solution = solution_of(
                problem, _moved(other.transmission, problem, other._has_receivers_of(problem))
            )
        failed = other.status == Status.FAILED.value
        solution.status = solution.status.masked_fill(failed, Status.FAILED)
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
        problem, safe, streams, valid = align(problem, given)
        with full_precision(problem.device):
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

    @property
    def transmission(self) -> Transmission:
        """The currents by themselves: the users' streams, then the noise's."""
        _links(self.problem, "moving currents to other receivers")
        return self._transmission()

    def precoder(self) -> Tensor:
        """V [..., M, K] for y = H V x + n, with ‖V‖² the transmit power; see also `antenna_currents`."""
        return self._precoder()[..., : self.problem.num_user_streams]

    def artificial_noise_precoder(self) -> Tensor:
        """[..., M, L]: the antennas send this times L independent noises of unit power."""
        return self._precoder()[..., self.problem.num_user_streams :]

    def receive_filters(self) -> Tensor:
        """Each user's MMSE receiver U [..., K, user_antennas, streams]. It estimates the symbols as Uᴴy."""
        problem = self.problem
        scale = problem.noise[..., : problem.num_user_rows].rsqrt().unsqueeze(-1)
        fields = self._fields()[..., : problem.num_user_rows, :] * scale
        receivers, _ = mmse_receiver(listen_as_users(fields, problem.num_users, problem.streams))
        return receivers * scale.unflatten(-2, (problem.num_users, -1))

    def active_streams(self) -> Tensor:
        """[..., K], how many streams carry each user's rate: the rank of what it receives."""
        problem = self.problem
        fields = (self._fields() * problem.noise.rsqrt().unsqueeze(-1))[..., : problem.num_user_rows, :]
        sinr = listen_as_users(fields.detach().nan_to_num(), problem.num_users, problem.streams).sinr
        rates = torch.linalg.eigvalsh(sinr).relu().log1p()
        return (rates > ACTIVE_SHARE * rates.amax((-2, -1), keepdim=True)).sum(-1)

    def constraint_usage(self) -> list[Usage]:
        """What the currents make of each of the problem's constraints, in their order."""
        signals = signals_of(self.problem, self._transmission(), self._fields(), self)
        return [constraint._usage(signals) for constraint in self.problem.constraints]

    def delivered(
        self,
        num_draws: int = 1000,
        *,
        seed: int = 0,
        uncertainty: Uncertainty | None = None,
        outage: float | None = None,
    ) -> Delivered:
        """Score these currents, differentiably, on fresh truths around the problem's estimate.

        Args:
            num_draws: truths for each drop. They are scored a few at a time.
            seed: no seed gives the draws that a solver designed on.
            uncertainty: in place of the problem's, as for a design that trusted its estimate.
            outage: in place of the problem's, for `Delivered.criterion`.
        """
        problem = self.problem
        if uncertainty is not None or outage is not None:
            outage = problem.outage if outage is None else outage
            problem = problem.replace(
                uncertainty=uncertainty or problem.uncertainty, outage=outage, validate=False
            )
        if problem.uncertainty is None:
            raise ValueError(
                "this problem has no uncertainty, so the solution's own figures are what is delivered. "
                "To score it under errors, pass uncertainty="
            )
        with full_precision(problem.device):
            return deliver(problem, self.transmission, self, num_draws, seed)

    def antenna_currents(self, *, artificial_noise: bool = False, panel: int | None = None) -> Tensor:
        """The current of each antenna or Fourier basis, in A: [..., M, K].

        Without a `Coupling` it is `precoder()`. With one, that is in √W, and these can be far larger.

        Args:
            artificial_noise: give the L noise streams in place of the users'.
            panel: of `Panels`, only that one's antennas.
        """
        return self._columns(self._on_panel(panel).antenna_currents(), artificial_noise)

    def radiated_power(self) -> Tensor:
        """[...], the watts that all streams radiate, whether or not the array has a `Coupling`."""
        self._geometry("a radiated power")
        return self._total(self.transmission.power_flow().radiated)

    def lost_power(self, coupling: Coupling | None = None) -> Tensor:
        """[...], the watts lost as heat: under `coupling`, or else the array's own, or else on copper."""
        self._geometry("a lost power")
        if coupling is not None and not isinstance(coupling, Coupling):
            raise TypeError(f"coupling must be a Coupling, such as Coupling(0.1), not {coupling!r:.60}")
        return self._total(self.transmission.power_flow(coupling).lost)

    def currents(
        self, points: TensorLike, *, artificial_noise: bool = False, panel: int | None = None
    ) -> Tensor:
        """J_k(s) in A/m: [..., P, K]. Zero off the aperture.

        Args:
            points: [P, 2], along the aperture's width and height from its centre; or [P, 3], in the scene.
            artificial_noise: give the L noise streams in place of the users'.
            panel: of `Panels`, only that one's currents. Points [P, 2] need it.
        """
        self._geometry("currents")
        transmission = self._on_panel(panel)
        rows, streams = transmission.amplitudes.shape[-2:]
        places = self._points(
            points, max(rows, streams) if transmission.sources else streams, allow_plane=True
        )
        return self._columns(transmission.density(places), artificial_noise)

    def field(self, points: TensorLike, *, artificial_noise: bool = False) -> Tensor:
        """Each stream's field (1) in V/m, polarised along the array's `up`: [..., P, K].

        Args:
            points: [P, 3], in the scene.
            artificial_noise: give the L noise streams in place of the users'.
        """
        geometry, places = (
            self._geometry("a field"),
            self._points(points, self._streams().shape[-1], allow_plane=False),
        )
        check_points(geometry, "points", places)
        blocks = [self.transmission.fields_at(geometry.probes(part)) for part in places.split(POINTS_AT_ONCE)]
        fields = torch.cat(blocks, -2)
        if not fields.is_meta and (fields.isnan().flatten(-2).any(-1) & (self.status != Status.FAILED)).any():
            distances = geometry.array.distance(places)
            raise ValueError(f"point {int(distances.argmin())} of points is {too_near(distances)}")
        return self._columns(fields, artificial_noise)

    def evaluate(self, truth: Problem, *, rescale: bool = False) -> Score:
        """Score these currents, differentiably, on other receivers or under another model.

        `truth` has the same transmitter and number of users, any eavesdroppers, and its own noise, weights,
        threat and objective. Its batch shape broadcasts against this one. Its budget is ignored, and
        artificial noise is sent whether or not it allows any. Its transmitter may have another `Coupling`,
        or none: the score's `power` is then what the same currents take there.

        Args:
            truth: the problem to score on.
            rescale: first scale the currents, up or down, to take the whole budget of `truth`.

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
        if truth.streams != self.problem.streams:
            raise ValueError(
                f"truth has {truth.streams} streams for each user, but the solution sends "
                f"{self.problem.streams}"
            )
        if (truth.dtype, truth.device) != (self.problem.dtype, self.problem.device):
            raise TypeError(
                f"truth is {truth.dtype} on {truth.device}, but the solution is "
                f"{self.problem.dtype} on {self.problem.device}"
            )
        batch = common_batch({"truth": truth.batch_shape, "the solution": self.problem.batch_shape})
        check_size(batch, max(truth.gram.shape[-1], self.problem.gram.shape[-1]))
        expand = expand_batch(batch)
        # A user's power is shared out evenly, since a score reads only the sum over its streams.
        by_stream = (self.power / truth.streams).repeat_interleave(truth.streams, -1)
        powers = expand(torch.cat([by_stream, self.artificial_noise_power.unsqueeze(-1)], -1), 1)
        with full_precision(truth.device):
            if truth.links is None and self.problem.links is None and _same_gram(truth, self.problem, expand):
                fields = expand(truth.gram, 2) @ self._streams()
            else:
                ours = _links(self.problem, "scoring on other receivers")
                receivers = _links(truth, "scoring on other receivers").map(expand)
                if differs_in_coupling(ours, receivers):
                    fields, powers = self.transmission.map(expand).under_coupling_of(receivers)
                else:
                    fields = self.transmission.map(expand).fields_at(receivers)
        if rescale:
            taken = powers.sum(-1, keepdim=True)
            factor = truth.power.unsqueeze(-1) / taken.where(taken > 0, 1.0)
            fields, powers = fields * factor.sqrt().unsqueeze(-1), powers * factor
        return score_streams(truth, fields, powers)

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
        mean += " on the estimate, see delivered()" if mean and self.problem.uncertainty else ""
        return f"Solution(batch_shape={list(self.wssr.shape)}, num_users={self.problem.num_users}{mean})"

    def _map(self, function: BatchMap, problem: Problem) -> "Solution":
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        mapped = {name: function(value, value.ndim - self.wssr.ndim) for name, value in tensors.items()}
        return Solution(**mapped, problem=problem, sources=self.sources and self.sources.map(function))

    def _streams(self) -> Tensor:
        """[..., N, K + L], the users' coefficients and then the noise's."""
        return torch.cat([self.coefficients, self.artificial_noise_coefficients], -1)

    @property
    def _is_within_span(self) -> bool:
        return self.given_precoder is None or not (self.sources or self.problem._has_ports)

    def _has_receivers_of(self, problem: Problem) -> bool:
        """Whether our coefficients mean the same currents on `problem`."""
        ours, theirs = self.problem, problem
        if ours.gram is theirs.gram:
            return True
        if ours.gram.shape[-1] != theirs.gram.shape[-1] or ours.dtype != theirs.dtype:
            return False
        batch = common_batch({"the problem": theirs.batch_shape, "the solution": ours.batch_shape})
        pairs = [(ours.gram, theirs.gram)]
        # Mirrored receivers have the same Gram matrix, and other matched currents.
        if isinstance(ours.links, Geometry) and isinstance(theirs.links, Geometry):
            pairs.append((ours.links.positions, theirs.links.positions))
        elif ours._has_ports and ours._num_ports == theirs._num_ports:
            pairs.append((ours.channels, theirs.channels))
        return all(torch.equal(*(expand_batch(batch)(each, 2) for each in pair)) for pair in pairs)

    def _transmission(self) -> Transmission:
        return transmission_of(self.problem, self._streams(), self.given_precoder, self.sources)

    def _fields(self) -> Tensor:
        return radiate(self.problem, self._streams())[0]

    def _precoder(self) -> Tensor:
        if self.given_precoder is not None and self.sources is None:
            return self.given_precoder
        _links(self.problem, "a precoder")
        return self.transmission.precoder()

    def _geometry(self, wanted: str) -> Geometry:
        if not isinstance(self.problem.links, Geometry):
            raise TypeError(f"only a problem built by from_positions has {wanted}")
        return self.problem.links

    def _on_panel(self, panel: int | None) -> Transmission:
        return self.transmission if panel is None else self.transmission.on_panel(panel)

    def _columns(self, values: Tensor, artificial_noise: bool) -> Tensor:
        return values.tensor_split((self.problem.num_user_streams,), -1)[bool(artificial_noise)]

    def _total(self, powers: Tensor) -> Tensor:
        """A sample that failed sends nothing, whatever its positions."""
        return powers.sum(-1).masked_fill(self.status == Status.FAILED.value, 0.0)

    def _points(self, points: TensorLike, values_each: int, *, allow_plane: bool) -> Tensor:
        values = to_tensor("points", points)
        if values.ndim != 2 or values.shape[1] not in ((2, 3) if allow_plane else (3,)):
            shapes = "[P, 2] or [P, 3]" if allow_plane else "[P, 3]"
            raise ValueError(f"points must have shape {shapes}, not {list(values.shape)}")
        entries = max(1, self.wssr.numel()) * max(3, values_each) * len(values)
        check_limit(
            "channel entries at the points", entries, MAX_GRAM_ENTRIES, "Split the points or the batch."
        )
        require_finite("points", values)
        # Not in our precision, in which map coordinates would be lost.
        return values.to(self.wssr) if self.wssr.device.type == "mps" else values.to(self.wssr.device)


def assemble(
    problem: Problem,
    streams: Tensor,
    fields: Tensor,
    stream_powers: Tensor,
    valid: Tensor,
    precoder: Tensor | None = None,
    sources: Sources | None = None,
) -> Solution:
    """Finite coefficients [..., N, K + L], scaled down to the budget and limits, and scored."""
    share = stream_powers.sum(-1, keepdim=True) / problem.power.unsqueeze(-1)
    if limits := [each for each in problem.constraints if each._is_power]:
        signals = Signals(problem, transmission_of(problem, streams, precoder, sources), fields, share)
        usages = [constraint._usage(signals) for constraint in limits]
        share = torch.cat([share, *(each.share for each in usages if each.at_most is not None)], -1)
        share = share.amax(-1, keepdim=True)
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
    missed = problem.objective.missed(score.secrecy_rates)
    if problem._needs_basis:
        missed = missed_bounds(problem, transmission_of(problem, streams, precoder, sources), fields, score)
    if missed is not None:
        status = status.masked_fill(missed & (status == 0), Status.INFEASIBLE)
    if not surely_all(valid):
        score, status = blanked(score, valid), status.masked_fill(~valid, Status.FAILED)
        streams = streams.where(valid[..., None, None], 0.0)
        precoder = None if precoder is None else precoder.where(valid[..., None, None], 0.0)
    coefficients, noise = streams.tensor_split((problem.num_user_streams,), -1)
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
        sources=sources,
    )


def solution_of(problem: Problem, transmission: Transmission, valid: Tensor | None = None) -> Solution:
    """The solution of currents that were made for the transmitter and the receivers of `problem`."""
    safe, amplitudes, finite = contain_invalid(problem, transmission.amplitudes)
    assert amplitudes is not None
    transmission = replace(transmission, amplitudes=amplitudes)
    fields = zero_invalid(transmission.fields_at(transmission.links))[0]
    powers = diagonal(transmission.inner(transmission)).real.relu()
    streams, valid = coefficients_of(safe.gram, fields), finite if valid is None else finite & valid
    whole = None if problem.links is None else amplitudes
    solution = assemble(safe, streams, fields, powers, valid, whole, transmission.sources)
    solution.problem = problem
    return solution


def _same_gram(first: Problem, second: Problem, expand: BatchMap) -> bool:
    return torch.equal(expand(first.gram, 2), expand(second.gram, 2))


def _links(problem: Problem, wanted: str) -> Links:
    if problem.links is None:
        raise TypeError(f"{wanted} needs positions or channels, but this problem has only a Gram matrix")
    return problem.links


def _moved(transmission: Transmission, problem: Problem, same_receivers: bool) -> Transmission:
    """The same currents on `problem`. Among other scatterers, only the part that its receivers hear."""
    links = _links(problem, "moving currents to other receivers")
    transmission = transmission.map(expand_batch(problem.batch_shape))
    if same_receivers and same_transmitter(transmission.links, links):
        return replace(transmission, links=links)
    is_placed = isinstance(links, Geometry) and same_transmitter(transmission.links, links)
    if is_placed and (whole := transmission.beside(links)) is not None:  # type: ignore[arg-type]
        return whole
    if is_placed and problem._needs_basis:
        raise ValueError(
            "currents on a continuous aperture cannot move to a problem that has other scatterers and also "
            "constraints or an uncertainty; score them with evaluate"
        )
    return Transmission(coefficients_of(problem.gram, transmission.fields_at(links)), links, Sources())
