"""Read problems from users' files."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from capatorch._utils.arguments import positive_number, to_tensor
from capatorch.channels.array import Array
from capatorch.channels.discrete import DiscreteArray
from capatorch.io.array_input import read_arrays
from capatorch.io.csv_input import read_positions
from capatorch.io.errors import naming
from capatorch.io.formats import ARCHIVE_SUFFIXES, TABLE_SUFFIXES, check_suffix, open_archive
from capatorch.io.limits import FilePath
from capatorch.io.options import ARRAY_SETTINGS, Contents, Labels, Options
from capatorch.io.solutions import is_solution, read_solution
from capatorch.problem import Problem
from capatorch.scenarios import Scenario, build_array

PAPER_DEFAULTS = {
    name: getattr(Scenario, name) for name in ("power", "noise", "array", "width", "height", "frequency")
}
PRECISIONS = {"single": torch.float32, "double": torch.float64}


class Input(NamedTuple):
    """A file's problems, with what the command line reports about how they were read."""

    problem: Problem
    labels: Labels
    axes: str | None
    defaults: list[str]


def read_problem(
    path: FilePath,
    *,
    power: float | None = None,
    noise: float | None = None,
    weights: Sequence[float] | None = None,
    num_users: int | None = None,
    array: str | None = None,
    width: float | None = None,
    height: float | None = None,
    frequency: float | None = None,
    order: int | None = None,
    axes: str | None = None,
    variables: Mapping[str, str] | str | None = None,
    ignore: Sequence[str] | None = None,
    decimal: str | None = None,
    precision: str | None = None,
) -> Problem:
    """The problems in a CSV, .npz or .mat file, on the CPU, with the file's drops as the batch.

    An option replaces what the file says. Where neither gives a setting, positions take the paper's
    (those of `Scenario`); channels and Gram matrices have no default power or noise.

    Args:
        path: positions, channels or Gram matrices as docs/files.md describes, or a saved solution.
        power: the budget, linear; in A² for positions.
        noise: every receiver's noise power, linear; in V²/m² for positions.
        weights: one priority for each user.
        num_users: how many receivers are users, where one variable holds them and the eavesdroppers.
        array: "continuous", "fourier", "discrete" or "discrete_cells".
        width: the aperture's extent along x, in metres.
        height: the aperture's extent along y, in metres.
        frequency: in Hz.
        order: quadrature points a side; by default chosen for each drop.
        axes: the stored order of axes, such as "antenna,receiver,drop" or "drop,receiver,xyz".
        variables: the file's names for variables or columns: {"user_channels": "H"} or "user_channels=H".
        ignore: variables or columns to leave out. A pattern such as "*" leaves out only unknown ones.
        decimal: "point" or "comma", for a CSV file whose numbers do not show which.
        precision: "single" or "double"; by default that of the file.
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    return read_input(path, Options(**options)).problem


def read_input(path: FilePath, options: Options) -> Input:
    suffix = check_suffix(path, (*TABLE_SUFFIXES, *ARCHIVE_SUFFIXES))
    for name in ("power", "noise"):
        if (value := getattr(options, name)) is not None:
            positive_number(f"{name} (linear, not in dB)", value)
    with naming(path):
        if suffix in TABLE_SUFFIXES:
            options.refuse(("axes", "num_users"), "a CSV file")
            return _build(read_positions(path, options), options)
        options.refuse(("decimal",), f"a {suffix} file")
        archive = open_archive(path)
        if not is_solution(archive):
            return _build(read_arrays(archive, options), options)
        options.refuse(("num_users", *ARRAY_SETTINGS, "axes", "variables", "ignore"), "a saved solution")
        problem = read_solution(archive).problem
        if options.precision is not None:
            problem = problem.to(PRECISIONS[options.precision])
        _check_weights(options, problem.num_users)
        return Input(problem.replace(**options.settings()), Labels(), None, [])


def _build(contents: Contents, options: Options) -> Input:
    settings, defaults = contents.settings | options.settings(), {}
    num_users = settings["num_users"]
    _check_weights(options, num_users)
    if contents.kind == "positions":
        own_antennas = "antenna_positions" in settings
        needed = ("power", "noise", "frequency") if own_antennas else PAPER_DEFAULTS
        defaults = {name: PAPER_DEFAULTS[name] for name in needed if name not in settings}
        settings |= defaults
    else:
        options.refuse(ARRAY_SETTINGS, "channels or Gram matrices, which include the array")
        if missing := [name for name in ("power", "noise") if name not in settings]:
            flags = " and ".join(f"`{name}=`" for name in missing)
            raise ValueError(f"it gives no {' or '.join(missing)}; pass {flags}, linear and in its units")
    for name in ("power", "noise"):
        if np.isrealobj(settings[name]) and np.any(settings[name] < 0):
            raise ValueError(f"{name} is negative; it must be linear, not in dB")

    values = _to_precision(contents, options.precision)
    budget: dict[str, Any] = {name: settings.get(name) for name in ("power", "noise", "weights")}
    users, eavesdroppers = values[..., :num_users, :], values[..., num_users:, :]
    if contents.kind == "gram":
        problem = Problem.from_gram(values, num_users=num_users, **budget)
    elif contents.kind == "channels":
        problem = Problem.from_channels(users, eavesdroppers, **budget)
    else:
        problem = Problem.from_positions(_transmitter(settings), users, eavesdroppers, **budget)
    return Input(problem, contents.labels, contents.axes, list(defaults))


def _check_weights(options: Options, num_users: int) -> None:
    if options.weights is not None and to_tensor("weights", options.weights).shape != (num_users,):
        raise ValueError(f"`weights=` must list one number for each of the {num_users} users")


def _to_precision(contents: Contents, precision: str | None) -> torch.Tensor:
    stored = contents.receivers
    stored = stored.astype(np.float32) if stored.dtype.char == "e" else stored
    values = to_tensor(contents.kind, stored, allow_complex=contents.kind != "positions")
    if precision is None:
        return values
    return values.to(PRECISIONS[precision].to_complex() if values.is_complex() else PRECISIONS[precision])


def _transmitter(settings: Mapping[str, Any]) -> Array:
    frequency = settings["frequency"]
    if "antenna_positions" in settings:
        if unused := [name for name in ("array", "width", "height", "order") if name in settings]:
            raise ValueError(f"antenna_positions fixes the array, so {unused[0]} cannot be given too")
        if settings["antenna_positions"].shape[1:] != (3,):
            raise ValueError(
                f"antenna_positions must be [M, 3], not {list(settings['antenna_positions'].shape)}"
            )
        return DiscreteArray(settings["antenna_positions"], frequency=frequency)
    if "order" in settings and str(settings["array"]).startswith("discrete"):
        raise ValueError("order does not apply to a discrete array")
    size: dict[str, Any] = {name: settings.get(name) for name in ("width", "height", "order")}
    return build_array(settings["array"], frequency=frequency, **size)
