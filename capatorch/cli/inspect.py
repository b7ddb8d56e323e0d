"""`capatorch inspect`: list what a file holds, how it could be read, and the command to try."""

import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

from capatorch.cli.flags import Parser, quote, spell_as_flags
from capatorch.io.axes import Layout, readings
from capatorch.io.formats import (
    INPUT_SUFFIXES,
    TABLE_SUFFIXES,
    check_suffix,
    naming,
    open_archive,
    read_sheet,
)
from capatorch.io.formats.base import BARE, Archive, Members, Variable
from capatorch.io.names import plain, printable
from capatorch.io.options import Kind, Options
from capatorch.io.problems import read_input
from capatorch.io.solutions import is_solution
from capatorch.io.variables import FORMS, USUAL_NAMES, all_members, join_parts, likeliest_receivers

# How people name things: H_r and H_i; h_eve, H_e, He or G; H, h_bob or channel; noise, sigma2 or N0.
IMAGINARY_WORDS = {"real": "imag", "Real": "Imag", "re": "im", "Re": "Im", "r": "i", "R": "I"}
EAVESDROPPERS = re.compile(r"eav|(?<!l)eve(?!n)|wiretap|(^|[./])(h_?e\d?|g|\w+_e)(?![a-z])", re.IGNORECASE)
USERS = re.compile(r"user|bob|chan|csi|pos|(^|[./])h", re.IGNORECASE)
SETTINGS = {
    "noise": re.compile(r"noise|sigma|(^|[./])n_?0$", re.IGNORECASE),
    "power": re.compile(r"pow|(^|[./])p_?(t|tx|max|total)?$", re.IGNORECASE),
    "frequency": re.compile(r"freq|(^|[./])f_?c?$", re.IGNORECASE),
}


def run(command: str, arguments: Sequence[str]) -> None:
    parser = Parser(prog=f"capatorch {command}", description=str(__doc__).partition(": ")[2].capitalize())
    parser.add_argument("file", metavar="FILE", help=f"one of {', '.join(INPUT_SUFFIXES)}")
    parser.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    given = parser.parse_args(arguments)
    try:
        with naming(given.file), warnings.catch_warnings(action="ignore"):
            if check_suffix(given.file, INPUT_SUFFIXES) in TABLE_SUFFIXES:
                rows, notes, options = _inspect_table(given.file, given.sheet)
            else:
                Options(sheet=given.sheet).refuse(("sheet",), f"a {Path(given.file).suffix} file")
                with open_archive(given.file) as archive:
                    rows, notes, options = _inspect_arrays(archive)
    except ValueError as error:
        raise ValueError(spell_as_flags(str(error))) from error
    widths = [max(len(row[column]) for row in rows) for column in (0, 1)]
    lines = [f"{name:<{widths[0]}}  {what:<{widths[1]}}  {use}".rstrip() for name, what, use in rows]
    print("\n".join(spell_as_flags(line) for line in (*lines, "", *notes)))
    if options is not None:
        flags = (spell_as_flags(f"`{name}={value}`") for name, value in options.items())
        print("Try:", "capatorch solve", quote(given.file), *flags)


# Rows of three cells, remarks, and the options to try if there is anything to solve.
Findings = tuple[list[tuple[str, str, str]], list[str], dict[str, str] | None]


def _inspect_table(file: str, name: str | None) -> Findings:
    options = {} if name is None else {"sheet": name}
    sheet = read_sheet(file, Options(sheet=name))
    rows = [("column", "cells", "begins with")]
    for index, title in enumerate(sheet.header):
        if cells := [row[index] for row in sheet.rows if row[index]]:
            rows.append((printable(title), str(len(cells)), printable(" | ".join(cells[:4]))))
    try:
        drops = read_input(file, Options(sheet=name))
    except ValueError as error:
        return rows, [f"As it is, it cannot be read. {error}"], None
    return rows, [f"It holds positions (drops: {math.prod(drops.batch)})."], options


def _inspect_arrays(archive: Archive) -> Findings:
    saved = is_solution(archive)
    archive.variables = all_members(archive.variables)
    rows = [("variable", "holds", "" if saved else "could be")]
    for name, variable in archive.variables.items():
        first, *others = ([] if saved else _uses(name, archive)) or [""]
        rows.append((printable(name, 200), f"{variable}{_value(name, archive)}", first))
        rows += [("", "", other) for other in others]
    if saved:
        return rows, ["It is a saved solution, whose problem can be solved again."], {}
    return rows, *_suggestion(archive)


def _value(name: str, archive: Archive) -> str:
    try:
        text = archive.variables[name].is_text
        return f" = {printable(archive.text(name), 30)!r}" if text else f" = {archive.scalar(name):.6g}"
    except ValueError:
        return ""


