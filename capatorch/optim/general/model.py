"""A problem as the general iteration wants it: blocks of rows that listen, in an orthonormal basis."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from capatorch._utils import records
from capatorch._utils.batching import chunk_size
from capatorch._utils.gram import orthonormal_basis, without_null_space
from capatorch._utils.tensors import abs2, negligible
from capatorch.constraints import Constraint, PerGroup, ReceivedPower, SecrecyRate, rate_floors
from capatorch.draws import Draws, design_draws, draw_channels, sample_moments
from capatorch.listeners import ownership
from capatorch.objectives import Objective
from capatorch.optim.modes import strongest_modes
from capatorch.problem import Problem

Function = TypeVar("Function", bound=Callable[..., Any])

# Floors are aimed at with at least this share to spare, so that they still hold after rounding.
LEAST_SLACK = {torch.float32: 2e-4, torch.float64: 1e-7}


@dataclass(frozen=True, eq=False)
class Layout:
    """What all problems of a batch share.

    Attributes:
        users: K.
        antennas: R.
        streams: D.
        coalitions: C.
        coalition_size: E. Smaller coalitions are filled up with rows of zeros.
        noise_streams: L.
        others: [K, S], 1 where a stream interferes at a user.
        covers: [K or 1, S], the share of each stream that covers a user's at a coalition; None if none does.
        groups: [G, M], 1 where a basis current counts toward a group's limit; None without such limits.
        outage: the problem's.
        slack: the share that floors are aimed at with to spare.
        accelerator: gets the name and arguments of an `accelerated` call, and gives its result or None.
    """

    users: int
    antennas: int
    streams: int
    coalitions: int
    coalition_size: int
    noise_streams: int
    others: Tensor
    covers: Tensor | None
    groups: Tensor | None
    outage: float | None
    slack: float
    accelerator: Callable[..., Any] | None = None

    @property
    def user_rows(self) -> int:
        return self.users * self.antennas

    @property
    def user_streams(self) -> int:
        return self.users * self.streams


class UnitModel(NamedTuple):
    """Unit noise, a unit budget and one batch axis.

    Attributes:
        channels: [B, T, K·R + C·E, M], in each draw: the users' rows, then the coalitions'.
        estimate: [B, N, M], the problem's own rows.
        basis: [B, N, M], the coefficients of each basis current; None if the problem came in a basis.
        modes: [B, K·D, M], each user's strongest eigenmodes, for the starts.
        spreads: [B, K + 1, M, M], the covariance of each user's errors, and the sum of the eavesdroppers'.
        snr: [B, K], each user's with the whole budget.
        weights: [B, K], zero for a user that has no path.
        wanted: [B, K], the users who have a path, and matter to the objective or have a floor.
        floors: [B, K], on the secrecy rates.
        budget: [B], in the units that the objective reads.
        group_limits: [B, G].
        protected: [B, P, M], probes scaled so that each may receive a power of 1 at most.
        targets: [B, P′, M], probes scaled so that each must receive a power of 1 at least.
        own: the caller's custom constraints.
    """

    channels: Tensor
    estimate: Tensor
    basis: Tensor | None
    modes: Tensor
    spreads: Tensor | None
    snr: Tensor
    weights: Tensor
    wanted: Tensor
    floors: Tensor | None
    budget: Tensor
    group_limits: Tensor | None
    protected: Tensor | None
    targets: Tensor | None
    objective: Objective
    own: tuple[Constraint, ...]
    layout: Layout

    @property
    def has_limits(self) -> bool:
        """Whether there is an upper limit beside the budget."""
        return self.group_limits is not None or self.protected is not None

    @property
    def has_floors(self) -> bool:
        """Whether there is a bound that scaling down does not keep."""
        return self.floors is not None or self.targets is not None or bool(self.own)

    def take(self, index: Tensor) -> "UnitModel":
        return records.take(self, index)

    def repeat(self, copies: int) -> "UnitModel":
        """The whole batch, `copies` times in a row."""
        index = torch.arange(len(self.snr), device=self.snr.device)
        return self if copies == 1 else self.take(index.repeat(copies))

    def first_draws(self, count: int) -> "UnitModel":
        return self._replace(channels=self.channels[:, :count])


def accelerated(function: Function) -> Function:
    """Mark a function of a model that `native/general/` mirrors. A change to it must be made there too."""

    @functools.wraps(function)
    def dispatch(model: UnitModel, *arguments: Any, **options: Any) -> Any:
        accelerator = model.layout.accelerator
        result = None if accelerator is None else accelerator(function.__name__, model, *arguments, **options)
        return function(model, *arguments, **options) if result is None else result

    return cast(Function, dispatch)


def working_size(problem: Problem, num_draws: int = 1) -> int:
    """Samples to work on at once. Every stream has a column, and a block over the eavesdroppers."""
    size, overheard = problem.gram.shape[-1], problem.gram.shape[-1] - problem.num_user_rows
    width = max(size, problem._num_ports or 3 * size) if problem._needs_basis else size
    return chunk_size(size * (width + overheard**2) * max(1, num_draws // 16), problem.device)


def prepare(problem: Problem, num_draws: int | None = None, slack: float = 0.0) -> UnitModel:
    """From the problem that `Solver.solve` gets.

    Args:
        problem: at unit noise and a unit budget, with one batch axis.
        num_draws: under uncertainty, the draws to design on.
        slack: the share that floors are aimed at with to spare.
    """
    if problem.threat._has_own_leakage:
        warnings.warn(
            f"{type(problem.threat).__name__}.leaked decides the scores, but solvers design only for a "
            "threat's coalitions and covers",
            stacklevel=2,
        )
    estimate, basis = (problem.channels, None) if problem._needs_basis else orthonormal_basis(problem.gram)
    users, rows = problem.num_users, problem.num_user_rows
    draws, mean, spreads = estimate.unsqueeze(1), estimate, None
    if problem.uncertainty is not None:
        draws = draw_channels(problem, Draws.fixed(num_draws or design_draws(problem.outage))).transpose(0, 1)
        mean, errors = sample_moments(draws)
        at_users = errors[:, :rows].unflatten(1, (users, -1)).mean(2)
        spreads = torch.cat([at_users, errors[:, rows:].sum(1, keepdim=True)], 1)
        # A user who is wholly unknown has no mean direction, and any other will do to start from.
        mean = mean + 1e-3 * draws[:, 0]
    blocks = problem.threat._blocks(draws[:, :, rows:], problem.eavesdropper_antennas)
    snr = abs2(draws[:, :, :rows]).sum(3).mean(1).unflatten(1, (users, -1)).sum(2)
    heard, floors = snr > negligible(snr), rate_floors(problem)
    wanted = problem.objective.wanted(problem.weights)
    groups, group_limits = _groups(problem)
    targets = _probes(problem, "at_least")
    own = tuple(c for c in problem.constraints if not isinstance(c, PerGroup | ReceivedPower | SecrecyRate))

    noise_streams = 0
    if problem.artificial_noise:
        # One stream for each row that should hear noise can give it any covariance.
        noise_streams = estimate.shape[1] - rows + (0 if targets is None else targets.shape[1])
        if own or (noise_streams and spreads is not None):
            noise_streams = estimate.shape[2]
    total = problem.num_user_streams + noise_streams
    layout = Layout(
        users,
        problem.user_antennas,
        problem.streams,
        blocks.shape[2],
        blocks.shape[3],
        noise_streams,
        1 - ownership(users, problem.streams, total, snr),
        problem.threat._covers(users, problem.streams, total, snr),
        groups,
        problem.outage,
        max(slack, LEAST_SLACK[snr.dtype]),
    )
    unit = problem.objective._power_unit
    return UnitModel(
        torch.cat([draws[:, :, :rows], blocks.flatten(2, 3)], 2),
        estimate,
        basis,
        _modes(mean[:, :rows], layout),
        spreads,
        snr * heard,
        problem.weights * heard,
        (wanted if floors is None else wanted | (floors > 0)) & heard,
        floors,
        torch.ones_like(problem.power) if unit is None else unit,
        group_limits,
        _probes(problem, "at_most"),
        targets,
        problem.objective._with(_power_unit=None),
        own,
        layout,
    )


def _modes(rows: Tensor, layout: Layout) -> Tensor:
    if layout.antennas == 1:
        return rows
    blocks = rows.unflatten(1, (layout.users, layout.antennas))
    return (strongest_modes(blocks @ blocks.mH, layout.streams).mH @ blocks).flatten(1, 2)


def _groups(problem: Problem) -> tuple[Tensor | None, Tensor | None]:
    limits = [each for each in problem.constraints if isinstance(each, PerGroup)]
    if not limits:
        return None, None
    members = torch.cat([one_hot(torch.tensor(each._groups(problem))).T for each in limits])
    return members.to(problem.power), torch.cat([each.power for each in limits], 1)


def _probes(problem: Problem, bound: str) -> Tensor | None:
    probes = [(c.channels, getattr(c, bound)) for c in problem.constraints if isinstance(c, ReceivedPower)]
    rows = [channels * level.rsqrt().unsqueeze(2) for channels, level in probes if level is not None]
    return torch.cat(rows, 1) if rows else None


def precoder_of(model: UnitModel, problem: Problem, coefficients: Tensor) -> Tensor:
    """The precoder [B, M, S] of `coefficients` [B, N, K·D or more]."""
    return fit_streams(model, model.estimate.mH @ without_null_space(problem.gram, coefficients))


def fit_streams(model: UnitModel, precoder: Tensor) -> Tensor:
    """With the model's L streams of noise: silent ones are added, and too many are merged."""
    users, noise = model.layout.user_streams, model.layout.noise_streams
    if precoder.shape[2] > users + noise:
        # Only the noise's covariance matters, and its leading directions come nearest to it.
        directions = torch.linalg.svd(precoder[..., users:].detach(), full_matrices=False).Vh.mH[..., :noise]
        precoder = torch.cat([precoder[..., :users], precoder[..., users:] @ directions], 2)
    return pad(precoder, (0, users + noise - precoder.shape[2]))


def with_real_signals(model: UnitModel, precoder: Tensor) -> Tensor:
    """With each stream's field in its own mode made real and positive, since its phase changes no rate."""
    count = model.layout.user_streams
    own = (model.modes * precoder[..., :count].mT).sum(2)
    own = own.where(abs2(own) > negligible(own) ** 2, 1.0)
    turns = pad(own.conj() * abs2(own).rsqrt(), (0, precoder.shape[2] - count), value=1.0)
    return precoder * turns.unsqueeze(1)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """[B], the real inner product of two precoders."""
    return (first.conj() * second).real.sum((1, 2))
