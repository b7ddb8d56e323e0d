"""What all drops of a saved solution share, the array and the model, as plain variables and back.

The readers raise KeyError for a missing variable.
"""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from torch import Tensor

from capatorch import objectives
from capatorch._utils.class_paths import class_path_of
from capatorch.channels.array import Array
from capatorch.channels.continuous import ContinuousAperture
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.fourier import FourierAperture
from capatorch.io.formats.base import Archive
from capatorch.io.names import printable
from capatorch.io.options import PLACEMENT
from capatorch.problem import Problem
from capatorch.threat import Threat

Stored = dict[str, np.ndarray | str]
APERTURES = {"continuous": ContinuousAperture, "fourier": FourierAperture}
MEDIUM = ("frequency", "speed_of_light", "impedance")


class MissingFunction:
    """Stands for the function of a `Custom` objective. A file keeps its name, and never imports by it."""

    def __init__(self, path: str) -> None:
        self.__module__, _, self.__qualname__ = path.rpartition(".")
        self.complaint = (
            f"the objective was the function {printable(path, 200)}, and a file holds no code; "
            "pass it, or another objective, as `objective=`"
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MissingFunction) and self.complaint == other.complaint

    def __hash__(self) -> int:
        return hash(self.complaint)

    def __call__(self, secrecy_rates: Tensor, power: Tensor) -> NoReturn:
        raise ValueError(f"{self.complaint} to load_solution or to the problem's replace")


def array_variables(array: Array) -> Stored:
    kinds: dict[type, str] = {DiscreteArray: "discrete", **{cls: name for name, cls in APERTURES.items()}}
    if type(array) not in kinds:
        raise TypeError(f"a {type(array).__name__} could not be loaded again; save the rates as .csv instead")
    variables: Stored = {"array": kinds[type(array)]}
    if isinstance(array, DiscreteArray):
        variables["antenna_positions"] = array.positions.numpy(force=True)
    if not array.placement.is_default:
        variables |= {name: getattr(array.placement, name).numpy(force=True) for name in PLACEMENT}
    sizes = ("element_area",) if isinstance(array, DiscreteArray) else ("width", "height", "order")
    values = {name: getattr(array, name) for name in (*MEDIUM, *sizes)}
    return variables | {name: np.asarray(value) for name, value in values.items() if value is not None}


def read_array(archive: Archive) -> Array:
    kind = archive.text("array")
    common: dict[str, Any] = {name: archive.scalar(name) for name in MEDIUM}
    if any(name in archive.variables for name in PLACEMENT):
        common |= {name: archive.numbers(name).ravel() for name in PLACEMENT}
    if kind == "discrete":
        antennas = archive.numbers("antenna_positions")
        return DiscreteArray(antennas, element_area=archive.scalar("element_area"), **common)
    if kind not in APERTURES:
        raise ValueError(f"unknown array {kind!r}")
    order = int(archive.scalar("order")) if "order" in archive.variables else None
    width, height = archive.scalar("width"), archive.scalar("height")
    return APERTURES[kind](width=width, height=height, order=order, **common)


def model_variables(problem: Problem) -> Stored:
    """Without the objective's tensors, which follow the batch."""
    collusion, objective = problem.threat.collusion, problem.objective
    variables: Stored = {
        "collusion": collusion if isinstance(collusion, str) else np.array(collusion, np.int64),
        "cancels_interference": np.asarray(problem.threat.cancels_interference),
        "artificial_noise": np.asarray(problem.artificial_noise),
    }
    if type(objective) in objectives.KINDS.values() and not isinstance(objective, objectives.Custom):
        return variables | {"objective": objective.name}
    # A subclass is code as much as a function is.
    path = objective.config().get("function") if isinstance(objective, objectives.Custom) else None
    return variables | {"objective": "custom", "objective_function": path or class_path_of(type(objective))}


def read_model(archive: Archive, tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    collusion: Any
    if archive.variables["collusion"].is_text:
        collusion = archive.text("collusion")
    else:
        labels = archive.numbers("collusion").ravel().tolist()
        collusion = [
            int(label) if isinstance(label, float) and label.is_integer() else label for label in labels
        ]
    name = archive.text("objective")
    if name == "custom":
        settings: dict[str, Any] = {"function": MissingFunction(archive.text("objective_function"))}
    else:
        settings = {setting: tensors[setting] for setting in objectives.SETTINGS.get(name, ())}
    return {
        "threat": Threat(collusion, bool(archive.scalar("cancels_interference"))),
        "artificial_noise": bool(archive.scalar("artificial_noise")),
        "objective": objectives.from_config({"name": name, **settings}),
    }
