"""The classical baseline for the weighted sum rate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.arguments import positive_number, whole_number
from capatorch._utils.gram import eigh, orthonormal_basis
from capatorch._utils.linalg import solve
from capatorch._utils.tensors import abs2, identity, negligible
from capatorch.listeners import Listening, listen_as_users, mmse_receiver
from capatorch.metrics import score_streams
from capatorch.optim.loop import run_loop
from capatorch.problem import Problem
from capatorch.solvers.base import Result, Solver
from capatorch.solvers.baselines import RZF

BISECTIONS = 30
# The multiplier is sought down to this share of its upper bound.
LEAST_MULTIPLIER = {torch.float32: 1e-5, torch.float64: 1e-10}


class Downlink(NamedTuple):
    """The users' `channels` [B, K·R, M] in an orthonormal basis, and every receiver's for the history."""

    channels: Tensor
    weights: Tensor
    all_channels: Tensor
    problem: Problem


class Point(NamedTuple):
    precoder: Tensor
    users: Listening
    sum_rate: Tensor


class WMMSE(Solver):
    r"""Weighted minimum mean-square error (Shi, Razaviyayn, Luo and He, 2011), from RZF.

    It raises the weighted sum rate and ignores eavesdroppers, though it is scored against them. From each
    user's MMSE receiver $U_k$ and weight $W_k$, an iteration makes

    $$V_k = \alpha_k \Big(\mu I + \sum_j \alpha_j H_j^H U_j W_j U_j^H H_j\Big)^{-1} H_k^H U_k W_k,$$

    and finds by bisection the least $\mu$ that keeps the budget.

    Args:
        max_iterations: the most iterations for any sample.
        tolerance: a sample stops once its sum rate rises by no more than this share. None runs them all.

    Examples:
        >>> problem = ct.Problem.from_channels(torch.eye(2).double(), power=2.0, noise=1.0, user_antennas=2)
        >>> ct.WMMSE()(problem).wssr.round(decimals=3)
        tensor(2., dtype=torch.float64)
    """

    def __init__(self, *, max_iterations: int = 200, tolerance: float | None = 1e-4) -> None:
        super().__init__()
        self.max_iterations = whole_number("max_iterations", max_iterations, 0)
        self.tolerance = (
            None if tolerance is None else positive_number("tolerance", tolerance, allow_zero=True)
        )

    def extra_repr(self) -> str:
        return f"max_iterations={self.max_iterations}, tolerance={self.tolerance}"

    def solve(self, problem: Problem, warm_start: Tensor | None = None, history: bool = False) -> Result:
        rows, size = problem.num_user_rows, problem.gram.shape[1]
        users = problem._with(gram=problem.gram[:, :rows, :rows], noise=problem.noise[:, :rows], links=None)
        channels, basis = orthonormal_basis(users.gram)
        downlink = Downlink(channels, problem.weights, problem.gram[..., :rows] @ basis, problem)
        if warm_start is None:
            start = channels.mH @ RZF().solve(users)
        else:
            start = downlink.all_channels.mH @ warm_start[..., : problem.num_user_streams]
        start = start * abs2(start).sum((1, 2), keepdim=True).clamp_min(1).rsqrt()
        stopping = None if self.tolerance is None else self._stopping
        run = run_loop(
            _step,
            downlink,
            _at(downlink, start),
            self.max_iterations,
            stopping,
            _progress if history else None,
        )
        coefficients = pad(basis @ run.state.precoder, (0, 0, 0, size - rows))
        return Result(
            coefficients, run.status, run.iterations, *(() if run.history is None else run.history.unbind(2))
        )

    def _stopping(self, _: Downlink, old: Point, new: Point) -> tuple[Tensor, Tensor]:
        moving = new.sum_rate - old.sum_rate > (self.tolerance or 0) * new.sum_rate
        return moving, ~moving


def _at(downlink: Downlink, precoder: Tensor) -> Point:
    users = listen_as_users(
        downlink.channels @ precoder, downlink.problem.num_users, downlink.problem.streams
    )
    return Point(precoder, users, (downlink.weights * users.rate).sum(1) / math.log(2))


def _progress(downlink: Downlink, point: Point) -> Tensor:
    fields, powers = downlink.all_channels @ point.precoder, abs2(point.precoder).sum(1)
    return torch.stack([score_streams(downlink.problem, fields, powers).wssr, point.sum_rate], 1)


def _step(downlink: Downlink, point: Point) -> Point:
    channels = downlink.channels.unflatten(1, (downlink.problem.num_users, -1)).mH
    receivers, _ = mmse_receiver(point.users)
    # UW is the listener's `filters`.
    right = (channels @ point.users.filters * downlink.weights[..., None, None]).transpose(1, 2).flatten(2)
    matrix = right @ (channels @ receivers).transpose(1, 2).flatten(2).mH
    multiplier, binds = _bisect(matrix.detach(), right.detach())
    eye = identity(matrix.shape[1], matrix)
    if matrix.requires_grad:
        # One step of Newton's method changes the root by nothing, and gives it its derivative.
        precoder = solve(matrix + multiplier * eye, right)
        with torch.no_grad():
            again = solve(matrix + multiplier * eye, precoder)
            fall = 2 * (precoder.conj() * again).real.sum((1, 2), keepdim=True)
        power = abs2(precoder).sum((1, 2), keepdim=True)
        multiplier = multiplier + binds * (power - power.detach()) / fall.where(binds, 1.0)
    return _at(downlink, solve(matrix + multiplier * eye, right))


def _bisect(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """μ [B, 1, 1] with Σ_m ‖row m of Dᴴ right‖² / (Λ_m + μ)² = 1, for matrix = DΛDᴴ, and where it binds."""
    values, vectors = eigh(matrix.nan_to_num(0, 0, 0))
    values, loads = values.relu(), abs2(vectors.mH @ right).sum(2)
    high = loads.sum(1, keepdim=True).sqrt() + negligible(loads)
    low = least = high * LEAST_MULTIPLIER[loads.dtype]
    for _ in range(BISECTIONS):
        middle = low.sqrt() * high.sqrt()
        over = (loads / (values + middle).square()).sum(1, keepdim=True) > 1
        low, high = middle.where(over, low), high.where(over, middle)
    return high.unsqueeze(2), (low > least).unsqueeze(2)
