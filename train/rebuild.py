"""Train a shipped network from its config, and put it in checkpoints/: `python -m train.rebuild default`."""

import argparse
import time
from pathlib import Path

import torch

import capatorch as ct
from capatorch.cli.fit import fit, lightning_for_users
from capatorch.nn.unrolled import SHIPPED
from capatorch.training.command_line import TrainingCLI

ROOT = Path(__file__).parent.parent


def train(name: str, overrides: list[str]) -> tuple[ct.UnrolledFPBCD, float]:
    """The network that `capatorch fit` makes of a shipped config, and the minutes that took."""
    # The matrices are too small for threads to help, and one thread makes the run repeatable.
    torch.set_num_threads(1)
    start = time.perf_counter()
    with lightning_for_users():
        path = fit(TrainingCLI("fit", ["--config", str(ROOT / "configs" / f"{name}.yaml"), *overrides]))
    if path is None:
        raise SystemExit("the run wrote no network")
    return ct.UnrolledFPBCD.load(path), (time.perf_counter() - start) / 60


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to `capatorch fit`.")
    parser.add_argument("name", choices=SHIPPED)
    parser.add_argument("--output", type=Path, default=ROOT / "checkpoints", help="the folder to write to")
    options, overrides = parser.parse_known_args()
    network, minutes = train(options.name, overrides)
    path = options.output / f"{options.name}.pt"
    network.save(path)
    print(f"Wrote {path} after {minutes:.1f} minutes")


if __name__ == "__main__":
    main()
