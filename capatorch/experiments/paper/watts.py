"""The aperture against arrays at equal watts, which the paper compares at equal squared current."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from capatorch._utils.arguments import positive_number, whole_number
from capatorch._utils.levels import parse_level
from capatorch._utils.limits import check_limit
from capatorch.channels.array import Array, count_steps
from capatorch.channels.continuous import ContinuousAperture
from capatorch.channels.coupling import MAX_COUPLED_PORTS, Coupling
from capatorch.channels.discrete import DiscreteArray
from capatorch.channels.units import isotropic_area
from capatorch.experiments.config import COMMON_KEYS
from capatorch.experiments.output import prepare_folder
from capatorch.experiments.paper.watts_report import WattsResult, write_watts
from capatorch.experiments.recipe import Recipe
from capatorch.experiments.settings import check_keys
from capatorch.problem import Problem
from capatorch.scenarios import Scenario
from capatorch.solution import Solution
from capatorch.solvers.accelerated import AcceleratedFP

SETTINGS = ("resistances", "spacings", "receiver_error", "antenna_error")

# The spacing, in wavelengths, of the array whose antennas are displaced.
DENSE_SPACING = 0.25


@dataclass
class Watts:
    """A comparison whose settings have been checked. It takes seconds, so it never resumes.

    Attributes:
        couplings: one for each surface resistance.
        spacings: of square grids, in wavelengths.
        receiver_error: the standard deviation of each receiver's position along each axis, in metres.
        antenna_error: the same for each antenna.
    """

    scenario: Scenario
    couplings: list[Coupling]
    spacings: list[float]
    receiver_error: float
    antenna_error: float
    config: dict[str, Any]
    name: str
    num_drops: int
    seed: int

    def __post_init__(self) -> None:
        whole_number("num_drops", self.num_drops, 2)
        whole_number("seed", self.seed, 0)
        self._aperture(Coupling())
        for spacing in (*self.spacings, DENSE_SPACING):
            self._grid(spacing, Coupling())

    @torch.no_grad()
    def run(self, output: str | os.PathLike[str], *, progress: bool) -> WattsResult:
        folder = prepare_folder(output)
        samples: dict[str, list[np.ndarray]] = {}
        total = 6 + 6 * len(self.couplings) + 2 * len(self.spacings)
        for name, values in tqdm(self._measure(), self.name, total, unit="point", disable=not progress):
            samples.setdefault(name, []).append(values.numpy())
        resistances = [coupling.resistance_at(self.scenario.frequency) for coupling in self.couplings]
        result = WattsResult(
            resistances,
            Coupling().resistance_at(self.scenario.frequency),
            self.spacings,
            self.receiver_error,
            self.antenna_error,
            {name: np.stack(rows) for name, rows in samples.items()},
        )
        write_watts(folder, result, self.config)
        return result

    def _measure(self) -> Iterator[tuple[str, Tensor]]:
        """Each quantity's values [num_drops], once for each of its resistances or spacings."""
        copper, current = Coupling(), self.scenario.power
        kinds = {"aperture": self._aperture, "array": self._half_wavelength}
        plain = {kind: AcceleratedFP()(self._problem(build(None), current)) for kind, build in kinds.items()}
        watts = (plain["array"].radiated_power() + plain["array"].lost_power()).mean().item()
        if not watts > 0:
            raise ValueError("the half-wavelength array serves nobody in this scenario")
        for kind, build in kinds.items():
            yield f"{kind}, equal current", plain[kind].wssr
            yield f"{kind}, radiated at equal current", plain[kind].radiated_power()
            yield f"{kind}, uncoupled design", _at_watts(plain[kind], self._problem(build(copper), watts))
        for coupling in self.couplings:
            yield "array", AcceleratedFP()(self._problem(self._half_wavelength(coupling), watts)).wssr
            solution = AcceleratedFP()(self._problem(self._aperture(coupling), watts))
            yield "aperture", solution.wssr
            yield "aperture, squared current", solution.evaluate(plain["aperture"].problem).power.sum(-1)
            misplaced = self._problem(self._aperture(coupling), watts, self.receiver_error)
            yield "aperture, receivers misplaced", solution.evaluate(misplaced).wssr
            dense = AcceleratedFP()(self._problem(self._grid(DENSE_SPACING, coupling), watts))
            yield "dense array", dense.wssr
            yield "dense array, antennas misplaced", self._with_misplaced_antennas(dense, coupling, watts)
        for spacing in self.spacings:
            for name, coupling in (("grid, copper", copper), ("grid, lossy", self.couplings[-1])):
                yield name, AcceleratedFP()(self._problem(self._grid(spacing, coupling), watts)).wssr

    def _with_misplaced_antennas(self, solution: Solution, coupling: Coupling, watts: float) -> Tensor:
        """The WSSR of the same currents, scaled to the same watts, on one array with errors."""
        currents = solution.antenna_currents()
        enough = 2 * currents.abs().square().sum((-2, -1)).max().item()
        built = self._problem(self._grid(DENSE_SPACING, None, self.antenna_error), enough)
        truth = self._problem(self._grid(DENSE_SPACING, coupling, self.antenna_error), watts)
        return Solution.from_precoder(built, currents).evaluate(truth, rescale=True).wssr

    def _problem(self, array: Array, power: float, error: float = 0.0) -> Problem:
        positions = torch.cat(self.scenario.sample_positions(self.num_drops, seed=self.seed), 1)
        users, eavesdroppers = self._displaced(positions, error).tensor_split([self.scenario.num_users], 1)
        scenario = self.scenario
        return Problem.from_positions(
            array, users, eavesdroppers, power=power, noise=scenario.noise, weights=scenario.weights
        )

    def _displaced(self, positions: Tensor, error: float) -> Tensor:
        errors = np.random.default_rng(self.seed).standard_normal(tuple(positions.shape))
        return positions + error * torch.from_numpy(errors)

    def _settings(self, *names: str) -> dict[str, Any]:
        return {
            name: getattr(self.scenario, name) for name in (*names, "frequency", "center", "normal", "up")
        }

    def _aperture(self, coupling: Coupling | None) -> ContinuousAperture:
        return ContinuousAperture(**self._settings("width", "height", "order"), coupling=coupling)

    def _half_wavelength(self, coupling: Coupling | None) -> DiscreteArray:
        return DiscreteArray.half_wavelength(**self._settings("width", "height"), coupling=coupling)

    def _grid(self, spacing: float, coupling: Coupling | None, error: float = 0.0) -> DiscreteArray:
        """An antenna in each whole cell of the aperture, made smaller where it would touch the next."""
        aperture = self._aperture(None)
        step = spacing * aperture.wavelength
        counts = [count_steps(side, step, round_up=False) for side in (aperture.width, aperture.height)]
        if 0 in counts:
            raise ValueError(f"a spacing of {spacing:g} wavelengths is wider than the aperture")
        check_limit(f"antennas at a spacing of {spacing:g} wavelengths", math.prod(counts), MAX_COUPLED_PORTS)
        x, y = (step * (torch.arange(count, dtype=torch.float64) - (count - 1) / 2) for count in counts)
        positions = self._displaced(torch.cartesian_prod(x, y, x.new_zeros(1)), error)
        area = min(isotropic_area(aperture), (0.8 * step) ** 2)
        return DiscreteArray(positions, element_area=area, coupling=coupling, **self._settings())


