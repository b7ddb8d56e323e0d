"""`capatorch fit`, `validate` and `test`."""

import argparse
import logging
import shutil
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from lightning.fabric.utilities.exceptions import MisconfigurationException

from capatorch._utils.class_paths import working_folder_importable
from capatorch.cli.console import command_text
from capatorch.training.checkpoints import holds_run
from capatorch.training.command_line import TrainingCLI
from capatorch.training.merit import merit_label

# Lightning's remarks on things that are as they should be here.
HARMLESS_WARNINGS = (
    r"(?s).*(JsonargparseDeprecationWarning|was deprecated in v4)",
    "The dirpath has changed",
    "The number of training batches",
    r".*isinstance\(treespec, LeafSpec\)",
)
# The report's columns: title, metric and format. One that was not logged for the fixed solvers is left out.
COLUMNS = (("Objective", "objective", ".3f"), ("Floors met", "floors_met", ".1%"), ("WSSR", "wssr", ".3f"))


def run(command: str, arguments: Sequence[str]) -> None:
    with lightning_for_users():
        cli = TrainingCLI(command, arguments)
        if command == "fit":
            say_where(cli, fit(cli))
        else:
            score(cli)


@contextmanager
def lightning_for_users() -> Iterator[None]:
    """Let configs name classes in the working folder, hush Lightning, and make its errors one line."""
    logs = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [log.level for log in logs]
    try:
        with working_folder_importable(), warnings.catch_warnings():
            for log in logs:
                log.setLevel(logging.WARNING)
            for message in HARMLESS_WARNINGS:
                warnings.filterwarnings("ignore", message)
            yield
    except (argparse.ArgumentError, MisconfigurationException) as error:
        raise ValueError(str(error)) from error
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)


def fit(cli: TrainingCLI) -> Path | None:
    """Train, and export the network. Returns its file, if this process wrote one."""
    trainer, resume = cli.trainer, cli.checkpoint
    if resume and not holds_run(resume):
        raise ValueError(f"{resume} holds weights but no run to resume; fine-tune it with --network")
    try:
        trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=resume, weights_only=True)
    except SystemExit:
        # Lightning turns Ctrl-C and SIGTERM into an exit, and the latter into one that looks like success.
        if not trainer.interrupted:
            raise
        _explain_resuming(cli)
        raise KeyboardInterrupt from None
    # Every rank must ask for the folder, because rank 0 broadcasts it.
    path = Path(trainer.log_dir or ".", "network.pt")
    if not trainer.is_global_zero or cli.config.trainer.fast_dev_run:
        return None
    cli.model.save_network(path)
    return path


def say_where(cli: TrainingCLI, network: Path | None) -> None:
    if network is not None:
        print(f"Trained network: {_shorten(network)}")
        if cli.trainer.logger is not None:
            print(f"See the run:     {_tensorboard_command(cli.trainer.default_root_dir)}")


def score(cli: TrainingCLI) -> None:
    stage, evaluate = (
        ("val", cli.trainer.validate) if cli.command == "validate" else ("test", cli.trainer.test)
    )
    results = evaluate(cli.model, datamodule=cli.datamodule, verbose=False)
    if not results:
        raise ValueError(f"no drops were scored, because trainer.limit_{stage}_batches is 0")
    if cli.trainer.is_global_zero:
        print(f"Network: {cli.source or type(cli.model.solver).__name__}")
        # From the drops, since under ddp_spawn the module that scored them lived in another process.
        batches = cli.datamodule.val_dataloader() if stage == "val" else cli.datamodule.test_dataloader()
        print(_report(results[0], stage, merit_label(batch.problem for batch in batches)))


def _tensorboard_command(folder: str) -> str:
    """The command as the user can type it, also when our virtual environment is not active."""
    beside = shutil.which("tensorboard", path=Path(sys.executable).parent)
    program = "tensorboard"
    if beside is not None and shutil.which(program) != beside:
        program = _shorten(beside)
    return command_text([program, "--logdir", _shorten(folder)])


def _shorten(path: str | Path) -> str:
    return str(Path(path).relative_to(Path.cwd()) if Path(path).is_relative_to(Path.cwd()) else path)


def _explain_resuming(cli: TrainingCLI) -> None:
    last = Path(getattr(cli.trainer.checkpoint_callback, "best_model_path", ""))
    config = last.parent.parent / "config.yaml"
    if cli.trainer.is_global_zero and last.is_file() and config.is_file():
        command = ["capatorch", "fit", "--config", _shorten(config), "--ckpt_path", _shorten(last)]
        print(f"Resume with: {command_text(command)}", file=sys.stderr)


def _report(metrics: Mapping[str, float], stage: str, label: str) -> str:
    def group(name: str) -> dict[str, float]:
        prefix = f"{stage}_{name}/"
        return {tag.removeprefix(prefix): value for tag, value in metrics.items() if tag.startswith(prefix)}

    shares = group("share_of")
    columns = {"Solver": ["network", *shares]}
    for title, name, form in COLUMNS:
        if rivals := group(f"{name}_of"):
            columns[title] = [format(value, form) for value in (metrics[f"{stage}/{name}"], *rivals.values())]
    columns["Network's share"] = [
        "",
        *(f"{share:.2%}" if abs(share) < 1000 else "-" for share in shares.values()),
    ]
    worst, layers = metrics[f"{stage}/share_first_percentile"], group("wssr_by_layer").values()
    lines = [
        f"Mean {label} over {metrics[f'{stage}/num_drops']:,.0f} drops\n",
        _table(list(columns), list(zip(*columns.values(), strict=True))),
        f"\nOn 99% of the drops the network reaches {worst:.2%} of {next(iter(shares))} or more.",
    ]
    if layers:
        trail = ", ".join(f"{wssr:.3f}" for wssr in layers)
        lines.append(f"WSSR at the start and after each layer, on the drops as it saw them: {trail}")
    return "\n".join(lines)


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Names on the left, figures on the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for name, *cells in (header, *rows)
    )
