"""Train configs/mimo.yaml, and compare it with WMMSE at equal time: `python -m train.evaluate_mimo`."""

import time

import torch

import capatorch as ct
from train.evaluate import SEED, print_table
from train.rebuild import train

SCENARIO = ct.FadingScenario(num_users=4, user_antennas=2, num_eavesdroppers=0, num_antennas=8, power=100.0)


@torch.no_grad()
def row(name: str, solver: ct.Solver, problem: ct.Problem) -> list[str]:
    start = time.process_time()
    rate = solver(problem).wssr.mean()
    return [name, f"{rate:.2f}", f"{1e3 * (time.process_time() - start) / len(problem):.2f}"]


def main() -> None:
    network, _ = train("mimo", [])
    solvers = {
        "Trained": network,
        "Untrained": network.untrained(),
        'Untrained, with `init="search"`': ct.UnrolledFPBCD(
            network.num_layers, init="search", iteration="general"
        ),
        **{f"`WMMSE`, {n} iterations": ct.WMMSE(max_iterations=n, tolerance=None) for n in (8, 16, 64)},
        "`AcceleratedFP`": ct.AcceleratedFP(),
    }
    problem = SCENARIO.sample(512, seed=SEED)
    rows = (row(name, solver, problem) for name, solver in solvers.items())
    print_table(["Solver", "Sum rate (bit/s/Hz)", "ms for a drop"], rows)


if __name__ == "__main__":
    main()
