"""The keywords that choose a problem's model, and their checks."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict

from capatorch._utils.arguments import whole_number
from capatorch.constraints import Constraint
from capatorch.draws import Uncertainty
from capatorch.objectives import SUM_RATE, Objective
from capatorch.threat import PAPER_THREAT, Threat

if TYPE_CHECKING:
    from capatorch.problem import Problem


class Model(TypedDict, total=False):
    """`Problem` describes each."""

    threat: Threat
    artificial_noise: bool
    objective: Objective
    constraints: Sequence[Constraint]
    uncertainty: Uncertainty | None
    outage: float | None
    user_antennas: int
    streams: int | None
    eavesdropper_antennas: int


DEFAULT_MODEL: dict[str, Any] = {
    "threat": PAPER_THREAT,
    "artificial_noise": False,
    "objective": SUM_RATE,
    "constraints": (),
    "uncertainty": None,
    "outage": None,
    "user_antennas": 1,
    "streams": None,
    "eavesdropper_antennas": 1,
}


def checked_model(
    given: Mapping[str, Any], user_rows: int, eavesdropper_rows: int, ports: int | None
) -> dict[str, Any]:
    """The whole model, for so many rows of channels and so many transmit antennas, if it has any."""
    if unknown := given.keys() - DEFAULT_MODEL.keys():
        raise TypeError(f"a problem has no setting {min(unknown)!r}; its model is {', '.join(DEFAULT_MODEL)}")
    model = DEFAULT_MODEL | dict(given)
    for role, rows in (("user", user_rows), ("eavesdropper", eavesdropper_rows)):
        name = f"{role}_antennas"
        model[name] = whole_number(name, model[name], 1)
        if rows % model[name]:
            raise ValueError(
                f"the {role}s have {rows} rows, which do not divide into {name}={model[name]} each"
            )
    model["streams"] = _checked_streams(model["streams"], model["user_antennas"], ports)

    threat, noise, objective = model["threat"], model["artificial_noise"], model["objective"]
    if not isinstance(threat, Threat):
        raise TypeError(f"threat must be a Threat, such as Threat(collusion='none'), not {threat!r:.60}")
    threat.coalitions(eavesdropper_rows // model["eavesdropper_antennas"])
    if not isinstance(noise, bool):
        raise TypeError(f"artificial_noise must be True or False, not {noise!r:.60}")
    if not isinstance(objective, Objective):
        raise TypeError(f"objective must be one such as objectives.MaxMin(), not {objective!r:.60}")

    constraints, uncertainty = model["constraints"], model["uncertainty"]
    if not isinstance(constraints, list | tuple) or not all(isinstance(c, Constraint) for c in constraints):
        raise TypeError(
            f"constraints must be a list such as [constraints.PerAntenna(0.5)], not {constraints!r:.60}"
        )
    if uncertainty is not None and not isinstance(uncertainty, Uncertainty):
        raise TypeError(
            f"uncertainty must be one such as uncertainty.ChannelError(...), not {uncertainty!r:.60}"
        )
    if model["outage"] is not None:
        model["outage"] = checked_probability("outage", model["outage"])
        if uncertainty is None:
            raise ValueError("outage needs an uncertainty, since with known channels every rate is certain")
    return model | {"constraints": tuple(constraints)}


def checked_probability(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a probability such as 0.05, not {value!r:.60}")
    if not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a probability between 0 and 1, such as 0.05, not {value}")
    return float(value)


def _checked_streams(streams: int | None, antennas: int, ports: int | None) -> int:
    most = antennas if ports is None else min(antennas, ports)
    if streams is None:
        return most
    if whole_number("streams", streams, 1) > most:
        end = "a user" if most == antennas else "the transmitter"
        raise ValueError(f"streams is {streams}, but {end} has only {most} antenna{'s' * (most > 1)}")
    return int(streams)


def fit_model(problem: Problem) -> Problem:
    """With the model's tensors checked against the problem, and in its batch shape, precision and device."""
    if not (problem.objective.batched or problem._needs_basis):
        return problem
    return problem._with(
        objective=problem.objective._fit(problem.batch_shape, problem.num_users, problem.gram),
        constraints=tuple(constraint._fit(problem) for constraint in problem.constraints),
        uncertainty=problem.uncertainty and problem.uncertainty._fit(problem),
    )


def departures(problem: Problem) -> str:
    objective = problem.objective.config().get("name", type(problem.objective).__name__)
    differences = {
        str(problem.threat): problem.threat != PAPER_THREAT,
        "artificial noise": problem.artificial_noise,
        f"the objective {objective}": not problem.objective._is_sum_rate,
        "constraints": bool(problem.constraints),
        "uncertainty": problem.uncertainty is not None,
        "users with several antennas": problem.user_antennas > 1,
        "eavesdroppers with several antennas": problem.eavesdropper_antennas > 1,
    }
    return " with ".join(name for name, differs in differences.items() if differs)
