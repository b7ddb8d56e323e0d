import numpy as np
import pytest
import torch
from matplotlib import pyplot

import capatorch as ct
from capatorch.plots import plot_convergence, plot_currents, plot_rates, plot_received_power

# On pixel centres of VIEW, and not symmetric, so that a swapped or flipped axis shows.
USERS = [[-3.0, 2.0, 20.0], [4.0, 1.0, 20.0]]
EAVESDROPPERS = [[1.0, -4.0, 20.0]]
VIEW = {"extent": (-5.5, 5.5, -5.5, 5.5), "resolution": 11}
SIZE = {"width": 0.5, "height": 0.3, "frequency": 2.4e9}
ARRAYS = [ct.ContinuousAperture(**SIZE), ct.FourierAperture(**SIZE), ct.DiscreteArray.half_wavelength(**SIZE)]
PLOTS = [plot_convergence, plot_currents, plot_rates, plot_received_power]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def scene(array=ARRAYS[0], users=USERS, eavesdroppers=EAVESDROPPERS, **options):
    return ct.Problem.from_positions(
        array, users, eavesdroppers, **{"power": 1e-3, "noise": 5.6e-3} | options
    )


def pixel(ax, x, y):
    image = ax.images[0]
    left, right, bottom, top = image.get_extent()
    rows, columns = image.get_array().shape
    assert image.origin == "lower"
    return image.get_array()[
        int((y - bottom) / (top - bottom) * rows), int((x - left) / (right - left) * columns)
    ]


@pytest.mark.parametrize("array", ARRAYS, ids=repr)
def test_received_power_shows_the_snr_at_the_user_and_nulls_elsewhere(array, device):
    solution = ct.ZF()(scene(array).to(device))
    ax = plot_received_power(solution, user=0, **VIEW)
    assert pixel(ax, -3, 2) == pytest.approx(10 * np.log10(2 ** solution.rates[0].item() - 1), abs=1e-5)
    assert pixel(ax, 4, 1) < -80
    assert pixel(ax, 1, -4) < -80
    assert [marks.get_offsets().tolist() for marks in ax.collections] == [[[-3, 2], [4, 1]], [[1, -4]]]


def test_all_streams_add_up():
    solution = ct.MRT()(scene())
    first, second, both = (
        10 ** (plot_received_power(solution, user=user, **VIEW).images[0].get_array() / 10)
        for user in (0, 1, None)
    )
    np.testing.assert_allclose(first + second, both)


def test_a_receiver_off_the_plane_is_marked_in_its_null():
    solution = ct.ZF()(scene(eavesdroppers=[[1.5, -6.0, 30.0]]))
    ax = plot_received_power(solution, offset=20, **VIEW)
    np.testing.assert_allclose(ax.collections[1].get_offsets(), [[1, -4]])
    assert pixel(ax, 1, -4) < pixel(ax, -3, 2) - 25


def test_a_plane_through_the_aperture_leaves_it_blank():
    solution = ct.ZF()(scene(users=[[-3.0, 0.0, 4.0]], eavesdroppers=[[2.0, 0.0, 5.0]]))
    ax = plot_received_power(solution, plane="xz", **VIEW)
    assert pixel(ax, 0, 0) is np.ma.masked
    assert pixel(ax, 2, 5) < -80 < pixel(ax, -3, 4)


@pytest.mark.parametrize("array", ARRAYS[:2], ids=repr)
def test_drawn_amplitudes_integrate_to_the_power(array, device):
    solution = ct.RZF()(scene(array).to(device))
    axes = plot_currents(solution, users=[1])
    drawn = np.mean((axes[0, 0].images[0].get_array() / 1e3) ** 2) * 0.5 * 0.3
    assert drawn == pytest.approx(solution.power[1].item(), rel=2e-3)


def test_drawn_phase_steers_towards_the_user():
    axes = plot_currents(ct.MRT()(scene(users=[[30.0, 0.0, 400.0]], eavesdroppers=None)))
    phase = np.unwrap(axes[1, 0].images[0].get_array(), axis=1)
    slope = np.diff(phase, axis=1).mean() * 64 / 0.5
    assert abs(slope) == pytest.approx(2 * np.pi / 0.125 * 30 / np.hypot(30, 400), rel=1e-3)


