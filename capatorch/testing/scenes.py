"""The problems that the checks use. All keep the sizes and the model of the one they are made from."""

from collections.abc import Iterator

import torch
from torch import Tensor

from capatorch.basis import in_basis
from capatorch.channels.links import ChannelMatrix, Geometry
from capatorch.draws import Draws, draw_channels
from capatorch.problem import Problem
from capatorch.scenarios import FadingScenario
from capatorch.uncertainty import ChannelError

SAMPLES = 6
# The strongest receiver's SNR in the samples of a degenerate scene.
SNR_DB = {torch.complex128: (-60.0, 0.0, 30.0, 60.0), torch.complex64: (-60.0, 0.0, 20.0, 35.0)}


def ordinary_problem() -> Problem:
    scenario = FadingScenario(num_users=3, num_eavesdroppers=2, num_antennas=6, weights=(1.0, 2.0, 0.5))
    noise = [0.02, 0.01, 0.005, 0.04, 0.02]
    return scenario.sample(SAMPLES).replace(power=torch.logspace(-2, -0.5, SAMPLES), noise=noise)


def with_channels(problem: Problem, channels: Tensor, **changes: Tensor) -> Problem:
    """`problem` with other `channels` [B, N, M], which need not be valid."""
    links = ChannelMatrix(channels)
    return problem._with(gram=links.gram(), links=links).replace(**changes, validate=False)  # type: ignore[arg-type]


def made_of_channels(problem: Problem) -> Problem:
    """`problem`, or one like it whose constraints and errors need no positions, so its rows can change."""
    if not (problem._needs_basis and isinstance(problem.links, Geometry)):
        return problem
    unit, _ = in_basis(problem, torch.ones_like(problem.power, dtype=torch.bool))
    if unit.uncertainty is None:
        return unit
    variances = draw_channels(unit, Draws.fixed(16)).var(0).mean(-1).tensor_split((unit.num_user_rows,), 1)
    users, eavesdroppers = (
        each.nan_to_num().sum(1, keepdim=True) / max(1, each.shape[1]) for each in variances
    )
    return unit.replace(uncertainty=ChannelError(user_variance=users, eavesdropper_variance=eavesdroppers))


def degenerate_problems(problem: Problem) -> Iterator[tuple[str, Problem]]:
    """Scenes with a singular Gram matrix or nothing to gain, each at several SNRs, and their names."""
    levels = 10 ** (problem.power.new_tensor(SNR_DB[problem.dtype]) / 10)
    problem = made_of_channels(problem)[torch.arange(len(levels)) % len(problem)]
    channels, users = problem.channels, problem.num_users
    peak = problem.snr.amax(-1)
    power = problem.power * levels / peak.where(peak > 0, 1.0)

    def scene(receivers: int | slice, values: Tensor | float) -> Problem:
        changed = channels.clone()
        changed[:, receivers] = values
        return with_channels(problem, changed, power=power)

    yield "very low to very high SNR", with_channels(problem, channels, power=power)
    if problem.num_eavesdroppers:
        yield "an eavesdropper on a user", scene(problem.num_user_rows, channels[:, 0])
        yield "an eavesdropper without a path", scene(problem.num_user_rows, 0.0)
    if users > 1:
        yield "two users on one spot", scene(problem.user_antennas, channels[:, 0])
    yield "everyone on one spot", scene(slice(None), channels[:, :1])
    yield "a user without a path", scene(slice(problem.user_antennas), 0.0)
    yield "no paths at all", scene(slice(None), 0.0)
    yield "a user 160 dB weaker", scene(0, channels[:, 0] * 1e-8)
    for name, first_served in ("a weight of zero", 1), ("all weights zero", users):
        weights = problem.weights * (torch.arange(users, device=problem.device) >= first_served)
        yield name, with_channels(problem, channels, power=power, weights=weights)
