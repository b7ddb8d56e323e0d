"""One step of the general iteration, in four parts that can each be replaced."""

from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.tensors import surely_all
from capatorch.optim.general.derivatives import Curvature, Gradient, curvature, gradient
from capatorch.optim.general.lbfgs import Memory, empty_memory, recall, remember
from capatorch.optim.general.merit import (
    Point,
    assess,
    evaluate,
    first_multipliers,
    merit_value,
    updated_multipliers,
)
from capatorch.optim.general.model import UnitModel, inner
from capatorch.optim.general.multipliers import Multipliers
from capatorch.optim.general.preconditioner import precondition
from capatorch.optim.general.reception import Candidate, better, judge, loads_of, receive, scale_down

# The multipliers are updated once the gain that is left under them is below this share of their drift.
UPDATE_SHARE = 0.2
# A step this short means that the memory of L-BFGS misleads.
SHORTEST_STEP = 1e-2
# The line search takes between these multiples of the length that it tried.
LEAST_STRETCH, MOST_STRETCH = 0.1, 2.0
# A parabola is fitted only to changes of this many roundings.
VISIBLE = 100


class Iterate(NamedTuple):
    """All that one step hands to the next.

    Attributes:
        point: the precoder, what it causes and its merit.
        slope: the gradient there.
        length: [B], the share of the next direction to try.
        residual: [B], how far the previous point was from stationary: its step's promise plus the merit's
            gap, over its scale. It is zero exactly where the Karush-Kuhn-Tucker conditions hold.
        score: [B], the `Candidate.score` of this point.
        best: the best candidate so far.
    """

    point: Point
    slope: Gradient
    multipliers: Multipliers
    memory: Memory
    length: Tensor
    residual: Tensor
    score: Tensor
    best: Candidate


class Direction(NamedTuple):
    """Where to move.

    Attributes:
        move: [B, M, S], the full step.
        price: [B, 1, 1], the Lagrange multiplier λ of the soft load.
        promise: [B], ⟨g, move⟩, half the merit's slope along the move; NaN if the system was singular.
    """

    move: Tensor
    price: Tensor
    promise: Tensor


class Trial(NamedTuple):
    """The `point` that a line search ends on, the `length` [B] that it took, and whether it `moved` [B]."""

    point: Point
    length: Tensor
    moved: Tensor


def begin(model: UnitModel, precoder: Tensor, served: Tensor) -> Iterate:
    """The first iterate, at `precoder` [B, M, S] and for the users `served` [B, K]."""
    loads = loads_of(model, precoder)
    reception = receive(model, *scale_down(precoder, loads, loads.amax(1)))
    multipliers = first_multipliers(model, reception, served)
    point, ones = Point(reception, assess(model, reception, multipliers)), torch.ones_like(reception.power)
    best, slope = judge(model, reception), gradient(model, point)
    return Iterate(
        point, slope, multipliers, empty_memory(precoder), ones, ones * torch.inf, best.score, best
    )


def step(model: UnitModel, iterate: Iterate, factors: Tensor | None = None) -> Iterate:
    """One iteration. `factors` [B, K, 3] scale the curvature, which leaves the stationary points as they are.

    Examples:
        >>> from capatorch import optim
        >>> class Plain(ct.Solver):  # without the multipliers' updates, which the sum rate can do without
        ...     def solve(self, problem):
        ...         model = optim.prepare(problem)
        ...         iterate = optim.begin(model, *optim.regularized_start(model)[:2])
        ...         for _ in range(20):
        ...             curvature = optim.curvature(model, iterate.point, iterate.slope, iterate.multipliers)
        ...             direction = optim.find_direction(model, iterate, curvature)
        ...             trial = optim.search_line(model, iterate, direction)
        ...             iterate = optim.advance(model, iterate, direction, trial, iterate.multipliers)
        ...         return ct.Solution.from_coefficients(problem, model.basis @ iterate.best.precoder)
        >>> problem = ct.FadingScenario().sample(3)
        >>> bool((Plain()(problem).wssr > ct.RZF()(problem).wssr).all())
        True
    """
    matrices = curvature(model, iterate.point, iterate.slope, iterate.multipliers, factors)
    direction = find_direction(model, iterate, matrices)
    trial = search_line(model, iterate, direction)
    return advance(model, iterate, direction, trial, update_multipliers(model, iterate, direction, trial))


