"""The one step from a file's named arrays to problems."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.batching import chunks
from capatorch._utils.limits import MAX_ELEMENTS, check_limit, check_size
from capatorch.channels.array import Array
from capatorch.channels.discrete import DiscreteArray
from capatorch.io.axes import Layout, assumed_layout, named_layout, per_drop
from capatorch.io.formats.base import Archive, Labels, Shape
from capatorch.io.names import plain
from capatorch.io.options import ARRAY_SETTINGS, PLACEMENT, Kind, Options, read_level
from capatorch.io.variables import FORMS, USUAL_NAMES, form_of
from capatorch.problem import Problem
from capatorch.scenarios import Scenario, build_array
from capatorch.threat import PAPER_THREAT

PAPER_DEFAULTS = {
    name: getattr(Scenario, name) for name in ("power", "noise", "array", "width", "height", "frequency")
}
PRECISIONS = {"single": torch.float32, "double": torch.float64}
# Positions along each batch axis; none at all means the whole batch.
Index = tuple[np.ndarray, ...]


@dataclass
class Drops:
    """A file's problems, not yet built, and how they were read. A problem has `entries` numbers a drop."""

    build: Callable[[Index], Problem]
    batch: Shape
    entries: int
    labels: Labels = field(default_factory=Labels)
    axes: str | None = None
    defaults: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def pieces(self, size: int) -> Iterator[Problem]:
        """The whole batch if it is no more than `size` drops, or else flat pieces of it.

        This can be done once: the file's arrays are let go at the end, to make room for the results.
        """
        build, count = self.build, math.prod(self.batch)
        del self.build
        if count <= size:
            yield build(())
            return
        for part in chunks(count, size):
            numbers = np.arange(*part.indices(count))
            try:
                yield build(np.unravel_index(numbers, self.batch))
            except ValueError as error:
                where = f"counting from drop {part.start}: " if part.start else ""
                raise ValueError(f"{where}{error}") from error


def read_drops(archive: Archive, names: dict[str, str], options: Options) -> Drops:
    """Check all that the headers show, then load. `names` maps our names to those in `archive`."""
    form = form_of(names)
    kind, first = FORMS[form], names[form[0]]
    if archive.header(first).size == 0:
        raise ValueError(f"{first!r} is empty: its shape is {list(archive.header(first).shape)}")
    receivers = {names[name]: archive.header(names[name]) for name in form if name in names}
    receivers = {name: variable for name, variable in receivers.items() if variable.size}
    axes = archive.text(names["axes"]) if "axes" in names else options.axes
    if axes is None:
        own = archive.own_names and all(plain(name) in USUAL_NAMES for name in receivers)
        layout, doubts, notes = assumed_layout(kind, receivers, drops_last=archive.drops_last, own_names=own)
    else:
        layout, doubts, notes = named_layout(kind, receivers, axes), [], []
    batch, num_receivers = layout.sizes[0][:-2], sum(size[-2] for size in layout.sizes)
    try:
        check_size(batch, num_receivers)
        check_limit("antennas", layout.last, MAX_ELEMENTS)
        archive.check_total(names.values())
        num_users = archive.scalar(names["num_users"]) if "num_users" in names else options.num_users
        num_users = _check_num_users(num_users, first, layout, apart=len(form) == 2)
        settings = _read_settings(archive, names, layout, num_users) | options.settings(
            placed=kind == "positions"
        )
    except ValueError as error:
        raise ValueError("; ".join([str(error), *doubts, *notes])) from error
    options.check_weights(num_users)
    defaults = _defaults(kind, settings, options)
    build = _builder(kind, settings | defaults, num_users, options)
    parts = [layout.arrange(archive.numbers(name), index) for index, name in enumerate(receivers)]
    entries = num_receivers * (num_receivers + layout.last)
    return Drops(
        partial(build, parts), batch, entries, archive.labels, str(layout), list(defaults), doubts, notes
    )


def _check_num_users(given: Any, name: str, layout: Layout, *, apart: bool) -> int:
    rows = layout.receivers
    if apart and given not in (None, rows):
        shared = f", or if eavesdroppers follow the users in it pass `variables={layout.kind}={name}`"
        advice = f"check `axes=`{shared * (len(layout.shapes) == 1)}"
        raise ValueError(f"num_users is {given}, but {name!r} has {rows} users; {advice}")
    if not apart and given is None:
        raise ValueError(f"pass `num_users=` to say how many of the {rows} receivers in {name!r} are users")
    if not apart and (
        isinstance(given, bool) or not isinstance(given, int | np.integer) or not 1 <= given <= rows
    ):
        raise ValueError(f"num_users must be a whole number from 1 to {rows}, not {given!r}")
    return rows if apart else int(given)


