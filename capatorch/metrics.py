"""Rates, leakage and power of any currents, as differentiable functions.

Each takes a problem and `coefficients` [..., N, K], for the currents J_k = Σ_n coefficients[n, k] conj(h_n).
A user with several streams has as many columns in a run. Further columns are artificial noise. All scores
follow the problem's threat, and none looks at its budget.
"""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, common_batch, to_tensor
from capatorch._utils.tensors import abs2, diagonal, full_precision, identity
from capatorch.listeners import listen_as_users
from capatorch.objectives import SUM_RATE, Objective
from capatorch.problem import Problem
from capatorch.threat import PAPER_THREAT, Threat

__all__ = ["leakage", "power", "rates", "wssr"]


@dataclass(eq=False)
class Score:
    """What some currents achieve.

    Attributes:
        rates: [..., K], log₂(1 + γ_k) in bit/s/Hz.
        leakage: [..., K], log₂(1 + Γ_k) in bit/s/Hz: what the best-placed coalition learns of each stream.
        power: [..., K], ∫|J_k|² in A².
        wssr: [...], the weighted secrecy sum-rate in bit/s/Hz.
        value: [...], the value of the problem's objective. For the default one it is `wssr`.
        artificial_noise_power: [...], what is sent as noise, beside `power`.

    Examples:
        >>> truth = ct.FadingScenario(num_users=3).sample(4)
        >>> score = ct.RZF()(ct.draw_estimate(truth, user_error=0.1)).evaluate(truth)
        >>> score.secrecy_rates.shape, score.wssr.shape
        (torch.Size([4, 3]), torch.Size([4]))
    """

    rates: Tensor
    leakage: Tensor
    power: Tensor
    wssr: Tensor
    _: KW_ONLY
    value: Tensor = None  # type: ignore[assignment]
    artificial_noise_power: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.value is None:
            self.value = self.wssr
        if self.artificial_noise_power is None:
            self.artificial_noise_power = torch.zeros_like(self.wssr)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle may be older than the fields that have defaults.
        vars(self).update(state)
        self.__post_init__()

    @property
    def secrecy_rates(self) -> Tensor:
        """[..., K], (rate − leakage)⁺ in bit/s/Hz."""
        return (self.rates - self.leakage).relu()


def rates(problem: Problem, coefficients: TensorLike) -> Tensor:
    r"""[..., K], each user's rate $\log_2(1 + \gamma_k)$ in bit/s/Hz.

    With the fields $E = H W$, the SINR is the paper's (10). Streams of artificial noise join the sum.

    $$\gamma_k = \frac{|E_{kk}|^2}{\sigma_k^2 + \sum_{i \ne k} |E_{ki}|^2}$$

    Examples:
        >>> problem = ct.Problem.from_gram([[3, 1], [1, 1]], num_users=1, power=3.0, noise=3.0)
        >>> round(ct.metrics.rates(problem, [[1.0], [0.0]]).item(), 3)
        2.0
    """
    return _score(problem, coefficients).rates


def leakage(problem: Problem, coefficients: TensorLike) -> Tensor:
    r"""[..., K], the rate $\log_2(1 + \Gamma_k)$ in bit/s/Hz at which each stream leaks.

    In the paper's (12), $\Gamma_k = \sum_q |E_{qk}|^2 / \sigma_q^2$ over all eavesdroppers, with the fields
    $E = H W$. `Threat` has the general form.

    Examples:
        >>> problem = ct.Problem.from_gram([[3, 1], [1, 1]], num_users=1, power=3.0, noise=3.0)
        >>> round(ct.metrics.leakage(problem, [[1.0], [0.0]]).item(), 3)
        0.415
    """
    return _score(problem, coefficients).leakage


def power(problem: Problem, coefficients: TensorLike) -> Tensor:
    r"""[..., K], each current's power $\int |J_k|^2 = w_k^H H w_k$ in A². The paper's (13) bounds their sum.

    Examples:
        >>> problem = ct.Problem.from_gram([[3, 1], [1, 1]], num_users=1, power=3.0, noise=3.0)
        >>> round(ct.metrics.power(problem, [[1.0], [0.0]]).item(), 3)
        3.0
    """
    return _score(problem, coefficients).power


