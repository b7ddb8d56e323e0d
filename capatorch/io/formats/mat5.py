"""MATLAB's .mat files of version 5, which `save -v6` and `-v7` write.

SciPy decodes each real, sparse or text array. We walk the file's tagged elements to find it, because SciPy
can neither list nor load one field of a struct, trusts the length of an array's data whatever its shape, and
crashes the interpreter on an unknown type of data. It also rounds a complex double to single precision if
its real part is packed into four bytes, so we decode full complex arrays.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from capatorch._utils.limits import check_limit
from capatorch.io import limits
from capatorch.io.formats.base import (
    TEXT,
    Archive,
    Members,
    Shape,
    Variable,
    Walk,
    complex_type,
    parsing,
    prefixed,
    stack,
)

HEADER_BYTES, TAG_BYTES, BLOCK_BYTES = 128, 8, 2**14
# Types of element. Data is integers, floats or Unicode text.
MATRIX, COMPRESSED = 14, 15
NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
DATA_TYPES = (*NUMBER_TYPES, 16, 17, 18)
# Classes of array, and their flags.
CELL, STRUCT, CHAR, SPARSE, OPAQUE = 1, 2, 4, 5, 17
NUMBERS = dict(enumerate(map(np.dtype, ("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8")), 6))
COMPLEX, LOGICAL = 0x800, 0x200

# Takes a position and a count of bytes.
Read = Callable[[int, int], bytes]


class _Element(NamedTuple):
    """Its data lies from `start` to `end`, and the next element begins at `next`."""

    type: int
    start: int
    end: int
    next: int


class _Matrix(NamedTuple):
    """An array's header. What it holds lies from `content` to the end of its `element`."""

    element: _Element
    flags: int
    shape: Shape
    name: str
    content: int

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def read_mat5(file: BinaryIO) -> Archive:
    def read(position: int, count: int) -> bytes:
        file.seek(position)
        return file.read(count)

    header, size = read(0, HEADER_BYTES), file.seek(0, io.SEEK_END)
    # Only the variable in use keeps its place in its compressed data.
    inflater = lru_cache(maxsize=1)(partial(_Inflater, read))
    variables: Members = {}
    position, count, walk = HEADER_BYTES, 0, Walk()
    with parsing(".mat"):
        while position < size:
            check_limit("variables", count := count + 1, limits.MAX_VARIABLES)
            tree = _Tree(read, header, walk)
            element = tree.element(position, size)
            if element.type == COMPRESSED:
                tree = _Tree(partial(lambda own, *span: inflater(own).read(*span), element), header, walk)
            matrix = tree.matrix(tree.element(0, 2**33) if element.type == COMPRESSED else element)
            # MATLAB keeps the data of its objects in a variable without a name.
            if matrix.name and not matrix.name.startswith("__"):
                variables.setdefault(matrix.name, tree.root(matrix))
            position = element.end
    return Archive(variables, drops_last=True)


