"""Read problems from users' files."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from capatorch._utils.arguments import TensorLike
from capatorch.channels.array import Array
from capatorch.channels.coupling import Coupling
from capatorch.channels.links import Geometry
from capatorch.constraints import Constraint
from capatorch.draws import Uncertainty
from capatorch.io.drops import PRECISIONS, Drops, read_drops
from capatorch.io.formats import (
    INPUT_SUFFIXES,
    TABLE_SUFFIXES,
    check_suffix,
    naming,
    open_archive,
    read_sheets,
)
from capatorch.io.formats.base import Archive
from capatorch.io.formats.columns import read_columns
from capatorch.io.formats.matrices import read_matrices
from capatorch.io.limits import FilePath
from capatorch.io.missing import missing_parts
from capatorch.io.models import check_levels, described_array, read_model
from capatorch.io.options import ANTENNAS, ARRAY_SETTINGS, RECEIVING, Options, Spec
from capatorch.io.solution_format import is_solution, read_solution
from capatorch.io.variables import choose_variables
from capatorch.objectives import Objective
from capatorch.problem import Problem
from capatorch.threat import Threat


def read_problem(
    path: FilePath,
    *,
    power: float | str | None = None,
    noise: float | str | None = None,
    weights: Sequence[float] | None = None,
    num_users: int | None = None,
    array: Array | Spec | None = None,
    width: float | str | None = None,
    height: float | str | None = None,
    frequency: float | str | None = None,
    order: int | None = None,
    center: TensorLike | None = None,
    normal: TensorLike | None = None,
    up: TensorLike | None = None,
    coupling: Coupling | Spec | float | None = None,
    user_antennas: int | None = None,
    eavesdropper_antennas: int | None = None,
    streams: int | None = None,
    user_array: Array | Spec | None = None,
    eavesdropper_array: Array | Spec | None = None,
    threat: Threat | Mapping[str, Any] | None = None,
    collusion: str | Sequence[int] | None = None,
    cancels_interference: bool | None = None,
    artificial_noise: bool | None = None,
    objective: Objective | Spec | None = None,
    constraints: Sequence[Constraint | Spec] | str | None = None,
    uncertainty: Uncertainty | Spec | None = None,
    outage: float | None = None,
    eavesdroppers: FilePath | None = None,
    axes: str | None = None,
    variables: Mapping[str, str] | str | None = None,
    ignore: Sequence[str] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    precision: str | None = None,
    validate: bool = True,
) -> Problem:
    """The problems in a file, on the CPU, with the file's drops as the batch.

    An option replaces what the file says. Where neither gives a setting, positions take the paper's
    (those of `Scenario`); channels and Gram matrices have no default power or noise. Where the order of
    axes was assumed for a file that is not in our own names and layout, a message gives the `axes` for
    each other reading.

    An array, constraint or uncertainty may be the object, a mapping of its `name` and arguments, or text
    such as "per_antenna:power=20dBm". An argument may name a file of numbers, as in channels=probes.mat:G.

    Args:
        path: positions or one drop's channels in a text file or .xlsx workbook; positions, channels or Gram
            matrices in an .npz, .npy, .mat, .pt or .h5 file; or a saved solution.
        power: the budget: a linear number, or text with a unit, such as "30 dBm" for channels and
            "100 mA2" for positions, whose plain numbers are in A². With a coupling it is in watts.
        noise: every receiver's noise power, likewise; in V²/m² for positions.
        weights: one priority for each user.
        num_users: how many receivers are users, where one variable or table holds them and the eavesdroppers.
        array: "continuous", "fourier", "discrete" or "discrete_cells"; or a whole array, such as `Panels`.
        width: the aperture's extent across its currents, in metres, or text such as "50 cm".
        height: its extent along them.
        frequency: in Hz, or text such as "28 GHz".
        order: quadrature points a side; by default chosen for each drop.
        center: where the array stands, (x, y, z) in metres.
        normal: the direction that it faces.
        up: the direction of its currents, and the receivers' polarisation.
        coupling: a `Coupling`, a mapping of its arguments, a surface resistance in ohms, or "copper".
        user_antennas: each user's rows of channels, unless `axes` has a receive_antenna; or the modes
            kept of a receiving aperture.
        eavesdropper_antennas: the same for each eavesdropper.
        streams: for each user; by default as many as can be used.
        user_array: with positions, the array that every user has.
        eavesdropper_array: the same for every eavesdropper.
        threat: a `Threat`, or a mapping of its arguments.
        collusion: replaces that of the threat: "all", "none", or a label for each eavesdropper.
        cancels_interference: replaces that of the threat.
        artificial_noise: whether part of the budget may be sent as noise.
        objective: one of `capatorch.objectives`, or what its `from_config` takes.
        constraints: a list of `capatorch.constraints`. "none" removes those of a saved solution.
        uncertainty: one of `capatorch.uncertainty`, which makes the file an estimate; or "none".
        outage: the share of truths in which a user may get less than the rate that is maximised.
        eavesdroppers: a second file, which holds the eavesdroppers in the order of axes of the users.
        axes: the stored order of axes, such as "antenna,receiver,drop" or "drop,part,receiver,antenna".
            A receiver's antennas are "receive_antenna". An axis of length 1 needs no name.
        variables: the file's names for variables or columns: {"user_channels": "H"} or "user_channels=H".
            A name may be a field (data.H), a path (input/channel) or a pair of parts (H_r+1j*H_i).
        ignore: variables or columns to leave out. A pattern such as "*" leaves out only unknown ones.
        sheet: the sheet of a workbook; by default the only one with positions.
        decimal: "point" or "comma", for a table whose numbers do not show which.
        precision: "single" or "double"; by default that of the file.
        validate: if False, a drop with values that are not valid is kept, and fails when it is solved.

    Raises:
        ValueError: the file cannot be understood. The message names it, the cause and the remedy.
        OSError: it cannot be opened.

    Examples:
        >>> import tempfile
        >>> from capatorch.io import read_problem
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     torch.save(torch.randn(5, 3, 8, dtype=torch.complex128), f"{folder}/H.pt")
        ...     problem = read_problem(f"{folder}/H.pt", num_users=2, power="30 dBm", noise="10 mW")
        >>> len(problem), problem.num_users, problem.num_eavesdroppers, problem.power[0].item()
        (5, 2, 1, 1.0)
    """
    options = {name: value for name, value in locals().items() if name != "path"}
    drops = read_input(path, Options(**options))
    for doubt in drops.doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    for note in drops.notes:
        # Logged and not warned, since most such files are read rightly, and a warning can be set to raise.
        logging.getLogger("capatorch.io").warning("%s: %s", path, note)
    with naming(path):
        return drops.build(())


def read_input(path: FilePath, options: Options) -> Drops:
    suffix = check_suffix(path, INPUT_SUFFIXES)
    with naming(path), ExitStack() as files:
        if suffix not in TABLE_SUFFIXES:
            second = Path(options.eavesdroppers or "").suffix.lower()
            options.refuse(
                ("sheet",) if second in TABLE_SUFFIXES else ("decimal", "sheet"), f"a {suffix} file"
            )
            archive = files.enter_context(open_archive(path))
            if is_solution(archive):
                return _solved_before(archive, options)
        elif (sheets := read_sheets(path, options))[0].header:
            in_watts = options.coupling is not None or getattr(described_array(options), "in_watts", False)
            archive = read_columns(sheets[0], options, in_watts=in_watts)
            drops = read_drops(archive, {name: name for name in archive.variables}, options)
            drops.axes = None
            return drops
        else:
            archive = read_matrices(sheets, options)
        names, doubts = choose_variables(archive, options, files)
        drops = read_drops(archive, names, options)
        drops.doubts += doubts
        return drops


def _solved_before(archive: Archive, options: Options) -> Drops:
    reading = ("num_users", "eavesdroppers", "axes", "variables", "ignore")
    options.refuse((*ARRAY_SETTINGS, "coupling", *ANTENNAS, *RECEIVING, *reading), "a saved solution")
    problem = read_solution(archive).problem
    if options.precision is not None:
        problem = problem.to(PRECISIONS[options.precision])
    options.check_weights(problem.num_users)
    array = problem.links.array if isinstance(problem.links, Geometry) else None
    check_levels(changes := options.given(("power", "noise", "weights")), array)
    changes |= read_model(options, problem.threat, array)
    problem = problem.replace(**changes, validate=options.validate)
    for part in missing_parts(problem):
        raise ValueError(part.complaint)
    entries = problem.gram.shape[-1] ** 2
    return Drops(lambda index: problem[index] if index else problem, tuple(problem.batch_shape), entries)
