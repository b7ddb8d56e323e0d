"""Experiments from YAML files. docs/sweeps.md describes the format."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from capatorch._utils.arguments import one_of, whole_number
from capatorch._utils.class_paths import working_folder_importable
from capatorch.experiments.curve import Curve
from capatorch.experiments.recipe import Recipe
from capatorch.experiments.settings import SWEEP_VERSION, blame, check_keys, refuse_objects
from capatorch.experiments.sweeps import Sweep
from capatorch.io.config import read_yaml

COMMON_KEYS = ("name", "kind", "scenario", "num_drops", "seed", "provenance")
QUICK_DROPS = 8

# Builds an experiment from its config, its `name`, `num_drops` and `seed`, and whether it is a quick trial.
Builder = Callable[[dict[str, Any], dict[str, Any], bool], Any]


def load_experiment(
    path: Path,
    *,
    num_drops: int | None = None,
    seed: int | None = None,
    quick: bool = False,
    other_kinds: Mapping[str, Builder] | None = None,
) -> Any:
    """A `Sweep`, or one of `other_kinds`.

    `num_drops` and `seed` override the file's. `quick` keeps few drops, and three values.
    """
    config, kinds = read_yaml(path, SWEEP_VERSION), {"sweep": _sweep, **(other_kinds or {})}
    # A custom objective's function may lie in the working folder, as a class may.
    with blame(path), working_folder_importable():
        refuse_objects(config)
        if num_drops is None:
            num_drops = whole_number("num_drops", config.get("num_drops", 200), 2)
            num_drops = min(num_drops, QUICK_DROPS) if quick else num_drops
        common = {
            "name": _check_name(config.get("name", path.stem)),
            "num_drops": num_drops,
            "seed": config.get("seed", 0) if seed is None else seed,
        }
        return kinds[one_of("kind", config.get("kind", "sweep"), tuple(kinds))](config, common, quick)


def _sweep(config: dict[str, Any], common: dict[str, Any], quick: bool) -> Sweep:
    required = ("parameter", "values", "curves")
    optional = ("quantity", "num_draws", "target_rate")
    check_keys("a sweep", config, (*required, "channel", *optional, *COMMON_KEYS), required)
    recipe = Recipe.from_config(config.get("scenario"), config.get("channel"))
    values, curves = config["values"], config["curves"]
    if quick and isinstance(values, list) and len(values) > 3:
        values = [values[0], values[len(values) // 2], values[-1]]
    if isinstance(curves, dict):
        curves = {str(label): _curve(label, entry) for label, entry in curves.items()}
    scoring = {name: config[name] for name in optional if name in config}
    return Sweep(recipe, config["parameter"], values, curves, **common, **scoring)


def _curve(label: Any, entry: Any) -> Curve:
    with blame(f"curve {label!r}"):
        if isinstance(entry, str) or (isinstance(entry, dict) and "class_path" in entry):
            return Curve(entry)
        return Curve(**check_keys("a curve", entry, ("solver", "options", "scenario", "design"), ["solver"]))


def _check_name(name: Any) -> str:
    if not isinstance(name, str) or not re.fullmatch(r'[^./\\:*?"<>|\x00-\x1f][^/\\:*?"<>|\x00-\x1f]*', name):
        raise ValueError(f"name must be text fit for a folder's name, without a path, not {name!r:.60}")
    return name
