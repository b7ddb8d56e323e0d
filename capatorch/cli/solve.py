"""`capatorch solve`: solve the problems in a file, print the rates and save the solution."""

import argparse
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import torch

from capatorch.channels.links import ChannelMatrix, Geometry
from capatorch.io.formats import OUTPUT_SUFFIXES, check_suffix
from capatorch.io.options import Options, parse_pairs
from capatorch.io.problems import Input, read_input
from capatorch.io.rates import rate_rows, write_rates
from capatorch.io.solutions import save_solution
from capatorch.nn.unrolled import UnrolledFPBCD
from capatorch.registry import SOLVERS, build_solver
from capatorch.scenarios import ARRAY_KINDS
from capatorch.solution import Solution, Status


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def run(command: str, arguments: Sequence[str]) -> None:
    given = vars(_parser(command).parse_args(arguments))
    file, name, output, device = (given.pop(key) for key in ("file", "solver", "output", "device"))
    given["variables"] = given["variables"] and parse_pairs(",".join(given["variables"]))
    # Everything that can be refused is, before any time is spent.
    if output is not None:
        _check_output(output, file)
    device, solver = _device(device), build_solver(name)
    with warnings.catch_warnings(), torch.no_grad():
        warnings.showwarning = lambda message, *_: print(
            f"capatorch {command}: warning: {message}", file=sys.stderr
        )
        try:
            source = read_input(file, Options(**given))
        except ValueError as error:
            raise ValueError(_spell_as_flags(str(error))) from error
        solution = solver.to(device)(source.problem.to(device))
        # Saved first, so that a closed pipe on standard output does not lose it.
        if output is not None and Path(output).suffix.lower() == ".csv":
            write_rates(solution, output, source.labels)
        elif output is not None:
            save_solution(solution, output)
    lines = [*_describe(source), f"solver   {name}", ""]
    lines += _user_table(solution, source) if solution.wssr.numel() == 1 else _batch_summary(solution)
    if isinstance(solver, UnrolledFPBCD):
        lines.append("A network always runs all its layers, so iteration_limit is its normal status.")
    lines += [] if output is None else [f"Wrote {output}"]
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "replace").decode(encoding))


