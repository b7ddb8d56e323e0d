"""Save a solution with its problem, and load it back whole.

A change to the variables that an older release would misread needs a new `FORMAT_VERSION`, and a
sample in tests/io/samples. Every older version must stay readable.
"""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.arguments import to_tensor
from capatorch._utils.atomic import atomic_path
from capatorch._utils.limits import check_limit
from capatorch.channels.array import FiniteArray
from capatorch.channels.links import ChannelMatrix, Geometry, Links
from capatorch.channels.scatterers import Scatterers
from capatorch.io.archive import Archive
from capatorch.io.errors import naming
from capatorch.io.formats import OUTPUT_SUFFIXES, check_suffix, open_archive
from capatorch.io.limits import MAX_NUMBERS, FilePath
from capatorch.io.matlab import write_mat
from capatorch.io.npz import write_npz
from capatorch.io.options import Labels
from capatorch.io.rates import write_rates
from capatorch.io.transmitters import array_variables, read_array
from capatorch.problem import Problem, check_size
from capatorch.solution import Solution, Status

FORMAT = "capatorch solution"
FORMAT_VERSION = 1

# The axes of each batched variable, apart from the batch: receivers N, users K, antennas M,
# scatterers L, iterations T and coordinates 3.
AXES = {
    "gram": "NN",
    "power": "",
    "noise": "N",
    "weights": "K",
    "channels": "NM",
    "positions": "N3",
    "polarization": "N3",
    "scatterer_positions": "L3",
    "scatterer_amplitudes": "L",
    "history": "T",
    "objective_history": "T",
    "precoder": "MK",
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
COMPLEX = ("gram", "channels", "scatterer_amplitudes", "coefficients")
WHOLE = ("iterations", "status")
# Stored for other programs; a `Solution` computes them.
DERIVED = ("precoder", "secrecy_rates")


def save_solution(solution: Solution, path: FilePath) -> None:
    """Write `solution` atomically: whole to an .npz or .mat file, or its rates to a .csv file."""
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}")
    suffix = check_suffix(path, OUTPUT_SUFFIXES)
    if suffix == ".csv":
        write_rates(solution, path, Labels())
        return
    links, batch = solution.problem.links, solution.problem.batch_shape
    variables: dict[str, np.ndarray | str] = {
        "format": FORMAT,
        "format_version": np.asarray(FORMAT_VERSION),
        "batch_shape": np.array(batch, dtype=np.int64),
        **(array_variables(links.array) if isinstance(links, Geometry) else {}),
    }
    tensors = _tensors(solution)
    for name in filter(tensors.__contains__, AXES):
        values = tensors[name].numpy(force=True)
        variables[name] = _to_matlab(values, len(batch)) if suffix == ".mat" else values
    with atomic_path(path) as draft:
        (write_mat if suffix == ".mat" else write_npz)(draft, variables)


def load_solution(path: FilePath) -> Solution:
    """The solution in an .npz or .mat file that `save_solution` wrote, with its problem, on the CPU."""
    with naming(path):
        archive = open_archive(path)
        if not is_solution(archive):
            raise ValueError("not a saved solution; read_problem reads positions, channels and Gram matrices")
        return read_solution(archive)


def is_solution(archive: Archive) -> bool:
    header = archive.headers.get("format")
    return header is not None and header.kind == "text" and archive.text("format") == FORMAT


def read_solution(archive: Archive) -> Solution:
    try:
        _check_version(archive.scalar("format_version"))
        tensors = _read_tensors(archive)
        problem = Problem(
            tensors["gram"], tensors["power"], tensors["noise"], tensors["weights"], _links(archive, tensors)
        )
        if not torch.isin(tensors["status"], torch.tensor(list(Status))).all():
            raise ValueError("status holds a value that this capatorch does not know")
        return Solution(
            **{name: tensors[name] for name in ("rates", "leakage", "wssr", "coefficients", *WHOLE)},
            power=tensors["user_power"],
            problem=problem,
            history=tensors.get("history"),
            objective_history=tensors.get("objective_history"),
        )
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


def _tensors(solution: Solution) -> dict[str, Tensor]:
    problem, links = solution.problem, solution.problem.links
    results = ("rates", "leakage", "secrecy_rates", "wssr", "coefficients", "history", "objective_history")
    found = {name: getattr(solution, name) for name in (*results, *WHOLE)} | {"user_power": solution.power}
    found |= {name: getattr(problem, name) for name in ("gram", "power", "noise", "weights")}
    if isinstance(links, ChannelMatrix):
        found["channels"] = links.values
    elif isinstance(links, Geometry):
        found |= {"positions": links.positions, "polarization": links.polarization}
        if links.scatterers is not None:
            found["scatterer_positions"] = links.scatterers.positions
            found["scatterer_amplitudes"] = links.scatterers.amplitudes
    tensors = {name: value for name, value in found.items() if value is not None}
    total = sum(value.numel() for name, value in tensors.items() if name not in DERIVED)
    check_limit("numbers in the solution", total, MAX_NUMBERS, "Save it in slices, or its rates as .csv.")
    if ports := _num_ports(links):
        if solution.rates.numel() * ports <= MAX_NUMBERS:
            with torch.no_grad():
                tensors["precoder"] = solution.precoder()
        else:
            warnings.warn("the precoder is too large to store; precoder() computes it again", stacklevel=3)
    return tensors


def _num_ports(links: Links | None) -> int:
    if isinstance(links, ChannelMatrix):
        return links.values.shape[-1]
    return links.array.num_ports if links and isinstance(links.array, FiniteArray) else 0


def _to_matlab(values: np.ndarray, batch_axes: int) -> np.ndarray:
    """Batch axes last. A vector is a row if it runs over drops, and otherwise a column."""
    moved = values.transpose(*range(batch_axes, values.ndim), *range(batch_axes))
    if moved.ndim == 1:
        return moved[None] if batch_axes else moved[:, None]
    return moved


def _read_tensors(archive: Archive) -> dict[str, Tensor]:
    lengths = archive.numbers("batch_shape").ravel() if archive.headers["batch_shape"].size <= 32 else None
    if lengths is None or lengths.dtype.kind == "c" or not np.all((lengths >= 0) & (lengths < np.inf)):
        raise ValueError("damaged solution: batch_shape is not a shape")
    batch = tuple(map(int, lengths))
    sizes = {"3": 3}
    names = [name for name in AXES if name in archive.headers and name not in DERIVED]
    shapes = {name: _sample_shape(archive, name, batch, sizes) for name in names}
    check_size(batch, shapes["gram"][0])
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
    return {name: values.to(dtypes.get(name, real)) for name, values in tensors.items()}


def _sample_shape(
    archive: Archive, name: str, batch: tuple[int, ...], sizes: dict[str, int]
) -> tuple[int, ...]:
    """The variable's shape without the batch, checked against the `sizes` that earlier variables had."""
    stored, letters = archive.shape(name), AXES[name]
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
    return Geometry(read_array(archive), tensors["positions"], tensors.get("polarization"), scatterers)
