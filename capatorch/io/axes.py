"""Work out which axis of a stored array runs over drops, receivers and antennas or coordinates."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from capatorch._utils.limits import MAX_RECEIVERS
from capatorch.io.formats.base import Members, Shape, to_complex
from capatorch.io.options import Kind

Names = tuple[str, ...]
LAST_AXIS = {"positions": "xyz", "channels": "antenna", "gram": "receiver"}
# More users than this, and than antennas, are far less likely than as many drops.
MANY_USERS = 32


@dataclass(frozen=True)
class Layout:
    """A reading of the users' and eavesdroppers' arrays: a name for each axis, and their `shapes` under it.

    The names are "drop" any number of times, "receiver", a `LAST_AXIS`, and "part" for real and imaginary.
    """

    kind: Kind
    names: Names
    shapes: tuple[Shape, ...]

    def __str__(self) -> str:
        return ",".join(self.names)

    @property
    def sizes(self) -> list[Shape]:
        """Each array's shape as [..., receivers, last]."""
        count = len(self._roles) - ("part" in self.names)
        return [tuple((*shape, 1, 1)[axis] for axis in _order(self._roles)[:count]) for shape in self.shapes]

    @property
    def receivers(self) -> int:
        return self.sizes[0][-2]

    @property
    def last(self) -> int:
        """The number of antennas, coordinates, or columns of a Gram matrix."""
        return self.sizes[0][-1]

    @property
    def last_axis(self) -> int:
        return max(axis for axis, name in enumerate(self._roles) if name == LAST_AXIS[self.kind])

    @property
    def fits(self) -> bool:
        if len({(size[:-2], size[-1]) for size in self.sizes}) > 1:
            return False
        if "part" in self.names and any(shape[self.names.index("part")] != 2 for shape in self.shapes):
            return False
        return self.last == {"positions": 3, "gram": self.receivers, "channels": self.last}[self.kind]

    @property
    def option(self) -> str:
        """The option that asks for this reading, and what it would give."""
        counts = [f"drops: {math.prod(self.sizes[0][:-2])}"] * ("drop" in self.names)
        counts += [f"receivers: {self.receivers}"] + [f"antennas: {self.last}"] * (self.kind == "channels")
        return f"`axes={self}` ({', '.join(counts + ['real and imaginary parts'] * ('part' in self.names))})"

    def arrange(self, values: np.ndarray, index: int) -> np.ndarray:
        """The array at `index` as [..., receivers, last]."""
        values = values.reshape((*self.shapes[index], 1, 1)[: len(self._roles)]).transpose(
            _order(self._roles)
        )
        return to_complex(values[..., 0], values[..., 1]) if "part" in self.names else values

    def per_receiver(self, name: str, values: np.ndarray, count: int) -> np.ndarray:
        """Noise or weights, stored as the receivers are but without their last axis, as [..., count]."""
        roles = [role for axis, role in enumerate(self._roles) if axis != self.last_axis and role != "part"]
        batch = self.sizes[0][:-2]
        drops = iter(batch)
        full = tuple(next(drops) if role == "drop" else count for role in roles)
        stored, whole = _squeezed(values.shape), f"shape {list(full)} ({','.join(roles)})"
        if stored == _squeezed(full):
            return values.reshape(full).transpose(_order(roles))
        by_drop = name == "noise" and stored == _squeezed(batch)
        if stored == (count,) and by_drop:
            raise ValueError(
                f"noise has {count} values, for {count} drops and {count} receivers, so it could run over "
                f"either; store it with {whole}, or pass one value as `noise=`"
            )
        if stored in ((), (count,)):
            return values.reshape(stored)
        if by_drop:
            return values.reshape(*batch, 1)
        each = f"{count} (one for each {'user' if name == 'weights' else 'receiver, users first'})"
        needs = f"one value, or {each}" + f", or {whole}" * bool(batch)
        raise ValueError(f"{name} has shape {list(values.shape)}, but needs {needs}")

    @property
    def _roles(self) -> Names:
        """The names, and then the axes that were left out because their length is 1."""
        return self.names + tuple(
            name for name in ("receiver", LAST_AXIS[self.kind]) if name not in self.names
        )


def per_drop(name: str, values: np.ndarray, batch: Shape) -> np.ndarray:
    if values.size == 1:
        return values.reshape(())
    if _squeezed(values.shape) != _squeezed(batch):
        each = f", or one for each drop, {list(batch)}" if batch else ""
        raise ValueError(f"{name} has shape {list(values.shape)}, but needs one value{each}")
    return values.reshape(batch)


