"""Limits and floors, against closed forms and convex programmes."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch import constraints, objectives
from capatorch.constraints import Custom, PerAntenna, PerGroup, ReceivedPower, SecrecyRate
from tests.solvers.helpers import from_matrix, gaussian

TIGHT = ct.AcceleratedFP(tolerance=1e-7, max_iterations=300)
SIZE = {"width": 0.3, "height": 0.3, "frequency": 2.4e9}


def sent(solution):
    return torch.cat([solution.precoder(), solution.artificial_noise_precoder()], -1)


def test_one_user_gets_equal_gain_transmission_with_its_gradient():
    channels = gaussian(4, 1, 5)
    limits = torch.linspace(0.5, 2, 5, dtype=torch.float64, requires_grad=True)
    found = TIGHT(from_matrix(channels, 1, 100.0, constraints=[PerAntenna(limits)])).wssr
    expected = (1 + (channels[:, 0].abs() @ limits.sqrt()).square()).log2()
    assert_close(found, expected, rtol=1e-6, atol=0)
    slopes = [torch.autograd.grad(each.sum(), limits)[0] for each in (found, expected)]
    assert_close(*slopes, rtol=2e-3, atol=0)


def test_max_min_under_a_limit_for_each_station_is_the_cone_programmes():
    channels, limits = gaussian(3, 6), [1.0, 3.0]
    stations = PerGroup(limits, labels=[5, 5, 5, 9, 9, 9])
    sinr = (
        2 ** TIGHT(from_matrix(channels, 3, objective=objectives.MaxMin(), constraints=[stations])).value - 1
    )
    # The least common factor on the limits that reaches this SINR is 1 at the optimum.
    precoder, factor = cp.Variable((6, 3), complex=True), cp.Variable()
    fields = channels.numpy() @ precoder
    cones = [
        cp.norm(cp.hstack([fields[k], 1])) <= np.sqrt(1 + 1 / sinr.item()) * cp.real(fields[k, k])
        for k in range(3)
    ]
    cones += [cp.norm(precoder[3 * g : 3 * g + 3], "fro") <= factor * np.sqrt(limits[g]) for g in range(2)]
    assert cp.Problem(cp.Minimize(factor), cones).solve() == pytest.approx(1, abs=1e-4)


def test_one_user_under_limits_and_a_sensing_floor_reaches_the_semidefinite_bound():
    channels, target = gaussian(2, 4, seed=1), gaussian(1, 4, seed=2)
    need = 0.7 * target.abs().sum().item() ** 2
    bounds = [PerAntenna(1.0), ReceivedPower(channels=target, at_least=need)]
    solution = TIGHT(from_matrix(channels, 1, constraints=bounds))
    # Charnes and Cooper's transformation of (1 + SNR) / (1 + the eavesdropper's SNR).
    covariance, scale = cp.Variable((4, 4), hermitian=True), cp.Variable()
    user, leak, lit = (
        cp.real(row @ covariance @ row.conj()) for row in (*channels.numpy(), target[0].numpy())
    )
    rules = [covariance >> 0, scale + leak == 1, cp.real(cp.diag(covariance)) <= scale, lit >= need * scale]
    bound = np.log2(cp.Problem(cp.Maximize(scale + user), rules).solve(solver="SCS", eps=1e-8))
    assert solution.converged and solution.wssr.item() == pytest.approx(bound, rel=1e-3)
    assert solution.constraint_usage()[1].share.item() == pytest.approx(1, abs=1e-4)


def test_orthogonal_users_meet_a_floor_at_the_least_cost():
    floors = SecrecyRate([[0.0, 2.0], [0.0, 9.0]])
    channels = torch.tensor([[3.0, 0], [0, 1]], dtype=torch.complex128).expand(2, -1, -1)
    solution = TIGHT(from_matrix(channels, 2, 4.0, constraints=[floors]))
    assert solution.status.tolist() == [ct.Status.CONVERGED, ct.Status.INFEASIBLE]
    assert_close(solution.power[0], torch.tensor([1.0, 3.0]).double(), rtol=1e-5, atol=0)
    assert solution.constraint_usage()[0].met.tolist() == [True, False]


@pytest.mark.parametrize("model", [{}, {"threat": ct.Threat("none"), "artificial_noise": True}])
def test_a_limit_that_does_not_bind_changes_no_answer(model):
    problem = from_matrix(gaussian(3, 5, 4), 3, **model)
    slack = [PerAntenna([[10.0], [10.0], [1.0]]), SecrecyRate(0.0)]
    free, limited = ct.AcceleratedFP()(problem), ct.AcceleratedFP()(problem.replace(constraints=slack))
    assert_close(limited.secrecy_rates[:2], free.secrecy_rates[:2])
    assert limited.wssr[2] < free.wssr[2]


def test_a_users_own_constraint_is_read_in_the_callers_units():
    channels, probe = 1e-3 * gaussian(3, 4, 5), 1e-3 * gaussian(1, 5, seed=1)
    own = Custom(lambda precoder, fields: (probe @ precoder).abs().square().sum(-1), at_most=2e-6)
    problems = (
        from_matrix(channels, 3, 50.0, 1e-6, constraints=[each])
        for each in (own, ReceivedPower(channels=probe, at_most=2e-6))
    )
    found, expected = map(ct.AcceleratedFP(max_iterations=200), problems)
    assert found.constraint_usage()[0].met.all()
    assert_close(found.wssr, expected.wssr, rtol=5e-3, atol=0)


class Loud(ct.Solver):
    def solve(self, problem):
        return ct.PrecoderResult(100 * problem.channels[:, : problem.num_users].mH)


@pytest.mark.parametrize(
    "solver", [ct.MRT(), ct.ZF(), ct.WMMSE(), Loud()], ids=lambda each: type(each).__name__
)
def test_other_solvers_are_scaled_down_and_told_of_missed_floors(solver):
    probes = gaussian(2, 6, seed=1)
    bounds = [PerAntenna(0.5), ReceivedPower(channels=probes, at_most=[1.0, 2.0]), SecrecyRate(30.0)]
    solution = solver(from_matrix(gaussian(4, 4, 6), 3, constraints=bounds))
    loads = [
        sent(solution).abs().square().sum(2) / 0.5,
        (probes @ sent(solution)).abs().square().sum(2) / torch.tensor([1, 2]),
    ]
    assert_close(torch.cat(loads, 1).amax(1), torch.ones(4).double())
    assert_close([usage.share for usage in solution.constraint_usage()[:2]], loads)
    assert (solution.status == ct.Status.INFEASIBLE).all()


def test_a_protected_place_at_an_aperture_hears_no_more_than_its_limit():
    places = torch.tensor([[0.5, 1.0, 20.0], [-3.0, 0.0, 18.0]], dtype=torch.float64)
    free = ct.Scenario(num_users=3, num_eavesdroppers=1, power=1e-2).sample(3)
    problem = free.replace(constraints=[ReceivedPower(positions=places, at_most="0.001 V2/m2")])
    solution = ct.AcceleratedFP()(problem)
    heard = solution.field(places).abs().square().sum(2)
    assert (heard <= 1e-3 * (1 + 1e-6)).all()
    assert_close(solution.constraint_usage()[0].value, heard)
    assert (solution.wssr > 1.5 * ct.Solution.from_solution(problem, ct.AcceleratedFP()(free)).wssr).all()
    assert_close(solution[1].evaluate(free[1]).wssr, solution.wssr[1])


@pytest.mark.parametrize("build", [ct.ContinuousAperture, ct.DiscreteArray.half_wavelength])
def test_one_user_gets_each_panels_whole_limit(build):
    panels, user, limits = (
        [build(**SIZE, center=[x, 0, 0]) for x in (-3, 4)],
        [[1.0, 2.0, 12.0]],
        [1e-3, 4e-3],
    )
    problem = ct.Problem.from_positions(
        ct.Panels(panels), user, power=1.0, noise=0.1, constraints=[PerGroup(limits)]
    )
    alone = [
        ct.Problem.from_positions(each, user, power=p, noise=0.1).snr
        for each, p in zip(panels, limits, strict=True)
    ]
    solution = TIGHT(problem)
    assert_close(solution.wssr, (1 + sum(snr.sqrt() for snr in alone).square()).log2()[0], rtol=1e-6, atol=0)
    assert_close(solution.constraint_usage()[0].share, torch.ones(2).double(), rtol=1e-4, atol=0)


def test_constraints_follow_the_batch_and_their_config():
    bounds = [
        PerGroup([[1.0, 2.0], [3.0, 4.0]], [0, 1, 1]),
        ReceivedPower(channels=gaussian(1, 3), at_least=0.1),
    ]
    problem = from_matrix(gaussian(2, 2, 3), 2, constraints=bounds)
    assert ct.Problem.stack([problem[1], problem[0]]).constraints[0].power.tolist() == [[3, 4], [1, 2]]
    rebuilt = problem.replace(
        constraints=[constraints.from_config(each.config()) for each in problem.constraints]
    )
    assert_close(rebuilt.constraints[1].channels, problem.constraints[1].channels)
    with pytest.raises(ValueError, match="number of constraints"):
        ct.Problem.cat([problem, problem.replace(constraints=[])])


CHANNELS = from_matrix(gaussian(2, 3), 2)
GRAM = ct.Problem.from_gram(CHANNELS.gram, num_users=2, power=1.0, noise=1.0)
APERTURE = ct.Scenario().sample(1)


@pytest.mark.parametrize(
    ("problem", "build", "cause"),
    [
        (APERTURE, lambda: PerAntenna(1.0), "continuous.*DiscreteArray"),
        (GRAM, lambda: PerAntenna(1.0), "only a Gram matrix.*from_channels"),
        (CHANNELS, lambda: PerAntenna([1.0, 2.0]), "runs over antennas"),
        (CHANNELS, lambda: PerAntenna(0.0), "positive"),
        (CHANNELS, lambda: PerGroup(1.0, [0, 1]), "2 labels for 3 antennas"),
        (CHANNELS, lambda: PerGroup(1.0), "needs labels"),
        (CHANNELS, lambda: ReceivedPower(channels=[[1, 0, 0]], at_most=1.0, at_least=2.0), "above at_most"),
        (CHANNELS, lambda: ReceivedPower(positions=[[0, 0, 9]], at_most=1.0), "channels="),
        (APERTURE, lambda: ReceivedPower(channels=[[1, 0]], at_most=1.0), "positions="),
        (CHANNELS, lambda: SecrecyRate([1.0, 1.0, 1.0]), "runs over users"),
        (CHANNELS, lambda: Custom(lambda precoder, fields: fields, at_most=1.0), "real tensor"),
        (
            CHANNELS,
            lambda: Custom(lambda precoder, fields: fields.abs().sum((-2, -1)), at_most=[1, 2]),
            r"\[\.\.\., 1\]",
        ),
    ],
)
def test_bad_constraints_name_their_cause(problem, build, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ct.RZF()(problem.replace(constraints=[build()]))


def test_a_floor_that_is_met_counts_for_more_than_a_secure_user():
    """The eavesdropper hears the one user better everywhere, so max-min is worth nothing."""
    channels, target = torch.tensor([[1.0, 0], [2, 0]]).cdouble(), [[0.6, 0.8]]
    floor = ReceivedPower(channels=target, at_least=9.0)
    solution = ct.AcceleratedFP()(
        from_matrix(channels, 1, objective=objectives.MaxMin(), constraints=[floor])
    )
    assert solution.value == 0 and solution.status != ct.Status.INFEASIBLE


def test_a_subclass_keeps_each_drops_data_and_its_own_settings():
    class Lit(constraints.Constraint):
        batched = {"rows": 2}  # noqa: RUF012

        def __init__(self, rows, stream, at_most):
            super().__init__(at_most=at_most)
            self.rows, self.stream = rows, stream

        def measure(self, precoder, fields):
            return (self.rows @ precoder)[..., self.stream].abs().square()

    rows, problem = gaussian(2, 1, 3, seed=1), from_matrix(gaussian(2, 2, 3), 2)
    first, second, other = (
        problem[drop].replace(constraints=[Lit(rows[drop], stream, limit)])
        for drop, stream, limit in [(0, 0, 0.01), (1, 0, 0.02), (1, 1, 0.02)]
    )
    heard = (rows @ ct.AcceleratedFP()(ct.Problem.stack([first, second])).precoder())[:, 0, 0].abs().square()
    assert_close(heard, torch.tensor([0.01, 0.02]).double(), rtol=1e-2, atol=0)
    with pytest.raises(ValueError, match="differ in constraints"):
        ct.Problem.stack([first, other])
