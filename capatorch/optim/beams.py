"""The state that iterations pass on: directions, powers, and what the receivers get from them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils.tensors import diagonal, negligible, safe_sqrt
from capatorch.optim.directions import Directions, measure
from capatorch.optim.unit import UnitProblem

# Far from a stationary point the closed form of λ can be negative; this share of Σ A_k stands in.
POWER_PRICE_FLOOR = 1e-2


class Beams(NamedTuple):
    """One iterate. Tensors are [B, K] unless said otherwise.

    Attributes:
        power: each beam's share of the budget.
        sinr: γ_k.
        interference: I_k, noise included.
        leaked: Γ_k.
        signal_value: b_k / (S_k + I_k), the weighted rate that one more unit of signal brings.
        interference_price: A_k, the weighted rate that one more unit of interference costs.
        leakage_price: C_k, the weighted rate that one more unit of leakage costs.
        power_price: [B, 1], Σ_k (A_k − C_k Γ_k): the closed form of λ, exact at a stationary point.
    """

    directions: Directions
    power: Tensor
    sinr: Tensor
    interference: Tensor
    leaked: Tensor
    signal_value: Tensor
    interference_price: Tensor
    leakage_price: Tensor
    power_price: Tensor


def transmit(directions: Directions, power: Tensor, weights: Tensor) -> Beams:
    """Send `directions` at `power` [B, K]: the paper's SINR (10) and leakage (12), and their prices.

    Examples:
        >>> gram = torch.diag(torch.tensor([4.0, 12.0], dtype=torch.complex128))[None]
        >>> weights = torch.full((1, 2), 0.5, dtype=torch.float64)
        >>> beams = ct.optim.matched_beams(gram, weights)
        >>> ct.optim.transmit(beams.directions, weights.new_tensor([[0.25, 0.75]]), weights).sinr.tolist()
        [[1.0, 9.0]]
    """
    noise = power.new_ones(())
    signal, leaked = directions.own * power, directions.leak * power
    interference = (directions.cross * power.unsqueeze(1)).sum(2) + noise
    sinr = signal / interference
    value = weights / (signal + interference)
    interference_price, leakage_price = value * sinr, weights / (leaked + noise)
    gain = interference_price.sum(1, keepdim=True)
    loss = (leakage_price * leaked).sum(1, keepdim=True)
    power_price = (gain - loss).maximum(gain * POWER_PRICE_FLOOR).clamp_min(negligible(gain) ** 1.25)
    return Beams(
        directions, power, sinr, interference, leaked, value, interference_price, leakage_price, power_price
    )


def power_merit(beams: Beams) -> Tensor:
    """u_k / (v_k + λ): what more power brings a beam, over its harm and price. 1 at an optimum."""
    return beams.signal_value * beams.directions.own / (_harm(beams) + beams.power_price)


def power_gap(beams: Beams, weights: Tensor) -> Tensor:
    """[B], what the objective would gain if each beam in use water-filled against its harm and price.

    It is zero at a stationary point. Unlike the gain of one FP-BCD step, it does not shrink with the SINR.
    """
    # λ without its floor, which would hold every merit off 1 where the optimum is flat.
    price = (beams.interference_price - beams.leakage_price * beams.leaked).sum(1, keepdim=True).relu()
    floor = negligible(price)
    merit = (beams.signal_value * beams.directions.own / (_harm(beams) + price + floor**1.25)).clamp_min(
        floor
    )
    # 1 + γ would grow by the factor `merit`, but γ cannot fall below zero.
    growth = (merit - 1).maximum(-beams.sinr / (1 + beams.sinr)).clamp_min(torch.finfo(price.dtype).eps - 1)
    return (weights * (growth.log1p() - growth / merit) * (beams.power > 0)).sum(1)


def _harm(beams: Beams) -> Tensor:
    """v_k, the weighted rate that a unit of each beam's power costs in interference and leakage."""
    disturbance = (beams.directions.cross * beams.interference_price.unsqueeze(2)).sum(1)
    return torch.addcmul(disturbance, beams.leakage_price, beams.directions.leak)


def share_out(power: Tensor) -> Tensor:
    """Scale to the whole budget. Vanishing shares become zero before they become slow denormals."""
    floor = negligible(power)
    return torch.threshold(power / power.sum(1, keepdim=True).clamp_min(floor**2), floor, 0.0)


def secrecy(beams: Beams) -> Tensor:
    """[B, K], each user's rate less its leakage in nats, without (·)⁺."""
    return beams.sinr.log1p() - beams.leaked.log1p()


def objective(beams: Beams, weights: Tensor) -> Tensor:
    """[B], the sum that iterations raise. The clamped WSSR can dip while this rises."""
    return (weights * secrecy(beams)).sum(-1)


def clamped_objective(beams: Beams, weights: Tensor) -> Tensor:
    return (weights * secrecy(beams).relu()).sum(-1)


def progress(beams: Beams, problem: UnitProblem) -> Tensor:
    """[B, 2], the WSSR and the objective in the user's weights and bit/s/Hz."""
    sums = [clamped_objective(beams, problem.weights), objective(beams, problem.weights)]
    return torch.stack(sums, -1) * problem.total_weight / math.log(2)


def silence_insecure(beams: Beams, weights: Tensor) -> Beams:
    """Switch off the beams that leak more than they deliver, which can only help the other users."""
    return transmit(beams.directions, secure_power(beams, weights), weights)


def secure_power(beams: Beams, weights: Tensor) -> Tensor:
    return beams.power * ((beams.sinr > beams.leaked) & (weights > 0))


def to_coefficients(beams: Beams) -> Tensor:
    """[B, N, K], as `Solver.solve` returns them."""
    amplitude = safe_sqrt(beams.power / beams.directions.norm)
    return beams.directions.vectors * amplitude.unsqueeze(1)


def from_coefficients(problem: UnitProblem, coefficients: Tensor) -> Beams:
    """The iterate of a warm start [B, N, K], scaled down if it is over budget."""
    gram, users = problem.gram, problem.num_users
    coefficients = coefficients[..., :users] * problem.reachable.unsqueeze(-1)
    power = diagonal(coefficients.mH @ gram @ coefficients).real
    audible = power > negligible(power)
    matched = torch.eye(gram.shape[-1], users, dtype=gram.dtype, device=gram.device)
    vectors = torch.where(audible.unsqueeze(1), coefficients, matched)
    # A beam's phase changes no rate. Every other direction has a real, positive w_kk, so these get one too.
    own = diagonal(vectors)
    directions = measure(gram, vectors * own.where(own != 0, 1.0).sgn().conj().unsqueeze(1))
    power = torch.where(audible, power, 0.0)
    return transmit(directions, power / power.sum(-1, keepdim=True).clamp_min(1), problem.weights)
