"""Turn a table of positions, one receiver a row, into named arrays. CSV files and workbooks share it."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from capatorch._utils import levels
from capatorch._utils.arguments import whole_number
from capatorch._utils.limits import check_size
from capatorch.io.formats.base import Archive, Labels, Variable
from capatorch.io.formats.decimals import NumberReader, Uncalculated
from capatorch.io.names import describe_unknown, match_names, plain
from capatorch.io.options import Options

REQUIRED = ("role", "x", "y", "z")
COLUMNS = (*REQUIRED, "weight", "noise", "power", "drop", "name")
ALIASES = {"weights": "weight", "label": "name"}
REMARKS = ("id", "note", "notes", "comment", "comments", "remark", "remarks", "description", "unnamed:0")
ROLES = {
    **dict.fromkeys(("user", "users", "u", "bob"), True),
    **dict.fromkeys(("eavesdropper", "eavesdroppers", "eve", "e"), False),
}
# The name of a sheet that holds one role, such as Users or eve_positions.
SHEET_ROLE = re.compile(r"(?:(users?|bobs?|ues?)|eavesdroppers?|eves?)(?:positions?|locations?|channels?)?")
QUANTITIES: dict[str, levels.Kind] = {
    "x": "length",
    "y": "length",
    "z": "length",
    "noise": "aperture_noise",
    "power": "aperture_power",
}
WITH_UNIT = re.compile(r"(.+?)\s*[(\[（【](.*)[)\]）】]|([xyz])[\s_/]+([ckm]?m)", re.IGNORECASE)
NO_UNIT = ("", "–", "—", "1", "/", "n/a", "none", "linear")
MAX_TITLE_LINES = 1000
NO_HEADER = f"found no header row with the columns {', '.join(REQUIRED)}; map yours as in `variables=x=east`"

# A row's number in its file, and its cells.
Record = tuple[int, list[str]]
CountColumns = Callable[[list[str]], int]


class Sheet(NamedTuple):
    """Trimmed cells. Each of `rows` is as long as `header`, if there is one.

    A workbook's sheet has a `name`, and no `delimiter`.
    """

    header: list[str]
    rows: list[list[str]]
    lines: list[int | str]
    delimiter: str | None
    name: str = ""

    @classmethod
    def under(
        cls, header: list[str], records: Iterable[Record], delimiter: str | None, name: str = ""
    ) -> "Sheet":
        sheet = cls(header, [], [], delimiter, name)
        for line, cells in records:
            row = cells[: len(header) or None] + [""] * (len(header) - len(cells))
            if header and any(cells[len(header) :]):
                advice = "; decimal commas need semicolons between cells" if delimiter == "," else ""
                raise ValueError(
                    f"{sheet.place(line)} has {len(cells)} cells, but the header has {len(header)}{advice}"
                )
            if row != header:  # Files joined end to end repeat it.
                sheet.rows.append(row)
                sheet.lines.append(line)
        return sheet

    def place(self, line: int | str) -> str:
        return f"{'line' if self.delimiter else 'row'} {line}"


def trimmed(cell: str) -> str:
    return cell.strip(" \t\n\u00a0\u200b\u202f\u3000")


def role_of(sheet_name: str) -> str | None:
    found = SHEET_ROLE.fullmatch(plain(sheet_name))
    return found and ("user" if found[1] else "eavesdropper")


def is_numbering(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or from 1."""
    return any(list(cells) == [str(n) for n in range(first, first + len(cells))] for first in (0, 1))


def count_columns(options: Options) -> CountColumns:
    """Counts the required columns in a row, by which a reader knows the header."""
    wanted = {plain((options.variables or {}).get(name, name)) for name in REQUIRED}
    return lambda cells: len(wanted & {plain(split_unit(cell)[0]) for cell in cells})


