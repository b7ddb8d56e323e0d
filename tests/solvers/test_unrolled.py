import pytest
import torch
from torch import nn
from torch.testing import assert_close

import capatorch as ct
from capatorch.nn.unrolled import SHIPPED
from tests.solvers.helpers import shaken


class Constant(nn.Module):
    def __init__(self, outputs=3):
        super().__init__()
        self.value = nn.Parameter(torch.zeros(outputs))

    def forward(self, features, overlap, weights):
        return self.value.to(features).expand(*weights.shape, -1)


@pytest.mark.parametrize("tweaks", ["scalar", "network", Constant()], ids=["scalar", "network", "custom"])
@pytest.mark.parametrize("init", ["rzf", "mrt"])
def test_untrained_with_bisection_is_fpbcd_iterate_for_iterate(tweaks, init, device):
    problem = ct.Scenario(power=1e-3).sample(4, device=device)
    unrolled = ct.UnrolledFPBCD(3, tweaks=tweaks, init=init)(problem, history=True)
    exact = ct.FPBCD(init=init, max_iterations=3, tolerance=None)(problem, history=True)
    assert_close(unrolled.history, exact.history)
    assert_close(unrolled.coefficients, exact.coefficients, rtol=1e-9, atol=0)


@pytest.mark.parametrize("multiplier", ["bisection", "closed_form"])
def test_wild_tweaks_stay_feasible(multiplier):
    solver = shaken(ct.UnrolledFPBCD(3, multiplier=multiplier, tweaks="network"), size=3.0)
    solution = solver(ct.Scenario(power=1e-3).sample(20))
    assert solution.wssr.isfinite().all() and (solution.power.sum(-1) <= 1e-3 * (1 + 1e-9)).all()


def test_bisection_layers_never_end_below_an_earlier_iterate():
    solver = shaken(ct.UnrolledFPBCD(3, tweaks="network"), size=1.0)
    solution = solver(ct.Scenario(power=1e-3).sample(20), history=True)
    assert (solution.objective_history.diff() < -1).any()
    assert (solution.wssr >= solution.objective_history.amax(-1) - 1e-6).all()


def test_each_layer_trains_its_own_copy_of_a_custom_tweak(tmp_path):
    solver, problem = ct.UnrolledFPBCD(2, tweaks=Constant()), ct.Scenario(power=1e-3).sample(4)
    solver(problem).wssr.sum().backward()
    torch.optim.SGD(solver.parameters(), lr=0.1, maximize=True).step()
    assert not torch.equal(solver.tweaks[0].value, solver.tweaks[1].value)
    solver.save(tmp_path / "own.pt")
    assert_close(
        ct.UnrolledFPBCD.load(tmp_path / "own.pt", tweaks=Constant())(problem).wssr, solver(problem).wssr
    )
    with pytest.raises(ValueError, match="custom tweaks"):
        ct.UnrolledFPBCD.load(tmp_path / "own.pt")


class Ordinary(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.LazyLinear(3)

    def forward(self, features, overlap, weights):
        return self.linear(features)


def test_an_ordinary_module_trains_on_a_double_precision_problem_after_a_trial_run():
    solver, problem = ct.UnrolledFPBCD(1, tweaks=Ordinary()), ct.Scenario().sample(2)
    with torch.no_grad():
        assert solver(problem).wssr.dtype == torch.float64
    solver(problem).wssr.sum().backward()
    assert solver.tweaks[0].linear.weight.grad.abs().sum() > 0


def test_a_tweak_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"tweaks must return shape \[B, K, 3\]"):
        ct.UnrolledFPBCD(1, tweaks=Constant(2))(ct.Scenario().sample(1))


@pytest.mark.parametrize("name", SHIPPED)
def test_untrained_is_the_same_network_as_newly_built_and_leaves_the_weights_alone(name):
    network, problem = ct.UnrolledFPBCD.pretrained(name), ct.Scenario(power=1e-4).sample(3)
    plain = network.untrained()(problem).wssr
    assert torch.equal(plain, ct.UnrolledFPBCD(**network._config())(problem).wssr)
    assert not torch.equal(plain, network(problem).wssr)


@pytest.mark.parametrize("power", [1e-5, 1e-3])
def test_pretrained_reaches_99_8_percent_of_multistart_beats_its_untrained_self_and_polishes(power):
    problem, network = ct.Scenario(power=power).sample(60, seed=21), ct.UnrolledFPBCD.pretrained()
    learned = network(problem)
    assert learned.wssr.mean() > 1.0001 * network.untrained()(problem).wssr.mean()
    assert learned.wssr.mean() >= 0.998 * ct.MultiStart()(problem).wssr.mean()
    polished = ct.AcceleratedFP()(problem, learned)
    assert (polished.wssr >= learned.wssr - 1e-6).all() and polished.wssr.mean() > learned.wssr.mean()


def test_at_high_power_the_search_needs_no_training():
    problem, network = ct.Scenario(power=0.1).sample(60, seed=21), ct.UnrolledFPBCD.pretrained()
    best = ct.MultiStart()(problem).wssr.mean()
    assert all(each(problem).wssr.mean() >= 0.998 * best for each in (network, network.untrained()))


@pytest.mark.parametrize("power", [1e-5, 1e-4, 1e-3, 1e-2, 1e-1])
def test_plain_layers_are_worth_two_iterations_each(power):
    problem, plain = ct.Scenario(power=power).sample(100, seed=22), ct.UnrolledFPBCD.pretrained("plain")
    doubled = ct.FPBCD(init=plain.init, max_iterations=2 * plain.num_layers, tolerance=None)
    assert (plain.multiplier, plain.power_steps) == ("bisection", 0)
    assert plain(problem).wssr.mean() >= doubled(problem).wssr.mean()