def _uses(name: str, archive: Archive) -> list[str]:
    variable, own = archive.variables[name], USUAL_NAMES.get(plain(name))
    kinds = [kind for form, kind in FORMS.items() if own in form]
    if own and not kinds:
        return [own]
    if variable.is_numbers and variable.size == 1:
        return [
            f"{ours}, if it is linear and in SI units" for ours, like in SETTINGS.items() if like.search(name)
        ]
    if not variable.is_numbers or variable.size == 0:
        return []
    if not kinds and variable.is_real and max(variable.shape) == variable.size != 3:
        return ["noise, weights or power"]
    kinds = kinds or ["positions", "channels"][not variable.is_real :]  # type: ignore[assignment]
    found = ((kind, layout) for kind in kinds for layout in _layouts(kind, {name: variable}, archive)[0])
    return [f"{kind}: {layout.option}" for kind, layout in found]


def _layouts(
    kind: Kind, variables: Members, archive: Archive, apart: bool = True
) -> tuple[list[Layout], bool]:
    return readings(kind, variables, drops_last=archive.drops_last, apart=apart)


def _suggestion(archive: Archive) -> tuple[list[str], dict[str, str] | None]:
    variables = _with_pairs(archive.variables)
    usual = {USUAL_NAMES[plain(name)]: name for name in variables if plain(name) in USUAL_NAMES}
    form = next((form for form in FORMS if form[0] in usual), None)
    guessed = {} if form else _guess_receivers(variables, archive)
    names, notes, options = usual | guessed, [], {}
    if (form := form or next((form for form in FORMS if form[0] in guessed), None)) is None:
        return ["No array in it looks like channels or positions."], None
    if guessed and guessed != {"user_channels": BARE}:
        options["variables"] = ",".join(f"{ours}={theirs}" for ours, theirs in guessed.items())
        notes.append("Which variable is which is a guess from names and shapes.")
    rivals = [names[ours] for other in FORMS if other != form for ours in other if ours in names]
    if ignored := rivals + ["*"] * any(name not in names.values() for name in variables):
        options["ignore"] = ",".join(ignored)
    kind, receivers = FORMS[form], {names[ours]: variables[names[ours]] for ours in form if ours in names}
    receivers = {
        name: variable for name, variable in receivers.items() if variable.is_numbers and variable.size
    }
    layouts, certain = _layouts(kind, receivers, archive, len(form) == 2) if receivers else ([], False)
    if "axes" not in names and layouts and not (certain and len(layouts) == 1):
        options["axes"] = str(layouts[0])
        notes.append(f"Check the order of the axes: {' or '.join(layout.option for layout in layouts)}.")
    if len(form) == 2 and form[1] not in names:
        notes.append(
            "No eavesdroppers were found. Give their file as `eavesdroppers=`, or if they follow the users "
            f"in one array, `variables={kind}={names[form[0]]}` and `num_users=`."
        )
    needed = ["power", "noise"] * (kind != "positions") + ["num_users"] * (len(form) == 1)
    if missing := [name for name in needed if name not in names]:
        options |= dict.fromkeys(missing, "1")
        notes.append(f"Put your own values in {' and '.join(f'`{name}=`' for name in missing)}.")
    return notes, options


def _with_pairs(variables: Members) -> Members:
    """With each pair of real and imaginary parts as one variable."""
    paired = dict(variables)
    for name in variables:
        for real, imaginary in IMAGINARY_WORDS.items():
            before, found, after = name.rpartition(real)
            other = before + imaginary + after
            if found and name in paired and other in paired and _are_parts(paired[name], paired[other]):
                text = f"{name}+1j*{other}"
                paired[text] = join_parts(text, paired.pop(name), paired.pop(other), conjugate=False)
    return paired


def _are_parts(real: Variable, imaginary: Variable) -> bool:
    return real.is_real and imaginary.is_real and real.shape == imaginary.shape and real.size > 1


def _guess_receivers(variables: Members, archive: Archive) -> dict[str, str]:
    arrays = [name for name in likeliest_receivers(variables) if plain(name) not in USUAL_NAMES]
    theirs = [name for name in arrays if EAVESDROPPERS.search(name)]
    ours = [name for name in arrays if name not in theirs] or arrays
    if not ours:
        return {}
    users = min(ours, key=lambda name: (not USERS.search(name), variables[name].is_real))
    looks_placed = variables[users].is_real and 3 in variables[users].shape
    kind: Kind = "positions" if looks_placed and not re.match("(?i)h|chan", users) else "channels"
    fitting = (
        name
        for name in theirs
        if name != users
        and variables[name].is_real == variables[users].is_real
        and _layouts(kind, {own: variables[own] for own in (users, name)}, archive)[0]
    )
    eavesdroppers = next(fitting, None)
    return {f"user_{kind}": users} | (
        {} if eavesdroppers is None else {f"eavesdropper_{kind}": eavesdroppers}
    )
