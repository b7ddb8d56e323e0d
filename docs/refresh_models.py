"""Redraw the figure of models.md: `python docs/refresh_models.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import capatorch as ct

SCENARIO = ct.FadingScenario(num_users=4, num_eavesdroppers=4, num_antennas=6, power="20 dB")
COLLUSIONS = {"All collude": "all", "Two pairs": [0, 0, 1, 1], "Each alone": "none"}
DESIGNS = ("Designed for the paper's threat", "Designed for this threat", "The same, with artificial noise")


def main() -> None:
    problem, solver = SCENARIO.sample(100, seed=1), ct.MultiStart(effort=1, tolerance=1e-4)
    cautious = solver(problem)
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
    for axes, cancels in zip(panels, (True, False), strict=True):
        rows = []
        for collusion in COLLUSIONS.values():
            truth = problem.replace(threat=ct.Threat(collusion, cancels))
            scores = cautious.evaluate(truth), solver(truth), solver(truth.replace(artificial_noise=True))
            rows.append([score.wssr.mean().item() for score in scores])
        for place, (design, rates) in enumerate(zip(DESIGNS, np.transpose(rows), strict=True)):
            bars = axes.bar(np.arange(len(rows)) + 0.28 * (place - 1), rates, 0.28, label=design)
            axes.bar_label(bars, fmt="%.1f", fontsize=8)
        axes.set_xticks(range(len(rows)), COLLUSIONS)
        axes.set_title(f"Eavesdroppers {'cancel' if cancels else 'suffer'} interference")
        axes.margins(y=0.1)
    panels[0].set_ylabel("Mean WSSR (bit/s/Hz)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(Path(__file__).parent / "images" / "models.png", dpi=110)


if __name__ == "__main__":
    main()
