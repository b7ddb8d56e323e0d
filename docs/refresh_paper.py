"""Remake the figures and tables of paper.md and coupling.md, and the pictures of plots.md.

Run it on an idle machine: python docs/refresh_paper.py --hardware "2 cores of an AMD EPYC, no GPU"
"""

import argparse
import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import matplotlib

from capatorch.experiments.output import write_text
from capatorch.experiments.paper.claims import PAPER

DOCS = Path(__file__).resolve().parent


def fill_paper_page(results: Path, seconds: float, hardware: str) -> None:
    tables = [path.read_text("utf-8") for name in PAPER if (path := results / name / "claims.md").exists()]
    header, footer = tables[0].splitlines()[:2], tables[0].splitlines()[-2:]
    rows = [row for table in tables for row in table.splitlines()[2:-2]]
    sections = {
        "run": "Everything on this page comes from `capatorch reproduce`, "
        f"which took {seconds / 60:.1f} minutes on {hardware}.",
        "claims": "\n".join(header + rows + footer),
        "runtime": (results / "runtime" / "runtime.md").read_text("utf-8").strip(),
    }
    gains, sensitivity = (results / "watts" / "watts.md").read_text("utf-8").strip().split("\n\n")
    fill(DOCS / "paper.md", sections | {"watts": gains})
    fill(DOCS / "coupling.md", {"sensitivity": sensitivity})
    for figure in results.glob("*/figure.png"):
        shutil.copyfile(figure, DOCS / "images" / f"paper-{figure.parent.name}.png")


def fill(path: Path, sections: dict[str, str]) -> None:
    page = path.read_text("utf-8")
    for name, text in sections.items():
        before, opening, rest = page.partition(f"<!-- {name} -->")
        _, closing, after = rest.partition(f"<!-- /{name} -->")
        if not closing:
            raise ValueError(f"{path.name} has lost the markers around its {name} section")
        page = f"{before}{opening}\n\n{text}\n\n{closing}{after}"
    write_text(path, page)


def draw_plots_page() -> None:
    matplotlib.use("Agg")
    blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / "plots.md").read_text("utf-8"), re.S | re.M)
    with contextlib.chdir(DOCS / "images"):
        exec("\n".join(blocks), {})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hardware", required=True, help="as the page should name it")
    hardware = parser.parse_args().hardware
    draw_plots_page()
    # A new folder, because resumed points would flatter the time.
    (DOCS.parent / "results").mkdir(exist_ok=True)
    results = Path(tempfile.mkdtemp(prefix="docs-", dir=DOCS.parent / "results"))
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "capatorch", "reproduce", "--output", results], check=True)
    fill_paper_page(results, time.perf_counter() - start, hardware)


if __name__ == "__main__":
    main()
