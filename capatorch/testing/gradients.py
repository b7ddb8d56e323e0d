"""A solver's gradients, against central differences."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from capatorch.problem import Problem
from capatorch.testing.scenes import made_of_channels, with_channels

# Large steps see past single precision and loose tolerances; small ones stay clear of kinks.
STEPS = (1e-4, 1e-6, 1e-3, 1e-2)
TOLERANCE = 0.03
# A sample may sit on a kink, such as a user's rate just reaching zero.
SHARE_ON_KINKS = 1 / 3

Inputs = dict[str, Tensor]


def check_gradients(solver: nn.Module, problem: Problem) -> None:
    inputs, value = _as_function(solver, problem)
    gradients = _finite_gradients(inputs, value)
    trainable = {f"parameter {name}" for name, values in solver.named_parameters() if values.requires_grad}
    if unreached := sorted(trainable - gradients.keys()):
        raise AssertionError(f"no gradient reaches the {', '.join(unreached)}. Is it detached, or unused?")
    parameters = [name for name in gradients if name.startswith("parameter ")]
    for label, names in ("channels", ["channels"]), ("power", ["power"]), ("parameters", parameters):
        if names:
            _compare(label, inputs, value, {name: gradients.get(name, 0 * inputs[name]) for name in names})


def check_finite_gradients(solver: nn.Module, problem: Problem) -> None:
    _finite_gradients(*_as_function(solver, problem))


def _as_function(solver: nn.Module, problem: Problem) -> tuple[Inputs, Callable[[Inputs], Tensor]]:
    """The objective's value [B] as a function of channels, power and parameters, and the point to use."""
    parameters = {f"parameter {name}": values for name, values in solver.named_parameters()}
    problem = made_of_channels(problem)
    inputs = {"channels": problem.channels, "power": problem.power} | parameters

    def value(point: Inputs) -> Tensor:
        state = {name.removeprefix("parameter "): point[name] for name in parameters}
        moved = with_channels(problem, point["channels"], power=point["power"])
        return torch.func.functional_call(solver, state, (moved,)).value

    return {name: values.detach().clone().requires_grad_() for name, values in inputs.items()}, value


@torch.enable_grad()
def _finite_gradients(inputs: Inputs, value: Callable[[Inputs], Tensor]) -> Inputs:
    torch.manual_seed(0)
    total = value(inputs).sum()
    if not total.requires_grad:
        raise AssertionError("solution.value has no gradient at all")
    found = torch.autograd.grad(total, list(inputs.values()), allow_unused=True)
    gradients = {name: gradient for name, gradient in zip(inputs, found, strict=True) if gradient is not None}
    for name, gradient in gradients.items():
        if not gradient.isfinite().all():
            raise AssertionError(
                f"the gradient in the {name} is not finite. Mask the input of a root or a division, not "
                "its output, and avoid eigh and svd where values repeat"
            )
    return gradients


@torch.enable_grad()
def _compare(label: str, inputs: Inputs, value: Callable[[Inputs], Tensor], gradients: Inputs) -> None:
    """Along one random direction: sample by sample, but for the parameters, which all samples share."""
    shared = label == "parameters"
    torch.manual_seed(1)
    direction = {name: _direction(inputs[name].detach(), shared) for name in gradients}

    def total(values: Tensor) -> Tensor:
        return values.sum().view(1) if shared else values.reshape(len(values), -1).sum(1)

    terms = [(gradient.detach().conj() * direction[name]).real for name, gradient in gradients.items()]
    slope = torch.stack([total(term).double() for term in terms]).sum(0)
    # The slope's usual size, since this direction's may be small by chance.
    usual = torch.stack([total(term**2).double() for term in terms]).sum(0).sqrt()

    def moved(step: float) -> Tensor:
        torch.manual_seed(0)
        point = inputs | {name: inputs[name] + step * change for name, change in direction.items()}
        return total(value(point).detach()).double()

    wrong, closest = torch.ones_like(slope, dtype=torch.bool), torch.full_like(slope, torch.inf)
    for step in STEPS:
        ahead, behind = moved(step), moved(-step)
        difference = (ahead - behind) / (2 * step)
        closest = difference.where((difference - slope).abs() < (closest - slope).abs(), closest)
        wrong &= ~((difference - slope).abs() <= TOLERANCE * (usual + slope.abs()) + 1e-4 * ahead.abs())
        if wrong.sum() <= SHARE_ON_KINKS * len(wrong):
            return
    first = int(wrong.nonzero()[0])
    raise AssertionError(
        f"the gradient of solution.value in the {label} gives a slope of {slope[first]:.4g}, but finite "
        f"differences give {closest[first]:.4g}. Is a step detached, or done outside torch?"
    )


def _direction(values: Tensor, shared: bool) -> Tensor:
    """Random, and of the size of `values`, whatever their units. Parameters may well be zero."""
    size = values.abs().clamp_min(0.1) if shared else values.abs()
    return torch.randn(values.shape, dtype=values.dtype).to(values.device) * size
