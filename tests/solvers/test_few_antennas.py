"""Fewer antennas than receivers: the Gram matrix is singular, and the budget is often slack."""

import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from tests.solvers.helpers import from_matrix, gaussian


def slopes(function, channels, step=1e-6):
    """Each sample's derivative along one direction, by autograd and by central differences."""
    direction = gaussian(*channels.shape, seed=9)
    offset = torch.zeros(len(channels), 1, 1, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(function(channels + offset * direction).sum(), offset)
    ahead, behind = (function(channels + sign * step * direction) for sign in (1, -1))
    return gradient.flatten(), (ahead - behind) / (2 * step)


def test_fpbcd_does_not_depend_on_the_order_of_users():
    channels = gaussian(30, 8, 4)
    reordered = channels[:, [5, 4, 3, 2, 1, 0, 6, 7]]
    first, second = (ct.FPBCD()(from_matrix(h, 6, 300.0)).wssr for h in (channels, reordered))
    assert_close(first, second, rtol=1e-4, atol=0)


def test_gradients_are_right_while_the_budget_is_slack():
    solver, channels = ct.FPBCD(max_iterations=10, tolerance=None), gaussian(20, 8, 4)
    assert (ct.FPBCD(init="rzf", max_iterations=1)(from_matrix(channels, 6, 100.0)).power.sum(-1) < 90).any()
    assert_close(*slopes(lambda h: solver(from_matrix(h, 6, 100.0)).wssr, channels), rtol=1e-2, atol=1e-3)


def test_one_antenna_serves_its_strongest_user():
    channels = gaussian(100, 5, 1)
    gains = 100 * channels[..., 0].abs().square()
    optimum = ((1 + gains[:, :4].amax(-1)) / (1 + gains[:, 4])).log2().relu()
    assert ct.AcceleratedFP()(from_matrix(channels, 4, 100.0)).wssr.mean() > 0.99 * optimum.mean()


@pytest.mark.parametrize("power", [1.0, 1e2, 1e4])
def test_implicit_gradient_is_that_of_the_secrecy_capacity(power):
    def capacity(channels):
        user, eavesdroppers = (torch.eye(2) + power * h.mH @ h for h in (channels[:, :1], channels[:, 1:]))
        return torch.linalg.eigvals(torch.linalg.solve(eavesdroppers, user)).real.amax(-1).log2().relu()

    channels, solver = gaussian(30, 4, 2), ct.AcceleratedFP(gradient="implicit", tolerance=1e-12)
    gradient, _ = slopes(lambda h: solver(from_matrix(h, 1, power)).wssr, channels)
    assert_close(gradient, slopes(capacity, channels)[1], rtol=0.02, atol=0.02)


@pytest.mark.parametrize("solver", [ct.AcceleratedFP(gradient="implicit"), ct.UnrolledFPBCD.pretrained()])
def test_single_precision_has_gradients_where_eavesdroppers_outnumber_antennas(solver):
    def gradient(channels):
        solution = solver(from_matrix(channels.requires_grad_(), 2, 10.0))
        return torch.autograd.grad(solution.wssr.sum() + solution.precoder().abs().sum(), channels)[0]

    single = gaussian(3, 4, 2).cfloat()
    assert_close(gradient(single.clone()), gradient(single.cdouble()).cfloat(), rtol=1e-2, atol=1e-2)
