"""Imports run one way, as docs/architecture.md draws them."""

import ast
import graphlib
import importlib
import pickle
import re
from pathlib import Path

import pytest
import torch

import capatorch

PACKAGE = Path(capatorch.__file__).parent
LAYERS = [
    {"_utils"},
    {"native", "native/policy", "native/compiler", "native/gram"},
    {"channels", "listeners", "threat", "objectives", "transmission", "constraints", "draws"},
    {"problem", "_joining", "_model", "_preparing"},
    {"metrics", "scenarios", "estimates", "uncertainty", "basis", "delivery", "_scoring"},
    {"solution"},
    {"optim", "testing"},
    {
        "native/settings",
        "native/linalg",
        "native/general",
        "native/paper",
        "native/network",
        "native/solving",
    },
    {"solvers"},
    {"nn"},
    {"registry", "streaming"},
    {"io", "plots"},
    {"experiments", "training"},
    {"cli"},
    {"__init__", "__main__", "_moved"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def source_of(name):
    path = PACKAGE.joinpath(*name.split(".")[1:])
    return next((file for file in (path / "__init__.py", path.with_suffix(".py")) if file.is_file()), None)


def imported_by(path):
    """The package's files that `path` imports at its top or in a function. Imports for types do not count."""
    source = path.read_text(encoding="utf-8")
    for node in ast.walk(ast.parse(re.sub(r"^if TYPE_CHECKING:\n(    .*\n)+", "", source, flags=re.M))):
        if isinstance(node, ast.Import):
            yield from (source_of(alias.name) for alias in node.names if alias.name.startswith("capatorch"))
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            if node.module.startswith("capatorch"):
                for alias in node.names:
                    # Some file systems ignore case, and would take the class Problem for problem.py.
                    module = alias.name.islower() and source_of(f"{node.module}.{alias.name}")
                    yield module or source_of(node.module)


IMPORTS = {path: set(imported_by(path)) for path in PACKAGE.rglob("*.py")}


def part_of(path):
    first, *others = path.relative_to(PACKAGE).with_suffix("").parts
    return f"native/{others[0]}" if first == "native" and others != ["__init__"] else first


def imports():
    return {(part_of(path), part_of(other)) for path, others in IMPORTS.items() for other in others}


def test_no_part_imports_a_later_one():
    assert not {(part, other) for part, other in imports() if LEVEL[other] > LEVEL[part]}


def test_no_files_import_each_other():
    try:
        graphlib.TopologicalSorter(IMPORTS).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" is imported by ".join(str(path.relative_to(PACKAGE)) for path in error.args[1]))


def test_imports_inside_functions_are_seen(tmp_path):
    (tmp_path / "late.py").write_text("def late():\n    from capatorch.solvers import base")
    assert set(imported_by(tmp_path / "late.py")) == {PACKAGE / "solvers" / "base.py"}


def test_algorithms_know_no_geometry():
    assert not {other for part, other in imports() if part in ("optim", "nn")} & {"channels", "scenarios"}


@pytest.mark.parametrize(
    "path",
    [
        "limits.PrecisionWarning",
        "metrics.Score",
        "problem.Problem",
        "solution.Status",
        "scenarios.Scenario",
        "scenarios.FadingScenario",
        "channels.continuous.ContinuousAperture",
        "channels.array.FiniteArray",
        "solvers.base.Solver",
        "solvers.baselines.ZF",
        "solvers.fpbcd.FPBCD",
        "solvers.accelerated.AcceleratedFP",
        "solvers.multistart.MultiStart",
        "solvers.unrolled.UnrolledFPBCD",
    ],
)
def test_released_paths_still_import(path):
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(f"capatorch.{module}"), name) is getattr(capatorch, name)


def test_pickles_of_the_first_release_still_work():
    network, solver, solution = pickle.loads(
        (Path(__file__).parent / "samples" / "objects_v1.pickle").read_bytes()
    )
    assert torch.allclose(network(solution.problem).wssr, solution.wssr)
    assert torch.equal(solution[1].value, solution.wssr[1])
    assert torch.allclose(solution.evaluate(solution.problem).wssr, solution.wssr)
    assert (solver(solution.problem).wssr >= 0.99 * solution.wssr).all()
    assert solution.artificial_noise_coefficients.shape == (2, 4, 0)
