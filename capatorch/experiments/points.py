"""Finished points of a sweep on disk, each in a file named by the digest of all that decides it."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from capatorch._utils.atomic import atomic_path
from capatorch.experiments.fingerprint import digest
from capatorch.experiments.settings import is_number

POINT_VERSION = 3


class Point(NamedTuple):
    """One curve at one value: each drop's WSSR, `Status` and objective's value, and that objective's name.

    `delivered` has the other quantities of `SweepResult` for each drop, by their names.
    """

    wssr: list[float]
    status: list[int]
    value: list[float]
    objective: str
    delivered: dict[str, list[float]]
    uncertain: bool


def point_path(folder: Path, identity: dict[str, Any]) -> Path:
    return folder / "points" / f"{digest(identity)}.json"


def write_point(path: Path, identity: dict[str, Any], point: Point) -> None:
    with atomic_path(path) as draft:
        record = {"version": POINT_VERSION, "identity": identity} | point._asdict()
        draft.write_text(json.dumps(record) + "\n", encoding="utf-8")


def read_point(path: Path, identity: dict[str, Any]) -> Point | None:
    """None if the file is missing, damaged or of another point: computing it again loses nothing."""
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    if not isinstance(record, dict):
        return None
    version = record.get("version")
    if isinstance(version, int) and version > POINT_VERSION:
        raise ValueError(
            f"{path} is a version {version} point, but this capatorch reads up to version "
            f"{POINT_VERSION}; upgrade capatorch, or choose another output folder"
        )
    if version == 1:
        record |= {"value": record.get("wssr"), "objective": "sum_rate"}
    if version in (1, 2):
        record |= {"delivered": {}, "uncertain": False}
    point = Point(*(record.get(name) for name in Point._fields))  # type: ignore[arg-type]
    if not (isinstance(point.objective, str) and isinstance(point.delivered, dict)):
        return None
    whole = all(
        isinstance(column, list) and len(column) == identity["num_drops"] and all(map(is_number, column))
        for column in (point.wssr, point.status, point.value, *point.delivered.values())
    )
    return point if whole and record.get("identity") == identity else None
