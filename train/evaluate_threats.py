"""Print the threats network's table, on unseen drops: `python -m train.evaluate_threats`."""

import argparse
from dataclasses import replace

import torch

import capatorch as ct
from train.evaluate import SEED, print_table, share

FADING = ct.FadingScenario(num_users=4, num_eavesdroppers=4, num_antennas=6, power=100.0, collusion="none")
NOISY = replace(FADING, artificial_noise=True)
OUTNUMBERED = replace(FADING, num_users=3, num_antennas=4, power=30.0)
SCENARIOS: dict[str, ct.Scenario | ct.FadingScenario] = {
    "As above": FADING,
    "Noise": NOISY,
    "Colluding": replace(FADING, collusion="all"),
    "Colluding, noise": replace(NOISY, collusion="all"),
    "Colluding, suffering interference": replace(FADING, collusion="all", cancels_interference=False),
    "Pairs, suffering interference, noise": replace(
        NOISY, collusion=(0, 0, 1, 1), cancels_interference=False
    ),
    "Noise, 0 dB": replace(NOISY, power=1.0),
    "Noise, 60 dB": replace(NOISY, power=1e6),
    "K = 3, 4 antennas, 15 dB": OUTNUMBERED,
    "K = 3, 4 antennas, 15 dB, noise": replace(OUTNUMBERED, artificial_noise=True),
    "K = 10, noise": replace(NOISY, num_users=10),
    "The paper's aperture at 1,000 mA², noise": ct.Scenario(
        power=1e-3, collusion="none", artificial_noise=True
    ),
    "Max-min, noise (not trained for)": replace(NOISY, objective="max_min"),
    "Max-min (not trained for)": replace(FADING, objective="max_min"),
}


def row(name: str, drops: int) -> list[str]:
    scenario, network = SCENARIOS[name], ct.UnrolledFPBCD.pretrained("threats")
    problem = scenario.sample(max(1, drops // (1 if scenario.num_users < 8 else 2)), seed=SEED)
    solvers = ct.MultiStart(), network, network.untrained(), ct.AcceleratedFP()
    best, *values = (solver(problem).value for solver in solvers)
    worst = torch.where(best > 0, values[0] / best, 1.0).min()
    learned, *others = (share(value, best) for value in values)
    return [name, f"{best.mean():.2f}", learned, f"{100 * worst:.0f}", *others]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=40, help="for each row; half as many from K = 8")
    drops = parser.parse_args().drops
    header = [
        "Scenario",
        "MultiStart (bit/s/Hz)",
        "Network (%)",
        "Worst drop (%)",
        "Untrained (%)",
        "AcceleratedFP (%)",
    ]
    with torch.no_grad():
        print_table(header, (row(name, drops) for name in SCENARIOS))


if __name__ == "__main__":
    main()
