"""The paper's claims, each measured on the results of a shipped experiment."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from capatorch.experiments.paper.estimates import (
    Estimate,
    bootstrap,
    last_crossing,
    linearised_ratio,
    mean_of,
)
from capatorch.experiments.paper.runtime import Timing
from capatorch.experiments.paper.verdicts import (
    Claim,
    Verdict,
    count_signs,
    judge_bound,
    judge_gain,
    judge_positive,
)
from capatorch.experiments.paper.watts_report import WattsResult
from capatorch.experiments.result import SweepResult

ARRAYS, METHODS = ("CAPA", "Fourier", "MIMO"), ("optimised", "ZF", "MRT")
SCHEMES = [f"{array} {method}" for array in ARRAYS for method in METHODS]


def _solvers(result: SweepResult) -> Iterator[Claim]:
    wssr, top = result.wssr, _power(result.values[-1])
    zf, mrt = wssr["ZF"], wssr["MRT"]
    for start in ("MRT", "RZF"):
        optimised = wssr[f"FP-BCD from {start}"]
        first, last = (bootstrap(lambda a, b: 100 * a / b, zf[i], optimised[i]) for i in (0, -1))
        steps = np.diff(linearised_ratio(zf, optimised), axis=0)
        yield Claim(
            f"ZF nears FP-BCD (started from {start}) as power grows",
            f"ZF reaches {_show(first, '%', 1)} of it at {_power(result.values[0])}, "
            f"and {_show(last, '%', 1)} at {top}. {_tally(steps, 'steps')}",
            judge_positive(steps),
        )
    peak = int(mrt.mean(-1).argmax())
    yield Claim(
        "MRT rises with power, then falls",
        f"It peaks at {_power(result.values[peak])} with {_rate(mrt[peak])}, "
        f"and has {_rate(mrt[-1])} at {top}",
        judge_positive(mrt[peak] - mrt[[0, -1]]),
    )
    yield Claim(
        "MRT beats ZF at low power, and ZF wins at high power",
        f"MRT leads by {_rate(mrt[0] - zf[0])} at {_power(result.values[0])}, "
        f"and trails by {_rate(zf[-1] - mrt[-1])} at {top}",
        judge_positive(np.stack([mrt[0] - zf[0], zf[-1] - mrt[-1]])),
    )


def _power_claims(result: SweepResult) -> Iterator[Claim]:
    wssr, at = result.wssr, result.values.index(1e-4)
    for method, printed in (("optimised", 77), ("ZF", 117)):
        gain = bootstrap(_gain, wssr[f"CAPA {method}"][at], wssr[f"MIMO {method}"][at])
        yield Claim(
            f"CAPA {method} gains {printed} % over MIMO {method} at 100 mA²",
            _show(gain, "%", 1),
            judge_gain(gain, printed),
        )
    leads = np.stack([wssr[f"CAPA {method}"] - wssr[f"Fourier {method}"] for method in METHODS[:2]])
    gains = [bootstrap(_gain, wssr[f"CAPA {m}"][at], wssr[f"Fourier {m}"][at]) for m in METHODS[:2]]
    yield Claim(
        "CAPA beats Fourier, optimised and with ZF, at every power",
        f"{_tally(leads)}; at 100 mA² by {_show(gains[0], '%', 1)} and {_show(gains[1], '%', 1)}",
        judge_positive(leads),
    )
    for index, leader, trailer, where in (
        (0, "CAPA MRT", "MIMO optimised", "low"),
        (-1, "MIMO MRT", "CAPA MRT", "high"),
    ):
        lead = wssr[leader][index] - wssr[trailer][index]
        yield Claim(
            f"{leader} beats {trailer} at {where} power",
            f"It leads by {_rate(lead)} at {_power(result.values[index])}",
            judge_positive(lead),
        )


def _aperture(result: SweepResult) -> Iterator[Claim]:
    wssr, areas = result.wssr, np.array(result.values)
    for label, count in (("MIMO optimised", "⌈L/d⌉"), ("MIMO optimised, ⌊L/d⌋", "⌊L/d⌋")):
        area = bootstrap(partial(last_crossing, areas), wssr["CAPA ZF"] - wssr[label])
        yield Claim(
            f"CAPA ZF overtakes MIMO optimised above 0.3 m² (with {count} antennas a side)",
            f"It leads from {_show(area, 'm²', 2)}" if np.isfinite(area.value) else "It never leads",
            # The paper gives one digit, so whatever rounds to it agrees.
            judge_bound(area, 0.35),
        )
    yield _trend(result, "Every scheme rises with the aperture", SCHEMES, +1)
    leads = np.stack([wssr[f"CAPA {method}"] - wssr[f"MIMO {method}"] for method in METHODS])
    yield Claim("CAPA beats MIMO with each method at every aperture", _tally(leads), judge_positive(leads))


def _users(result: SweepResult) -> Iterator[Claim]:
    yield _trend(result, "The optimised rate rises with K", [f"{a} optimised" for a in ARRAYS], +1)
    yield _trend(result, "The ZF rate falls with K", [f"{a} ZF" for a in ARRAYS], -1)


def _eavesdroppers(result: SweepResult) -> Iterator[Claim]:
    yield _trend(result, "Every scheme falls with Q", SCHEMES, -1)


def _runtime(timings: list[Timing]) -> Iterator[Claim]:
    ratios = [row.fourier_dense_seconds / row.continuous_seconds for row in timings]
    gram_ratios = [row.fourier_gram_seconds / row.continuous_seconds for row in timings]
    yield Claim(
        "FP-BCD is faster than the Fourier method (17 to 825 times in the paper)",
        f"Fourier takes {min(ratios):,.1f} to {max(ratios):,.1f} times as long in its N_F dimensions, "
        f"but {min(gram_ratios):.1f} to {max(gram_ratios):.1f} times in Gram form",
        Verdict.HOLDS if min(ratios) > 1 else Verdict.FAILS,
    )


def _watts(result: WattsResult) -> Iterator[Claim]:
    samples, copper = result.samples, result.resistances.index(result.copper)
    for design, suffix, index in (("without", ", uncoupled design", 0), ("with", "", copper)):
        gain = bootstrap(_gain, samples[f"aperture{suffix}"][index], samples[f"array{suffix}"][index])
        yield Claim(
            f"Not in the paper: its 77 % remain at equal watts on copper, designed {design} coupling",
            _show(gain, "%", 1),
            judge_gain(gain, 77),
        )


def _trend(result: SweepResult, statement: str, labels: list[str], sign: int) -> Claim:
    """Judged on every step between neighbouring values, for every curve."""
    steps = sign * np.diff([result.wssr[label] for label in labels], axis=1)
    first, last = result.wssr[labels[0]][[0, -1]]
    finding = (
        f"{labels[0]} goes from {first.mean():.2f} to {last.mean():.2f}, a change of {_rate(last - first)}"
    )
    return Claim(statement, f"{finding}. {_tally(steps, 'steps')}", judge_positive(steps))


def _gain(ours: float, theirs: float) -> float:
    return 100 * (ours / theirs - 1)


def _tally(differences: np.ndarray, unit: str = "points") -> str:
    positive, negative, total = count_signs(differences)
    return f"True at {positive} of {total} {unit}" + (f", reversed at {negative}" if positive < total else "")


def _show(estimate: Estimate, unit: str, digits: int) -> str:
    value, low, high = (f"{number:.{digits}f}".replace("-", "−") for number in estimate)
    return f"{value} [{low}, {high}] {unit}"


def _rate(samples: np.ndarray) -> str:
    return _show(mean_of(samples), "bit/s/Hz", 2)


def _power(value: float) -> str:
    return f"{value * 1e6:,.0f} mA²"


# The paper's experiments in its order and then ours, by the names of their configs, and what each settles.
PAPER: dict[str, Callable[[Any], Iterator[Claim]] | None] = {
    "convergence": None,
    "solvers": _solvers,
    "power": _power_claims,
    "aperture": _aperture,
    "users": _users,
    "eavesdroppers": _eavesdroppers,
    "runtime": _runtime,
    "watts": _watts,
}


def judge(name: str, result: SweepResult | list[Timing] | WattsResult) -> list[Claim]:
    measure = PAPER[name]
    return [] if measure is None else list(measure(result))
