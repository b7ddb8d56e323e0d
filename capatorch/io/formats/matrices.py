"""Turn a table without a header into an array: channels as 1+2i or (1+2j), or a position in each row."""

import re
from collections.abc import Sequence

import numpy as np

from capatorch._utils.limits import check_limit
from capatorch.io import limits
from capatorch.io.formats.base import BARE, Archive, Variable
from capatorch.io.formats.columns import NO_HEADER, Sheet, is_numbering, role_of
from capatorch.io.formats.decimals import NumberReader, Uncalculated, tidy
from capatorch.io.options import Options

DIGITS = r"(?:\d(?:[\d.,]*[\d.])?|[.,]\d+)(?:e[-+]?\d+)?"
# Older NumPy writes a negative imaginary part as +-2j.
COMPLEX = re.compile(
    rf"\(? *(?:([-+]?{DIGITS})(?= *[-+]))? *(\+ *-|[-+])? *({DIGITS})? *\*? *[ij] *\)?", re.IGNORECASE
)
REAL = re.compile(rf"[-+]?{DIGITS}", re.IGNORECASE)
# NaN, infinity and a spreadsheet's errors stand where a number should, and are neither titles nor comments.
FAILED = re.compile(r"(?i:\(?[-+]?(nan|inf)\b)|#(N/A|[A-Z/0]+[!?])")


def is_number(cell: str) -> bool:
    text = tidy(cell[:100])
    return bool(
        REAL.fullmatch(text) or FAILED.match(text) or (COMPLEX.fullmatch(text) and re.search(r"\d", text))
    )


def read_matrices(sheets: Sequence[Sheet], options: Options) -> Archive:
    """One table for all receivers or for the users, or else a sheet named for each role."""
    matrices = [read_matrix(sheet, options.decimal) for sheet in sheets]
    is_real = all(matrix.is_real for matrix in matrices)
    placed = "xyz" in options.axes.lower() if options.axes else all(m.shape[1] == 3 for m in matrices)
    roles = [role_of(sheet.name) for sheet in sheets]
    kind = "positions" if is_real and placed else "channels"
    if options.variables and len(sheets) == 1 and BARE in options.variables.values():
        return Archive({BARE: matrices[0]})
    if len(sheets) > 1:
        names = [f"{role}_{kind}" for role in roles]
    elif options.num_users is not None and options.eavesdroppers is None:
        names = [kind]
    else:
        names = [f"user_{kind}"]
    # Real numbers may be anything, such as a row number beside a position, or parts in columns of their own.
    told = options.num_users is not None or options.eavesdroppers is not None or "user" in roles
    if is_real and not (placed and told):
        raise ValueError(
            f"{NO_HEADER}. Without a header, positions need three columns and `num_users=`, and real "
            f"channels need `variables=user_channels={BARE}`; this table has {matrices[0].shape[1]} columns"
        )
    if kind == "channels" and len(sheets) == 1:
        return Archive({BARE: matrices[0]})
    variables = dict(zip(names, matrices, strict=True))
    if kind == "positions":
        variables["axes"] = Variable.of("receiver,xyz")
    return Archive(variables, is_table=True)


def read_matrix(sheet: Sheet, decimal: str | None) -> Variable:
    """The numbers below any titles."""
    start = next((index for index, row in enumerate(sheet.rows) if any(map(is_number, row))), None)
    if start is None:
        raise ValueError(NO_HEADER)
    titles, rows, lines = sheet.rows[:start], sheet.rows[start:], sheet.lines[start:]
    margin = min(next(index for index, cell in enumerate(row) if cell) for row in rows)
    rows = [row[margin : max(index for index, cell in enumerate(row, 1) if cell)] for row in rows]
    # pandas numbers the columns and the rows, and leaves the corner empty.
    corner = [row[margin] for row in (*titles[-1:], rows[0]) if len(row) > margin]
    if not rows[0][0] and is_numbering(rows[0][1:]):
        rows, lines, corner = rows[1:], lines[1:], [""]
    if corner[:1] == [""] and is_numbering([row[0] for row in rows]):
        rows, margin = [row[1:] for row in rows], margin + 1
    if not rows or not any(rows):
        raise ValueError(NO_HEADER)
    check_limit("cells in a table", sum(map(len, rows)), limits.MAX_CELLS)

    parts = [[_parts(cell) for cell in row] for row in rows]
    is_real = all(imaginary is None for row in parts for _, imaginary in row)
    # Above real numbers, a row of words may give their order or their units.
    has_header = any(sum(map(bool, row)) == len(rows[0]) for row in titles)
    if is_real and (has_header or not any(is_number(row[0]) for row in rows if row)):
        raise ValueError(NO_HEADER)
    _refuse_numbering(sheet, rows, lines[0], is_real=is_real)
    texts = (text for row in parts for pair in row for text in pair if text)
    parse = NumberReader(texts, sheet.delimiter, decimal)
    values = np.empty((len(rows), len(rows[0])), float if is_real else complex)
    for index, (line, row) in enumerate(zip(lines, parts, strict=True)):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"{sheet.place(line)} has {len(row)} cells, but {sheet.place(lines[0])} has {len(rows[0])}"
            )
        for column, (real, imaginary) in enumerate(row):
            try:
                value = parse(real)
                values[index, column] = value if imaginary is None else complex(value, parse(imaginary))
            except ValueError as error:
                raise ValueError(f"{sheet.place(line)}, column {margin + column + 1}: {error}") from None
    if sheet.delimiter == " " and all(_is_split(row) for row in rows):
        raise ValueError(
            f"its cells are real and imaginary in turn, as in {rows[0][0]} and {rows[0][1]}; write each "
            "complex number as one cell, such as 1.5+2i, and a purely imaginary one as 0+2i"
        )
    return Variable.of(values)


def _parts(cell: str) -> tuple[str, str | None]:
    """The texts of a cell's real part, and of its imaginary part if it has one."""
    found = None if isinstance(cell, Uncalculated) or len(cell) > 100 else COMPLEX.fullmatch(tidy(cell))
    if found is None:
        return cell, None
    return found[1] or "0", "-" * ("-" in (found[2] or "")) + (found[3] or "1")


def _is_split(row: list[str]) -> bool:
    """Whether a space may have cut each complex number in two."""
    real, imaginary = row[::2], row[1::2]
    return (
        len(real) == len(imaginary)
        and all(_parts(cell)[1] is None for cell in real)
        and all((found := COMPLEX.fullmatch(tidy(cell[:100]))) and not found[1] for cell in imaginary)
    )


def _refuse_numbering(sheet: Sheet, rows: list[list[str]], line: int | str, *, is_real: bool) -> None:
    """Numbers for the rows or the columns must not pass for an antenna or a receiver."""
    if len(rows) > 1 and len(rows[0]) > 1 and rows[0][0] == "0" and is_numbering(rows[0]):
        raise ValueError(
            f"{sheet.place(line)} seems to number the columns; delete it, or if it is data write its 0 as 0.0"
        )
    if not is_real and len(rows) > 1 and is_numbering([row[0] for row in rows]):
        raise ValueError(
            "its first column seems to number the rows; delete it, or if it is data write 1 as 1+0i"
        )
