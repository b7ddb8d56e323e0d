import pytest

import capatorch as ct
from capatorch.experiments.paper.dense import _iterate, dense_wssr


def differences(scenario, problem):
    """Between the two forms' WSSR at the start, and after one and five iterations."""
    history = ct.FPBCD(init="mrt", max_iterations=5, tolerance=None)(problem, history=True).history
    channels = problem.links.channels() * (scenario.power / scenario.noise) ** 0.5
    return [abs(dense_wssr(channels, problem.weights, count) - history[count].item()) for count in (0, 1, 5)]


@pytest.mark.parametrize(
    "scenario",
    [
        ct.Scenario(array="fourier"),
        ct.Scenario(array="fourier", num_users=3, weights=(2, 0, 0.5), power=1e-2),
        ct.Scenario(array="fourier", num_users=2, num_eavesdroppers=0),
    ],
)
def test_the_timed_dense_form_does_the_same_work_as_the_gram_form(scenario):
    assert max(differences(scenario, scenario.sample(1, seed=1)[0])) < 1e-5


def test_the_forms_agree_with_a_singular_gram_matrix_and_a_slack_budget():
    # With λ at its floor, the Gram form's rounding error grows as the SNR squared. At 10 dB it is far below
    # the dense form's own tolerance; at 30 dB the last bit of the Gram matrix moves the rate by 1e-3.
    scenario, slack = ct.FadingScenario(num_antennas=2, power=10), 0
    for problem in scenario.sample(10, seed=1):
        assert max(differences(scenario, problem)) < 1e-5
        start = problem.channels[:8].mH / problem.channels[:8].norm(dim=1) / 8**0.5
        slack += _iterate(problem.channels * 10**0.5, problem.weights, start).norm() < 0.99
    assert slack >= 5
