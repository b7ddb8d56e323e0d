"""Print the robust network's tables, on unseen drops and fresh truths: `python -m train.evaluate_robust`."""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

import capatorch as ct
from capatorch.uncertainty import Anywhere, ChannelError, PositionError
from train.evaluate import SEED, print_table

OUTAGE, TRUTHS = 0.05, 1000
NOISE: dict[str, Any] = {"collusion": "none", "artificial_noise": True}
BOX = Anywhere(x_range=(-5, 5), y_range=(-5, 5), z_range=(15, 30))


def fading(
    sizes: tuple[int, int, int], decibels: float, variances: tuple[float, float], **model: Any
) -> ct.FadingScenario:
    return ct.FadingScenario(
        num_users=sizes[0],
        num_eavesdroppers=sizes[1],
        num_antennas=sizes[2],
        power=10 ** (decibels / 10),
        mmse_estimates=True,
        uncertainty=ChannelError(user_variance=variances[0], eavesdropper_variance=variances[1]),
        **model,
    )


def aperture(sizes: tuple[int, int], power: float, errors: PositionError, **model: Any) -> ct.Scenario:
    return ct.Scenario(
        num_users=sizes[0], num_eavesdroppers=sizes[1], power=power, uncertainty=errors, **model
    )


CROWDED = fading((7, 3, 8), 28, (0.04, 0.2), **NOISE)
SCENARIOS: dict[str, ct.BaseScenario] = {
    "7, 3, 8 at 28 dB; variances 0.04, 0.2; noise": CROWDED,
    "5, 2, 8 at 23 dB; 0.015, 0.06; colluding": fading((5, 2, 8), 23, (0.015, 0.06)),
    "3, 3, 10 at 23 dB; 0.005, unknown; colluding, noise": fading(
        (3, 3, 10), 23, (0.005, 1), artificial_noise=True
    ),
    "4, 3, 6 at 20 dB; 0.02, 0.3; suffering interference": fading(
        (4, 3, 6), 20, (0.02, 0.3), collusion="none", cancels_interference=False
    ),
    "4, 2, 6 at 0 dB; 0.05, 0.2; noise": fading((4, 2, 6), 0, (0.05, 0.2), **NOISE),
    "4, 2, 6 at 50 dB; 0.001, 0.05; noise": fading((4, 2, 6), 50, (0.001, 0.05), **NOISE),
    "4, 4, 4 at 20 dB; 0.001, 0.01; noise": fading((4, 4, 4), 20, (0.001, 0.01), **NOISE),
    "16, 3, 16 at 25 dB; 0.02, 0.2; noise": fading((16, 3, 16), 25, (0.02, 0.2), **NOISE),
    "Aperture, 7, 2 at 1e5 mA²; 0.3 m, 1.2 m; colluding": aperture(
        (7, 2), 0.1, PositionError(users=0.3, eavesdroppers=1.2)
    ),
    "Aperture, 4, 2 at 2e4 mA²; 0.1 m, 1.2 m; noise": aperture(
        (4, 2), 0.02, PositionError(users=0.1, eavesdroppers=1.2), **NOISE
    ),
    "Aperture, 2, 2 at 2e4 mA²; anywhere; noise": aperture((2, 2), 0.02, BOX, **NOISE),
}


class Outcome(NamedTuple):
    """The delivered criterion in bit/s/Hz and the processor time in ms, both for a drop."""

    rate: float
    milliseconds: float


@torch.no_grad()
def measure(solver: Callable[[ct.Problem], ct.Solution], problem: ct.Problem) -> Outcome:
    start = time.process_time()
    solution = solver(problem)
    seconds = time.process_time() - start
    delivered = solution.delivered(TRUTHS, uncertainty=problem.uncertainty, outage=problem.outage)
    return Outcome(delivered.criterion().wssr.mean().item(), 1e3 * seconds / len(problem))


def nominal(problem: ct.Problem) -> ct.Solution:
    return ct.AcceleratedFP()(problem.replace(uncertainty=None, outage=None))


def cut_short(problem: ct.Problem, milliseconds: float) -> Outcome:
    """`AcceleratedFP` with the fewest iterations, of 1, 2, 4 and so on, that take at least this long."""
    for doublings in range(8):
        outcome = measure(ct.AcceleratedFP(max_iterations=2**doublings), problem)
        if outcome.milliseconds >= milliseconds:
            break
    return outcome


def row(name: str, drops: int, outage: float | None) -> list[str]:
    problem = SCENARIOS[name].sample(drops, seed=SEED).replace(outage=outage)
    network = ct.UnrolledFPBCD.pretrained("robust")
    solvers = nominal, network.untrained(), network, ct.AcceleratedFP()
    trusting, untrained, trained, exact = (measure(solver, problem) for solver in solvers)
    short = cut_short(problem, trained.milliseconds)
    return [
        name,
        f"{exact.rate:.2f} ({exact.milliseconds:.0f})",
        *(f"{100 * each.rate / exact.rate:.0f}" for each in (trusting, untrained)),
        *(f"{100 * each.rate / exact.rate:.1f} ({each.milliseconds:.0f})" for each in (short, trained)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=16, help="for each row")
    drops = parser.parse_args().drops
    torch.set_num_threads(1)
    header = (
        "AcceleratedFP, bit/s/Hz (ms)",
        "Nominal, %",
        "Untrained, %",
        "Cut short, % (ms)",
        "Network, % (ms)",
    )
    for title, outage in (("Mean rate", None), (f"Rate at {100 * OUTAGE:g} % outage", OUTAGE)):
        print_table([title, *header], (row(name, drops, outage) for name in SCENARIOS))


if __name__ == "__main__":
    main()
