"""Install the last commit as a user would, outside the checkout, and use it.

python .ci/try_install.py [wheel] [git]
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COMPILED_SOLVE = """
import sys, torch, capatorch as ct
assert ct.__file__.startswith(sys.prefix), ct.__file__
network, problem = ct.UnrolledFPBCD.pretrained(), ct.Scenario(power=1e-3).sample(100)
eager = network(problem).wssr
network.compile()
torch.testing.assert_close(network(problem).wssr, eager, rtol=1e-3, atol=1e-3)
assert "numba" in sys.modules, "no kernel ran"
"""
COMMANDS = [
    "demo --drops 100 --steps 50",
    "fit --config quick --trainer.max_epochs 1 --data.num_validation_drops 32",
    "test --config quick --network runs/quick/version_0/network.pt --data.num_test_drops 32",
    "check --device cpu --drops 32",
]


def try_install(source: str, folder: Path) -> None:
    scripts = folder / "environment" / ("Scripts" if os.name == "nt" else "bin")
    # No path to the checkout, and no kernels that it has compiled.
    environment = os.environ | {"PYTHONPATH": "", "NUMBA_CACHE_DIR": str(folder / "kernels")}

    def run(program: str, *arguments: str | Path) -> None:
        subprocess.run([scripts / program, *arguments], cwd=folder, env=environment, check=True)

    venv.create(scripts.parent, with_pip=True)
    package: str | Path = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("python", "-m", "pip", "wheel", "--quiet", "--no-deps", package)
        (package,) = folder.glob("*.whl")
    run("python", "-m", "pip", "install", "--quiet", "--no-compile", "-c", ROOT / "constraints.txt", package)
    # A kernel that fails to compile only warns.
    run("python", "-W", "error::UserWarning", "-c", COMPILED_SOLVE)
    for command in COMMANDS:
        run("capatorch", *command.split())


if __name__ == "__main__":
    for source in sys.argv[1:] or ["wheel", "git"]:
        if source not in ("wheel", "git"):
            sys.exit(__doc__)
        with tempfile.TemporaryDirectory() as name:
            try_install(source, Path(name).resolve())
        print(f"The install from {source} works.")
