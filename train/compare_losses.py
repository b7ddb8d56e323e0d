"""Measure what training and exact targets add to the search: `python -m train.compare_losses`.

Each run is a short form of the default recipe. Runs of one seed differ only in the loss.
"""

import argparse

import torch
from torch import Tensor

import capatorch as ct
from train.evaluate import SEED, best_known, print_table
from train.rebuild import train

LOSSES = {
    "WSSR alone": "relative_wssr",
    "WSSR + 0.03 served sets": "{relative_wssr: 1, served: 0.03}",
    "Served sets alone": "served",
}
SCENES: dict[str, ct.BaseScenario] = {
    "The paper's scene, 10 to 1e5 mA²": ct.Scenario(),
    "8 users, 4 antennas, 0 to 40 dB": ct.FadingScenario(num_antennas=4),
    "16 users, 12 antennas, 0 to 40 dB": ct.FadingScenario(num_users=16, num_antennas=12),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1200)
    parser.add_argument("--seeds", type=int, default=2)
    options = parser.parse_args()
    problems = []
    for scenario in SCENES.values():
        lowest = 1e-5 if isinstance(scenario, ct.Scenario) else 1.0
        problems.append(
            scenario.sample(400, seed=SEED).replace(power=lowest * torch.logspace(0, 4, 5)[:, None])
        )
    best = [best_known(problem) for problem in problems]
    short = [
        *("--data.batch_size", "32", "--data.pool_size", "300", "--data.num_validation_drops", "16"),
        *("--data.batches_per_epoch", str(options.steps), "--trainer.max_epochs", "1"),
        *("--name", "compare_losses"),
    ]

    @torch.no_grad()
    def shares(network: ct.UnrolledFPBCD) -> list[Tensor]:
        pairs = zip(problems, best, strict=True)
        return [100 * (network(problem).wssr.mean(-1) / wssr.mean(-1)).mean() for problem, wssr in pairs]

    def row(name: str, networks: list[ct.UnrolledFPBCD]) -> list[str]:
        columns = zip(*map(shares, networks), strict=True)
        return [name, *(", ".join(f"{share:.3f}" for share in column) for column in columns)]

    rows = [row("Untrained", [ct.UnrolledFPBCD.pretrained().untrained()])]
    for name, loss in LOSSES.items():
        runs = (
            [*short, "--model.loss", loss, "--seed_everything", str(seed)] for seed in range(options.seeds)
        )
        rows.append(row(name, [train("default", arguments)[0] for arguments in runs]))
    print_table(["Loss", *SCENES], rows)


if __name__ == "__main__":
    main()
