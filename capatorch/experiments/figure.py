"""Curves with intervals, told apart by marker and dash as well as by colour."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from capatorch._utils.levels import is_decibels
from capatorch.experiments.settings import is_number, plain, show
from capatorch.experiments.statistics import half_width
from capatorch.plots.common import as_text
from capatorch.solution import Status

# A parameter's axis label, and what its SI value is multiplied by.
AXES = {
    "power": ("Transmit power P (mA²)", 1e6),
    "noise": ("Noise power (V²/m²)", 1),
    "area": ("Aperture area (m²)", 1),
    "width": ("Aperture width (m)", 1),
    "height": ("Aperture height (m)", 1),
    "frequency": ("Frequency (GHz)", 1e-9),
    "num_users": ("Number of users K", 1),
    "num_eavesdroppers": ("Number of eavesdroppers Q", 1),
    "num_antennas": ("Number of antennas M", 1),
    "num_scatterers": ("Number of scatterers", 1),
    "scatterer_cross_section": ("Scatterer cross-section (m²)", 1),
    "gain_spread_db": ("Gain spread (dB)", 1),
    "x_range": ("Range of x (m)", 1),
    "y_range": ("Range of y (m)", 1),
    "z_range": ("Range of z (m)", 1),
    "floors": ("Secrecy-rate floor (bit/s/Hz)", 1),
    "circuit_power": ("Circuit power (mA²)", 1e6),
    "coupling": ("Surface resistance (Ω)", 1),
    "coupling.surface_resistance": ("Surface resistance (Ω)", 1),
    "outage": ("Outage probability allowed", 1),
    "uncertainty.user_variance": ("Variance of the users' errors", 1),
    "uncertainty.eavesdropper_variance": ("Variance of the eavesdroppers' errors", 1),
    "uncertainty.users": ("Users' position error (m)", 1),
    "uncertainty.eavesdroppers": ("Eavesdroppers' position error (m)", 1),
}
# The same for an objective's value: with positions, and in the units of a user's channels.
OBJECTIVE_AXES = {
    "sum_rate": [("WSSR (bit/s/Hz)", 1.0)],
    "max_min": [("Least weighted secrecy rate (bit/s/Hz)", 1.0)],
    "proportional_fair": [("Geometric mean of secrecy rates (bit/s/Hz)", 1.0)],
    "energy_efficiency": [("Energy efficiency (bit/s/Hz per mA²)", 1e-6), ("Energy efficiency", 1.0)],
    "min_power": [("Transmit power (mA²)", -1e6), ("Transmit power", -1.0)],
    "mean_rate": [("WSSR, mean over errors (bit/s/Hz)", 1.0)],
    "outage_rate": [("Outage WSSR (bit/s/Hz)", 1.0)],
    "outage_probability": [("Secrecy outage probability", 1.0)],
}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", ":", "-.", (0, (5, 1.5, 1, 1.5, 1, 1.5)))
MARKERS = "os^xDv*p"
LOGARITHMIC_SPAN = 100


def draw_sweep(
    ax: Axes,
    config: dict[str, Any],
    values: list[Any],
    curves: dict[str, np.ndarray],
    status: dict[str, np.ndarray],
    objective: str | None,
    *,
    delivered: bool = False,
    in_watts: bool = False,
) -> None:
    # Only with positions is it known what power and noise are measured in.
    in_amperes = config.get("channel") == "geometric" and not in_watts
    x = _set_up_x_axis(ax, config, values, in_amperes, in_watts)
    title, scale = OBJECTIVE_AXES.get(objective or "", [("Objective", 1.0)])[0 if in_amperes else -1]
    if in_watts:
        title += {"min_power": " (W)", "energy_efficiency": " (bit/s/Hz per W)"}.get(objective or "", "")
    order, missed = np.argsort(x), []
    for (label, unscaled), style in zip(curves.items(), _styles(config["curves"]), strict=True):
        samples = unscaled * scale
        missed += np.stack([x, samples.mean(-1)], -1)[(status[label] == Status.INFEASIBLE).any(-1)].tolist()
        ax.errorbar(
            x[order],
            samples.mean(-1)[order],
            half_width(samples)[order],
            label=as_text(label),
            linewidth=1.1,
            elinewidth=0.6,
            capsize=1.5,
            markersize=5,
            markerfacecolor="none",
            markeredgewidth=0.8,
            **style,
        )
    if missed:
        ring: dict[str, Any] = {"s": 150, "facecolors": "none", "edgecolors": "red", "linewidths": 0.8}
        ax.scatter(*np.transpose(missed), label="Some drops miss a floor", **ring)
    if objective == "min_power" and all((unscaled.mean(-1) < 0).all() for unscaled in curves.values()):
        ax.set_yscale("log")
    if delivered and objective in ("sum_rate", "max_min", "proportional_fair", "energy_efficiency"):
        title = f"Delivered {title if title.startswith('WSSR') else title[0].lower() + title[1:]}"
    ax.set_ylabel(title)
    ax.grid(color="0.9", linewidth=0.5)
    # Beside the axes no number of curves is hidden; a line alone shows its dash better than an error bar.
    bars, labels = ax.get_legend_handles_labels()
    lines = [bar[0] if isinstance(bar, tuple) else bar for bar in bars]
    ax.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, handlelength=3.2)


def _set_up_x_axis(
    ax: Axes, config: dict[str, Any], values: list[Any], in_amperes: bool, in_watts: bool
) -> np.ndarray:
    parameter = config["parameter"]
    unitless = not in_amperes and parameter in ("power", "noise", "circuit_power")
    bare = re.sub("[_.]", " ", parameter).capitalize(), 1
    label, scale = bare if unitless else AXES.get(parameter, bare)
    ax.set_xlabel(label)
    typed = [re.fullmatch(r"\s*([-+]?[\d.]+)\s*(\w+)\s*", str(value)) for value in config["values"]]
    units = {match and match[2] for match in typed}
    if len(units) == 1 and is_decibels((unit := units.pop()) or "") and all(map(is_number, values)):
        ax.set_xlabel(f"{label} ({unit})")
        return np.array([float(match[1]) for match in typed if match])
    if in_watts and parameter.endswith("power"):
        ax.set_xlabel(f"{label} (W)")
    if not all(map(is_number, values)):
        ax.set_xticks(range(len(values)), [as_text(show(plain(value))) for value in values])
        return np.arange(len(values))
    x = np.array(values) * scale
    if 0 < LOGARITHMIC_SPAN * x.min() <= x.max():
        ax.set_xscale("log")
    elif all(isinstance(value, int) for value in values) and scale == 1:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return x


def _styles(curves: dict[str, dict[str, Any]]) -> list[dict[str, Any]]:
    """The marker shows the solver; dash and colour show the scenario, if the curves differ in it."""
    solvers = _ranks(
        [(curve["solver"], curve.get("options"), curve.get("design")) for curve in curves.values()]
    )
    scenarios = _ranks([curve.get("scenario") for curve in curves.values()])
    if len(set(zip(solvers, scenarios, strict=True))) < len(curves) or not any(scenarios):
        solvers = scenarios = list(range(len(curves)))
    return [
        {
            "marker": MARKERS[solver % len(MARKERS)],
            "linestyle": DASHES[scenario % len(DASHES)],
            "color": COLOURS[scenario % len(COLOURS)],
        }
        for solver, scenario in zip(solvers, scenarios, strict=True)
    ]


def _ranks(items: list[Any]) -> list[int]:
    """Number the distinct items in the order in which they appear."""
    distinct = list(dict.fromkeys(map(repr, items)))
    return [distinct.index(repr(item)) for item in items]
