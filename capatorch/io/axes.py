"""Name the axes of a stored array: as `axes` says, or else in the format's usual order, with a note."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from capatorch._utils.limits import MAX_RECEIVERS
from capatorch.io.formats.base import Members, Shape, to_complex
from capatorch.io.options import Kind

Names = tuple[str, ...]
LAST_AXIS = {"positions": "xyz", "channels": "antenna", "gram": "receiver"}
# A lone receiver in up to this many drops may well be as many users, with a row each.
MANY_USERS = 32
MAX_OFFERED = 6
# The layouts of DeepMIMO's and Sionna's tensors, by their number of axes. They are offered, never assumed.
TENSORS = {
    4: ("receiver", "receive_antenna", "antenna", "drop"),
    7: ("drop", "receiver", "receive_antenna", "drop", "antenna", "drop", "drop"),
}


@dataclass(frozen=True)
class Layout:
    """A reading of the users' and eavesdroppers' arrays: a name for each axis, and their `shapes` under it.

    The names are "drop" any number of times, "receiver", "receive_antenna", a `LAST_AXIS`, and "part" for
    real and imaginary.
    """

    kind: Kind
    names: Names
    shapes: tuple[Shape, ...]

    def __str__(self) -> str:
        return ",".join(self.names)

    @property
    def sizes(self) -> list[Shape]:
        """Each array's shape as [..., receivers, last]."""
        axes = [axis for axis in _order(self._roles) if self._roles[axis] not in ("part", "receive_antenna")]
        return [tuple((*shape, 1, 1)[axis] for axis in axes) for shape in self.shapes]

    @property
    def receive_antennas(self) -> list[int]:
        """How many antennas each array's receivers have."""
        return [dict(zip(self.names, shape, strict=True)).get("receive_antenna", 1) for shape in self.shapes]

    @property
    def rows(self) -> list[int]:
        return [size[-2] * count for size, count in zip(self.sizes, self.receive_antennas, strict=True)]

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
        each = f" with {self.receive_antennas[0]} antennas each" * (self.receive_antennas[0] > 1)
        counts += [f"receivers: {self.receivers}{each}"] + [f"antennas: {self.last}"] * (
            self.kind == "channels"
        )
        return f"`axes={self}` ({', '.join(counts + ['real and imaginary parts'] * ('part' in self.names))})"

    @property
    def meaning(self) -> tuple[Names, ...]:
        """The names of each array's axes that are longer than 1. Layouts that agree in it read the same."""
        return tuple(
            tuple(name for name, length in zip(self.names, shape, strict=True) if length != 1)
            for shape in self.shapes
        )

    def arrange(self, values: np.ndarray, index: int) -> np.ndarray:
        """The array at `index` as [..., rows, last], with the rows of each receiver's antennas in a run."""
        values = values.reshape((*self.shapes[index], 1, 1)[: len(self._roles)]).transpose(
            _order(self._roles)
        )
        values = to_complex(values[..., 0], values[..., 1]) if "part" in self.names else values
        return values.reshape(*self.sizes[index][:-2], self.rows[index], self.last)

    def per_receiver(self, name: str, values: np.ndarray, count: int) -> np.ndarray:
        """Noise or weights, stored as the receivers are but without their last axis, as [..., count]."""
        others = (role for axis, role in enumerate(self._roles) if axis != self.last_axis)
        roles = [role for role in others if role in ("drop", "receiver")]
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


def named_layout(kind: Kind, variables: Members, axes: str) -> Layout:
    names, shapes = _parse(axes, kind), [variable.shape for variable in variables.values()]
    if "part" in names and not all(variable.is_real for variable in variables.values()):
        raise ValueError(f"`axes={axes}` names a part, but {_stored(variables)} is complex already")
    layouts = _named(kind, names, shapes)
    if len(layouts) != 1:
        cause = "name its axes of length 1 too" if layouts else _requirement(kind, names, shapes)
        raise ValueError(f"`axes={','.join(names)}` does not fit {_stored(variables)}: {cause}")
    return layouts[0]


def assumed_layout(
    kind: Kind, variables: Members, *, drops_last: bool, own_names: bool
) -> tuple[Layout, list[str], list[str]]:
    """The layout of a file that names no axes, and what to say about it: doubts, and milder notes.

    Only a file in our own names and layout is read without a word. A doubt is for one with an axis that
    our layout does not account for.
    """
    shapes = [variable.shape for variable in variables.values()]
    usual, *turned = _usual_layouts(kind, shapes, drops_last)
    fitting = [layout for layout in (usual, *turned) if layout.fits]
    others = readings(kind, variables, drops_last=drops_last)
    if not fitting:
        cause = _requirement(kind, usual.names, shapes) + f"; it fits {_offer(others)}" * bool(others)
        raise ValueError(f"cannot read {_stored(variables)} as {usual} or in another usual order: {cause}")
    if not _is_settled(usual, fitting, shapes, drops_last):
        raise ValueError(f"the order of the axes of {_stored(variables)} is ambiguous; pass {_offer(others)}")
    taken = fitting[0]
    others = [layout for layout in others if layout.meaning != taken.meaning]
    words = [f"{_stored(variables)} was read as with {taken.option}, but could also be {_offer(others)}"]
    advice = "name each axis in `axes=`, where subcarriers and symbols are drops"
    words.append(advice if len(taken.names) > 3 else "pass the one that you mean")
    said = ["; ".join(words)] * bool(others)
    drops, lone = math.prod(taken.sizes[0][:-2]), all(size[-2] == 1 for size in taken.sizes)
    rows = lone and 1 < drops <= max(MANY_USERS, taken.last)
    if len(taken.names) > 3 or rows or taken.last == 1 or any("part" in layout.names for layout in others):
        return taken, said, []
    return taken, [], [] if own_names and taken is usual else said