def test_a_discrete_array_shows_each_antenna():
    solution = ct.RZF()(scene(ARRAYS[2]))
    marks = plot_currents(solution)[0, 1].collections[0]
    np.testing.assert_allclose(marks.get_offsets(), ARRAYS[2].positions[:, :2])
    assert np.sum((marks.get_array() / 1e3) ** 2) == pytest.approx(solution.power[1].item())


def test_bars_are_rates_then_leakage():
    solution = ct.MRT()(scene())
    heights = [bar.get_height() for bar in plot_rates(solution).patches]
    assert heights == pytest.approx(solution.rates.tolist() + solution.leakage.tolist())


def test_convergence_runs_from_the_start_to_each_samples_own_end():
    problem = ct.Scenario(num_users=3).sample(4)
    solution = ct.FPBCD(init="mrt")(problem, history=True)
    quickest = int(solution.iterations.argmin())
    line = plot_convergence(solution[quickest]).lines[0].get_ydata()
    assert len(line) == solution.iterations[quickest] + 1 < solution.history.shape[1]
    assert line[0] == pytest.approx(ct.MRT()(problem).wssr[quickest].item())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", PLOTS)
def test_single_precision_gradients_silence_and_a_lone_user_draw(plot):
    users = torch.tensor(USERS[:1], requires_grad=True)
    for weights in (1.0, 0.0):
        solution = ct.FPBCD()(scene(users=users, eavesdroppers=None, weights=weights), history=True)
        np.ravel(plot(solution))[0].figure.canvas.draw()


@pytest.mark.parametrize("plot", PLOTS)
def test_given_axes_are_used_and_returned(plot):
    figure, grid = pyplot.subplots(2, 2)
    given = grid if plot is plot_currents else grid[0, 0]
    assert np.all(plot(ct.MRT()(scene(), history=True), given) == given)
    assert pyplot.get_fignums() == [figure.number]


@pytest.mark.parametrize("plot", PLOTS)
def test_a_batch_is_refused(plot):
    with pytest.raises(ValueError, match=r"solution\[0\]"):
        plot(ct.MRT()(ct.Scenario().sample(2)))


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plot_convergence, {}, "history=True"),
        (plot_currents, {"users": [2]}, "no user 2"),
        (plot_currents, {"users": []}, "empty"),
        (plot_currents, {"axes": [None]}, r"shape \[2, 2\]"),
        (plot_received_power, {"plane": "zx"}, "plane"),
        (plot_received_power, {"extent": (1, -1, 0, 1)}, "lower end"),
        (plot_received_power, {"offset": float("nan")}, "offset"),
        (plot_received_power, {"resolution": 10**6}, "resolution"),
        (plot_received_power, {"offset": 0, "extent": (0, 0.1, 0, 0.1)}, "wavelength"),
    ],
)
def test_bad_options_are_named_and_open_no_figure(plot, options, message):
    with pytest.raises(ValueError, match=message):
        plot(ct.MRT()(scene()), **options)
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("plot", [plot_currents, plot_received_power])
def test_maps_need_positions(plot):
    with pytest.raises(TypeError, match="from_positions"):
        plot(ct.MRT()(ct.FadingScenario().sample(1)[0]))


def with_noise(problem):
    """ZF with half the budget, and the rest as noise at the eavesdropper that nulls the users."""
    problem = problem.replace(artificial_noise=True)
    beams = torch.linalg.inv(problem.gram)
    shares = problem.power * torch.tensor([0.25, 0.25, 0.5])
    return ct.Solution.from_coefficients(problem, beams * (shares / beams.diagonal().real).sqrt())


