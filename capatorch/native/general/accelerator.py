"""The kernels in place of the functions of `optim/general/` that are marked `accelerated`.

Each function here has the name, the arguments and the result of the one that it stands in for.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from capatorch import objectives
from capatorch._utils import records
from capatorch.native.compiler import cache
from capatorch.native.compiler.launch import launch
from capatorch.native.compiler.records import length_of
from capatorch.native.general import ascent, starts
from capatorch.native.general.model import (
    ENERGY_EFFICIENCY,
    MAX_MIN,
    MIN_POWER,
    PROPORTIONAL_FAIR,
    SUM_RATE,
    ModelArrays,
    Sizes,
)
from capatorch.optim.general.ascent import reachable
from capatorch.optim.general.iteration import Iterate
from capatorch.optim.general.merit import Merit, Point
from capatorch.optim.general.model import LEAST_SLACK, UnitModel
from capatorch.optim.general.multipliers import Multipliers
from capatorch.optim.general.reception import Candidate, Reception
from capatorch.optim.general.starts import NULLING, SEED_SHARE, Start, Style, full_level, wanted_streams
from capatorch.optim.loop import Run
from capatorch.solution import Status

DOUBLE = np.dtype(np.float64)

OBJECTIVES = {
    objectives.SumRate: SUM_RATE,
    objectives.MaxMin: MAX_MIN,
    objectives.ProportionalFair: PROPORTIONAL_FAIR,
    objectives.EnergyEfficiency: ENERGY_EFFICIENCY,
    objectives.MinPower: MIN_POWER,
}

# The largest workspace of one thread, in bytes.
LARGEST_WORKSPACE = 2**28

# A step takes about this many times M²S multiply-adds, and a run to convergence about this many steps.
WORK_A_STEP, USUAL_STEPS = 10, 10


def serves(model: UnitModel) -> bool:
    """Whether the kernels know all of this model."""
    if type(model.objective) not in OBJECTIVES or model.spreads is not None:
        return False
    if model.has_limits or model.targets is not None or model.own:
        return False
    # With far more antennas than rows, torch solves smaller systems.
    sizes = _sizes(model)
    fits = length_of(ascent.Workspace, DOUBLE, sizes) * DOUBLE.itemsize <= LARGEST_WORKSPACE
    return fits and sizes.num_currents <= 4 * sizes.num_rows + 16


def is_ready() -> bool:
    return cache.is_ready(ascent.run_starts, DOUBLE)


def candidate_of(model: UnitModel, precoder: Tensor) -> Candidate:
    return _run(model, [[Start(precoder, model.wanted)]], ascent.Steps(0, 0, -1.0)).state.best


def best_after(model: UnitModel, starts: Sequence[Start], steps: int) -> Candidate:
    return _run(model, [starts], ascent.Steps(steps, 0, -1.0)).state.best


def run_groups(
    model: UnitModel,
    groups: list[list[Start]],
    steps: int,
    count: int,
    tolerance: float | None,
    history: bool,
) -> tuple[UnitModel, Run]:
    """The run's state has only what `conclude` reads."""
    plan = ascent.Steps(steps, count, -1.0 if tolerance is None else reachable(tolerance, model.snr))
    # Groups of one size share a call, which keeps the lanes full.
    alike = [list(same) for _, same in itertools.groupby(groups, len)]
    return model.repeat(len(groups)), records.join(
        [_run(model.repeat(len(same)), same, plan) for same in alike]
    )


def regularized_start(
    model: UnitModel, streams: Tensor | None = None, style: Style = NULLING, level: Tensor | None = None
) -> Start:
    layout, wanted, served = model.layout, wanted_streams(model), model.wanted
    streams, level = wanted if streams is None else streams, full_level(model) if level is None else level
    idle = streams[:, :0]
    may_jam = layout.coalitions and layout.covers is not None and not layout.noise_streams
    if may_jam and style.noise_share > SEED_SHARE:
        served = streams.unflatten(1, (layout.users, -1)).any(2)
        idle = ~served.repeat_interleave(layout.streams, 1)
    overheard, (batch, count, currents) = model.estimate[:, layout.user_rows :], model.modes.shape
    tensors = model.modes, overheard, streams, wanted, idle, level, model.snr.amax(1)
    recipe = starts.Recipe._make([*map(_array, tensors), float(style.nulling), float(style.noise_share)])
    precoder = np.empty((batch, currents, count + layout.noise_streams), np.complex128)
    sizes = count, count + overheard.shape[1], currents
    work = 2 * sizes[1] * currents**2
    launch(starts.REGULARIZED_START, (recipe, precoder), sizes, DOUBLE, batch, (work, work))
    return Start(_tensor(precoder, model), served)


def scores_at(model: UnitModel, streams: Tensor, style: Style, levels: Tensor) -> Tensor:
    """A level at a time, which copies no model and skips the levels that the budget cuts to one."""
    scores: list[Tensor] = []
    for index, level in enumerate(levels):
        if index and torch.equal(level, levels[index - 1]):
            scores.append(scores[-1])
        else:
            scores.append(candidate_of(model, regularized_start(model, streams, style, level).precoder).score)
    return torch.stack(scores)


