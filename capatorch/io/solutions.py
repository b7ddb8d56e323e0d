"""Save a solution with its problem, and load it back whole."""

import itertools
import math
import tempfile
import warnings
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch

from capatorch import objectives
from capatorch._utils.atomic import atomic_path
from capatorch._utils.limits import check_limit
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.links import ChannelMatrix, Geometry, Links
from capatorch.constraints import Constraint
from capatorch.draws import Uncertainty
from capatorch.io import limits
from capatorch.io.formats import check_suffix, naming, open_archive
from capatorch.io.formats.base import Labels, Shape
from capatorch.io.formats.mat5 import write_mat
from capatorch.io.formats.numpy import write_npz
from capatorch.io.limits import FilePath
from capatorch.io.missing import missing_parts
from capatorch.io.report import Report, rate_table
from capatorch.io.setups import model_tensors, model_variables
from capatorch.io.solution_format import (
    AXES,
    ESTIMATED,
    FORMAT,
    FORMAT_VERSION,
    OPTIONAL,
    SINCE_VERSION_2,
    WHOLE,
    is_solution,
    read_solution,
)
from capatorch.io.stored_arrays import Stored, array_variables
from capatorch.io.tables import write_csv
from capatorch.problem import Problem
from capatorch.solution import Solution, Status
from capatorch.threat import Threat

OUTPUT_SUFFIXES = (".npz", ".mat", ".csv")
# The tensors of the built-in objectives.
SETTINGS = {"floors", "circuit_power"}


def save_solution(solution: Solution, path: FilePath, *, num_draws: int | None = None, seed: int = 0) -> None:
    """Write `solution` atomically: whole to an .npz or .mat file, or its rates to a .csv file.

    No code is stored. Of a function or a class of your own in the model, the file keeps the name.

    Args:
        solution: with any batch shape.
        path: the file.
        num_draws: under uncertainty, the fresh truths on which the file gives what is delivered; by default
            1,000, or more for a small outage.
        seed: of those truths.

    Examples:
        >>> import tempfile
        >>> from capatorch.io import load_solution, save_solution
        >>> solution = ct.RZF()(ct.FadingScenario().sample(4))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_solution(solution, f"{folder}/solution.mat")
        ...     loaded = load_solution(f"{folder}/solution.mat")
        >>> torch.allclose(loaded.precoder(), solution.precoder())
        True
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}")
    save_pieces([Report(solution, num_draws, seed)], tuple(solution.problem.batch_shape), path, Labels())


def save_pieces(pieces: Iterable[Report], batch: Shape, path: FilePath, labels: Labels) -> None:
    """Write one solution of shape `batch` that comes in pieces, without ever holding all of it."""
    suffix = check_suffix(path, OUTPUT_SUFFIXES)
    if suffix == ".csv":
        write_csv(path, *rate_table(pieces, labels))
        return
    remaining = iter(pieces)
    first = next(remaining)
    problem, sources = first.solution.problem, first.solution.sources
    shared: Stored = {
        "format": FORMAT,
        "format_version": np.asarray(FORMAT_VERSION),
        "batch_shape": np.array(batch, dtype=np.int64),
        **array_variables(problem.links),
        **model_variables(problem),
        **({} if sources is None else {"sources_by_panel": np.asarray(sources.by_panel)}),
    }
    common = _common_tensors(problem)
    shared |= {name: _to_matlab(values, 0) if suffix == ".mat" else values for name, values in common.items()}
    check_limit("variables", len(shared) + len(model_tensors(problem)) + 2 * len(AXES), limits.MAX_VARIABLES)
    with_precoder = _check_sizes(first.solution, common, math.prod(batch), suffix)
    arrays = (
        _derived(piece, with_precoder) | _arrays(piece.solution, common)
        for piece in itertools.chain([first], remaining)
    )
    with atomic_path(path) as draft, draft.open("wb") as file:
        whole = problem.batch_shape == batch
        batched = next(arrays).items() if whole else _joined(arrays, batch, draft.parent)
        if suffix == ".mat":
            batched = itertools.starmap(lambda name, values: (name, _to_matlab(values, len(batch))), batched)
        (write_mat if suffix == ".mat" else write_npz)(file, itertools.chain(shared.items(), batched))


def load_solution(
    path: FilePath,
    *,
    objective: objectives.Objective | None = None,
    constraints: Sequence[Constraint] | None = None,
    uncertainty: Uncertainty | None = None,
    threat: Threat | None = None,
) -> Solution:
    """The solution in an .npz or .mat file that `save_solution` wrote, with its problem, on the CPU.

    No file holds code. A solution whose model had a function or a class of your own loads whole, but
    whatever would run that code needs it again, from one of these keywords.

    Args:
        path: the file.
        objective: `value` is computed anew with it.
        constraints: all of them, in their order.
        uncertainty: for `delivered`.
        threat: for `evaluate` and `delivered`.
    """
    with naming(path), open_archive(path) as archive:
        if not is_solution(archive):
            raise ValueError("not a saved solution; read_problem reads positions, channels and Gram matrices")
        solution = read_solution(archive)
    parts = {"objective": objective, "constraints": constraints, "uncertainty": uncertainty, "threat": threat}
    given: dict[str, Any] = {name: part for name, part in parts.items() if part is not None}
    for name in given.keys() - {part.option for part in missing_parts(solution.problem)}:
        stored = getattr(solution.problem, name)
        raise ValueError(f"{path} holds its own {name}, {stored!r:.200}; for another, use evaluate")
    if given:
        count = len(solution.problem.constraints)
        solution.problem = solution.problem.replace(**given, validate=False)
        if len(solution.problem.constraints) != count:
            raise ValueError(f"{path} was solved under {count} constraints; pass all of them, in their order")
    if objective is not None:
        problem, spent = solution.problem, solution.power.sum(-1) + solution.artificial_noise_power
        value = problem.objective.value(solution.secrecy_rates, spent, problem.weights)
        solution.value = value.where(solution.status != Status.FAILED, math.nan)
    return solution


def _common_tensors(problem: Problem) -> dict[str, np.ndarray]:
    """The model's tensors that were only broadcast over the drops, such as one large covariance."""
    batch, common = problem.batch_shape, {}
    for name, values in model_tensors(problem).items():
        if batch.numel() > 1 and all(n == 1 or values.stride(axis) == 0 for axis, n in enumerate(batch)):
            common[name] = values[(0,) * len(batch)].numpy(force=True)
    return common


