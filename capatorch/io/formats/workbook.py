"""The tables in an Excel workbook: one for all receivers, or a sheet for each role."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

from capatorch._utils.limits import check_limit
from capatorch.io import limits
from capatorch.io.formats.base import parsing
from capatorch.io.formats.columns import (
    ALIASES,
    COLUMNS,
    MAX_TITLE_LINES,
    NO_HEADER,
    REQUIRED,
    Record,
    Sheet,
    count_columns,
    is_numbering,
    role_of,
    split_unit,
    trimmed,
)
from capatorch.io.formats.decimals import Exact, Uncalculated
from capatorch.io.formats.matrices import is_number
from capatorch.io.limits import FilePath
from capatorch.io.names import plain
from capatorch.io.options import Options

# XlsxWriter stores 0 as the result of every formula, and asks for the true ones with this.
CALCULATE_ON_OPENING = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""")


class _Found(NamedTuple):
    """A sheet's table, whose header has `known` of the required columns."""

    known: int
    header: list[str]
    records: Iterable[Record]


def read_workbook(path: FilePath, options: Options) -> list[Sheet]:
    """The sheet that `options` name; by default the only visible one with a table, or those named for a role.

    Sheets that have headers come as one, with a column of roles.
    """
    import openpyxl  # It takes a fifth of a second, which other formats should not pay.

    name, known_in = options.sheet, count_columns(options)
    limits.check_file(path, limits.MAX_CSV_BYTES)
    if not zipfile.is_zipfile(path):
        raise ValueError("damaged, protected by a password, or not an .xlsx workbook; save it again as one")
    with parsing(".xlsx"), zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_limit("bytes in the unpacked workbook", unpacked, limits.MAX_CSV_BYTES, "Save it as CSV.")
    with parsing(".xlsx"), zipfile.ZipFile(path) as archive:
        settings = (archive.read(part) for part in archive.namelist() if part.endswith("workbook.xml"))
        stale = any(map(CALCULATE_ON_OPENING.search, settings))
    with (
        parsing(".xlsx"),
        warnings.catch_warnings(action="ignore"),  # About styles and extensions.
        closing(openpyxl.load_workbook(path, read_only=True, data_only=True, keep_links=False)) as results,
        closing(openpyxl.load_workbook(path, read_only=True, keep_links=False)) as formulas,
    ):
        titles = [sheet.title for sheet in results.worksheets]
        chosen = [title for title in titles if name is not None and title.casefold() == name.casefold()]
        visible = [sheet.title for sheet in results.worksheets if sheet.sheet_state == "visible"]
        tables = {}
        for title in visible if name is None else chosen:
            records = _records(results[title], formulas[title], stale=stale)
            top = list(itertools.islice(records, MAX_TITLE_LINES))
            header = max(top, key=lambda record: known_in(record[1]), default=(0, []))
            if (count := known_in(header[1])) >= 2:
                tables[title] = _Found(count, header[1], [*top[top.index(header) + 1 :], *records])
            elif any(is_number(cell) for _, cells in top for cell in cells):
                tables[title] = _Found(0, [], itertools.chain(top, records))
        # Numbers without a header are read only where they are all that there is.
        best = [title for title in tables if tables[title].known == max(t.known for t in tables.values())]
        by_role = [title for title in tables if role_of(title)]
        complete = len(best) == 1 and tables[best[0]].known == len(REQUIRED)
        if by_role and not complete and all(role_of(title) or not tables[title].known for title in best):
            best = by_role
        tables = {title: tables[title]._replace(records=list(tables[title].records)) for title in best}
    if name is not None and not chosen:
        raise ValueError(f"no sheet is named {name!r}; there are {', '.join(map(repr, titles))}")
    if not tables:
        raise ValueError(NO_HEADER)
    if len(best) > 1 and sorted(map(str, map(role_of, best))) != ["eavesdropper", "user"]:
        what = "positions" if tables[best[0]].known else "numbers"
        raise ValueError(
            f"the sheets {', '.join(map(repr, best))} all hold {what}; pass `sheet={best[0]}`, or name "
            "one sheet users and one eavesdroppers"
        )
    if name is None and (unread := [title for title in by_role if title not in best]):
        warnings.warn(f"{path}: only the sheet {best[0]!r} was read, and not {unread[0]!r}", stacklevel=2)
    sheets = [Sheet.under(table.header, table.records, None, title) for title, table in tables.items()]
    if len(sheets) > 1:
        sheets = [s._replace(lines=[f"{line} of the sheet {s.name!r}" for line in s.lines]) for s in sheets]
    if not any(sheet.header for sheet in sheets) or complete or not role_of(best[0]):
        return sheets
    return [_joined(sheets, set(map(plain, (options.variables or {}).values())))]


def _joined(sheets: list[Sheet], mapped: set[str]) -> Sheet:
    """One table from sheets that are named for their roles, without the columns that number their rows."""
    titles = {"role": "role"}
    units: dict[str, str] = {}
    rows: list[dict[str, str]] = []
    lines: list[int | str] = []
    for sheet in sheets:
        if not sheet.header:
            raise ValueError(f"the sheet {sheet.name!r} has no header row with the columns x, y and z")
        start = int(bool(sheet.rows) and not re.search(r"[\d=]", "".join(sheet.rows[0])))  # A row of units.
        kept = [
            index
            for index, title in enumerate(sheet.header)
            if plain(split_unit(title)[0]) in {*COLUMNS, *ALIASES, *mapped}
            or not (is_numbering([row[index] for row in sheet.rows[start:]]) or (index == 0 and not title))
        ]
        columns = {plain(sheet.header[index]) or f"column{index}": index for index in kept}
        if len(columns) < len(kept):
            raise ValueError(f"the header of the sheet {sheet.name!r} has a title twice")
        for key, index in columns.items():
            titles.setdefault(key, sheet.header[index])
            if units.setdefault(key, unit := sheet.rows[0][index] * start if sheet.rows else "") != unit:
                raise ValueError(f"the sheets differ in the unit under {sheet.header[index]!r}")
        role = {"role": str(role_of(sheet.name))}
        rows += [role | {key: row[index] for key, index in columns.items()} for row in sheet.rows[start:]]
        lines += sheet.lines[start:]
    if any(units.values()):
        rows, lines = [units, *rows], ["of units", *lines]
    return Sheet(list(titles.values()), [[row.get(key, "") for key in titles] for row in rows], lines, None)


def _records(results: Any, formulas: Any, *, stale: bool) -> Iterator[Record]:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # Some programs store a wrong size, which would cut the table short.
    total = 0
    rows = zip(results.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (row, typed) in enumerate(rows, 1):
        total += max(1, len(row))
        check_limit("cells in a sheet", total, limits.MAX_CELLS, "Save it as CSV.")
        cells = [_text(cell, formula, stale=stale) for cell, formula in zip(row, typed, strict=True)]
        # As in CSV, a # and a space begin a comment.
        if any(cells) and not cells[0].startswith("# "):
            yield number, cells


def _text(cell: Any, formula: Any, *, stale: bool) -> str:
    value = cell.value
    # A formula that was never calculated must not pass for an empty cell, or for 0.
    if formula != value and ((value is None and cell.data_type != "str") or (stale and value == 0)):
        return Uncalculated(getattr(formula, "text", formula))
    if type(value) in (int, float):
        return Exact(value)
    return "" if value is None else trimmed(str(value))