def wssr(problem: Problem, coefficients: TensorLike) -> Tensor:
    r"""[...], the weighted secrecy sum-rate in bit/s/Hz, which the paper's (13) maximises.

    $$\sum_k \alpha_k \big(\log_2(1 + \gamma_k) - \log_2(1 + \Gamma_k)\big)^+$$

    Examples:
        >>> problem = ct.Problem.from_gram([[3, 1], [1, 1]], num_users=1, power=3.0, noise=3.0)
        >>> round(ct.metrics.wssr(problem, [[1.0], [0.0]]).item(), 3)
        1.585
    """
    return _score(problem, coefficients).wssr


def split_gains(fields: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """|fields|² [..., N, K] as each stream's own gain, its gain at other users, and at all eavesdroppers."""
    num_users = fields.shape[-1]
    gains = abs2(fields)
    at_users = gains[..., :num_users, :]
    # Masking, because subtracting the signal from the total would cancel at high SNR.
    return diagonal(at_users), at_users * (1 - identity(num_users, gains)), gains[..., num_users:, :].sum(-2)


def beam_power(coefficients: Tensor, fields: Tensor) -> Tensor:
    """wᴴ H w for each column w, given the fields H w."""
    return torch.linalg.vecdot(coefficients, fields, dim=-2).real


def score_fields(
    fields: Tensor,
    stream_powers: Tensor,
    weights: Tensor,
    threat: Threat = PAPER_THREAT,
    objective: Objective = SUM_RATE,
    sizes: tuple[int, int, int] = (1, 1, 1),
) -> Score:
    """Score the fields [..., N, S] that receivers see, in units of their noise. Every score ends here.

    `sizes` are a user's antennas and streams, and an eavesdropper's antennas.
    """
    num_users, (antennas, streams, eavesdropper_antennas) = weights.shape[-1], sizes
    at_users, overheard = fields.tensor_split((num_users * antennas,), -2)
    with full_precision(fields.device):
        if antennas == 1:
            gains = abs2(at_users)
            # Masking, because subtracting the signal from the total would cancel at high SNR.
            others = 1 - identity(fields.shape[-1], gains)[:num_users]
            user_rates = torch.log1p(diagonal(gains) / (1 + (gains * others).sum(-1))) / math.log(2)
        else:
            user_rates = listen_as_users(at_users, num_users, streams).rate / math.log(2)
        leakage_rates = threat._leakage(overheard, num_users, streams, eavesdropper_antennas) / math.log(2)
    secrecy_rates, total_power = (user_rates - leakage_rates).relu(), stream_powers.sum(-1)
    total = SUM_RATE.value(secrecy_rates, total_power, weights)
    user_powers, noise_powers = stream_powers.tensor_split((num_users * streams,), -1)
    return Score(
        user_rates,
        leakage_rates,
        user_powers if streams == 1 else user_powers.unflatten(-1, (num_users, streams)).sum(-1),
        total,
        value=total if objective is SUM_RATE else objective.value(secrecy_rates, total_power, weights),
        artificial_noise_power=noise_powers.sum(-1),
    )


def score_streams(problem: Problem, fields: Tensor, stream_powers: Tensor) -> Score:
    """Score the fields [..., N, S] that `problem`'s receivers see, in its units and under its model."""
    fields = fields * problem.noise.rsqrt()[..., None]
    sizes = problem.user_antennas, problem.streams, problem.eavesdropper_antennas
    return score_fields(fields, stream_powers, problem.weights, problem.threat, problem.objective, sizes)


def to_streams(name: str, value: TensorLike, problem: Problem, rows: int | None = None) -> Tensor:
    """A column for each of the users' streams, then those of artificial noise if the problem allows any."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    streams, users = to_tensor(name, value, allow_complex=True), problem.num_user_streams
    rows = problem.gram.shape[-1] if rows is None else rows
    columns = streams.shape[-1] if streams.ndim > 1 and streams.shape[-2] == rows else 0
    if columns < users or (columns > users and not problem.artificial_noise):
        hint = "; further columns are noise, which needs artificial_noise=True" if columns > users else ""
        raise ValueError(f"{name} must have shape [..., {rows}, {users}], not {list(streams.shape)}{hint}")
    common_batch({"the problem": problem.batch_shape, name: streams.shape[:-2]})
    return streams.to(problem.gram)


def _score(problem: Problem, coefficients: TensorLike) -> Score:
    coefficients = to_streams("coefficients", coefficients, problem)
    with full_precision(problem.device):
        fields = problem.gram @ coefficients
    return score_streams(problem, fields, beam_power(coefficients, fields))