def read_columns(sheet: Sheet, options: Options, *, in_watts: bool = False) -> Archive:
    """`in_watts` says that the array has a coupling, so that a budget is not a squared current."""
    options.refuse(("axes", "eavesdroppers"), "a CSV file or workbook with a header")
    table = _Table(sheet, options, QUANTITIES | {"power": "coupled_power"} if in_watts else QUANTITIES)
    if "role" in table:
        options.refuse(("num_users",), "a table that gives each row's role")
    drops = _group_drops(table, options.num_users)
    num_users = len(next(iter(drops.values()))[0])
    order = np.array([users + eavesdroppers for users, eavesdroppers in drops.values()])
    check_size(order.shape[:1], order.shape[1])
    labels = Labels()
    if "name" in table:
        labels.users = [[table.cell("name", row) for row in rows[:num_users]] for rows in order]
    if "drop" in table:
        labels.drops = [table.cell("drop", row) for row in order[:, 0]]
    else:
        order = order[0]

    arrays: dict[str, Any] = {"num_users": num_users, "axes": "drop," * ("drop" in table) + "receiver,xyz"}
    if "weight" in table:
        arrays["weights"] = table.numbers("weight", order[..., :num_users])
    if "noise" in table:
        arrays["noise"] = table.numbers("noise", order)
    if "power" in table:
        arrays["power"] = _one_power_a_drop(table, order)
    arrays["positions"] = np.stack([table.numbers(axis, order) for axis in "xyz"], -1)
    return Archive({name: Variable.of(values) for name, values in arrays.items()}, labels=labels)


class _Table:
    """A sheet's cells by our names for its columns, without its row of units."""

    def __init__(self, sheet: Sheet, options: Options, kinds: dict[str, levels.Kind]) -> None:
        self._kinds = kinds
        self._units = _units_row(sheet, options)
        kept = [index for index, row in enumerate(sheet.rows) if row != self._units]
        self.sheet = sheet._replace(rows=[sheet.rows[i] for i in kept], lines=[sheet.lines[i] for i in kept])
        self._index = _find_columns(self.sheet, options)
        numeric = [index for name, index in self._index.items() if name not in ("role", "drop", "name")]
        cells = (row[index] for row in self.sheet.rows for index in numeric)
        self._parse = NumberReader(cells, sheet.delimiter, options.decimal)

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def cell(self, name: str, row: int) -> str:
        return self.sheet.rows[row][self._index[name]]

    def word(self, name: str, row: int) -> str:
        if isinstance(cell := self.cell(name, row), Uncalculated):
            raise self.error(name, row, cell.complaint)
        return cell

    def error(self, name: str, row: int, cause: object) -> ValueError:
        return ValueError(f"{self.sheet.place(self.sheet.lines[row])}, column {name}: {cause}")

    def numbers(self, name: str, rows: np.ndarray) -> np.ndarray:
        """The cells of `rows`, in SI units."""
        scale = 10.0 ** self._exponent(name)
        values = [self._number(name, row) for row in rows.ravel().tolist()]
        return np.array(values).reshape(rows.shape) * scale

    def _exponent(self, name: str) -> int:
        above = split_unit(self.sheet.header[self._index[name]])[1]
        below = self._units[self._index[name]].strip("()[]（）【】") if self._units else ""
        units = [unit for unit in (above, below) if plain(unit) not in NO_UNIT]
        if units and name not in QUANTITIES:
            raise ValueError(f"column {name} is in {units[0]!r}, but it has no unit")
        exponents = {levels.unit_exponent(f"column {name}", unit, self._kinds[name]) for unit in units}
        if any(map(levels.is_decibels, units)):
            raise ValueError(f"column {name} is in {units[0]!r}, but must be linear; give it in W or mW")
        if len(exponents) > 1:
            raise ValueError(f"column {name} is in {above!r} by its header, but in {below!r} by the next row")
        return exponents.pop() if exponents else 0

    def _number(self, name: str, row: int) -> float:
        try:
            value = self._parse(self.cell(name, row))
        except ValueError as error:
            raise self.error(name, row, error) from None
        if name in ("noise", "power") and value <= 0:
            raise self.error(name, row, f"must be positive and linear, not in dB, but is {value:g}")
        if name == "weight" and value < 0:
            raise self.error(name, row, f"must not be negative, but is {value:g}")
        return value


