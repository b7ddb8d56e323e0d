"""Measure speed, quality and memory, everything in turn in one process. `make bench` runs this."""

import argparse
import os
from pathlib import Path

# NumPy's BLAS reads this at import, and the looped rivals must have one thread too.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import torch

from benchmarks import measure
from benchmarks.bench import Bench
from benchmarks.plot import save_plot
from benchmarks.sections import SECTIONS


def markdown(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS), help="sections to run")
    parser.add_argument("--device", type=torch.device, default="cpu", help="cpu, cuda or cuda:N")
    parser.add_argument(
        "--output", type=Path, default="results/bench", help="folder for the tables and the plot"
    )
    parser.add_argument(
        "--quick", action="store_true", help="a few drops and no compiler: the figures mean nothing"
    )
    options = parser.parse_args(arguments)
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU and a CUDA build of torch")
    options.output.mkdir(parents=True, exist_ok=True)
    bench, tables = Bench(options.device, options.quick), []
    print(f"torch {torch.__version__} on {options.device}; one thread unless a table says otherwise\n")
    with measure.threads(1), torch.no_grad():
        for name in options.only:
            tables.append(markdown(*SECTIONS[name](bench)))
            print(tables[-1], flush=True)
            (options.output / "tables.md").write_text("\n".join(tables), encoding="utf-8")
    if "quality" in options.only:
        save_plot(bench.points, options.output / "quality-time.png")
    print(f"Written to {options.output}")


if __name__ == "__main__":
    main()
