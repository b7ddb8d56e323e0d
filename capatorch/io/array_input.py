"""Read positions, channels or Gram matrices from the variables of an .npz or .mat file."""

from typing import Any

import numpy as np

from capatorch._utils.limits import MAX_ELEMENTS, check_limit
from capatorch.io.archive import Archive
from capatorch.io.axes import Layout, Shape, choose_layout, per_drop
from capatorch.io.names import match_names
from capatorch.io.options import ARRAY_SETTINGS, SETTINGS, Contents, Kind, Options
from capatorch.problem import check_size

# The ways to store receivers: users and eavesdroppers apart, or together with `num_users`.
FORMS: dict[tuple[str, ...], Kind] = {
    ("user_positions", "eavesdropper_positions"): "positions",
    ("user_channels", "eavesdropper_channels"): "channels",
    ("positions",): "positions",
    ("channels",): "channels",
    ("gram",): "gram",
}
VARIABLES = (*(name for form in FORMS for name in form), *SETTINGS, "antenna_positions", "axes")
ALIASES = {
    "weight": "weights",
    "eve_positions": "eavesdropper_positions",
    "eve_channels": "eavesdropper_channels",
}


def read_arrays(archive: Archive, options: Options) -> Contents:
    names = match_names(list(archive.headers), VARIABLES, options, "variable", ALIASES)
    # What an option replaces is not read, so the option also mends a value that is wrong in the file.
    names = {ours: theirs for ours, theirs in names.items() if getattr(options, ours, None) is None}
    form = _find_form(names)
    kind, first = FORMS[form], names[form[0]]
    if 0 in archive.shape(first):
        raise ValueError(f"{first!r} is empty: its shape is {list(archive.shape(first))}")
    shapes = {names[name]: archive.shape(names[name]) for name in form if name in names}
    shapes = {name: shape for name, shape in shapes.items() if 0 not in shape}
    axes = archive.text(names["axes"]) if "axes" in names else options.axes
    layout = choose_layout(kind, shapes, axes, archive.drops_last)

    sizes = [layout.sizes(shape) for shape in shapes.values()]
    batch, num_receivers = sizes[0][:-2], sum(size[-2] for size in sizes)
    check_size(batch, num_receivers)
    if kind == "channels":
        check_limit("antennas", sizes[0][-1], MAX_ELEMENTS)
    archive.check_total(names.values())

    num_users = archive.scalar(names["num_users"]) if "num_users" in names else options.num_users
    num_users = _check_num_users(num_users, first, sizes[0][-2], apart=len(form) == 2)
    settings = _read_budget(archive, names, layout, batch, num_users, num_receivers)
    if kind == "positions":
        settings |= _read_transmitter(archive, names)
    parts = [layout.arrange(archive.numbers(name)) for name in shapes]
    receivers = parts[0] if len(parts) == 1 else np.concatenate(parts, -2)
    return Contents(kind, receivers, settings | {"num_users": num_users}, axes=str(layout))


def _find_form(names: dict[str, str]) -> tuple[str, ...]:
    forms = [form for form in FORMS if any(name in names for name in form)]
    if not forms:
        expected = ", ".join(form[0] for form in FORMS)
        raise ValueError(
            f"no receivers: it needs one of {expected}; map yours with `variables=user_channels=H`"
        )
    present = [next(names[name] for name in form if name in names) for form in forms]
    if len(forms) > 1:
        raise ValueError(
            f"{present[0]!r} and {present[1]!r} both describe the receivers; leave one out, as in "
            f"`ignore={','.join(names[name] for name in forms[0] if name in names)}`"
        )
    if forms[0][0] not in names:
        raise ValueError(f"{present[0]!r} needs {forms[0][0]} beside it")
    return forms[0]


def _check_num_users(given: Any, name: str, rows: int, *, apart: bool) -> int:
    if apart and given not in (None, rows):
        raise ValueError(f"num_users is {given}, but {name!r} has {rows} users; check `axes=`")
    if not apart and given is None:
        raise ValueError(f"pass `num_users=` to say how many of the {rows} receivers in {name!r} are users")
    if not apart and (
        isinstance(given, bool) or not isinstance(given, int | np.integer) or not 1 <= given <= rows
    ):
        raise ValueError(f"num_users must be a whole number from 1 to {rows}, not {given!r}")
    return rows if apart else int(given)


def _read_budget(
    archive: Archive, names: dict[str, str], layout: Layout, batch: Shape, num_users: int, num_receivers: int
) -> dict[str, Any]:
    settings = {}
    if "power" in names:
        settings["power"] = per_drop("power", archive.numbers(names["power"]), batch)
    for name, count in (("noise", num_receivers), ("weights", num_users)):
        if name in names:
            settings[name] = layout.per_receiver(name, archive.numbers(names[name]), batch, count)
    return settings


def _read_transmitter(archive: Archive, names: dict[str, str]) -> dict[str, Any]:
    settings: dict[str, Any] = {
        name: archive.text(names[name]).lower() if name == "array" else archive.scalar(names[name])
        for name in ARRAY_SETTINGS
        if name in names
    }
    if "antenna_positions" in names:
        settings["antenna_positions"] = archive.numbers(names["antenna_positions"])
    return settings
