"""From settings and a `Problem` to a kernel's arguments, and back."""

import math

import numpy as np
import torch
from torch import Tensor

from capatorch.native.compiler import cache
from capatorch.native.compiler.lanes import LANES
from capatorch.native.compiler.launch import Kernel, launch
from capatorch.native.network import unrolled
from capatorch.native.paper import iterative
from capatorch.native.paper.batch import Inputs, Outputs
from capatorch.native.settings import SYSTEMS_AN_EXACT_STEP, WARM, Iterations, Layers, Settings
from capatorch.problem import Problem

# Gram entries in a pool of waiting problems. A large pool keeps lanes full; a small one stays in the cache.
POOL_ENTRIES = 2**15

KERNELS = {
    Iterations: Kernel("the iterative solvers", iterative.run_iterations, iterative.Workspace),
    Layers: Kernel("the networks", unrolled.run_layers, unrolled.Workspace),
}

PRECISIONS: dict[torch.dtype, tuple[np.dtype, np.dtype]] = {
    torch.complex64: (np.dtype(np.float32), np.dtype(np.complex64)),
    torch.complex128: (np.dtype(np.float64), np.dtype(np.complex128)),
}


def is_ready(settings: Settings, dtype: torch.dtype) -> bool:
    """Whether `solve` would run without compiling."""
    return cache.is_ready(KERNELS[type(settings)].function, PRECISIONS[dtype][0])


def solve(settings: Settings, problem: Problem, warm_start: Tensor | None) -> dict[str, np.ndarray]:
    """The arrays that `Outputs` names, in the problem's batch shape."""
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
    most_systems = settings.systems
    if isinstance(settings, Layers):
        addresses = np.array(
            [[value.data_ptr() for value in layer] for layer in settings.parameters], np.intp
        )
        plan, width = (settings._replace(parameters=addresses),), settings.width
    else:
        # `MultiStart` runs the selected set, its finalists, RZF and any warm start.
        starts = settings.effort + 2 + (settings.start == WARM) if settings.effort else 1
        groups = min(POOL_ENTRIES // (starts * size**2), count) // LANES + 1
        plan, width = (settings, iterative.Pool(starts, groups)), groups * starts  # type: ignore[assignment]
        most_systems += starts * settings.max_iterations * (1 if settings.fast else SYSTEMS_AN_EXACT_STEP)
    arguments, sizes = (inputs, outputs, *plan), (users, size, width)
    work = settings.systems * size**3, most_systems * size**3
    launch(KERNELS[type(settings)], arguments, sizes, real, count, work, keep_alive=settings)
    return {
        name: array.reshape(batch + array.shape[1:])
        for name, array in zip(outputs._fields, outputs, strict=True)
    }


def _flat(values: Tensor, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    # The kernels check neither shapes nor types.
    return np.asarray(values.numpy(force=True).reshape(shape), dtype)
