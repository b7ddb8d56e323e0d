"""One reader for each format, chosen by the file's suffix. Each returns an `Archive` of named arrays."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import BinaryIO

from capatorch._utils.limits import check_limit
from capatorch.io import limits
from capatorch.io.formats.base import BARE, Archive
from capatorch.io.formats.columns import Sheet, count_columns
from capatorch.io.formats.hdf5 import read_hdf5, read_mat73
from capatorch.io.formats.mat5 import HEADER_BYTES, read_mat5
from capatorch.io.formats.matrices import read_matrix
from capatorch.io.formats.numpy import read_npy, read_npz
from capatorch.io.formats.pytorch import read_pytorch
from capatorch.io.formats.text import read_csv
from capatorch.io.formats.workbook import read_workbook
from capatorch.io.limits import FilePath
from capatorch.io.options import Options


def _read_mat(file: BinaryIO) -> Archive:
    start = file.read(HEADER_BYTES)
    version = start[-4:] if len(start) == HEADER_BYTES else None
    if version in (b"\x00\x01IM", b"\x01\x00MI"):
        return read_mat5(file)
    if version in (b"\x00\x02IM", b"\x02\x00MI"):
        return read_mat73(file)
    what = "in Octave's text format" if start.startswith(b"# ") else "not a .mat file of version 5 to 7.3"
    raise ValueError(f"{what}; save it again with save('-v7', ...)")


ARRAY_READERS = {
    ".npz": read_npz,
    ".npy": read_npy,
    ".mat": _read_mat,
    ".pt": read_pytorch,
    ".pth": read_pytorch,
    ".h5": read_hdf5,
    ".hdf5": read_hdf5,
}
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", *WORKBOOK_SUFFIXES)
INPUT_SUFFIXES = (*TABLE_SUFFIXES, *ARRAY_READERS)


def check_suffix(path: FilePath, allowed: Sequence[str]) -> str:
    if Path(path).is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    suffix = Path(path).suffix.lower()
    if suffix not in allowed:
        raise ValueError(f"{path} must be a {', '.join(allowed[:-1])} or {allowed[-1]} file")
    return suffix


@contextmanager
def open_archive(path: FilePath) -> Iterator[Archive]:
    """A file of arrays. Opening reads their headers and none of their data."""
    read = ARRAY_READERS[check_suffix(path, list(ARRAY_READERS))]
    limits.check_file(path, limits.MAX_ARCHIVE_BYTES)
    if Path(path).stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    with Path(path).open("rb") as file, closing(read(file)) as archive:
        check_limit("variables", len(archive.variables), limits.MAX_VARIABLES)
        yield archive


def read_sheets(path: FilePath, options: Options) -> list[Sheet]:
    """The table in a text file or a workbook. There are two only for two roles without headers."""
    if Path(path).suffix.lower() in WORKBOOK_SUFFIXES:
        return read_workbook(path, options)
    options.refuse(("sheet",), "a CSV file")
    return [read_csv(path, count_columns(options))]


@contextmanager
def open_numbers(path: FilePath, decimal: str | None) -> Iterator[Archive]:
    """A second file: of arrays, or one table without a header."""
    if check_suffix(path, INPUT_SUFFIXES) not in TABLE_SUFFIXES:
        with open_archive(path) as archive:
            yield archive
        return
    sheet, *others = read_sheets(path, Options())
    if sheet.header or others:
        raise ValueError("this table must be numbers alone, without a header, in one sheet")
    yield Archive({BARE: read_matrix(sheet, decimal)}, is_table=True)


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Make every error about a file name that file."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if str(error).startswith((f"{path}:", f"{path},", f"{path} ", f"bytes in {path}")):
            raise
        raise ValueError(f"{path}: {error}") from error
