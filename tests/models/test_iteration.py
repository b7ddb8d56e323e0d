"""The parts of the general iteration, against autograd, dense algebra and the paper's step."""

import pytest
import torch
from torch.testing import assert_close

from capatorch import optim
from capatorch.optim.general import prices
from capatorch.optim.general.iteration import begin, step
from capatorch.optim.general.merit import assess
from capatorch.optim.general.model import from_coefficients, prepare, receive, to_coefficients
from tests.models.cases import each_model
from tests.solvers.helpers import from_matrix, gaussian


def somewhere(options):
    """An iterate inside the budget, with uneven multipliers."""
    model = prepare(from_matrix(3 * gaussian(3, 5, 6), 2, 1.0, weights=[1.0, 2.0], **options))
    iterate = begin(model, gaussian(3, 5, 2 + model.noise_streams, seed=1) / 9, model.wanted)
    for _ in range(8):
        iterate = step(model, iterate)
    reception = receive(model, iterate.reception.precoder * 0.9)
    return model, reception, iterate.multipliers


@each_model
def test_the_gradient_is_the_merits(model):
    model, reception, multipliers = somewhere(model)
    precoder = reception.precoder.clone().requires_grad_()
    (expected,) = torch.autograd.grad(
        assess(model, receive(model, precoder), multipliers).value.sum(), precoder
    )
    assert_close(2 * prices.gradient(model, reception, assess(model, reception, multipliers)), expected)


@each_model
def test_the_power_slopes_are_the_rates(model):
    model, reception, _ = somewhere(model)

    def rates(growth):
        return (
            receive(model, reception.precoder * (growth / 2).exp()).secrecy * torch.tensor(2.0).double().log()
        )

    growth = torch.zeros(reception.precoder.shape[2], dtype=torch.float64)
    assert_close(prices.power_slopes(model, reception), torch.autograd.functional.jacobian(rates, growth))


@each_model
def test_the_shared_factorisation_solves_each_streams_system(model):
    model, reception, multipliers = somewhere(model)
    merit = assess(model, reception, multipliers)
    bend = prices.curvature(
        model, reception, merit, prices.gradient(model, reception, merit), multipliers.sharpness
    )
    slopes = gaussian(*reception.precoder.shape, 2, seed=2)
    solved = prices.precondition(model, bend, slopes)
    for stream in range(slopes.shape[2]):
        at_users = torch.where(torch.arange(2) == stream, bend.signal, bend.interference)
        costs = torch.stack([*map(torch.block_diag, at_users.diag_embed(), bend.leakage[:, stream])])
        matrix = model.channels.mH @ costs @ model.channels + bend.power.view(-1, 1, 1) * torch.eye(5)
        assert_close(matrix, matrix.mH)
        assert_close(matrix @ solved[:, :, stream] * bend.unit.view(-1, 1, 1), slopes[:, :, stream])


@pytest.mark.parametrize("eavesdroppers", [0, 2])
def test_on_the_papers_model_it_is_the_papers_step(eavesdroppers):
    problem = from_matrix(3 * gaussian(4, 3 + eavesdroppers, 8), 3, 1.0, weights=[0.2, 0.3, 0.5])
    gram, weights, *_ = optim.regularize(problem)
    beams, model = optim.regularized_beams(gram, weights), prepare(problem)
    expected = optim.to_coefficients(optim.iterate(gram, weights, beams, exact=False))

    reception, multipliers, merit, slope, *_ = begin(
        model, from_coefficients(model, optim.to_coefficients(beams)), model.wanted
    )
    bend = prices.curvature(model, reception, merit, slope, multipliers.sharpness)
    assert_close(bend.power, beams.power_price[:, 0])

    def update(bend):
        pull = slope - (bend.power * bend.unit).view(-1, 1, 1) * reception.precoder
        moved = reception.precoder + prices.precondition(model, bend, pull.unsqueeze(3)).squeeze(3)
        return to_coefficients(model, moved / moved.norm(dim=(1, 2), keepdim=True))

    # With the paper's curvature in a stream's own signal, all is equal. With ours, only the powers differ.
    assert_close(update(bend._replace(signal=bend.interference)), expected)
    assert_close(update(bend) / update(bend)[:, :1], expected / expected[:, :1])
