"""Draw the model card's map of quality over antennas and SNR: `python -m train.quality_map`."""

import argparse
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import capatorch as ct
from train.evaluate import SEED, best_known

ANTENNAS_PER_RECEIVER = (0.25, 0.35, 0.5, 0.75, 1.0, 1.5, 3.0)
DECIBELS = (-10, 0, 10, 20, 30, 40, 50, 60)
# Users, eavesdroppers and drops. A cell shows the worst of these.
SIZES = ((4, 4, 200), (8, 3, 200), (12, 6, 100), (24, 4, 30))
SOLVERS: dict[str, Callable[[], ct.Solver]] = {
    "pretrained()": ct.UnrolledFPBCD.pretrained,
    "AcceleratedFP": ct.AcceleratedFP,
    'pretrained("no_search")': lambda: ct.UnrolledFPBCD.pretrained("no_search"),
}


@torch.no_grad()
def measure() -> np.ndarray:
    """[solver, antennas, SNR], the worst share of the best-known mean WSSR, in per cent."""
    solvers = [build() for build in SOLVERS.values()]
    for solver in solvers:
        solver.compile()
    shares = np.full((len(solvers), len(ANTENNAS_PER_RECEIVER), len(DECIBELS)), 100.0)
    for (row, ratio), (users, eves, drops) in itertools.product(enumerate(ANTENNAS_PER_RECEIVER), SIZES):
        antennas = round(ratio * (users + eves))
        scenario = ct.FadingScenario(num_users=users, num_eavesdroppers=eves, num_antennas=antennas)
        problem = scenario.sample(drops, seed=SEED).replace(power=10 ** (np.array(DECIBELS)[:, None] / 10))
        best = best_known(problem).mean(-1)
        found = np.array([100 * solver(problem).wssr.mean(-1) / best for solver in solvers])
        shares[:, row] = np.minimum(shares[:, row], found)
    return shares


def draw(shares: np.ndarray) -> Figure:
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    axes = figure.subplots(1, len(SOLVERS), sharey=True)
    for ax, name, values in zip(axes, SOLVERS, shares, strict=True):
        image = ax.imshow(values, "viridis", vmin=95, vmax=100, origin="lower", aspect="auto")
        for (row, column), value in np.ndenumerate(values):
            colour = "black" if value > 98 else "white"
            ax.text(column, row, f"{value:.1f}", ha="center", va="center", fontsize=8, color=colour)
        ax.set_xticks(range(len(DECIBELS)), map(str, DECIBELS))
        ax.set(title=name, xlabel="SNR from one antenna (dB)")
    axes[0].set_yticks(range(len(ANTENNAS_PER_RECEIVER)), map(str, ANTENNAS_PER_RECEIVER))
    axes[0].set_ylabel("Antennas for each receiver")
    figure.colorbar(image, ax=axes, label="% of MultiStart's WSSR", extend="min")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).parent.parent / "docs" / "images" / "quality-map.png"
    parser.add_argument("--output", type=Path, default=default)
    output = parser.parse_args().output
    draw(measure()).savefig(output, dpi=130)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