def _find_columns(sheet: Sheet, options: Options) -> dict[str, int]:
    if not sheet.rows:
        raise ValueError("there are no rows below the header")
    mapped = {plain(name) for name in (options.variables or {}).values()}
    whole = mapped | {plain(name) for name in options.ignore or ()}
    found = []
    for index, title in enumerate(sheet.header):
        name = title if plain(title) in whole else split_unit(title)[0]
        # A first column without a title holds the row numbers that pandas and R write.
        remark = plain(name) in REMARKS or (index == 0 and not name)
        # Without its drops a table would read as one large scene, so that column may not be empty either.
        empty = plain(name) not in (*REQUIRED, "drop") and not any(row[index] for row in sheet.rows)
        if plain(name) in mapped or not (remark or empty):
            found.append((name or f"column_{index + 1}", index))
    names, unknown = match_names([name for name, _ in found], COLUMNS, options, "column", ALIASES)
    if unknown:
        unused = [name for name in COLUMNS if name not in names]
        raise ValueError(describe_unknown(dict.fromkeys(unknown, ""), unused, "column"))
    if missing := [name for name in "xyz" if name not in names]:
        raise ValueError(f"the column {missing[0]} is missing; the header needs {', '.join(REQUIRED)}")
    if "role" not in names and options.num_users is None:
        raise ValueError("the column role is missing; add it, or if the users come first pass `num_users=`")
    replaced = {"weight": options.weights, "noise": options.noise, "power": options.power}
    return {ours: dict(found)[theirs] for ours, theirs in names.items() if replaced.get(ours) is None}


def split_unit(title: str) -> tuple[str, str]:
    match = WITH_UNIT.fullmatch(title) if len(title) < 200 else None
    return (title, "") if match is None else (match[1] or match[3], match[2] or match[4] or "")


def _units_row(sheet: Sheet, options: Options) -> list[str] | None:
    """The row under the header, if it has no role, and words in place of all coordinates or nothing."""
    if not sheet.rows:
        return None
    row = sheet.rows[0]
    below = {plain(split_unit(title)[0]): cell for title, cell in zip(sheet.header, row, strict=True)}
    role, *place = (below.get(plain((options.variables or {}).get(name, name)), "") for name in REQUIRED)
    if plain(role) in ROLES or any(character.isdigit() for character in "".join(place)):
        return None
    # Units for only some coordinates may have slipped a column, where spaces separate the cells.
    return row if all(place) or not any(place) else None


def _group_drops(table: _Table, num_users: int | None) -> dict[str, tuple[list[int], list[int]]]:
    """The rows of each drop's users and eavesdroppers. Drops and receivers keep the order of the file."""
    drops: dict[str, tuple[list[int], list[int]]] = {}
    for row in range(len(table.sheet.rows)):
        label = table.word("drop", row).casefold() if "drop" in table else "all"
        users, eavesdroppers = drops.setdefault(label, ([], []))
        if num_users is not None:
            is_user = len(users) < whole_number("num_users", num_users, 1)
        elif (role := plain(table.word("role", row))) in ROLES:
            is_user = ROLES[role]
        else:
            raise table.error(
                "role", row, f"{table.cell('role', row)[:40]!r} is neither user nor eavesdropper"
            )
        if not label:
            raise table.error("drop", row, "the cell is empty")
        (users if is_user else eavesdroppers).append(row)
    first = next(iter(drops))
    for label, groups in drops.items():
        if _counted(groups) != _counted(drops[first]):
            raise ValueError(
                f"drop {label!r} has {_counted(groups)}, but drop {first!r} has {_counted(drops[first])}; "
                "put drops of different sizes in different files"
            )
    if not drops[first][0]:
        raise ValueError("no row has the role user")
    if num_users not in (None, len(drops[first][0])):
        raise ValueError(f"num_users is {num_users}, but a drop has only {len(drops[first][0])} rows")
    return drops


def _counted(groups: Iterable[list[int]]) -> str:
    return "{} users and {} eavesdroppers".format(*map(len, groups))


def _one_power_a_drop(table: _Table, order: np.ndarray) -> np.ndarray:
    budgets = []
    for rows in np.atleast_2d(order):
        values = set(table.numbers("power", np.array([row for row in rows if table.cell("power", row)], int)))
        if len(values) != 1:
            raise table.error("power", rows.min(), f"a drop needs one budget, but this one has {len(values)}")
        budgets.append(values.pop())
    return np.array(budgets).reshape(order.shape[:-1])
