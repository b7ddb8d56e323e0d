"""The pages that are generated: home from the README, the gallery from examples/, the API from `__all__`."""

import ast
import importlib
import inspect
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
GALLERY = ROOT / "docs" / "gallery"

# The names of `capatorch` itself go to the first page that lists the part of the package they come from.
CORE_PAGES = {
    "arrays": ("Arrays", {"channels"}),
    "scenarios": ("Scenarios and estimates", {"scenarios", "estimates"}),
    "problems": ("Problems", {"problem", "threat", "_utils"}),
    "solvers": ("Solvers", {"solvers", "nn", "streaming"}),
    "solutions": ("Solutions", {"solution", "metrics", "delivery"}),
}
MODULES = [
    "objectives",
    "constraints",
    "uncertainty",
    "metrics",
    "optim",
    "io",
    "plots",
    "experiments",
    "training",
    "testing",
]
# These scripts lead the gallery, and any others follow.
FIRST_SCRIPTS = ["fpbcd_from_parts", "power_iteration", "graph_network", "own_data"]


def on_config(config: MkDocsConfig) -> None:
    sections = {title: pages for entry in config.nav or [] for title, pages in entry.items()}
    sections["Gallery"][1:] = [f"gallery/{name}.md" for name in scripts()]
    sections["API reference"][1:] = [f"api/{name}.md" for name in (*CORE_PAGES, *MODULES)]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {"index.md": home()}
    pages |= {f"gallery/{name}.md": script_page(name) for name in scripts()}
    pages |= {f"api/{name}.md": api_page(name, *contents) for name, contents in public_names().items()}
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for marker, fill in ("<!-- scripts -->", gallery_cards), ("<!-- public names -->", api_table):
        if marker in markdown:
            markdown = markdown.replace(marker, fill())
    return markdown


def home() -> str:
    def relink(match: re.Match) -> str:
        text, target = match.groups()
        if target.startswith("docs/"):
            return f"[{text}]({target.removeprefix('docs/')})"
        if target.startswith("examples") and Path(target).stem in scripts():
            return f"[{text}](gallery/{Path(target).stem}.md)"
        return f"[{text}](gallery.md)" if target.rstrip("/") == "examples" else text

    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    return "---\nhide: [navigation]\n---\n" + re.sub(r"\[([^\]]*)\]\((?!https?:|#)([^)]*)\)", relink, readme)


def scripts() -> list[str]:
    names = sorted(picture.stem for picture in GALLERY.glob("*.png"))
    return list(dict.fromkeys([name for name in FIRST_SCRIPTS if name in names] + names))


def read_script(name: str) -> tuple[str, str, str]:
    """Its title, the rest of its docstring, and its code."""
    source = (ROOT / "examples" / f"{name}.py").read_text(encoding="utf-8")
    tree = ast.parse(source)
    title, _, story = (ast.get_docstring(tree) or name).partition("\n\n")
    return title, story, "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()


def script_page(name: str) -> str:
    title, story, code = read_script(name)
    output = (GALLERY / f"{name}.txt").read_text(encoding="utf-8")
    return (
        f"---\nhide: [toc]\n---\n# {title}\n\n{story}\n\n![{title}]({name}.png)\n\n"
        f'```text title="python examples/{name}.py"\n{output}```\n\n'
        f'```python title="examples/{name}.py"\n{code}\n```\n'
    )


def gallery_cards() -> str:
    cards = (
        f"- [![](gallery/{name}.png)<br>{read_script(name)[0]}](gallery/{name}.md)\n" for name in scripts()
    )
    return f'<div class="grid cards" markdown>\n\n{"".join(cards)}\n</div>'


def public_names() -> dict[str, tuple[str, list[str]]]:
    """Each page's title and dotted names."""
    package = importlib.import_module("capatorch")
    pages: dict[str, tuple[str, list[str]]] = {page: (title, []) for page, (title, _) in CORE_PAGES.items()}
    for name in sorted(package.__all__, key=lambda name: (name.endswith("Warning"), name)):
        if not inspect.ismodule(value := getattr(package, name)):
            part = value.__module__.split(".")[1]
            page = next((page for page, (_, parts) in CORE_PAGES.items() if part in parts), "solvers")
            pages[page][1].append(f"capatorch.{name}")
    for module in MODULES:
        names = importlib.import_module(f"capatorch.{module}").__all__
        pages[module] = module, [f"capatorch.{module}.{name}" for name in names]
    return pages


def api_page(page: str, title: str, names: list[str]) -> str:
    blocks = [f"::: {name}" for name in names]
    if page in MODULES:
        options = "{members: false, show_root_heading: false, show_root_toc_entry: false}"
        blocks.insert(0, f"::: capatorch.{page}\n    options: {options}")
    return "\n\n".join([f"# {title}", *blocks])


def api_table() -> str:
    rows = ["| Page | Names |", "|---|---|"]
    for page, (title, names) in public_names().items():
        links = ", ".join(f"[`{name.rpartition('.')[2]}`][{name}]" for name in names)
        rows.append(f"| [{title}](api/{page}.md) | {links} |")
    return "\n".join(rows)