def _at_watts(solution: Solution, truth: Problem) -> Tensor:
    """The WSSR of designs without coupling, for the squared current at which they take `truth`'s budget."""
    for _ in range(2):
        taken = solution.evaluate(truth).power.sum(-1)
        ratio = (truth.power / taken).where(taken > 0, 1.0)
        solution = AcceleratedFP()(solution.problem.replace(power=solution.problem.power * ratio))
    return solution.evaluate(truth, rescale=True).wssr


def watts_from_config(config: dict[str, Any], common: dict[str, Any], quick: bool) -> Watts:
    check_keys("a comparison at equal watts", config, (*SETTINGS, *COMMON_KEYS), SETTINGS)
    recipe = Recipe.from_config(config.get("scenario"), None)
    if recipe.kind is not Scenario:
        raise TypeError(f"a comparison at equal watts needs a plain Scenario, not a {recipe.kind.__name__}")
    scenario = recipe.changed({})
    problem = scenario.sample(0)
    is_plain = scenario.array == "continuous" and not scenario.num_scatterers and problem.is_paper_model
    if not is_plain or problem.links.array.in_watts or problem.links.receiving is not None:
        raise ValueError(
            "a comparison at equal watts chooses its own arrays and couplings, and is for the paper's model "
            "without scatterers"
        )
    lists = {name: config[name] for name in ("resistances", "spacings")}
    for name, values in lists.items():
        if not isinstance(values, list) or not values:
            raise ValueError(f"{name} must be a list with at least one value, not {values!r:.60}")
        if quick and len(values) > 3:
            lists[name] = [*values[:2], values[-1]]
    couplings = [Coupling(value) for value in lists["resistances"]]
    couplings.sort(key=lambda coupling: coupling.resistance_at(scenario.frequency))
    errors: dict[str, Any] = {
        name: positive_number(name, parse_level(name, config[name], "length"), allow_zero=True)
        for name in ("receiver_error", "antenna_error")
    }
    record = {"name": common["name"], "kind": "watts", "scenario": recipe.config()["scenario"]}
    spacings = sorted((positive_number("spacings", value) for value in lists["spacings"]), reverse=True)
    return Watts(scenario, couplings, spacings, **errors, config=record | lists | errors | common, **common)
