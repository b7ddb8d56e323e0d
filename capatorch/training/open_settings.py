"""The settings of a config whose keys no signature fixes: scenarios, file options and solvers by class.

They are merged here and not by jsonargparse, which would build each `class_path` before its random
settings are drawn, and would take a level such as -90dBm for an option.
"""

import contextlib
import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from capatorch._utils.class_paths import import_class, is_class_path
from capatorch.io.config import _Loader
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.registry import NETWORKS, SOLVERS
from capatorch.training.rivals import DEFAULT_BASELINES

# Each one's type for the parser, default and help.
OPEN: dict[str, tuple[Any, Any, str]] = {
    "model.target": (dict | str, "multistart", "The fixed solver that the distance is taken to."),
    "model.reference": (dict | str, "multistart", "The fixed solver that shares are taken of."),
    "model.baselines": (list | dict, list(DEFAULT_BASELINES), "Further fixed solvers to score."),
    "data.scenario": (
        dict | list | str | None,
        None,
        "A scenario's settings, a list of such to mix, or the class path of your own scenario or Dataset.",
    ),
    "data.evaluation_scenario": (dict | list | str | None, None, "The same for validation and testing."),
    "data.file_options": (dict | None, None, "Keywords for read_problem, such as power and noise."),
}
SOLVER_KEYS = ("class_path", "init_args", "weights")

# A flag's name without its dashes, and its value.
Flag = tuple[str, Any]


class OpenSettings:
    """Takes its settings out of `configs` and `words`, and leaves the rest in the attributes of those names.

    Attributes:
        values: those of `OPEN` that were given.
        solver: `{class_path, init_args}`, perhaps with `weights`; None for an `UnrolledFPBCD`.
        solver_by_flag: whether the command line, and not a config, named that class.
    """

    def __init__(self, configs: Sequence[dict[str, Any]], words: Sequence[str]) -> None:
        self.configs, self.words = copy.deepcopy(list(configs)), list(words)
        self.values: dict[str, Any] = {}
        for name in OPEN:
            for config in self.configs:
                section, _, key = name.partition(".")
                for holder, entry in ((config.get(section), key), (config, name)):
                    if isinstance(holder, dict) and entry in holder:
                        self.values[name] = holder.pop(entry)
            for flag, value in self._take_flags(name):
                self.values[name] = _changed(self.values.get(name, OPEN[name][1]), name, flag, value)
        self.solver: dict[str, Any] | None = None
        self.solver_by_flag = False
        self._take_solver()

    def _take_flags(self, name: str, *, keep: bool = False) -> list[Flag]:
        flags, rest, words = [], [], iter(self.words)
        for word in words:
            flag, equals, text = word.removeprefix("--").partition("=")
            if word.startswith("--") and (flag in (name, f"{name}+") or flag.startswith(f"{name}.")):
                value = text if equals else next(words, None)
                if value is None and keep:
                    break
                if value is None or (not equals and value.startswith("--")):
                    raise ValueError(f"--{flag} needs a value")
                flags.append((flag, _parse(flag, value)))
            else:
                rest.append(word)
        if not keep:
            self.words = rest
        return flags

    def _take_solver(self) -> None:
        """A newly named class starts afresh. Any other keys, before it in flags too, are its arguments."""
        sections = [config.get("solver") for config in self.configs]
        flags = self._take_flags("solver", keep=True)
        whole = [value for flag, value in flags if flag in ("solver", "solver.class_path")]
        if not any(map(_class_named, sections + whole)):
            return
        self._take_flags("solver")
        for config in self.configs:
            config.pop("solver", None)
        self.solver_by_flag = any(map(_class_named, whole))
        parts = [
            _changed({}, "solver", flag, value)
            for flag, value in flags
            if flag not in ("solver", "solver.class_path")
        ]
        solver: dict[str, Any] = {"class_path": None, "init_args": {}}
        for section in filter(None, sections + whole + parts):
            if (path := _class_named(section)) and path != solver["class_path"]:
                solver = {"class_path": path, "init_args": {}}
            if isinstance(section, Mapping):
                flat = {key: value for key, value in section.items() if key not in SOLVER_KEYS}
                solver["init_args"] |= (section.get("init_args") or {}) | flat
                solver |= {"weights": section["weights"]} if "weights" in section else {}
            elif not path:
                raise ValueError(f"solver must be a class path such as my_file.MyNetwork, not {section!r}")
        path = solver["class_path"]
        if path in NETWORKS:
            raise ValueError(f"{path} is a trained network: give it as --network {path}")
        if is_class_path(path) and import_class(path) is UnrolledFPBCD:
            weights = {"network": solver["weights"]} if solver.get("weights") else {}
            self.configs.append({"solver": solver["init_args"], **weights})
        else:
            self.solver = solver


def _class_named(section: Any) -> str | None:
    if isinstance(section, Mapping):
        return str(section["class_path"]) if "class_path" in section else None
    if isinstance(section, str) and not Path(section).is_file():
        return section if section in SOLVERS or is_class_path(section) else None
    return None


def _parse(flag: str, text: str) -> Any:
    if text.lstrip().startswith(("{", "[")):
        try:
            return yaml.load(text, _Loader)
        except yaml.YAMLError as error:
            raise ValueError(f"--{flag} is not valid YAML: {error}") from None
    with contextlib.suppress(yaml.YAMLError):
        value = yaml.load(text, _Loader)
        if isinstance(value, int | float) or text == "null":
            return value
    return text


def _changed(old: Any, name: str, flag: str, value: Any) -> Any:
    """`old`, the value of the setting `name`, after a flag for it or for a part of it."""
    if flag == name:
        return value
    if flag == f"{name}+":
        before, added = ([*part] if isinstance(part, list) else [part] for part in (old or [], value))
        return before + added
    if isinstance(old, list):
        raise ValueError(f"{name} is a list, which --{name}.NAME cannot change: edit a copy of the config")
    key = flag.removeprefix(f"{name}.").partition(".")[0]
    if isinstance(old, str):
        old = {"name" if name.endswith(".objective") else "class_path": old}
    old = old if isinstance(old, dict) else {}
    return old | {key: _changed(old.get(key), f"{name}.{key}", flag, value)}
