"""The figures of an evaluation. They bypass pyplot, so they need no display and leave nothing open."""

import itertools
from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from capatorch.plots import plot_currents, plot_received_power
from capatorch.plots.common import as_text
from capatorch.plots.currents import _columns
from capatorch.solution import Solution
from capatorch.training.evaluation import Scores, share

WSSR_LABEL = "Mean WSSR (bit/s/Hz)"
LINE_STYLES = ("--", "-.", ":")
USERS_SHOWN = 4


def wssr_by_layer(scores: Scores, *, on_estimates: bool) -> Figure:
    assert scores.by_layer is not None
    figure, ax = _new()
    label = "network, on its estimates" if on_estimates else "network"
    ax.plot(scores.by_layer.nanmean(0), "o-", color="C0", label=label)
    if on_estimates:
        last = scores.by_layer.shape[1] - 1
        ax.plot(last, scores.network.wssr.mean(), "*", color="C0", ms=12, label="network")
    for index, ((name, rival), style) in enumerate(
        zip(scores.rivals.items(), itertools.cycle(LINE_STYLES)), 1
    ):
        ax.axhline(rival.wssr.mean().item(), color=f"C{index}", linestyle=style, label=as_text(name))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Layers run", ylabel=WSSR_LABEL)
    ax.legend()
    return figure


def merit_by_power(
    powers: Tensor, network: Tensor, rivals: Mapping[str, Tensor], *, label: str, on_aperture: bool
) -> Figure:
    """The mean merit at each of `powers`, and below it the share of the first rival, where gaps show."""
    figure = Figure(figsize=(5.6, 4.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    reference_name, reference = next(iter(rivals.items()))
    styles = itertools.chain(["o-"], itertools.cycle(LINE_STYLES))
    for (name, merit), style in zip([("network", network), *rivals.items()], styles, strict=False):
        top.semilogx(powers, merit, style, label=as_text(name))
        bottom.semilogx(powers, 100 * share(merit, reference), style)
    top.set_title(f"Mean {label}", fontsize="medium")
    top.legend()
    bottom.set(
        xlabel="Power budget (A²)" if on_aperture else "Power budget",
        ylabel=f"% of {as_text(reference_name)}",
    )
    return figure


def share_histogram(scores: Scores) -> Figure:
    figure, ax = _new()
    percent = 100 * scores.binnable_shares
    # A margin, because shares that differ only by rounding cannot be binned.
    ax.hist(percent, bins=40, range=(percent.min().item() - 0.05, percent.max().item() + 0.05), log=True)
    ax.set(xlabel=f"A drop's share of {as_text(scores.reference)} (%)", ylabel="Drops")
    return figure


def currents(solution: Solution) -> Figure:
    """The currents of the users with the most power."""
    shown = max(1, USERS_SHOWN // solution.problem.streams)
    users = sorted(solution.power.argsort(descending=True)[:shown].tolist())
    rows, columns = 2 * len(solution.transmission.by_array()), len(_columns(solution, users, False))
    figure = Figure(figsize=(1.7 * columns + 1.6, 2.1 * rows), layout="compressed")
    plot_currents(solution, figure.subplots(rows, columns, squeeze=False), users=users)
    return figure


def received_power(solution: Solution) -> Figure:
    figure, ax = _new()
    plot_received_power(solution, ax, resolution=64)
    return figure


def _new() -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.6, 4.2), layout="constrained")
    return figure, figure.subplots()
