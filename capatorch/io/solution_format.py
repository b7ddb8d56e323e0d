"""The variables of a saved solution, and how every version of them is read.

A change to the variables that an older release would misread needs a new `FORMAT_VERSION`, and a
sample in tests/io/samples. Every older version must stay readable.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from capatorch._utils.arguments import to_tensor
from capatorch._utils.batching import move_like
from capatorch._utils.limits import check_size
from capatorch.channels.links import ChannelMatrix, Geometry, Links
from capatorch.channels.receiving import Receiving
from capatorch.channels.scatterers import Scatterers
from capatorch.io.formats.base import Archive
from capatorch.io.report import Rates
from capatorch.io.setups import COUNTS, read_counts, read_model
from capatorch.io.stored_arrays import ROLES, read_array, read_coupling
from capatorch.problem import Problem
from capatorch.solution import Solution, Status
from capatorch.transmission import Sources, num_panels

FORMAT = "capatorch solution"
FORMAT_VERSION = 3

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
SINCE_VERSION_2 = ("value", "artificial_noise_power")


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
        problem = Problem(tensors["gram"], *levels, links, **counts)  # type: ignore[arg-type, call-arg]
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
        receiving = Receiving(tensors["weights"].shape[-1], *arrays, *antennas)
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