def choose_layout(
    kind: Kind, variables: Members, axes: str | None, *, drops_last: bool, apart: bool
) -> tuple[Layout, list[str]]:
    """The layout that `axes` gives, or else the format's own, with a doubt if another is plausible."""
    stored = " and ".join(f"{name} {list(variable.shape)}" for name, variable in variables.items())
    shapes = [variable.shape for variable in variables.values()]
    if axes is not None:
        names = _parse(axes, kind)
        if "part" in names and not all(variable.is_real for variable in variables.values()):
            raise ValueError(f"`axes={axes}` names a part, but {stored} is complex already")
        layouts = _named(kind, names, shapes)
        if len(layouts) != 1:
            cause = "name its axes of length 1 too" if layouts else _requirement(kind, names, shapes)
            raise ValueError(f"`axes={','.join(names)}` does not fit {stored}: {cause}")
        return layouts[0], []

    layouts, certain = readings(kind, variables, drops_last=drops_last, apart=apart)
    if not layouts:
        usual = _usual_orders(kind, max(2, *map(len, shapes)), drops_last)[0]
        cause = _requirement(kind, usual, shapes)
        raise ValueError(f"cannot read {stored} as {','.join(usual)} or in another usual order: {cause}")
    if not certain:
        choices = " or ".join(layout.option for layout in layouts)
        raise ValueError(f"the order of the axes of {stored} is ambiguous; pass {choices}")
    first, *others = layouts
    doubt = (
        f"{stored} was read as with {first.option}, but could also be "
        f"{' or '.join(layout.option for layout in others)}; pass the one that you mean"
    )
    return first, [doubt] * bool(others)


def readings(kind: Kind, variables: Members, *, drops_last: bool, apart: bool) -> tuple[list[Layout], bool]:
    """The plausible layouts, and whether the first may be taken unasked. `apart`: one array is of users."""
    shapes = [variable.shape for variable in variables.values()]
    orders = _usual_orders(kind, max(2, *map(len, shapes)), drops_last)
    layouts = [Layout(kind, names, tuple(_padded(shape, names) for shape in shapes)) for names in orders]
    usual, fitting = layouts[0], [layout for layout in layouts if layout.fits]
    chosen = None
    if usual.fits and all(len(shape) == 1 for shape in shapes):
        return [usual], True
    if kind == "channels":
        # Any matrix fits. Transposed channels show as more receivers than antennas, and are never
        # guessed at, because they may be conjugated too.
        chosen = usual if fitting == [usual] or (usual.fits and usual.receivers <= usual.last) else None
    elif len(fitting) == 1:
        chosen = fitting[0]
    elif usual.fits:
        # The doubt is whether another axis could be the last. Python programs write .mat files with
        # drops first, but drops last are not expected in an .npz file.
        rivals = [layout for layout in fitting if drops_last or layout.names[:-2] == usual.names[:-2]]
        chosen = usual if all(layout.last_axis == usual.last_axis for layout in rivals) else None

    others = [*_without_single_axes(chosen or usual, shapes, drops_last, taken=chosen is not None)]
    if kind != "positions" and all(variable.is_real for variable in variables.values()):
        others = [*_with_parts(kind, shapes, drops_last), *others]
    if kind == "channels" and apart:
        others += _of_one_receiver(shapes, taken=chosen is not None)
    if kind == "channels" and chosen is not None:
        others += _with_drops_for_antennas(chosen, fitting)
    if chosen is None:
        return sorted(_distinct(others + fitting), key=_oddness), False
    return _distinct([chosen, *others]), True


def _oddness(layout: Layout) -> tuple[bool, bool, bool]:
    return layout.receivers > layout.last, layout.receivers == 1, "part" not in layout.names


def _with_parts(kind: Kind, shapes: Sequence[Shape], drops_last: bool) -> Iterator[Layout]:
    """A real array may hold real and imaginary parts along an axis of length 2."""
    rank = max(map(len, shapes))
    for axis in range(rank if rank > 2 else 0):
        orders = (
            (*names[:axis], "part", *names[axis:]) for names in _usual_orders(kind, rank - 1, drops_last)
        )
        found = [layout for names in orders for layout in _named(kind, names, shapes)]
        yield from sorted(found, key=_oddness)[:1]


def _without_single_axes(
    read: Layout, shapes: Sequence[Shape], drops_last: bool, *, taken: bool
) -> Iterator[Layout]:
    """An axis of length 1 that passes for the receivers or the antennas may be neither."""
    rank = max(len(_squeezed(shape)) for shape in shapes)
    if rank < 2 or not any(all(size[axis] == 1 for size in read.sizes) for axis in (-2, -1)):
        return
    found = [
        layout
        for names in _usual_orders(read.kind, rank, drops_last)
        for layout in _named(read.kind, names, shapes)
        if layout.receivers <= min(MAX_RECEIVERS, max(MANY_USERS, layout.last))
        and (not taken or read.last in (1, layout.last))
    ]
    yield from sorted(found, key=_oddness)[: 1 if taken else None]


