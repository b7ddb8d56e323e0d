"""The files that an experiment leaves in its folder."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import yaml
from matplotlib.figure import Figure

from capatorch._utils.atomic import atomic_path
from capatorch.experiments.result import DELIVERED, Quantity, SweepResult
from capatorch.experiments.settings import SWEEP_VERSION, is_number, plain, show
from capatorch.io.tables import write_csv
from capatorch.solution import Status

CONFIG_MARK = "# Written by capatorch with the results in this folder.\n"
RESULT_FILES = ("wssr.csv", "figure.png", "figure.pdf", "runtime.csv", "runtime.md", "claims.md", "watts.md")
FLAGGED = (Status.NO_ZERO_FORCING, Status.IMPRECISE, Status.FAILED, Status.INFEASIBLE)


def prepare_folder(output: str | os.PathLike[str]) -> Path:
    """Fail before the work, not after it, if the results cannot be written or would replace other files."""
    folder = Path(os.path.expanduser(output))
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the output {folder} is a file, not a folder")
    config = folder / "config.yaml"
    if not (config.is_file() and config.read_bytes().startswith(CONFIG_MARK.strip().encode())):
        for name in ("config.yaml", *RESULT_FILES):
            if (folder / name).exists():
                raise FileExistsError(f"{folder / name} is not from capatorch; choose another output folder")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except PermissionError:
        raise PermissionError(f"cannot write in the output folder {folder}") from None
    return folder


@contextmanager
def replacing_results(folder: Path, config: dict[str, Any], provenance: dict[str, Any]) -> Iterator[Path]:
    """Yield a draft folder whose files then replace the old results, which never meet the new config."""
    releases = {name: version(name) for name in ("capatorch", "torch")}
    record = {"version": SWEEP_VERSION} | config | {"provenance": releases | provenance}
    text = yaml.safe_dump(record, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as draft:
        yield Path(draft)
        for name in RESULT_FILES:
            (folder / name).unlink(missing_ok=True)
        write_text(folder / "config.yaml", CONFIG_MARK + text)
        for path in list(Path(draft).iterdir()):
            path.replace(folder / path.name)


def write_sweep(folder: Path, result: SweepResult, provenance: dict[str, Any]) -> None:
    """The numbers are in place before anything is drawn, so that no fault in a figure can cost them."""
    with replacing_results(folder, result.config, provenance) as draft:
        _write_numbers(draft / "wssr.csv", result)
    # Journals refuse the Type 3 fonts that matplotlib embeds by default.
    style: Any = {"font.size": 9, "pdf.fonttype": 42}
    with matplotlib.rc_context(style):
        figure = Figure((7, max(3.8, 0.2 * len(result.wssr))), layout="constrained")
        result.plot(figure.subplots())
        for suffix in ("png", "pdf"):
            with atomic_path(folder / f"figure.{suffix}") as draft:
                figure.savefig(draft, dpi=200)


def _write_numbers(path: Path, result: SweepResult) -> None:
    header = ["curve", result.parameter, "wssr", "low", "high", "num_drops", "num_flagged"]
    more: list[Quantity] = []
    if any(name != "sum_rate" for row in result.objectives.values() for name in row):
        more.append("value")
        header += ["objective_value", "objective_low", "objective_high"]
    if result.uncertain or result.config.get("quantity") in DELIVERED:
        more += DELIVERED
        header += [name + end for name in DELIVERED for end in ("", "_low", "_high")]
    values, rows = [value if is_number(value) else show(plain(value)) for value in result.values], []
    for label, status in result.status.items():
        counts = [status.shape[-1]] * len(values), np.isin(status, FLAGGED).sum(-1)
        columns = [values, result.mean(label), *result.interval(label), *counts]
        for quantity in more:
            columns += [result.mean(label, quantity), *result.interval(label, quantity)]
        rows += [(label, *row) for row in zip(*columns, strict=True)]
    write_csv(path, header, rows)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8")


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
