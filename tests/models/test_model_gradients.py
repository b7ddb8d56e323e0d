"""Gradients on the other models, against finite differences along a random change of channels and budget."""

import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch import objectives
from tests.models.cases import MODELS, each_model
from tests.solvers.helpers import from_matrix, gaussian, shaken


def check(solver, model, step, tolerance, antennas=5):
    """One call solves the point itself, and one step to either side."""
    shift = torch.tensor([0.0, step, -step], dtype=torch.float64, requires_grad=True)
    channels = gaussian(5, antennas) + shift.view(-1, 1, 1) * gaussian(5, antennas, seed=1)
    solution = solver(from_matrix(channels, 2, 10 + 3 * shift, **model))
    outputs = solution.value + solution.rates[:, 0] / 3
    derivative = torch.autograd.grad(outputs[0], shift)[0][0]
    assert_close(derivative, (outputs[1] - outputs[2]).detach() / (2 * step), rtol=tolerance, atol=tolerance)


@each_model
def test_unrolled(model):
    check(ct.AcceleratedFP(max_iterations=6, tolerance=None), model, 1e-6, 1e-6)


@each_model
def test_implicit(model):
    check(ct.AcceleratedFP(tolerance=1e-12, gradient="implicit"), model, 3e-3, 2e-3, antennas=4)


def test_the_search_with_fewer_antennas_than_receivers():
    check(ct.MultiStart(effort=1, tolerance=1e-9), MODELS["max_min"], 1e-3, 2e-3, antennas=3)


def test_a_long_unrolled_run_has_the_gradient_of_its_limit():
    check(ct.AcceleratedFP(tolerance=1e-10), MODELS["min_power"], 1e-3, 2e-3)


def test_the_network():
    solver = shaken(ct.UnrolledFPBCD(4, tweaks="network", width=4, iteration="general"))
    check(solver, MODELS["sum"], 1e-6, 1e-6)


def test_the_slope_in_a_floor_is_its_price_in_power():
    floors = torch.tensor([[1.0, 0.5], [1.001, 0.5], [0.999, 0.5]], dtype=torch.float64, requires_grad=True)
    problem = from_matrix(gaussian(4, 5).expand(3, -1, -1), 2, objective=objectives.MinPower(floors))
    value = ct.AcceleratedFP(tolerance=1e-9, gradient="implicit")(problem).value
    expected = ((value[1] - value[2]) / 0.002).item()
    assert torch.autograd.grad(value[0], floors)[0][0, 0].item() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_one_problem_has_the_gradient_that_it_has_in_a_batch(gradient):
    channels, solver = gaussian(2, 4, 6).requires_grad_(), ct.AcceleratedFP(gradient=gradient)
    alone, together = (
        solver(from_matrix(part, 2, artificial_noise=True)) for part in (channels[0], channels)
    )
    gradients = [torch.autograd.grad(value, channels)[0] for value in (alone.wssr, together.wssr[0])]
    assert_close(*gradients, rtol=1e-4, atol=1e-6)
