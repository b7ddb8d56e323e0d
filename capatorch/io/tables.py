"""Write tables that spreadsheets open safely."""

import csv
import re
from collections.abc import Iterable, Sequence
from typing import Any

from capatorch._utils.atomic import atomic_path
from capatorch.io.limits import FilePath

# A spreadsheet runs text that starts like this as a formula, quoted or not.
FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
# Where the list separator is a semicolon or a tab, a new cell or row may start in the middle of ours.
INNER_FORMULA = re.compile(r"([;\t\n])(?=[\s\"]*[=+\-@])")


def write_csv(path: FilePath, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write UTF-8 CSV atomically. Pass numbers as numbers: text that starts like a formula gains a '."""
    with atomic_path(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value.item() if hasattr(value, "item") else value
    text = INNER_FORMULA.sub(r"\1'", value.replace("\r\n", "\n").replace("\r", "\n"))
    return f"'{text}" if FORMULA.match(value) else text
