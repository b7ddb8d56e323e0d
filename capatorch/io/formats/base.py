"""What every reader returns: named arrays whose shapes are known before they are loaded."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from capatorch._utils.limits import check_limit
from capatorch.io import limits

Shape = tuple[int, ...]
TEXT = np.dtype("U1")
# What NumPy calls an array that was saved without a name.
BARE = "arr_0"
# The members of a container that do not stack are listed one by one, up to this many.
MAX_LISTED_MEMBERS = 16


@dataclass(frozen=True, slots=True)
class Variable:
    """An array with the shape that its author saw, or something else, which `note` then describes.

    A container, such as a struct, has `members`, named by what follows its own name: ".H", or "" for
    a cell that stacks into one array. They are listed only on demand, as that can take long.
    """

    shape: Shape = ()
    dtype: np.dtype | None = None
    load: Callable[[], np.ndarray] = lambda: np.empty(0)
    note: str = ""
    members: Callable[[], "Members"] | None = None

    @classmethod
    def of(cls, value: object) -> "Variable":
        values = np.asarray(value)
        return cls(values.shape, values.dtype, lambda: values)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numbers(self) -> bool:
        return self.dtype is not None and (self.dtype.kind in "biu" or self.dtype.char in "efdFD")

    @property
    def is_real(self) -> bool:
        return self.is_numbers and not np.issubdtype(self.dtype, np.complexfloating)

    @property
    def is_text(self) -> bool:
        return self.dtype is not None and self.dtype.kind in "US"

    def __str__(self) -> str:
        if self.dtype is None:
            return self.note
        return (
            "text" if self.is_text else f"{list(self.shape)} {self.note} {self.dtype.name}".replace("  ", " ")
        )


Members = dict[str, Variable]


@dataclass
class Labels:
    """The file's own words for its drops, and for the users of each drop."""

    drops: list[str] | None = None
    users: list[list[str]] | None = None


@dataclass
class Archive:
    """An open file's variables. `drops_last` says whether users of its format put batch axes last.

    `is_table` marks a table without a header, whose variables were named by its reader.
    """

    variables: Members
    drops_last: bool = False
    labels: Labels = field(default_factory=Labels)
    close: Callable[[], None] = lambda: None
    is_table: bool = False

    def check_total(self, names: Iterable[str]) -> None:
        total = sum(self.variables[name].size for name in names)
        check_limit("numbers to read", total, limits.MAX_NUMBERS, "Split the drops over several files.")

    def header(self, name: str) -> Variable:
        """The variable, which must hold numbers."""
        variable = self.variables[name]
        if not variable.is_numbers:
            raise ValueError(f"{name!r} must be a plain array of numbers, but is {variable}")
        return variable

    def numbers(self, name: str) -> np.ndarray:
        self.check_total([name])
        return self.header(name).load()

    def scalar(self, name: str) -> float | int:
        """A real number; a whole one comes as an int, because MATLAB stores counts as doubles."""
        if self.header(name).size != 1:
            raise ValueError(f"{name!r} must be one number, but has shape {list(self.header(name).shape)}")
        value = self.numbers(name).item()
        if isinstance(value, complex):
            raise ValueError(f"{name!r} must be real, not {value}")
        return int(value) if float(value).is_integer() else float(value)

    def text(self, name: str) -> str:
        variable = self.variables[name]
        if not variable.is_text or variable.size * np.dtype(variable.dtype).itemsize > limits.MAX_TEXT_BYTES:
            raise ValueError(f"{name!r} must be short text (in MATLAB, in single quotes)")
        return "".join(variable.load().astype(str).ravel()).strip()


class Walk:
    """Bounds a walk through containers, which in a damaged file may be endless or hold themselves."""

    def __init__(self) -> None:
        self._count = 0

    def enter(self, depth: int, count: int) -> None:
        self._count += count
        check_limit("levels of nesting", depth, limits.MAX_DEPTH)
        check_limit("members of structs, cells and groups", self._count, limits.MAX_MEMBERS)


def prefixed(prefix: str, members: Members) -> Members:
    return {prefix + name: variable for name, variable in members.items()}


def stack(items: Sequence[Members], shape: Shape, brackets: str) -> Members:
    """The members of a cell or struct array of `shape`, or of a list if `brackets` is "[]".

    Equal arrays become one. As each language stacks, MATLAB's new axes come last, and a list's first.
    """
    is_list = brackets == "[]"
    if not items:
        return {"": Variable.of(np.empty((0, 0)))}
    if len(items) == 1 and not is_list:
        return items[0]
    stacked: Members = {}
    for name in dict.fromkeys(name for item in items for name in item):
        parts = [item.get(name, Variable()) for item in items]
        if all(part.is_numbers and part.shape == parts[0].shape for part in parts):
            stacked[name] = _stacked(parts, shape, first=is_list)
        elif len(items) > MAX_LISTED_MEMBERS:
            stacked[name] = Variable(note=f"{len(items)} values that are not all numbers of one shape")
        else:
            for index, item in enumerate(items, 0 if is_list else 1):
                if name in item:
                    stacked[f"{brackets[0]}{index}{brackets[1]}{name}"] = item[name]
    return stacked


def _stacked(parts: Sequence[Variable], shape: Shape, *, first: bool) -> Variable:
    dtype = np.result_type(*{np.dtype(part.dtype) for part in parts})
    own, new = parts[0].shape, shape if first else tuple(length for length in shape if length != 1)

    def load() -> np.ndarray:
        values = np.empty((len(parts), *own), dtype)
        for index, part in enumerate(parts):
            values[index] = part.load()
        return values if first else np.moveaxis(values, 0, -1).reshape(own + new, order="F")

    return Variable(new + own if first else own + new, dtype, load, "stacked")


def to_complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """real + 1j * imaginary, without temporaries."""
    values = np.empty(real.shape, complex_type(real.dtype, imaginary.dtype))
    values.real, values.imag = real, imaginary
    return values


def complex_type(*parts: np.dtype | None) -> np.dtype:
    """Integers have no precision of their own, and count as double."""
    return np.result_type(np.complex64, *(part if part and part.kind == "f" else float for part in parts))


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Wraps calls into a format's library, which report a damaged file with a dozen exception types."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        if isinstance(error, ValueError) and ("over the limit" in cause or cause.startswith("damaged")):
            raise
        raise ValueError(f"damaged or truncated {kind} file ({cause[:120]})") from error
