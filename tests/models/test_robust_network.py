"""`UnrolledFPBCD` on the robust iteration, and the shipped network."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import capatorch as ct
from capatorch.nn.robust.features import ROBUST_FEATURES
from capatorch.nn.robust.iteration import Tweaks
from capatorch.nn.robust.layers import ROBUST_OUTPUTS
from capatorch.nn.robust.moments import moments_of
from capatorch.nn.robust.prices import Design, price
from capatorch.uncertainty import Anywhere, ChannelError, PositionError, Uncertainty
from tests.solvers.helpers import from_matrix, gaussian, shaken

ERRORS = ChannelError(user_variance=0.03, eavesdropper_variance=0.2)
NOISY = {"threat": ct.Threat("none"), "artificial_noise": True}


class Drift(Uncertainty):
    def draw(self, problem, draws):
        return problem.channels * (1 + 0.2 * draws.normal(problem.channels))


def robust(num_layers=2, **options):
    return ct.UnrolledFPBCD(num_layers, iteration="robust", **options)


def fading(drops=3, users=3, eavesdroppers=2, antennas=4, power=100.0, **model):
    channels = gaussian(drops, users + eavesdroppers, antennas)
    return from_matrix(channels, users, power, **({"uncertainty": ERRORS} | model))


def misplaced(drops=2, errors=None, **scene):
    errors = errors or PositionError(users=0.2, eavesdroppers=1.0)
    scene = {"num_users": 3, "num_eavesdroppers": 2, "power": 0.05} | scene
    return ct.Scenario(**scene).sample(drops, seed=3).replace(uncertainty=errors)


def criterion(solution):
    return solution.delivered(400).criterion().wssr.mean()


def tweaked(**logarithms):
    network = robust(1).double().requires_grad_(False)
    for name, value in logarithms.items():
        network.tweaks[0].offset[Tweaks._fields.index(name)] = value
    return network


def test_one_user_gets_the_generalised_eigenvector_of_the_second_moments():
    problem = fading(users=1, eavesdroppers=1, power=3.0)
    eye = torch.eye(4)
    user, eavesdropper = (
        eye + 3.0 * (row.conj().unsqueeze(2) * row.unsqueeze(1) + variance * eye)
        for row, variance in zip(problem.channels.unbind(1), (0.03, 0.2), strict=True)
    )
    best = torch.linalg.eigvals(torch.linalg.solve(eavesdropper, user)).real.amax(1)
    beam = robust(30)(problem).precoder() / math.sqrt(3.0)
    assert_close(
        ((beam.mH @ user @ beam) / (beam.mH @ eavesdropper @ beam)).real.flatten(), best, rtol=2e-4, atol=0
    )


def test_without_errors_or_eavesdroppers_orthogonal_users_are_water_filled():
    problem = from_matrix(torch.tensor([[2.0, 0], [0, 1]], dtype=torch.complex128), 2, 2.0)
    assert_close(robust(60)(problem).power, torch.tensor([1.375, 0.625]).double(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("cancels", [True, False])
def test_prices_are_the_slopes_of_the_rates_of_the_expected_powers(cancels):
    problem = fading(power=1.0, threat=ct.Threat("all", cancels), artificial_noise=True)
    moments, beams, noise = moments_of(problem), gaussian(3, 4, 3, seed=1), gaussian(3, 4, 4, seed=2)
    logarithms = gaussian(3, 4).real.clone().requires_grad_()
    prices = price(moments, Design(beams, noise, logarithms, torch.zeros(3, 1)))
    (slopes,) = torch.autograd.grad((prices.sinr.log1p() - prices.leaked.log1p()).sum() / 3, logarithms)
    heard = prices.through_mean + prices.through_error
    assert_close(((prices.gain - prices.cost) * heard).sum(2) * logarithms.exp(), slopes)


def test_tweaks_lower_the_total_move_it_to_the_noise_and_silence_it():
    problem = fading(**NOISY)
    plain, lower = tweaked()(problem), tweaked(total_power=-5)(problem)
    assert (lower.power.sum(1) + lower.artificial_noise_power < 0.1 * problem.power).all()
    assert (tweaked(noise_power=3)(problem).artificial_noise_power > plain.artificial_noise_power).all()
    assert (tweaked(noise_power=-7)(problem).artificial_noise_power < 0.02 * problem.power).all()


@pytest.mark.parametrize(
    "problem",
    [
        fading(outage=0.1, threat=ct.Threat([0, 0], False), artificial_noise=True),
        fading(uncertainty=Drift(), **NOISY),
        fading(eavesdroppers=0, uncertainty=None),
    ],
    ids=["channel_error", "own_draws", "certain"],
)
def test_it_keeps_a_solvers_promises(problem):
    ct.testing.check_solver(shaken(robust(tweaks="network", width=8)), problem)


def test_the_design_depends_neither_on_units_nor_on_the_order_of_users():
    network, problem = shaken(robust(tweaks="network", width=8)), fading(uncertainty=None, **NOISY)
    channels = 1e-3 * problem.channels[:, [2, 0, 1, 4, 3]].flip(2)
    other = from_matrix(channels, 3, 1e4, 1e-4, **NOISY)
    assert_close(network(other).rates, network(problem).rates[:, [2, 0, 1]])


def test_an_eavesdroppers_antennas_are_a_coalition():
    network, model = ct.UnrolledFPBCD.pretrained("robust"), {"eavesdroppers": 4, "artificial_noise": True}
    by_labels = fading(threat=ct.Threat([0, 0, 1, 1]), **model)
    by_antennas = fading(threat=ct.Threat("none"), eavesdropper_antennas=2, **model)
    assert_close(network(by_antennas).wssr, network(by_labels).wssr)


@pytest.mark.parametrize("errors", [ERRORS, Drift()], ids=["channel_error", "own_draws"])
def test_nothing_is_read_back_from_the_device(errors):
    # A meta tensor has no values, so reading one raises.
    problem = fading(uncertainty=errors, outage=0.05, **NOISY).to("meta")
    assert robust(tweaks="network").to("meta")(problem).wssr.shape == (3,)


def test_a_user_without_weight_gets_no_power():
    problem = fading(weights=[1.0, 0.0, 2.0], **NOISY)
    assert (ct.UnrolledFPBCD.pretrained("robust")(problem).power[:, 1] < 1e-9 * problem.power).all()


def test_a_warm_start_goes_on_and_the_history_ends_on_the_answer():
    problem = fading(**NOISY)
    whole = robust(4)(problem, history=True)
    resumed = robust(2)(problem, robust(2)(problem), history=True)
    assert_close(resumed.history, whole.history[:, 2:], rtol=1e-3, atol=0)
    assert_close(whole.history[:, -1], whole.wssr)


def test_tweaks_of_your_own_get_every_feature():
    class Linear(nn.Linear):
        def forward(self, features, overlap, weights):
            return super().forward(features)

    network, problem = (
        robust(tweaks=Linear(len(ROBUST_FEATURES), ROBUST_OUTPUTS)),
        fading(uncertainty=Drift()),
    )
    criterion(network(problem)).backward()
    assert all(tweak.weight.grad.abs().sum() > 0 for tweak in network.tweaks)
    assert torch.equal(network.untrained()(problem).wssr, robust()(problem).wssr)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        ({"objective": ct.objectives.MaxMin()}, "the objective MaxMin"),
        ({"constraints": [ct.constraints.PerAntenna(1.0)]}, "constraints"),
        ({"user_antennas": 2}, "users with several antennas"),
    ],
)
def test_other_models_are_refused_by_name(model, named):
    with pytest.raises(ValueError, match=f"does not serve {named}.*iteration='general'"):
        robust()(fading(users=2, **model))


def test_another_start_is_refused():
    with pytest.raises(ValueError, match="init cannot be 'search'"):
        robust(init="search")


BOX = Anywhere(x_range=(-5, 5), y_range=(-5, 5), z_range=(15, 30))
SHIPPED_CASES = {
    "mean": (lambda: fading(16, 6, 3, 7, 300.0, **NOISY), 1.1),
    "outage": (lambda: fading(16, 6, 3, 7, 300.0, outage=0.05, **NOISY), 1.4),
    "aperture": (lambda: misplaced(4, num_users=6).replace(outage=0.05), 1.1),
    "anywhere": (
        lambda: misplaced(3, BOX, collusion="none", artificial_noise=True).replace(outage=0.05),
        1.2,
    ),
}


@pytest.mark.parametrize(("draw", "gain"), SHIPPED_CASES.values(), ids=SHIPPED_CASES)
def test_the_shipped_network_delivers_more_than_it_would_untrained(draw, gain):
    network, problem = ct.UnrolledFPBCD.pretrained("robust"), draw()
    assert criterion(network(problem)) > gain * criterion(network.untrained()(problem))


@pytest.mark.parametrize("power", [1e-2, 10.0, 3e3])
def test_single_precision_delivers_the_same(power):
    network, problem = ct.UnrolledFPBCD.pretrained("robust"), fading(8, antennas=6, power=power, **NOISY)
    single, double = (criterion(network(each)).item() for each in (problem.to(torch.float32), problem))
    assert single == pytest.approx(double, rel=0.02)
