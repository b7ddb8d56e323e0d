"""Draw the delivered rate against the time that a design takes: `python -m train.rate_against_time`."""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure

import capatorch as ct
from train.evaluate import SEED, print_table
from train.evaluate_robust import CROWDED, OUTAGE, Outcome, measure, nominal

# Each curve's colour and marker.
STYLES = {
    "Trusting the estimate": ("tab:gray", "s"),
    "Untrained network: 8, 16, 32 layers": ("tab:orange", "o"),
    "Trained network": ("tab:red", "*"),
    "AcceleratedFP: 2, 8, 32 iterations, converged": ("tab:blue", "^"),
    "MultiStart": ("tab:green", "D"),
}


def outcomes(problem: ct.Problem) -> dict[str, list[Outcome]]:
    network = ct.UnrolledFPBCD.pretrained("robust")
    longer = (ct.UnrolledFPBCD(layers, iteration="robust") for layers in (16, 32))
    shorter = (ct.AcceleratedFP(max_iterations=count) for count in (2, 8, 32))
    curves: tuple[list[Callable[[ct.Problem], ct.Solution]], ...] = (
        [nominal],
        [network.untrained(), *longer],
        [network],
        [*shorter, ct.AcceleratedFP()],
        [ct.MultiStart()],
    )
    return {
        name: [measure(solver, problem) for solver in curve]
        for name, curve in zip(STYLES, curves, strict=True)
    }


def draw(panels: dict[str, dict[str, list[Outcome]]]) -> Figure:
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
        for name, points in curves.items():
            rates, times = zip(*points, strict=True)
            colour, marker = STYLES[name]
            axes.semilogx(
                times, rates, color=colour, marker=marker, ms=14 if marker == "*" else 6, label=name
            )
        axes.set(title=title, xlabel="Time for a drop on one core (ms)")
        axes.grid(alpha=0.3)
    figure.axes[0].set(ylabel="Delivered sum secrecy rate (bit/s/Hz)", ylim=(0, None))
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(__file__).parent.parent / "docs" / "images" / "robust-time.png"
    parser.add_argument("--output", type=Path, default=default)
    parser.add_argument("--drops", type=int, default=16)
    options = parser.parse_args()
    torch.set_num_threads(1)
    problem = CROWDED.sample(options.drops, seed=SEED)
    criteria = {"Mean rate": None, f"Rate at {100 * OUTAGE:g} % outage": OUTAGE}
    panels = {title: outcomes(problem.replace(outage=outage)) for title, outage in criteria.items()}

    def cell(points: list[Outcome]) -> str:
        return ", ".join(f"{point.rate:.2f} ({point.milliseconds:.1f})" for point in points)

    rows = ([name, *(cell(curves[name]) for curves in panels.values())] for name in STYLES)
    print_table(["Design", *(f"{title}, bit/s/Hz (ms)" for title in panels)], rows)
    draw(panels).savefig(options.output, dpi=130)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
