"""Experiments from YAML files. docs/sweeps.md describes the format."""

import re
from pathlib import Path
from typing import Any

from capatorch._utils.arguments import one_of, whole_number
from capatorch.experiments.curve import Curve
from capatorch.experiments.runtime import Runtime
from capatorch.experiments.settings import blame, change, check_keys
from capatorch.experiments.sweeps import Sweep
from capatorch.io.config import read_yaml
from capatorch.scenarios import FadingScenario, Scenario

COMMON_KEYS = ("name", "kind", "scenario", "num_drops", "seed", "provenance")
QUICK_DROPS = 8


def load_experiment(
    path: Path, *, num_drops: int | None = None, seed: int | None = None, quick: bool = False
) -> Sweep | Runtime:
    """`num_drops` and `seed` override the file's. `quick` keeps few drops, and three values or one case."""
    config = read_yaml(path)
    with blame(path):
        if num_drops is None:
            num_drops = whole_number("num_drops", config.get("num_drops", 200), 2)
            num_drops = min(num_drops, QUICK_DROPS) if quick else num_drops
        common = {
            "name": _check_name(config.get("name", path.stem)),
            "num_drops": num_drops,
            "seed": config.get("seed", 0) if seed is None else seed,
        }
        is_sweep = one_of("kind", config.get("kind", "sweep"), ("sweep", "runtime")) == "sweep"
        return (_sweep if is_sweep else _runtime)(config, common, quick)


def _sweep(config: dict[str, Any], common: dict[str, Any], quick: bool) -> Sweep:
    required = ("parameter", "values", "curves")
    check_keys("a sweep", config, (*required, "channel", *COMMON_KEYS), required)
    fading = one_of("channel", config.get("channel", "geometric"), ("geometric", "fading")) == "fading"
    scenario = change(FadingScenario() if fading else Scenario(), config.get("scenario") or {})
    values, curves = config["values"], config["curves"]
    if quick and isinstance(values, list) and len(values) > 3:
        values = [values[0], values[len(values) // 2], values[-1]]
    if isinstance(curves, dict):
        curves = {str(label): _curve(label, entry) for label, entry in curves.items()}
    return Sweep(scenario, config["parameter"], values, curves, **common)


def _curve(label: Any, entry: Any) -> Curve:
    with blame(f"curve {label!r}"):
        if isinstance(entry, str):
            return Curve(entry)
        return Curve(**check_keys("a curve", entry, ("solver", "options", "scenario"), ["solver"]))


def _runtime(config: dict[str, Any], common: dict[str, Any], quick: bool) -> Runtime:
    check_keys("a run-time table", config, ("cases", "num_iterations", *COMMON_KEYS), ["cases"])
    scenario: Any = change(Scenario(), config.get("scenario") or {})
    cases = config["cases"][:1] if quick and isinstance(config["cases"], list) else config["cases"]
    return Runtime(scenario, cases, num_iterations=config.get("num_iterations", 10), **common)


def _check_name(name: Any) -> str:
    if not isinstance(name, str) or not re.fullmatch(r'[^./\\:*?"<>|\x00-\x1f][^/\\:*?"<>|\x00-\x1f]*', name):
        raise ValueError(f"name must be text fit for a folder's name, without a path, not {name!r:.60}")
    return name
