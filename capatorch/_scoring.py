"""The steps from some currents to a score: their fields, the bounds that they miss, and bad samples."""

import math

import torch
from torch import Tensor

from capatorch._preparing import contain_invalid
from capatorch._utils.arguments import common_batch
from capatorch._utils.batching import expand_batch
from capatorch._utils.tensors import abs2, surely_all
from capatorch.basis import with_links
from capatorch.constraints import Signals, rate_floors
from capatorch.delivery import design_rates
from capatorch.metrics import Score, beam_power
from capatorch.problem import Problem
from capatorch.transmission import Sources, Transmission


def transmission_of(
    problem: Problem, streams: Tensor, precoder: Tensor | None, sources: Sources | None
) -> Transmission:
    links = with_links(problem).links
    assert links is not None
    if precoder is None or not (sources or problem._has_ports):
        return Transmission(streams, links, Sources())
    return Transmission(precoder, links, sources)


def signals_of(problem: Problem, transmission: Transmission, fields: Tensor, score: Score) -> Signals:
    is_uncertain = problem.uncertainty is not None and rate_floors(problem) is not None
    rates = design_rates(problem, transmission) if is_uncertain else score.secrecy_rates
    return Signals(problem, transmission, fields, rates)


@torch.no_grad()
def missed_bounds(problem: Problem, transmission: Transmission, fields: Tensor, score: Score) -> Tensor:
    """[...], where a bound that scaling cannot keep is broken."""
    signals = signals_of(problem, transmission, fields, score)
    missed = problem.objective.missed(signals.secrecy_rates)
    missed = torch.zeros_like(score.wssr, dtype=torch.bool) if missed is None else missed
    for constraint in problem.constraints:
        if not constraint._is_power:
            missed = missed | ~constraint._usage(signals).met
        elif constraint.at_least is not None:
            missed = missed | ~constraint._usage(signals)._replace(at_most=None).met
    return missed


def blanked(score: Score, valid: Tensor) -> Score:
    """With NaN for the rates of the samples that are not valid, and no power."""
    blank = torch.where(valid, 0.0, math.nan).to(score.wssr.dtype)
    return Score(
        score.rates + blank.unsqueeze(-1),
        score.leakage + blank.unsqueeze(-1),
        score.power.where(valid.unsqueeze(-1), 0.0),
        score.wssr + blank,
        value=score.value + blank,
        artificial_noise_power=score.artificial_noise_power.where(valid, 0.0),
    )


def radiate(problem: Problem, streams: Tensor) -> tuple[Tensor, Tensor]:
    """The fields [..., N, K + L] and powers [..., K + L] of the coefficients `streams`."""
    ports = problem._num_ports
    if ports is not None and ports < problem.gram.shape[-1]:
        # Through the singular Gram matrix, rounding would grow with the square of what radiates nothing.
        channels = zero_invalid(problem.channels)[0]
        precoder = channels.mH @ streams
        return channels @ precoder, abs2(precoder).sum(-2)
    fields = problem.gram @ streams
    return fields, beam_power(streams, fields).relu()


def zero_invalid(streams: Tensor) -> tuple[Tensor, Tensor]:
    """Zero the samples that hold NaN or infinity, and say [...] which do not."""
    valid = streams.detach().sum((-2, -1)).isfinite()
    return streams if surely_all(valid) else streams.where(valid[..., None, None], 0.0), valid


def align(problem: Problem, streams: Tensor) -> tuple[Problem, Problem, Tensor, Tensor]:
    """The problem in the batch shape that it shares with `streams`, then `contain_invalid` of the two."""
    expand = expand_batch(common_batch({"the problem": problem.batch_shape, "streams": streams.shape[:-2]}))
    streams = expand(streams, 2)
    problem = problem if streams.shape[:-2] == problem.batch_shape else problem._map(expand)
    return problem, *contain_invalid(problem, streams)  # type: ignore[return-value]
