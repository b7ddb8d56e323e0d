"""The numbers, tables and figure of the comparison at equal watts."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from capatorch._utils.atomic import atomic_path
from capatorch.experiments.output import markdown_table, replacing_results, write_text
from capatorch.experiments.statistics import half_width
from capatorch.io.tables import write_csv


class WattsResult(NamedTuple):
    """`samples` has [V, num_drops] for each quantity, over the resistances, the spacings or one point."""

    resistances: list[float]
    copper: float
    spacings: list[float]
    receiver_error: float
    antenna_error: float
    samples: dict[str, np.ndarray]

    def mean(self, name: str, index: int = 0) -> float:
        return float(self.samples[name][index].mean())

    def material(self, resistance: float) -> str:
        return f"copper, {resistance:.3g} Ω" if resistance == self.copper else f"{resistance:g} Ω"


def write_watts(folder: Path, result: WattsResult, config: dict[str, Any]) -> None:
    with replacing_results(folder, config, {"device": "cpu"}) as draft:
        header = "quantity", "surface_resistance", "spacing", "mean", "low", "high"
        write_csv(draft / "wssr.csv", header, _rows(result))
        write_text(draft / "watts.md", f"{_gain_table(result)}\n{_sensitivity_table(result)}")
    style: Any = {"font.size": 9, "pdf.fonttype": 42}
    with matplotlib.rc_context(style):
        figure = Figure((7, 3.4), layout="constrained")
        _draw(result, *figure.subplots(1, 2, sharey=True))
        for suffix in ("png", "pdf"):
            with atomic_path(folder / f"figure.{suffix}") as draft:
                figure.savefig(draft, dpi=200)


def _rows(result: WattsResult) -> Iterator[tuple[Any, ...]]:
    for name, samples in result.samples.items():
        points: list[tuple[float | str, float | str]]
        if name.startswith("grid"):
            resistance = result.copper if "copper" in name else result.resistances[-1]
            points = [(resistance, spacing) for spacing in result.spacings]
        elif "equal current" in name or "uncoupled" in name:
            points = [(result.copper if "uncoupled" in name else "", "")]
        else:
            points = [(resistance, "") for resistance in result.resistances]
        for point, mean, half in zip(points, samples.mean(-1), half_width(samples), strict=True):
            yield name, *point, mean, mean - half, mean + half


def _gain_table(result: WattsResult) -> str:
    aperture, array = (
        1e3 * result.mean(f"{kind}, radiated at equal current") for kind in ("aperture", "array")
    )
    cases = [
        (
            f"Equal current, as in the paper: they radiate {aperture:.3g} and {array:.3g} mW",
            ", equal current",
            0,
        ),
        ("Equal watts, designed without coupling (copper)", ", uncoupled design", 0),
        *(
            (f"Equal watts, designed with coupling ({result.material(resistance)})", "", index)
            for index, resistance in enumerate(result.resistances)
        ),
    ]
    rows = []
    for label, suffix, index in cases:
        ours, theirs = result.mean(f"aperture{suffix}", index), result.mean(f"array{suffix}", index)
        gain = f"{100 * (ours / theirs - 1):.0f} %".replace("-", "−") if theirs else "none"
        rows.append((label, f"{ours:.2f}", f"{theirs:.2f}", gain))
    return markdown_table(("Compared at", "Aperture (bit/s/Hz)", "λ/2 array (bit/s/Hz)", "Gain"), rows)


def _sensitivity_table(result: WattsResult) -> str:
    header = (
        "Surface resistance",
        "The aperture's squared current (mA²)",
        "Aperture",
        f"With receivers {100 * result.receiver_error:g} cm off",
        "λ/4 array",
        f"With antennas {1e3 * result.antenna_error:g} mm off",
    )
    rates = "aperture", "aperture, receivers misplaced", "dense array", "dense array, antennas misplaced"
    rows = [
        (
            result.material(resistance),
            f"{1e6 * result.mean('aperture, squared current', index):,.0f}",
            *(f"{result.mean(name, index):.2f}" for name in rates),
        )
        for index, resistance in enumerate(result.resistances)
    ]
    return markdown_table(header, rows)


def _draw(result: WattsResult, left: Axes, right: Axes) -> None:
    def curve(ax: Axes, values: list[float], name: str, style: str, label: str) -> None:
        samples = result.samples[name]
        ax.errorbar(values, samples.mean(-1), half_width(samples), fmt=style, label=label, capsize=2, ms=4)

    curve(left, result.resistances, "aperture", "C0o-", "Aperture")
    curve(left, result.resistances, "dense array", "C2^-", "λ/4 array")
    curve(left, result.resistances, "array", "C1s-", "λ/2 array")
    left.axhline(result.mean("aperture, equal current"), color="C0", ls=":", label="Aperture, equal current")
    left.set(xscale="log", xlabel="Surface resistance (Ω)", ylabel="WSSR at equal watts (bit/s/Hz)")
    materials = ("grid, copper", result.copper, "C3"), ("grid, lossy", result.resistances[-1], "C4")
    for name, resistance, colour in materials:
        curve(right, result.spacings, name, f"{colour}s-", f"Array, {result.material(resistance)}")
        if resistance in result.resistances:
            level = result.mean("aperture", result.resistances.index(resistance))
            right.axhline(level, color=colour, ls="--", label=f"Aperture, {result.material(resistance)}")
    right.set(xlabel="Spacing of the antennas (wavelengths)")
    for ax in (left, right):
        ax.set_ylim(bottom=0)
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small", loc="lower left")
