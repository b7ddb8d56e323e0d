"""The exact multiplier against a root of the dense power equation."""

from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import capatorch as ct
from capatorch.optim.multiplier import find_multiplier
from tests.solvers.helpers import gaussian


def dense_power(multiplier, gram, interference, leakage, signal):
    total, users = 0.0, len(signal)
    for k in range(users):
        prices = np.concatenate([interference, np.full(len(gram) - users, leakage[k])])
        vector = np.linalg.inv(multiplier * np.eye(len(gram)) + prices[:, None] * gram)[:, k]
        total += signal[k] * (vector.conj() @ gram @ vector).real
    return total


@pytest.mark.parametrize("as_on_a_gpu", [False, True])
@pytest.mark.parametrize(("users", "eavesdroppers"), [(1, 0), (5, 3), (3, 6)])
def test_it_is_the_root_or_the_floor(users, eavesdroppers, as_on_a_gpu):
    channels = gaussian(12, users + eavesdroppers, 10) * torch.logspace(-2, 1.5, 12).view(-1, 1, 1)
    interference, leakage, signal = (1.5 * gaussian(3, 12, users, seed=1).real).exp()
    interference[::3, 0] = 0
    inputs, floor = (
        (channels @ channels.mH, interference, leakage, signal),
        torch.full((12, 1), 1e-3).double(),
    )
    with mock.patch.object(torch.Tensor, "is_cpu", False) if as_on_a_gpu else nullcontext():
        found = find_multiplier(*inputs, floor)
    for multiplier, *sample in zip(found[:, 0].tolist(), *(part.numpy() for part in inputs), strict=True):
        expected = least = floor[0].item()
        if dense_power(least, *sample) > 1:
            expected = brentq(
                lambda value, sample=sample: dense_power(value, *sample) - 1, least, 1e6, xtol=1e-15
            )
        assert multiplier == pytest.approx(expected, rel=1e-9)


def test_no_gpu_gets_more_matrices_in_one_eigh_than_cusolver_takes():
    gram = torch.empty(10_000, 3, 3, dtype=torch.complex128, device="meta")
    problem = ct.Problem.from_gram(gram, num_users=2, power=1.0, noise=1.0, validate=False)
    with mock.patch("torch.linalg.eigh", side_effect=torch.linalg.eigh) as eigh:
        ct.FPBCD(max_iterations=1, tolerance=None)(problem)
    assert [len(call.args[0]) for call in eigh.call_args_list] == [4096, 4096, 1808]
