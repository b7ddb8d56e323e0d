import numpy as np
import pytest
import torch

import capatorch as ct
from capatorch.training.losses import current_distance, relative_wssr, served_mismatch
from tests.training.small_runs import small_data, small_module


@pytest.fixture
def problem(device):
    return ct.FadingScenario(num_users=3, num_antennas=8).sample(4, device=device)


def test_distance_is_that_of_the_precoders_at_the_best_phases(problem):
    ours, theirs = ct.MRT()(problem), ct.RZF()(problem)
    turns = np.exp(2j * np.pi * np.linspace(0, 1, 4000))[:, None, None, None]
    gaps = np.abs(ours.precoder().cpu().numpy() - turns * theirs.precoder().cpu().numpy()) ** 2
    expected = gaps.sum(-2).min(0).sum(-1) / problem.power.cpu().numpy()
    distance = current_distance(ours, theirs)
    np.testing.assert_allclose(distance.cpu(), expected, atol=1e-5)


def test_distance_is_blind_to_each_beams_phase(problem):
    target = ct.RZF()(problem)
    turned = target.coefficients * torch.exp(1j * torch.arange(3, dtype=torch.float64, device=problem.device))
    assert current_distance(ct.Solution.from_coefficients(problem, turned), target).abs().max() < 1e-12


def test_distance_has_a_true_gradient_at_a_silent_target(problem):
    target = ct.RZF()(problem).coefficients * torch.tensor([1, 0, 1], device=problem.device)
    start, solution = (ct.MRT()(problem).coefficients / 2).requires_grad_(), ct.Solution.from_coefficients
    assert torch.autograd.gradcheck(
        lambda ours: current_distance(solution(problem, ours), solution(problem, target)),
        start,
        fast_mode=True,
    )


def test_relative_wssr_has_the_gradient_of_the_logarithm():
    wssr = torch.tensor([0.0, 1.0, 39.0], requires_grad=True)
    relative_wssr(wssr).sum().backward()
    assert wssr.grad.tolist() == pytest.approx([1, 1 / 2, 1 / 40])


def test_a_mix_is_the_weighted_sum_of_its_terms():
    batch = next(iter(small_data().train_dataloader()))
    module = small_module(loss={"wssr": 0.5, "relative_wssr": 2, "distance": 3}, target="zf")
    solution = module.solver(batch.problem)
    distance = current_distance(solution, ct.ZF()(batch.problem))
    expected = -0.5 * solution.wssr - 2 * solution.wssr / (solution.wssr + 1) + 3 * distance
    torch.testing.assert_close(module.training_step(batch), expected.mean())


def test_with_estimates_the_loss_is_the_rate_at_the_true_channels():
    batch = next(iter(small_data(user_error=0.2, eavesdropper_error=0.2).train_dataloader()))
    module = small_module(loss="wssr")
    gains = np.abs(batch.truth.links.values.numpy() @ module(batch.problem).precoder().detach().numpy()) ** 2
    signal = np.einsum("bkk->bk", gains[:, :4])
    secrecy = np.log2(1 + signal / (1 + gains[:, :4].sum(-1) - signal)) - np.log2(1 + gains[:, 4])
    assert module.training_step(batch).item() == pytest.approx(-secrecy.clip(0).sum(-1).mean())


@pytest.mark.parametrize("loss", ["mse", {"wssr": 0}, {"wssr": -1}, {}])
def test_a_bad_loss_is_refused(loss):
    with pytest.raises(ValueError, match="loss"):
        small_module(loss=loss)


def test_only_a_long_run_gives_its_target_the_native_kernels():
    target = ct.FPBCD()
    rivals = small_module(target=target)._rivals
    assert rivals.target(1_000) is target and target._compiled is None
    assert rivals.target(1_000_000)._compiled is not None


def test_served_mismatch_counts_the_users_that_only_one_side_serves():
    target, power = torch.tensor([3.0, 3, 0, 0]), torch.tensor([1.0, 0, 1, 0], requires_grad=True)
    assert served_mismatch(target / 7, target) < 1e-12
    assert served_mismatch(power, target).item() == pytest.approx(2 / 4 * (0.5 / 0.525) ** 2)
    assert torch.autograd.grad(served_mismatch(power, target), power)[0][2] > 0
