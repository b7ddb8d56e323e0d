"""The model of a saved solution as plain variables, and back.

The readers raise KeyError for a missing variable. Older pickles name `MissingFunction` by this module.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from capatorch import constraints, objectives, uncertainty
from capatorch._utils.arguments import to_tensor, whole_number
from capatorch._utils.class_paths import class_path_of
from capatorch._utils.limits import check_limit
from capatorch._utils.settings import Settings
from capatorch.io import limits
from capatorch.io.formats.base import Archive, Shape
from capatorch.io.missing import (
    Missing,
    MissingConstraint,
    MissingFunction,
    MissingThreat,
    MissingUncertainty,
)
from capatorch.io.stored_arrays import Stored
from capatorch.problem import Problem
from capatorch.threat import Threat

COUNTS = ("user_antennas", "eavesdropper_antennas", "streams")
BOUNDS = constraints.Constraint.batched


def model_variables(problem: Problem) -> Stored:
    """What all drops share, apart from `model_tensors`."""
    threat, objective = problem.threat, problem.objective
    variables: Stored = {
        "collusion": threat.collusion
        if isinstance(threat.collusion, str)
        else np.array(threat.collusion, np.int64),
        "cancels_interference": np.asarray(threat.cancels_interference),
        "artificial_noise": np.asarray(problem.artificial_noise),
        "num_constraints": np.asarray(len(problem.constraints)),
        **{name: np.asarray(getattr(problem, name)) for name in COUNTS},
    }
    if problem.outage is not None:
        variables["outage"] = np.asarray(problem.outage)
    if type(threat) is not Threat:
        variables["threat_function"] = _code_path(threat)
    for name, part, is_built_in in (("objective", objective, _is_built_in(objective)), *_parts(problem)):
        variables[name] = part.name if is_built_in else "custom"
        if is_built_in:
            shared = {f"{name}_{key}": getattr(part, key) for key in part._shared}
            variables |= {key: np.asarray(value) for key, value in shared.items() if value is not None}
        else:
            variables[f"{name}_function"] = _code_path(part)
    return variables


def model_tensors(problem: Problem) -> dict[str, Tensor]:
    """The tensors of the constraints and the uncertainty, which follow the batch."""
    found: dict[str, Tensor | None] = {}
    for name, part, is_built_in in _parts(problem):
        keys = part.batched if is_built_in else [key for key in BOUNDS if key in part.batched]
        found |= {f"{name}_{key}": getattr(part, key) for key in keys}
    return {name: values for name, values in found.items() if values is not None}


def read_counts(archive: Archive) -> dict[str, int]:
    return {name: whole_number(name, archive.scalar(name), 1) for name in COUNTS}  # type: ignore[arg-type]


def read_model(archive: Archive, tensors: Mapping[str, Tensor], version: int) -> dict[str, Any]:
    """The keywords of `Problem.replace`, for a file of version 2 or later."""
    is_text = archive.variables["collusion"].is_text
    threat: Any = (
        archive.text("collusion") if is_text else _numbers(archive, "collusion"),
        bool(archive.scalar("cancels_interference")),
    )
    name = archive.text("objective")
    if name == "custom":
        settings: dict[str, Any] = {"function": MissingFunction(archive.text("objective_function"))}
    else:
        settings = {setting: tensors[setting] for setting in objectives.SETTINGS.get(name, ())}
    model = {
        "threat": Threat(*threat),
        "artificial_noise": bool(archive.scalar("artificial_noise")),
        "objective": objectives.from_config({"name": name, **settings}),
    }
    if version < 3:
        return model
    batch = tuple(tensors["power"].shape)
    check_limit("constraints", count := int(archive.scalar("num_constraints")), limits.MAX_VARIABLES)
    model["constraints"] = [_read_part(archive, f"constraint{number + 1}", batch) for number in range(count)]
    if "uncertainty" in archive.variables:
        model["uncertainty"] = _read_part(archive, "uncertainty", batch)
    if "outage" in archive.variables:
        model["outage"] = archive.scalar("outage")
    if "threat_function" in archive.variables:
        model["threat"] = MissingThreat(*threat, path=archive.text("threat_function"))  # type: ignore[misc]
    return model


def _parts(problem: Problem) -> Iterator[tuple[str, Settings, bool]]:
    parts: dict[str, Settings | None] = {
        f"constraint{n}": each for n, each in enumerate(problem.constraints, 1)
    }
    for name, part in (parts | {"uncertainty": problem.uncertainty}).items():
        if part is not None:
            yield name, part, _is_built_in(part)


def _is_built_in(part: Settings) -> bool:
    """A subclass is code as much as a function is."""
    kinds = (*objectives.KINDS.values(), *constraints.KINDS.values(), *uncertainty.KINDS.values())
    return type(part) in kinds and part.name != "custom"


def _code_path(part: Settings | Threat) -> str:
    if isinstance(part, Missing):
        return part.path
    if type(part) in (objectives.Custom, constraints.Custom):
        return part.config()["function"]  # type: ignore[union-attr]
    return class_path_of(type(part))


def _read_part(archive: Archive, name: str, batch: Shape) -> Any:
    module: Any = uncertainty if name == "uncertainty" else constraints
    if (kind := archive.text(name)) not in (*module.KINDS, "custom"):
        raise ValueError(f"{name} is {kind!r}, which this capatorch does not know")
    batched, shared = (
        (BOUNDS, ()) if kind == "custom" else (module.KINDS[kind].batched, module.KINDS[kind]._shared)
    )
    stored = {key: f"{name}_{key}" for key in (*batched, *shared) if f"{name}_{key}" in archive.variables}
    archive.check_total(stored.values())
    settings: dict[str, Any] = {}
    for key, variable in stored.items():
        if key in batched:
            settings[key] = _read_tensor(archive, variable, batched[key], batch)
        else:
            settings[key] = archive.scalar(variable) if key == "directions" else _numbers(archive, variable)
    if kind != "custom":
        return module.from_config({"name": kind, **settings})
    path = archive.text(f"{name}_function")
    return MissingUncertainty(path) if module is uncertainty else MissingConstraint(path, **settings)


def _read_tensor(archive: Archive, name: str, trailing: int, batch: Shape) -> Tensor:
    """With the batch's axes first, or without them if all drops share it."""
    values = archive.numbers(name)
    if archive.drops_last:
        own = (*values.shape, *[1] * trailing)[:trailing]
        batch = () if values.size == math.prod(own) else batch
        if values.size != math.prod(own + batch):
            raise ValueError(f"damaged solution: {name} has shape {list(values.shape)}")
        values = np.moveaxis(values.reshape(own + batch), range(trailing), range(-trailing, 0))
    return to_tensor(name, values, allow_complex=True)


def _numbers(archive: Archive, name: str) -> list[Any]:
    """Whole numbers come as ints, because MATLAB stores labels as doubles."""
    values = archive.numbers(name).ravel().tolist()
    return [int(value) if isinstance(value, float) and value.is_integer() else value for value in values]
