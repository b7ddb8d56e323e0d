"""The problems that the checks use. All keep the sizes and the model of the one they are made from."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from capatorch.problem import Problem
from capatorch.scenarios import FadingScenario

SAMPLES = 6
# The strongest receiver's SNR in the samples of a degenerate scene.
SNR_DB = {torch.complex128: (-60.0, 0.0, 30.0, 60.0), torch.complex64: (-60.0, 0.0, 20.0, 35.0)}


def ordinary_problem() -> Problem:
    scenario = FadingScenario(num_users=3, num_eavesdroppers=2, num_antennas=6, weights=(1.0, 2.0, 0.5))
    noise = [0.02, 0.01, 0.005, 0.04, 0.02]
    return scenario.sample(SAMPLES).replace(power=torch.logspace(-2, -0.5, SAMPLES), noise=noise)


def with_channels(problem: Problem, channels: Tensor, **changes: Tensor) -> Problem:
    """`problem` with other `channels` [B, N, M], which need not be valid."""
    levels = {"power": problem.power, "noise": problem.noise, "weights": problem.weights}
    settings: dict[str, Any] = problem.model | levels | changes
    users, eavesdroppers = channels.tensor_split((problem.num_users,), -2)
    return Problem.from_channels(users, eavesdroppers, **settings, validate=False)


def degenerate_problems(problem: Problem) -> Iterator[tuple[str, Problem]]:
    """Scenes with a singular Gram matrix or nothing to gain, each at several SNRs, and their names."""
    levels = 10 ** (problem.power.new_tensor(SNR_DB[problem.dtype]) / 10)
    problem = problem[torch.arange(len(levels)) % len(problem)]
    channels, users = problem.channels, problem.num_users
    peak = problem.snr.amax(-1)
    power = problem.power * levels / peak.where(peak > 0, 1.0)

    def scene(receivers: int | slice, values: Tensor | float) -> Problem:
        changed = channels.clone()
        changed[:, receivers] = values
        return with_channels(problem, changed, power=power)

    yield "very low to very high SNR", with_channels(problem, channels, power=power)
    if problem.num_eavesdroppers:
        yield "an eavesdropper on a user", scene(users, channels[:, 0])
        yield "an eavesdropper without a path", scene(users, 0.0)
    if users > 1:
        yield "two users on one spot", scene(1, channels[:, 0])
    yield "everyone on one spot", scene(slice(None), channels[:, :1])
    yield "a user without a path", scene(0, 0.0)
    yield "no paths at all", scene(slice(None), 0.0)
    yield "a user 160 dB weaker", scene(0, channels[:, 0] * 1e-8)
    for name, first_served in ("a weight of zero", 1), ("all weights zero", users):
        weights = problem.weights * (torch.arange(users, device=problem.device) >= first_served)
        yield name, with_channels(problem, channels, power=power, weights=weights)