def find_direction(model: UnitModel, iterate: Iterate, matrices: Curvature) -> Direction:
    """The top of the quadratic model, among the moves that keep the soft load at most 1 to first order.

    With B the curvature, g the gradient and n the load's, that is B⁻¹(g − λn) for the least λ ≥ 0
    that keeps the load. WMMSE finds its λ by bisection. Here the constraint is linear, so λ is a quotient.
    """
    slope, load = iterate.slope, iterate.point.merit.load
    precoder = iterate.point.reception.precoder.unsqueeze(3)

    def inverse(slopes: Tensor) -> Tensor:
        along = (precoder.conj() * slopes).real.sum((1, 2), keepdim=True)
        return precondition(model, matrices, slopes) + precoder * (matrices.level.view(-1, 1, 1, 1) * along)

    solved = recall(iterate.memory, inverse, torch.stack([slope.merit, slope.load], 3))
    solvable = solved.detach().sum((1, 2, 3)).isfinite()
    move, price = within_load(
        slope, load, solved if surely_all(solvable) else solved.where(solved.isfinite(), 0.0)
    )
    # In two parts, which keep their precision where the gradient and λ times the load's cancel.
    unused = (1 - 8 * torch.finfo(load.dtype).eps - load).relu()
    promise = inner(slope.merit - price * slope.load, move).abs() + price.view(-1) * unused / 2
    return Direction(move, price, promise.where(solvable, torch.nan))


def within_load(slope: Gradient, load: Tensor, solved: Tensor) -> tuple[Tensor, Tensor]:
    """B⁻¹(g − λn) and λ, from `solved` [B, M, S, 2], which holds B⁻¹g and B⁻¹n."""
    free, shrinking = solved.unbind(3)
    excess, relief = inner(slope.load, free) - (1 - load) / 2, inner(slope.load, shrinking)
    binds = (excess > 0) & (relief > 0)
    price = (excess.where(binds, 0.0) / relief.where(binds, 1.0)).view(-1, 1, 1)
    return free - price * shrinking, price


def search_line(model: UnitModel, iterate: Iterate, direction: Direction) -> Trial:
    """Try one length, go to the top of the parabola that this fixes, and stay where that loses."""
    old, tried = iterate.point, iterate.length
    rounding = _rounding(iterate)

    def at(length: Tensor) -> Tensor:
        return old.reception.precoder + length.view(-1, 1, 1) * direction.move

    rise = merit_value(model, at(tried), iterate.multipliers) - old.merit.value
    fitted = (direction.promise > VISIBLE * rounding) & rise.isfinite()
    inverse_stretch = 2 - rise.where(fitted, 1.0) / (tried * direction.promise).where(fitted, 1.0)
    length = tried * (1 / inverse_stretch.clamp(1 / MOST_STRETCH, 1 / LEAST_STRETCH)).where(
        rise.isfinite(), LEAST_STRETCH
    )
    new = evaluate(model, at(length), iterate.multipliers)
    # The merit cannot show a change below its rounding, but the gradient goes on steering down to its square.
    moved = (direction.promise > rounding * torch.finfo(rounding.dtype).eps) & (
        new.merit.value >= old.merit.value - rounding
    )
    return Trial(new if surely_all(moved) else records.choose(moved, new, old), length, moved)


def update_multipliers(model: UnitModel, iterate: Iterate, direction: Direction, trial: Trial) -> Multipliers:
    """New multipliers for the samples that have little left to gain under the old ones."""
    merit, old = iterate.point.merit, iterate.multipliers
    due = (direction.promise < UPDATE_SHARE * merit.drift) & (merit.gap > _rounding(iterate))
    if surely_all(~due):
        return old
    return records.choose(due, updated_multipliers(model, trial.point, old), old)


def advance(
    model: UnitModel, iterate: Iterate, direction: Direction, trial: Trial, multipliers: Multipliers
) -> Iterate:
    """The next iterate: the gradient at the trial's point, the memory of L-BFGS, and the best so far."""
    old, (point, length, moved) = iterate.point, trial
    if multipliers is not iterate.multipliers:
        if model.has_limits:
            point = evaluate(model, point.reception.precoder, multipliers)
        else:
            point = Point(point.reception, assess(model, point.reception, multipliers))
    slope = gradient(model, point)

    # L-BFGS learns the curvature of the Lagrangian, from steps over which that function stayed the same.
    # Older steps are kept across an update of the multipliers, which changes the curvature little.
    lagrangian_slope = iterate.slope.merit - direction.price * iterate.slope.load
    fall = lagrangian_slope - (slope.merit - direction.price * slope.load)
    move, unchanged = (
        point.reception.precoder - old.reception.precoder,
        multipliers.updates == iterate.multipliers.updates,
    )
    memory = remember(iterate.memory, move, fall, length.view(-1, 1, 1) * lagrangian_slope, moved & unchanged)
    if not surely_all(trusted := length >= SHORTEST_STEP):
        memory = records.apply(lambda values: values * trusted.view(-1, 1, 1), memory)

    next_length = torch.where(moved, (3 * length).clamp_max(1), length.minimum(iterate.length) / 3)
    residual = (
        (direction.promise + old.merit.gap) / old.merit.scale.where(old.merit.scale != 0, 1.0)
    ).detach()
    candidate = judge(model, point.reception)
    best = better(iterate.best, candidate)
    return Iterate(point, slope, multipliers, memory, next_length, residual, candidate.score, best)


def _rounding(iterate: Iterate) -> Tensor:
    merit = iterate.point.merit
    return 8 * torch.finfo(merit.scale.dtype).eps * (merit.value.detach().abs() + merit.scale)
