"""From the last iterate to the answer: meet the rate floors, and silence what is of no use."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils import records
from capatorch._utils.linalg import solve
from capatorch._utils.tensors import identity, negligible
from capatorch.listeners import outer_products, product
from capatorch.optim.general.derivatives import Receivers
from capatorch.optim.general.iteration import Iterate
from capatorch.optim.general.model import UnitModel
from capatorch.optim.general.reception import (
    BITS_PER_NAT,
    Candidate,
    Reception,
    better,
    candidate_of,
    coalition_blocks,
    loads_of,
    over_draws,
    receive,
    scale_down,
)

NEWTON_STEPS = 5
# Rates are put this share above their floors, to stay there after rounding.
MARGIN = {torch.float32: 2e-4, torch.float64: 1e-8}


def finish(model: UnitModel, last: Iterate) -> tuple[Candidate, Tensor]:
    """The answer, and the score [B] that the last iterate reaches."""
    best, score = last.best, last.score
    if model.floors is not None:
        balanced = _balance(model, last.point.reception.precoder, model.floors)
        best = better(better(best, _balance(model, best.precoder, model.floors)), balanced)
        score = score.maximum(balanced.score)
    return _silence(model, best), score


def _silence(model: UnitModel, best: Candidate) -> Candidate:
    """Without the insecure users' streams, unless the score falls: they may be jamming."""
    kept = ((best.secrecy > 0) & model.wanted).repeat_interleave(model.layout.streams, 1)
    quiet = candidate_of(
        model, best.precoder * pad(kept, (0, model.layout.noise_streams), value=True).unsqueeze(1)
    )
    rounding = 16 * torch.finfo(best.score.dtype).eps * best.score.abs()
    return records.choose(quiet.score >= best.score - rounding, quiet, best)


def _balance(model: UnitModel, precoder: Tensor, floors: Tensor) -> Candidate:
    """Put rates on their floors by Newton's method in the logarithms of the streams' powers.

    Where the floors are the objective's, all rates go there. Otherwise only those that are below or near.
    """
    targets = floors * (1 + MARGIN[floors.dtype])
    aimed = model.wanted & (floors > 0)
    for _ in range(NEWTON_STEPS):
        loads = loads_of(model, precoder)
        reception = receive(model, *scale_down(precoder, loads, loads.amax(1)))
        near = (
            aimed & (reception.secrecy < 1.01 * targets) if model.objective.rate_floors() is None else aimed
        )
        slopes = power_slopes(model, reception) * near.unsqueeze(2)
        norms = (slopes.square().sum(2, keepdim=True) + negligible(slopes) ** 2).sqrt()
        shortfall = ((targets - reception.secrecy) * near).unsqueeze(2) / (norms * BITS_PER_NAT)
        slopes = slopes / norms
        normal = slopes @ slopes.mT + 16 * torch.finfo(norms.dtype).eps * identity(floors.shape[1], norms)
        change = (slopes.mT @ solve(normal, shortfall)).mT.nan_to_num(0, 0, 0)
        precoder = reception.precoder * (change / change.abs().amax(2, keepdim=True).clamp_min(1) / 2).exp()
    return candidate_of(model, precoder)


def power_slopes(model: UnitModel, reception: Reception) -> Tensor:
    """[B, K, S], the nats that each user's secrecy rate gains as each stream's power grows e-fold."""
    layout, fields = model.layout, reception.fields

    def gains(receivers: Receivers, outer: Tensor, covers: Tensor | None) -> Tensor:
        """Of each block's rate: 1 − MSE in its own streams, less the price of those that cover them."""
        own = pad(
            (1 - receivers.errors.diagonal(dim1=-2, dim2=-1).real).flatten(-2), (0, layout.noise_streams)
        )
        own = own.unsqueeze(-2) * (1 - layout.others)
        if covers is None:
            return own
        return (
            own
            - product(receivers.prices.flatten(-2).unsqueeze(-2), outer.conj().flatten(-3, -2)).real.squeeze(
                -2
            )
            * covers
        )

    blocks = fields[:, :, : layout.user_rows].unflatten(2, (layout.users, -1))
    slopes, secrecy = (
        gains(Receivers.of(reception.users), outer_products(blocks), layout.others),
        reception.users.rate,
    )
    if reception.coalitions is not None:
        outer = outer_products(coalition_blocks(model, fields)).unsqueeze(3)
        leakage, worst = reception.coalitions.rate.max(2, keepdim=True)
        leaks = gains(Receivers.of(reception.coalitions), outer, layout.covers)
        slopes, secrecy = (
            slopes - leaks.take_along_dim(worst.unsqueeze(4), 2).squeeze(2),
            secrecy - leakage.squeeze(2),
        )
    return (slopes * over_draws(model, secrecy)[1].unsqueeze(3)).sum(1)
