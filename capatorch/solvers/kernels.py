"""Which solvers have a native kernel, and the plain settings that describe them to it.

Classes are matched exactly and by name. A subclass may change any method, so it never gets its parent's
kernel, and importing the classes would be a cycle.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from capatorch.constraints import SecrecyRate
from capatorch.native import policy
from capatorch.native.settings import (
    STARTS,
    WARM,
    Iterations,
    Layers,
    Settings,
    general_systems,
    parameter_shapes,
)
from capatorch.optim.general.model import UnitModel
from capatorch.problem import Problem
from capatorch.solution import Solution

ACCELERATED = "capatorch.solvers.accelerated.AcceleratedFP"
FPBCD = "capatorch.solvers.fpbcd.FPBCD"
MULTISTART = "capatorch.solvers.multistart.MultiStart"
NETWORK = "capatorch.nn.unrolled.UnrolledFPBCD"
SCALAR_TWEAK = ["capatorch.nn.tweaks.ScalarTweak"]
NETWORK_TWEAK = ["capatorch.nn.tweaks.NetworkTweak", *4 * ["torch.nn.modules.linear.Linear"]]


def has_kernel(solver: nn.Module) -> bool:
    """Whether some problems of `solver` can run in a kernel."""
    return _path_of(type(solver)) in (ACCELERATED, FPBCD, MULTISTART, NETWORK) and "solve" not in vars(solver)


def settings_of(solver: Any, problem: Problem, warm: bool = False) -> Settings | None:
    """What makes a kernel do all that `solver` does now, or None if none can."""
    if not (has_kernel(solver) and problem.is_paper_model):
        return None
    kind = _path_of(type(solver))
    if kind == NETWORK:
        return _layers(solver, warm) if solver.iteration in ("auto", "paper") else None
    if kind == FPBCD and solver.as_printed:
        return None
    init = solver.init if isinstance(solver.init, str) else "auto"
    return Iterations(
        start=WARM if warm else STARTS.index(solver._auto_start if init == "auto" else init),
        fast=kind != FPBCD,
        max_iterations=int(solver.max_iterations),
        tolerance=-1.0 if solver.tolerance is None else float(solver.tolerance),
        tries_closed_forms=init == "auto" and not warm,
        effort=int(solver.effort) if kind == MULTISTART else 0,
    )


def kernels_pay(solver: Any, problem: Problem, count: int) -> bool:
    """Whether `count` problems like these are enough work for kernels that nobody asked for."""
    if not (has_kernel(solver) and problem.gram.is_cpu):
        return False
    with torch.no_grad():
        settings = settings_of(solver, problem)
    if settings is not None:
        systems = settings.systems
    elif _path_of(type(solver)) in (ACCELERATED, MULTISTART) and _may_accelerate(problem):
        systems = general_systems(solver.max_iterations, getattr(solver, "effort", 0))
    else:
        return False

    def is_ready() -> bool:
        from capatorch.native import solving
        from capatorch.native.general import accelerator

        return accelerator.is_ready() if settings is None else solving.is_ready(settings, problem.dtype)

    return policy.pays(count * systems * problem.gram.shape[-1] ** 2, is_ready)


def _may_accelerate(problem: Problem) -> bool:
    return problem.uncertainty is None and all(isinstance(each, SecrecyRate) for each in problem.constraints)


def _solve_in_kernel(settings: Settings, problem: Problem, warm_start: Tensor | None) -> Solution:
    from capatorch.native import solving

    arrays = solving.solve(settings, problem, warm_start)
    wssr, coefficients = arrays["wssr"], arrays["coefficients"]
    arrays["value"], arrays["artificial_noise_power"] = wssr.copy(), np.zeros(wssr.shape, wssr.dtype)
    arrays["artificial_noise_coefficients"] = coefficients[..., :0]
    tensors: dict[str, Any] = {name: torch.from_numpy(array) for name, array in arrays.items()}
    return Solution(**tensors, problem=problem)


def try_kernel(solver: nn.Module, problem: Problem, warm_start: Tensor | None) -> Solution | None:
    """The answer of a kernel for the paper's model, if one can give it."""
    tensors = [problem.gram, problem.power, problem.noise, problem.weights]
    if not policy.can_read(tensors if warm_start is None else [*tensors, warm_start]):
        return None
    settings = settings_of(solver, problem, warm_start is not None)
    if settings is None or not policy.numba_loads():
        return None
    try:
        return _solve_in_kernel(settings, problem, warm_start)
    except policy.KernelError as error:
        policy.warn_of(error)
        return None


def with_accelerator(solver: nn.Module, model: UnitModel, warm_start: Tensor | None) -> UnitModel:
    """`model`, with the kernels of the general iteration if they can do all that `solver` asks of it."""
    held = (*model, *vars(model.objective).values(), model.layout.covers, warm_start)
    tensors = [value for value in held if isinstance(value, Tensor)]
    if not (has_kernel(solver) and policy.can_read(tensors) and policy.numba_loads()):
        return model
    from capatorch.native.general import accelerator

    def accelerate(name: str, *arguments: Any, **options: Any) -> Any:
        try:
            return getattr(accelerator, name)(*arguments, **options)
        except policy.KernelError as error:
            policy.warn_of(error)
            return None

    if not accelerator.serves(model):
        return model
    return model._replace(layout=replace(model.layout, accelerator=accelerate))


def _layers(network: Any, warm: bool) -> Layers | None:
    width = int(network.width) if network._kind == "network" else 0
    tweaks = network.tweaks._modules.values()
    # A module's own iterators would take longer than solving one problem.
    modules = [part for tweak in tweaks for part in (tweak, *tweak._modules.values())]
    kinds = (NETWORK_TWEAK if width else SCALAR_TWEAK) * len(tweaks)
    if not modules or [_path_of(type(part)) for part in modules] != kinds:
        return None
    if any(part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part) for part in modules):
        return None
    tensors = [value for part in modules for value in part._parameters.values() if value is not None]
    shapes = parameter_shapes(width)
    if [value.shape for value in tensors] != shapes * len(tweaks) or not policy.can_read(tensors):
        return None
    tensors = [
        value if value.dtype is torch.float32 and value.is_contiguous() else value.float().contiguous()
        for value in tensors
    ]
    parameters = [tensors[first : first + len(shapes)] for first in range(0, len(tensors), len(shapes))]
    start = WARM if warm else STARTS.index(network.init)
    return Layers(parameters, width, network.multiplier == "bisection", int(network.power_steps), start)


_path_of: Callable[[type], str] = lru_cache(lambda kind: f"{kind.__module__}.{kind.__name__}")
