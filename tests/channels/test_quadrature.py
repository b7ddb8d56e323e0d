import numpy as np
import pytest
import torch

import capatorch as ct
from capatorch.channels.quadrature import needed_orders
from tests.channels.random_scenes import Scene, draw_scene, gram_error, reference_gram
from tests.reference import physics

pytestmark = pytest.mark.filterwarnings("ignore::capatorch.PlacementWarning")

APERTURES = [ct.ContinuousAperture, ct.FourierAperture]


def scene(receivers, width=0.5, height=0.5, frequency=2.4e9, polarization=None):
    return Scene(
        "", width, height, frequency, np.array(receivers, float), polarization, np.empty((0, 3)), np.empty(0)
    )


HARD_SCENES = {
    "a centimetre above": scene([[0.1, -0.05, 0.01], [3, 1, 20]]),
    "above a corner": scene([[0.25, 0.25, 0.01], [-0.25, -0.25, -0.02]]),
    "in the plane, on both sides": scene([[0.27, 0, 0], [-0.3, 0.1, 0], [0, 0.27, 0]]),
    "alone and very far": scene([[10, 20, 1e4]]),
    "in the null along y": scene([[0.01, 500, 0.01]]),
    "cross-polarised": scene([[0, 0, 300], [0.1, 0, 40]], polarization=np.array([1.0, 0, 0])),
    "off the end of a wire": scene([[0, 0.55, 0], [0, -0.7, 0.001]], width=0.005, height=1.0),
    "a long strip": scene([[1, 0, 0.05], [-30, 0, 2]], width=3.0, height=0.02, frequency=7.8e9),
    "one behind another": scene([[0, 0, 8], [0, 0, 900]]),
    "28 GHz": scene([[5, -5, 15], [-5, 5, 15], [0, 0, 1]], frequency=28e9),
}


@pytest.mark.parametrize("kind", APERTURES)
@pytest.mark.parametrize("name", HARD_SCENES)
def test_hard_scenes_meet_the_tolerance(name, kind):
    assert gram_error(HARD_SCENES[name], kind) < 1e-8


@pytest.mark.parametrize("kind", APERTURES)
def test_random_scenes_meet_the_tolerance(kind):
    assert max(gram_error(draw_scene(seed, max_wavelengths=15), kind) for seed in range(160)) < 1e-8


@pytest.mark.parametrize(
    "name", ["a centimetre above", "off the end of a wire", "in the plane, on both sides"]
)
def test_the_reference_has_converged(name):
    coarse, fine = (reference_gram(HARD_SCENES[name], ct.ContinuousAperture, order) for order in (16, 24))
    assert physics.gram_error(coarse, fine) < 1e-10


def test_the_papers_scene_meets_the_tolerance(device):
    problem = ct.Scenario().sample(60, seed=3, device=device)
    truth = [physics.continuous_gram(drop, 0.5, 0.5, 0.125) for drop in problem.links.positions.cpu().numpy()]
    assert physics.gram_error(problem.gram.cpu().numpy(), np.array(truth)) < 1e-8


@pytest.mark.parametrize(("frequency", "most"), [(2.4e9, 10.2), (7.8e9, 20), (15e9, 31), (28e9, 50)])
def test_the_papers_scene_wastes_no_points(frequency, most):
    positions = torch.cat(ct.Scenario().sample_positions(200), 1)
    assert needed_orders(positions, (0.5, 0.5), 2 * np.pi * frequency / 3e8, False).double().mean() < most


def test_an_order_set_by_hand_is_the_plain_gauss_legendre_rule():
    problem = ct.Scenario(frequency=7.8e9, order=10).sample(1)
    nodes, weights = (part / 4 for part in np.polynomial.legendre.leggauss(10))
    values = physics.responses(problem.links.positions[0].numpy(), physics.grid(nodes, nodes), 3e8 / 7.8e9)
    expected = (values * np.outer(weights, weights).ravel()) @ values.conj().T
    assert physics.gram_error(problem.gram[0].numpy(), expected) < 1e-11


@pytest.mark.parametrize("array", ["continuous", "fourier"])
def test_a_scene_does_not_depend_on_its_batch(array, device):
    problem = ct.Scenario(array=array, num_users=2, z_range=(0.2, 10)).sample(12, device=device)
    for index in range(12):
        alone = ct.Problem.from_positions(
            problem.links.array, problem.links.positions[index], power=1e-9, noise=1
        )
        assert physics.gram_error(alone.gram.cpu().numpy(), problem.gram[index].cpu().numpy()) < 1e-13
