"""Print the model card's tables, on drops that no training run sees: `python -m train.evaluate`."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

import capatorch as ct

# Training seeds are 62-bit random numbers, so it never draws from this one.
SEED = 2026
MILLIAMP_SQUARED = 1e-6
PAPER = ct.Scenario(power=1e3 * MILLIAMP_SQUARED)
POWERS = {
    f"{power:,} mA²": replace(PAPER, power=power * MILLIAMP_SQUARED)
    for power in (10, 100, 1000, 10_000, 100_000)
}
SCENARIOS: dict[str, ct.Scenario | ct.FadingScenario] = {
    **POWERS,
    **{f"K = {users}": replace(PAPER, num_users=users) for users in (1, 2, 4, 12, 16, 32, 64)},
    **{f"Q = {eves}": replace(PAPER, num_eavesdroppers=eves) for eves in (0, 1, 8, 16)},
    "Weights 0.25 to 2": replace(PAPER, weights=tuple(k / 4 for k in range(1, 9))),
    "K = 16 at 100,000 mA²": replace(PAPER, num_users=16, power=0.1),
    "10,000,000 mA²": replace(PAPER, power=10.0),
    "28 GHz": replace(PAPER, frequency=28e9),
    "Near field, 1 to 3 m": replace(PAPER, x_range=(-1, 1), y_range=(-1, 1), z_range=(1, 3), power=1e-5),
    "Rayleigh, 16 antennas, 20 dB": ct.FadingScenario(power=100.0),
    "Rayleigh, 8 antennas, 20 dB": ct.FadingScenario(num_antennas=8, power=100.0),
    "Rayleigh, 4 antennas, 20 dB": ct.FadingScenario(num_antennas=4, power=100.0),
    "The same with Q = 6, 30 dB": ct.FadingScenario(num_eavesdroppers=6, num_antennas=4, power=1e3),
    "Rayleigh, K = 32, 8 antennas, 20 dB": ct.FadingScenario(num_users=32, num_antennas=8, power=100.0),
    "Rayleigh, K = 2, Q = 6, 5 antennas, −30 dB, weights 1 and 0.1": ct.FadingScenario(
        num_users=2, num_eavesdroppers=6, num_antennas=5, power=1e-3, weights=(1.0, 0.1)
    ),
}


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print()


@torch.no_grad()
def best_known(problem: ct.Problem) -> Tensor:
    solver = ct.MultiStart()
    solver.compile()
    return solver(problem).wssr


def share(wssr: Tensor, best: Tensor) -> str:
    return f"{100 * wssr.mean() / best.mean():.2f}"


def default_row(name: str, draw: Callable[[str], ct.Problem]) -> list[str]:
    problem = draw(name)
    best, learned = best_known(problem), ct.UnrolledFPBCD.pretrained()(problem)
    per_drop = torch.where(best > 0, learned.wssr / best, 1.0).sort().values
    worst = per_drop[: max(1, len(per_drop) // 100)].mean()
    others = ct.AcceleratedFP(), ct.UnrolledFPBCD.pretrained("no_search"), ct.FPBCD()
    for solver in others:
        solver.compile()
    shares = [
        share(learned.wssr, best),
        f"{100 * worst:.1f}",
        *(share(each(problem).wssr, best) for each in others),
    ]
    return [name, str(len(problem)), f"{best.mean():.{2 if best.mean() > 0.1 else 4}f}", *shares]


def plain_row(name: str, draw: Callable[[str], ct.Problem]) -> list[str]:
    problem, plain = draw(name), ct.UnrolledFPBCD.pretrained("plain")
    exact = [ct.FPBCD(init="rzf", max_iterations=n * plain.num_layers, tolerance=None) for n in (1, 2)]
    return [name, *(f"{solver(problem).wssr.mean():.3f}" for solver in (*exact, plain))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=500, help="for each row; fewer for the largest")
    drops = parser.parse_args().drops

    def draw(name: str) -> ct.Problem:
        scenario = SCENARIOS[name]
        receivers = scenario.num_users + scenario.num_eavesdroppers
        fewer = 1 if receivers <= 16 else 5 if receivers <= 40 else 25
        return scenario.sample(max(1, drops // fewer), seed=SEED)

    header = [
        "Scenario",
        "Drops",
        "MultiStart (bit/s/Hz)",
        "Network (%)",
        "Worst 1 % (%)",
        "AcceleratedFP (%)",
        "no_search (%)",
        "FPBCD (%)",
    ]
    print_table(header, (default_row(name, draw) for name in SCENARIOS))
    header = ["Power", "FPBCD, L iterations", "FPBCD, 2L iterations", "Plain network, L layers"]
    print_table(header, (plain_row(name, draw) for name in POWERS))


if __name__ == "__main__":
    main()
