"""Beams in closed form: the baselines, and where iterations start."""

from collections.abc import Callable

import torch
from torch import Tensor

from capatorch._utils.gram import diagonal_loading, fictitious_power
from capatorch._utils.linalg import invert
from capatorch._utils.tensors import diagonal, negligible
from capatorch.optim.beams import Beams, share_out, transmit
from capatorch.optim.directions import beam_directions, measure
from capatorch.optim.search import select_users
from capatorch.optim.selection import admit_users
from capatorch.optim.unit import UnitProblem

# Zero-forcing counts as impossible once this share of a beam's power exists only in the diagonal loading.
FICTITIOUS_SHARE = 0.5

# Below this SNR, RZF is nearly MRT and may leak more than it delivers, so a start nulls as it would here.
NULLING_SNR = 4.0


def equal_shares(weights: Tensor) -> Tensor:
    served = weights.detach().sign()
    return served / served.sum(1, keepdim=True).clamp_min(1)


def matched_beams(gram: Tensor, weights: Tensor) -> Beams:
    """Matched beams on `gram` [B, N, N] at equal powers, where `weights` [B, K] are positive.

    Examples:
        >>> gram = torch.diag(torch.tensor([4.0, 12.0], dtype=torch.complex128))[None]
        >>> weights = torch.full((1, 2), 0.5, dtype=torch.float64)
        >>> ct.optim.matched_beams(gram, weights).sinr.tolist()
        [[2.0, 6.0]]
    """
    columns = torch.eye(gram.shape[-1], weights.shape[1], dtype=gram.dtype, device=gram.device)
    return transmit(measure(gram, columns.repeat(len(gram), 1, 1)), equal_shares(weights), weights)


def regularized_beams(gram: Tensor, weights: Tensor, regularization: float | None = None) -> Beams:
    """Columns of (H + rI)⁻¹ at equal powers, for `gram` [B, N, N] and users of positive `weights` [B, K].

    By default r counts those users.
    """
    shares = equal_shares(weights)
    price = shares if regularization is None else shares.sign() / regularization
    return transmit(beam_directions(gram, price, price), shares, weights)


def selected_beams(gram: Tensor, weights: Tensor) -> Beams:
    """The fast solvers' start: RZF for the users that `select_users` picks, then `admit_users`."""
    selection = select_users(gram, weights)
    return admit_users(beams_for(gram, weights, selection.served, selection.quiet), weights)


def beams_for(gram: Tensor, weights: Tensor, served: Tensor, quiet: Tensor) -> Beams:
    """RZF for the set `served`, with powers in proportion to the weights. See `Selection` for `quiet`."""
    shares = share_out(weights * served)
    snr = (shares * diagonal(gram).real[:, : shares.shape[1]]).sum(1, keepdim=True)
    boost = NULLING_SNR / snr.clamp(negligible(snr), NULLING_SNR)
    leakage_price = (shares * shares).sum(1, keepdim=True) * boost
    return transmit(beam_directions(gram, shares / quiet, leakage_price.expand_as(shares)), shares, weights)


def zero_forcing_beams(problem: UnitProblem) -> tuple[Beams, Tensor]:
    """Columns of H⁻¹ with water-filled powers, and [B, K] whether each column exists."""
    gram, users = problem.gram, problem.num_users
    inverse = invert(gram)
    vectors = inverse[..., :users]
    fictitious = fictitious_power(gram, vectors)
    exists = (fictitious < FICTITIOUS_SHARE * diagonal(vectors).real) & problem.reachable[:, :users]
    # One step of refinement takes the loading back out of the nulls.
    directions = measure(
        gram, torch.baddbmm(vectors, inverse, vectors * diagonal_loading(gram).unsqueeze(-1))
    )
    power = water_fill(directions.own, problem.weights * exists)
    return transmit(directions, power, problem.weights), exists


def water_fill(gains: Tensor, weights: Tensor) -> Tensor:
    """The powers [B, K], summing to 1, that maximise Σ weights · log(1 + gains · power)."""
    usable = (weights > 0) & (gains > 0)
    weights = weights * usable
    # A user gets power once the water level passes its threshold.
    thresholds = 1 / torch.where(usable, gains * weights, 1.0)
    above = thresholds.unsqueeze(-1) - thresholds.unsqueeze(1)
    active = usable & ((above.relu() * weights.unsqueeze(1)).sum(-1) < 1)
    weights = weights * active
    total = weights.sum(-1, keepdim=True)
    # Level less threshold, from differences: at low SNR the two are huge and would cancel.
    depth = (1 - (above * weights.unsqueeze(1)).sum(-1)) / torch.where(total > 0, total, 1.0)
    power = weights * depth.relu()
    return power / power.sum(-1, keepdim=True).clamp_min(1)


STARTS: dict[str, Callable[[UnitProblem], Beams]] = {
    "search": lambda problem: selected_beams(problem.gram, problem.weights),
    "rzf": lambda problem: regularized_beams(problem.gram, problem.weights),
    "zf": lambda problem: zero_forcing_beams(problem)[0],
    "mrt": lambda problem: matched_beams(problem.gram, problem.weights),
}
