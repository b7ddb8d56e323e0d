"""One line of a figure."""

import inspect
import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from torch import nn

from capatorch._utils.class_paths import is_class_path
from capatorch.experiments.settings import check_keys, plain
from capatorch.registry import FILE_SUFFIXES, SOLVERS, SolverSpec, build_solver


@dataclass(frozen=True)
class Curve:
    """A solver, and how its scenario differs from the sweep's.

    Args:
        solver: any module that maps a `Problem` to a `Solution`; a solver's name; the path of a
            checkpoint; a class path such as "my_file.MyNetwork"; or a mapping of `class_path`,
            `init_args` and `weights`.
        options: keyword arguments for a solver given by name or class path, such as {"init": "mrt"}.
        scenario: settings of the scenario to change, such as {"array": "discrete"}.
        design: changes to the levels or the model that only the solver sees. Its currents are scored
            without them, so {"uncertainty": None} gives what a design that trusts the estimate delivers.

    Examples:
        >>> from capatorch.experiments import Curve
        >>> Curve("fpbcd", options={"init": "mrt"}, scenario={"artificial_noise": True}).solver
        'fpbcd'
    """

    solver: SolverSpec
    _: KW_ONLY
    options: Mapping[str, Any] = field(default_factory=dict)
    scenario: Mapping[str, Any] = field(default_factory=dict)
    design: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.solver, nn.Module | str | os.PathLike | Mapping):
            raise TypeError(
                f"solver must be a module such as ZF(), or its name or class path, not {self.solver!r:.60}"
            )
        for name in ("options", "scenario", "design"):
            if not isinstance(getattr(self, name), Mapping):
                raise TypeError(f"{name} must map names to values, not {getattr(self, name)!r:.60}")


def solver_of(curve: Curve) -> nn.Module:
    given = curve.solver
    if not curve.options:
        return build_solver(given)
    if isinstance(given, Mapping):
        return build_solver({**given, "init_args": {**(given.get("init_args") or {}), **curve.options}})
    if isinstance(given, str) and given.lower() in SOLVERS:
        parameters = inspect.signature(SOLVERS[given.lower()]).parameters.values()
        known = [item.name for item in parameters if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]
        return SOLVERS[given.lower()](**check_keys(f"the options of {given}", curve.options, known))
    if not isinstance(given, str) or not is_class_path(given) or given.endswith(FILE_SUFFIXES):
        raise ValueError(f"options need a solver given by class path or by name: one of {', '.join(SOLVERS)}")
    return build_solver({"class_path": given, "init_args": curve.options})


def describe_curve(curve: Curve) -> dict[str, Any]:
    """The curve as a config has it. A solver object can only be described, not rebuilt."""
    solver = (
        " ".join(repr(curve.solver).split()) if isinstance(curve.solver, nn.Module) else plain(curve.solver)
    )
    extras = {name: plain(getattr(curve, name)) for name in ("options", "scenario", "design")}
    return {"solver": solver} | {name: value for name, value in extras.items() if value}