def _arrays(solution: Solution, common: Container[str]) -> dict[str, np.ndarray]:
    """The batched variables that are loaded again."""
    problem, links = solution.problem, solution.problem.links
    results = ("rates", "leakage", "wssr", "coefficients", *OPTIONAL, *SINCE_VERSION_2)
    found = {name: getattr(solution, name) for name in (*results, *WHOLE)} | {"user_power": solution.power}
    found |= {name: getattr(problem, name) for name in ("gram", "power", "noise", "weights")}
    found |= {name: getattr(problem.objective, name) for name in problem.objective.batched.keys() & SETTINGS}
    if isinstance(links, ChannelMatrix):
        found["channels"] = links.values
    elif isinstance(links, Geometry):
        exact = links.exact()
        found |= {"positions": exact.positions, "polarization": links.polarization}
        if exact.scatterers is not None:
            found["scatterer_positions"] = exact.scatterers.positions
            found["scatterer_amplitudes"] = exact.scatterers.amplitudes
    if solution.sources is not None and (extra := solution.sources.extra) is not None:
        found |= {"source_positions": extra.exact().positions, "source_polarization": extra.polarization}
    if not solution.artificial_noise_coefficients.shape[-1]:
        del found["artificial_noise_coefficients"]
    tensors = {name: values for name, values in model_tensors(problem).items() if name not in common}
    # In the order of `AXES`, whose last is required, so that a .mat file cut between variables does not load.
    tensors |= {_stored_name(name, problem): found[name] for name in AXES if found.get(name) is not None}
    return {name: values.numpy(force=True) for name, values in tensors.items()}


