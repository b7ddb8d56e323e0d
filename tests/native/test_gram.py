"""Positions to Gram matrices in the kernel."""

from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from tests.native.helpers import compiled

APERTURE = {"width": 0.5, "height": 0.3, "frequency": 2.4e9}
USERS, EAVESDROPPERS = ct.Scenario(num_users=3, num_eavesdroppers=2, z_range=(0.3, 20.0)).sample_positions(7)


def gram(aperture, users=USERS, eavesdroppers=EAVESDROPPERS, **options):
    return ct.Problem.from_positions(aperture, users, eavesdroppers, power=1e-9, noise=1.0, **options).gram


@pytest.fixture
def switch_on(monkeypatch):
    monkeypatch.setattr("capatorch.channels.compiling.FEWEST_RESPONSES", 0.0)
    alive = []
    return lambda: alive.append(compiled(ct.RZF()))


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {}),
        ({"order": 3}, {}),
        ({"frequency": 28e9}, {"polarization": torch.tensor([1.0, 2.0, -0.5])}),
        ({"center": [4, 5, -6], "normal": [0.1, 0, 1], "up": [1, 1, 0]}, {}),
        ({}, {"scatterers": ct.Scatterers([[1.0, 2.0, 9.0]], [0.5j])}),
        ({}, {"users": USERS.float(), "eavesdroppers": EAVESDROPPERS.float()}),
    ],
    ids=["plain", "fixed order", "many strips", "placed", "scatterers", "single precision"],
)
def test_it_is_the_matrix_of_torch(switch_on, settings, options):
    aperture = ct.ContinuousAperture(**APERTURE | settings)
    expected = gram(aperture, **options)
    switch_on()
    with mock.patch.object(ct.ContinuousAperture, "_integrate", side_effect=AssertionError):
        ours = gram(aperture, **options)
    norms = expected.diagonal(dim1=1, dim2=2).real.sqrt()
    scale = norms[:, :, None] * norms[:, None]
    assert_close(
        ours / scale, expected / scale, rtol=0, atol=1e-11 if ours.dtype == torch.complex128 else 1e-5
    )


def test_a_bad_scene_changes_no_other_and_gradients_stay_with_torch(switch_on):
    switch_on()
    aperture, users = ct.ContinuousAperture(**APERTURE), USERS.clone()
    users[2, 1, 0] = torch.nan
    spoiled = gram(aperture, users, validate=False)
    assert spoiled[2, 1].isnan().all() and torch.equal(spoiled[3:], gram(aperture)[3:])
    assert gram(aperture, USERS.clone().requires_grad_()).requires_grad


def test_the_kernel_serves_only_while_a_compiled_solver_lives_and_no_subclass(switch_on):
    class Doubled(ct.ContinuousAperture):
        def _integrate(self, *arguments):
            return 2 * super()._integrate(*arguments)

    compiled(ct.RZF())
    with mock.patch("capatorch.channels.compiling._integrate", side_effect=AssertionError):
        plain = gram(ct.ContinuousAperture(**APERTURE))
    switch_on()
    assert_close(gram(Doubled(**APERTURE)), 2 * plain)
