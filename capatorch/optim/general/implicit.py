"""Differentiate a stationary precoder through its optimality conditions, not through the way there."""

from collections.abc import Callable

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.tensors import abs2, identity, negligible, surely_all
from capatorch.optim.general.ascent import Ascent
from capatorch.optim.general.iteration import within_budget
from capatorch.optim.general.merit import assess, first_multipliers
from capatorch.optim.general.model import UnitModel, listen
from capatorch.optim.general.prices import curvature, gradient, precondition

MOST_PRODUCTS = 200
CHECK_EVERY = 10


def attach_implicit_gradient(model: UnitModel, ascent: Ascent) -> Tensor:
    """The same precoder, with the derivative dz = −(∂R/∂z)⁻¹ ∂R/∂θ dθ of the root of R(z, θ).

    z is the precoder with the multipliers, and R what one plain step would add to them.
    """
    ascent = records.apply(Tensor.detach, ascent)
    precoder = ascent.best.precoder
    if not torch.is_grad_enabled():
        return precoder
    unknowns = _pack(precoder, ascent.coalitions, ascent.margins)
    change = _change(model, ascent, unknowns)
    if not change.requires_grad:
        return precoder
    shift = (change - change.detach()).nan_to_num(0)
    shift.register_hook(lambda cotangent: _through_root(model, ascent, unknowns, cotangent))
    return _unpack(unknowns + shift, ascent)[0]


def _pack(precoder: Tensor, coalitions: Tensor, margins: Tensor) -> Tensor:
    # Not `view_as_real`, whose backward pass refuses a gradient that lies at an odd offset.
    parts = torch.stack([precoder.real, precoder.imag], 3)
    return torch.cat([parts.flatten(1), coalitions.flatten(1), margins], 1)


def _unpack(unknowns: Tensor, like: Ascent) -> tuple[Tensor, Tensor, Tensor]:
    shapes = (*like.best.precoder.shape[1:], 2), like.coalitions.shape[1:], like.margins.shape[1:]
    parts = unknowns.split([torch.Size(shape).numel() for shape in shapes], 1)
    precoder, coalitions, margins = (
        part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)
    )
    return torch.complex(*precoder.unbind(3)), coalitions, margins


def _change(model: UnitModel, ascent: Ascent, unknowns: Tensor) -> Tensor:
    precoder, coalitions, margins = _unpack(unknowns, ascent)
    # A silent stream stays silent.
    precoder = precoder * (abs2(precoder).sum(1, keepdim=True) > 0)
    reception = listen(model, precoder, torch.bmm(model.channels, precoder), abs2(precoder).sum((1, 2)))
    tiny = negligible(margins)
    multipliers = first_multipliers(model, reception, ascent.served)
    multipliers = multipliers._replace(coalitions=coalitions + tiny, margins=margins + tiny)
    merit = assess(model, reception, multipliers)
    slope = gradient(model, reception, merit)
    with torch.no_grad():
        # It multiplies a gradient that vanishes here, so its own derivative plays no part.
        bend = curvature(model, reception, merit, slope, multipliers.sharpness)
    fixed = model._replace(channels=model.channels.detach())
    direction, _ = within_budget(reception, precondition(fixed, bend, torch.stack([slope, precoder], 3)))
    return _pack(direction, merit.coalitions - coalitions, merit.margins - margins)


def _through_root(
    model: UnitModel, ascent: Ascent, unknowns: Tensor, cotangent: Tensor | None
) -> Tensor | None:
    if cotangent is None:
        return None
    if torch.is_grad_enabled():
        raise RuntimeError(
            "the gradient of a converged sample works with neither second derivatives nor torch.func; "
            "use gradient='unrolled' and under 30 iterations"
        )
    with torch.enable_grad():
        unknowns = unknowns.detach().requires_grad_()
        change = _change(model, ascent, unknowns)

    def product(vector: Tensor) -> Tensor:
        return -torch.autograd.grad(change, unknowns, vector, retain_graph=True)[0].nan_to_num(0, 0, 0)

    return _gmres(product, cotangent)


def _gmres(product: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
    """Solve `product`(x) = `right` [B, n] for each sample, in the least-squares sense where it is singular.

    It always is: the phases of the streams and the mixing of the noise are free.
    """
    eps, tiny = torch.finfo(right.dtype).eps, negligible(right) ** 2
    most = min(right.shape[1], MOST_PRODUCTS)
    size = right.norm(dim=1, keepdim=True)
    basis = right.new_zeros(len(right), most + 1, right.shape[1])
    basis[:, 0] = right / size.clamp_min(tiny)
    hessenberg = right.new_zeros(len(right), most + 1, most)
    solution, solved = torch.zeros_like(right), size == 0
    for count in range(1, most + 1):
        vector, known = product(basis[:, count - 1]), basis[:, :count]
        for _ in range(2):
            parts = torch.bmm(known, vector.unsqueeze(2))
            vector = vector - torch.bmm(parts.mT, known).squeeze(1)
            hessenberg[:, :count, count - 1] += parts.squeeze(2)
        norm = vector.norm(dim=1, keepdim=True)
        hessenberg[:, count, count - 1] = norm.squeeze(1)
        basis[:, count] = vector * (norm > 100 * eps) / norm.clamp_min(tiny)
        if count % CHECK_EVERY and count < most:
            continue
        ridge = eps**0.5 * identity(count, right).expand(len(right), -1, -1)
        q, r = torch.linalg.qr(torch.cat([hessenberg[:, : count + 1, :count], ridge], 1))
        amounts = torch.linalg.solve_triangular(r, q[:, 0].unsqueeze(2), upper=True)
        solution = solution.where(solved, size * torch.bmm(amounts.mT, known).squeeze(1))
        missed = (
            torch.bmm(hessenberg[:, : count + 1, :count], amounts).squeeze(2) - identity(count + 1, right)[0]
        )
        solved = solved | (missed.norm(dim=1, keepdim=True) < 10 * eps**0.5)
        if surely_all(solved):
            break
    return solution
