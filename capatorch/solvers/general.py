"""The iterative solvers on models other than the paper's: which starts they try, and what they return."""

from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from capatorch._preparing import FromPositions
from capatorch._utils import records
from capatorch._utils.tensors import abs2, diagonal, hold_last, surely_all
from capatorch.optim.general.ascent import (
    Ascent,
    conclude,
    end_history,
    keep,
    leaders,
    promise,
    run_steps,
    start_all,
)
from capatorch.optim.general.implicit import attach_implicit_gradient
from capatorch.optim.general.model import (
    UnitModel,
    accelerated,
    fit_streams,
    precoder_of,
    prepare,
    with_real_signals,
)
from capatorch.optim.general.reception import candidate_of
from capatorch.optim.general.search import scattered_starts, searched_starts
from capatorch.optim.general.starts import (
    JAMMING,
    NULLING,
    Start,
    level_for,
    regularized_start,
    resume,
    usual_starts,
)
from capatorch.optim.loop import Run
from capatorch.problem import Problem
from capatorch.solution import Status
from capatorch.solvers.base import PrecoderResult, Result
from capatorch.solvers.baselines import MRT, RZF, ZF

Answer = TypeVar("Answer", Ascent, PrecoderResult)

CLOSED_FORMS = {"mrt": MRT, "rzf": RZF, "zf": ZF}

# After this many steps only the best start of a group goes on.
SCOUTING_STEPS = 8
# Under uncertainty, starts are compared on this share of the draws, and on no fewer than these.
SCOUTING_SHARE, FEWEST_SCOUTING_DRAWS = 0.25, 32
# Further starts for an objective that saves power: a style, and the users' SNR in dB.
LOUD_STARTS = (JAMMING, 15), (NULLING, 5)
# A sample average is no more accurate than this many tolerances.
SAMPLING_TOLERANCES = 3
# A quantile has a kink wherever two draws swap places, so no residual falls below about this over the draws.
SORTING_ERROR = 0.03
# Groups that were scouted on part of the draws run this many more steps there, before all but one end.
SECOND_ROUND_STEPS = 16
# Above this mean SNR, a crowded scene is also solved at a budget this many times smaller.
CONTINUATION_DB, CONTINUATION_STEP = 45, 100.0
# A receiver's channel depends on the earlier ones' if no more than this share of it is new.
DEPENDENT_SHARE = 1e-5
# From this many iterations on, "auto" keeps no graph of the steps. Their derivative can grow without bound.
LONG_RUN = 30


class Budget(NamedTuple):
    """How long to iterate and how to differentiate, as `IterativeSolver` has it."""

    max_iterations: int
    tolerance: float | None
    gradient: str


def closed_form(name: str, problem: Problem) -> Tensor:
    answer = CLOSED_FORMS[name]().solve(problem)
    return answer if isinstance(answer, Tensor) else answer[0]


def given_start(
    model: UnitModel, problem: Problem, coefficients: Tensor | None, precoder: Tensor | None
) -> Tensor | None:
    """A warm start as a precoder [B, M, S], from whichever form there is."""
    if precoder is not None:
        return fit_streams(model, precoder)
    return None if coefficients is None else precoder_of(model, problem, coefficients)


def as_precoder(model: UnitModel, problem: Problem, result: Result | PrecoderResult) -> Tensor:
    return (
        fit_streams(model, result[0])
        if isinstance(result, PrecoderResult)
        else precoder_of(model, problem, result[0])
    )


def groups_of_starts(model: UnitModel, effort: int) -> list[list[Start]]:
    """The best start of each group is run to its end. With an `effort`, more are searched for."""
    model = _for_scouting(model)
    usual = usual_starts(model)
    groups = [usual]
    if model.objective.rate_floors() is not None and model.layout.coalitions:
        # However low the floors, the users may be secure only under jamming, which takes some power.
        groups += [
            [regularized_start(model, None, style, level_for(model, level))] for style, level in LOUD_STARTS
        ]
    elif model.has_floors and model.objective.rate_floors() is None:
        # Local optima differ most under floors, and a few steps do not yet show which will be met.
        groups = [[start] for start in (*usual, *scattered_starts(model, 2 * (effort == 0)))]
    return groups + searched_starts(model, effort) if effort else groups


