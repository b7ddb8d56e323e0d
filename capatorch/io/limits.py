"""The file sizes we refuse. docs/files.md lists them."""

import os
from pathlib import Path

from capatorch._utils.limits import check_limit

MAX_CONFIG_BYTES = 2**20
MAX_CSV_BYTES = 2**27
MAX_ARCHIVE_BYTES = 2**36
MAX_VARIABLES = 10_000
MAX_MEMBERS = 2**20
MAX_DEPTH = 16
MAX_CELLS = 2**24
MAX_TEXT_BYTES = 2**12
# Counted from the shapes in a file's headers, so that compression hides nothing: 4 GiB in complex128.
MAX_NUMBERS = 2**28
# The most that MATLAB reads as one variable of a version 5 file.
MAX_MAT_VARIABLE_BYTES = 2**31 - 2**10

FilePath = str | os.PathLike[str]


def check_file(path: FilePath, limit: int) -> None:
    """Refuse all but an ordinary file of at most `limit` bytes; a pipe's size cannot be known."""
    file = Path(path)
    if file.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if not file.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if not file.is_file():
        raise ValueError(f"{path} is not an ordinary file")
    check_limit(f"bytes in {path}", file.stat().st_size, limit)