@torch.no_grad()
def _derived(report: Report, with_precoder: bool) -> dict[str, np.ndarray]:
    """The batched variables that are stored only for other programs, since a `Solution` computes them."""
    solution, problem = report.solution, report.solution.problem
    found = {_stored_name("secrecy_rates", problem): solution.secrecy_rates}
    if not missing_parts(problem):
        found |= report.totals
        if problem.uncertainty is not None:
            found |= {f"delivered_{name}": values for name, values in report.rates._asdict().items()}
    if problem.user_antennas > 1:
        found["receive_filters"] = solution.receive_filters()
    if with_precoder:
        found["precoder"] = solution.precoder()
        if solution.artificial_noise_coefficients.shape[-1]:
            found["artificial_noise_precoder"] = solution.artificial_noise_precoder()
        if _has_antenna_currents(problem.links):
            found["antenna_currents"] = solution.antenna_currents()
    found.pop("estimated_wssr", None)
    return {name: values.numpy(force=True) for name, values in found.items()}


def _has_antenna_currents(links: Links | None) -> bool:
    """Whether they differ from the precoder, which with a coupling is in √W."""
    if isinstance(links, Geometry):
        return isinstance(links.array, DiscreteArray) and links.array.in_watts
    return links is not None and links.coupling is not None


def _stored_name(name: str, problem: Problem) -> str:
    return f"estimated_{name}" if problem.uncertainty is not None and name in ESTIMATED else name


def _check_sizes(piece: Solution, common: dict[str, np.ndarray], count: int, suffix: str) -> bool:
    """Refuse `count` drops like those of `piece` if they could not be loaded. Say if a precoder fits too."""
    problem, arrays = piece.problem, _arrays(piece, common)
    sizes = {
        name: count * math.prod(values.shape[len(problem.batch_shape) :]) for name, values in arrays.items()
    }
    total = sum(sizes.values()) + sum(values.size for values in common.values())
    check_limit(
        "numbers in the solution", total, limits.MAX_NUMBERS, "Save it in slices, or its rates as .csv."
    )
    streams = problem.num_user_streams + piece.artificial_noise_coefficients.shape[-1]
    ports = problem._num_ports or 0
    if count * streams * ports > limits.MAX_NUMBERS:
        warnings.warn("the precoder is too large to store; precoder() computes it again", stacklevel=4)
        ports = 0
    if suffix == ".mat":
        precoder = count * streams * ports * problem.dtype.itemsize
        largest = max(precoder, *(sizes[name] * arrays[name].itemsize for name in sizes))
        check_limit("bytes in a variable", largest, limits.MAX_MAT_VARIABLE_BYTES, "Save as .npz instead.")
    return ports > 0


def _joined(
    pieces: Iterable[dict[str, np.ndarray]], batch: Shape, folder: Path
) -> Iterator[tuple[str, np.ndarray]]:
    """Each variable of flat `pieces` in turn, whole. Until its turn it waits on the disk."""
    with ExitStack() as files:
        spools: dict[str, Any] = {}
        forms: dict[str, tuple[Shape, np.dtype]] = {}
        for piece in pieces:
            own = {name: (values.shape[1:], values.dtype) for name, values in piece.items()}
            if not forms:
                forms = own
                spools = {name: files.enter_context(tempfile.TemporaryFile(dir=folder)) for name in piece}
            if own != forms:
                raise ValueError(
                    "the solver's answers differ in shape from piece to piece; save them as .csv"
                )
            for name, values in piece.items():
                spools[name].write(values.tobytes())
        for name, (shape, dtype) in forms.items():
            with spools[name] as spool:
                spool.seek(0)
                yield name, np.fromfile(spool, dtype).reshape(batch + shape)


def _to_matlab(values: np.ndarray, batch_axes: int) -> np.ndarray:
    """Batch axes last. A vector is a row if it runs over drops, and otherwise a column."""
    moved = values.transpose(*range(batch_axes, values.ndim), *range(batch_axes))
    if moved.ndim == 1:
        return moved[None] if batch_axes else moved[:, None]
    return moved
