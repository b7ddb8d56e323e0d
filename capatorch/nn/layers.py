"""Run an unrolled network's start and layers."""

from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor, nn

from capatorch._utils import records
from capatorch.nn.features import Setting, describe
from capatorch.nn.tweaks import NetworkTweak, ScalarTweak
from capatorch.optim.beams import Beams, objective, progress, secure_power, to_coefficients
from capatorch.optim.iteration import iterate
from capatorch.optim.unit import UnitProblem

# Enough to switch a user off, and small enough that no product of factors overflows.
LARGEST_TWEAK = 15.0


class Plan(NamedTuple):
    """An unrolled network's layers and settings."""

    tweaks: nn.ModuleList
    exact: bool
    power_steps: int
    history: bool


class Output(NamedTuple):
    coefficients: Tensor
    history: Tensor | None


def run_layers(plan: Plan, problem: UnitProblem, start: Beams) -> Output:
    """Run the layers from `start`."""
    gram, weights = problem.gram, problem.weights
    setting = Setting.of(gram, weights)
    iterates = [start]
    for tweak in plan.tweaks:
        beams = iterates[-1]
        factors = to_factors(call_tweak(tweak, *describe(beams, weights, setting), weights))
        iterates.append(
            iterate(gram, weights, beams, exact=plan.exact, power_steps=plan.power_steps, factors=factors)
        )
    # Tweaks void the exact step's monotonicity. Beside a bisection, restoring it costs next to nothing.
    last = reduce(partial(_better, weights), iterates) if plan.exact else iterates[-1]
    return Output(
        to_coefficients(last._replace(power=secure_power(last, weights))),
        trace(iterates, problem) if plan.history else None,
    )


def _better(weights: Tensor, earlier: Beams, later: Beams) -> Beams:
    return records.choose(objective(later, weights) >= objective(earlier, weights), later, earlier)


def trace(iterates: list[Beams], problem: UnitProblem) -> Tensor:
    return torch.stack([progress(beams, problem) for beams in iterates], 1)


def call_tweak(
    tweak: nn.Module, features: Tensor, overlap: Tensor, weights: Tensor, outputs: int = 3
) -> Tensor:
    if isinstance(tweak, ScalarTweak | NetworkTweak):
        return tweak(features, overlap, weights)
    # An ordinary module works only in its parameters' precision.
    precision = next((part.dtype for part in tweak.parameters() if part.is_floating_point()), weights.dtype)
    logarithms = tweak(features.to(precision), overlap.to(precision), weights.to(precision))
    if logarithms.shape != (*weights.shape, outputs):
        expected = [*weights.shape, outputs]
        raise ValueError(
            f"tweaks must return shape [B, K, {outputs}] = {expected}, not {list(logarithms.shape)}"
        )
    return logarithms.to(weights.dtype)


def to_factors(logarithms: Tensor) -> Tensor:
    return logarithms.clamp(-LARGEST_TWEAK, LARGEST_TWEAK).exp()
