"""Text as editors save it, and CSV as people do: any usual separator, a title above, empty rows between."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path

from capatorch.io.formats.columns import MAX_TITLE_LINES, CountColumns, Record, Sheet, trimmed
from capatorch.io.formats.matrices import DIGITS, FAILED, is_number
from capatorch.io.limits import MAX_CSV_BYTES, FilePath, check_file

DELIMITERS = ",;\t| "
# The sign inside 1.5 + 2i, as MATLAB displays it.
SPACED_SIGN = re.compile(rf"(?<=[\d.]) ([-+]) +(?={DIGITS}[ij])", re.IGNORECASE)
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: FilePath, limit: int, *, legacy_encoding: str | None = None) -> str:
    """The text of `path`, with "\\n" for every line end. `legacy_encoding` is tried if it is not Unicode."""
    check_file(path, limit)
    data = Path(path).read_bytes()
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding == "utf-8" and b"\0" in data:
            raise ValueError(f"{path} is not a text file") from None
        if legacy_encoding is None or encoding != "utf-8":
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ValueError(f"{path}, line {line}: not {encoding.upper()} text; save it as UTF-8") from None
        text = data.decode(legacy_encoding, "replace")
        warnings.warn(f"{path} is not UTF-8, so its names are read as {legacy_encoding}", stacklevel=2)
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_encoding(data: bytes) -> str:
    for mark, encoding in MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of Latin text.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_csv(path: FilePath, count_columns: CountColumns) -> Sheet:
    """The table under the row in which `count_columns` finds most, or without such a row all of it."""
    text = read_text(path, MAX_CSV_BYTES, legacy_encoding="Windows-1252")
    stream = io.StringIO(unicodedata.normalize("NFC", text))
    top = list(itertools.islice(stream, MAX_TITLE_LINES))
    # Line by line, so that a stray quote in a title cannot swallow the header.
    candidates = [
        (cells, delimiter, number)
        for delimiter in DELIMITERS
        for number, line in enumerate(top, 1)
        for _, cells in _records(iter([line[:10_000].lstrip("#%")]), delimiter, 0, strict=False)
    ]
    best = max(candidates, key=lambda candidate: count_columns(candidate[0]), default=None)
    if best is None or count_columns(best[0]) < 2:
        return _without_header([*top, *stream])
    header, delimiter, start = best
    records = _records(itertools.chain(top[start:], stream), delimiter, start, strict=True)
    return Sheet.under(header, records, delimiter)


def _without_header(lines: list[str]) -> Sheet:
    lines = ["\n" if _is_comment(line.lstrip()) else SPACED_SIGN.sub(r"\1", line) for line in lines]
    sample = [line[:10_000] for line in lines[:MAX_TITLE_LINES] if line.strip()][:20]

    def numbers_found(delimiter: str) -> int:
        """Counted in characters, so that a number with a decimal comma is not worth more in two halves."""
        records = (_records(iter([line]), delimiter, 0, strict=False) for line in sample)
        rows = (cells for record in records for _, cells in record if len(cells) > 1)
        return sum(len(cell) for cells in rows for cell in cells if is_number(cell))

    delimiter = max(DELIMITERS, key=numbers_found)
    return Sheet.under([], _records(iter(lines), delimiter, 0, strict=True), delimiter)


def _is_comment(line: str) -> bool:
    return line.startswith(("#", "%")) and not FAILED.match(line)


def _records(lines: Iterator[str], delimiter: str, offset: int, *, strict: bool) -> Iterator[Record]:
    """The rows that are neither empty nor comments, with their line numbers."""
    kept = (_trim(line, delimiter) for line in lines)
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for record in reader:
            cells = [trimmed(cell) for cell in record]
            if any(cells):
                yield offset + reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {offset + reader.line_num}: {error}; check the quotes") from None


def _trim(line: str, delimiter: str) -> str:
    # A comment is a # and a space, or has no cells: "#1,user,..." is a row whose first cell is a label.
    # A table pasted from Markdown may keep its fence.
    if line.startswith(("# ", "```")) or (line[:1] == "#" and delimiter not in line and _is_comment(line)):
        return "\n"
    return line.rstrip(" \n\x1a") + "\n"
