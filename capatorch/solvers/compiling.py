"""What `Solver.compile` switches on: a native kernel where there is one, and otherwise `torch.compile`."""

import copy
import inspect
import pickle
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from capatorch._utils.arguments import whole_number
from capatorch.native import policy
from capatorch.problem import Problem
from capatorch.solution import Solution
from capatorch.solvers.kernels import has_kernel, kernels_pay, try_kernel

Module = TypeVar("Module", bound=nn.Module)


class Compiled:
    """Sends each call of a solver down the fastest path that gives its eager answer.

    Args:
        options: for `torch.compile`. With None, whatever has no kernel runs eagerly.
    """

    def __init__(self, options: dict[str, Any] | None) -> None:
        self.options = options
        self._traced: Callable[..., Solution] | None = None
        if options is not None:
            policy.compiled_solvers.add(self)

    def __reduce__(self) -> tuple:
        try:
            pickle.dumps(self.options)
        except (pickle.PicklingError, AttributeError, TypeError):  # A backend may be a lambda.
            return Compiled, (None,)
        return Compiled, (self.options,)

    def __call__(self, solver: Any, problem: Problem, start: Tensor | None, history: bool) -> Solution:
        if not history and (solution := try_kernel(solver, problem, start)) is not None:
            return solution
        if self.options is not None and _is_for_torch_compile(solver, problem, start, self.options):
            try:
                return self._trace(solver, problem, start, history)
            except Exception as error:
                # If the fault is the caller's, this raises it as an eager solver would.
                solution = solver._solve_in_torch(problem, start, history)
                self.options, cause = None, " ".join(str(error).split())[:300]
                warnings.warn(f"compile() failed, so this solver runs eagerly: {cause}", stacklevel=5)
                return solution
        return solver._solve_in_torch(problem, start, history)

    def _trace(self, solver: Any, *arguments: Any) -> Solution:
        if self._traced is None:
            self._traced = torch.compile(type(solver)._solve_in_torch, **(self.options or {}))
        with _compiling_backward_at_once():
            return self._traced(solver, *arguments)


def _compiling_backward_at_once() -> AbstractContextManager:
    """Compiled later, its failure could not be caught. The switch is private, so we can do without it."""
    try:
        from torch._functorch import config
    except ImportError:
        return nullcontext()
    switch = "force_non_lazy_backward_lowering"
    return config.patch({switch: True}) if hasattr(config, switch) else nullcontext()


def switch_on(batch_size: int | None, options: dict[str, Any]) -> Compiled | None:
    """What `Solver.compile` keeps."""
    if batch_size is not None:
        whole_number("batch_size", batch_size, 1)
    known = inspect.signature(torch.compile).parameters
    if unknown := [name for name in options if name not in known]:
        warnings.warn(
            f"compile() ignores {', '.join(unknown)}: torch.compile has no such option", stacklevel=3
        )
    if options.get("disable"):
        return None
    return Compiled({name: value for name, value in options.items() if name in known})


# The name in pickles of the first release.
CompiledLayers = switch_on


def compiled_if_worthwhile(solver: Module, problem: Problem, total: int | None = None) -> Module:
    """`solver`, or a twin that shares its weights and runs the native kernels. `solver` is never changed.

    Args:
        solver: any module that maps a problem to a solution.
        problem: a batch like those that it will get.
        total: how many problems the whole job has; by default those of this batch.
    """
    count = problem.power.numel() if total is None else total
    return with_kernels(solver) if kernels_pay(solver, problem, count) else solver


def with_kernels(solver: Module) -> Module:
    """`solver` if it is compiled or has no kernel, and otherwise a twin that shares its weights."""
    if not has_kernel(solver) or solver._compiled is not None:
        return solver
    twin = copy.copy(solver)
    vars(twin)["_compiled"] = Compiled(None)
    return twin


def _is_for_torch_compile(
    solver: Any, problem: Problem, start: Tensor | None, options: dict[str, Any]
) -> bool:
    # A loop that runs until its samples converge would be traced anew at every step.
    if type(solver).solve.__module__ == "capatorch.solvers.iterative" or problem.gram.is_meta:
        return False
    if not is_built_in(solver):
        return True
    if not problem.is_paper_model:
        return False
    # On a CPU the default backend spends minutes on our complex algebra for nothing, so it must be asked.
    tensors = problem.gram, problem.power, problem.noise, problem.weights, start, *solver.parameters()
    gradients = torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in tensors)
    return not problem.gram.is_cpu or (gradients and bool(options))


def is_built_in(solver: nn.Module) -> bool:
    """Whether calling `solver` runs no class of the user's."""
    return all(
        type(module) in (nn.Linear, nn.ModuleList) or type(module).__module__.startswith("capatorch.")
        for module in solver.modules()
    )
