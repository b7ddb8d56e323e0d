"""Join problems into one batch, or name what keeps them apart."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from capatorch._utils.limits import check_channel_size, check_size
from capatorch.channels.array import Array
from capatorch.channels.equality import same_value
from capatorch.channels.links import ChannelMatrix, Geometry

if TYPE_CHECKING:
    from capatorch.problem import Problem


def join_problems(
    kind: type[Problem], problems: Iterable[Problem], join: Callable[[list[Tensor]], Tensor]
) -> Problem:
    listed, verb = list(problems), "stack" if join is torch.stack else "cat"
    if not listed:
        raise ValueError(f"there are no problems to {verb}")
    for index, problem in enumerate(listed):
        if not isinstance(problem, kind):
            raise TypeError(f"can only {verb} problems, but item {index} is a {type(problem).__name__}")
        if verb == "cat" and not problem.batch_shape:
            raise ValueError(f"problem {index} has no batch axis to cat along; use Problem.stack")
        if difference := _difference(listed[0], problem, skipped_axes=int(verb == "cat")):
            raise ValueError(f"cannot {verb} problems 0 and {index}, which differ in {difference}")
    _check_joined_size(listed[0], sum(problem.power.numel() for problem in listed))
    if any(isinstance(item.links, Geometry) and item.links.remainder is not None for item in listed):
        listed = [_with_remainder(item) for item in listed]
    columns = zip(*map(_tensors, listed), strict=True)
    return listed[0]._map(lambda *_: join(list(next(columns))))


def _check_joined_size(example: Problem, count: int) -> None:
    """Before anything is copied, for `count` samples like those of `example`."""
    check_size([count], example.gram.shape[-1])

    def check(values: Tensor, trailing: int) -> Tensor:
        check_channel_size(count * values.shape[values.ndim - trailing :].numel())
        return values

    example._map(check)


def _with_remainder(problem: Problem) -> Problem:
    """So that problems cast down to single precision can join those that were built in it."""
    links = problem.links
    return problem._with(links=links.with_remainder()) if isinstance(links, Geometry) else problem


def _tensors(problem: Problem) -> list[Tensor]:
    found: list[Tensor] = []

    def collect(values: Tensor, _: int) -> Tensor:
        found.append(values)
        return values

    problem._map(collect)
    return found


def _difference(first: Problem, other: Problem, skipped_axes: int) -> str | None:
    """What keeps two problems from sharing a batch, if anything."""
    ours, theirs = _traits(first), _traits(other)
    for name, value in ours.items():
        if value != theirs[name]:
            advice = f"; from_positions takes {name}=, which fixes the number of an aperture's modes"
            has_modes = name.endswith("_antennas") and isinstance(first.links, Geometry)
            return f"{name}: {value} and {theirs[name]}{advice * has_modes}"
    shapes = first.batch_shape, other.batch_shape
    if shapes[0][skipped_axes:] != shapes[1][skipped_axes:]:
        return f"batch shape: {list(shapes[0])} and {list(shapes[1])}"
    pairs: list[tuple[str, Any, Any]] = [("objective", first.objective, other.objective)]
    pairs += [("constraints", *pair) for pair in zip(first.constraints, other.constraints, strict=True)]
    pairs += [("uncertainty", first.uncertainty, other.uncertainty)] if first.uncertainty else []
    for name, one, another in pairs:
        if not one._same_kind(another):
            return f"{name}: {one} and {another}"
    if isinstance(first.links, Geometry) and isinstance(other.links, Geometry):
        for name, one in _arrays(first.links).items():
            if not same_value(one, another := _arrays(other.links)[name]):
                return f"{name}: {one} and {another}"
    return None


def _arrays(geometry: Geometry) -> dict[str, Array | None]:
    names = "user_array", "eavesdropper_array"
    return {"array": geometry.array} | {name: getattr(geometry.receiving, name, None) for name in names}


def _traits(problem: Problem) -> dict[str, Any]:
    names: tuple[str, ...] = "num_users", "num_eavesdroppers", "dtype", "device", "threat", "artificial_noise"
    names += "outage", "user_antennas", "streams", "eavesdropper_antennas"
    traits, links = {name: getattr(problem, name) for name in names}, problem.links
    traits["the number of constraints"] = len(problem.constraints)
    traits["uncertainty"] = problem.uncertainty and type(problem.uncertainty).__name__
    if isinstance(links, Geometry):
        return traits | {
            "what they were built from": "positions",
            "polarization": "the default" if links.polarization is None else "given",
            "the number of scatterers": links.scatterers and links.scatterers.positions.shape[-2],
        }
    if isinstance(links, ChannelMatrix):
        return traits | {
            "what they were built from": "channels",
            "antennas": links.values.shape[-1],
            "coupling": links.coupling,
        }
    return traits | {"what they were built from": "a Gram matrix"}
