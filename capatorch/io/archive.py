"""What .npz and .mat files have in common: named arrays whose shapes are known before they are loaded."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from capatorch._utils.limits import check_limit
from capatorch.io.limits import MAX_NUMBERS

MAX_TEXT_LENGTH = 1000


class Header(NamedTuple):
    """A variable's shape as its author saw it, and its type. The shape of text counts characters."""

    shape: tuple[int, ...]
    kind: Literal["numbers", "text", "other"]
    type_name: str

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Archive(ABC):
    """Opening one reads its headers and none of its data."""

    # Whether users of this format put batch axes last.
    drops_last: ClassVar[bool]
    headers: dict[str, Header]

    def __init__(self, path: Path) -> None:
        self.path = path

    @abstractmethod
    def _load(self, name: str) -> np.ndarray: ...

    def check_total(self, names: Iterable[str]) -> None:
        total = sum(self.headers[name].size for name in names)
        check_limit("numbers to read", total, MAX_NUMBERS, "Split the drops over several files.")

    def shape(self, name: str) -> tuple[int, ...]:
        header = self.headers[name]
        if header.kind != "numbers":
            raise ValueError(f"{name!r} must be a plain array of numbers, but is {header.type_name}")
        return header.shape

    def numbers(self, name: str) -> np.ndarray:
        self.shape(name)
        self.check_total([name])
        return self._load(name)

    def scalar(self, name: str) -> float | int:
        """A real number; a whole one comes as an int, because MATLAB stores counts as doubles."""
        if math.prod(self.shape(name)) != 1:
            raise ValueError(f"{name!r} must be one number, but has shape {list(self.shape(name))}")
        value = self.numbers(name).item()
        if isinstance(value, complex):
            raise ValueError(f"{name!r} must be real, not {value}")
        return int(value) if float(value).is_integer() else float(value)

    def text(self, name: str) -> str:
        header = self.headers[name]
        if header.kind != "text" or header.size > MAX_TEXT_LENGTH:
            raise ValueError(f"{name!r} must be short text (in MATLAB, in single quotes)")
        return "".join(self._load(name).astype(str).ravel()).strip()
