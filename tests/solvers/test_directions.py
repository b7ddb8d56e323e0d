import numpy as np
import pytest
import torch

from capatorch.optim import directions
from tests.solvers.helpers import gaussian


@pytest.mark.parametrize("eavesdroppers", range(directions.FEW_EAVESDROPPERS + 3))
def test_directions_solve_each_users_whole_system(eavesdroppers, device):
    channels = gaussian(3, 4 + eavesdroppers, 12)
    gram, (a, c) = channels @ channels.mH, gaussian(2, 3, 4, seed=1).real.exp()
    a[:, 2] = c[:, 2] = 0
    vectors = directions.beam_directions(gram.to(device), a.to(device), c.to(device)).vectors
    eye = np.eye(4 + eavesdroppers)
    for drop, user in np.ndindex(3, 4):
        prices = np.diag([*a[drop].tolist(), *[c[drop, user].item()] * eavesdroppers])
        expected = np.linalg.solve(eye + prices @ gram[drop].numpy(), eye[user])
        np.testing.assert_allclose(vectors[drop, :, user].cpu(), expected, atol=1e-12)


def test_elimination_leaves_no_residual_in_nearly_singular_systems():
    columns = gaussian(500, 4, 2)
    matrix = torch.eye(4) + 1e12 * columns @ columns.mH
    right = matrix @ gaussian(500, 4, 1, seed=1)
    solution = directions._eliminate(torch.cat([matrix, right], -1).movedim(0, -1)).T.unsqueeze(-1)
    assert (matrix @ solution - right).abs().max() < 1e-14 * right.abs().max()