def _of_one_receiver(shapes: Sequence[Shape], *, taken: bool) -> list[Layout]:
    """A matrix may hold one receiver's drops."""
    if len(set(shapes)) > 1 or len(_squeezed(shapes[0])) != 2 or len(shapes[0]) != 2:
        return []
    rows, columns = shapes[0]
    if taken and not _is_like_drops(columns):
        return []
    return _named("channels", ("drop", "antenna") if rows > columns else ("antenna", "drop"), shapes)


def _with_drops_for_antennas(read: Layout, fitting: Sequence[Layout]) -> list[Layout]:
    """What passes for very many antennas may be the drops, if another axis is more like antennas."""
    if len(read.names) != 3 or not _is_like_drops(read.last):
        return []
    exchange = {"drop": "antenna", "antenna": "drop"}
    exchanged = Layout(read.kind, tuple(exchange.get(name, name) for name in read.names), read.shapes)
    return [
        layout
        for layout in (*fitting, exchanged)
        if layout.sizes[0][0] == read.last
        and layout.receivers <= layout.last < read.last
        and layout.last > 2
        and layout.last.bit_count() == 1
    ]


def _is_like_drops(count: int) -> bool:
    """Drops tend to be many, or round in decimal. Antennas are seldom either."""
    return count > 1024 or (count >= 50 and count % 10 == 0)


def _usual_orders(kind: Kind, rank: int, drops_last: bool) -> list[Names]:
    """The format's own order first, then its transpose, then both with drops at the other end."""
    drops, pair = ("drop",) * (rank - 2), ("receiver", LAST_AXIS[kind])
    sides = (drops_last, not drops_last)
    return list(dict.fromkeys(p + drops if last else drops + p for last in sides for p in (pair, pair[::-1])))


def _named(kind: Kind, names: Names, shapes: Sequence[Shape]) -> list[Layout]:
    """The best ways to put `names` on the shapes, whose axes of length 1 need no name."""
    rank = max(map(len, shapes))
    if rank <= len(names):
        layout = Layout(kind, names, tuple(_padded(shape, names) for shape in shapes))
        if layout.fits:
            return [layout]
    choices = itertools.product(*(_reshaped(shape, rank, len(names)) for shape in shapes))
    layouts = [layout for choice in choices if (layout := Layout(kind, names, choice)).fits]
    return [layout for layout in layouts if layout.last > 1] or layouts


def _reshaped(shape: Shape, stored_rank: int, rank: int) -> Iterator[Shape]:
    """`shape` with axes of length 1 added or removed, but not moved, until it has `rank`."""
    lengths, stored = _squeezed(shape), shape + (1,) * (stored_rank - len(shape))
    for places in itertools.islice(itertools.combinations(range(rank), len(lengths)), 100):
        found = tuple(dict(zip(places, lengths, strict=True)).get(axis, 1) for axis in range(rank))
        if len(shape) < rank or _is_subsequence(found, stored):
            yield found


def _parse(axes: str, kind: Kind) -> Names:
    names = tuple(word.removesuffix("s") for word in axes.lower().replace(",", " ").split())
    allowed = ["receiver", LAST_AXIS[kind]] + ["part"] * (kind != "positions")
    if not names or any(names.count(name) > allowed.count(name) for name in names if name != "drop"):
        raise ValueError(
            f"`axes=` must name each axis of the {kind} in the stored order, such as "
            f"drop,receiver,{LAST_AXIS[kind]}, not {axes!r}"
        )
    if kind == "gram" and names.count("receiver") != 2:
        raise ValueError(f"`axes=` must name receiver twice for a Gram matrix, not {axes!r}")
    return names


def _requirement(kind: Kind, names: Names, shapes: Sequence[Shape]) -> str:
    rules = {
        "it must name every axis that is longer than 1": any(len(_squeezed(s)) > len(names) for s in shapes),
        "a Gram matrix is square": kind == "gram",
        "a position has 3 coordinates": kind == "positions",
        "part has length 2": "part" in names,
        f"users and eavesdroppers need the same {'antennas and ' * (kind == 'channels')}drops": len(shapes)
        > 1,
    }
    return ", and ".join(rule for rule, applies in rules.items() if applies)


def _order(roles: Sequence[str]) -> list[int]:
    ranks = [{"drop": 0, "receiver": 1, "part": 3}.get(role, 2) for role in roles]
    return sorted(range(len(ranks)), key=ranks.__getitem__)


def _padded(shape: Shape, names: Names) -> Shape:
    if len(shape) == 1 and len(names) == 2:  # A vector is one receiver.
        return (1, *shape) if names[0] in ("receiver", "drop") else (*shape, 1)
    return shape + (1,) * (len(names) - len(shape))  # MATLAB drops trailing axes of length 1.


def _distinct(layouts: Iterable[Layout]) -> list[Layout]:
    return list({layout.names: layout for layout in layouts}.values())


def _is_subsequence(part: Shape, whole: Shape) -> bool:
    remaining = iter(whole)
    return all(length in remaining for length in part)


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)
