"""Rates, leakage and power of any currents, as differentiable functions.

Each takes a problem and `coefficients` [..., N, K], for the currents J_k = Σ_n coefficients[n, k] conj(h_n).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from capatorch._utils.arguments import TensorLike, common_batch, to_tensor
from capatorch._utils.tensors import abs2, diagonal, identity
from capatorch.problem import Problem

__all__ = ["leakage", "power", "rates", "wssr"]


@dataclass(eq=False)
class Score:
    """What some currents achieve.

    Attributes:
        rates: [..., K], log₂(1 + γ_k) in bit/s/Hz.
        leakage: [..., K], log₂(1 + Γ_k) in bit/s/Hz: what the eavesdroppers together learn of each stream.
        power: [..., K], ∫|J_k|² in A².
        wssr: [...], the weighted secrecy sum-rate in bit/s/Hz.
    """

    rates: Tensor
    leakage: Tensor
    power: Tensor
    wssr: Tensor

    @property
    def secrecy_rates(self) -> Tensor:
        """[..., K], (rate − leakage)⁺ in bit/s/Hz."""
        return (self.rates - self.leakage).relu()


def rates(problem: Problem, coefficients: TensorLike) -> Tensor:
    """[..., K], each user's rate in bit/s/Hz."""
    return _score(problem, coefficients).rates


def leakage(problem: Problem, coefficients: TensorLike) -> Tensor:
    """[..., K], the rate in bit/s/Hz at which each stream leaks."""
    return _score(problem, coefficients).leakage


def power(problem: Problem, coefficients: TensorLike) -> Tensor:
    """[..., K], each current's power in A²."""
    return _score(problem, coefficients).power


def wssr(problem: Problem, coefficients: TensorLike) -> Tensor:
    """[...], the weighted secrecy sum-rate in bit/s/Hz."""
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


def score_fields(fields: Tensor, beam_powers: Tensor, weights: Tensor) -> Score:
    """Score the fields [..., N, K] that receivers see, in units of their noise."""
    signal, cross, leaked = split_gains(fields)
    user_rates = torch.log1p(signal / (1 + cross.sum(-1))) / math.log(2)
    leakage_rates = torch.log1p(leaked) / math.log(2)
    total = (weights * (user_rates - leakage_rates).relu()).sum(-1)
    return Score(user_rates, leakage_rates, beam_powers, total)


def to_coefficients(name: str, value: TensorLike, problem: Problem) -> Tensor:
    coefficients = to_tensor(name, value, allow_complex=True)
    shape = [problem.gram.shape[-1], problem.num_users]
    if list(coefficients.shape[-2:]) != shape:
        raise ValueError(
            f"{name} must have shape [..., {shape[0]}, {shape[1]}], not {list(coefficients.shape)}"
        )
    common_batch({"the problem": problem.batch_shape, name: coefficients.shape[:-2]})
    return coefficients.to(problem.gram)


def _score(problem: Problem, coefficients: TensorLike) -> Score:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")
    coefficients = to_coefficients("coefficients", coefficients, problem)
    fields = problem.gram @ coefficients
    return score_fields(
        fields * problem.noise.rsqrt()[..., None], beam_power(coefficients, fields), problem.weights
    )
