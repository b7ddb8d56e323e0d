"""Imports run one way, as docs/architecture.md draws them."""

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
    {"channels", "threat", "objectives"},
    {"problem", "_joining", "_preparing"},
    {"metrics", "scenarios", "uncertainty"},
    {"solution"},
    {"optim", "testing"},
    {"solvers"},
    {"nn"},
    {"native", "registry", "streaming"},
    {"io", "plots"},
    {"experiments", "training"},
    {"cli"},
    {"__init__", "__main__", "_moved"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def imports():
    for path in PACKAGE.rglob("*.py"):
        part = Path(path.relative_to(PACKAGE).parts[0]).stem
        # The two files that hand work to the kernels, and load them only then.
        if path.name != "compiling.py":
            source = path.read_text(encoding="utf-8")
            for other in re.findall(r"^\s*(?:from|import) capatorch\.(\w+)", source, re.M):
                yield part, other


def test_no_part_imports_a_later_one():
    assert not {(part, other) for part, other in imports() if LEVEL[other] > LEVEL[part]}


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
