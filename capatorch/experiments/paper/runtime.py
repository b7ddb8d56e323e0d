"""The paper's run-time table: seconds from positions to a fixed number of iterations, one drop at a time."""

import os
import textwrap
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from capatorch._utils.arguments import whole_number
from capatorch._utils.limits import check_limit
from capatorch.channels.continuous import ContinuousAperture
from capatorch.channels.fourier import FourierAperture
from capatorch.channels.links import Geometry
from capatorch.experiments.config import COMMON_KEYS
from capatorch.experiments.output import markdown_table, prepare_folder, replacing_results, write_text
from capatorch.experiments.paper.dense import dense_wssr
from capatorch.experiments.recipe import Recipe
from capatorch.experiments.settings import blame, check_keys
from capatorch.io.tables import write_csv
from capatorch.problem import Problem
from capatorch.scenarios import Scenario
from capatorch.solvers.fpbcd import FPBCD

# Four matrices of this size in double precision take 4 GB.
MAX_DENSE_BASES = 2**13


class Timing(NamedTuple):
    """A row of the table. Times are means, in seconds a drop."""

    frequency: float
    area: float
    num_bases: int
    num_drops: int
    continuous_seconds: float
    fourier_gram_seconds: float
    num_dense_drops: int
    fourier_dense_seconds: float
    wssr_difference: float


class Runtime:
    """A run-time table whose settings have been checked. Times belong to one run, so it never resumes."""

    def __init__(
        self, recipe: Recipe, cases: Any, *, num_iterations: int, num_drops: int, seed: int, name: str
    ) -> None:
        if recipe.kind is not Scenario:
            raise TypeError(
                f"a run-time table draws the positions of a plain Scenario, not of a {recipe.kind.__name__}"
            )
        self.name = name
        self.num_iterations = whole_number("num_iterations", num_iterations, 1)
        self.num_drops, self.seed = whole_number("num_drops", num_drops, 2), whole_number("seed", seed, 0)
        if not isinstance(cases, list) or not cases:
            raise ValueError(f"cases must be a list with at least one entry, not {cases!r:.60}")
        self.cases: list[tuple[Any, int]] = []
        for number, case in enumerate(cases, 1):
            with blame(f"case {number}"):
                check_keys("a case", case, ("scenario", "num_dense_drops"))
                changed = recipe.changed(case.get("scenario", {}))
                empty = changed.sample(0)
                if empty.links.array.in_watts or empty.links.receiving is not None:
                    raise ValueError("a run-time table has no coupling and no receiving arrays")
                if not empty.is_paper_model:
                    raise ValueError(
                        "a run-time table is for the paper's threat and objective, without artificial noise"
                    )
                check_limit("Fourier bases", FourierAperture(**_size(changed)).num_ports, MAX_DENSE_BASES)
                if changed.weights is not None and (min(changed.weights) < 0 or not any(changed.weights)):
                    raise ValueError("weights must not be negative, nor all zero")
                count = whole_number("num_dense_drops", case.get("num_dense_drops", 1), 1)
                self.cases.append((changed, min(count, self.num_drops)))
        self.config = {
            "name": name,
            "kind": "runtime",
            "scenario": recipe.config()["scenario"],
            "cases": cases,
            "num_iterations": self.num_iterations,
            "num_drops": self.num_drops,
            "seed": self.seed,
        }

    @torch.no_grad()
    def run(self, output: str | os.PathLike[str], *, progress: bool) -> list[Timing]:
        folder = prepare_folder(output)
        total = sum(2 * self.num_drops + count for _, count in self.cases)
        with tqdm(total=total, desc=self.name, unit="drop", disable=not progress) as bar:
            timings = [self._time_case(*case, bar.update) for case in self.cases]
        threads = torch.get_num_threads()
        with replacing_results(folder, self.config, {"device": "cpu", "threads": threads}) as draft:
            write_csv(draft / "runtime.csv", Timing._fields, timings)
            write_text(draft / "runtime.md", _report(timings, self.num_iterations, threads))
        return timings

    def _time_case(self, scenario: Scenario, num_dense_drops: int, tick: Callable[[], object]) -> Timing:
        users, eavesdroppers = scenario.sample_positions(self.num_drops, seed=self.seed)
        continuous, fourier = ContinuousAperture(**_size(scenario)), FourierAperture(**_size(scenario))
        solver = FPBCD(init="mrt", max_iterations=self.num_iterations, tolerance=None)
        weights = torch.tensor(scenario.weights or [1.0] * scenario.num_users, dtype=torch.float64)
        budget: dict[str, Any] = {"power": scenario.power, "noise": scenario.noise, "weights": weights}

        def gram_form(array: ContinuousAperture | FourierAperture, drop: int) -> float:
            problem = Problem.from_positions(array, users[drop], eavesdroppers[drop], **budget)
            # The last iterate, before insecure users are silenced: the dense form stops there too.
            history: Tensor = solver(problem, history=True).history
            return history[-1].item()

        def dense_form(drop: int) -> float:
            channels = Geometry(fourier, torch.cat([users[drop], eavesdroppers[drop]])).channels()
            return dense_wssr(
                channels * (scenario.power / scenario.noise) ** 0.5, weights, self.num_iterations
            )

        def measure(solve: Callable[[int], float], count: int) -> tuple[float, list[float]]:
            seconds, rates = 0.0, []
            for drop in range(count):
                start = time.perf_counter()
                rates.append(solve(drop))
                seconds += time.perf_counter() - start
                tick()
            return seconds / count, rates

        gram_form(continuous, 0)  # The first call also loads libraries.
        continuous_seconds, _ = measure(lambda drop: gram_form(continuous, drop), self.num_drops)
        gram_seconds, gram_rates = measure(lambda drop: gram_form(fourier, drop), self.num_drops)
        dense_seconds, dense_rates = measure(dense_form, num_dense_drops)
        return Timing(
            scenario.frequency,
            round(scenario.width * scenario.height, 12),
            fourier.num_ports,
            self.num_drops,
            continuous_seconds,
            gram_seconds,
            num_dense_drops,
            dense_seconds,
            max(abs(dense - gram) for dense, gram in zip(dense_rates, gram_rates, strict=False)),
        )


