"""Each user's rate beside its leakage."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from capatorch.plots.common import axes_or_new, check_single, to_numpy
from capatorch.solution import Solution


def plot_rates(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw two bars for each user: its rate, and the rate at which its stream leaks.

    The title gives the WSSR and, if there is artificial noise, its share of the power sent.

    Examples:
        >>> from capatorch.plots import plot_rates
        >>> len(plot_rates(ct.RZF()(ct.Scenario(num_users=3).sample(1)[0])).patches)
        6
    """
    check_single(solution)
    ax = axes_or_new(ax)
    users = np.arange(solution.problem.num_users)
    ax.bar(users - 0.2, to_numpy(solution.rates), 0.4, color="#0072B2", label="Rate")
    ax.bar(users + 0.2, to_numpy(solution.leakage), 0.4, color="#E69F00", hatch="///", label="Leakage")
    ax.xaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))
    ax.margins(y=0.15)
    ax.set(xlim=(-0.6, len(users) - 0.4), xlabel="User", ylabel="Rate (bit/s/Hz)")
    title, noise = f"WSSR {solution.wssr.item():.2f} bit/s/Hz", solution.artificial_noise_power.item()
    if noise > 0:
        title += f", {100 * noise / (noise + solution.power.sum().item()):.0f} % of the power as noise"
    ax.set_title(title)
    ax.legend(ncols=2, loc="upper right")
    return ax
