"""`check_solver` passes sound solvers, and names the fault of each unsound one."""

import dataclasses
import re

import numpy as np
import pytest
import torch
from torch import nn

import capatorch as ct
from capatorch.testing import check_solver
from capatorch.testing.scenes import ordinary_problem
from capatorch.testing.scorer import true_figures

MODELS = {
    "lone": {"threat": ct.Threat(collusion="none", cancels_interference=False)},
    "noise": {"artificial_noise": True, "objective": ct.objectives.MaxMin()},
    "floors": {"objective": ct.objectives.MinPower(1.0)},
}


class Regularised(nn.Module):
    """A sound module that is no `Solver`. The subclasses each break one thing."""

    def __init__(self):
        super().__init__()
        self.log_loading = nn.Parameter(torch.tensor(1.0))

    def loading(self, channels):
        return self.log_loading.exp()

    def precoder(self, problem):
        channels = problem.channels * (problem.power[:, None] / problem.noise).sqrt()[..., None]
        system = channels @ channels.mH + self.loading(channels) * torch.eye(channels.shape[-2])
        beams = torch.linalg.solve_ex(system, channels).result.mH
        beams = beams if problem.artificial_noise else beams[..., : problem.num_users]
        energy = torch.view_as_real(beams.resolve_conj()).square().sum((1, 2, 3))
        return beams * (problem.power / (energy + 1e-12)).sqrt()[:, None, None]

    def forward(self, problem):
        return ct.Solution.from_precoder(problem, self.precoder(problem))


class OverBudget(Regularised):
    def forward(self, problem):
        return super().forward(problem.replace(power=problem.power * 1.01, validate=False))


class Boastful(Regularised):
    def forward(self, problem):
        solution = super().forward(problem)
        return dataclasses.replace(solution, leakage=solution.leakage * 0.99)


class BatchMean(Regularised):
    def loading(self, channels):
        return super().loading(channels) * (1 + channels.abs().nanmean())


class RandomBatchMean(BatchMean):
    def loading(self, channels):
        return super().loading(channels) * (1 + torch.rand(()))


class Random(Regularised):
    def loading(self, channels):
        return super().loading(channels) * (1 + torch.rand(len(channels), 1, 1))


class RaisesOnNan(Regularised):
    def loading(self, channels):
        torch.linalg.cholesky(channels.detach() @ channels.detach().mH + torch.eye(5))
        return super().loading(channels)


class NormalisesEachBeam(Regularised):
    def precoder(self, problem):
        beams = super().precoder(problem)
        return beams / beams.norm(dim=1, keepdim=True)


class RootOfZero(Regularised):
    def loading(self, channels):
        return super().loading(channels) + (channels.real**2).sum((1, 2), keepdim=True).sqrt()


class DetachedGram(ct.Solver):
    def solve(self, problem):
        return torch.linalg.inv(problem.gram.detach() + torch.eye(5))[..., :3] / 10


class DetachedSnr(Regularised):
    def loading(self, channels):
        return super().loading(channels) * (1 + channels.detach().abs().square().sum((1, 2), keepdim=True))


class DetachedParameter(Regularised):
    def loading(self, channels):
        return self.log_loading.detach().exp()


class HalfDetachedParameter(Regularised):
    def loading(self, channels):
        return (self.log_loading + self.log_loading.detach()).exp()


class InNumpy(ct.Solver):
    def solve(self, problem):
        inverse = np.linalg.inv(problem.gram.numpy() + np.eye(problem.gram.shape[-1]))
        return torch.from_numpy(inverse[..., : problem.num_users])


class WritesInPlace(Regularised):
    def forward(self, problem):
        problem.noise *= 2
        return super().forward(problem)


@pytest.mark.parametrize(
    "build",
    [ct.MRT, ct.ZF, ct.RZF, ct.AcceleratedFP, ct.UnrolledFPBCD.pretrained, Regularised, Random],
    ids=lambda build: build.__name__,
)
def test_sound_solvers_pass(build):
    check_solver(build())


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_any_model(model):
    check_solver(Regularised(), ordinary_problem().replace(**model))


