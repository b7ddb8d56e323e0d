"""Differentiate a stationary precoder through its optimality conditions, not through the way there."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from capatorch._utils import records
from capatorch._utils.linalg import solve
from capatorch._utils.tensors import abs2, identity, negligible, surely_all
from capatorch.optim.general.ascent import Ascent
from capatorch.optim.general.derivatives import curvature, gradient
from capatorch.optim.general.iteration import within_load
from capatorch.optim.general.merit import Point, assess, first_multipliers
from capatorch.optim.general.model import UnitModel
from capatorch.optim.general.multipliers import Multipliers, Shares
from capatorch.optim.general.preconditioner import precondition
from capatorch.optim.general.reception import receive

MOST_PRODUCTS = 200
CHECK_EVERY = 10


class Root(NamedTuple):
    """A stationary precoder [B, M, S], and the multipliers that hold there."""

    precoder: Tensor
    multipliers: Multipliers


def attach_implicit_gradient(model: UnitModel, ascent: Ascent, unrolled: Tensor | None = None) -> Tensor:
    """The same precoder, with the derivative dz = −(∂R/∂z)⁻¹ ∂R/∂θ dθ of the root of R(z, θ).

    z is the precoder with the multipliers, and R what one plain step would add to them. This is the implicit
    function theorem (Blondel et al., 2022). It has no second derivative, so where one is asked for, or under
    `torch.func`, that of the `unrolled` precoder is taken if there is one.
    """
    ascent = records.apply(Tensor.detach, ascent)
    precoder = ascent.best.precoder
    if not torch.is_grad_enabled():
        return precoder
    with torch.no_grad():
        multipliers = first_multipliers(model, receive(model, precoder), ascent.multipliers.served)
        # The multipliers of the margins hold for the units that they were found in.
        anchors = ascent.multipliers.anchors._replace(target=multipliers.anchors.target)
        root = Root(precoder, ascent.multipliers._replace(sharpness=multipliers.sharpness, anchors=anchors))
        unknowns = _pack(precoder, root.multipliers.shares, torch.zeros_like(anchors.target))
    change = _change(model, root, unknowns)
    if not change.requires_grad:
        return precoder
    shift = (change - change.detach()).nan_to_num(0)

    def backward(cotangent: Tensor | None) -> Tensor | None:
        if cotangent is not None and torch.is_grad_enabled() and unrolled is not None:
            return torch.zeros_like(cotangent)
        return _through_root(model, root, unknowns, cotangent)

    shift.register_hook(backward)
    precoder = _unpack(unknowns + shift, root)[0]
    if unrolled is None or not unrolled.requires_grad:
        return precoder
    fallback = unrolled - unrolled.detach()
    fallback.register_hook(
        lambda slope: slope if slope is None or torch.is_grad_enabled() else torch.zeros_like(slope)
    )
    return precoder + fallback


def _pack(precoder: Tensor, shares: Shares, shift: Tensor) -> Tensor:
    # Not `view_as_real`, whose backward pass refuses a gradient that lies at an odd offset.
    parts = torch.stack([precoder.real, precoder.imag], 3), *shares, shift.unsqueeze(1)
    return torch.cat([part.flatten(1) for part in parts], 1)


def _unpack(unknowns: Tensor, like: Root) -> tuple[Tensor, Shares, Tensor]:
    shapes = [(*like.precoder.shape[1:], 2), *(each.shape[1:] for each in like.multipliers.shares), (1,)]
    parts = unknowns.split([torch.Size(shape).numel() for shape in shapes], 1)
    precoder, *shares, shift = (part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True))
    return torch.complex(*precoder.unbind(3)), Shares(*shares), shift.squeeze(1)


def _change(model: UnitModel, root: Root, unknowns: Tensor) -> Tensor:
    """R. Its last entry moves the objective's target, by `shift` units, until the merit is zero."""
    precoder, shares, shift = _unpack(unknowns, root)
    # A silent stream stays silent.
    reception = receive(model, precoder * (abs2(precoder).sum(1, keepdim=True) > 0))
    anchors, raised = root.multipliers.anchors, (each + negligible(shift) for each in shares)
    priors = Shares(
        *(each / each.sum(dim, keepdim=True) for each, dim in zip(raised, (2, 1, 1), strict=True))
    )
    anchors = anchors._replace(target=anchors.target + anchors.unit / root.multipliers.discount * shift)
    multipliers = root.multipliers._replace(shares=priors, anchors=anchors)
    point = Point(reception, assess(model, reception, multipliers))
    slope = gradient(model, point)
    with torch.no_grad():
        # It multiplies a gradient that vanishes here, so its own derivative plays no part.
        bend = curvature(model, point, slope, multipliers)
    fixed = model._replace(channels=model.channels.detach())
    move, _ = within_load(
        slope, point.merit.load, precondition(fixed, bend, torch.stack([slope.merit, slope.load], 3))
    )
    moved = Shares(*(new - old for new, old in zip(point.merit.shares, shares, strict=True)))
    return _pack(move, moved, point.merit.value if model.has_floors else -shift)


def _through_root(model: UnitModel, root: Root, unknowns: Tensor, cotangent: Tensor | None) -> Tensor | None:
    if cotangent is None:
        return None
    if torch.is_grad_enabled():
        raise RuntimeError(
            "the gradient of a converged sample works with neither second derivatives nor torch.func; "
            "use gradient='unrolled'"
        )
    with torch.enable_grad():
        unknowns = unknowns.detach().requires_grad_()
        change = _change(model, root, unknowns)

    def product(vector: Tensor) -> Tensor:
        return -torch.autograd.grad(change, unknowns, vector, retain_graph=True)[0].nan_to_num(0, 0, 0)

    return _gmres(product, cotangent)


def _gmres(product: Callable[[Tensor], Tensor], right: Tensor) -> Tensor:
    """Solve `product`(x) = `right` [B, n] for each sample by GMRES (Saad and Schultz, 1986).

    The solution is in the least-squares sense, since the system is always singular:
    the phases of the streams and the mixing of the noise are free.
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
        amounts = _ridge_solution(hessenberg[:, : count + 1, :count], eps)
        solution = solution.where(solved, size * torch.bmm(amounts.mT, known).squeeze(1))
        missed = (
            torch.bmm(hessenberg[:, : count + 1, :count], amounts).squeeze(2) - identity(count + 1, right)[0]
        )
        solved = solved | (missed.norm(dim=1, keepdim=True) < 10 * eps**0.5)
        if surely_all(solved):
            break
    return solution


def _ridge_solution(matrix: Tensor, ridge: float) -> Tensor:
    """x [B, n, 1] that minimises ‖matrix · x − e₁‖² + ridge ‖x‖².

    By its augmented system, which is as accurate as QR. On CUDA, `linalg.qr` loops over the batch.
    """
    rows, columns = matrix.shape[1:]
    top = torch.cat([(ridge**0.5 * identity(rows, matrix)).expand(len(matrix), -1, -1), matrix], 2)
    bottom = torch.cat(
        [matrix.mT, (-(ridge**0.5) * identity(columns, matrix)).expand(len(matrix), -1, -1)], 2
    )
    right = identity(rows + columns, matrix)[:, :1].expand(len(matrix), -1, -1)
    return solve(torch.cat([top, bottom], 1), right)[:, rows:]
