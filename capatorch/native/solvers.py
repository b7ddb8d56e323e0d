"""From a solver and a `Problem` to a kernel's arguments, and from its arrays to a `Solution`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from capatorch.native import iterative, unrolled
from capatorch.native.ascent import Stopping
from capatorch.native.batch import Inputs, Outputs
from capatorch.native.lanes import LANES
from capatorch.native.launch import launch
from capatorch.native.policy import can_read
from capatorch.native.records import Record
from capatorch.native.starts import STARTS, WARM
from capatorch.native.tweaks import parameter_shapes
from capatorch.nn.tweaks import NetworkTweak, ScalarTweak
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.problem import Problem
from capatorch.solution import Solution
from capatorch.solvers.accelerated import AcceleratedFP
from capatorch.solvers.fpbcd import FPBCD
from capatorch.solvers.multistart import MultiStart

# Gram entries in a pool of waiting problems. A large pool keeps lanes full; a small one stays in the cache.
POOL_ENTRIES = 2**15

PRECISIONS: dict[torch.dtype, tuple[np.dtype, np.dtype]] = {
    torch.complex64: (np.dtype(np.float32), np.dtype(np.complex64)),
    torch.complex128: (np.dtype(np.float64), np.dtype(np.complex128)),
}


class Job(NamedTuple):
    """A kernel with its settings.

    `width` is the third size of its workspace. `tensors` keeps alive what the plan holds addresses of.
    """

    function: Callable[..., None]
    plan: tuple
    workspace: type[Record]
    width: int
    tensors: Sequence[Tensor] = ()


def solve(job: Job, problem: Problem, warm_start: Tensor | None, seconds_each: float) -> Solution:
    batch, users, size = tuple(problem.power.shape), problem.weights.shape[-1], problem.gram.shape[-1]
    count, (real, complex_) = math.prod(batch), PRECISIONS[problem.gram.dtype]
    gram = _flat(problem.gram, (count, size, size), complex_)
    inputs = Inputs(
        gram,
        _flat(problem.power, (count,), real),
        _flat(problem.noise, (count, size), real),
        _flat(problem.weights, (count, users), real),
        gram[:0] if warm_start is None else _flat(warm_start[..., :users], (count, size, users), complex_),
    )
    outputs = Outputs(
        rates=np.empty((count, users), real),
        leakage=np.empty((count, users), real),
        power=np.empty((count, users), real),
        wssr=np.empty(count, real),
        coefficients=np.empty((count, size, users), complex_),
        status=np.empty(count, np.int64),
        iterations=np.empty(count, np.int64),
    )
    sizes = users, size, job.width
    launch(job.function, (inputs, outputs, job.plan), job.workspace, sizes, real, count, seconds_each)
    arrays = outputs._asdict() | {
        "value": outputs.wssr.copy(),
        "artificial_noise_power": np.zeros(count, real),
        "artificial_noise_coefficients": np.empty((count, size, 0), complex_),
    }
    tensors = {
        name: torch.from_numpy(array.reshape(batch + array.shape[1:])) for name, array in arrays.items()
    }
    return Solution(**tensors, problem=problem)


def _flat(values: Tensor, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    # The kernels check neither shapes nor types.
    return np.asarray(values.numpy(force=True).reshape(shape), dtype)


def job_of(solver: nn.Module, problem: Problem, warm: bool = False) -> Job | None:
    """What runs `solver` with the weights and settings that it has now, if any kernel does."""
    if "solve" in vars(solver) or problem.gram.dtype not in PRECISIONS:
        return None
    if type(solver) is UnrolledFPBCD:
        return None if solver.iteration == "general" else _network_job(solver, warm)
    if type(solver) in (AcceleratedFP, MultiStart) or (type(solver) is FPBCD and not solver.as_printed):
        return _iterative_job(solver, problem, warm)
    return None


def _iterative_job(solver: Any, problem: Problem, warm: bool) -> Job:
    init = solver.init if isinstance(solver.init, str) else "auto"
    start = WARM if warm else STARTS.index(solver._auto_start if init == "auto" else init)
    tolerance = -1.0 if solver.tolerance is None else float(solver.tolerance)
    effort = int(solver.effort) if type(solver) is MultiStart else 0
    starts = effort + 2 + warm if effort else 1
    samples = min(POOL_ENTRIES // (starts * problem.gram.shape[-1] ** 2), problem.power.numel())
    plan = iterative.Plan(
        start=start,
        fast=type(solver) is not FPBCD,
        stopping=Stopping(int(solver.max_iterations), tolerance),
        tries_closed_forms=init == "auto" and not warm,
        effort=effort,
        starts=starts,
        groups=samples // LANES + 1,
    )
    return Job(iterative.run_iterations, plan, iterative.Workspace, plan.groups * starts)


def _network_job(solver: UnrolledFPBCD, warm: bool) -> Job | None:
    width = solver.width if solver._kind == "network" else 0
    kinds, shapes = [NetworkTweak, *4 * [nn.Linear]] if width else [ScalarTweak], parameter_shapes(width)
    # A module's own iterators would take longer than solving one problem.
    tweaks = solver.tweaks._modules.values()
    layers: list[Any] = [layer for tweak in tweaks for layer in (tweak, *tweak._modules.values())]
    if not layers or list(map(type, layers)) != kinds * len(tweaks):
        return None
    if any(layer._forward_hooks or layer._forward_pre_hooks for layer in layers):
        return None
    tensors = [value for layer in layers for value in layer._parameters.values() if value is not None]
    if [value.shape for value in tensors] != shapes * len(tweaks) or not can_read(tensors):
        return None
    tensors = [
        value if value.dtype is torch.float32 and value.is_contiguous() else value.float().contiguous()
        for value in tensors
    ]
    plan = unrolled.Plan(
        parameters=np.array([value.data_ptr() for value in tensors], np.intp).reshape(len(tweaks), -1),
        width=int(width),
        exact=solver.multiplier == "bisection",
        power_steps=int(solver.power_steps),
        start=WARM if warm else STARTS.index(solver.init),
    )
    return Job(unrolled.run_layers, plan, unrolled.Workspace, width, tensors)
