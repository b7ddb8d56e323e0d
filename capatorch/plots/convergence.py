"""The WSSR after each iteration."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from capatorch.plots.common import as_text, axes_or_new, check_single, to_numpy
from capatorch.solution import Solution


def plot_convergence(solution: Solution, ax: Axes | None = None, **line: Any) -> Axes:
    """Draw the history of a solution found with `history=True`. Call it again to add another solver.

    Further keywords, such as `label` and `linestyle`, go to `Axes.plot`. The label is drawn as typed.
    Under uncertainty a history is not what fresh truths deliver, and the axis says so.

    Examples:
        >>> from capatorch.plots import plot_convergence
        >>> solution = ct.AcceleratedFP()(ct.Scenario().sample(1)[0], history=True)
        >>> plot_convergence(solution, label="Accelerated").get_xlabel()
        'Iteration'
    """
    check_single(solution)
    if solution.history is None:
        raise ValueError("this solution has no history; solve with solver(problem, history=True)")
    ax = axes_or_new(ax)
    # A batch pads each history to the length of its slowest sample.
    history = to_numpy(solution.history)[: int(solution.iterations) + 1]
    line.setdefault("marker", ".")
    if line.get("label") is not None:
        line["label"] = as_text(line["label"])
    ax.plot(history, **line)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    wssr = "WSSR" if solution.problem.uncertainty is None else "WSSR as designed, not as delivered"
    ax.set(xlabel="Iteration", ylabel=f"{wssr} (bit/s/Hz)")
    if "label" in line:
        ax.legend()
    return ax
