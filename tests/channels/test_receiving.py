"""Receivers with arrays, against point receivers and a dense NumPy integral."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import capatorch as ct
from tests.reference import physics

SIZE = {"width": 0.25, "height": 0.25, "frequency": 2.4e9}
APERTURE, GRID = ct.ContinuousAperture(**SIZE), ct.DiscreteArray.half_wavelength(**SIZE)
TURNED = {"normal": [0.3, 0, -1], "up": [0.2, 1, 0]}
DISH = ct.ContinuousAperture(width=0.2, height=0.3, frequency=2.4e9, **TURNED)
PAIR = ct.DiscreteArray([[-0.03, 0, 0], [0.03, 0.01, 0]], frequency=2.4e9, center=[9, 9, 9], **TURNED)
USERS, EAVESDROPPERS = torch.tensor([[0.3, 0.2, 3], [-2, 0, 5]]).double(), [[1.0, 1, 4]]
PATHS = {"scatterers": np.array([[2.0, -1, 2]]), "amplitudes": np.array([0.5j])}


def problem_on(array=APERTURE, users=USERS, eavesdroppers=EAVESDROPPERS, **options):
    return ct.Problem.from_positions(
        array, users, eavesdroppers, **{"power": 1e-2, "noise": 5.6e-3} | options
    )


def dense_channels(places, **paths):
    """[receivers, nodes of DISH, nodes of APERTURE], between orthonormal bases."""
    (sources, areas), (local, weights) = (
        physics.aperture_grid(array.width, array.height, 1.0, order=14) for array in (APERTURE, DISH)
    )
    axes = DISH.placement.axes().numpy()
    rows = [physics.responses(place + local @ axes, sources, 0.125, axes[1], **paths) for place in places]
    return np.stack(rows) * np.outer(weights, areas) ** 0.5


@pytest.mark.parametrize("paths", [{}, PATHS], ids=["line of sight", "scatterer"])
def test_the_modes_keep_the_singular_values_of_the_links(paths):
    wall = ct.Scatterers(*paths.values()) if paths else None
    problem = problem_on(user_array=DISH, eavesdropper_array=DISH, scatterers=wall)
    dense = dense_channels(np.array([*USERS.tolist(), *EAVESDROPPERS]), **paths)
    truth = np.linalg.svd(dense.reshape(-1, dense.shape[-1]), compute_uv=False) ** 2
    ours = torch.linalg.eigvalsh(problem.gram).flip(0).numpy()
    assert len(ours) < 75 and abs(ours - truth[: len(ours)]).max() < 1e-7 * truth[0]
    assert problem.mode_error().shape == (3,) and problem.mode_error().max() < 1e-8


def test_the_error_of_few_modes_is_the_power_that_they_miss():
    problem = problem_on(users=USERS[:1], eavesdroppers=None, user_array=DISH, user_antennas=3)
    missed = 1 - problem.gram.trace().real.item() / (abs(dense_channels(USERS[:1].numpy())) ** 2).sum()
    assert missed > 1e-5 and problem.mode_error().item() == pytest.approx(missed, rel=1e-3)
    assert problem_on(user_array=DISH, streams=30).user_antennas == 30


def test_a_discrete_array_is_its_antennas_around_each_position():
    problem, axes = problem_on(GRID, user_array=PAIR), PAIR.placement.axes()
    antennas = (USERS[:, None] + PAIR.positions @ axes).flatten(0, 1)
    points = problem_on(GRID, antennas, polarization=[*[axes[1].tolist()] * 4, [0, 1, 0]]).channels
    assert (problem.num_users, problem.user_antennas, problem.eavesdropper_antennas) == (2, 2, 1)
    assert torch.allclose(problem.channels, torch.cat([points[:4] * PAIR.element_area**0.5, points[4:]]))


def test_noise_in_watts_gives_an_isotropic_element_the_snr_of_a_point():
    array = ct.DiscreteArray.half_wavelength(**SIZE, coupling=ct.Coupling())
    element, levels = ct.DiscreteArray([[0, 0, 0]], frequency=2.4e9), {"power": "0 dBm", "noise": "-60 dBm"}
    assert torch.allclose(
        problem_on(array, user_array=element, **levels).snr, problem_on(array, **levels).snr
    )


def test_modes_depend_neither_on_the_batch_nor_on_how_the_receivers_got_there():
    options = {"user_array": DISH, "user_antennas": 12, "eavesdropper_array": PAIR}
    both = problem_on(users=torch.stack([USERS, USERS * 0.4]), **options)
    alone = [problem_on(users=users, **options) for users in (USERS, USERS * 0.4)]
    moved = replace(alone[0].links, positions=alone[1].links.positions)
    for gram, truth in (
        (ct.Problem.stack(alone).gram, both.gram),
        (moved.gram(), both.gram[1]),
        (both[0].links.gram(), both.gram[0]),
    ):
        assert physics.gram_error(gram.numpy(), truth.numpy()) < 1e-6
    with pytest.raises(ValueError, match="user_array"):
        ct.Problem.stack([alone[0], problem_on(**options | {"user_array": APERTURE})])


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_the_currents_give_the_rates_at_the_whole_apertures(dtype):
    problem = problem_on(user_array=DISH, eavesdropper_array=DISH, streams=2, power=0.1).to(dtype)
    solution = ct.RZF()(problem)
    sources, areas = physics.aperture_grid(0.25, 0.25, 1.0, order=14)
    currents = solution.currents(sources).numpy()
    fields = dense_channels(np.array([*USERS.tolist(), *EAVESDROPPERS])) @ (currents * areas[:, None] ** 0.5)

    def bits(block):
        return np.linalg.slogdet(np.eye(block.shape[1]) + block.conj().T @ block / 5.6e-3)[1] / np.log(2)

    tolerance = 1e-5 if dtype == torch.complex128 else 3e-3
    assert solution.rates[0].item() == pytest.approx(bits(fields[0]) - bits(fields[0][:, 2:]), abs=tolerance)
    assert solution.leakage[0].item() == pytest.approx(bits(fields[2][:, :2]), abs=tolerance)
    point = physics.responses(np.array([[1.0, 0, 6]]), sources, 0.125) @ (currents * areas[:, None])
    assert np.allclose(solution.field([[1, 0, 6]]).numpy(), point, rtol=tolerance)


def test_panels_share_the_modes_of_the_whole():
    panels = ct.Panels([ct.ContinuousAperture(**SIZE, center=[x, 0, 0]) for x in (-1, 1)])
    problem = problem_on(panels, USERS[1:], user_array=DISH)
    parts = sum(problem.links.on_panel(index).gram() for index in (0, 1))
    assert (
        physics.gram_error(parts.numpy(), problem.gram.numpy()) < 1e-9 and problem.mode_error().max() < 1e-8
    )


def test_the_gradient_of_a_capacity_in_the_position():
    def capacity(user):
        gram = problem_on(users=user, eavesdroppers=None, user_array=DISH, user_antennas=16).gram
        return torch.logdet(torch.eye(16) + gram).real

    assert torch.autograd.gradcheck(capacity, [USERS[:1].clone().requires_grad_()], eps=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("DiscreteArray or a ContinuousAperture", {"user_array": ct.FourierAperture(**SIZE)}),
        ("only at the transmitter", {"user_array": ct.ContinuousAperture(**SIZE, coupling=ct.Coupling())}),
        (
            "eavesdropper_array has frequency",
            {"eavesdropper_array": ct.DiscreteArray([[0, 0, 0]], frequency=1e9)},
        ),
        ("needs a user_array", {"user_antennas": 2}),
        ("has 2 antennas", {"user_array": PAIR, "user_antennas": 3}),
        ("streams", {"user_array": PAIR, "streams": 3}),
        ("over the limit of 256", {"user_array": GRID, "users": USERS.repeat(9, 1)}),
        ("too near", {"user_array": DISH, "users": [[0, 0, 1e-3]]}),
        ("users holds NaN", {"user_array": DISH, "users": [[0, 0, np.nan]]}),
        ("antennas of user_array must not lie", {"user_array": GRID, "users": [[0.2, 0, 0]]}),
    ],
)
def test_bad_input_is_named(message, options):
    with pytest.raises((ValueError, TypeError), match=message):
        problem_on(**options)