def readings(kind: Kind, variables: Members, *, drops_last: bool) -> list[Layout]:
    """Every way to name the axes that fits, the likelier first. Past three axes, only the usual orders."""
    shapes = [variable.shape for variable in variables.values()]
    rank = max(len(_squeezed(shape)) for shape in shapes)
    orders = _all_orders(kind, rank, drops_last)
    if kind == "channels" and not drops_last and len(shapes[0]) in TENSORS:
        orders.append(TENSORS[len(shapes[0])])
    if rank == 2 and kind != "gram":
        orders += [("drop", LAST_AXIS[kind]), (LAST_AXIS[kind], "drop")]
    if rank > 2 and kind != "positions" and all(variable.is_real for variable in variables.values()):
        whole = _all_orders(kind, rank - 1, drops_last)
        orders += [(*names[:axis], "part", *names[axis:]) for axis in range(rank) for names in whole]
    found = [layouts[0] for names in orders if len(layouts := _named(kind, names, shapes)) == 1]
    found += [layout for layout in _usual_layouts(kind, shapes, drops_last) if layout.fits]
    distinct = {layout.meaning: layout for layout in found[::-1]}
    return sorted((layout for layout in found if distinct[layout.meaning] is layout), key=_oddness)


def _is_settled(usual: Layout, fitting: Sequence[Layout], shapes: Sequence[Shape], drops_last: bool) -> bool:
    """Whether the first of the usual orders that fit may be taken unasked."""
    if not usual.fits:
        # Transposed channels are never taken, because they may be conjugated too.
        return len(fitting) == 1 and usual.kind != "channels"
    if len(fitting) == 1 or all(len(shape) == 1 for shape in shapes):
        return True
    if usual.kind == "channels":
        return usual.receivers <= usual.last
    # Python programs write .mat files with drops first, but drops last are not expected in an .npz file.
    rivals = [layout for layout in fitting if drops_last or layout.names[:-2] == usual.names[:-2]]
    return all(layout.last_axis == usual.last_axis for layout in rivals)


def _oddness(layout: Layout) -> tuple[bool, ...]:
    crowded = layout.kind == "channels" and layout.receivers > layout.last
    plain = "part" not in layout.names and layout.receive_antennas[0] == 1
    return layout.receivers > MAX_RECEIVERS, crowded, plain, layout.receivers == 1


def _offer(layouts: Sequence[Layout]) -> str:
    more = ["others, which capatorch inspect lists"] * (len(layouts) > MAX_OFFERED)
    return " or ".join([layout.option for layout in layouts[:MAX_OFFERED]] + more)


def _stored(variables: Members) -> str:
    return " and ".join(f"{name} {list(variable.shape)}" for name, variable in variables.items())


def _usual_layouts(kind: Kind, shapes: Sequence[Shape], drops_last: bool) -> list[Layout]:
    orders = _usual_orders(kind, max(2, *map(len, shapes)), drops_last)
    return [Layout(kind, names, tuple(_padded(shape, names) for shape in shapes)) for names in orders]


def _all_orders(kind: Kind, rank: int, drops_last: bool) -> list[Names]:
    orders = _usual_orders(kind, max(2, rank), drops_last)
    return orders + list(itertools.permutations(orders[0])) if rank == 3 else orders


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
    if "receive_antenna" in names and kind != "channels":
        instead = "`user_array=`" if kind == "positions" else "`user_antennas=`"
        raise ValueError(f"only channels have an axis receive_antenna; for {kind} pass {instead}")
    allowed.append("receive_antenna")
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
    ranks = [{"drop": 0, "receiver": 1, "receive_antenna": 2, "part": 4}.get(role, 3) for role in roles]
    return sorted(range(len(ranks)), key=ranks.__getitem__)


def _padded(shape: Shape, names: Names) -> Shape:
    if len(shape) == 1 and len(names) == 2:  # A vector is one receiver.
        return (1, *shape) if names[0] in ("receiver", "drop") else (*shape, 1)
    return shape + (1,) * (len(names) - len(shape))  # MATLAB drops trailing axes of length 1.


def _is_subsequence(part: Shape, whole: Shape) -> bool:
    remaining = iter(whole)
    return all(length in remaining for length in part)


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)
