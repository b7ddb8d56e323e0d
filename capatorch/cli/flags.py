"""The flags of `capatorch solve`, which spell the keywords of `read_problem`."""

import argparse
import os
import re
import shlex
from collections.abc import Sequence
from typing import Any, NoReturn

from capatorch import constraints, objectives, uncertainty
from capatorch.io.config import parse_value
from capatorch.io.options import PLACEMENT, parse_pairs
from capatorch.registry import SOLVERS
from capatorch.scenarios import ARRAY_KINDS

# The flags whose values may begin with a minus or end in a unit.
LEVELS = ("--power", "--noise", "--circuit-power", "--frequency", "--width", "--height", "--coupling")
LISTS = ("--weights", "--floors", "--collusion", *(f"--{name}" for name in PLACEMENT))
NUMBER = re.compile(r"[-+−]?[\d.]+(e[-+]?\d+)?", re.IGNORECASE)
UNIT = re.compile(r"[^\W\d][\w^/]{0,7}")


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parse_flags(command: str, arguments: Sequence[str]) -> dict[str, Any]:
    """The keywords of `read_problem`, with `file` and those that only the command has."""
    given = vars(_parser(command).parse_args(_attach_values(arguments)))
    given["variables"] = given["variables"] and parse_pairs(",".join(given["variables"]))
    given["objective"] = _objective(given["objective"], given.pop("floors"), given.pop("circuit_power"))
    if solver_args := given.pop("solver_arg"):
        given["solver"] = {"class_path": given["solver"], "init_args": dict(solver_args)}
    return given


def spell_as_flags(message: str) -> str:
    """Respell each `name=value` of a message as --name value."""

    def flag(match: re.Match[str]) -> str:
        name = "constraint" if match[1] == "constraints" else match[1].replace("_", "-")
        return f"--{name} {quote(match[2]) if match[2] else ''}".rstrip()

    return re.sub(r"`(\w+)=([^`]*)`", flag, message)


def quote(word: str) -> str:
    """`word` as the user's shell needs it. Windows' cmd knows only double quotes."""
    quoted = shlex.quote(word)
    return f'"{word}"' if os.name == "nt" and quoted != word else quoted