def best_ascent(model: UnitModel, groups: list[list[Start]], budget: Budget, history: bool) -> Ascent:
    """Scout each group, run its leader to the end, and keep the best."""
    max_iterations, tolerance, gradient = budget
    if tolerance is not None and model.spreads is not None:
        kinks = 0 if model.layout.outage is None else SORTING_ERROR / model.channels.shape[1]
        tolerance = max(SAMPLING_TOLERANCES * tolerance, kinks)
    unrolled = gradient == "unrolled" or (
        gradient == "auto" and (tolerance is None or max_iterations < LONG_RUN)
    )
    with torch.set_grad_enabled(torch.is_grad_enabled() and unrolled):
        steps = min(SCOUTING_STEPS, max_iterations) if any(len(group) > 1 for group in groups) else 0
        copies, run = run_groups(model, groups, steps, max_iterations - steps, tolerance, history)
        ascents = conclude(copies, run, tolerance)
        ascent = records.take(
            ascents, leaders(ascents.best.score, max(1, len(copies.snr) // max(1, len(model.snr))))
        )
    if model.layout.accelerator is not None:  # Then nothing asks for a gradient.
        return ascent
    precoder, converged = ascent.best.precoder, ascent.status == Status.CONVERGED.value
    if not unrolled:
        precoder = attach_implicit_gradient(model, ascent)
    elif gradient == "auto" and precoder.requires_grad and not surely_all(~converged):
        precoder = records.choose(converged, attach_implicit_gradient(model, ascent, precoder), precoder)
    return ascent._replace(best=ascent.best._replace(precoder=precoder))


def with_continuation(model: UnitModel, ascent: Ascent, budget: Budget) -> Ascent:
    """The ascent's answer, or one that grows from the answer to a smaller budget where that is better.

    At a high SNR with fewer antennas than receivers, good precoders lie in valleys too narrow to find from
    RZF.
    """
    if budget.tolerance is None or model.basis is None or model.has_floors or not model.layout.coalitions:
        return ascent
    gains = abs2(model.estimate.detach())
    crowded = (diagonal(gains) < DEPENDENT_SHARE * gains.sum(2)).any(1)
    chosen = (crowded & (level_for(model, CONTINUATION_DB) < 1)).nonzero().squeeze(1)
    if len(chosen) == 0:
        return ascent
    part, amplitude = model.take(chosen), CONTINUATION_STEP**-0.5
    with torch.no_grad():
        rows = {name: getattr(part, name) * amplitude for name in ("channels", "estimate", "modes")}
        smaller = part._replace(
            **rows, snr=part.snr / CONTINUATION_STEP, budget=part.budget / CONTINUATION_STEP
        )
        first = best_ascent(smaller, groups_of_starts(smaller, 0), budget, False)
        precoder = with_continuation(smaller, first, budget).best.precoder
    start = resume(part, precoder)._replace(known=precoder * amplitude)
    grown, old = _with_equal_histories(
        best_ascent(part, [[start]], budget, ascent.history is not None), ascent
    )
    kept = records.take(old, chosen)
    return records.put(old, chosen, records.choose(grown.best.score > kept.best.score, grown, kept))


@accelerated
def run_groups(
    model: UnitModel,
    groups: list[list[Start]],
    steps: int,
    count: int,
    tolerance: float | None,
    history: bool,
) -> tuple[UnitModel, Run]:
    """Every start takes `steps`, and the best of each group at most `count` more."""
    copies, run = _scout(model, groups, steps, history)
    return copies, run_steps(copies, run, count, tolerance)


def with_rivals(model: UnitModel, ascent: Ascent, problem: Problem) -> Ascent:
    """The ascent's answer, or that of a closed form where it is better.

    An answer flatters itself on the draws that made it, so they are compared on others where those are cheap.
    """
    best, status, history = ascent.best, ascent.status, ascent.history
    if model.spreads is not None and not (model.has_floors or isinstance(problem.links, FromPositions)):
        model = prepare(problem, 3 * model.channels.shape[1])
        best = best._replace(score=candidate_of(model, best.precoder.detach()).score)
    for name in CLOSED_FORMS:
        rival = candidate_of(model, precoder_of(model, problem, closed_form(name, problem)))
        # Where the two are one optimum, the ascent's gradient and status are the ones to keep.
        wins = rival.score > best.score + torch.finfo(best.score.dtype).eps ** 0.5 * rival.score.abs()
        status = status.masked_fill(
            rival.score > best.score + 1e-3 * rival.score.abs(), Status.ITERATION_LIMIT
        )
        best = records.choose(wins, rival, best)
        if history is not None:
            history = records.choose(wins, end_history(model, history, ascent.iterations, rival), history)
    return ascent._replace(best=best, status=status, history=history)


def to_result(
    model: UnitModel,
    precoder: Tensor,
    status: Tensor | Status,
    iterations: Tensor | int,
    history: Tensor | None,
) -> Result | PrecoderResult:
    """What `Solver.solve` returns for a precoder in the model's basis."""
    precoder, histories = with_real_signals(model, precoder), () if history is None else history.unbind(2)
    if model.basis is None:
        return PrecoderResult(precoder, status, iterations, *histories)
    return Result(model.basis @ precoder, status, iterations, *histories)


def is_certain(model: UnitModel, problem: Problem) -> Tensor:
    """[B], where every draw of the truth is the estimate."""
    users, overheard = model.estimate.tensor_split((model.layout.user_rows,), 1)
    estimate = torch.cat(
        [users, problem.threat._blocks(overheard, problem.eavesdropper_antennas).flatten(1, 2)], 1
    )
    size, eps = abs2(model.channels).sum((1, 2, 3)), torch.finfo(model.snr.dtype).eps
    spread, bias = (
        abs2(model.channels - each).sum((1, 2, 3)) for each in (model.channels[:, :1], estimate.unsqueeze(1))
    )
    # On an aperture the draws and the estimate are integrated apart, and agree only to the quadrature's
    # error.
    return (spread <= (64 * eps) ** 2 * size) & (bias <= max(eps, 1e-12) * size)


def take_where(
    chosen: Tensor,
    model: UnitModel,
    problem: Problem,
    simpler: Result | PrecoderResult,
    result: Result | PrecoderResult | None,
) -> Result | PrecoderResult:
    """The answer to a `simpler` problem for the samples `chosen` [B], and `result` for the others."""
    simpler = PrecoderResult(as_precoder(model, problem, simpler), *simpler[1:])
    if result is None:
        return simpler
    assert isinstance(result, PrecoderResult)
    simpler, result = _with_equal_histories(simpler, result)
    return records.choose(chosen, simpler, result)


def _with_equal_histories(*answers: Answer) -> list[Answer]:
    names = [name for name in answers[0]._fields if name.endswith("history")]
    if answers[0].history is None:
        return list(answers)
    length = max(each.history.shape[1] for each in answers if each.history is not None)
    held: list[dict[str, Any]] = [
        {name: hold_last(getattr(each, name), length) for name in names} for each in answers
    ]
    return [each._replace(**histories) for each, histories in zip(answers, held, strict=True)]


def _for_scouting(model: UnitModel) -> UnitModel:
    draws = model.channels.shape[1]
    return model.first_draws(max(FEWEST_SCOUTING_DRAWS, int(SCOUTING_SHARE * draws))) if draws > 1 else model


def _scout(model: UnitModel, groups: list[list[Start]], steps: int, history: bool) -> tuple[UnitModel, Run]:
    """The best run of each group after `steps`, in a batch that is repeated once for each group."""
    starts, count = [start for group in groups for start in group], len(model.snr)
    scouted = _for_scouting(model) if steps else model
    copies, run = start_all(scouted, starts, history)
    run = run_steps(copies, run, steps)
    if len(starts) > len(groups):
        scores, places, first = promise(copies, run.state), [], 0
        for group in groups:
            places.append(first + leaders(scores[first : first + len(group) * count], len(group)))
            first += len(group) * count
        copies, run = keep(copies, run, torch.cat(places))
    if scouted.channels.shape[1] == model.channels.shape[1]:
        return copies, run
    # On all the draws it is another merit function, so the iteration begins again from where it stands.
    if len(groups) > 1 and not model.has_floors:
        run = run_steps(copies, run._replace(history=None), SECOND_ROUND_STEPS)
    reached = zip(
        *(each.tensor_split(len(groups)) for each in (run.state.best.precoder, run.state.multipliers.served)),
        strict=True,
    )
    starts = [Start(*found) for found in reached]
    # A known precoder that is better on all the draws must not be lost.
    known = [
        start._replace(precoder=start.known) for group in groups for start in group if start.known is not None
    ]
    starts = [*starts, *known] if model.has_floors else [_best_start(model, [*starts, *known])]
    copies, again = start_all(model, starts, history)
    trail = None if again.history is None else hold_last(again.history, steps + 1)
    return copies, again._replace(iterations=again.iterations + steps, history=trail)


def _best_start(model: UnitModel, starts: list[Start]) -> Start:
    with torch.no_grad():
        scores = torch.cat([candidate_of(model, start.precoder).score for start in starts])
    return records.take(
        records.join([start._replace(known=None) for start in starts]), leaders(scores, len(starts))
    )
