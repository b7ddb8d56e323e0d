"""Differentiate a converged iterate through its fixed-point equation, not through the way there."""

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.gram import null_part
from capatorch._utils.linalg import solve
from capatorch._utils.tensors import identity
from capatorch.optim.beams import Beams
from capatorch.optim.iteration import iterate
from capatorch.optim.unit import UnitProblem


def attach_implicit_gradient(problem: UnitProblem, beams: Beams) -> Beams:
    """The same currents, with the derivative dx = (I − ∂F/∂x)⁻¹ ∂F/∂θ dθ of the fixed point x = F(x, θ).

    F is the exact step, and x the 3K real numbers that it reads: γ, I and Γ. So the Jacobian is small
    enough to solve with directly, however slowly F itself converges.
    """
    if not (torch.is_grad_enabled() and (problem.gram.requires_grad or problem.weights.requires_grad)):
        return beams
    state = _state(beams)
    image = _state(_step(problem, beams, state))
    # A silent user's zeros do not move. Leaving them out also keeps I − ∂F/∂x regular.
    moving = (beams.power > 0).repeat(1, 3) | (state > 0)
    shift = (image - image.detach()) * moving
    constant = records.apply(Tensor.detach, problem)
    shift.register_hook(lambda gradient: _through_fixed_point(constant, beams, moving, gradient))
    attached = _rescaled(_step(problem, beams, state + shift), beams)
    beams = _with_null_part_of(attached, beams, constant)
    return records.apply(lambda value, linear: value + (linear - linear.detach()), beams, attached)


def _rescaled(beams: Beams, like: Beams) -> Beams:
    """Give each direction the length and phase that it has in `like`; neither affects the step."""
    new, old = beams.directions, like.directions
    vectors = new.vectors
    alignment = torch.linalg.vecdot(vectors.detach(), old.vectors, dim=1).sgn()
    growth = old.norm / new.norm.detach()
    vectors = vectors * (alignment * growth.sqrt()).unsqueeze(1)
    return beams._replace(directions=new._replace(vectors=vectors, norm=new.norm * growth))


def _with_null_part_of(other: Beams, beams: Beams, problem: UnitProblem) -> Beams:
    """That part radiates nothing, but does once H moves, so it must match the derivative that is attached."""
    ours, theirs = (each.directions.vectors.detach() for each in (beams, other))
    vectors = ours + null_part(problem.gram, theirs - ours)
    return beams._replace(directions=beams.directions._replace(vectors=vectors))


def _state(beams: Beams) -> Tensor:
    return torch.cat([beams.sinr, beams.interference, beams.leaked], -1)


def _step(problem: UnitProblem, beams: Beams, state: Tensor) -> Beams:
    sinr, interference, leaked = state.chunk(3, -1)
    beams = beams._replace(
        sinr=sinr,
        interference=interference,
        interference_price=problem.weights * sinr / ((1 + sinr) * interference),
        leakage_price=problem.weights / (1 + leaked),
    )
    return iterate(problem.gram, problem.weights, beams, exact=True)


def _through_fixed_point(
    problem: UnitProblem, beams: Beams, moving: Tensor, gradient: Tensor | None
) -> Tensor | None:
    """Solve (I − ∂F/∂x)ᵀ y = gradient."""
    if gradient is None:
        return None
    if torch.is_grad_enabled():
        raise RuntimeError(
            "implicit gradients work with neither second derivatives nor torch.func; use gradient='unrolled'"
        )
    with torch.enable_grad():
        state = _state(beams).requires_grad_()
        totals = _state(_step(problem, beams, state)).sum(0)
        rows = [torch.autograd.grad(total, state, retain_graph=True)[0] for total in totals]
    jacobian = torch.stack(rows, 1).where(moving.unsqueeze(1) & moving.unsqueeze(2), 0.0)
    system = (identity(len(rows), jacobian) - jacobian).mT
    # Where the optimum is flat the system is singular, and the one-step gradient stands in.
    solved = solve(system, gradient.unsqueeze(-1)).squeeze(-1)
    return torch.where(solved.isfinite().all(-1, keepdim=True), solved, gradient)
