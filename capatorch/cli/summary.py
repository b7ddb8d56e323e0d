"""What `capatorch solve` prints: how the file was understood, and then the rates."""

import math
from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from capatorch import objectives
from capatorch._utils.settings import Settings
from capatorch.channels.links import ChannelMatrix, Geometry
from capatorch.io.drops import Drops
from capatorch.io.names import printable
from capatorch.io.report import Report, rate_table
from capatorch.problem import Problem
from capatorch.solution import Status

MAX_NAMED_DROPS = 10
TITLES = {"radiated_power": "Radiated power in W", "lost_power": "Lost power in W"}


class Summary:
    """Gathers a few numbers for each drop from the pieces of a solution, and keeps only the last piece."""

    def __init__(self, drops: Drops) -> None:
        self._drops, self._count = drops, 0
        self._ranges: defaultdict[str, list[float]] = defaultdict(list)
        count = math.prod(drops.batch)
        self._figures: defaultdict[str, Tensor] = defaultdict(lambda: torch.empty(count, dtype=torch.float64))

    def add(self, report: Report) -> Report:
        solution, problem = report.solution, report.solution.problem
        self._last, part = report, slice(self._count, self._count + solution.wssr.numel())
        self._count = part.stop
        figures = {"wssr": report.rates.wssr, "value": report.rates.value, "power": solution.power.sum(-1)}
        figures |= {"status": solution.status, "artificial_noise_power": solution.artificial_noise_power}
        ranges = {name: getattr(problem, name) for name in ("power", "noise", "snr")}
        solved = solution.status != Status.FAILED
        for number, usage in enumerate(report.usage, 1):
            figures[f"constraint{number}_met"], ranges[f"constraint{number}"] = usage.met, usage.value[solved]
        if problem.user_antennas > 1:
            ranges["streams"] = solution.active_streams()[solved]
        if isinstance(problem.links, Geometry) and problem.links.receiving is not None:
            ranges["mode_error"] = problem.mode_error()
        for owner, settings in _parts(problem).items():
            tensors = {
                name: getattr(settings, name) for name in settings.batched if settings.batched[name] < 2
            }
            ranges |= {f"{owner} {name}": values for name, values in tensors.items() if values is not None}
        for name, values in (figures | report.totals).items():
            self._figures[name][part] = values.flatten()
        for name, values in ranges.items():
            if len(known := values[~values.isnan()].real):
                self._ranges[name] += [known.min().item(), known.max().item()]
        return report

    def lines(self, solver: str) -> list[str]:
        results = self._user_table() if self._count == 1 else self._statistics()
        return [*self._reading(), f"solver   {solver}", "", *self._caption(), *results, *self._infeasible()]

    @property
    def _problem(self) -> Problem:
        return self._last.solution.problem

    def _reading(self) -> list[str]:
        """So that a wrong unit or order of axes shows at a glance."""
        problem, links = self._problem, self._problem.links
        users = f"users {problem.num_users}{_each(problem.user_antennas, problem.streams)}"
        others = f"eavesdroppers {problem.num_eavesdroppers}{_each(problem.eavesdropper_antennas)}"
        axes = f"; axes {self._drops.axes}" if self._drops.axes else ""
        lines = [f"read     drops {self._count}, {users}, {others}{axes}"]
        power_unit = noise_unit = ""
        if isinstance(links, Geometry):
            lines.append(f"array    {links.array!r}")
            power_unit, noise_unit = " W" if links.array.in_watts else " A^2", " V^2/m^2"
            if links.receiving is not None:
                groups = (group for group in links.receiving.groups if group.array is not None)
                lines += [f"         each {group.role}: {group.array!r}" for group in groups]
                if (error := max(self._ranges["mode_error"], default=0)) > 0:
                    lines.append(f"         the modes kept leave out at most {error:.1e} of its power")
        elif isinstance(links, ChannelMatrix):
            coupling = "" if links.coupling is None else f", {links.coupling!r}"
            lines.append(f"array    channels from {links.values.shape[-1]} antennas{coupling}")
        if all(self._ranges[name] for name in ("power", "noise", "snr")):
            decibels = (10 * torch.tensor(self._ranges["snr"], dtype=torch.float64).log10()).tolist()
            lines.append(
                f"budget   power {_span(self._ranges['power'])}{power_unit}, "
                f"noise {_span(self._ranges['noise'])}{noise_unit}, SNR {_span(decibels, '.1f')} dB"
            )
        if not problem.is_paper_model:
            lines.append(
                f"model    {', '.join([*_threat(problem), 'objective ' + self._settings('objective')])}"
            )
        if problem.uncertainty is not None:
            lines.append(f"errors   {self._settings('uncertainty')}")
        if self._drops.defaults:
            lines.append(f"assumed  the paper's {', '.join(f'--{name}' for name in self._drops.defaults)}")
        return lines

    def _settings(self, owner: str) -> str:
        """A part of the model by its name, with the range of each setting over all drops."""
        part = _parts(self._problem)[owner]
        words = [part.name if type(part).__module__.startswith("capatorch.") else type(part).__name__]
        words += [f"{name} {_span(getattr(part, name))}" for name in part._shared if name.endswith("_range")]
        for name in (name for name in part.batched if getattr(part, name) is not None):
            if ends := self._ranges[f"{owner} {name}"]:
                words.append(f"{name} {_span(ends)}")
            elif part.batched[name] > 1:
                words.append(f"{name} of shape {list(getattr(part, name).shape[-part.batched[name] :])}")
        return ", ".join(words)

    def _caption(self) -> list[str]:
        if self._problem.uncertainty is None:
            return []
        return [f"Secrecy rates are those {self._last.criterion}, in {self._last.num_draws:,} fresh truths."]

    def _user_table(self) -> list[str]:
        rows = list(rate_table([self._last], self._drops.labels)[1])
        names = [printable(f"{user} {name}".strip(), 40) for _, user, name, *_ in rows]
        width = max(4, *map(len, names))
        titles = "      rate   leakage" if self._problem.uncertainty is None else " mean rate mean leak"
        lines = [f"{'user':<{width}}  weight{titles}   secrecy      power"]
        for name, (_, _, _, weight, rate, leakage, secrecy, power, *_) in zip(names, rows, strict=True):
            lines.append(
                f"{name:<{width}} {weight:7.4g} {rate:9.4f} {leakage:9.4f} {secrecy:9.4f} {power:10.3e}"
            )
        status = Status(int(self._last.solution.status)).name.lower()
        lines += ["", f"{self._wssr_title} {self._figures['wssr'].item():.4f} bit/s/Hz ({status})"]
        lines += [f"{title} {values.item():.5g}" for title, values in self._other_figures().items()]
        return lines + self._streams() + self._constraints(self._figures["status"] != Status.FAILED)

    def _statistics(self) -> list[str]:
        codes, counts = self._figures["status"].long().unique(return_counts=True)
        pairs = zip(codes.tolist(), counts.tolist(), strict=True)
        status = f"Status: {', '.join(f'{count} {Status(code).name.lower()}' for code, count in pairs)}"
        solved = self._figures["status"] != Status.FAILED
        if not solved.any():
            return [status]
        lines = [f"{self._wssr_title} in bit/s/Hz: {_spread(self._figures['wssr'][solved], '.4f')}"]
        lines += [
            f"{title}: {_spread(values[solved], '.5g')}" for title, values in self._other_figures().items()
        ]
        return [*lines, *self._streams(), *self._constraints(solved), status]

    @property
    def _wssr_title(self) -> str:
        return "WSSR" if self._problem.uncertainty is None else "Delivered WSSR"

    def _other_figures(self) -> dict[str, Tensor]:
        problem, figures = self._problem, {}
        if type(problem.objective) is not objectives.SumRate:
            value = "Value" if problem.uncertainty is None else "Delivered value"
            figures[f"{value} of {problem.objective.name}"] = self._figures["value"]
        # These may leave some of the budget unspent.
        if figures or problem.constraints or problem.uncertainty is not None:
            figures["Total power"] = self._figures["power"] + self._figures["artificial_noise_power"]
        if problem.artificial_noise:
            figures["Artificial noise power"] = self._figures["artificial_noise_power"]
        return figures | {
            title: self._figures[name] for name, title in TITLES.items() if name in self._figures
        }

    def _streams(self) -> list[str]:
        ends = self._ranges["streams"]
        return [f"Streams in use for each user: {_span(ends)}"] if ends else []

    def _constraints(self, solved: Tensor) -> list[str]:
        lines = []
        for number in range(1, len(self._problem.constraints) + 1 if solved.any() else 0):
            name = f"constraint{number}"
            words = [f"value {_span(self._ranges[name])}"]
            for bound in ("limit", "floor"):
                shares = self._figures.get(f"{name}_of_{bound}", torch.empty(0))
                if len(shares) and len(known := shares[solved & shares.isfinite()]):
                    words.append(f"{_span((100 * known).tolist(), '.1f')} % of its tightest {bound}")
            missed = int((solved & (self._figures[f"{name}_met"] == 0)).sum())
            words.append(
                "met"
                if not missed
                else "missed"
                if self._count == 1
                else f"missed in {missed} of {self._count} drops"
            )
            lines.append(f"Constraint {number} ({self._settings(name)}): {', '.join(words)}")
        return lines

    def _infeasible(self) -> list[str]:
        indices = (self._figures["status"] == Status.INFEASIBLE).nonzero().flatten().tolist()
        if not indices:
            return []
        labels = self._drops.labels.drops
        names = [
            printable(labels[index], 40) if labels else str(index + 1) for index in indices[:MAX_NAMED_DROPS]
        ]
        more = f" and {len(indices) - len(names):,} more, which --output lists" * (len(indices) > len(names))
        named = [f"Infeasible drops{'' if labels else ', counted from 1'}: {', '.join(names)}{more}"]
        advice = "Where it is infeasible, these currents miss a bound; others might meet them all."
        return [*named * (self._count > 1), advice]


