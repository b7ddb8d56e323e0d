"""The one step from a file's named arrays to problems."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.arguments import broadcast, one_of, whole_number
from capatorch._utils.batching import chunks
from capatorch._utils.limits import MAX_ELEMENTS, check_limit, check_size
from capatorch._utils.settings import Settings
from capatorch.channels.array import Array
from capatorch.channels.config import array_from_config
from capatorch.io.axes import Layout, assumed_layout, named_layout, per_drop
from capatorch.io.formats.base import Archive, Labels, Shape
from capatorch.io.models import check_levels, described_array, read_coupling, read_model, receiving_arrays
from capatorch.io.names import plain
from capatorch.io.options import ANTENNAS, ARRAY_SETTINGS, PLACEMENT, RECEIVING, SETTINGS, Kind, Options
from capatorch.io.variables import FORMS, USUAL_NAMES, form_of
from capatorch.problem import Problem
from capatorch.scenarios import ARRAY_KINDS, Scenario
from capatorch.threat import PAPER_THREAT

PAPER_DEFAULTS = {
    name: getattr(Scenario(), name) for name in ("power", "noise", "array", "width", "height", "frequency")
}
# For the size of a piece, a receiving array counts as this many rows.
RECEIVING_ROWS = 16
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
        own = not archive.is_table and all(plain(name) in USUAL_NAMES for name in receivers)
        layout, doubts, notes = assumed_layout(kind, receivers, drops_last=archive.drops_last, own_names=own)
    else:
        layout, doubts, notes = named_layout(kind, receivers, axes), [], []
    batch, rows = layout.sizes[0][:-2], layout.rows
    try:
        check_size(batch, sum(rows))
        check_limit("antennas", layout.last, MAX_ELEMENTS)
        archive.check_total(names.values())
        antennas = _antennas(layout, options, apart=len(form) == 2)
        # With positions a receiver is one row of the file, however many antennas it has.
        each = (1, 1) if kind == "positions" else tuple(antennas[name] for name in ANTENNAS)
        num_users = archive.scalar(names["num_users"]) if "num_users" in names else options.num_users
        num_users = _check_num_users(num_users, first, layout, each[0], apart=len(form) == 2)
        num_receivers = num_users + (sum(rows) - num_users * each[0]) // each[1]
        settings = _read_settings(archive, names, layout, num_users, num_receivers) | options.given(SETTINGS)
    except ValueError as error:
        raise ValueError("; ".join([str(error), *doubts, *notes])) from error
    options.check_weights(num_users)
    array, defaults = _transmitter(settings, options) if kind == "positions" else (None, {})
    defaults = _default_levels(array, settings, options) | defaults
    settings |= defaults | {"num_users": num_users, "user_rows": num_users * each[0]}
    build = _builder(kind, array, settings, antennas, batch, options)
    parts = [layout.arrange(archive.numbers(name), index) for index, name in enumerate(receivers)]
    size = sum(rows) * (RECEIVING_ROWS if options.given(RECEIVING) else 1)
    entries = size * (size + layout.last)
    return Drops(
        partial(build, parts), batch, entries, archive.labels, str(layout), list(defaults), doubts, notes
    )


def _antennas(layout: Layout, options: Options, *, apart: bool) -> dict[str, int]:
    """Those of each user and each eavesdropper. With positions, what is not given follows from the arrays."""
    given = {name: whole_number(name, count, 1) for name, count in options.given(ANTENNAS).items()}
    if layout.kind == "positions":
        return given
    if "receive_antenna" not in layout.names:
        return dict.fromkeys(ANTENNAS, 1) | given
    stored = dict(
        zip(ANTENNAS, [*layout.receive_antennas, 1] if apart else layout.receive_antennas * 2, strict=False)
    )
    for name in (name for name in given if given[name] != stored[name]):
        raise ValueError(f"`{name}={given[name]}` differs from the axis receive_antenna, of {stored[name]}")
    return stored


def _check_num_users(given: Any, name: str, layout: Layout, antennas: int, *, apart: bool) -> int:
    most, spare = divmod(layout.rows[0], antennas)
    if (apart and spare) or not most:
        raise ValueError(
            f"{name!r} has {layout.rows[0]} rows, which do not divide into `user_antennas={antennas}`"
        )
    if apart and given not in (None, most):
        shared = f", or if eavesdroppers follow the users in it pass `variables={layout.kind}={name}`"
        advice = f"check `axes=`{shared * (len(layout.shapes) == 1)}"
        raise ValueError(f"num_users is {given}, but {name!r} has {most} users; {advice}")
    if not apart and given is None:
        raise ValueError(f"pass `num_users=` to say how many of the {most} receivers in {name!r} are users")
    if not apart and (
        isinstance(given, bool) or not isinstance(given, int | np.integer) or not 1 <= given <= most
    ):
        raise ValueError(f"num_users must be a whole number from 1 to {most}, not {given!r}")
    return most if apart else int(given)


def _read_settings(
    archive: Archive, names: dict[str, str], layout: Layout, num_users: int, num_receivers: int
) -> dict[str, Any]:
    placed = layout.kind == "positions"
    wanted = ("power", "noise", "weights", *((*ARRAY_SETTINGS, "antenna_positions") if placed else ()))
    counts, rows = {"noise": num_receivers, "weights": num_users}, sum(layout.rows)
    if "noise" in names and archive.variables[names["noise"]].size in (
        rows,
        rows * math.prod(layout.sizes[0][:-2]),
    ):
        counts["noise"] = rows
    settings: dict[str, Any] = {}
    for ours, theirs in ((name, names[name]) for name in wanted if name in names):
        if ours == "array":
            settings[ours] = archive.text(theirs).lower()
        elif ours in PAPER_DEFAULTS and archive.variables[theirs].is_text:
            settings[ours] = archive.text(theirs)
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
        values = settings[name]
        if isinstance(values, np.ndarray) and np.isrealobj(values) and np.any(values < 0):
            raise ValueError(f"{name} is negative; it must be linear, not in dB")
    return settings


def _default_levels(array: Array | None, settings: Mapping[str, Any], options: Options) -> dict[str, Any]:
    check_levels(settings, array)
    missing = [name for name in ("power", "noise") if name not in settings]
    if array is None:
        options.refuse((*ARRAY_SETTINGS, *RECEIVING), "channels or Gram matrices, which include the arrays")
    # The paper's budget is a squared current, and would be a mistake in watts.
    if lacking := [name for name in missing if array is None or (array.in_watts and name == "power")]:
        flags = " and ".join(f"`{name}=`" for name in lacking)
        raise ValueError(f"it gives no {' or '.join(lacking)}; pass {flags}, in its units or as in 30dBm")
    return {name: PAPER_DEFAULTS[name] for name in missing}


def _builder(
    kind: Kind,
    array: Array | None,
    settings: Mapping[str, Any],
    antennas: Mapping[str, int],
    batch: Shape,
    options: Options,
) -> Callable[[list[np.ndarray], Index], Problem]:
    model = read_model(options, PAPER_THREAT, array) | {"validate": options.validate, **antennas}
    if array is not None:
        model |= receiving_arrays(options, array)
    elif kind == "gram":
        options.refuse(("coupling",), "Gram matrices, which include it")
    elif options.coupling is not None:
        model["coupling"] = read_coupling(options)
    precision = PRECISIONS.get(options.precision or "")
    # Rounded to single precision first, coordinates far from the origin would lose their phases.
    is_far = (
        not settings.keys().isdisjoint(("center", "antenna_positions"))
        or settings.get("array") not in ARRAY_KINDS
    )
    late = precision == torch.float32 and array is not None and is_far

    def build(parts: list[np.ndarray], index: Index) -> Problem:
        keywords = {name: _cut(value, batch, index) for name, value in model.items()}
        for name, trailing in (("power", 0), ("noise", 1), ("weights", 1)):
            values: Any = settings.get(name)
            keywords[name] = values[index] if index and np.ndim(values) > trailing else values
        stored = np.result_type(*(part.dtype for part in parts))
        tensors = [_tensor(part[index], stored, torch.float64 if late else precision) for part in parts]
        if kind == "gram":
            return Problem.from_gram(tensors[0], num_users=settings["num_users"], **keywords)
        users, eavesdroppers = (
            tensors if len(tensors) == 2 else tensors[0].tensor_split((settings["user_rows"],), -2)
        )
        if array is None:
            return Problem.from_channels(users, eavesdroppers, **keywords)
        problem = Problem.from_positions(array, users, eavesdroppers, **keywords)
        if options.given(RECEIVING):
            # Later pieces keep as many modes of a receiving aperture, so that they can be joined.
            model.update({name: getattr(problem, name) for name in ANTENNAS})
        return problem.to(precision) if late else problem

    return build


def _cut(part: Any, batch: Shape, index: Index) -> Any:
    """A part of the model, with whatever it holds for each drop cut to those at `index`."""
    if isinstance(part, list):
        return [_cut(each, batch, index) for each in part]
    if not (index and isinstance(part, Settings)):
        return part
    changes = {}
    for name, trailing in part.batched.items():
        if isinstance(values := getattr(part, name), Tensor) and values.ndim > trailing:
            shape = (*batch, *values.shape[values.ndim - trailing :])
            changes[name] = broadcast(name, values, shape, "drops come first")[index]
    return part._with(**changes)


def _tensor(values: np.ndarray, stored: np.dtype, precision: torch.dtype | None) -> Tensor:
    """Without a copy where torch can use the memory as it is, since `Problem` makes its own."""
    single = stored.char in "efF" if precision is None else precision == torch.float32
    dtype = np.dtype(("DF" if stored.kind == "c" else "df")[single])
    with np.errstate(over="ignore"):  # The problem names what is infinite.
        return torch.from_numpy(np.require(values, dtype, ["ALIGNED", "WRITEABLE"]))


def _transmitter(settings: Mapping[str, Any], options: Options) -> tuple[Array, dict[str, Any]]:
    """The array, and the paper's settings that it needed."""
    if (array := described_array(options)) is not None:
        return array, {}
    config = {name: settings[name] for name in ARRAY_SETTINGS if name in settings}
    if "antenna_positions" in settings:
        if unused := [name for name in ("array", "width", "height", "order") if name in settings]:
            raise ValueError(f"antenna_positions fixes the array, so {unused[0]} cannot be given too")
        if (shape := settings["antenna_positions"].shape)[1:] != (3,):
            raise ValueError(f"antenna_positions must be [M, 3], not {list(shape)}")
        config |= {"array": "discrete", "positions": settings["antenna_positions"]}
    needed = ("frequency",) if "positions" in config else ("array", "width", "height", "frequency")
    defaults = {name: PAPER_DEFAULTS[name] for name in needed if name not in config}
    config |= defaults
    kind = one_of("array", config.pop("array").lower(), ARRAY_KINDS)
    if "order" in config and kind.startswith("discrete"):
        raise ValueError("order does not apply to a discrete array")
    return array_from_config({"name": kind, "coupling": read_coupling(options), **config}), defaults
