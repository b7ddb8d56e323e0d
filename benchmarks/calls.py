"""What a GPU would pay for each solve: calls into torch, and waits for the device."""

from unittest import mock

import torch
from torch.overrides import TorchFunctionMode

import capatorch as ct

# These return a number, or a tensor whose shape depends on values, or check for errors on the host.
WAITING = {"__bool__", "__int__", "__float__", "item", "tolist", "nonzero", "unique", "linalg_eigh"}
FREE = {"__get__", "__len__", "dim", "size", "numel", "is_complex", "is_floating_point"}


class CallCounter(TorchFunctionMode):
    calls = waits = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name = function.__name__
        indices = arguments[1] if name in ("__getitem__", "__setitem__") else ()
        indices = indices if isinstance(indices, tuple) else (indices,)
        by_mask = any(isinstance(index, torch.Tensor) and index.dtype == torch.bool for index in indices)
        self.calls += name not in FREE
        self.waits += name in WAITING or by_mask
        return function(*arguments, **(keywords or {}))


def calls(bench):
    fixed = {"max_iterations": 2 if bench.quick else 10, "tolerance": None}
    solvers = {
        "Network": bench.pretrained(),
        "Network `no_search`": bench.pretrained("no_search"),
        "AcceleratedFP": ct.AcceleratedFP(),
        "AcceleratedFP, 10 iterations, no tolerance": ct.AcceleratedFP(**fixed),
        "FPBCD, 10 iterations, no tolerance": ct.FPBCD(**fixed),
        "MultiStart": ct.MultiStart(),
        "RZF": ct.RZF(),
    }
    drops, rows = bench.drops(100), []
    cases = [(name, solver, drops) for name, solver in solvers.items()]
    noisy = bench.drops(100, collusion="none", artificial_noise=True)
    general = {
        "Network `threats`": bench.pretrained("threats"),
        "AcceleratedFP": bench.iterative(),
        "AcceleratedFP, 10 iterations, no tolerance": ct.AcceleratedFP(**fixed),
        "MultiStart": ct.MultiStart(effort=1, max_iterations=2) if bench.quick else ct.MultiStart(),
    }
    cases += [(f"With noise: {name}", solver, noisy) for name, solver in general.items()]
    for name, solver, problem in cases:
        # The library takes shortcuts on a CPU, where reading a value back is free.
        with mock.patch.object(torch.Tensor, "is_cpu", False), CallCounter() as counter:
            solver(problem)
        rows.append([name, f"{counter.calls:,}", f"{counter.waits:,}"])
    return ["Solver", "Calls into torch", "Waits for the device"], rows