def _parts(problem: Problem) -> dict[str, Settings]:
    parts: dict[str, Settings] = {"objective": problem.objective}
    parts |= {f"constraint{number}": each for number, each in enumerate(problem.constraints, 1)}
    return parts if problem.uncertainty is None else parts | {"uncertainty": problem.uncertainty}


def _each(antennas: int, streams: int | None = None) -> str:
    words = f"antennas {antennas}" + ("" if streams is None else f", streams {streams}")
    return f" ({words})" if antennas > 1 else ""


def _threat(problem: Problem) -> list[str]:
    collusion = problem.threat.collusion
    labels = collusion if isinstance(collusion, str) else ",".join(map(str, collusion))
    interference = "cancelled" if problem.threat.cancels_interference else "not cancelled"
    noise = "artificial noise" if problem.artificial_noise else "no artificial noise"
    return [f"collusion {labels}", f"interference {interference}", noise]


def _span(values: Sequence[float], form: str = ".4g") -> str:
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"


def _spread(values: Tensor, form: str) -> str:
    low, high = values.sort().values[[(len(values) - 1) // 2, len(values) // 2]]
    figures = {"mean": values.mean(), "min": values.min(), "median": (low + high) / 2, "max": values.max()}
    return ", ".join(f"{name} {value:{form}}" for name, value in figures.items())
