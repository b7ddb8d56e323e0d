"""Cell-free panels under a limit each

Four stations around a yard serve the users together, and each has its own amplifiers. `Panels` makes them one
transmitter, and `PerGroup` gives each a quarter of the budget. A design for the total alone leans on the
nearest station, and loses when it is scaled down to that one's limit.
"""

import matplotlib.pyplot as plt
import torch

import capatorch as ct


def main(num_drops=50, budgets=(1e-5, 1e-4, 1e-3, 1e-2)):
    size = {"width": 0.25, "height": 0.125, "frequency": 2.4e9, "up": [0, 0, 1]}
    stations = ct.Panels(
        [
            ct.DiscreteArray.half_wavelength(**size, center=[22 * x, 22 * y, 6], normal=[-x, -y, 0])
            for x, y in [(1, 0), (0, 1), (-1, 0), (0, -1)]
        ]
    )
    corner = torch.tensor([18.0, 18.0, 0.0], dtype=torch.float64)
    places = (2 * torch.rand(num_drops, 5, 3, generator=torch.Generator().manual_seed(0)) - 1) * corner
    power = torch.tensor(budgets, dtype=torch.float64).unsqueeze(1)
    pooled = ct.Problem.from_positions(stations, places[:, :3], places[:, 3:], power=power, noise=1e-4)
    limited = pooled.replace(constraints=[ct.constraints.PerGroup(power.unsqueeze(2) / 4)])

    free = ct.AcceleratedFP()(pooled)
    solutions = {
        "One budget for all": free,
        "A limit each": ct.AcceleratedFP()(limited),
        "The first, scaled down to the limits": ct.Solution.from_solution(limited, free),
    }
    figure, axes = plt.subplots(figsize=(5, 3.5), layout="constrained")
    for label, solution in solutions.items():
        axes.semilogx(power * 1e6, solution.wssr.mean(1), "o-", label=label)
        print(f"{label}: {solution.wssr[0].mean():.2f} bit/s/Hz at {budgets[0] * 1e6:.0f} mA²")
    _, designed, scaled = solutions.values()
    assert designed.constraint_usage()[0].met.all() and (designed.wssr >= scaled.wssr).all()

    axes.set(xlabel="Total budget (mA²)", ylabel="WSSR (bit/s/Hz)")
    axes.legend()
    return figure


if __name__ == "__main__":
    main()
    plt.show()
