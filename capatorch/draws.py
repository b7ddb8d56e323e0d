"""Draws of the truth around an estimate, and the criterion that is taken over them."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.arguments import whole_number
from capatorch._utils.limits import MAX_DESIGN_DRAWS, check_limit
from capatorch._utils.settings import Settings
from capatorch.channels.links import Geometry
from capatorch.transmission import Transmission

if TYPE_CHECKING:
    from capatorch.problem import Problem

# A quantile is refused unless this many draws lie beyond it.
FEWEST_IN_TAIL = 4
# A design gets this many draws at least, and this many beyond its quantile.
DESIGN_DRAWS, DESIGN_TAIL = 64, 12.8
# A table of at most this width is a Sobol sequence. In a wider one, so few points would be correlated.
SOBOL_WIDTH = 4
# These keep the streams of random numbers apart from each other and from the scenarios'.
TABLE_STREAM, FRESH_STREAM = 4, 5


class Draws:
    """Standard random numbers, from which an `Uncertainty` makes `count` truths.

    Designs use `Draws.fixed`: a table that is the same for every drop and every call, so that a solver is
    deterministic and a drop's answer does not depend on its batch. Scores use `Draws.fresh`.
    """

    def __init__(self, count: int, generator: np.random.Generator | None) -> None:
        self.count, self._generator, self._tables_used = whole_number("num_draws", count, 1), generator, 0

    @classmethod
    def fixed(cls, count: int) -> Draws:
        """Evenly spread numbers, whose sample mean and covariance are exact where `count` allows."""
        return cls(count, None)

    @classmethod
    def fresh(cls, count: int, seed: int | tuple[int, ...] = 0) -> Draws:
        """Numbers that are independent between draws and between drops."""
        words = [whole_number("seed", word, 0) for word in (seed if isinstance(seed, tuple) else (seed,))]
        return cls(count, np.random.default_rng([FRESH_STREAM, len(words), *words]))

    def normal(self, like: Tensor) -> Tensor:
        """[T, B or 1, rows, width] of unit variance for `like` [B, rows, width], complex if that is."""
        return self._numbers(like, "complex" if like.is_complex() else "normal")

    def uniform(self, like: Tensor) -> Tensor:
        """[T, B or 1, rows, width] in [0, 1) for `like` [B, rows, width]."""
        return self._numbers(like.real, "uniform")

    def _numbers(self, like: Tensor, kind: str) -> Tensor:
        if like.ndim != 3:
            raise ValueError(f"draws are made for a tensor [B, rows, width], not {list(like.shape)}")
        if self._generator is None:
            self._tables_used += 1
            numbers = _table(kind, self.count, *like.shape[1:], self._tables_used)[:, None]
        else:
            numbers = _independent(kind, (self.count, *like.shape), self._generator)
        return torch.tensor(numbers, dtype=like.dtype).to(like.device)


def _independent(kind: str, shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    if kind == "complex":
        return generator.standard_normal((*shape, 2)).view(complex)[..., 0] / math.sqrt(2)
    return generator.random(shape) if kind == "uniform" else generator.standard_normal(shape)


@functools.lru_cache(maxsize=16)
def _table(kind: str, count: int, rows: int, width: int, index: int) -> np.ndarray:
    """[T, rows, width], with moment matching (Glasserman, Monte Carlo Methods, 2003, section 4.5)."""
    generator = np.random.default_rng([TABLE_STREAM, index])
    table = _independent(kind, (rows, count, width), generator)
    if kind != "complex" and width <= SOBOL_WIDTH:
        for row in range(rows):
            sobol = torch.quasirandom.SobolEngine(width, scramble=True, seed=int(generator.integers(2**31)))
            points = sobol.draw(count, dtype=torch.float64)
            points = points if kind == "uniform" else torch.special.ndtri(points.clamp_min(2**-31))
            table[row] = generator.permutation(points.numpy())
    if kind != "uniform" and count >= 2 * width:
        table = table - table.mean(1, keepdims=True)
        left, _, right = np.linalg.svd(table, full_matrices=False)
        table = math.sqrt(count) * left @ right
    return table.swapaxes(0, 1)


class Uncertainty(Settings):
    """The base of the error models. A subclass writes `draw`.

    Attributes:
        batched: the attributes that are tensors with a value for each problem, and how many axes each has
            after those of the batch.
        directions: for errors in positions, how many currents a design may use beside the receivers'
            matched ones. By default 20, or twice the receivers. Raise it for an aperture that resolves
            more beams than that within the errors.

    Examples:
        >>> class PhaseNoise(ct.uncertainty.Uncertainty):
        ...     def draw(self, problem, draws):
        ...         return problem.channels * torch.exp(0.1j * draws.normal(problem.channels.real))
        >>> problem = ct.FadingScenario().sample(2).replace(uncertainty=PhaseNoise())
        >>> ct.AcceleratedFP()(problem).delivered(100).wssr.shape
        torch.Size([100, 2])
    """

    directions: int | None = None

    def draw(self, problem: Problem, draws: Draws) -> Tensor:
        """T truths around the estimate: channels [T, B, N, M], or positions [T, B, K + Q, 3].

        Args:
            problem: with one batch axis, in the caller's units.
            draws: T is `draws.count`. Take every random number from its `normal` and `uniform`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define draw(problem, draws)")

    def _fit(self, problem: Problem) -> Self:
        """Checked against `problem`, and with its tensors in that one's batch shape."""
        if problem.links is None:
            raise TypeError(
                "an uncertainty needs positions or channels, but this problem has only a Gram matrix"
            )
        return self._broadcast(problem.batch_shape, problem.gram, {})

    def _covariances(self, problem: Problem) -> Tensor | None:
        """[B, N, M, M], each row's E[eᴴe] for errors e of zero mean, if it is known in closed form."""
        return None


