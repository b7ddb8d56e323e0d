"""Scenarios, solvers and objectives as users write them."""

import dataclasses

import numpy as np
import torch

import capatorch as ct


@dataclasses.dataclass(frozen=True, kw_only=True)
class Blocked(ct.Scenario):
    num_users: int = 2
    loss: float = 1e-2

    def sample(self, *args, **kwargs):
        problem = super().sample(*args, **kwargs)
        return problem.replace(noise=problem.noise / self.loss, power=problem.power / 2)


class Undecorated(ct.Scenario):
    def __init__(self, loss=1.0, **settings):
        super().__init__(**{"num_users": 2} | settings)
        self.loss = loss

    def sample(self, num_drops, seed=0):
        problem = super().sample(num_drops, seed=seed)
        return problem.replace(noise=problem.noise / self.loss, power=problem.power / 2)


class Measured:
    """No base class, no seed, single precision, and an attribute that follows from an argument."""

    def __init__(self, num_antennas=4):
        self.num_antennas, self.shape = num_antennas, (3, num_antennas)

    def sample(self, num_drops):
        channels = torch.randn(num_drops, *self.shape, dtype=torch.complex64) * np.random.uniform(1, 2)
        return ct.Problem.from_channels(channels[:, :2], channels[:, 2:], power=5.0, noise=1.0)


class Forgetful(Measured):
    def __init__(self, num_antennas=4, gain=1.0):
        super().__init__(num_antennas)
        self._gain = gain


class Matched(torch.nn.Module):
    def __init__(self, gain=1e3):
        super().__init__()
        self.gain, self.dropout = gain, torch.nn.Dropout()

    def forward(self, problem):
        beams = problem.channels.mH[..., : problem.num_users]
        return ct.Solution.from_precoder(problem, beams * self.dropout(self.gain * torch.ones(beams.shape)))


class Careless(torch.nn.Module):
    """Designs for a problem of its own."""

    def __init__(self, **changes):
        super().__init__()
        self.changes = changes

    def forward(self, problem):
        return ct.MRT()(problem.replace(**self.changes))


def best_rate(secrecy_rates, power):
    return secrecy_rates.amax(-1)
