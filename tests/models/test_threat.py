import itertools

import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from tests.models.cases import true_rates
from tests.solvers.helpers import from_matrix, gaussian

# Each is weaker than the one before.
COLLUSIONS = ["all", [0, 0, 0, 1], [5, 5, 2, 9], "none"]


def scored(collusion, cancels, noise_streams):
    channels, threat = gaussian(6, 7, 5), ct.Threat(collusion, cancels)
    channels[:, 3:] /= 3
    problem = from_matrix(channels, 3, 1e3, threat=threat, artificial_noise=noise_streams > 0)
    precoder = gaussian(6, 5, 3 + noise_streams, seed=1) / 3
    precoder[..., :3] += 3 * torch.linalg.pinv(channels[:, :3])
    return channels, ct.Solution.from_precoder(problem, precoder)


@pytest.mark.parametrize("collusion", COLLUSIONS, ids=str)
@pytest.mark.parametrize("cancels", [True, False])
@pytest.mark.parametrize("noise_streams", [0, 2])
def test_rates_are_differences_of_mutual_informations(collusion, cancels, noise_streams):
    channels, solution = scored(collusion, cancels, noise_streams)
    assert (solution.secrecy_rates > 0).sum() > 6
    assert_close(solution.secrecy_rates, true_rates(channels, solution)[0])


@pytest.mark.parametrize("noise_streams", [0, 2])
def test_a_weaker_threat_never_scores_lower(noise_streams):
    rates = {
        cancels: [scored(collusion, cancels, noise_streams)[1].secrecy_rates for collusion in COLLUSIONS]
        for cancels in (True, False)
    }
    pairs = [*itertools.pairwise(rates[True]), *itertools.pairwise(rates[False])]
    for stronger, weaker in [*pairs, *zip(rates[True], rates[False], strict=True)]:
        assert (weaker >= stronger - 1e-12).all() and weaker.sum() > stronger.sum()


@pytest.mark.parametrize(
    ("collusion", "error"),
    [("some", ValueError), ([0, 0.5], TypeError), ([True, False], TypeError), (2, TypeError)],
)
def test_bad_labels_are_named(collusion, error):
    with pytest.raises(error, match="collusion must be"):
        ct.Threat(collusion)


def test_labels_must_match_the_eavesdroppers():
    with pytest.raises(ValueError, match="2 labels for 3 eavesdroppers"):
        from_matrix(gaussian(5, 4), 2, threat=ct.Threat([0, 1]))
