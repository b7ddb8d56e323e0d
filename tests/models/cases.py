"""Models and checks that the tests of the general iteration share."""

import numpy as np
import pytest
import torch

import capatorch as ct
from capatorch import objectives
from tests.reference.threats import secrecy_rates


def soft_throughput(rates, power):
    return rates.log1p().sum(-1) - 0.05 * power


def model(collusion, cancels, noise, objective):
    return {"threat": ct.Threat(collusion, cancels), "artificial_noise": noise, "objective": objective}


# For three eavesdroppers. Every objective, and every kind of threat with and without noise.
MODELS = {
    "sum": model([0, 0, 1], False, True, objectives.SumRate()),
    "max_min": model("none", False, False, objectives.MaxMin()),
    "fair": model("all", True, True, objectives.ProportionalFair()),
    "efficiency": model("all", False, False, objectives.EnergyEfficiency(circuit_power=2.0)),
    "min_power": model("none", True, True, objectives.MinPower(0.5)),
    "custom": model([4, 7, 4], True, False, objectives.Custom(soft_throughput)),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS.keys())


def true_rates(channels, solution):
    """The secrecy rates [B, K] and power [B] of a solution's precoders at unit noise, by the reference."""
    threat, users = solution.problem.threat, solution.problem.num_users
    eves = channels.shape[1] - users
    labels = {"all": [0] * eves, "none": range(eves)}.get(threat.collusion, threat.collusion)
    precoders = torch.cat([solution.precoder(), solution.artificial_noise_precoder()], -1).detach().cpu()
    pairs = zip(channels.detach().cpu().numpy(), precoders.numpy(), strict=True)
    rates = [secrecy_rates(*pair, users, labels, threat.cancels_interference) for pair in pairs]
    return torch.tensor(np.array(rates)), precoders.abs().square().sum((1, 2))