@pytest.mark.parametrize("array", ARRAYS, ids=repr)
def test_artificial_noise_is_drawn_where_it_goes(array):
    solution = with_noise(scene(array))
    ax = plot_received_power(solution, artificial_noise=True, **VIEW)
    heard = (solution.problem.gram @ solution.artificial_noise_coefficients)[2].abs().item() ** 2
    assert pixel(ax, 1, -4) == pytest.approx(10 * np.log10(heard / 5.6e-3), abs=1e-5)
    assert max(pixel(ax, -3, 2), pixel(ax, 4, 1)) < -80
    assert plot_rates(solution).get_title().endswith("50 % of the power as noise")
    (top,), _ = plot_currents(solution, artificial_noise=True)
    drawn, area = (top.images[0], 0.15 / 64**2) if top.images else (top.collections[0], 1)
    assert ((drawn.get_array() / 1e3) ** 2).sum() * area == pytest.approx(5e-4, rel=0.01)


@pytest.mark.parametrize("plot", [plot_currents, plot_received_power])
def test_absent_artificial_noise_is_not_drawn_as_a_blank(plot):
    with pytest.raises(ValueError, match="its problem allows none"):
        plot(ct.ZF()(scene()), artificial_noise=True)


@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_pictures_follow_a_standing_array_at_map_coordinates(dtype):
    center = np.array([448_251.3, 5_411_932.8, 30])
    array = ct.ContinuousAperture(**SIZE, center=center, normal=[1, 0, 0], up=[0, 0, 1])
    far = [[1.5, -6.0, 30.0]]
    users, eavesdroppers = (np.array(points)[:, [2, 0, 1]] + center for points in (USERS, far))
    home, away = ct.MRT()(scene(eavesdroppers=far)), ct.MRT()(scene(array, users, eavesdroppers).to(dtype))
    extent = np.repeat(center[1:], 2) + VIEW["extent"]
    ax = plot_received_power(away, plane="yz", offset=center[0] + 20, extent=extent, resolution=11)
    expected = plot_received_power(home, offset=20, **VIEW)
    np.testing.assert_allclose(ax.images[0].get_array(), expected.images[0].get_array(), atol=1e-2)
    np.testing.assert_allclose(ax.collections[-1].get_offsets() - center[1:], [[1, -4]], atol=1e-6)
    amplitudes = (plot_currents(s, resolution=4)[0, 0].images[0].get_array() for s in (home, away))
    np.testing.assert_allclose(*amplitudes, rtol=1e-4)


def test_panels_get_their_own_rows_and_marks():
    size = {"width": 0.25, "height": 0.25, "frequency": 2.4e9, "coupling": ct.Coupling()}
    panels = [ct.DiscreteArray.half_wavelength(**size, center=[-2, 0, 0]), ct.ContinuousAperture(**size)]
    problem = ct.Problem.from_positions(ct.Panels(panels), [[1, 0, 9]], power="0 dBm", noise="-50 dBm")
    solution = ct.MRT()(problem)
    axes = plot_currents(solution, resolution=5)
    assert axes.shape == (4, 1) and plot_currents(solution, panel=1, resolution=5).shape == (2, 1)
    assert np.allclose(
        axes[0, 0].collections[0].get_array(), 1e3 * solution.antenna_currents(panel=0).abs()[:, 0]
    )
    assert axes[2, 0].images[0].get_array()[2, 2] == pytest.approx(
        1e3 * solution.currents([[0, 0, 0]]).abs().item()
    )
    ax = plot_received_power(solution, plane="xz", extent=(-4, 4, -1, 11), resolution=4)
    assert ax.collections[0].get_offsets().tolist() == [[-2, 0], [0, 0]]


def test_a_user_with_an_aperture_shows_all_its_streams():
    aperture = ct.ContinuousAperture(width=0.25, height=0.25, frequency=2.4e9)
    users = [[0, 0, 2], [2, 0, 2]]
    solution = ct.RZF()(
        ct.Problem.from_positions(aperture, users, power=1e-3, noise=1e-3, user_array=aperture, streams=2)
    )
    titles = [ax.get_title() for ax in plot_currents(solution, users=[1], resolution=4)[0]]
    assert titles == ["User 1, stream 0", "User 1, stream 1"]
    ax = plot_received_power(solution, user=1, extent=(0.5, 3.5, -1.5, 1.5), resolution=3)
    power = solution.field(users[1:])[0, 2:].abs().square().sum().item() * 0.25**2
    assert ax.images[0].get_array()[1, 1] == pytest.approx(10 * np.log10(power / 1e-3), abs=1e-4)
