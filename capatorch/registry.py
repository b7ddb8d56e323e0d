"""Solvers as configs and the command line give them: by name, by file or by class path."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn

from capatorch._utils.class_paths import import_class, init_args_of, instantiate, is_class_path
from capatorch.nn.module_file import read_module
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.solvers.accelerated import AcceleratedFP
from capatorch.solvers.base import Solver
from capatorch.solvers.baselines import MRT, RZF, ZF
from capatorch.solvers.fpbcd import FPBCD
from capatorch.solvers.multistart import MultiStart
from capatorch.solvers.null_space_noise import NullSpaceNoise
from capatorch.solvers.wmmse import WMMSE

# A shipped network's name here, and its name for `UnrolledFPBCD.pretrained`.
NETWORKS: dict[str, Any] = {
    "pretrained": "default",
    "no_search": "no_search",
    "plain": "plain",
    "threats": "threats",
    "robust": "robust",
}
SOLVERS: dict[str, Callable[..., Solver]] = {
    "mrt": MRT,
    "zf": ZF,
    "rzf": RZF,
    "null_space_noise": NullSpaceNoise,
    "wmmse": WMMSE,
    "fpbcd": FPBCD,
    "accelerated": AcceleratedFP,
    "multistart": MultiStart,
    **{name: partial(UnrolledFPBCD.pretrained, stored) for name, stored in NETWORKS.items()},
}
FILE_SUFFIXES = (".pt", ".pth", ".ckpt")

SolverSpec = nn.Module | str | os.PathLike | Mapping[str, Any]


def build_solver(spec: SolverSpec, weights: str | os.PathLike | None = None) -> nn.Module:
    """A module that maps a `Problem` to a `Solution`.

    Args:
        spec: a module, which is returned as it is; a name in `SOLVERS`; the file of an `UnrolledFPBCD`; a
            class path such as "my_file.MyNetwork", which may lie in the working folder; or a mapping with
            `class_path` (or a name in its place) and, if needed, `init_args` and `weights`.
        weights: for a class path, a network or checkpoint that `capatorch fit` wrote, or a saved
            `state_dict`. Plain `init_args` that the file stores need not be given again.

    Returns:
        The solver. One that is built here is frozen and in evaluation mode.
    """
    if isinstance(spec, Mapping):
        arguments = init_args_of(spec, "weights")
        return _build(spec["class_path"], arguments, weights or spec.get("weights"))
    if not isinstance(spec, nn.Module | str | os.PathLike):
        raise TypeError(f"solver must be a module, a name, a file or a class path, not {spec!r}")
    if isinstance(spec, str) and (spec.lower() in SOLVERS or _names_class(spec)):
        return _build(spec, {}, weights)
    if weights is not None:
        raise ValueError("weights go with a solver that is given by its class path")
    if isinstance(spec, nn.Module):
        return spec
    if not Path(spec).is_file():
        raise ValueError(
            f"solver must be one of {', '.join(SOLVERS)}, a class path such as my_file.MyNetwork, "
            f"or a checkpoint file, not {os.fspath(spec)!r}"
        )
    if owner := read_module(spec).class_path:
        raise ValueError(
            f"{spec} holds the weights of a {owner}, and no file may import code: "
            "give that class path as the solver, and this file as its weights"
        )
    return UnrolledFPBCD.load(spec)


def solver_class(path: Any) -> Callable[..., nn.Module]:
    """What builds the solver of this name or class path."""
    if str(path).lower() in SOLVERS:
        return SOLVERS[str(path).lower()]
    if not issubclass(kind := import_class(path), nn.Module):
        raise TypeError(f"{path} must be a torch module that maps a Problem to a Solution")
    return kind


def load_state(module: nn.Module, state: Mapping[str, Any], source: str | os.PathLike) -> None:
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"{source} does not fit this {type(module).__name__}: {reason}") from error


def _names_class(text: str) -> bool:
    return is_class_path(text) and not text.endswith(FILE_SUFFIXES) and not Path(text).is_file()


def _build(path: Any, arguments: dict[str, Any], weights: str | os.PathLike | None) -> nn.Module:
    kind = solver_class(path)
    if isinstance(kind, partial) and (arguments or weights):
        raise ValueError(f"{path} is a trained network, and takes no init_args or weights")
    stored = None if weights is None else read_module(weights)
    # The same first weights every time, and the caller's random stream stays where it is.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        solver = instantiate(kind, (stored.init_args if stored else {}) | arguments)
    if stored is not None and weights is not None:
        load_state(solver, stored.state, weights)
    for parameter in solver.parameters():
        # Not `requires_grad_`, which a lazy layer refuses before its first call.
        parameter.requires_grad = False
    return solver.eval()
