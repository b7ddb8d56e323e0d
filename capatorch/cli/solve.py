"""`capatorch solve`: solve the problems in a file, print the rates and save the solution."""

import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

from capatorch._utils.arguments import whole_number
from capatorch.cli.flags import parse_flags, spell_as_flags
from capatorch.cli.summary import Summary
from capatorch.draws import check_tail
from capatorch.io.drops import Drops
from capatorch.io.formats import check_suffix, naming
from capatorch.io.options import RECEIVING, Options
from capatorch.io.problems import read_input
from capatorch.io.report import Report
from capatorch.io.solutions import OUTPUT_SUFFIXES, save_pieces
from capatorch.io.specs import files_named
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.problem import Problem
from capatorch.registry import build_solver
from capatorch.solution import Solution
from capatorch.solvers.compiling import compiled_if_worthwhile

# A piece is small beside a large file, and soon solved, but still keeps a CPU busy.
PIECE_ENTRIES, PIECE_DROPS = 2**21, 2**11
# How much larger a piece is on any other device.
GPU_FACTOR = 32


def run(command: str, arguments: Sequence[str]) -> None:
    given = parse_flags(command, arguments)
    own = ("file", "solver", "solver_weights", "output", "device")
    file, spec, weights, output, device = (given.pop(key) for key in own)
    num_draws, seed = given.pop("num_draws"), given.pop("seed")
    # Everything that can be refused is, before any time is spent.
    if output is not None:
        _check_output(output, _inputs(file, given))
    if num_draws is not None:
        whole_number("--num-draws", num_draws, 1)
    whole_number("--seed", seed or 0, 0)
    device = _device(device)
    solver = build_solver(spec, weights).to(device)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.showwarning = warn = _warning_printer(command)
        try:
            drops = read_input(file, Options(**given))
            for doubt in drops.doubts + drops.notes:
                warn(f"{file}: {doubt}")
            summary = Summary(drops)
            reports = map(summary.add, _solve(solver, drops, file, device, num_draws, seed))
            # Saved first, so that a closed pipe on standard output does not lose it.
            if output is not None:
                save_pieces(reports, drops.batch, output, drops.labels)
            for _ in reports:
                pass
        except ValueError as error:
            raise ValueError(spell_as_flags(str(error))) from error
    lines = summary.lines(spec if isinstance(spec, str) else spec["class_path"])
    if isinstance(solver, UnrolledFPBCD):
        lines.append("A network always runs all its layers, so iteration_limit is its normal status.")
    print("\n".join(lines + [f"Wrote {output}"] * (output is not None)))


def _solve(
    solver: nn.Module, drops: Drops, file: str, device: torch.device, num_draws: int | None, seed: int | None
) -> Iterator[Report]:
    """A piece at a time: the problems and solutions of a large file would take several times its size."""
    count = math.prod(drops.batch)
    size = max(1, min(PIECE_DROPS, PIECE_ENTRIES // drops.entries)) * (
        1 if device.type == "cpu" else GPU_FACTOR
    )
    pieces, fastest, done = drops.pieces(size), None, 0
    # A log file gets a line now and then, and not ten a second.
    interval = 0.1 if sys.stderr.isatty() else 10
    with tqdm(total=count, unit="drop", disable=count <= size, mininterval=interval, leave=False) as bar:
        while True:
            with naming(file):
                problem = next(pieces, None)
            if problem is None:
                return
            _check_draws(problem, num_draws, seed)
            problem = problem.to(device)
            fastest = compiled_if_worthwhile(solver, problem, count) if fastest is None else fastest
            solution = fastest(problem)
            if not isinstance(solution, Solution):
                raise TypeError(
                    f"{type(solver).__name__} must return a Solution, not a {type(solution).__name__}; "
                    "Solution.from_precoder makes one"
                )
            yield Report(solution, num_draws, seed or 0, first=done)
            done += problem.power.numel()
            bar.update(problem.power.numel())


def _check_draws(problem: Problem, num_draws: int | None, seed: int | None) -> None:
    if problem.uncertainty is None and (num_draws, seed) != (None, None):
        raise ValueError("--num-draws and --seed draw truths around an estimate, so they need --uncertainty")
    if problem.outage is not None and num_draws is not None:
        check_tail(num_draws, problem.outage)


def _inputs(file: str, given: dict[str, Any]) -> list[str | None]:
    specs = [(name, given[name]) for name in ("array", "coupling", "uncertainty", *RECEIVING)]
    specs += [("constraints", each) for each in given["constraints"] or ()]
    try:
        return [file, given["eavesdroppers"], *(path for spec in specs for path in files_named(*spec))]
    except ValueError as error:
        raise ValueError(spell_as_flags(str(error))) from error


def _warning_printer(command: str) -> Callable[..., None]:
    seen = set()

    def show(message: Warning | str, *_: Any) -> None:
        # Every piece would repeat a warning, each with figures of its own.
        if (gist := re.sub(r"[-\d.,]+", "", str(message))) not in seen:
            seen.add(gist)
            tqdm.write(f"capatorch {command}: warning: {spell_as_flags(str(message))}", file=sys.stderr)

    return show


def _check_output(output: str, inputs: Sequence[str | None]) -> None:
    check_suffix(output, OUTPUT_SUFFIXES)
    target = Path(output).resolve()
    if target.exists() and any(file and Path(file).exists() and target.samefile(file) for file in inputs):
        raise ValueError(f"--output {output} is the input file; choose another name")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"cannot write {output}: {folder} is not a folder that you can write to")


def _device(name: str) -> torch.device:
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use --device {name}: {str(error).splitlines()[0][:150]}") from error
    return torch.device(name)
