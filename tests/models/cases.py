"""Models and checks that the tests of the general iteration share."""

import numpy as np
import pytest
import torch

import capatorch as ct
from capatorch import constraints, objectives
from capatorch.uncertainty import ChannelError
from tests.reference.threats import secrecy_rates
from tests.solvers.helpers import from_matrix, gaussian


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


def wider_models():
    """For two users, three eavesdropper rows and six antennas: each new kind of block, alone and combined."""
    probes = gaussian(2, 6, seed=7)
    limits = [constraints.PerAntenna(0.2), constraints.ReceivedPower(channels=probes, at_most=0.3)]
    floors = [
        constraints.SecrecyRate([1.0, 0.2]),
        constraints.ReceivedPower(channels=probes[:1], at_least=0.5),
    ]
    own = [constraints.Custom(lambda precoder, fields: precoder[..., 0].abs().square().sum(-1), at_most=0.2)]
    errors = ChannelError(user_variance=0.1, eavesdropper_variance=0.4)
    return {
        "antennas": MODELS["sum"] | {"user_antennas": 2},
        "one_stream": MODELS["fair"] | {"user_antennas": 2, "streams": 1},
        "limits": MODELS["max_min"] | {"constraints": limits},
        "floors": MODELS["sum"] | {"constraints": floors + own},
        "errors": MODELS["custom"] | {"uncertainty": errors},
        "all": MODELS["sum"]
        | {"user_antennas": 2, "constraints": limits[:1] + floors, "uncertainty": errors, "outage": 0.1},
    }


ALL_MODELS = MODELS | wider_models()
every_model = pytest.mark.parametrize("model", ALL_MODELS.values(), ids=ALL_MODELS.keys())


def scene(model, drops=3, power=1.0, seed=0, **options):
    """Two users and three eavesdroppers at six antennas."""
    rows = 2 * model.get("user_antennas", 1)
    return from_matrix(3 * gaussian(drops, rows + 3, 6, seed=seed), rows, power, **model, **options)


def true_rates(channels, solution):
    """The secrecy rates [B, K] and power [B] of a solution's precoders at unit noise, by the reference."""
    threat, users = solution.problem.threat, solution.problem.num_users
    eves = channels.shape[1] - users
    labels = {"all": [0] * eves, "none": range(eves)}.get(threat.collusion, threat.collusion)
    precoders = torch.cat([solution.precoder(), solution.artificial_noise_precoder()], -1).detach().cpu()
    pairs = zip(channels.detach().cpu().numpy(), precoders.numpy(), strict=True)
    rates = [secrecy_rates(*pair, users, labels, threat.cancels_interference) for pair in pairs]
    return torch.tensor(np.array(rates)), precoders.abs().square().sum((1, 2))
