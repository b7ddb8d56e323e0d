"""Stand-ins for the parts of a saved model that were code. A file keeps their names, and imports nothing."""

from dataclasses import dataclass
from typing import ClassVar, NoReturn

from torch import Tensor

from capatorch import objectives
from capatorch.constraints import Constraint
from capatorch.draws import Draws, Uncertainty
from capatorch.io.names import printable
from capatorch.problem import Problem
from capatorch.threat import Threat


class Missing:
    """`path` names the class or function, and `option` is the keyword that supplies it again."""

    option: ClassVar[str]
    path: str

    @property
    def complaint(self) -> str:
        return (
            f"the solution was made with {printable(self.path, 200)}, and a file holds no code; "
            f"pass it, or another, in `{self.option}=`"
        )

    def refuse(self) -> NoReturn:
        raise ValueError(f"{self.complaint} to load_solution or to the problem's replace")


class MissingFunction(Missing):
    """The function of a `Custom` objective."""

    option = "objective"

    def __init__(self, path: str) -> None:
        self.__module__, _, self.__qualname__ = path.rpartition(".")

    @property
    def path(self) -> str:  # type: ignore[override]
        return f"{self.__module__}.{self.__qualname__}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MissingFunction) and self.path == other.path

    def __hash__(self) -> int:
        return hash(self.path)

    def __call__(self, secrecy_rates: Tensor, power: Tensor) -> NoReturn:
        self.refuse()


class MissingConstraint(Missing, Constraint):
    option = "constraints"
    _shared = ("path",)

    def __init__(self, path: str, at_most: Tensor | None = None, at_least: Tensor | None = None) -> None:
        self.path, self.at_most, self.at_least = path, at_most, at_least

    def measure(self, precoder: Tensor, fields: Tensor) -> NoReturn:
        self.refuse()


class MissingUncertainty(Missing, Uncertainty):
    option = "uncertainty"
    _shared = ("path",)

    def __init__(self, path: str) -> None:
        self.path = path

    def draw(self, problem: Problem, draws: Draws) -> NoReturn:
        self.refuse()


@dataclass(frozen=True)
class MissingThreat(Missing, Threat):
    option: ClassVar[str] = "threat"
    path: str = ""

    def covers(self, own: Tensor) -> NoReturn:
        self.refuse()


def missing_parts(problem: Problem) -> list[Missing]:
    function = problem.objective.function if isinstance(problem.objective, objectives.Custom) else None
    parts: tuple[object, ...] = (function, problem.threat, problem.uncertainty, *problem.constraints)
    return [part for part in parts if isinstance(part, Missing)]
