"""Solve in double precision where single would hide the channel's rank."""

import torch
from torch import Tensor

from capatorch._utils.gram import coefficients_of
from capatorch._utils.limits import MAX_SNR
from capatorch._utils.tensors import widen
from capatorch.channels.links import ChannelMatrix
from capatorch.problem import Problem
from capatorch.solution import Solution, Status, zero_invalid


def single_precision_hides_rank(problem: Problem) -> bool:
    """With no more antennas than eavesdroppers, rounding would pass for a channel that they cannot hear."""
    if problem.dtype != torch.complex64 or problem.device.type == "mps":
        return False
    ports = problem._num_ports
    eavesdropper_rows = problem.gram.shape[-1] - problem.num_user_rows
    return ports is not None and ports <= eavesdropper_rows and not problem._needs_basis


def widened(problem: Problem) -> Problem:
    """`problem` in double precision, with a Gram matrix of exactly its channels' rank."""
    links = ChannelMatrix(widen(problem.channels))
    wide = problem._with(links=None)._map(lambda values, _: widen(values))
    return wide._with(gram=links.gram(), links=links)


def narrowed(solution: Solution, problem: Problem) -> Solution:
    """A double-precision solution as one of the single-precision `problem`."""
    # A null-space part that is harmless in double precision would swamp the currents in single.
    gram = zero_invalid(solution.problem.gram)[0]
    streams = coefficients_of(gram, gram @ solution._streams())
    solution.coefficients, solution.artificial_noise_coefficients = streams.tensor_split(
        (problem.num_user_streams,), -1
    )
    beyond = (problem.snr.amax(-1) > MAX_SNR[torch.float32]) & (solution.status != Status.FAILED.value)
    solution.status = solution.status.masked_fill(beyond, Status.IMPRECISE)
    return solution._map(_to_single, problem)


def _to_single(values: Tensor, _: int) -> Tensor:
    single = {torch.complex128: torch.complex64, torch.float64: torch.float32}
    return values.to(single.get(values.dtype, values.dtype))
