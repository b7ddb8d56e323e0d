"""What `Solver` does for a subclass."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from tests.solvers.helpers import from_matrix, gaussian, true_score


def matched(problem):
    return torch.eye(problem.gram.shape[-1], problem.num_users).to(problem.gram).expand(len(problem), -1, -1)


def solver_of(function):
    return type("Mine", (ct.Solver,), {"solve": lambda self, problem: function(problem)})()


def test_solve_gets_unit_scale_and_is_scaled_down_and_scored(device):
    def solve(problem):
        assert problem.batch_shape == (6,) and (problem.power == 1).all() and (problem.noise == 1).all()
        assert_close(problem.channels @ problem.channels.mH, problem.gram)
        return 100 * matched(problem)

    channels = gaussian(2, 3, 5, 8).to(device)
    solution = solver_of(solve)(from_matrix(channels, 3, 7.0, torch.linspace(1, 2, 5)), history=True)
    wssr, power = true_score(channels, solution)
    np.testing.assert_allclose(power, 7.0)
    np.testing.assert_allclose(solution.wssr.cpu(), wssr)
    assert solution.converged.all() and torch.equal(solution.history[..., 0], solution.wssr)


def test_a_precoder_returned_by_solve_is_kept_whole():
    precoder = gaussian(4, 8, 2) / 10
    solution = solver_of(lambda problem: ct.Solution.from_precoder(problem, precoder))(
        from_matrix(gaussian(4, 3, 8, seed=1), 2, 9.0, 0.5)
    )
    assert_close(solution.precoder(), 3 * precoder)
    assert_close(solution.wssr, ct.Solution.from_precoder(solution.problem, 3 * precoder).wssr)


def test_a_result_carries_status_and_a_warm_start_arrives_in_unit_scale():
    class Echo(ct.Solver):
        def solve(self, problem, warm_start=None):
            return ct.Result(warm_start, ct.Status.ITERATION_LIMIT, 7)

    problem = from_matrix(gaussian(3, 4, 6), 3, 5.0, 0.1)
    start = ct.ZF()(problem)
    solution = Echo()(problem, start)
    assert_close(solution.coefficients, start.coefficients)
    assert solution.status.tolist() == [1] * 3 and solution.iterations.tolist() == [7] * 3


def test_nan_fails_only_its_sample():
    spoil = torch.tensor([1, torch.nan, 1]).view(-1, 1, 1)
    solution = solver_of(lambda problem: matched(problem) * spoil)(from_matrix(gaussian(3, 4, 6), 3))
    assert solution.status.tolist() == [0, 4, 0] and solution.wssr.isnan().tolist() == [False, True, False]
    assert (solution.coefficients[1] == 0).all()


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda problem: None, "not NoneType"),
        (lambda problem: matched(problem).mT, r"Mine.solve returns must have shape"),
    ],
)
def test_a_wrong_answer_is_named(answer, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solver_of(answer)(from_matrix(gaussian(3, 4, 6), 3))


def test_a_lazy_layer_trains_after_a_trial_without_gradients():
    solver = solver_of(lambda problem: solver.layer(problem.gram.real) + matched(problem))
    solver.layer, problem = torch.nn.LazyLinear(3, dtype=torch.float64), from_matrix(gaussian(8, 3, 6), 3)
    with torch.no_grad():
        solver(problem)
    solver(problem).wssr.sum().backward()
    assert solver.layer.weight.grad.abs().sum() > 0


def test_a_chunk_that_runs_out_of_memory_is_halved():
    sizes = []

    def solve(problem):
        sizes.append(len(problem))
        if len(problem) > 3:
            raise torch.OutOfMemoryError
        return matched(problem)

    problem = from_matrix(gaussian(10, 4, 6), 3)
    assert_close(solver_of(solve)(problem).wssr, solver_of(matched)(problem).wssr)
    assert sizes == [10, 5, 3, 3, 3, 1]


def test_a_network_is_one_graph():
    """In single precision with one antenna, which also takes the way through double."""
    network, problem = ct.UnrolledFPBCD.pretrained(), from_matrix(gaussian(3, 2, 1).cfloat(), 1)
    with torch.no_grad():
        traced = torch.compile(network, fullgraph=True, backend="eager")(problem)
    assert_close(traced.wssr, network(problem).wssr)


def test_a_users_module_is_one_graph():
    def matched_filter(problem):
        return ct.Solution.from_precoder(problem, problem.channels[..., :2, :].mH)

    problem = from_matrix(gaussian(3, 3, 4), 2)
    traced = torch.compile(matched_filter, fullgraph=True, backend="eager")(problem)
    assert_close(traced.wssr, matched_filter(problem).wssr)


def test_a_solution_for_estimated_channels_counts_as_its_precoder():
    def design(problem):
        return ct.ZF()(ct.draw_estimate(problem, user_error=0.3, eavesdropper_error=0.3))

    channels = gaussian(3, 4, 6)
    problem = from_matrix(channels, 3, 1.0, 1.0)
    solution = solver_of(design)(problem)
    assert_close(solution.precoder(), design(problem).precoder())
    assert_close(solution.wssr, design(problem).evaluate(problem).wssr)


@torch.no_grad()
def test_changing_the_problem_in_place_changes_no_score():
    def solve(problem):
        problem.gram += torch.eye(4)
        problem.weights /= 3
        return torch.linalg.inv(problem.gram)[..., :3]

    channels = gaussian(2, 4, 6)
    problem = from_matrix(channels, 3).replace(weights=torch.ones(2, 3, dtype=torch.float64))
    solution = solver_of(solve)(problem)
    assert (problem.weights == 1).all()
    np.testing.assert_allclose(solution.wssr, true_score(channels, solution)[0])


@pytest.mark.parametrize(
    ("report", "message"),
    [
        ({"status": torch.zeros(3, 1)}, "the status of what Mine.solve returns has shape"),
        ({"status": torch.ones(3, dtype=torch.bool)}, "not booleans"),
        ({"iterations": torch.zeros(2)}, "the iterations of"),
        ({"history": torch.zeros(5, 3)}, r"must have shape \[3, T \+ 1\]"),
    ],
)
def test_a_wrong_report_is_named(report, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solver_of(lambda problem: ct.Result(matched(problem), **report))(from_matrix(gaussian(3, 4, 6), 3))


def test_one_failed_status_fails_every_sample():
    solver = solver_of(lambda problem: ct.Result(matched(problem), ct.Status.FAILED))
    assert solver(from_matrix(gaussian(3, 4, 6), 3)).wssr.isnan().all()


def test_without_iterations_the_objectives_history_is_its_value():
    problem = from_matrix(gaussian(3, 4, 6), 3).replace(objective=ct.objectives.MaxMin())
    solution = ct.RZF()(problem, history=True)
    assert torch.equal(solution.objective_history[:, 0], solution.value)


def test_a_subclass_that_would_drop_its_start_is_told():
    class Deaf(ct.AcceleratedFP):
        def solve(self, problem):
            return super().solve(problem)

    with pytest.raises(TypeError, match="must take warm_start"):
        Deaf(init=ct.RZF())(from_matrix(gaussian(3, 4, 6), 3))
