"""From the last iterate to the answer: meet the floors, and silence what is of no use."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils import records
from capatorch._utils.gram import without_null_space
from capatorch._utils.tensors import abs2, identity, negligible
from capatorch.metrics import beam_power
from capatorch.optim.general.iteration import Best, Iterate, better
from capatorch.optim.general.model import BITS_PER_NAT, Reception, UnitModel, listen, to_coefficients
from capatorch.optim.general.prices import power_slopes

NEWTON_STEPS = 5
# Rates are aimed this share above their floors, to stay there after rounding.
MARGIN = {torch.float32: 2e-4, torch.float64: 1e-8}


def finish(model: UnitModel, last: Iterate) -> tuple[Best, Tensor]:
    """The answer, and the rank [B] that the last iterate reaches."""
    floors = model.objective._floors()
    if floors is not None:
        repaired = _balance(model, last.reception.precoder, floors, NEWTON_STEPS)
        return better(_balance(model, last.best.precoder, floors, 0), repaired), repaired.rank
    return _silence(model, last.best), Best.at(model, last.reception).rank


def _silence(model: UnitModel, best: Best) -> Best:
    """Without the insecure users' streams, unless the objective falls: they may be jamming."""
    kept = (best.secrecy > 0) & model.wanted
    precoder = best.precoder * pad(kept, (0, best.precoder.shape[2] - model.num_users), value=True).unsqueeze(
        1
    )
    reception = listen(model, precoder, torch.bmm(model.channels, precoder), abs2(precoder).sum((1, 2)))
    quiet = Best.at(model, reception)
    rounding = 16 * torch.finfo(best.rank.dtype).eps * best.rank.abs()
    return records.choose(quiet.rank >= best.rank - rounding, quiet, best)


def _balance(model: UnitModel, precoder: Tensor, floors: Tensor, steps: int) -> Best:
    """Put each rate on its floor by Newton's method in the streams' powers.

    The fields are the true ones, without diagonal loading, since the floors are checked on those.
    """
    coefficients = without_null_space(model.gram, to_coefficients(model, precoder))
    fields = torch.bmm(model.gram, coefficients)
    powers = beam_power(coefficients, fields).relu()
    targets = floors * (1 + MARGIN[floors.dtype])

    def send(growth: Tensor) -> Reception:
        total = (powers * growth.exp()).sum(1)
        amplitudes = ((growth - total.clamp_min(1).log().unsqueeze(1)) / 2).exp().unsqueeze(1)
        return listen(model, precoder * amplitudes, fields * amplitudes, total.clamp_max(1))

    growth = torch.zeros_like(powers)
    reception = send(growth)
    for _ in range(steps):
        slopes = power_slopes(model, reception) * model.wanted.unsqueeze(2)
        norms = (slopes.square().sum(2, keepdim=True) + negligible(slopes) ** 2).sqrt()
        shortfall = ((targets - reception.secrecy) * model.wanted).unsqueeze(2) / (norms * BITS_PER_NAT)
        slopes = slopes / norms
        normal = slopes @ slopes.mT + 16 * torch.finfo(norms.dtype).eps * identity(model.num_users, norms)
        change = (slopes.mT @ torch.linalg.solve_ex(normal, shortfall).result).squeeze(2).nan_to_num(0, 0, 0)
        growth = growth + change / change.abs().amax(1, keepdim=True).clamp_min(1)
        reception = send(growth)
    return Best.at(model, reception)
