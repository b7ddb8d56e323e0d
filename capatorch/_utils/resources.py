"""Where the shipped configs and checkpoints are, in a wheel or in a checkout."""

from pathlib import Path
from typing import Literal


def data_folder(name: Literal["configs", "checkpoints"]) -> Path:
    package = Path(__file__).parent.parent
    in_wheel = package / "data" / name
    return in_wheel if in_wheel.is_dir() else package.parent / name


def find_config(name: str, subfolder: str = "") -> Path:
    """The file `name` if there is one, else the shipped config that "quick" or "configs/quick.yaml" means."""
    given = Path(name)
    if given.is_file():
        return given
    folder = data_folder("configs") / subfolder
    shipped = folder / f"{given.name.removesuffix('.yaml')}.yaml"
    if given.parent in (Path(), Path("configs", subfolder)) and shipped.is_file():
        return shipped
    names = ", ".join(sorted(path.stem for path in folder.glob("*.yaml")))
    raise FileNotFoundError(f"no config file {name!r}; the shipped ones are {names}")
