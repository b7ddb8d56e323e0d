"""Measure speed, quality and memory, everything in turn in one process. `make bench` runs this."""

import argparse
import os
import time
from functools import partial
from pathlib import Path

# NumPy's BLAS reads this at import, and the looped rivals must have one thread too.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import torch

from benchmarks import measure
from benchmarks.bench import Bench
from benchmarks.plot import save_plot
from benchmarks.sections import NOT_IN_DOCS, SECTIONS

DOCS = Path(__file__).parent.parent / "docs"


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def with_tables(page, tables):
    """`page` with each table between the markers that bear its name."""
    for name, table in tables.items():
        start, end = f"<!-- bench: {name} -->\n", "<!-- end -->"
        if start not in page:
            raise ValueError(f"the page has no marker {start.strip()}")
        before, rest = page.split(start)
        page = f"{before}{start}\n{table}\n{rest[rest.index(end) :]}"
    return page


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="sections to run")
    parser.add_argument("--device", type=torch.device, default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument(
        "--output", type=Path, default="results/bench", help="folder for the tables and the plot"
    )
    parser.add_argument(
        "--quick", action="store_true", help="a few drops and no kernels: the figures mean nothing"
    )
    parser.add_argument(
        "--cpu-time", action="store_true", help="for a busy machine and one thread: count CPU time only"
    )
    parser.add_argument("--update-docs", action="store_true", help="also write into docs/performance.md")
    options = parser.parse_args(arguments)
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a CUDA build of torch")
    if options.update_docs and options.quick:
        parser.error("the figures of --quick mean nothing, so they do not go into the docs")
    if options.cpu_time:
        measure.clock = time.process_time
    options.output.mkdir(parents=True, exist_ok=True)
    bench, tables = Bench(options.device, options.quick), {}
    print(f"torch {torch.__version__} on {options.device}; one thread unless a table says otherwise\n")
    with measure.threads(1), torch.no_grad():
        for name in options.only:
            seconds, table = measure.once(partial(SECTIONS[name], bench), options.device)
            tables[name] = markdown(*table)
            print(f"{name}, in {seconds:.0f} s\n\n{tables[name]}", flush=True)
            text = "\n".join(f"### {name}\n\n{table}" for name, table in tables.items())
            (options.output / "tables.md").write_text(text, encoding="utf-8")
    if options.update_docs:
        page = DOCS / "performance.md"
        shown = {name: table for name, table in tables.items() if name not in NOT_IN_DOCS}
        page.write_text(with_tables(page.read_text(encoding="utf-8"), shown), encoding="utf-8")
    if "quality" in options.only:
        for folder in [options.output, DOCS / "images"][: 1 + options.update_docs]:
            save_plot(bench.points, folder / "quality-time.png")
    print(f"Written to {options.output}")


if __name__ == "__main__":
    main()