def best_set(model: UnitModel, gram: Tensor, weights: Tensor) -> Tensor:
    served, work = np.empty(weights.shape), 4 * gram.shape[1] ** 3
    arguments, sizes = (_array(gram), _array(weights), served), (weights.shape[1], gram.shape[1], 0)
    launch(starts.SELECT_STREAMS, arguments, sizes, DOUBLE, len(gram), (work, work))
    return torch.from_numpy(served > 0)


def _run(model: UnitModel, groups: Sequence[Sequence[Start]], steps: ascent.Steps) -> Run:
    """`model` holds the batch once for each of `groups`, which are all of one size."""

    def stacked(field: Any) -> np.ndarray:
        parts = [[_array(field(start)) for start in group] for group in groups]
        parts = [np.stack(part, 1) if len(part) > 1 else part[0][:, None] for part in parts]  # type: ignore[misc]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]  # type: ignore[return-value]

    precoders = stacked(lambda start: start.precoder)
    known = precoders[:, :0]
    if any(start.known is not None for group in groups for start in group):
        known = stacked(lambda start: start.precoder if start.known is None else start.known)
    given = ascent.Starts(precoders, stacked(lambda start: start.served), known)

    sizes, batch = _sizes(model), len(model.snr)
    best, last = np.empty((2, batch, sizes.num_currents, sizes.num_streams), np.complex128)
    power, best_score, score, scale, converged, iterations = np.empty((6, batch))
    secrecy = np.empty((batch, sizes.num_users))
    ends = ascent.Ends(best, secrecy, power, best_score, last, score, scale, converged, iterations)
    scouting = precoders.shape[1] * (1 + steps.scouting)
    each = WORK_A_STEP * sizes.num_streams * max(sizes.num_currents, sizes.system_size) ** 2
    work = each * (scouting + min(steps.further, USUAL_STEPS)), each * (scouting + steps.further)
    launch(ascent.KERNEL, (_arrays(model), given, steps, ends, tuple(sizes)), sizes, DOUBLE, batch, work)

    reception = _only(Reception, precoder=None if model.floors is None else _tensor(last, model))
    point = Point(reception, _only(Merit, scale=_tensor(scale, model)))
    candidate = Candidate._make(_tensor(values, model) for values in ends[:4])
    state = _only(
        Iterate, point=point, multipliers=_only(Multipliers), score=_tensor(score, model), best=candidate
    )
    status = np.where(converged > 0, int(Status.CONVERGED), int(Status.ITERATION_LIMIT))
    return Run(state, torch.from_numpy(status).long(), torch.from_numpy(iterations).long())


def _sizes(model: UnitModel) -> Sizes:
    layout, objective = model.layout, OBJECTIVES[type(model.objective)]
    rows, currents = model.channels.shape[2:]
    terms = layout.users if objective == MAX_MIN else 1
    block = max(layout.antennas, layout.streams, layout.coalition_size)
    return Sizes(
        num_users=layout.users,
        antennas=layout.antennas,
        streams=layout.streams,
        num_coalitions=layout.coalitions,
        coalition_size=layout.coalition_size,
        num_streams=layout.user_streams + layout.noise_streams,
        num_currents=currents,
        num_rows=rows,
        num_listeners=layout.users * (1 + layout.coalitions),
        block=block,
        system_size=max(block, layout.antennas + layout.coalitions * layout.coalition_size),
        largest=max(block, currents),
        cover_rows=0 if layout.covers is None else len(layout.covers),
        num_terms=terms,
        num_margins=terms + (0 if model.floors is None else layout.users),
        objective=objective,
    )


def _arrays(model: UnitModel) -> ModelArrays:
    floors = torch.zeros_like(model.snr) if model.floors is None else model.floors.expand_as(model.snr)
    circuit_power = getattr(model.objective, "circuit_power", model.budget).expand_as(model.budget)
    covers = model.snr[:0] if model.layout.covers is None else model.layout.covers
    tensors = model.channels[:, 0], model.snr, model.weights, model.wanted, floors, model.budget
    slacks = float(model.layout.slack), LEAST_SLACK[model.snr.dtype]
    return ModelArrays._make([*map(_array, (*tensors, circuit_power, covers)), *slacks])


def _array(values: Tensor) -> np.ndarray:
    return np.asarray(values.numpy(force=True), np.complex128 if values.is_complex() else np.float64)


def _tensor(values: np.ndarray, model: UnitModel) -> Tensor:
    return torch.from_numpy(values).to(model.channels.dtype if values.dtype.kind == "c" else model.snr.dtype)


def _only(kind: Any, **fields: Any) -> Any:
    """A named tuple with None in its other fields."""
    return kind(**dict.fromkeys(kind._fields) | fields)
