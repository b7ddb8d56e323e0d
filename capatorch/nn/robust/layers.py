"""Run the robust network's start and layers."""

import math

import torch
from torch import Tensor, nn

from capatorch._utils.batching import chunk_size
from capatorch.basis import FEWEST_DIRECTIONS
from capatorch.draws import criterion_weights
from capatorch.nn.layers import call_tweak
from capatorch.nn.robust.features import (
    EAVESDROPPER_TRAITS,
    ROBUST_FEATURES,
    SCALAR_FEATURES,
    USER_TRAITS,
    describe,
    sample,
    setting_of,
    traits,
)
from capatorch.nn.robust.iteration import Emphasis, Tweaks, design_from, first_design, step
from capatorch.nn.robust.moments import DRAWS_FOR_MOMENTS, Moments, moments_of
from capatorch.nn.robust.prices import Design, price
from capatorch.nn.tweaks import NetworkTweak, ScalarTweak
from capatorch.objectives import SumRate
from capatorch.problem import Problem
from capatorch.solution import Status
from capatorch.solvers.base import PrecoderResult
from capatorch.uncertainty import ChannelError

# A tweak's outputs: `Tweaks`, then the slopes of `Emphasis` in the traits of a draw, for two uses each.
OUTPUT_SIZES = len(Tweaks._fields), 2 * len(USER_TRAITS), 2 * len(EAVESDROPPER_TRAITS)
ROBUST_OUTPUTS = sum(OUTPUT_SIZES)
# The outputs stay within this, so that no product of factors overflows.
LARGEST_TWEAK = 8.0
# The share of a draw's logarithmic weight that the next layer keeps. Without it the weights oscillate.
EMPHASIS_MEMORY = 0.7


def new_robust_tweak(kind: str, width: int) -> nn.Module:
    if kind == "scalar":
        return ScalarTweak(tuple(map(ROBUST_FEATURES.index, SCALAR_FEATURES)), ROBUST_OUTPUTS)
    return NetworkTweak(width, len(ROBUST_FEATURES), ROBUST_OUTPUTS)


def robust_chunk_size(problem: Problem) -> int:
    """A layer is hundreds of small operations, so a chunk is far larger than a cache: about 200 MB."""
    rows, errors = problem.gram.shape[-1], problem.uncertainty
    size, matrices = rows, 8 * rows
    if errors is not None:
        size = problem._num_ports or rows + (errors.directions or max(FEWEST_DIRECTIONS, 2 * rows))
    if errors is not None and type(errors) is not ChannelError:
        matrices += DRAWS_FOR_MOMENTS * (rows - problem.num_user_rows)
    fields = 4 * DRAWS_FOR_MOMENTS * rows * (rows + size)
    return chunk_size((matrices * size**2 + fields) // 200, problem.device)


def refuse_other_models(problem: Problem) -> None:
    others = {
        f"the objective {type(problem.objective).__name__}": type(problem.objective) is not SumRate,
        "constraints": len(problem.constraints) > 0,
        "users with several antennas": problem.user_antennas > 1,
    }
    if named := [name for name, is_present in others.items() if is_present]:
        raise ValueError(
            f"a network with iteration='robust' does not serve {' or '.join(named)}: use AcceleratedFP, "
            "or an UnrolledFPBCD(iteration='general')"
        )


def run_robust_layers(
    tweaks: nn.ModuleList, problem: Problem, warm_precoder: Tensor | None, history: bool
) -> PrecoderResult:
    moments = moments_of(problem)
    setting = setting_of(problem, moments)
    designs = [first_design(moments) if warm_precoder is None else design_from(moments, warm_precoder)]
    logits = moments.weights.new_zeros(())
    for tweak in tweaks:
        design = designs[-1]
        prices, drawn = price(moments, design), sample(problem, moments.draws, design.precoder())
        features, overlap, influence = describe(moments, setting, design, prices, drawn)
        outputs = call_tweak(tweak, features, overlap, influence, ROBUST_OUTPUTS)
        factors, *slopes = (LARGEST_TWEAK * (outputs / LARGEST_TWEAK).tanh()).split(OUTPUT_SIZES, 2)
        emphasis = None
        if moments.draw_products is not None:
            pairs = zip(slopes, traits(problem, drawn), strict=True)
            logits = EMPHASIS_MEMORY * logits + torch.cat([s.unflatten(2, (2, -1)) @ t for s, t in pairs], 3)
            # [B, K, 2, 1 + Q, T]: the user's own draws, then each eavesdropper's.
            shares = logits.unflatten(3, (-1, moments.draws.shape[1])).softmax(4)
            emphasis = Emphasis(*shares[:, :, :, 0].unbind(2), *shares[:, :, :, 1:].unbind(2))
        designs.append(step(moments, design, prices, Tweaks(*factors.unbind(2)), influence, emphasis))
    trail = torch.stack([_progress(problem, moments, each) for each in designs], 2) if history else ()
    return PrecoderResult(designs[-1].precoder(), Status.ITERATION_LIMIT, len(tweaks), *trail)


def _progress(problem: Problem, moments: Moments, design: Design) -> Tensor:
    """[2, B]: the WSSR on the estimate, and the criterion on the network's own few draws."""

    def criterion(draws: Tensor, outage: float | None) -> Tensor:
        drawn = sample(problem, draws, design.precoder())
        secrecy = (drawn.rate - drawn.leakage) / math.log(2)
        return (problem.weights * (criterion_weights(secrecy, outage) * secrecy).sum(1).relu()).sum(1)

    return torch.stack(
        [criterion(problem.channels.unsqueeze(1), None), criterion(moments.draws, problem.outage)]
    )
