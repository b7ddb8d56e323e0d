"""Modules that have moved, under the names by which programs, pickles and configs know them."""

import importlib
import sys

MOVED = {
    "capatorch.limits": "capatorch._utils.limits",
    "capatorch.solvers.compiled": "capatorch.solvers.compiling",
    "capatorch.solvers.registry": "capatorch.registry",
    "capatorch.solvers.tweaks": "capatorch.nn.tweaks",
    "capatorch.solvers.unrolled": "capatorch.nn.unrolled",
}


def install_old_names() -> None:
    for old, new in MOVED.items():
        parent, _, name = old.rpartition(".")
        sys.modules[old] = importlib.import_module(new)
        setattr(sys.modules[parent], name, sys.modules[old])