def _parser(command: str) -> argparse.ArgumentParser:
    parser = Parser(
        prog=f"capatorch {command}",
        usage="%(prog)s FILE [--solver NAME] [--output OUT] [options]",
        description="Solve the problems in a file. A number without a unit is linear and in SI units.",
        epilog="A SPEC is NAME:key=value,key=value with lists in brackets, or a YAML file. A value may name "
        "a file of numbers, as in channels=probes.mat:G. capatorch inspect FILE lists what a file holds.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    files = "positions or channels (.csv, .txt, .xlsx); those or Gram matrices (.npz, .npy, .mat, .pt, .h5)"
    add("file", metavar="FILE", help=files)
    solvers = f"{', '.join(SOLVERS)}, a checkpoint file, or a class such as my_file.MyNetwork"
    add("--solver", default="accelerated", metavar="NAME", help=f"{solvers} (default: %(default)s)")
    argument = "an argument of the solver's class, such as max_iterations=50; may be repeated"
    add("--solver-arg", type=_assignment, action="append", metavar="NAME=VALUE", help=argument)
    add("--solver-weights", metavar="FILE", help="the trained weights of a solver that is given as a class")
    add("--output", "-o", metavar="OUT", help="the whole solution (.npz, .mat) or its rates (.csv)")
    add("--device", default="cpu", help="where to solve, such as cuda (default: %(default)s)")
    add("--precision", choices=("single", "double"), default="double", help="default: %(default)s")

    add = parser.add_argument_group(
        "the problem (each replaces the file's value; defaults are for positions)"
    ).add_argument
    add("--power", help="the budget, such as 30dBm or 100mW; for positions in A2 or mA2 (default: 10mA2)")
    add("--noise", help="noise power, such as -90dBm; for positions in V2/m2 (default: 5.6e-3)")
    add("--weights", type=_numbers, metavar="W1,W2,...", help="a priority for each user (default: all 1)")
    add("--num-users", type=int, metavar="K", help="how many receivers, counted from the first, are users")
    kinds = f"{', '.join(ARRAY_KINDS)}, or a SPEC of the whole array, such as panels (default: continuous)"
    add("--array", metavar="KIND", help=kinds)
    add("--width", help="of the aperture, in metres (default: 0.5)")
    add("--height", help="of the aperture, in metres (default: 0.5)")
    add("--frequency", help="in Hz, or such as 28GHz (default: 2.4GHz)")
    add("--order", type=int, help="quadrature points a side (default: chosen for each drop)")
    add("--center", type=_numbers, metavar="X,Y,Z", help="where the array stands, in metres (default: 0,0,0)")
    add("--normal", type=_numbers, metavar="X,Y,Z", help="the direction that it faces (default: 0,0,1)")
    add("--up", type=_numbers, metavar="X,Y,Z", help="the direction of its currents (default: 0,1,0)")
    coupling = "copper, a surface resistance in ohms, or resistance_matrix=FILE; levels then take W and dBm"
    add("--coupling", metavar="OHMS", help=coupling)

    add = parser.add_argument_group("receivers with several antennas").add_argument
    rows = "each user's rows of channels, unless --axes has receive_antenna; or the modes of its aperture"
    add("--user-antennas", type=int, metavar="R", help=rows)
    add("--eavesdropper-antennas", type=int, metavar="E", help="the same for each eavesdropper")
    add("--streams", type=int, metavar="D", help="for each user (default: as many as can be used)")
    receiving = "with positions, every user's array, such as continuous:width=0.1,height=0.1"
    add("--user-array", metavar="SPEC", help=receiving)
    add("--eavesdropper-array", metavar="SPEC", help="the same for every eavesdropper")

    add = parser.add_argument_group("the model (by default the paper's, or a saved solution's)").add_argument
    switch = argparse.BooleanOptionalAction
    collusion = "which eavesdroppers combine their signals: all, none, or those with equal labels"
    add("--collusion", type=_collusion, metavar="all|none|0,0,1", help=collusion)
    add("--cancels-interference", action=switch, help="whether they remove other users' streams (paper: yes)")
    add("--artificial-noise", action=switch, help="whether part of the budget may be noise (paper: no)")
    names = ", ".join(name for name in objectives.KINDS if name != "custom")
    add("--objective", metavar="NAME", help=f"{names}, or a function such as my_file.my_objective")
    floors = "for min_power: the least secrecy rate in bit/s/Hz, for all users or for each"
    add("--floors", type=_numbers, metavar="R1,R2,...", help=floors)
    add("--circuit-power", metavar="POWER", help="for energy_efficiency, in the units of --power")
    limits = f"{', '.join(constraints.KINDS)} or none, such as per_antenna:power=20dBm; may be repeated"
    add("--constraint", dest="constraints", action="append", metavar="SPEC", help=limits)

    add = parser.add_argument_group("imperfect knowledge (the file is then an estimate)").add_argument
    errors = f"{', '.join(uncertainty.KINDS)} or none, such as channel_error:eavesdropper_variance=0.1"
    add("--uncertainty", metavar="SPEC", help=errors)
    outage = "maximise the rates that are missed only with this probability (default: the mean rates)"
    add("--outage", type=_probability, metavar="P", help=outage)
    draws = "fresh truths for each drop, on which the results are scored (default: 1000, more for a small P)"
    add("--num-draws", type=int, metavar="T", help=draws)
    add("--seed", type=int, help="of those truths (default: 0)")

    add = parser.add_argument_group("how to read the file").add_argument
    add("--eavesdroppers", metavar="FILE", help="a second file, which holds the eavesdroppers")
    add(
        "--axes", help="the stored order of axes, such as antenna,receiver,drop or drop,part,receiver,antenna"
    )
    names = "the file's names for variables or columns, such as user_channels=data.H or 'channels=A+1j*B'"
    add("--variables", action="append", metavar="OURS=YOURS,...", help=names)
    skipped = "variables or columns to leave out; '*' for all unknown ones"
    add("--ignore", type=_words, action="extend", metavar="NAME,...", help=skipped)
    add("--sheet", metavar="NAME", help="the sheet of a workbook (default: the only one with positions)")
    add("--decimal", choices=("point", "comma"), help="the decimal mark of a table that does not show it")
    add("--validate", action=switch, default=True, help="without it, a drop that is not valid fails alone")
    return parser


def _attach_values(arguments: Sequence[str]) -> list[str]:
    """argparse would take the value in "--noise -90dBm" for a flag, and the unit in "30 dBm" for a file."""
    joined: list[str] = []
    for word in arguments:
        flag, _, value = joined[-1].partition("=") if joined else ("", "", "")
        if flag in (*LEVELS, *LISTS) and not value and not re.match(r"-[^\d.]", word):
            joined[-1] = f"{flag}={word}"
        elif flag in LEVELS and NUMBER.fullmatch(value) and UNIT.fullmatch(word):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    return joined


def _objective(name: str | None, floors: list[float] | None, circuit_power: str | None) -> Any:
    given = {"floors": floors, "circuit_power": circuit_power}
    settings: dict[str, Any] = {setting: value for setting, value in given.items() if value is not None}
    if name is not None and ("." in name or ":" in name):
        name, settings = "custom", settings | {"function": name}
    elif name is not None:
        name = name.lower().replace("-", "_")
    for owner, (setting,) in objectives.SETTINGS.items():
        flag = "--objective my_file.my_function" if owner == "custom" else f"--{setting.replace('_', '-')}"
        if name == owner and setting not in settings:
            raise ValueError(f"--objective {name} needs {flag}")
        if name != owner and setting in settings:
            raise ValueError(f"{flag} goes with --objective {owner}")
    return None if name is None else {"name": name, **settings}


def _collusion(text: str) -> str | list[int]:
    try:
        return text.lower() if text.lower() in ("all", "none") else [int(word) for word in _words(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not all, none, or labels such as 0,0,1") from None


def _probability(text: str) -> float:
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a probability such as 0.05 or 5%") from None


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (equals and name.isidentifier()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a pair such as max_iterations=50")
    return name, parse_value(value)


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in _words(text)]
    except ValueError:
        hint = "; a network's go in --solver-weights" * text.endswith((".pt", ".pth", ".ckpt"))
        raise argparse.ArgumentTypeError(f"{text!r} is not plain numbers, such as 1,2.5,3{hint}") from None


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.strip("[]()").split(",")]