def draw_truths(problem: Problem, draws: Draws) -> Tensor:
    """What the problem's uncertainty draws, checked."""
    assert problem.uncertainty is not None
    truths = problem.uncertainty.draw(problem, draws)
    shapes: dict[str, tuple[int, ...]] = {}
    if problem._num_ports is not None:
        shapes["complex channels"] = (draws.count, len(problem), problem.gram.shape[-1], problem._num_ports)
    if isinstance(problem.links, Geometry):
        shapes["real positions"] = (draws.count, *problem.links.positions.shape)
    is_tensor = isinstance(truths, Tensor)
    kind = "complex channels" if is_tensor and truths.is_complex() else "real positions"
    if not is_tensor or truths.shape != shapes.get(kind):
        wanted = " or ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        found = f"{truths.dtype} {list(truths.shape)}" if is_tensor else type(truths).__name__
        raise ValueError(f"{type(problem.uncertainty).__name__}.draw must return {wanted}, not {found}")
    return truths.to(problem.gram) if truths.is_complex() else truths


def draw_channels(problem: Problem, draws: Draws) -> Tensor:
    """True channels [T, B, N, M] for a problem with antennas, such as the one that `Solver.solve` gets."""
    return draw_fields(problem, None, draws)


def draw_fields(problem: Problem, transmission: Transmission | None, draws: Draws) -> Tensor:
    """[T, B, N, S], the fields of `transmission` in each truth. None stands for each antenna alone."""
    truths = draw_truths(problem, draws)
    if truths.is_complex():
        return truths if transmission is None else truths @ transmission.precoder()
    assert isinstance(problem.links, Geometry)
    geometry, count = problem.links.exact(), draws.count
    truths = truths.to(geometry.positions)

    def fields(moved: Geometry) -> Tensor:
        return (moved.channels() if transmission is None else transmission.fields_at(moved)).to(problem.dtype)

    if geometry.receiving is not None:
        return torch.stack([fields(replace(geometry, positions=truth)) for truth in truths])
    # Point receivers of all truths join one scene, which shares the integrals over the currents.
    polarization = None if geometry.polarization is None else geometry.polarization.repeat(1, count, 1)
    joined = replace(geometry, positions=truths.transpose(0, 1).flatten(1, 2), polarization=polarization)
    return fields(joined).unflatten(1, truths.shape[:1] + truths.shape[2:3]).transpose(0, 1)


def sample_moments(channels: Tensor) -> tuple[Tensor, Tensor]:
    """The mean [B, N, M] of draws [B, T, N, M], and each row's covariance E[eᴴe] [B, N, M, M]."""
    mean = channels.mean(1)
    errors = (channels - mean.unsqueeze(1)).transpose(1, 2)
    return mean, errors.mH @ errors / channels.shape[1]


def check_tail(num_draws: int, probability: float) -> None:
    needed = math.ceil(FEWEST_IN_TAIL / min(probability, 1 - probability) - 1e-9)
    if num_draws < needed:
        raise ValueError(
            f"num_draws is {num_draws}, which is too few for an outage of {probability:g}: "
            f"use {needed} or more"
        )


def design_draws(outage: float | None, multiple: int = 1) -> int:
    """The usual number of draws to design on, times `multiple` as far as the limit allows."""
    count = DESIGN_DRAWS
    if outage is not None:
        count = max(2 * count, 2 ** math.ceil(math.log2(DESIGN_TAIL / min(outage, 1 - outage)) - 1e-9))
        check_limit(
            f"draws to design for an outage of {outage:g}", count, MAX_DESIGN_DRAWS, "Raise the outage."
        )
    return min(multiple * count, MAX_DESIGN_DRAWS)


def criterion_weights(secrecy: Tensor, outage: float | None) -> Tensor:
    """Weights [B, T, K] of the draws, so that Σ_t weights · secrecy is the rate that a design raises.

    `secrecy` [B, T, K] is rate less leakage, without (·)⁺. The mean counts only the secure draws, or the
    best one if there is none, which keeps a slope. The quantile is an L-estimator like Harrell and Davis's
    (1982): a mean of the sorted draws under a beta density around the outage. One order statistic would
    overfit, and its gradient would jump.
    """
    secrecy, count = secrecy.detach(), secrecy.shape[1]
    if outage is None:
        best = secrecy.amax(1, keepdim=True)
        ties = (secrecy == best).to(secrecy.dtype)
        return torch.where(
            best > 0, (secrecy > 0).to(secrecy.dtype) / count, ties / ties.sum(1, keepdim=True)
        )
    tail = min(outage, 1 - outage)
    concentration = (1 + math.sqrt(tail * count)) / tail
    levels = (torch.arange(count, dtype=secrecy.dtype, device=secrecy.device) + 0.5) / count
    density = (concentration * outage - 1) * levels.log() + (concentration * (1 - outage) - 1) * (
        -levels
    ).log1p()
    by_rank = density.softmax(0).view(1, -1, 1).expand_as(secrecy)
    return torch.zeros_like(secrecy).scatter(1, secrecy.argsort(1), by_rank)
