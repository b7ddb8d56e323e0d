"""The general iteration, unrolled: what a tweak may know about each user there, and the layers."""

from functools import partial

import torch
from torch import Tensor, nn

from capatorch._utils.tensors import abs2, diagonal, identity, negligible
from capatorch.constraints import rate_floors
from capatorch.delivery import floor_draws
from capatorch.nn.layers import call_tweak
from capatorch.optim.general.ascent import end_history, keep, leaders, promise, run_steps, start_all
from capatorch.optim.general.finish import finish
from capatorch.optim.general.iteration import Iterate, step
from capatorch.optim.general.model import UnitModel, prepare
from capatorch.optim.general.reception import coalition_blocks, sensitivity
from capatorch.optim.general.starts import resume, unit_columns, usual_starts
from capatorch.problem import Problem
from capatorch.solution import Status
from capatorch.solvers.base import PrecoderResult, Result
from capatorch.solvers.general import closed_form, given_start, to_result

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
# A few layers end near a floor and not on it, so they aim this share above.
FLOOR_SLACK = 0.02


def run_general_layers(
    tweaks: nn.ModuleList,
    init: str,
    problem: Problem,
    warm_start: Tensor | None,
    history: bool,
    warm_precoder: Tensor | None = None,
) -> Result | PrecoderResult:
    """Run the first layers from each start, and the others from the best. The best iterate is the answer."""
    floored = problem.uncertainty is not None and rate_floors(problem) is not None
    model = prepare(problem, floor_draws(problem.outage) if floored else None, FLOOR_SLACK)
    if warm_start is None and init == "mrt":
        warm_start = closed_form(init, problem)
    warm = given_start(model, problem, warm_start, warm_precoder)
    starts = usual_starts(model, choose=init == "search") if warm is None else [resume(model, warm)]
    copies, run = start_all(model, starts, history)
    for index, tweak in enumerate(tweaks):
        run = run_steps(copies, run, 1, step=partial(_layer, tweak))
        if len(starts) > 1 and index + 1 == min(SCOUTING_LAYERS, len(tweaks)):
            copies, run = keep(copies, run, leaders(promise(copies, run.state), len(starts)))
    best, _ = finish(model, run.state)
    trail = None if run.history is None else end_history(model, run.history, run.iterations, best)
    return to_result(model, best.precoder, Status.ITERATION_LIMIT, len(tweaks), trail)


def _layer(tweak: nn.Module, model: UnitModel, iterate: Iterate) -> Iterate:
    features, weights = describe(model, iterate)
    overlap = _likeness(model) * iterate.multipliers.served.unsqueeze(1)
    logarithms = call_tweak(tweak, features, overlap, weights)
    return step(model, iterate, (LARGEST_TWEAK * (logarithms / LARGEST_TWEAK).tanh()).exp())


def describe(model: UnitModel, iterate: Iterate) -> tuple[Tensor, Tensor]:
    """The features [B, K, F] named in `GENERAL_FEATURES`, and the users' weights [B, K], which sum to 1."""
    (reception, merit), layout, users = iterate.point, model.layout, model.layout.user_streams
    tiny = negligible(reception.power)

    def by_user(by_stream: Tensor) -> Tensor:
        return by_stream[..., :users].unflatten(-1, (layout.users, -1)).sum(-1)

    total = merit.weights.abs().sum(1, keepdim=True)
    total = total.where(total > 0, 1.0)
    weights, count = merit.weights.abs() / total, iterate.multipliers.served.sum(1, keepdim=True)
    rates = reception.users.rate.mean(1)
    gain = (weights * sensitivity(model, rates)).sum(1, keepdim=True) + tiny
    shares = abs2(reception.precoder).sum(1) / (reception.power.unsqueeze(1) + tiny)
    # What the merit gains as each stream's power grows e-fold.
    slopes = (reception.precoder.conj() * iterate.slope.merit).real.sum(1) / (total * gain)
    price = slopes.sum(1, keepdim=True)
    uncovered = by_user(abs2(coalition_blocks(model, reception.fields)).sum((2, 3))).mean(1)
    leaked, concentration = torch.zeros_like(rates).unsqueeze(1), torch.ones_like(rates)
    if reception.coalitions is not None:
        leaked = (reception.coalitions.rate.mean(1) / layout.streams).expm1()
        concentration = merit.shares.coalitions.square().sum(2).mean(1)
    ratios = (
        (rates / layout.streams).expm1(),
        by_user(shares) * count * 30,
        leaked.amax(1),
        1 / diagonal(reception.users.precision).real.mean((1, 3)) - 1,
        shares[:, users:].sum(1, keepdim=True) * 30,
        uncovered / (leaked.sum(1) + 1),
    )
    columns = (
        *(ratio.log1p() / 4 for ratio in ratios),
        concentration,
        (model.snr * reception.power.unsqueeze(1)).log1p() / 4,
        (weights * count).log1p(),
        iterate.length.unsqueeze(1),
        (reception.secrecy / 4).tanh(),
        price.tanh(),
        (by_user(slopes - price * shares) * count).tanh(),
    )
    features = torch.stack([column.expand_as(weights) for column in columns], 2)
    return features.nan_to_num(0, 0, 0), weights.nan_to_num(0)


def _likeness(model: UnitModel) -> Tensor:
    """[B, K, K], the squared correlation of different users' channels."""
    users, directions = model.layout.users, unit_columns(model.modes.mH)
    among = abs2(directions.mH @ directions).unflatten(2, (users, -1)).unflatten(1, (users, -1)).sum((2, 4))
    return among / model.layout.streams * (1 - identity(users, among))
