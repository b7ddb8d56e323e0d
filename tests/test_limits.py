import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import capatorch as ct
from capatorch import limits

PAPER = {"width": 0.5, "height": 0.5, "frequency": 2.4e9}
HUGE = {"width": 100, "height": 100, "frequency": 28e9}
APERTURE = ct.ContinuousAperture(**PAPER)
BUDGET = {"power": 1e-9, "noise": 1.0}
MEGABYTE = 2**20


class AllocationCap(TorchDispatchMode):
    """Fails on any tensor whose storage is over `most` bytes."""

    def __init__(self, most):
        super().__init__()
        self.most = most

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            assert result.untyped_storage().nbytes() <= self.most, function
        return result


def ones(*shape):
    """A tensor of any size that takes no memory."""
    return torch.ones((), dtype=torch.float64).expand(shape)


def from_positions(*arguments, **options):
    return ct.Problem.from_positions(*arguments, **BUDGET, **options)


def solved(drops):
    return ct.MRT()(ct.Scenario().sample(1))[[0] * drops]


OVER_THE_LIMIT = [
    ("users and eavesdroppers", lambda: from_positions(APERTURE, ones(10**9, 3))),
    ("users and eavesdroppers", lambda: ct.Problem.from_channels(ones(200, 4), ones(57, 4), **BUDGET)),
    ("users and eavesdroppers", lambda: ct.Problem.from_gram(ones(10**5, 10**5), num_users=1, **BUDGET)),
    ("users and eavesdroppers", lambda: ct.Scenario(num_users=10**9)),
    ("users and eavesdroppers", lambda: ct.with_sigma_points(ct.Scenario(num_eavesdroppers=42).sample(1), 1)),
    ("Gram matrix entries", lambda: from_positions(APERTURE, ones(10**5, 1, 8, 3), ones(10**5, 3, 3))),
    ("Gram matrix entries", lambda: ct.Scenario().sample(10**10)),
    ("Gram matrix entries", lambda: ct.Scenario().sample(1).replace(power=ones(10**10))),
    ("channel entries", lambda: ct.Problem.from_channels(ones(10**4, 2, 10**5), **BUDGET)),
    (
        "channel entries",
        lambda: ct.Problem.stack([ct.Problem.from_channels(ones(1, 10**5), **BUDGET)] * 10**4),
    ),
    (
        "Gram matrix entries",
        lambda: ct.Problem.cat([ct.Scenario().sample(1).replace(power=ones(10**4))] * 10**3),
    ),
    ("channel entries", lambda: solved(1).currents(ones(10**9, 2))),
    ("channel entries", lambda: solved(1).field(ones(10**9, 3))),
    ("antennas", lambda: ct.Problem.from_channels(ones(2, 2**20 + 1), **BUDGET)),
    ("channel entries", lambda: ct.FadingScenario(num_antennas=10**6).sample(10**5)),
    ("channel entries", lambda: ct.Scenario(num_scatterers=256).sample(10**6)),
    ("channel entries", lambda: solved(1000).currents(ones(10**5, 2))),
    ("channel entries", lambda: solved(1000).field(ones(10**5, 3))),
    ("scatterers", lambda: ct.Scatterers(ones(10**9, 3), 1.0)),
    ("scatterers", lambda: ct.Scenario(num_scatterers=10**9)),
    ("antennas", lambda: ct.DiscreteArray.half_wavelength(**HUGE)),
    ("antennas", lambda: ct.DiscreteArray(ones(10**10, 3), frequency=1e9)),
    ("Fourier bases", lambda: from_positions(ct.FourierAperture(**HUGE), [[0, 0, 50]])),
    ("quadrature order", lambda: ct.ContinuousAperture(**PAPER, order=10**6)),
    ("quadrature points", lambda: ct.ContinuousAperture(**PAPER, order=5000)),
    ("quadrature order", lambda: from_positions(ct.ContinuousAperture(**HUGE), [[40, 0, 50], [-40, 0, 50]])),
    ("quadrature points", lambda: from_positions(APERTURE, [[0, 0, 1e-3]])),
]


@pytest.mark.parametrize(("what", "attempt"), OVER_THE_LIMIT)
def test_limits_are_refused_before_memory_is_taken(what, attempt):
    with AllocationCap(8 * MEGABYTE), pytest.raises(ValueError, match=f"{what}.* over the limit"):
        attempt()


def test_the_most_receivers_and_scatterers_are_accepted():
    scenario = ct.Scenario(num_users=limits.MAX_RECEIVERS - 3, num_scatterers=limits.MAX_SCATTERERS)
    assert scenario.sample(1).gram.isfinite().all()


@pytest.mark.parametrize("array", ["continuous", "fourier", "discrete"])
def test_working_memory_does_not_grow_with_the_batch(array):
    with AllocationCap(2 * MEGABYTE):
        ct.Scenario(array=array, frequency=28e9).sample(12)


def test_a_near_receiver_is_integrated_in_strips():
    with AllocationCap(2 * MEGABYTE):
        from_positions(APERTURE, [[0, 0, 0.01]] * 8)
