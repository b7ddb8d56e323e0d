"""Every example in the README, the docs and the docstrings runs, and every link leads somewhere."""

import doctest
import importlib
import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch
from scipy.io import savemat

import capatorch as ct
from capatorch.cli import main
from capatorch.io.config import read_yaml
from capatorch.training import BeamformingData
from tests.solvers.helpers import gaussian

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC_MODULES = [
    "",
    ".objectives",
    ".constraints",
    ".uncertainty",
    ".metrics",
    ".optim",
    ".io",
    ".plots",
    ".experiments",
    ".training",
    ".testing",
]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "capatorch").rglob("*.py"))
    if b">>> " in path.read_bytes()
]

FEW_DROPS = "--data.num_validation_drops=2 --data.num_test_drops=2 --model.figure_interval=0"
# Appended to a documented command, to cut it down to seconds.
SHORTER = {
    "fit": f"{FEW_DROPS} --data.batches_per_epoch=1 --trainer.max_epochs=1",
    "test": FEW_DROPS,
    "reproduce": "--quick --num-drops=2 --output=results",
}


def read(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", read(page), flags=re.M | re.S)


def commands(page):
    """The arguments of each `capatorch` line. Runs on several processes have a test of their own."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    words = [shlex.split(line, comments=True) for line in lines]
    return [line[1:] for line in words if line[:1] == ["capatorch"] and "ddp" not in line]


def table_rows(text):
    return [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| ")]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", read(page), flags=re.M)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run_and_print_the_pages_tables(page, empty_folder, capsys):
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        if "from sionna" in block:
            pytest.importorskip("sionna", reason='needs pip install ".[interop-tests]"')
        exec(compile(block, page.name, "exec"), namespace)
    for name, *printed in table_rows(capsys.readouterr().out):
        (shown,) = (cells for first, *cells in table_rows(read(page)) if first == name)
        # The last digit may round the other way on another processor.
        assert [*map(float, printed)] == pytest.approx([*map(float, shown)], abs=0.11), name


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_commands_run(page, empty_folder):
    # The reader's own files, as the pages name them.
    channels = gaussian(20, 5, 6).numpy()
    savemat("mine.mat", {"H": channels[:, :3].T, "G": channels[:, 3:].T})
    savemat("channels.mat", {"user_channels": channels.transpose(1, 2, 0)})
    for arguments in commands(page):
        assert main([*arguments, *SHORTER.get(arguments[0], "").split()]) == 0, arguments


def test_the_mixture_on_the_training_page_draws_both_kinds(empty_folder):
    (text,) = blocks(ROOT / "docs" / "training.md", "yaml")
    Path("mixture.yaml").write_text(text, encoding="utf-8")
    data = BeamformingData(**read_yaml("mixture.yaml")["data"], batch_size=1, batches_per_epoch=20)
    assert len({batch.problem.noise.flatten()[0].item() for batch in data.train_dataloader()}) == 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_docstring_examples_run(module, empty_folder):
    runner, report = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE), []
    source = importlib.import_module(module)
    for test in doctest.DocTestFinder().find(source, globs={"ct": ct, "torch": torch, "__name__": "example"}):
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
    assert runner.tries == len(re.findall(r"^\s*>>> ", read(Path(source.__file__)), re.M))


@pytest.mark.parametrize("package", PUBLIC_MODULES)
def test_every_public_name_has_a_docstring(package):
    module = importlib.import_module(f"capatorch{package}")
    assert not [name for name in module.__all__ if not getattr(module, name).__doc__]
