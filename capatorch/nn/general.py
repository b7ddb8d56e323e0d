"""The general iteration, unrolled: what a tweak may know about each user there, and the layers."""

from functools import partial

import torch
from torch import Tensor, nn

from capatorch._utils.tensors import abs2, identity, negligible
from capatorch.nn.layers import call_tweak
from capatorch.optim.general.finish import finish
from capatorch.optim.general.iteration import Iterate, step
from capatorch.optim.general.model import UnitModel, prepare, to_coefficients
from capatorch.optim.general.scouting import advance, progress, scout
from capatorch.problem import Problem
from capatorch.solution import Status
from capatorch.solvers.base import Result
from capatorch.solvers.general import closed_form, given_or_usual_starts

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
# After this many layers only the best start goes on.
SCOUTING_LAYERS = 3


def run_general_layers(
    tweaks: nn.ModuleList, init: str, problem: Problem, warm_start: Tensor | None, history: bool
) -> Result:
    """Run the first layers from each start, and the others from the best. The best iterate is the answer."""
    model = prepare(problem)
    if warm_start is None and init == "mrt":
        warm_start = closed_form(init, problem)
    starts = given_or_usual_starts(model, warm_start, choose=init == "search")
    layers = [partial(_layer, tweak) for tweak in tweaks]
    run = advance(model, scout(model, [starts], layers[:SCOUTING_LAYERS], history), layers[SCOUTING_LAYERS:])
    best, _ = finish(model, run.iterate)
    coefficients = to_coefficients(model, best.precoder)
    if run.trail is None:
        return Result(coefficients, Status.ITERATION_LIMIT, run.steps)
    trail = torch.cat([run.trail[:, :-1], progress(model, best).unsqueeze(1)], 1)
    return Result(coefficients, Status.ITERATION_LIMIT, run.steps, *trail.unbind(2))


def _layer(tweak: nn.Module, model: UnitModel, iterate: Iterate) -> Iterate:
    features, weights = describe(model, iterate)
    overlap = _likeness(model) * iterate.multipliers.served.unsqueeze(1)
    logarithms = call_tweak(tweak, features, overlap, weights)
    return step(model, iterate, (LARGEST_TWEAK * (logarithms / LARGEST_TWEAK).tanh()).exp())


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
