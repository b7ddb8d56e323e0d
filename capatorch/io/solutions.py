"""Save a solution with its problem, and load it back whole.

A change to the variables that an older release would misread needs a new `FORMAT_VERSION`, and a
sample in tests/io/samples. Every older version must stay readable.
"""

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
from torch import Tensor

from capatorch import objectives
from capatorch._utils.arguments import to_tensor
from capatorch._utils.atomic import atomic_path
from capatorch._utils.batching import move_like
from capatorch._utils.limits import check_limit, check_size
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.links import ChannelMatrix, Geometry, Links
from capatorch.channels.receiving import Receiving
from capatorch.channels.scatterers import Scatterers
from capatorch.constraints import Constraint
from capatorch.draws import Uncertainty
from capatorch.io import limits
from capatorch.io.formats import check_suffix, naming, open_archive
from capatorch.io.formats.base import Archive, Labels, Shape
from capatorch.io.formats.mat5 import write_mat
from capatorch.io.formats.numpy import write_npz
from capatorch.io.limits import FilePath
from capatorch.io.missing import missing_parts
from capatorch.io.report import Rates, Report, rate_table
from capatorch.io.setups import COUNTS, model_tensors, model_variables, read_counts, read_model
from capatorch.io.stored_arrays import ROLES, Stored, array_variables, read_array, read_coupling
from capatorch.io.tables import write_csv
from capatorch.problem import Problem
from capatorch.solution import Solution, Status
from capatorch.threat import Threat
from capatorch.transmission import Sources, num_panels

FORMAT = "capatorch solution"
FORMAT_VERSION = 3
OUTPUT_SUFFIXES = (".npz", ".mat", ".csv")

# The axes of each batched variable, apart from the batch: rows of channels N, receivers P, users K, their
# streams D, noise streams A, all streams S, antennas M, scatterers L, further sources E, antennas or all
# sources J, iterations T and coordinates 3.
AXES = {
    "gram": "NN",
    "power": "",
    "noise": "N",
    "weights": "K",
    "floors": "K",
    "circuit_power": "",
    "channels": "NM",
    "positions": "P3",
    "polarization": "P3",
    "source_positions": "E3",
    "source_polarization": "E3",
    "scatterer_positions": "L3",
    "scatterer_amplitudes": "L",
    "history": "T",
    "objective_history": "T",
    "given_precoder": "JS",
    "artificial_noise_coefficients": "NA",
    "artificial_noise_power": "",
    "value": "",
    "coefficients": "ND",
    "rates": "K",
    "leakage": "K",
    "user_power": "K",
    "wssr": "",
    "iterations": "",
    "status": "",
}
STREAMS = ("coefficients", "artificial_noise_coefficients", "given_precoder")
COMPLEX = ("gram", "channels", "scatterer_amplitudes", *STREAMS)
WHOLE = ("iterations", "status")
# Under uncertainty these are stored as estimated_rates and so on, lest they pass for what is delivered.
ESTIMATED = Rates._fields
OPTIONAL = ("history", "objective_history", "artificial_noise_coefficients", "given_precoder")
SETTINGS = {"floors", "circuit_power"}
SINCE_VERSION_2 = ("value", "artificial_noise_power")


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


def is_solution(archive: Archive) -> bool:
    variable = archive.variables.get("format")
    return variable is not None and variable.is_text and archive.text("format") == FORMAT


def read_solution(archive: Archive) -> Solution:
    try:
        version = _checked_version(archive.scalar("format_version"))
        if "uncertainty" in archive.variables:
            archive.variables |= {name: archive.variables[f"estimated_{name}"] for name in ESTIMATED}
        counts = read_counts(archive) if version >= 3 else dict.fromkeys(COUNTS, 1)
        tensors = _read_tensors(archive, counts)
        links, sources = _links(archive, tensors, counts)
        levels = (tensors[name] for name in ("power", "noise", "weights"))
        problem = Problem(tensors["gram"], *levels, links, **counts)  # type: ignore[arg-type, misc, call-arg]
        results = {name: tensors[name] for name in ("rates", "leakage", "wssr", "coefficients", *WHOLE)}
        results |= {name: tensors[name] for name in OPTIONAL if name in tensors}
        if version >= 2:
            problem = problem.replace(**read_model(archive, tensors, version), validate=False)
            results |= {name: tensors[name] for name in SINCE_VERSION_2}
        if not torch.isin(tensors["status"], torch.tensor(list(Status))).all():
            raise ValueError("status holds a value that this capatorch does not know")
        _check_currents(problem, tensors.get("given_precoder"), sources)
        return Solution(**results, power=tensors["user_power"], problem=problem, sources=sources)
    except KeyError as error:
        raise ValueError(f"damaged or truncated solution: the variable {error} is missing") from None


def _checked_version(version: float) -> int:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"format_version must be a whole number from 1, not {version}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, but this capatorch reads up to version {FORMAT_VERSION}; "
            "upgrade capatorch"
        )
    return version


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


