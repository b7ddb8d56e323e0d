"""What a sweep returns."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from matplotlib.axes import Axes

from capatorch._utils.arguments import one_of
from capatorch.experiments.figure import draw_sweep
from capatorch.experiments.statistics import half_width
from capatorch.plots.common import axes_or_new

Quantity = Literal["wssr", "value", "mean_rate", "outage_rate", "outage_probability"]
QUANTITIES = get_args(Quantity)
DELIVERED = QUANTITIES[2:]


@dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """Every drop's outcome. All curves and values share their drops, so differences can be paired.

    Under uncertainty every figure is the delivered one: `wssr` and `value` are those of the scenario's
    criterion, the mean or the outage rate, on fresh truths.

    Attributes:
        parameter: what was swept.
        values: its V values.
        wssr: for each curve's label, [V, num_drops] in bit/s/Hz.
        status: the same shape, values of `Status`.
        config: the settings, as in a YAML config.
        value: the same shape as `wssr`, the objective's value. For the sum rate it is the WSSR.
        objectives: for each curve's label, the name of the objective at each of the V values.
        mean_rate: the same shape as `wssr`, the weighted sum of the users' mean secrecy rates.
        outage_rate: the same for the rates that are missed with the scenario's `outage`, or else 5 %.
        outage_probability: how often a user's secrecy rate misses the target rate, averaged over users.
        uncertain: whether any point has an uncertainty.
        in_watts: whether an array has a coupling, so that its budget is in watts.
    """

    parameter: str
    values: list[Any]
    wssr: dict[str, np.ndarray]
    status: dict[str, np.ndarray]
    config: dict[str, Any]
    value: dict[str, np.ndarray] = field(default_factory=dict)
    objectives: dict[str, list[str]] = field(default_factory=dict)
    mean_rate: dict[str, np.ndarray] = field(default_factory=dict)
    outage_rate: dict[str, np.ndarray] = field(default_factory=dict)
    outage_probability: dict[str, np.ndarray] = field(default_factory=dict)
    uncertain: bool = False
    in_watts: bool = False

    def mean(self, label: str, quantity: Quantity = "wssr") -> np.ndarray:
        """[V], a curve's mean over the drops of its WSSR, or of the attribute that `quantity` names."""
        return self._samples(label, quantity).mean(-1)

    def interval(self, label: str, quantity: Quantity = "wssr") -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends, each [V], of Student's 95 % interval for that mean."""
        mean, half = self.mean(label, quantity), half_width(self._samples(label, quantity))
        return mean - half, mean + half

    def plot(self, ax: Axes | None = None, quantity: Quantity | None = None) -> Axes:
        """Draw every curve with its intervals.

        The default is the sweep's `quantity`; without one, the objective if all points share it, or the WSSR.
        """
        names = {name for row in self.objectives.values() for name in row}
        objective = names.pop() if len(names) == 1 else None
        quantity = quantity or self.config.get("quantity") or ("wssr" if objective is None else "value")
        samples = {label: self._samples(label, quantity) for label in self.wssr}
        ax = axes_or_new(ax)
        draw_sweep(
            ax,
            self.config,
            self.values,
            samples,
            self.status,
            {"wssr": "sum_rate", "value": objective}.get(quantity, quantity),
            delivered=self.uncertain,
            in_watts=self.in_watts,
        )
        return ax

    def _samples(self, label: str, quantity: Quantity) -> np.ndarray:
        if label not in self.wssr:
            raise KeyError(f"no curve {label!r}; the labels are {', '.join(map(repr, self.wssr))}")
        return getattr(self, one_of("quantity", quantity, QUANTITIES))[label]

    def __repr__(self) -> str:
        return f"SweepResult(parameter={self.parameter!r}, values={self.values}, curves={list(self.wssr)})"
