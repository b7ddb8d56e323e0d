import pytest
import torch
from torch.testing import assert_close

import capatorch as ct
from capatorch.registry import build_solver
from tests.solvers.helpers import from_matrix, gaussian


@pytest.mark.parametrize("antennas", [3, 5, 9])
def test_the_noise_is_white_in_the_part_of_the_null_space_that_someone_hears(antennas, device):
    channels = gaussian(4, 5, antennas).to(device)
    problem = from_matrix(channels, 2, artificial_noise=True)
    solution = ct.NullSpaceNoise(noise_share=0.3)(problem)
    everyone, users = (torch.linalg.pinv(rows) @ rows for rows in (channels, channels[:, :2]))
    noise = solution.artificial_noise_precoder()
    assert_close(noise @ noise.mH, (everyone - users) * 3 / (min(antennas, 5) - 2), rtol=0, atol=1e-5)
    assert_close(solution.precoder(), ct.RZF()(from_matrix(channels[:, :2], 2)).precoder() * 0.7**0.5)


@pytest.mark.parametrize(("receivers", "antennas"), [(5, 2), (2, 2)])
def test_without_a_null_space_the_beams_get_everything(receivers, antennas):
    solution = build_solver("null_space_noise")(
        from_matrix(gaussian(4, receivers, antennas), 2, artificial_noise=True)
    )
    assert (solution.artificial_noise_power == 0).all()
    assert_close(solution.power, torch.full_like(solution.power, 5.0))


def test_refusals_name_their_cause():
    with pytest.raises(ValueError, match="artificial_noise=True"):
        ct.NullSpaceNoise()(from_matrix(gaussian(4, 4), 2))
    for share in -0.1, 1.0:
        with pytest.raises(ValueError, match="noise_share must be"):
            ct.NullSpaceNoise(noise_share=share)


def test_with_no_eavesdropper_known_the_noise_fills_the_users_null_space():
    channels = gaussian(3, 2, 6)
    noise = ct.NullSpaceNoise(noise_share=0.4)(
        from_matrix(channels, 2, artificial_noise=True)
    ).artificial_noise_precoder()
    assert_close(noise @ noise.mH, torch.eye(6) - torch.linalg.pinv(channels) @ channels)
    with pytest.warns(UserWarning, match="sends no noise"):
        ct.NullSpaceNoise()(ct.Scenario(num_eavesdroppers=0, artificial_noise=True).sample(1))
