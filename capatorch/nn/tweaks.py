"""The learnable part of a layer.

A tweak is a module called as `tweak(features, overlap, weights)`, with shapes [B, K, F], [B, K, K] and
[B, K]. It returns [B, K, 3]: the logarithms of the factors for A_k, C_k and the beam's power. The robust
iteration has more features and outputs, which docs/imperfect-knowledge.md lists.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from capatorch.nn.features import FEATURES


class ScalarTweak(nn.Module):
    """Each output is affine in a few features. By default four, whose slope on `merit` is a step size."""

    INPUTS = tuple(map(FEATURES.index, ("sinr", "power", "silencing_gain", "merit")))

    def __init__(self, inputs: tuple[int, ...] = INPUTS, num_outputs: int = 3) -> None:
        super().__init__()
        self.INPUTS = inputs
        self.offset = nn.Parameter(torch.zeros(num_outputs))
        self.slope = nn.Parameter(torch.zeros(num_outputs, len(inputs)))

    def make_neutral(self) -> None:
        nn.init.zeros_(self.offset)
        nn.init.zeros_(self.slope)

    def forward(self, features: Tensor, overlap: Tensor, weights: Tensor) -> Tensor:
        inputs = torch.stack([features[..., index] for index in self.INPUTS], -1)
        return linear(inputs, self.slope.to(features), self.offset.to(features))


class NetworkTweak(nn.Module):
    """A network shared by all users, each of which also hears its rivals and the users' weighted mean."""

    def __init__(self, width: int = 32, num_features: int = len(FEATURES), num_outputs: int = 3) -> None:
        super().__init__()
        self.encode = nn.Linear(num_features, width)
        self.combine = nn.Linear(2 * width, width)
        self.summarize = nn.Linear(width, width, bias=False)
        self.decode = nn.Linear(width, num_outputs)
        self.make_neutral()

    def make_neutral(self) -> None:
        nn.init.zeros_(self.decode.weight)
        nn.init.zeros_(self.decode.bias)

    def forward(self, features: Tensor, overlap: Tensor, weights: Tensor) -> Tensor:
        # In place and without concatenating: the hidden values are the largest tensors of a solve.
        hidden = _apply(self.encode, features.flatten(0, 1)).relu_()
        by_sample = hidden.unflatten(0, weights.shape)
        rivals = torch.bmm(overlap, by_sample).flatten(0, 1)
        everyone = _apply(self.summarize, torch.bmm(weights.unsqueeze(1), by_sample))
        on_own, on_rivals = self.combine.weight.to(hidden).T.chunk(2)
        mixed = torch.mm(hidden, on_own).addmm_(rivals, on_rivals).view_as(by_sample)
        return _apply(self.decode, mixed.add_(everyone + self.combine.bias.to(hidden)).relu_())


def _apply(layer: nn.Linear, values: Tensor) -> Tensor:
    """Precision and device follow the problem, whatever the parameters are stored in."""
    return linear(values, layer.weight.to(values), None if layer.bias is None else layer.bias.to(values))
