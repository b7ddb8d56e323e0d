"""`UnrolledFPBCD` on the general iteration."""

import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch.nn.features import FEATURES
from capatorch.nn.general import GENERAL_FEATURES, SCOUTING_LAYERS
from tests.models.cases import MODELS
from tests.solvers.helpers import from_matrix, gaussian, shaken


def test_untrained_it_is_the_iteration():
    problem = from_matrix(gaussian(3, 5, 4), 2, **MODELS["sum"])
    layers = SCOUTING_LAYERS + 2
    expected = ct.AcceleratedFP(init="mrt", max_iterations=layers, tolerance=None)(problem, history=True)
    solution = ct.UnrolledFPBCD(layers, init="mrt")(problem, history=True)
    assert_close(solution.history, expected.history)
    assert (solution.iterations == layers).all()


def test_the_same_tweaks_fit_both_iterations_and_each_layer_learns():
    assert len(GENERAL_FEATURES) == len(FEATURES)
    network = shaken(ct.UnrolledFPBCD(4, tweaks="network", width=8))
    network(from_matrix(gaussian(6, 5, 4), 2, **MODELS["max_min"])).value.sum().backward()
    assert all(tweak.encode.weight.grad.abs().sum() > 0 for tweak in network.tweaks)


def test_a_file_keeps_the_iteration(tmp_path):
    network, problem = shaken(ct.UnrolledFPBCD(2, iteration="general")), from_matrix(gaussian(3, 5, 4), 2)
    network.save(tmp_path / "network.pt")
    assert torch.equal(ct.UnrolledFPBCD.load(tmp_path / "network.pt")(problem).wssr, network(problem).wssr)


def test_it_is_one_graph():
    network = ct.UnrolledFPBCD(1, init="search").requires_grad_(False)
    problem = from_matrix(gaussian(2, 5, 4), 2, **MODELS["sum"])
    assert_close(torch.compile(network, fullgraph=True, backend="eager")(problem).wssr, network(problem).wssr)


@pytest.mark.parametrize(
    ("threat", "noise"),
    [(ct.Threat(), False), (ct.Threat("none"), True), (ct.Threat([0, 0, 1], False), False)],
)
def test_the_shipped_network_uses_its_weights_and_is_near_convergence(threat, noise):
    problem = from_matrix(gaussian(24, 7, 6), 4, 100.0, threat=threat, artificial_noise=noise)
    network = ct.UnrolledFPBCD.pretrained("threats")
    learned = network(problem, history=True)
    # Its training gained nothing, so the weights show only in the way that it takes.
    assert (learned.history - network.untrained()(problem, history=True).history).abs().max() > 1e-5
    assert learned.wssr.mean() > 0.98 * ct.AcceleratedFP()(problem).wssr.mean()


def test_it_designs_for_uncertainty():
    errors = ct.uncertainty.ChannelError(user_variance=0.03, eavesdropper_variance=0.2)
    estimate, network = from_matrix(gaussian(4, 5, 4), 3, 100.0), ct.UnrolledFPBCD(4, iteration="general")
    aware = network(estimate.replace(uncertainty=errors)).delivered(300)
    assert aware.wssr.mean() > 1.05 * network(estimate).delivered(300, uncertainty=errors).wssr.mean()
