"""From a solver and a `Problem` to a kernel's arguments, and from its arrays to a `Solution`."""

import math
from collections.abc import Callable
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
from capatorch.native.tweaks import num_parameters
from capatorch.nn.tweaks import NetworkTweak, ScalarTweak
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.problem import Problem
from capatorch.solution import Solution
from capatorch.solvers.accelerated import AcceleratedFP
from capatorch.solvers.fpbcd import FPBCD
from capatorch.solvers.multistart import MultiStart

# Gram entries in a pool of waiting problems. A large pool keeps lanes full; a small one stays in the cache.
POOL_ENTRIES = 2**15


class Job(NamedTuple):
    """A kernel with its settings. `width` is the third size of its workspace."""

    function: Callable[..., None]
    plan: tuple
    workspace: type[Record]
    width: int


def solve(job: Job, problem: Problem, warm_start: Tensor | None, seconds_each: float) -> Solution:
    batch, users, size = tuple(problem.batch_shape), problem.num_users, problem.gram.shape[-1]
    count = math.prod(batch)
    gram, power = _flat(problem.gram, (count, size, size)), _flat(problem.power, (count,))
    noise, weights = _flat(problem.noise, (count, size)), _flat(problem.weights, (count, users))
    start = gram[:0] if warm_start is None else _flat(warm_start[..., :users], (count, size, users))
    precision = power.dtype
    outputs = Outputs(
        *(np.empty((count, users), precision) for _ in range(3)),
        np.empty(count, precision),
        np.empty((count, size, users), gram.dtype),
        *(np.empty(count, np.int64) for _ in range(2)),
    )
    arguments = Inputs(gram, power, noise, weights, start), outputs, job.plan
    launch(job.function, arguments, job.workspace, (users, size, job.width), precision, count, seconds_each)
    tensors: list[Any] = [torch.from_numpy(array.reshape(batch + array.shape[1:])) for array in outputs]
    return Solution(*tensors, problem)


def _flat(values: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    return values.numpy(force=True).reshape(shape)


def job_of(solver: nn.Module, problem: Problem, warm: bool = False) -> Job | None:
    """What runs `solver` with the weights and settings that it has now, if any kernel does."""
    if "solve" in vars(solver):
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
    width, parameters = solver.width if solver._kind == "network" else 0, []
    for tweak in solver.tweaks:
        layers = [tweak, *tweak._modules.values()]
        if [type(layer) for layer in layers] != (
            [NetworkTweak] + 4 * [nn.Linear] if width else [ScalarTweak]
        ):
            return None
        for layer in layers:
            if layer._forward_hooks or layer._forward_pre_hooks:
                return None
            parameters += [value for value in layer._parameters.values() if value is not None]
    if not parameters or not can_read(parameters):
        return None
    # Read anew for every call, since no flag tells of a change through `.data`.
    flat = torch._utils._flatten_dense_tensors(parameters).float().numpy(force=True)
    if len(flat) != len(solver.tweaks) * num_parameters(width):
        return None
    rows = flat.reshape(len(solver.tweaks), -1)
    plan = unrolled.Plan(
        rows,
        width,
        solver.multiplier == "bisection",
        int(solver.power_steps),
        WARM if warm else STARTS.index(solver.init),
    )
    return Job(unrolled.run_layers, plan, unrolled.Workspace, width)
