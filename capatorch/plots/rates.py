"""Each user's rate beside its leakage."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from capatorch.io.report import Report
from capatorch.plots.common import axes_or_new, check_single, to_numpy
from capatorch.solution import Solution, Status


def plot_rates(solution: Solution, ax: Axes | None = None, *, num_draws: int | None = None) -> Axes:
    """Draw two bars for each user: its rate, and the rate at which its streams leak.

    The title gives the WSSR and, if there is artificial noise, its share of the power sent. Under
    uncertainty all figures are those delivered in `num_draws` fresh truths (by default 1,000 or more): the
    bars are means, and a marker shows the secrecy rate on average or at the problem's outage.

    Examples:
        >>> from capatorch.plots import plot_rates
        >>> len(plot_rates(ct.RZF()(ct.Scenario(num_users=3).sample(1)[0])).patches)
        6
    """
    check_single(solution)
    report, is_uncertain = Report(solution, num_draws), solution.problem.uncertainty is not None
    if num_draws is not None and not is_uncertain:
        raise ValueError("num_draws draws truths around an estimate, but this problem has no uncertainty")
    rates, users = report.rates, np.arange(solution.problem.num_users)
    ax = axes_or_new(ax)
    labels = ("Mean rate", "Mean leakage") if is_uncertain else ("Rate", "Leakage")
    ax.bar(users - 0.2, to_numpy(rates.rates), 0.4, color="#0072B2", label=labels[0])
    ax.bar(users + 0.2, to_numpy(rates.leakage), 0.4, color="#E69F00", hatch="///", label=labels[1])
    if is_uncertain:
        style = {"color": "white", "markeredgecolor": "black", "clip_on": False}
        ax.plot(users, to_numpy(rates.secrecy_rates), "D", label="Secrecy rate", **style)  # type: ignore[arg-type]
    ax.xaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))
    ax.margins(y=0.15)
    ax.set(xlim=(-0.6, len(users) - 0.4), xlabel="User", ylabel="Rate (bit/s/Hz)")
    title = f"WSSR {rates.wssr.item():.2f} bit/s/Hz" + f" {report.criterion}" * is_uncertain
    if (noise := solution.artificial_noise_power.item()) > 0:
        share = noise / (noise + solution.power.sum().item())
        title += (",\n" if is_uncertain else ", ") + f"{100 * share:.0f} % of the power as noise"
    ax.set_title(title + "\nInfeasible: a bound is missed" * bool(solution.status == Status.INFEASIBLE))
    ax.legend(ncols=2 + is_uncertain, loc="upper right")
    return ax
