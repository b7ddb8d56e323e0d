"""Read numbers written with a decimal point or a decimal comma, and never confuse the two."""

import math
import re
from collections.abc import Iterable

NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
# 1.234 and 1,234 are a little over one in some countries and over a thousand in others.
AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}
MARKS = {"point": ".", "comma": ","}
FULL_WIDTH = {chr(ord(sign) + 0xFEE0): sign for sign in "0123456789+-.,eE"}
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "} | FULL_WIDTH)


class Exact(str):
    """A cell that a workbook stores as a number, which leaves no doubt about its decimal mark."""


class Uncalculated(str):
    """A formula for which a workbook stores no result."""

    @property
    def complaint(self) -> str:
        return (
            f"{self[:40]!r} is a formula that was never calculated; recalculate the whole workbook in a "
            "spreadsheet program and save it, or store numbers"
        )


class NumberReader:
    """Parses the `cells` of one table. Those that show their decimal mark settle those that do not."""

    def __init__(self, cells: Iterable[str], delimiter: str | None, decimal: str | None) -> None:
        self._given = None if decimal is None else MARKS[decimal]
        typed = (cell for cell in cells if not isinstance(cell, Exact))
        shown = {_last_mark(cell) for cell in typed if not AMBIGUOUS.fullmatch(tidy(cell))} - {None}
        # Semicolons are a sign of decimal commas, so beside them a point proves nothing. Nor does it
        # in a workbook, where a number stays text if its marks are not those of the author's country.
        self._shown = shown or (set() if delimiter in (";", None) else {"."})

    def __call__(self, cell: str) -> float:
        if isinstance(cell, Uncalculated):
            raise ValueError(cell.complaint)
        if isinstance(cell, Exact) and math.isfinite(float(cell)):
            return float(cell)
        text = tidy(cell)
        mark = self._given or _last_mark(text) or "."
        if self._given is None and AMBIGUOUS.fullmatch(text) and self._shown != {mark}:
            raise ValueError(
                f"{cell!r} could be {text.replace(',', '.')} or {text.replace(mark, '')}; "
                "pass `decimal=point` or `decimal=comma`"
            )
        if GROUPED[mark].fullmatch(text):
            text = re.sub(rf"[^\d+\-{mark}]", "", text)
        if mark == ",":
            text = text.translate({ord(","): ".", ord("."): ","})
        if not NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
            written = (
                f" with {'a decimal point' if mark == '.' else 'a decimal comma'}" if self._given else ""
            )
            raise ValueError(
                f"{cell[:40]!r} is not a finite number{written}" if cell else "the cell is empty"
            )
        return value


def tidy(cell: str) -> str:
    return cell if cell.isascii() else cell.translate(TYPOGRAPHY)


def _last_mark(cell: str) -> str | None:
    index = max(cell.rfind("."), cell.rfind(","))
    return None if index < 0 else cell[index]
