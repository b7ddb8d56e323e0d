"""`capatorch inspect`: list what a file holds, how it could be read, and the command to try."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path

from capatorch.cli.flags import Parser, quote, spell_as_flags
from capatorch.io.axes import readings
from capatorch.io.formats import (
    INPUT_SUFFIXES,
    TABLE_SUFFIXES,
    check_suffix,
    naming,
    open_archive,
    read_sheets,
)
from capatorch.io.formats.base import BARE, Archive
from capatorch.io.formats.matrices import read_matrices, read_matrix
from capatorch.io.names import plain, printable
from capatorch.io.options import Options
from capatorch.io.problems import read_input
from capatorch.io.solution_format import is_solution
from capatorch.io.variables import FORMS, USUAL_NAMES, all_members, likeliest_receivers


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
    sheet, *others = read_sheets(file, Options(sheet=name))
    if not sheet.header:
        matrix = read_matrix(sheet, None)
        # One table of real numbers is read only when an option says what it holds.
        if matrix.is_real and not others:
            rows, _, _ = _inspect_arrays(Archive({BARE: matrix}))
            ways = f"positions pass `num_users=`, and if it holds channels `variables=user_channels={BARE}`"
            return rows, [f"It has no header. If it holds {ways}."], None
        rows, notes, found = _inspect_arrays(read_matrices([sheet, *others], Options()))
        return rows, notes, options | (found or {})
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
    if not variable.is_numbers or variable.size < 2:
        return []
    if not kinds and variable.is_real and max(variable.shape) == variable.size != 3:
        return ["noise, weights or power"]
    kinds = kinds or ["positions", "channels"][not variable.is_real :]  # type: ignore[assignment]
    return [
        f"{kind}: {layout.option}"
        for kind in kinds
        for layout in readings(kind, {name: variable}, drops_last=archive.drops_last)
    ]


def _suggestion(archive: Archive) -> tuple[list[str], dict[str, str] | None]:
    """It never holds `axes`, which would silence the reader's own note, nor a guess at who is who."""
    variables, notes = archive.variables, []
    options: dict[str, str] = {}
    names = {USUAL_NAMES[plain(name)]: name for name in variables if plain(name) in USUAL_NAMES}
    form = next((form for form in FORMS if form[0] in names), None)
    if form is None:
        arrays = [name for name in likeliest_receivers(variables) if name not in names.values()]
        if not arrays:
            return ["No array in it looks like channels or positions."], None
        form = ("user_channels", "eavesdropper_channels")
        if len(arrays) == 1 and (arrays == [BARE] or not variables[arrays[0]].is_real):
            names[form[0]] = arrays[0]
            options |= {} if arrays == [BARE] else {"variables": f"{form[0]}={arrays[0]}"}
        else:
            names |= dict(zip(form, ("USERS", "EAVESDROPPERS"), strict=True))
            options["variables"] = ",".join(f"{ours}={names[ours]}" for ours in form)
            notes.append(
                "Put your own names in place of USERS and EAVESDROPPERS; the second may be left out. For "
                "positions write user_positions and eavesdropper_positions, and for real and imaginary "
                "parts A+1j*B."
            )
    rivals = [names[ours] for other in FORMS if other != form for ours in other if ours in names]
    if ignored := rivals + ["*"] * any(name not in names.values() for name in variables):
        options["ignore"] = ",".join(ignored)
    if "axes" not in names:
        notes.append("Shapes do not show the order of axes. To choose a reading above, add its `axes=`.")
    if len(form) == 2 and form[1] not in names:
        notes.append(
            "No eavesdroppers were found. Give their file as `eavesdroppers=`, or if they follow the users "
            f"in one array, `variables={FORMS[form]}={names[form[0]]}` and `num_users=`."
        )
    needed = ["power", "noise"] * (FORMS[form] != "positions") + ["num_users"] * (len(form) == 1)
    if missing := [name for name in needed if name not in names]:
        options |= dict.fromkeys(missing, "1")
        notes.append(f"Put your own values in {' and '.join(f'`{name}=`' for name in missing)}.")
    return notes, options
