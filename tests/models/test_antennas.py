"""Users with several antennas, against capacities and a plain NumPy scorer."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch.testing.scorer import true_figures
from tests.reference.wiretap import parallel_capacity
from tests.solvers.helpers import from_matrix, gaussian

TIGHT = ct.AcceleratedFP(tolerance=1e-8, max_iterations=300)


def rotated(gains, seed):
    """A channel with these power gains, whose right singular vectors are the same for every seed."""
    left, right = (torch.linalg.qr(gaussian(len(gains), len(gains), seed=each)).Q for each in (seed, 0))
    return left * torch.tensor(gains).sqrt() @ right


@pytest.mark.parametrize("power", [0.05, 3.0, 1e4])
def test_the_mimo_wiretap_capacity(power):
    """Where HᴴH and GᴴG commute, the channel is a set of parallel ones."""
    gains, leaks = [9.0, 4.0, 2.0, 1.0], [1.0, 0.5, 0.2, 3.0]
    capacity, powers = parallel_capacity(gains, leaks, power)
    solution = TIGHT(
        from_matrix(torch.cat([rotated(gains, 1), rotated(leaks, 2)]), 4, power, user_antennas=4)
    )
    assert solution.wssr.item() == pytest.approx(capacity, rel=1e-5)
    assert solution.active_streams().item() == (powers > 0).sum() == (1 if power < 1 else 3)


@pytest.mark.parametrize(
    "solver", [TIGHT, ct.ZF(), ct.WMMSE(tolerance=1e-10)], ids=lambda each: type(each).__name__
)
def test_one_user_gets_water_filling(solver):
    channels = gaussian(3, 5)
    gains = torch.linalg.svdvals(channels).square().numpy()
    expected, _ = parallel_capacity(gains, 0 * gains, 1.0)
    assert solver(from_matrix(channels, 3, 1.0, user_antennas=3)).wssr.item() == pytest.approx(
        expected, rel=1e-6
    )


@pytest.mark.parametrize("streams", [1, 2, 3])
@pytest.mark.parametrize("solver", [ct.AcceleratedFP, ct.MRT, ct.RZF, ct.ZF, ct.WMMSE, ct.NullSpaceNoise])
def test_rates_are_true_log_determinants(solver, streams):
    model = {"threat": ct.Threat("none", False), "artificial_noise": True, "eavesdropper_antennas": 2}
    problem = from_matrix(
        gaussian(2, 10, 11), 6, noise=[1.0, 2.0, 0.5, 3.0], user_antennas=3, streams=streams, **model
    )
    solution = solver()(problem)
    assert solution.precoder().shape == (2, 11, 2 * streams)
    for name, expected in true_figures(problem, solution).items():
        assert_close(getattr(solution, name), expected)
    assert_close(solution.evaluate(problem).wssr, solution.wssr)


def test_block_diagonalisation_reaches_nobody_else_or_says_so():
    channels = gaussian(2, 6, 7)
    fields = channels @ ct.ZF()(from_matrix(channels, 4, user_antennas=2)).precoder()
    assert fields[:, 2:, :2].abs().max() < 1e-8 and fields[:, [0, 1, 4, 5], 2:].abs().max() < 1e-8
    assert (
        ct.ZF()(from_matrix(channels[..., :4], 4, user_antennas=2)).status == ct.Status.NO_ZERO_FORCING
    ).all()


def test_wmmse_rises_to_a_point_that_the_general_iteration_keeps():
    problem = from_matrix(gaussian(3, 6, 5), 6, user_antennas=2, weights=[1.0, 2.0, 0.5])
    solution = ct.WMMSE(tolerance=1e-9, max_iterations=2000)(problem, history=True)
    assert (solution.objective_history.diff() > -1e-7).all() and solution.converged.all()
    assert_close(TIGHT(problem, solution).wssr, solution.wssr, rtol=1e-5, atol=0)
    ct.testing.check_solver(ct.WMMSE(max_iterations=3, tolerance=None), problem)


def test_the_receive_filters_have_the_least_error():
    channels, noise = gaussian(5, 4), torch.tensor([2.0, 2.0, 0.5, 0.5, 1.0], dtype=torch.float64)
    solution = ct.AcceleratedFP()(from_matrix(channels, 4, noise=noise, user_antennas=2))
    fields = channels[2:4] @ solution.precoder()
    assert_close(
        solution.receive_filters()[1],
        torch.linalg.solve(fields @ fields.mH + noise[2:4].diag(), fields[:, 2:]),
    )


def test_an_eavesdroppers_antennas_are_a_coalition():
    channels = gaussian(2, 6, 5)
    own = from_matrix(channels, 2, threat=ct.Threat("none"), eavesdropper_antennas=2)
    assert own.num_eavesdroppers == 2
    assert_close(
        ct.AcceleratedFP()(own).wssr,
        ct.AcceleratedFP()(from_matrix(channels, 2, threat=ct.Threat([0, 0, 1, 1]))).wssr,
    )


def test_the_search_chooses_streams_in_a_crowd():
    problem = from_matrix(gaussian(2, 6, 3), 6, 1e3, user_antennas=2)
    solution = ct.MultiStart(effort=1, max_iterations=40)(problem)
    assert solution.active_streams().sum(1).tolist() == [3, 3]
    assert (solution.wssr >= ct.WMMSE()(problem).wssr * (1 - 1e-4)).all()


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: from_matrix(gaussian(5, 4), 5, user_antennas=2), "5 rows, which do not divide"),
        (lambda: from_matrix(gaussian(4, 4), 4, user_antennas=2, streams=3), "a user has only 2"),
        (lambda: from_matrix(gaussian(4, 2), 4, user_antennas=4, streams=3), "transmitter has only 2"),
        (lambda: from_matrix(np.ones((260, 2)), 260, user_antennas=2), "limit of 256"),
        (
            lambda: ct.FPBCD()(from_matrix(gaussian(4, 4), 4, user_antennas=2)),
            "several antennas.*AcceleratedFP",
        ),
    ],
)
def test_bad_sizes_name_their_cause(attempt, cause):
    with pytest.raises(ValueError, match=cause):
        attempt()