@pytest.mark.parametrize(
    "solver", [ct.NullSpaceNoise(), ct.AcceleratedFP(max_iterations=3)], ids=["null", "fp"]
)
def test_our_solvers_under_another_model(solver):
    check_solver(solver, ordinary_problem().replace(**MODELS["lone"], **MODELS["noise"]))


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_an_aperture_in_either_precision(dtype, device):
    check_solver(ct.RZF(), ct.Scenario(num_users=2, power=1e-3).sample(3, dtype=dtype, device=device))


@pytest.mark.parametrize(
    ("build", "check", "words"),
    [
        (OverBudget, "budget", "1.01 times its budget"),
        (Boastful, "true_rates", r"solution.leakage\[0, 0\] is"),
        (BatchMean, "batch_independence", "solved alone"),
        (RandomBatchMean, "batch_independence", "other samples get less power"),
        (RaisesOnNan, "batch_independence", "NaN channel in sample 0, it raises"),
        (NormalisesEachBeam, "degenerate_scenes", "a user without a path.*not finite"),
        (RootOfZero, "degenerate_scenes", "no paths at all: the gradient in the channels is not finite"),
        (DetachedGram, "gradients", "in the channels gives a slope"),
        (DetachedSnr, "gradients", "gives a slope"),
        (DetachedParameter, "gradients", "no gradient reaches the parameter log_loading"),
        (HalfDetachedParameter, "gradients", "in the parameters gives a slope"),
        (InNumpy, "gradients", "it raises RuntimeError"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_each_fault_is_named(build, check, words):
    with pytest.raises(AssertionError, match=re.compile(f"{check}: .*{words}", re.S)):
        check_solver(build())


def test_a_solver_outside_torch_passes_without_gradients():
    check_solver(InNumpy(), skip=["gradients"])


def test_scoring_under_the_wrong_model_is_caught():
    class PaperOnly(Regularised):
        def forward(self, problem):
            return super().forward(problem.replace(threat=ct.Threat(), validate=False))

    class HidesMissedFloors(Regularised):
        def forward(self, problem):
            solution = super().forward(problem)
            return dataclasses.replace(solution, status=solution.status % ct.Status.INFEASIBLE)

    with pytest.raises(AssertionError, match=r"true_rates: solution\.leakage"):
        check_solver(PaperOnly(), ordinary_problem().replace(**MODELS["lone"]))
    with pytest.raises(AssertionError, match="not INFEASIBLE"):
        check_solver(HidesMissedFloors(), ordinary_problem().replace(objective=ct.objectives.MinPower(50.0)))


@pytest.mark.parametrize(
    ("solver", "words"),
    [(nn.Identity(), "returns a Problem, not a Solution"), (WritesInPlace(), "changes problem.noise")],
)
def test_a_malformed_answer_is_named(solver, words):
    with pytest.raises(AssertionError, match=words):
        check_solver(solver)


def test_the_solver_and_the_random_stream_are_left_alone():
    solver, stream = Random(), torch.get_rng_state()
    check_solver(solver, skip="degenerate_scenes")
    assert solver.training and solver.log_loading.grad is None and solver.log_loading == 1
    assert torch.equal(torch.get_rng_state(), stream)


def test_wrong_arguments_are_named():
    with pytest.raises(TypeError, match="must be a torch module"):
        check_solver(ct.RZF)
    with pytest.raises(ValueError, match=r"skip.*gradients"):
        check_solver(ct.RZF(), skip=["gradient"])
    with pytest.raises(ValueError, match="at least 2 samples"):
        check_solver(ct.RZF(), ordinary_problem()[0])


def test_the_scorer_on_a_case_worked_by_hand():
    # The user hears a signal of 4 and noise of 1; each eavesdropper 1 and 1, the noise in opposite phase.
    channels, precoder = [[[2, 1]], [[1, 1], [1, -1]]], torch.eye(2)[None]
    for collusion, sinr in ("none", 1 / 2), ("all", 2):
        model = {"threat": ct.Threat(collusion=collusion), "artificial_noise": True}
        problem = ct.Problem.from_channels(*channels, power=[2.0], noise=1.0, **model)
        truth = true_figures(problem, ct.Solution.from_precoder(problem, precoder))
        assert truth["rates"].item() == pytest.approx(np.log2(1 + 4 / 2))
        assert truth["leakage"].item() == pytest.approx(np.log2(1 + sinr))
        assert truth["power"].item() == truth["artificial_noise_power"].item() == 1
