"""Run gallery scripts at full size, and store the pictures and output that the site shows.

python docs/refresh_gallery.py [NAME ...]
"""

import io
import runpy
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
GALLERY = ROOT / "docs" / "gallery"


def refresh(name: str) -> None:
    main = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        chdir(folder),
        redirect_stdout(io.StringIO()) as output,
    ):
        figure = main()
    figure.savefig(GALLERY / f"{name}.png", dpi=110)
    (GALLERY / f"{name}.txt").write_text(output.getvalue(), encoding="utf-8", newline="\n")
    print(f"{name}:\n{output.getvalue()}")


if __name__ == "__main__":
    GALLERY.mkdir(exist_ok=True)
    for name in sys.argv[1:] or sorted(picture.stem for picture in GALLERY.glob("*.png")):
        refresh(name)
