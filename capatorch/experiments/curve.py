"""One line of a figure."""

import inspect
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from capatorch.experiments.settings import check_keys, plain
from capatorch.registry import SOLVERS, build_solver
from capatorch.solvers.base import Solver


@dataclass(frozen=True)
class Curve:
    """A solver, and how its scenario differs from the sweep's.

    Args:
        solver: a `Solver`, the name of one, or the path of a checkpoint.
        options: keyword arguments for a solver given by name, such as {"init": "mrt"}.
        scenario: fields of the scenario to change, such as {"array": "discrete"}.
    """

    solver: Solver | str
    _: KW_ONLY
    options: Mapping[str, Any] = field(default_factory=dict)
    scenario: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.solver, Solver | str):
            raise TypeError(
                f"solver must be a Solver such as ZF(), or the name of one, not {self.solver!r:.60}"
            )
        for name in ("options", "scenario"):
            if not isinstance(getattr(self, name), Mapping):
                raise TypeError(f"{name} must map names to values, not {getattr(self, name)!r:.60}")


def solver_of(curve: Curve) -> Solver:
    if not curve.options:
        return curve.solver if isinstance(curve.solver, Solver) else build_solver(curve.solver)
    if isinstance(curve.solver, Solver) or curve.solver.lower() not in SOLVERS:
        raise ValueError(f"options need a solver given by name: one of {', '.join(SOLVERS)}")
    build = SOLVERS[curve.solver.lower()]
    parameters = inspect.signature(build).parameters.values()
    known = [item.name for item in parameters if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]
    return build(**check_keys(f"the options of {curve.solver}", curve.options, known))


def describe_curve(curve: Curve) -> dict[str, Any]:
    """The curve as a config has it. A solver object can only be described, not rebuilt."""
    solver = curve.solver if isinstance(curve.solver, str) else " ".join(repr(curve.solver).split())
    extras = {"options": plain(curve.options), "scenario": plain(curve.scenario)}
    return {"solver": solver} | {name: value for name, value in extras.items() if value}