def _parser(command: str) -> argparse.ArgumentParser:
    parser = _Parser(
        prog=f"capatorch {command}",
        usage="%(prog)s FILE [--solver NAME] [--output OUT] [options]",
        description="Solve the problems in a file. All numbers are linear (never dB) and in SI units.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("file", metavar="FILE", help="positions (.csv, .npz, .mat), channels or Gram matrices (.npz, .mat)")
    solvers = f"{', '.join(SOLVERS)}, or a checkpoint file (default: %(default)s)"
    add("--solver", default="accelerated", metavar="NAME", help=solvers)
    add("--output", "-o", metavar="OUT", help="the whole solution (.npz, .mat) or its rates (.csv)")
    add("--device", default="cpu", help="where to solve, such as cuda (default: %(default)s)")
    add("--precision", choices=("single", "double"), default="double", help="default: %(default)s")

    add = parser.add_argument_group(
        "the problem (each replaces the file's value; defaults are for positions)"
    ).add_argument
    add("--power", type=_number, help="the budget; in A^2 for positions (default: 1e-5, the paper's 10 mA^2)")
    add("--noise", type=_number, help="noise power; in V^2/m^2 for positions (default: 5.6e-3)")
    add("--weights", type=_numbers, metavar="W1,W2,...", help="a priority for each user (default: all 1)")
    add("--num-users", type=int, metavar="K", help="how many receivers, counted from the first, are users")
    add("--array", type=str.lower, choices=ARRAY_KINDS, help="default: continuous")
    add("--width", type=_number, help="of the aperture, in metres (default: 0.5)")
    add("--height", type=_number, help="of the aperture, in metres (default: 0.5)")
    add("--frequency", type=_number, help="in Hz (default: 2.4e9)")
    add("--order", type=int, help="quadrature points a side (default: chosen for each drop)")

    add = parser.add_argument_group("how to read the file").add_argument
    add("--axes", help="the stored order of axes, such as antenna,receiver,drop")
    names = "the file's names for variables or columns, such as user_channels=H"
    add("--variables", action="append", metavar="OURS=YOURS,...", help=names)
    skipped = "variables or columns to leave out; '*' for all unknown ones"
    add("--ignore", type=_words, action="extend", metavar="NAME,...", help=skipped)
    add("--decimal", choices=("point", "comma"), help="the decimal mark of a CSV file that does not show it")
    return parser


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a plain number, such as 2.4e9") from None


def _numbers(text: str) -> list[float]:
    return [_number(word) for word in _words(text)]


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def _spell_as_flags(message: str) -> str:
    def flag(match: re.Match[str]) -> str:
        return f"--{match[1].replace('_', '-')} {shlex.quote(match[2]) if match[2] else ''}".rstrip()

    return re.sub(r"`(\w+)=([^`]*)`", flag, message)


def _check_output(output: str, file: str) -> None:
    check_suffix(output, OUTPUT_SUFFIXES)
    target = Path(output).resolve()
    if target.exists() and Path(file).exists() and target.samefile(file):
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


def _describe(source: Input) -> list[str]:
    """How the file was understood, so that a wrong unit or order of axes shows at a glance."""
    problem, links = source.problem, source.problem.links
    counts = f"users {problem.num_users}, eavesdroppers {problem.num_eavesdroppers}"
    axes = f"; axes {source.axes}" if source.axes else ""
    lines = [f"read     drops {problem.batch_shape.numel()}, {counts}{axes}"]
    if isinstance(links, Geometry):
        lines.append(f"array    {links.array!r}")
    elif isinstance(links, ChannelMatrix):
        lines.append(f"array    channels from {links.values.shape[-1]} antennas")
    if problem.power.numel():
        power_unit, noise_unit = (" A^2", " V^2/m^2") if isinstance(links, Geometry) else ("", "")
        lines.append(
            f"budget   power {_span(problem.power)}{power_unit}, noise {_span(problem.noise)}{noise_unit}, "
            f"SNR {_span(10 * problem.snr.log10(), '.1f')} dB"
        )
    if source.defaults:
        lines.append(f"assumed  the paper's {', '.join(f'--{name}' for name in source.defaults)}")
    return lines


def _span(values: torch.Tensor, form: str = ".4g") -> str:
    low, high = format(values.min().item(), form), format(values.max().item(), form)
    return low if low == high else f"{low} to {high}"


def _user_table(solution: Solution, source: Input) -> list[str]:
    rows = list(rate_rows(solution, source.labels))
    names = ["".join(filter(str.isprintable, f"{user} {name}".strip()))[:40] for _, user, name, *_ in rows]
    width = max(4, *map(len, names))
    lines = [f"{'user':<{width}}  weight      rate   leakage   secrecy      power"]
    for name, (*_, weight, rate, leakage, secrecy, power, _, _) in zip(names, rows, strict=True):
        lines.append(f"{name:<{width}} {weight:7.4g} {rate:9.4f} {leakage:9.4f} {secrecy:9.4f} {power:10.3e}")
    return [*lines, "", f"WSSR {solution.wssr.item():.4f} bit/s/Hz ({rows[0][-1]})"]


def _batch_summary(solution: Solution) -> list[str]:
    codes, counts = solution.status.unique(return_counts=True)
    pairs = zip(codes.tolist(), counts.tolist(), strict=True)
    lines = [f"Status: {', '.join(f'{count} {Status(code).name.lower()}' for code, count in pairs)}"]
    wssr = solution.wssr[solution.status != Status.FAILED]
    if wssr.numel():
        low, high = wssr.sort().values[[(len(wssr) - 1) // 2, len(wssr) // 2]]
        figures = {"mean": wssr.mean(), "min": wssr.min(), "median": (low + high) / 2, "max": wssr.max()}
        lines.insert(
            0, f"WSSR in bit/s/Hz: {', '.join(f'{name} {value:.4f}' for name, value in figures.items())}"
        )
    return lines
