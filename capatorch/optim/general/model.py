"""A problem as the general iteration wants it, and what its receivers get from a precoder."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from capatorch._utils.batching import chunk_size
from capatorch._utils.gram import make_definite, without_null_space
from capatorch._utils.tensors import abs2, diagonal, identity, negligible
from capatorch.objectives import Objective
from capatorch.problem import Problem
from capatorch.threat import Threat

BITS_PER_NAT = 1 / math.log(2)


class UnitModel(NamedTuple):
    """Unit noise, a unit budget and one batch axis.

    Attributes:
        gram: [B, N, N].
        root: [B, N, N], its Cholesky factor after diagonal loading.
        channels: [B, N, N], the same with zeros for a receiver that has no path.
        snr: [B, K], each user's with the whole budget.
        weights: [B, K], zero for a user that has no path.
        wanted: [B, K], the users who have a path and matter to the objective.
        noise_streams: L.
    """

    gram: Tensor
    root: Tensor
    channels: Tensor
    snr: Tensor
    weights: Tensor
    wanted: Tensor
    objective: Objective
    threat: Threat
    noise_streams: int

    @property
    def num_users(self) -> int:
        return self.weights.shape[1]

    @property
    def num_eavesdroppers(self) -> int:
        return self.channels.shape[1] - self.num_users

    def take(self, index: Tensor) -> "UnitModel":
        def pick(values: Tensor, _: int = 0) -> Tensor:
            return values.index_select(0, index)

        matrices = pick(self.gram), pick(self.root), pick(self.channels)
        rows = pick(self.snr), pick(self.weights), pick(self.wanted)
        return UnitModel(*matrices, *rows, self.objective._map(pick), self.threat, self.noise_streams)

    def repeat(self, copies: int) -> "UnitModel":
        """The whole batch, `copies` times in a row."""
        return self.take(torch.arange(len(self.root), device=self.root.device).repeat(copies))


class Reception(NamedTuple):
    """What a precoder causes.

    Attributes:
        precoder: [B, N, S], within the budget.
        fields: [B, N, S], each stream at each receiver.
        power: [B], in all.
        signal: [B, K], S_k.
        interference: [B, K], I_k, with both kinds of noise.
        leaked: [B, K, C], Γ_k at each coalition.
        filters: [B, K, Q], the coalitions' MMSE filters for each stream.
        secrecy: [B, K], rate less leakage in bit/s/Hz, without (·)⁺.
    """

    precoder: Tensor
    fields: Tensor
    power: Tensor
    signal: Tensor
    interference: Tensor
    leaked: Tensor
    filters: Tensor
    secrecy: Tensor

    @property
    def sensitivity(self) -> Tensor:
        """[B, K], γ / (1 + γ): the nats that a user gains as its signal grows e-fold."""
        return self.signal / (self.signal + self.interference)


def working_size(gram: Tensor, num_eavesdroppers: int) -> int:
    """Samples to work on at once. Every stream has a column of N and a Q × Q block."""
    size = gram.shape[-1]
    return chunk_size(size * (size + num_eavesdroppers**2), gram.device)


def prepare(problem: Problem) -> UnitModel:
    """From the problem that `Solver.solve` gets. Q streams of noise can have any covariance that helps."""
    gram, reachable = make_definite(problem.gram)
    root, users = torch.linalg.cholesky_ex(gram).L, problem.num_users
    heard = reachable[:, :users]
    return UnitModel(
        problem.gram,
        root,
        root * reachable.unsqueeze(-1),
        diagonal(problem.gram).real[:, :users] * heard,
        problem.weights * heard,
        problem.objective._wanted(problem.weights) & heard,
        problem.objective,
        problem.threat,
        problem.num_eavesdroppers if problem.artificial_noise else 0,
    )


def receive(model: UnitModel, precoder: Tensor) -> Reception:
    """Send `precoder`, scaled down if it is over budget."""
    powers = abs2(precoder).sum(1, keepdim=True)
    total = powers.sum((1, 2))
    # Vanishing streams become zero before they become slow denormals.
    audible = powers > torch.finfo(total.dtype).eps ** 2 * total.view(-1, 1, 1) + negligible(total) ** 3
    precoder = precoder * (audible * total.clamp_min(1).rsqrt().view(-1, 1, 1))
    return listen(model, precoder, torch.bmm(model.channels, precoder), total.clamp_max(1))


def listen(model: UnitModel, precoder: Tensor, fields: Tensor, power: Tensor) -> Reception:
    users = model.num_users
    gains = abs2(fields[:, :users])
    signal = diagonal(gains)
    interference = 1 + (gains * (1 - identity(fields.shape[2], gains)[:users])).sum(2)
    leaked, filters = model.threat._overhear(fields[:, users:], users)
    secrecy = ((signal / interference).log1p() - leaked.amax(2).log1p()) * BITS_PER_NAT
    return Reception(precoder, fields, power, signal, interference, leaked, filters, secrecy)


def rank(model: UnitModel, reception: Reception) -> Tensor:
    """[B], higher for better currents: the objective's value, or an order that puts its floors first."""
    floors = model.objective._floors()
    if floors is None:
        value = model.objective.value(reception.secrecy.relu(), reception.power, model.weights)
        return value.detach().nan_to_num(-math.inf, math.inf, -math.inf)
    shortfall = ((floors - reception.secrecy) / floors).where(model.wanted, 0.0).amax(1)
    return torch.where(shortfall <= 0, 1 / reception.power.clamp_min(1e-30), -shortfall).detach()


def from_coefficients(model: UnitModel, coefficients: Tensor) -> Tensor:
    """The precoder of `coefficients` [B, N, K or more], with silent streams of noise up to L."""
    precoder = torch.bmm(model.channels.mH, without_null_space(model.gram, coefficients))
    return pad_streams(precoder, model.num_users + model.noise_streams)


def pad_streams(precoder: Tensor, streams: int) -> Tensor:
    """With silent streams of noise added, up to `streams` in all."""
    return pad(precoder, (0, max(0, streams - precoder.shape[2])))


def to_coefficients(model: UnitModel, precoder: Tensor) -> Tensor:
    """[B, N, S], with each user's own field made real and positive, since its phase changes no rate."""
    users = model.num_users
    own = (model.channels[:, :users] * precoder[..., :users].mT).sum(2)
    own = own.where(abs2(own) > negligible(own) ** 2, 1.0)
    turns = pad(own.conj() * abs2(own).rsqrt(), (0, precoder.shape[2] - users), value=1.0)
    return torch.linalg.solve_triangular(model.root.mH, precoder * turns.unsqueeze(1), upper=True)


def inner(first: Tensor, second: Tensor) -> Tensor:
    """[B], the real inner product of two precoders."""
    return (first.conj() * second).real.sum((1, 2))