def runtime_from_config(config: dict[str, Any], common: dict[str, Any], quick: bool) -> Runtime:
    check_keys("a run-time table", config, ("cases", "num_iterations", *COMMON_KEYS), ["cases"])
    recipe = Recipe.from_config(config.get("scenario"), None)
    cases = config["cases"][:1] if quick and isinstance(config["cases"], list) else config["cases"]
    return Runtime(recipe, cases, num_iterations=config.get("num_iterations", 10), **common)


def _size(scenario: Scenario) -> dict[str, Any]:
    if scenario.array != "continuous" or scenario.num_scatterers:
        raise ValueError("a run-time table chooses its own arrays, and has no scatterers")
    names = "width", "height", "frequency", "order", "center", "normal", "up"
    return {name: getattr(scenario, name) for name in names}


def _report(timings: list[Timing], num_iterations: int, threads: int) -> str:
    header = "Frequency", "Area", "N_F", "CAPA", "Fourier, Gram form", "Fourier, N_F dimensions (drops timed)"
    rows = [
        (
            f"{row.frequency / 1e9:g} GHz",
            f"{row.area:g} m²",
            str(row.num_bases),
            f"{row.continuous_seconds:.3g} s",
            f"{row.fourier_gram_seconds:.3g} s",
            f"{row.fourier_dense_seconds:.3g} s ({row.num_dense_drops})",
        )
        for row in timings
    ]
    note = (
        f"Mean time for one drop alone, from positions through {num_iterations} iterations, on {threads} "
        f"CPU thread{'s' * (threads > 1)}. The first two columns of times are over {timings[0].num_drops} "
        "drops. The Gram form removes the cost of the N_F dimensions: the two Fourier forms end within "
        f"{max(row.wssr_difference for row in timings):.0e} bit/s/Hz of each other."
    )
    return f"{markdown_table(header, rows)}\n{textwrap.fill(note, 110)}\n"
