"""The general iteration, unrolled: what a tweak may know about each user there, and the layers."""

import torch
from torch import Tensor, nn

from capatorch._utils import records
from capatorch._utils.tensors import abs2, identity, negligible
from capatorch.nn.layers import call_tweak
from capatorch.optim.general.ascent import begin_all, progress, winners
from capatorch.optim.general.finish import finish
from capatorch.optim.general.iteration import Iterate, step
from capatorch.optim.general.model import UnitModel, from_coefficients, prepare, to_coefficients
from capatorch.optim.general.starts import best_level, resume, usual_starts
from capatorch.problem import Problem
from capatorch.solution import Status
from capatorch.solvers.base import Result
from capatorch.solvers.general import closed_form

# Stored weights read these by position, so a change needs a new checkpoint format.
GENERAL_FEATURES = (
    "sinr",
    "power",
    "leakage",
    "interference",
    "noise_power",
    "cover",
    "worst_coalition",
    "snr",
    "weight",
    "step_length",
    "secrecy",
    "power_price",
    "power_slope",
)

# The logarithms of the factors stay within this. They shape a step, and never need to switch a user off.
LARGEST_TWEAK = 3.0


def run_general_layers(
    tweaks: nn.ModuleList, init: str, problem: Problem, warm_start: Tensor | None, history: bool
) -> Result:
    """Run every layer from each of the usual starts, or from the warm start, and keep the best iterate."""
    model = prepare(problem)
    if warm_start is None and init == "mrt":
        warm_start = closed_form(init, problem)
    known = [] if warm_start is None else [from_coefficients(model, warm_start)]
    starts = (
        [resume(model, *known)] if known else usual_starts(model, best_level(model), choose=init == "search")
    )
    copies, iterate = begin_all(model, starts, known)
    likeness, trail = _likeness(copies), []
    for tweak in tweaks:
        trail.append(iterate.best)
        features, weights = describe(copies, iterate)
        overlap = likeness * iterate.multipliers.served.unsqueeze(1)
        logarithms = call_tweak(tweak, features, overlap, weights)
        iterate = step(copies, iterate, (LARGEST_TWEAK * (logarithms / LARGEST_TWEAK).tanh()).exp())
    best, _ = finish(copies, iterate)
    chosen = winners(best.rank, len(starts))
    coefficients = to_coefficients(model, records.take(best.precoder, chosen))
    if not history:
        return Result(coefficients, Status.ITERATION_LIMIT, len(tweaks))
    steps = records.take(torch.stack([progress(copies, each) for each in (*trail, best)], 1), chosen)
    return Result(coefficients, Status.ITERATION_LIMIT, len(tweaks), *steps.unbind(2))


def describe(model: UnitModel, iterate: Iterate) -> tuple[Tensor, Tensor]:
    """The features [B, K, F] named in `GENERAL_FEATURES`, and the users' weights [B, K], which sum to 1."""
    reception, merit, users = iterate.reception, iterate.merit, model.num_users
    tiny = negligible(reception.power)
    total = merit.weights.abs().sum(1, keepdim=True)
    total = total.where(total > 0, 1.0)
    weights, count = merit.weights.abs() / total, iterate.multipliers.served.sum(1, keepdim=True)
    gain = (weights * reception.sensitivity).sum(1, keepdim=True) + tiny
    shares = abs2(reception.precoder).sum(1) / (reception.power.unsqueeze(1) + tiny)
    # What the merit gains as each stream's power grows e-fold.
    slopes = (reception.precoder.conj() * iterate.slope).real.sum(1) / (total * gain)
    price = slopes.sum(1, keepdim=True)
    uncovered = abs2(reception.fields[:, users:, :users]).sum(1)
    ratios = (
        reception.signal / reception.interference,
        shares[:, :users] * count * 30,
        reception.leaked.amax(2),
        reception.interference - 1,
        shares[:, users:].sum(1, keepdim=True) * 30,
        uncovered / (reception.leaked.sum(2) + 1),
    )
    columns = (
        *(ratio.log1p() / 4 for ratio in ratios),
        merit.coalitions.square().sum(2),
        (model.snr * reception.power.unsqueeze(1)).log1p() / 4,
        (weights * count).log1p(),
        iterate.length.unsqueeze(1),
        (reception.secrecy / 4).tanh(),
        price.tanh(),
        ((slopes - price * shares)[:, :users] * count).tanh(),
    )
    features = torch.stack([column.expand_as(weights) for column in columns], 2)
    return features.nan_to_num(0, 0, 0), weights.nan_to_num(0)


def _likeness(model: UnitModel) -> Tensor:
    """[B, K, K], the squared correlation of different users' channels."""
    users, snr = model.num_users, model.snr.where(model.snr > 0, 1.0)
    scale = snr.rsqrt()
    among = model.gram[:, :users, :users] * scale.unsqueeze(1) * scale.unsqueeze(2)
    return abs2(among) * (1 - identity(users, snr))
