"""Classes that a config or a flag names by their path, such as `my_file.MyNetwork`."""

import importlib
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any


@contextmanager
def working_folder_importable() -> Iterator[None]:
    """Search the working folder last, so that a file there hides no installed package."""
    folder = os.getcwd()
    sys.path.append(folder)
    importlib.invalidate_caches()
    try:
        yield
    finally:
        del sys.path[len(sys.path) - 1 - sys.path[::-1].index(folder)]


def is_class_path(text: str) -> bool:
    return "." in text and all(part.isidentifier() for part in text.split("."))


def class_path_of(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def import_class(path: Any) -> type:
    if not isinstance(path, str) or not is_class_path(path):
        raise ValueError(f"class_path must look like my_file.MyClass, not {path!r}")
    module_name, _, name = path.rpartition(".")
    try:
        with working_folder_importable():
            module = importlib.import_module(module_name)
    except ImportError as error:
        raise ValueError(f"cannot import {path} from the working folder or a package: {error}") from error
    found = getattr(module, name, None)
    if not isinstance(found, type):
        raise ValueError(f"{module_name} has no class {name!r}")
    return found


def init_args_of(spec: Mapping[str, Any], *other_keys: str) -> dict[str, Any]:
    """The constructor's arguments in `{class_path, init_args}`, which may also have `other_keys`."""
    keys = "class_path", "init_args", *other_keys
    if "class_path" not in spec or spec.keys() - keys:
        raise ValueError(f"a class is given by {', '.join(keys)}, not by {', '.join(map(str, spec))}")
    arguments = spec.get("init_args") or {}
    if not isinstance(arguments, Mapping):
        raise ValueError(f"init_args must map names to values, not be {arguments!r}")
    return dict(arguments)


def instantiate(kind: Any, arguments: Mapping[str, Any]) -> Any:
    """Call `kind`. An argument that is itself a `{class_path, init_args}` is built first."""
    built = {
        name: instantiate(import_class(value["class_path"]), init_args_of(value))
        if isinstance(value, Mapping) and "class_path" in value
        else value
        for name, value in arguments.items()
    }
    with working_folder_importable():
        return kind(**built)
