"""Measure whether exact targets help under uncertainty: `python -m train.compare_robust_losses`.

Each run is a short form of the demo. Targets are slow, so runs with them reuse a small pool of drops.
"""

import argparse

from train.evaluate import SEED, print_table
from train.evaluate_robust import CROWDED, OUTAGE, measure
from train.rebuild import train

POOL = ("--data.pool_size", "12")
RUNS = {
    "The delivered rate, on fresh drops": (),
    "The delivered rate, on 192 drops": POOL,
    "The same + 0.1 distance to the targets": (
        *POOL,
        "--model.loss",
        "{relative_objective: 1, distance: 0.1}",
    ),
    "The distance alone": (*POOL, "--model.loss", "distance"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    short = [
        *("--data.batches_per_epoch", str(parser.parse_args().steps), "--trainer.max_epochs", "1"),
        *("--model.target", "accelerated", "--model.reference", "untrained", "--model.baselines", "[]"),
        *("--name", "compare_robust_losses"),
    ]
    problem = CROWDED.sample(64, seed=SEED).replace(outage=OUTAGE)
    rows = []
    for name, arguments in RUNS.items():
        network, _ = train("demo", [*short, *arguments])
        rows.append([name, f"{measure(network, problem).rate:.2f}"])
    untrained = ["None: untrained", f"{measure(network.untrained(), problem).rate:.2f}"]
    print_table(["Loss", "Rate at 5 % outage (bit/s/Hz)"], [untrained, *rows])


if __name__ == "__main__":
    main()
