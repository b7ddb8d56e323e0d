"""Solvers by the names that configs and the command line use."""

from collections.abc import Callable
from pathlib import Path

from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.solvers.accelerated import AcceleratedFP
from capatorch.solvers.base import Solver
from capatorch.solvers.baselines import MRT, RZF, ZF
from capatorch.solvers.fpbcd import FPBCD
from capatorch.solvers.multistart import MultiStart

SOLVERS: dict[str, Callable[[], Solver]] = {
    "mrt": MRT,
    "zf": ZF,
    "rzf": RZF,
    "fpbcd": FPBCD,
    "accelerated": AcceleratedFP,
    "multistart": MultiStart,
    "pretrained": UnrolledFPBCD.pretrained,
    "plain": lambda: UnrolledFPBCD.pretrained("plain"),
}


def build_solver(name: str) -> Solver:
    """A solver with its default settings by name, or a trained network by the path of its file."""
    if name.lower() in SOLVERS:
        return SOLVERS[name.lower()]()
    if Path(name).is_file():
        return UnrolledFPBCD.load(name)
    raise ValueError(f"solver must be one of {', '.join(SOLVERS)}, or a checkpoint file, not {name!r}")