def _read_settings(archive: Archive, names: dict[str, str], layout: Layout, num_users: int) -> dict[str, Any]:
    placed = layout.kind == "positions"
    wanted = ("power", "noise", "weights", *((*ARRAY_SETTINGS, "antenna_positions") if placed else ()))
    counts = {"noise": sum(size[-2] for size in layout.sizes), "weights": num_users}
    settings: dict[str, Any] = {}
    for ours, theirs in ((name, names[name]) for name in wanted if name in names):
        if ours == "array":
            settings[ours] = archive.text(theirs).lower()
        elif ours in PAPER_DEFAULTS and archive.variables[theirs].is_text:
            settings[ours] = read_level(ours, archive.text(theirs), placed=placed)
        elif ours == "power":
            settings[ours] = per_drop(ours, archive.numbers(theirs), layout.sizes[0][:-2])
        elif ours in counts:
            settings[ours] = layout.per_receiver(ours, archive.numbers(theirs), counts[ours])
        elif ours in PLACEMENT:
            settings[ours] = archive.numbers(theirs).squeeze()
        else:
            settings[ours] = (
                archive.numbers(theirs) if ours == "antenna_positions" else archive.scalar(theirs)
            )
    for name in settings.keys() & {"power", "noise"}:
        if np.isrealobj(settings[name]) and np.any(settings[name] < 0):
            raise ValueError(f"{name} is negative; it must be linear, not in dB")
    return settings


def _defaults(kind: Kind, settings: Mapping[str, Any], options: Options) -> dict[str, Any]:
    if kind == "positions":
        needed = ("power", "noise", "frequency") if "antenna_positions" in settings else PAPER_DEFAULTS
        return {name: PAPER_DEFAULTS[name] for name in needed if name not in settings}
    options.refuse(ARRAY_SETTINGS, "channels or Gram matrices, which include the array")
    if missing := [name for name in ("power", "noise") if name not in settings]:
        flags = " and ".join(f"`{name}=`" for name in missing)
        raise ValueError(f"it gives no {' or '.join(missing)}; pass {flags}, in its units or as in 30dBm")
    return {}


def _builder(
    kind: Kind, settings: Mapping[str, Any], num_users: int, options: Options
) -> Callable[[list[np.ndarray], Index], Problem]:
    model = options.model(PAPER_THREAT, placed=kind == "positions") | {"validate": options.validate}
    array = _transmitter(settings) if kind == "positions" else None
    precision = PRECISIONS.get(options.precision or "")

    def build(parts: list[np.ndarray], index: Index) -> Problem:
        keywords: dict[str, Any] = dict(model)
        for name, trailing in (("power", 0), ("noise", 1), ("weights", 1)):
            values: Any = settings.get(name)
            keywords[name] = values[index] if index and np.ndim(values) > trailing else values
        # Rounded to single precision first, coordinates far from the origin would lose their phases.
        late = precision == torch.float32 and not settings.keys().isdisjoint(("center", "antenna_positions"))
        stored = np.result_type(*(part.dtype for part in parts))
        tensors = [_tensor(part[index], stored, torch.float64 if late else precision) for part in parts]
        if kind == "gram":
            return Problem.from_gram(tensors[0], num_users=num_users, **keywords)
        users, eavesdroppers = tensors if len(tensors) == 2 else tensors[0].tensor_split((num_users,), -2)
        if array is None:
            return Problem.from_channels(users, eavesdroppers, **keywords)
        problem = Problem.from_positions(array, users, eavesdroppers, **keywords)
        return problem.to(precision) if late else problem

    return build


def _tensor(values: np.ndarray, stored: np.dtype, precision: torch.dtype | None) -> Tensor:
    """Without a copy where torch can use the memory as it is, since `Problem` makes its own."""
    single = stored.char in "efF" if precision is None else precision == torch.float32
    dtype = np.dtype(("DF" if stored.kind == "c" else "df")[single])
    with np.errstate(over="ignore"):  # The problem names what is infinite.
        return torch.from_numpy(np.require(values, dtype, ["ALIGNED", "WRITEABLE"]))


def _transmitter(settings: Mapping[str, Any]) -> Array:
    common: dict[str, Any] = {name: settings.get(name) for name in ("frequency", *PLACEMENT)}
    if "antenna_positions" in settings:
        if unused := [name for name in ("array", "width", "height", "order") if name in settings]:
            raise ValueError(f"antenna_positions fixes the array, so {unused[0]} cannot be given too")
        if (shape := settings["antenna_positions"].shape)[1:] != (3,):
            raise ValueError(f"antenna_positions must be [M, 3], not {list(shape)}")
        return DiscreteArray(settings["antenna_positions"], **common)
    if "order" in settings and str(settings["array"]).startswith("discrete"):
        raise ValueError("order does not apply to a discrete array")
    size: dict[str, Any] = {name: settings.get(name) for name in ("width", "height", "order")}
    return build_array(settings["array"], **size, **common)
