"""`capatorch reproduce`: the paper's experiments, or sweeps of your own."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from capatorch._utils.arguments import whole_number
from capatorch._utils.resources import data_folder, find_config
from capatorch.experiments.config import QUICK_DROPS, load_experiment
from capatorch.experiments.output import prepare_folder, write_text
from capatorch.experiments.paper.claims import PAPER, judge
from capatorch.experiments.paper.runtime import Runtime, runtime_from_config
from capatorch.experiments.paper.verdicts import claims_table
from capatorch.experiments.paper.watts import Watts, watts_from_config
from capatorch.experiments.sweeps import check_device


def build_parser(command: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"capatorch {command}",
        description="Run experiments and write their figures and numbers. Run it again to resume.",
    )
    add = parser.add_argument
    add(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"a YAML file, or one of {', '.join(PAPER)} (default: all these)",
    )
    add("--output", type=Path, help="holds a folder for each experiment (default: results, or results/quick)")
    add("--quick", action="store_true", help=f"a trial: {QUICK_DROPS} drops and three values a sweep")
    add("--num-drops", type=int, help="instead of the config's")
    add("--seed", type=int, help="instead of the config's")
    add("--device", default="cpu", help="where sweeps run (default: cpu); runtime and watts use the CPU")
    add("--quiet", action="store_true", help="no progress bars")
    return parser


def run(command: str, arguments: Sequence[str]) -> None:
    options = build_parser(command).parse_intermixed_args(arguments)
    for flag, value, least in (("--num-drops", options.num_drops, 2), ("--seed", options.seed, 0)):
        if value is not None:
            whole_number(flag, value, least)
    device = check_device(options.device)
    root = options.output or Path("results", "quick" if options.quick else "")
    shipped = {(data_folder("configs") / "experiments" / f"{name}.yaml").resolve(): name for name in PAPER}
    paths = [find_config(name, "experiments") for name in options.names] or list(shipped)

    # Everything is checked first, so that the last config's mistake does not surface minutes later.
    overrides = {"num_drops": options.num_drops, "seed": options.seed, "quick": options.quick}
    kinds = {"runtime": runtime_from_config, "watts": watts_from_config}
    plans = {path.resolve(): load_experiment(path, **overrides, other_kinds=kinds) for path in paths}
    names = [str(plan.name).casefold() for plan in plans.values()]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(
                f"two configs are named {name!r} and would share a folder; give one a new `name`"
            )
    folders = [prepare_folder(root / str(plan.name)) for plan in plans.values()]

    for (path, plan), folder in zip(plans.items(), folders, strict=True):
        progress = not options.quiet
        result = (
            plan.run(folder, progress=progress)
            if isinstance(plan, Runtime | Watts)
            else plan.run(folder, device=device, progress=progress)
        )
        print(f"Wrote {folder}", flush=True)
        claims = judge(shipped[path], result) if path in shipped else []
        if claims:
            write_text(folder / "claims.md", claims_table(claims, plan.num_drops, plan.seed))
        for claim in claims:
            print(f"  {claim.verdict}: {claim.statement}.\n      {claim.finding}.")
    if options.quick:
        print("A quick run only shows that everything works. Leave out --quick for figures to rely on.")
