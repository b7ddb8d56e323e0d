"""What `capatorch solve` prints: how the file was understood, and then the rates."""

import math

import torch
from torch import Tensor

from capatorch import objectives
from capatorch.channels.links import ChannelMatrix, Geometry
from capatorch.io.drops import Drops
from capatorch.io.names import printable
from capatorch.io.rates import rate_rows
from capatorch.problem import Problem
from capatorch.solution import Solution, Status


class Summary:
    """Gathers a few numbers for each drop from the pieces of a solution, and keeps only the last piece."""

    def __init__(self, drops: Drops) -> None:
        self._drops, self._count = drops, 0
        self._ranges: dict[str, list[float]] = {"power": [], "noise": [], "snr": []}
        names = ("status", "wssr", "value", "power", "artificial_noise_power")
        self._figures = {name: torch.empty(math.prod(drops.batch), dtype=torch.float64) for name in names}

    def add(self, solution: Solution) -> Solution:
        self._last, part = solution, slice(self._count, self._count + solution.wssr.numel())
        self._count = part.stop
        for name, figures in self._figures.items():
            figures[part] = (solution.power.sum(-1) if name == "power" else getattr(solution, name)).flatten()
        for name, ends in self._ranges.items():
            values = getattr(solution.problem, name)
            if len(known := values[~values.isnan()]):
                ends += [known.min().item(), known.max().item()]
        return solution

    def lines(self, solver: str) -> list[str]:
        results = self._user_table() if self._count == 1 else self._statistics()
        if (self._figures["status"] == Status.INFEASIBLE).any():
            results.append("Where it is infeasible, these currents miss a floor; others might meet them all.")
        return [*self._reading(), f"solver   {solver}", "", *results]

    def _reading(self) -> list[str]:
        """So that a wrong unit or order of axes shows at a glance."""
        problem, links = self._last.problem, self._last.problem.links
        counts = f"users {problem.num_users}, eavesdroppers {problem.num_eavesdroppers}"
        axes = f"; axes {self._drops.axes}" if self._drops.axes else ""
        lines = [f"read     drops {self._count}, {counts}{axes}"]
        if isinstance(links, Geometry):
            lines.append(f"array    {links.array!r}")
        elif isinstance(links, ChannelMatrix):
            lines.append(f"array    channels from {links.values.shape[-1]} antennas")
        if all(self._ranges.values()):
            power, noise, snr = (torch.tensor(ends, dtype=torch.float64) for ends in self._ranges.values())
            power_unit, noise_unit = (" A^2", " V^2/m^2") if isinstance(links, Geometry) else ("", "")
            lines.append(
                f"budget   power {_span(power)}{power_unit}, noise {_span(noise)}{noise_unit}, "
                f"SNR {_span(10 * snr.log10(), '.1f')} dB"
            )
        if not problem.is_paper_model:
            lines.append(f"model    {_model(problem)}")
        if self._drops.defaults:
            lines.append(f"assumed  the paper's {', '.join(f'--{name}' for name in self._drops.defaults)}")
        return lines

    def _user_table(self) -> list[str]:
        rows = list(rate_rows([self._last], self._drops.labels))
        names = [printable(f"{user} {name}".strip(), 40) for _, user, name, *_ in rows]
        width = max(4, *map(len, names))
        lines = [f"{'user':<{width}}  weight      rate   leakage   secrecy      power"]
        for name, (_, _, _, weight, rate, leakage, secrecy, power, *_) in zip(names, rows, strict=True):
            lines.append(
                f"{name:<{width}} {weight:7.4g} {rate:9.4f} {leakage:9.4f} {secrecy:9.4f} {power:10.3e}"
            )
        status = Status(int(self._last.status)).name.lower()
        lines += ["", f"WSSR {self._last.wssr.item():.4f} bit/s/Hz ({status})"]
        return lines + [f"{title} {values.item():.5g}" for title, values in self._other_figures().items()]

    def _statistics(self) -> list[str]:
        codes, counts = self._figures["status"].long().unique(return_counts=True)
        pairs = zip(codes.tolist(), counts.tolist(), strict=True)
        status = f"Status: {', '.join(f'{count} {Status(code).name.lower()}' for code, count in pairs)}"
        solved = self._figures["status"] != Status.FAILED
        if not solved.any():
            return [status]
        others = [
            f"{title}: {_spread(values[solved], '.5g')}" for title, values in self._other_figures().items()
        ]
        return [f"WSSR in bit/s/Hz: {_spread(self._figures['wssr'][solved], '.4f')}", *others, status]

    def _other_figures(self) -> dict[str, Tensor]:
        problem, figures = self._last.problem, {}
        if not isinstance(problem.objective, objectives.SumRate):
            figures[f"Value of {problem.objective.name}"] = self._figures["value"]
            figures["Total power"] = self._figures["power"] + self._figures["artificial_noise_power"]
        if problem.artificial_noise:
            figures["Artificial noise power"] = self._figures["artificial_noise_power"]
        return figures


def _model(problem: Problem) -> str:
    collusion = problem.threat.collusion
    labels = collusion if isinstance(collusion, str) else ",".join(map(str, collusion))
    interference = "cancelled" if problem.threat.cancels_interference else "not cancelled"
    noise = "artificial noise" if problem.artificial_noise else "no artificial noise"
    objective = problem.objective
    words = [f"collusion {labels}", f"interference {interference}", noise, f"objective {objective.name}"]
    settings = ((name, value) for name, value in vars(objective).items() if isinstance(value, Tensor))
    return ", ".join(words + [f"{name} {_span(values)}" for name, values in settings if values.numel()])


def _span(values: Tensor, form: str = ".4g") -> str:
    low, high = format(values.min().item(), form), format(values.max().item(), form)
    return low if low == high else f"{low} to {high}"


def _spread(values: Tensor, form: str) -> str:
    low, high = values.sort().values[[(len(values) - 1) // 2, len(values) // 2]]
    figures = {"mean": values.mean(), "min": values.min(), "median": (low + high) / 2, "max": values.max()}
    return ", ".join(f"{name} {value:{form}}" for name, value in figures.items())
