import numpy as np
import pytest
import torch

import capatorch as ct
from capatorch.scenarios import ARRAY_KINDS, build_array
from tests.reference import physics

PAPER = {"width": 0.5, "height": 0.5, "frequency": 2.4e9}
SMALL = {"width": 0.3, "height": 0.2, "frequency": 2.4e9}
RECEIVERS = np.array([[1.0, -2, 6], [-0.5, 0.4, 1.5], [3, 1, 9]])
PATHS = {
    "polarization": np.array([[0.0, 2, 0], [1, 1, 0], [0.3, -1, 0.5]]),
    "scatterers": np.array([[2.0, 1, 3], [-1, -1, 4]]),
    "amplitudes": np.array([0.8 + 0.3j, -0.5j]),
}


def gram(array, positions, **options):
    return ct.Problem.from_positions(array, positions, power=1e-12, noise=1.0, **options).gram


@pytest.mark.parametrize("multipath", [False, True])
@pytest.mark.parametrize("kind", ARRAY_KINDS)
def test_every_array_matches_a_direct_sum(kind, multipath, device):
    array, paths, options = build_array(kind, **SMALL), PATHS if multipath else {}, {}
    if multipath:
        scatterers = ct.Scatterers(PATHS["scatterers"], PATHS["amplitudes"])
        options = {"polarization": PATHS["polarization"], "scatterers": scatterers}
    problem = ct.Problem.from_positions(
        array, torch.tensor(RECEIVERS, device=device), power=1e-6, noise=1, **options
    )
    if kind == "continuous":
        expected = physics.continuous_gram(RECEIVERS, 0.3, 0.2, 0.125, **paths)
    else:
        if kind == "fourier":
            channels = physics.fourier_channels(RECEIVERS, 0.3, 0.2, 0.125, **paths)
        else:
            channels = physics.discrete_channels(RECEIVERS, array.positions.numpy(), 0.125, **paths)
        np.testing.assert_allclose(problem.links.channels().cpu(), channels, atol=1e-8 * abs(channels).max())
        expected = channels @ channels.conj().T
    assert physics.gram_error(problem.gram.cpu().numpy(), expected) < 1e-8


@pytest.mark.parametrize("kind", ARRAY_KINDS)
@pytest.mark.parametrize("count", [0, 2])
def test_absent_or_mute_scatterers_leave_the_line_of_sight(kind, count):
    array, scatterers = build_array(kind, **SMALL), ct.Scatterers(PATHS["scatterers"][:count], 0.0)
    assert (
        physics.gram_error(
            gram(array, RECEIVERS, scatterers=scatterers).numpy(), gram(array, RECEIVERS).numpy()
        )
        < 1e-8
    )


@pytest.mark.parametrize("kind", ["continuous", "fourier", "discrete"])
def test_gradients_in_positions_polarisation_and_scatterers(kind, device):
    array = build_array(kind, width=0.1, height=0.12, frequency=2.4e9, order=5)

    def multipath(positions, polarization, places, amplitudes):
        return gram(array, positions, polarization=polarization, scatterers=ct.Scatterers(places, amplitudes))

    inputs = [
        torch.tensor(part[:2], device=device, requires_grad=True) for part in (RECEIVERS, *PATHS.values())
    ]
    assert torch.autograd.gradcheck(multipath, inputs, fast_mode=True)
    assert torch.autograd.gradcheck(lambda positions: gram(array, positions), inputs[:1], atol=1e-4)
    assert torch.autograd.gradgradcheck(lambda positions: gram(array, positions), inputs[:1], fast_mode=True)


