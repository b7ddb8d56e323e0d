"""`capatorch demo`: solve the paper's scenario with every solver, then train a robust network."""

import argparse
import time
from collections.abc import Sequence

import torch

from capatorch._utils.arguments import positive_number, whole_number
from capatorch._utils.levels import parse_level
from capatorch._utils.resources import data_folder
from capatorch.cli.fit import fit, lightning_for_users, say_where
from capatorch.problem import Problem
from capatorch.registry import SOLVERS
from capatorch.scenarios import Scenario
from capatorch.solution import Solution
from capatorch.solvers.accelerated import AcceleratedFP
from capatorch.training.command_line import TrainingCLI
from capatorch.training.rivals import Nominal

# Fixed widths, so that each row can be printed as soon as its solver is done.
ROW = "{:<26}  {:>8}  {:>8}  {:>10}  {:>10}"
HEADER = ROW.format("Solver", "WSSR", "Leakage", "Iterations", "Problems/s")
LABELS = {
    "mrt": "MRT",
    "zf": "ZF",
    "rzf": "RZF",
    "fpbcd": "FPBCD",
    "accelerated": "AcceleratedFP",
    "multistart": "MultiStart",
    "pretrained": "Unrolled, pretrained",
    "plain": "Unrolled, pretrained plain",
}
ROBUST_ROW = "{:<30}  {:>11}  {:>9}  {:>10}"
ROBUST_HEADER = ROBUST_ROW.format("Solver", "Outage WSSR", "Mean WSSR", "Problems/s")
STEPS_PER_EPOCH = 20
# AcceleratedFP takes long under uncertainty, so it is given few drops.
SCORED_DROPS = 32


def run(command: str, arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        prog=f"capatorch {command}",
        description=__doc__,
        exit_on_error=False,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    parser.add_argument("--drops", type=int, default=1000, help="drops to solve")
    parser.add_argument("--power", default="1e4 mA2", help="their budget, in A² unless it has a unit")
    parser.add_argument("--steps", type=int, default=300, help="training steps")
    parser.add_argument("--seed", type=int, default=0, help="picks the drops and the first weights")
    try:
        options = parser.parse_args(arguments)
    except argparse.ArgumentError as error:
        raise ValueError(str(error)) from None
    whole_number("--drops", options.drops, 1)
    whole_number("--steps", options.steps, 1)
    power = parse_level("--power", options.power, "aperture_power")
    scenario = Scenario(power=positive_number("--power", power))
    problem = scenario.sample(options.drops, seed=options.seed)

    print(
        f"The paper's scenario: {scenario.num_users} users, {scenario.num_eavesdroppers} eavesdroppers, a "
        f"{scenario.width} m square aperture, {scenario.frequency / 1e9} GHz, {scenario.power * 1e6:g} mA².\n"
        f"Means over {options.drops:,} drops; WSSR and total leakage in bit/s/Hz.\n",
        flush=True,
    )
    print(HEADER)
    for name, label in LABELS.items():
        print(_row(label, SOLVERS[name](), problem), flush=True)
    _train_robust_network(options)


def _train_robust_network(options: argparse.Namespace) -> None:
    with lightning_for_users():
        cli = TrainingCLI("fit", _training_arguments(options))
        (batch,) = cli.datamodule.test_dataloader()
        problem, untrained = batch.problem, cli.model.solver.untrained()
        print(
            f"\nWith known channels there is little to learn. Now {problem.num_users} users and "
            f"{problem.num_eavesdroppers} eavesdroppers in Rayleigh fading\nare only estimated, and a "
            f"network learns to raise the secrecy rates that hold in {1 - problem.outage:.0%} of the\n"
            "true channels. val/share compares it with AcceleratedFP.\n",
            flush=True,
        )
        network = fit(cli)
    print(f"\nDelivered on fresh truths in bit/s/Hz, as means over {len(problem)} other drops.\n")
    print(ROBUST_HEADER)
    solvers = {
        "Trusting the estimate": Nominal(),
        "Network, before training": untrained,
        "Network, trained just now": cli.model.solver,
        "AcceleratedFP, for the errors": AcceleratedFP(),
    }
    for label, solver in solvers.items():
        print(_robust_row(label, solver, problem), flush=True)
    print()
    say_where(cli, network)


def _training_arguments(options: argparse.Namespace) -> list[str]:
    settings = {
        "config": data_folder("configs") / "demo.yaml",
        "seed_everything": options.seed,
        "data.batches_per_epoch": min(options.steps, STEPS_PER_EPOCH),
        "data.num_validation_drops": min(options.drops, SCORED_DROPS),
        "data.num_test_drops": min(options.drops, SCORED_DROPS),
        "trainer.max_epochs": -1,
        "trainer.max_steps": options.steps,
        # The table is timed on the CPU, and one process is all that so small a network can use.
        "trainer.accelerator": "cpu",
    }
    return [f"--{name}={value}" for name, value in settings.items()]


def _row(label: str, solver: torch.nn.Module, problem: Problem) -> str:
    solution, speed = _timed(solver, problem)
    means = solution.wssr.mean(), solution.leakage.sum(-1).mean(), solution.iterations.double().mean()
    return ROW.format(label, f"{means[0]:.3f}", f"{means[1]:.4f}", f"{means[2]:.1f}", f"{speed:,.0f}")


def _robust_row(label: str, solver: torch.nn.Module, problem: Problem) -> str:
    solution, speed = _timed(solver, problem)
    delivered = solution.delivered(uncertainty=problem.uncertainty, outage=problem.outage)
    rates = (f"{summary.wssr.mean():.3f}" for summary in (delivered.criterion(), delivered.mean()))
    return ROBUST_ROW.format(label, *rates, f"{speed:,.1f}")


@torch.no_grad()
def _timed(solver: torch.nn.Module, problem: Problem) -> tuple[Solution, float]:
    """The solution, and the problems solved in a second."""
    solver(problem[:1])  # The first call pays for loading kernels.
    start = time.perf_counter()
    solution = solver(problem)
    return solution, len(problem) / (time.perf_counter() - start)
