"""The parts of the general iteration, against autograd, dense algebra and the paper's step."""

import math

import pytest
import torch
from torch.testing import assert_close

from capatorch import optim
from capatorch._utils import linalg
from capatorch.optim.general.finish import power_slopes
from capatorch.optim.general.merit import Point, assess
from capatorch.optim.general.model import precoder_of, with_real_signals
from capatorch.optim.general.reception import receive
from tests.models.cases import every_model, scene
from tests.solvers.helpers import from_matrix, gaussian


def somewhere(problem):
    """A point inside the limits, with uneven multipliers."""
    model = optim.prepare(problem, 64)
    iterate = optim.begin(model, *optim.regularized_start(model)[:2])
    for _ in range(8):
        iterate = optim.step(model, iterate)
    precoder = iterate.point.reception.precoder
    reception = receive(model, 0.8 * precoder + gaussian(*precoder.shape) / 50)
    return model, Point(reception, assess(model, reception, iterate.multipliers)), iterate.multipliers


@every_model
def test_the_gradients_are_those_of_the_merit_and_the_load(model):
    model, point, multipliers = somewhere(scene(model))
    precoder = point.reception.precoder.clone().requires_grad_()
    merit, slope = assess(model, receive(model, precoder), multipliers), optim.gradient(model, point)
    for found, value in (slope.merit, merit.value), (slope.load, merit.load):
        assert_close(2 * found, torch.autograd.grad(value.sum(), precoder, retain_graph=True)[0])


@every_model
def test_the_power_slopes_are_the_rates(model):
    model, (reception, _), _ = somewhere(scene(model))

    def rates(growth):
        return receive(model, reception.precoder * (growth / 2).exp()).secrecy * math.log(2)

    growth = torch.zeros(reception.precoder.shape[2], dtype=torch.float64)
    assert_close(power_slopes(model, reception), torch.autograd.functional.jacobian(rates, growth))


def assert_solves_each_streams_system(problem):
    model, point, multipliers = somewhere(problem)
    bend, layout = optim.curvature(model, point, optim.gradient(model, point), multipliers), model.layout
    slopes = gaussian(*point.reception.precoder.shape, 2, seed=2)
    solved = optim.precondition(model, bend, slopes)
    for stream in range(slopes.shape[2]):
        own = (torch.arange(layout.users) == stream // layout.streams).view(-1, 1, 1)
        at_users, leakage = torch.where(own, bend.signal, bend.interference)[0], bend.leakage[0, ..., stream]
        if len(leakage) > 1 and stream >= layout.user_streams:
            leakage = bend.leakage[0, ..., layout.user_streams :].mean(-1)
        matrix = bend.power[0].diag() + (0 if bend.probes is None else bend.probes[0].mH @ bend.probes[0])
        for rows, users, coalitions in zip(model.channels[0], at_users, leakage, strict=True):
            matrix = matrix + rows.mH @ torch.block_diag(*users, *coalitions).to(rows) @ rows
        assert_close(matrix, matrix.mH)
        assert_close(matrix @ solved[0, :, stream] * bend.unit[0], slopes[0, :, stream])


@every_model
def test_the_preconditioner_solves_each_streams_system(model):
    assert_solves_each_streams_system(scene(model))


def test_the_preconditioner_with_many_antennas():
    from capatorch.constraints import PerAntenna

    assert_solves_each_streams_system(from_matrix(gaussian(2, 3, 20), 2, 1.0, constraints=[PerAntenna(0.05)]))


@pytest.mark.parametrize("eavesdroppers", [0, 2])
def test_on_the_papers_model_it_is_the_papers_step(eavesdroppers):
    problem = from_matrix(3 * gaussian(4, 3 + eavesdroppers, 8), 3, 1.0, weights=[0.2, 0.3, 0.5])
    gram, weights, *_ = optim.regularize(problem)
    beams, model = optim.regularized_beams(gram, weights), optim.prepare(problem)
    expected = optim.to_coefficients(optim.iterate(gram, weights, beams, exact=False))

    iterate = optim.begin(model, precoder_of(model, problem, optim.to_coefficients(beams)), model.wanted)
    bend = optim.curvature(model, iterate.point, iterate.slope, iterate.multipliers)
    assert_close(bend.power[:, 0], beams.power_price[:, 0])

    def update(bend):
        precoder = iterate.point.reception.precoder
        pull = iterate.slope.merit - (bend.power[:, 0] * bend.unit).view(-1, 1, 1) * precoder
        moved = precoder + optim.precondition(model, bend, pull.unsqueeze(3)).squeeze(3)
        return model.basis @ with_real_signals(model, moved / moved.norm(dim=(1, 2), keepdim=True))

    # With the paper's curvature in a stream's own signal, all is equal. With ours, only the powers differ.
    assert_close(update(bend._replace(signal=bend.interference)), expected)
    assert_close(update(bend) / update(bend)[:, :1], expected / expected[:, :1])


def test_a_large_batch_of_systems_is_solved_in_pieces():
    matrices, right = gaussian(5, 1, 4, 4), gaussian(5, 3, 4, 2, seed=1)
    assert_close(matrices @ linalg.solve_in_pieces(matrices, right, 4), right)