def test_gradients_pass_through_groups_of_different_order(device):
    positions = torch.tensor([[[0, 0, 20.0], [1, 2, 9]], [[0, 0.1, 0.3], [4, 0, 5]]], device=device).double()
    array = ct.ContinuousAperture(**SMALL)
    assert torch.autograd.gradcheck(lambda r: gram(array, r), positions.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("kind", ["continuous", "fourier", "discrete"])
@pytest.mark.parametrize("num_scatterers", [0, 2])
def test_single_precision_holds_at_28_ghz(kind, num_scatterers, device):
    scenario = ct.Scenario(
        array=kind, frequency=28e9, num_scatterers=num_scatterers, scatterer_cross_section=100
    )
    single = scenario.sample(2, dtype=torch.complex64, device=device)
    assert single.dtype == torch.complex64
    assert (
        physics.gram_error(single.gram.cpu().numpy(), single.to(torch.complex128).gram.cpu().numpy()) < 1e-5
    )


@pytest.mark.filterwarnings("ignore::capatorch.PrecisionWarning")
def test_single_precision_holds_for_antennas_far_from_the_origin():
    antennas = np.random.default_rng(0).uniform(-0.1, 0.1, (16, 3)) + np.array([300, 0, 25])
    receivers = np.array([[0, 0, 0], [250, 30, 1.5]], np.float32)
    channels = physics.discrete_channels(receivers.astype(float), antennas, 3e8 / 28e9)
    actual = gram(ct.DiscreteArray(antennas, frequency=28e9), receivers).numpy()
    assert physics.gram_error(actual, channels @ channels.conj().T) < 1e-6


@pytest.mark.parametrize(("frequency", "count"), [(2.4e9, 81), (7.8e9, 729), (15e9, 2601)])
def test_the_papers_numbers_of_fourier_bases(frequency, count):
    assert ct.FourierAperture(width=0.5, height=0.5, frequency=frequency).num_ports == count


def test_the_exact_speed_of_light_adds_bases_and_antennas():
    assert ct.FourierAperture(**PAPER, speed_of_light=299_792_458).num_ports == 121
    assert ct.DiscreteArray.half_wavelength(**PAPER, speed_of_light=299_792_458).num_ports == 81


@pytest.mark.parametrize("frequency", [1e9, 3e9, 7.8e9, 28e9])
def test_whole_numbers_of_wavelengths_survive_rounding(frequency):
    for steps in range(1, 40):
        size = {"width": steps * 3e8 / frequency, "height": 3e8 / frequency, "frequency": frequency}
        assert ct.FourierAperture(**size).num_ports == (2 * steps + 1) * 3
        for layout in ("paper", "cells"):
            assert ct.DiscreteArray.half_wavelength(**size, layout=layout).num_ports == 4 * steps


@pytest.mark.parametrize(("layout", "counts", "start"), [("paper", (5, 4), 0), ("cells", (4, 3), 0.5)])
def test_half_wavelength_layouts(layout, counts, start):
    x, y = ((np.arange(n) + start) * 0.0625 - side / 2 for n, side in zip(counts, (0.3, 0.2), strict=True))
    actual = ct.DiscreteArray.half_wavelength(**SMALL, layout=layout).positions
    np.testing.assert_allclose(actual, physics.grid(x, y), atol=1e-15)


def test_fourier_truncation_only_loses_energy():
    lost = gram(ct.ContinuousAperture(**PAPER), RECEIVERS) - gram(ct.FourierAperture(**PAPER), RECEIVERS)
    assert torch.linalg.eigvalsh(lost).min() > 0


def test_impedance_and_element_area_scale_the_gram_matrix():
    def one_antenna(**options):
        return gram(ct.DiscreteArray([[0, 0, 0]], frequency=3e8, **options), [[0, 0, 2]]).item()

    assert one_antenna(element_area=3.0, impedance=8.0) == pytest.approx(3 * (8 / (2 * 2)) ** 2)


def test_autocast_does_not_touch_the_gram_matrix(device):
    expected = ct.Scenario().sample(2, dtype=torch.complex64, device=device).gram
    with torch.autocast(device.type, torch.bfloat16):
        assert torch.equal(ct.Scenario().sample(2, dtype=torch.complex64, device=device).gram, expected)


@pytest.mark.parametrize(
    "make", [ct.ContinuousAperture, ct.FourierAperture, ct.DiscreteArray.half_wavelength]
)
@pytest.mark.parametrize("name", ["width", "height", "frequency", "speed_of_light", "impedance"])
@pytest.mark.parametrize("value", [0, -1.0, np.nan, np.inf, "2.4e9"])
def test_bad_dimensions_are_named(make, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        make(**PAPER | {name: value})


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("order", lambda: ct.ContinuousAperture(**PAPER, order=0)),
        ("order", lambda: ct.ContinuousAperture(**PAPER, order=2.5)),
        ("layout", lambda: ct.DiscreteArray.half_wavelength(**PAPER, layout="hexagonal")),
        ("width", lambda: ct.DiscreteArray.half_wavelength(**PAPER | {"width": 0.01}, layout="cells")),
        ("positions", lambda: ct.DiscreteArray([[0, 0]], frequency=1e9)),
        ("positions", lambda: ct.DiscreteArray([[0, 0, np.nan]], frequency=1e9)),
        ("positions", lambda: ct.Scatterers([1, 2, 3], 1.0)),
        ("amplitudes", lambda: ct.Scatterers([[1, 2, 3]], [1.0, 2.0])),
    ],
)
def test_other_bad_arguments_are_named(name, make):
    with pytest.raises((ValueError, TypeError), match=name):
        make()


@pytest.mark.parametrize("kind", ["continuous", "fourier", "discrete"])
def test_work_in_chunks_is_the_same_with_and_without_gradients(kind, device):
    array = build_array(kind, **PAPER)
    positions = ct.Scenario().sample_positions(300)[0].to(device)
    plain, tracked = gram(array, positions), gram(array, positions.requires_grad_())
    torch.testing.assert_close(plain, tracked)
    torch.testing.assert_close(plain[-1], gram(array, positions[-1]))
    assert (torch.autograd.grad(tracked.real.sum(), positions)[0] != 0).all()


@pytest.mark.parametrize("kind", ARRAY_KINDS)
def test_a_frequency_in_gigahertz_is_refused(kind):
    with pytest.raises(ValueError, match="read in Hz"):
        ct.Scenario(array=kind, frequency=28)


def test_a_low_frequency_is_fine_in_the_callers_own_units():
    assert ct.ContinuousAperture(width=4, height=4, frequency=1, speed_of_light=1).wavelength == 1


@pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore::DeprecationWarning")
def test_forward_derivatives_and_vmap_pass_through_the_integral():
    array, positions = ct.ContinuousAperture(**SMALL, order=60), torch.tensor(RECEIVERS)

    def integrate(places):
        return gram(array, places, validate=False)

    step = 1e-6 * torch.ones_like(positions)
    slope = torch.func.jvp(integrate, (positions,), (step,))[1]
    torch.testing.assert_close(slope, (integrate(positions + step) - integrate(positions - step)) / 2)
    torch.testing.assert_close(torch.func.vmap(integrate)(positions[None])[0], integrate(positions))