def _read_tensors(archive: Archive, counts: dict[str, int]) -> dict[str, Tensor]:
    lengths = archive.numbers("batch_shape").ravel() if archive.variables["batch_shape"].size <= 32 else None
    if lengths is None or lengths.dtype.kind == "c" or not np.all((lengths >= 0) & (lengths < np.inf)):
        raise ValueError("damaged solution: batch_shape is not a shape")
    batch = tuple(map(int, lengths))
    sizes = {"3": 3}
    names = [name for name in AXES if name in archive.variables]
    for name in ("gram", "weights", "coefficients"):
        archive.header(name)
    shapes = {name: _sample_shape(archive, name, batch, sizes) for name in names}
    check_size(batch, shapes["gram"][0])
    if sizes["D"] != sizes["K"] * counts["streams"] or sizes.get("S") not in (
        None,
        sizes["D"] + sizes.get("A", 0),
    ):
        raise ValueError("damaged solution: its numbers of streams do not agree")
    others, spare = divmod(sizes["N"] - sizes["K"] * counts["user_antennas"], counts["eavesdropper_antennas"])
    if not sizes["K"] or others < 0 or spare or sizes.get("P") not in (None, sizes["K"] + others):
        raise ValueError("damaged solution: its numbers of users and receivers do not agree")
    archive.check_total(names)

    tensors = {}
    for name, shape in shapes.items():
        values = archive.numbers(name)
        if archive.drops_last:
            rank = len(shape) + len(batch)
            values = values.reshape(shape + batch).transpose(*range(len(shape), rank), *range(len(shape)))
        tensors[name] = to_tensor(name, values, allow_complex=name in COMPLEX)
    # MATLAB stores a complex array as real when its imaginary part is zero.
    real = tensors["gram"].dtype.to_real()
    dtypes = dict.fromkeys(COMPLEX, real.to_complex()) | dict.fromkeys(WHOLE, torch.int64)
    # Far from the origin, a single-precision problem keeps its positions in double.
    dtypes |= {name: values.dtype for name, values in tensors.items() if name.endswith("positions")}
    return {name: values.to(dtypes.get(name, real)) for name, values in tensors.items()}


def _sample_shape(
    archive: Archive, name: str, batch: tuple[int, ...], sizes: dict[str, int]
) -> tuple[int, ...]:
    """The variable's shape without the batch, checked against the `sizes` that earlier variables had."""
    stored, letters = archive.header(name).shape, AXES[name]
    padded = stored + (1,) * len(letters)
    own = padded[: len(letters)] if archive.drops_last else padded[len(batch) :][: len(letters)]
    shape = tuple(sizes.setdefault(letter, length) for letter, length in zip(letters, own, strict=False))
    # MATLAB adds and removes axes of length 1.
    fits = math.prod(stored) == math.prod(shape + batch) if archive.drops_last else stored == batch + shape
    if not fits or shape != own or len(shape) != len(letters):
        raise ValueError(f"damaged solution: {name} has shape {list(stored)}, which does not fit the rest")
    return shape


def _links(
    archive: Archive, tensors: dict[str, Tensor], counts: dict[str, int]
) -> tuple[Links | None, Sources | None]:
    if "channels" in tensors:
        return ChannelMatrix(tensors["channels"], read_coupling(archive)), None
    if "positions" not in tensors:
        return None, None
    array, move = read_array(archive), move_like(tensors["power"])
    scatterers = receiving = sources = None
    if "scatterer_positions" in tensors:
        scatterers = Scatterers(tensors["scatterer_positions"], tensors["scatterer_amplitudes"])
    arrays: Any = [
        read_array(archive, role) if f"{role}array" in archive.variables else None for role in ROLES
    ]
    antennas = [counts[f"{role}antennas"] for role in ROLES]
    if arrays != [None, None] or antennas != [1, 1]:
        receiving = Receiving(tensors["weights"].shape[-1], *arrays, *antennas)  # type: ignore[call-arg]
    if "sources_by_panel" in archive.variables:
        extra = None
        if "source_positions" in tensors:
            extra = Geometry(
                array, tensors["source_positions"], tensors.get("source_polarization"), scatterers
            )
        sources = Sources(extra, bool(archive.scalar("sources_by_panel"))).map(move)
    geometry = Geometry(
        array, tensors["positions"], tensors.get("polarization"), scatterers, receiving=receiving
    )
    return geometry.map(move), sources


def _check_currents(problem: Problem, given: Tensor | None, sources: Sources | None) -> None:
    rows = problem._num_ports or problem.gram.shape[-1]
    if sources is not None:
        rows = problem.gram.shape[-1] + (0 if sources.extra is None else sources.extra.num_rows)
        rows *= num_panels(problem.links) if sources.by_panel else 1
    if (sources is not None and given is None) or (given is not None and given.shape[-2] != rows):
        raise ValueError("damaged solution: given_precoder does not fit the array")
