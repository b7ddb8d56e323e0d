"""Turn a problem with constraints or uncertainty into one made of channels in an orthonormal basis.

The basis is the antennas or, for a continuous aperture, the span of every channel that matters: the
receivers', the probes' and the main directions of their errors. It is held as a `Transmission` whose
columns are orthonormal currents, so its fields at any receiver are that receiver's channel.
"""

from typing import Self

import torch
from torch import Tensor

from capatorch._preparing import at_unit_scale
from capatorch._utils.batching import BatchMap, expand_batch
from capatorch._utils.gram import diagonal_loading, orthonormal_basis
from capatorch._utils.limits import MAX_UNCERTAIN_ANTENNAS, check_limit
from capatorch._utils.tensors import abs2, diagonal
from capatorch.channels.links import ChannelMatrix, Geometry
from capatorch.constraints import PerGroup, ReceivedPower, SecrecyRate
from capatorch.draws import Draws, Uncertainty, draw_fields, draw_truths
from capatorch.problem import Problem
from capatorch.transmission import Sources, Transmission

FEWEST_DIRECTIONS = 20
# The main directions of the errors are chosen among this many times as many drawn positions.
CANDIDATES = 4
# The diagonal loading of a Gram matrix whose blocks were integrated apart. It exceeds the quadrature's error.
LOADING = {torch.float32: 1e-4, torch.float64: 1e-7}


def with_links(problem: Problem) -> Problem:
    """A bare Gram matrix gets the channels of its square root."""
    return problem if problem.links else problem._with(links=ChannelMatrix(problem.channels))


def in_basis(problem: Problem, valid: Tensor) -> tuple[Problem, Transmission | None]:
    """The problem that `Solver.solve` gets, and its basis; None for the antennas."""
    basis = choose_basis(problem)
    assert problem.links is not None
    channels = problem.channels if basis is None else basis.fields_at(problem.links)
    unit, scale = at_unit_scale(problem, valid, channels)
    constraints = tuple(constraint._at_unit_scale(problem, basis) for constraint in problem.constraints)
    if problem.uncertainty is None:
        return unit._with(constraints=constraints), basis
    check_limit("antennas under uncertainty", channels.shape[-1], MAX_UNCERTAIN_ANTENNAS)
    return unit._with(constraints=constraints, uncertainty=InBasis(problem, basis, scale, valid)), basis


def choose_basis(problem: Problem) -> Transmission | None:
    links, ports = problem.links, problem._num_ports
    if not isinstance(links, Geometry):
        return None
    probes = [each for each in problem.constraints if isinstance(each, ReceivedPower)]
    points = [each.positions for each in probes if each.positions is not None]
    count = 0 if problem.uncertainty is None else _num_directions(problem, problem.uncertainty)
    if ports is not None:
        placed = len(points) + sum(isinstance(each, SecrecyRate) for each in problem.constraints)
        smaller = problem.gram.shape[-1] + sum(each.shape[1] for each in points) + count < ports
        if placed < len(problem.constraints) or not smaller:
            return None
    if problem.uncertainty is not None:
        truths = draw_truths(problem, Draws.fixed(CANDIDATES * count))
        if truths.is_complex():
            return None
        points.append(_main_directions(problem, links, truths, count))
    exact = links.exact().positions
    extra = links.probes(torch.cat([each.to(exact) for each in points], 1)) if points else None
    by_panel = any(isinstance(each, PerGroup) for each in problem.constraints)
    basis = Transmission(problem.gram, links, Sources(extra, by_panel))
    gram = problem.gram if extra is None and not by_panel else basis.source_gram()
    basis.amplitudes = _orthonormalise(gram, integrated_apart=extra is not None)
    return basis if ports is None else Transmission(basis.precoder(), links, None)


def _num_directions(problem: Problem, uncertainty: Uncertainty) -> int:
    receivers = problem.num_users + problem.num_eavesdroppers
    return uncertainty.directions or max(FEWEST_DIRECTIONS, 2 * receivers)


def _orthonormalise(gram: Tensor, *, integrated_apart: bool) -> Tensor:
    loading = LOADING[gram.real.dtype] * diagonal(gram).real if integrated_apart else diagonal_loading(gram)
    return orthonormal_basis(gram, loading)[1]


def _main_directions(problem: Problem, links: Geometry, truths: Tensor, count: int) -> Tensor:
    """[B, count, 3], drawn positions whose channels best span the errors, by pivoted Cholesky."""
    estimate = links.exact().positions
    points = truths.to(estimate).transpose(0, 1)
    unmoved = (points == estimate.unsqueeze(1)).all(-1).flatten(1)
    # The first draws of those receivers that have an error.
    order = unmoved.to(torch.uint8).argsort(dim=1, stable=True)[:, : CANDIDATES * count]
    points = points.flatten(1, 2).take_along_dim(order.unsqueeze(-1), 1)
    with torch.no_grad():
        candidates = links.probes(points)
        gram = candidates.gram()
        factors = candidates.gram(links) @ _orthonormalise(problem.gram, integrated_apart=True)
        left, picks = diagonal(gram).real - abs2(factors).sum(2), []
        floor = LOADING[left.dtype] * diagonal(gram).real.amax(1, keepdim=True)
        for _ in range(count):
            largest, pick = left.max(1, keepdim=True)
            row = factors.take_along_dim(pick.unsqueeze(2), 1)
            column = gram.take_along_dim(pick.unsqueeze(1), 2) - factors @ row.mH
            column = column * (largest.relu() + floor).rsqrt().unsqueeze(2)
            factors = torch.cat([factors, column], 2)
            left = (left - abs2(column).squeeze(2)).scatter(1, pick, -torch.inf)
            picks.append(pick)
    return points.take_along_dim(torch.cat(picks, 1).unsqueeze(-1), 1)


class InBasis(Uncertainty):
    """The uncertainty of the caller's `problem`, as channels in `basis` times `scale` [B, N, 1]."""

    name = "in_basis"

    def __init__(self, problem: Problem, basis: Transmission | None, scale: Tensor, valid: Tensor) -> None:
        self.problem, self.basis, self.scale, self.valid = problem, basis, scale, valid

    def draw(self, problem: Problem, draws: Draws) -> Tensor:
        channels = draw_fields(self.problem, self.basis, draws)
        return channels.where(self.valid.view(-1, 1, 1), 0.0) * self.scale

    def _covariances(self, problem: Problem) -> Tensor | None:
        assert self.problem.uncertainty is not None
        covariances = None if self.basis else self.problem.uncertainty._covariances(self.problem)
        return None if covariances is None else covariances * self.scale.square().unsqueeze(-1)

    def _fit(self, problem: Problem) -> Self:
        return self._map(expand_batch(problem.batch_shape))

    def _map(self, function: BatchMap) -> Self:
        basis, scale = self.basis and self.basis.map(function), function(self.scale, 2)
        return type(self)(self.problem._map(function), basis, scale, function(self.valid, 0))
