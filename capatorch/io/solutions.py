"""Save a solution with its problem, and load it back whole.

A change to the variables that an older release would misread needs a new `FORMAT_VERSION`, and a
sample in tests/io/samples. Every older version must stay readable.
"""

import itertools
import math
import tempfile
import warnings
from collections.abc import Iterable, Iterator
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
from capatorch.channels.links import ChannelMatrix, Geometry, Links
from capatorch.channels.scatterers import Scatterers
from capatorch.io import limits
from capatorch.io.formats import check_suffix, naming, open_archive
from capatorch.io.formats.base import Archive, Labels, Shape
from capatorch.io.formats.mat5 import write_mat
from capatorch.io.formats.numpy import write_npz
from capatorch.io.limits import FilePath
from capatorch.io.rates import HEADER, rate_rows
from capatorch.io.setups import Stored, array_variables, model_variables, read_array, read_model
from capatorch.io.tables import write_csv
from capatorch.problem import Problem
from capatorch.solution import Solution, Status

FORMAT = "capatorch solution"
FORMAT_VERSION = 2
OUTPUT_SUFFIXES = (".npz", ".mat", ".csv")

# The axes of each batched variable, apart from the batch: receivers N, users K, antennas M,
# scatterers L, noise streams A, all streams S, iterations T and coordinates 3.
AXES = {
    "gram": "NN",
    "power": "",
    "noise": "N",
    "weights": "K",
    "floors": "K",
    "circuit_power": "",
    "channels": "NM",
    "positions": "N3",
    "polarization": "N3",
    "scatterer_positions": "L3",
    "scatterer_amplitudes": "L",
    "history": "T",
    "objective_history": "T",
    "precoder": "MK",
    "artificial_noise_precoder": "MA",
    "given_precoder": "MS",
    "artificial_noise_coefficients": "NA",
    "artificial_noise_power": "",
    "value": "",
    "secrecy_rates": "K",
    "coefficients": "NK",
    "rates": "K",
    "leakage": "K",
    "user_power": "K",
    "wssr": "",
    "iterations": "",
    # Required and written last, so that a .mat file cut between two variables does not load.
    "status": "",
}
STREAMS = ("coefficients", "artificial_noise_coefficients", "given_precoder")
COMPLEX = ("gram", "channels", "scatterer_amplitudes", *STREAMS)
WHOLE = ("iterations", "status")
# Stored for other programs; a `Solution` computes them.
DERIVED = ("precoder", "artificial_noise_precoder", "secrecy_rates")
OPTIONAL = ("history", "objective_history", "artificial_noise_coefficients", "given_precoder")
SINCE_VERSION_2 = ("value", "artificial_noise_power")


