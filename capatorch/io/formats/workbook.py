"""The table of positions in an Excel workbook."""

import itertools
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from capatorch._utils.limits import check_limit
from capatorch.io import limits
from capatorch.io.formats.base import parsing
from capatorch.io.formats.columns import MAX_TITLE_LINES, NO_HEADER, CountColumns, Record, Sheet, trimmed
from capatorch.io.formats.decimals import Exact
from capatorch.io.limits import FilePath


def read_workbook(path: FilePath, count_columns: CountColumns, name: str | None) -> Sheet:
    """The sheet called `name`; by default the only visible one that has such a table."""
    import openpyxl  # It takes a fifth of a second, which other formats should not pay.

    limits.check_file(path, limits.MAX_CSV_BYTES)
    if not zipfile.is_zipfile(path):
        raise ValueError("damaged, protected by a password, or not an .xlsx workbook; save it again as one")
    with parsing(".xlsx"), zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_limit("bytes in the unpacked workbook", unpacked, limits.MAX_CSV_BYTES, "Save it as CSV.")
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
            records = _records(results[title], formulas[title])
            top = list(itertools.islice(records, MAX_TITLE_LINES))
            header = max(top, key=lambda record: count_columns(record[1]), default=(0, []))
            if (count := count_columns(header[1])) >= 2:
                tables[title] = count, header[1], [*top[top.index(header) + 1 :], *records]
    if name is not None and not chosen:
        raise ValueError(f"no sheet is named {name!r}; there are {', '.join(map(repr, titles))}")
    if not tables:
        raise ValueError(NO_HEADER)
    best = [title for title in tables if tables[title][0] == max(table[0] for table in tables.values())]
    if len(best) > 1:
        raise ValueError(
            f"the sheets {', '.join(map(repr, best))} all hold positions; pass `sheet={best[0]}`"
        )
    return Sheet.under(*tables[best[0]][1:], delimiter=None)


def _records(results: Any, formulas: Any) -> Iterator[Record]:
    for sheet in (results, formulas):
        sheet.reset_dimensions()  # Some programs store a wrong size, which would cut the table short.
    total = 0
    rows = zip(results.iter_rows(), formulas.iter_rows(values_only=True), strict=True)
    for number, (row, typed) in enumerate(rows, 1):
        total += max(1, len(row))
        check_limit("cells in a sheet", total, limits.MAX_CELLS, "Save it as CSV.")
        cells = [_text(cell, formula) for cell, formula in zip(row, typed, strict=True)]
        # As in CSV, a # and a space begin a comment.
        if any(cells) and not cells[0].startswith("# "):
            yield number, cells


def _text(cell: Any, formula: Any) -> str:
    # A formula that was never calculated must not pass for an empty cell.
    value = formula if cell.value is None and cell.data_type != "str" else cell.value
    if type(value) in (int, float):
        return Exact(value)
    return "" if value is None else trimmed(str(value))