class _Tree:
    """The elements of one variable."""

    def __init__(self, read: Read, header: bytes, walk: Walk) -> None:
        self._read, self._header, self._walk = read, header, walk
        self._order = "<" if header.endswith(b"IM") else ">"

    def element(self, position: int, limit: int) -> _Element:
        kind, length = struct.unpack(f"{self._order}II", self._read(position, TAG_BYTES))
        start = position + TAG_BYTES
        element = _Element(kind, start, start + length, start + length + -length % 8)
        if kind >> 16:  # Up to four bytes of data share the tag, with their length beside the type.
            element = _Element(kind & 0xFFFF, start - 4, start - 4 + (kind >> 16), start)
        if element.end > min(limit, element.next):
            raise ValueError("a variable's data does not match its header")
        return element

    def matrix(self, element: _Element) -> _Matrix:
        if element.type != MATRIX:
            raise ValueError("a variable is not an array")
        if element.start == element.end:
            return _Matrix(element, 0, (0, 0), "", element.end)
        flags = struct.unpack(f"{self._order}I", self._read(element.start + TAG_BYTES, 4))[0]
        position, shape = element.start + 2 * TAG_BYTES, ()
        if flags & 0xFF != OPAQUE:
            data, position = self._bytes(position, element.end, 4 * 32)
            shape = struct.unpack(f"{self._order}{len(data) // 4}i", data)
            if min(shape) < 0:
                raise ValueError(f"negative shape {shape}")
        name, position = self._bytes(position, element.end, 2**12)
        return _Matrix(element, flags, shape, name.decode("latin-1"), position)

    def root(self, matrix: _Matrix) -> Variable:
        def checked(action: Callable[[], Any]) -> Any:
            with parsing(".mat"):
                result = action()
                # Reading past the end of compressed data also reaches its checksum.
                if matrix.element.start == TAG_BYTES and self._read(matrix.element.next, 1):
                    raise ValueError("a variable is longer than its header says")
                return result

        if matrix.kind in (CELL, STRUCT):
            note = f"a MATLAB {'cell' if matrix.kind == CELL else 'struct'}"
            return Variable(note=note, members=partial(checked, partial(self._members, matrix, 0)))
        leaf = self._leaf(matrix)
        return Variable(leaf.shape, leaf.dtype, partial(checked, leaf.load), leaf.note)

    def _bytes(self, position: int, limit: int, most: int) -> tuple[bytes, int]:
        element = self.element(position, limit)
        if element.end - element.start > most:
            raise ValueError("a variable's header is too long")
        return self._read(element.start, element.end - element.start), element.next

    def _members(self, matrix: _Matrix, depth: int) -> Members:
        if matrix.kind not in (CELL, STRUCT):
            return {"": self._leaf(matrix)}
        position, end, fields = matrix.content, matrix.element.end, [""]
        if matrix.kind == STRUCT:
            data, position = self._bytes(position, end, 4)
            width = max(1, *struct.unpack(f"{self._order}i", data))
            data, position = self._bytes(position, end, 2**20)
            names = (data[start : start + width] for start in range(0, len(data), width))
            fields = ["." + name.partition(b"\0")[0].decode("latin-1") for name in names]
        self._walk.enter(depth, math.prod(matrix.shape) * max(1, len(fields)))
        items: list[Members] = []
        for _ in range(math.prod(matrix.shape)):
            items.append({})
            for field in fields:
                element = self.element(position, end)
                items[-1] |= prefixed(field, self._members(self.matrix(element), depth + 1))
                position = element.next
        return stack(items, matrix.shape, "{}" if matrix.kind == CELL else "()")

    def _leaf(self, matrix: _Matrix) -> Variable:
        if matrix.element.start == matrix.element.end:
            return Variable.of(np.empty((0, 0)))
        if matrix.kind not in (*NUMBERS, CHAR, SPARSE):
            return Variable(note="a MATLAB string, table, function or other object")
        dtype = TEXT if matrix.kind == CHAR else NUMBERS.get(matrix.kind, np.dtype(float))
        if matrix.kind != CHAR and matrix.flags & (COMPLEX | LOGICAL):
            dtype = complex_type(dtype) if matrix.flags & COMPLEX else np.dtype(bool)
        load = partial(self._load, matrix, dtype)
        return Variable(matrix.shape, dtype, load, "sparse" if matrix.kind == SPARSE else "")

    def _load(self, matrix: _Matrix, dtype: np.dtype) -> np.ndarray:
        _, start, end, _ = matrix.element
        with parsing(".mat"), warnings.catch_warnings(action="ignore"):
            position, parts = matrix.content, []
            # The real part and perhaps the imaginary one; before them, a sparse array's two indices.
            for _ in range(1 + bool(matrix.flags & COMPLEX) + 2 * (matrix.kind == SPARSE)):
                element = self.element(position, end)
                most = 8 * math.prod(max(1, length) for length in matrix.shape) + 2**11
                if element.type not in DATA_TYPES or element.end - element.start > most:
                    raise ValueError("a variable's data does not match its header")
                position = element.next
                parts.append(element)
            if dtype.kind == "c" and matrix.kind != SPARSE:
                values = np.empty(math.prod(matrix.shape), dtype)
                for target, part in zip((values.real, values.imag), parts, strict=True):
                    data = self._read(part.start, part.end - part.start)
                    target[:] = np.frombuffer(data, self._order + NUMBER_TYPES[part.type]).reshape(
                        len(values)
                    )
                return values.reshape(matrix.shape, order="F")
            alone = _Excerpt(self._header, self._read, start - TAG_BYTES, end)
            *_, values = scipy.io.loadmat(alone, chars_as_strings=False).values()
            if scipy.sparse.issparse(values):
                values.check_format(full_check=True)
                values = values.toarray()
            # MATLAB packs whole numbers into small integer types, whatever their class.
            return values.astype(dtype, copy=False).reshape(matrix.shape)


class _Excerpt(io.RawIOBase):
    """One array, as if it were a file of its own."""

    def __init__(self, header: bytes, read: Read, start: int, end: int) -> None:
        self._header, self._read, self._start, self._end, self._position = header, read, start, end, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (self._position if whence == io.SEEK_CUR else 0)
        return self._position

    def read(self, size: int = -1) -> bytes:
        data = self._header[self._position : self._position + size]
        position = self._start + self._position + len(data) - HEADER_BYTES
        if (count := min(size - len(data), self._end - position)) > 0:
            data += self._read(position, count)
        self._position += len(data)
        return data


class _Inflater:
    """Reads anywhere in a compressed element, and keeps only the last block or two in memory."""

    def __init__(self, read: Read, element: _Element) -> None:
        self._read, self._element = read, element
        self._rewind()

    def _rewind(self) -> None:
        self._zlib, self._packed = zlib.decompressobj(), self._element.start
        self._start, self._kept = 0, bytearray()

    def read(self, position: int, count: int) -> bytes:
        if position < self._start:
            self._rewind()
        while self._start + len(self._kept) < position + count and not self._zlib.eof:
            passed = max(0, min(len(self._kept), position - self._start - BLOCK_BYTES))
            del self._kept[:passed]
            self._start += passed
            if not (packed := self._zlib.unconsumed_tail):
                packed = self._read(self._packed, min(BLOCK_BYTES, self._element.end - self._packed))
                self._packed += len(packed)
            self._kept += (block := self._zlib.decompress(packed, BLOCK_BYTES))
            if not (packed or block):
                break
        return bytes(self._kept[position - self._start : position - self._start + count])


def write_mat(file: BinaryIO, variables: Iterable[tuple[str, np.ndarray | str]]) -> None:
    """Version 5, which both MATLAB and Octave read, with one variable in memory at a time."""
    for name, values in variables:
        if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
            values = values.astype(float)  # MATLAB rounds whatever is computed from an integer type.
        scipy.io.savemat(file, {name: values})
        del values