def save_solution(solution: Solution, path: FilePath) -> None:
    """Write `solution` atomically: whole to an .npz or .mat file, or its rates to a .csv file.

    No code is stored. Of a `Custom` objective, the file keeps the values and the function's name.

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
    save_pieces([solution], tuple(solution.problem.batch_shape), path, Labels())


def save_pieces(pieces: Iterable[Solution], batch: Shape, path: FilePath, labels: Labels) -> None:
    """Write one solution of shape `batch` that comes in pieces, without ever holding all of it."""
    suffix = check_suffix(path, OUTPUT_SUFFIXES)
    if suffix == ".csv":
        write_csv(path, HEADER, rate_rows(pieces, labels))
        return
    remaining = iter(pieces)
    first = next(remaining)
    links = first.problem.links
    shared: Stored = {
        "format": FORMAT,
        "format_version": np.asarray(FORMAT_VERSION),
        "batch_shape": np.array(batch, dtype=np.int64),
        **(array_variables(links.array) if isinstance(links, Geometry) else {}),
        **model_variables(first.problem),
    }
    with_precoder = _check_sizes(first, math.prod(batch), suffix)
    arrays = (_arrays(piece, with_precoder) for piece in itertools.chain([first], remaining))
    with atomic_path(path) as draft, draft.open("wb") as file:
        whole = first.problem.batch_shape == batch
        batched = next(arrays).items() if whole else _joined(arrays, batch, draft.parent)
        if suffix == ".mat":
            batched = itertools.starmap(lambda name, values: (name, _to_matlab(values, len(batch))), batched)
        (write_mat if suffix == ".mat" else write_npz)(file, itertools.chain(shared.items(), batched))


def load_solution(path: FilePath, *, objective: objectives.Custom | None = None) -> Solution:
    """The solution in an .npz or .mat file that `save_solution` wrote, with its problem, on the CPU.

    Args:
        path: the file.
        objective: for a solution of a `Custom` objective, whose function no file holds. It loads whole
            without it, but scoring or solving its problem again needs it. `value` is computed anew.
    """
    with naming(path), open_archive(path) as archive:
        if not is_solution(archive):
            raise ValueError("not a saved solution; read_problem reads positions, channels and Gram matrices")
        solution = read_solution(archive)
    if objective is not None:
        if not isinstance(objective, objectives.Custom):
            raise TypeError(f"objective must be an objectives.Custom, not {objective!r:.60}")
        if not isinstance(stored := solution.problem.objective, objectives.Custom):
            raise ValueError(f"{path} holds its own objective, {stored!r}; for another, use evaluate")
        problem = solution.problem.replace(objective=objective, validate=False)
        spent = solution.power.sum(-1) + solution.artificial_noise_power
        value = problem.objective.value(solution.secrecy_rates, spent, problem.weights)
        solution.problem, solution.value = problem, value.where(solution.status != Status.FAILED, math.nan)
    return solution


def is_solution(archive: Archive) -> bool:
    variable = archive.variables.get("format")
    return variable is not None and variable.is_text and archive.text("format") == FORMAT


def read_solution(archive: Archive) -> Solution:
    try:
        _check_version(version := archive.scalar("format_version"))
        tensors = _read_tensors(archive)
        links = _links(archive, tensors)
        problem = Problem(tensors["gram"], tensors["power"], tensors["noise"], tensors["weights"], links)
        results = {name: tensors[name] for name in ("rates", "leakage", "wssr", "coefficients", *WHOLE)}
        results |= {name: tensors[name] for name in OPTIONAL if name in tensors}
        if version >= 2:
            problem = problem.replace(**read_model(archive, tensors), validate=False)
            results |= {name: tensors[name] for name in SINCE_VERSION_2}
        if not torch.isin(tensors["status"], torch.tensor(list(Status))).all():
            raise ValueError("status holds a value that this capatorch does not know")
        return Solution(**results, power=tensors["user_power"], problem=problem)
    except KeyError as error:
        raise ValueError(f"damaged or truncated solution: the variable {error} is missing") from None


def _check_version(version: float) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"format_version must be a whole number from 1, not {version}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, but this capatorch reads up to version {FORMAT_VERSION}; "
            "upgrade capatorch"
        )


def _arrays(solution: Solution, with_precoder: bool) -> dict[str, np.ndarray]:
    """The batched variables, in the order of `AXES`."""
    problem, links = solution.problem, solution.problem.links
    results = ("rates", "leakage", "secrecy_rates", "wssr", "coefficients", *OPTIONAL, *SINCE_VERSION_2)
    found = {name: getattr(solution, name) for name in (*results, *WHOLE)} | {"user_power": solution.power}
    found |= {name: getattr(problem, name) for name in ("gram", "power", "noise", "weights")}
    found |= {name: getattr(problem.objective, name) for name in problem.objective._batched}
    if isinstance(links, ChannelMatrix):
        found["channels"] = links.values
    elif isinstance(links, Geometry):
        exact = links.exact()
        found |= {"positions": exact.positions, "polarization": links.polarization}
        if exact.scatterers is not None:
            found["scatterer_positions"] = exact.scatterers.positions
            found["scatterer_amplitudes"] = exact.scatterers.amplitudes
    with torch.no_grad():
        if with_precoder:
            found["precoder"] = solution.precoder()
        if not solution.artificial_noise_coefficients.shape[-1]:
            del found["artificial_noise_coefficients"]
        elif with_precoder:
            found["artificial_noise_precoder"] = solution.artificial_noise_precoder()
    return {name: found[name].numpy(force=True) for name in AXES if found.get(name) is not None}


def _check_sizes(piece: Solution, count: int, suffix: str) -> bool:
    """Refuse `count` drops like those of `piece` if they could not be loaded. Say if a precoder fits too."""
    problem, arrays = piece.problem, _arrays(piece, with_precoder=False)
    sizes = {
        name: count * math.prod(values.shape[len(problem.batch_shape) :]) for name, values in arrays.items()
    }
    total = sum(size for name, size in sizes.items() if name not in DERIVED)
    check_limit(
        "numbers in the solution", total, limits.MAX_NUMBERS, "Save it in slices, or its rates as .csv."
    )
    streams = problem.num_users + piece.artificial_noise_coefficients.shape[-1]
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


def _read_tensors(archive: Archive) -> dict[str, Tensor]:
    lengths = archive.numbers("batch_shape").ravel() if archive.variables["batch_shape"].size <= 32 else None
    if lengths is None or lengths.dtype.kind == "c" or not np.all((lengths >= 0) & (lengths < np.inf)):
        raise ValueError("damaged solution: batch_shape is not a shape")
    batch = tuple(map(int, lengths))
    sizes = {"3": 3}
    names = [name for name in AXES if name in archive.variables and name not in DERIVED]
    shapes = {name: _sample_shape(archive, name, batch, sizes) for name in names}
    check_size(batch, shapes["gram"][0])
    if "S" in sizes and sizes["S"] != sizes["K"] + sizes.get("A", 0):
        raise ValueError("damaged solution: its numbers of streams do not agree")
    if not 1 <= shapes["weights"][0] <= shapes["gram"][0]:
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


def _links(archive: Archive, tensors: dict[str, Tensor]) -> Links | None:
    if "channels" in tensors:
        return ChannelMatrix(tensors["channels"])
    if "positions" not in tensors:
        return None
    scatterers = None
    if "scatterer_positions" in tensors:
        scatterers = Scatterers(tensors["scatterer_positions"], tensors["scatterer_amplitudes"])
    geometry = Geometry(read_array(archive), tensors["positions"], tensors.get("polarization"), scatterers)
    return geometry.map(move_like(tensors["power"]))
