"""`capatorch check`: run solvers, gradients and training on a device, and compare them with the CPU."""

import argparse
import importlib.metadata
import platform
import time
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from capatorch._utils.arguments import whole_number
from capatorch.cli.trials import Trial, trials

CPU = torch.device("cpu")
# The mean difference allowed from complex128 on the CPU, over the mean size. Rounding can end an iteration
# early, or change whom a sample serves.
TOLERANCE = {torch.complex128: 1e-3, torch.complex64: 3e-2}
PACKAGES = "capatorch", "torch", "lightning", "numpy", "numba"
ROW = "{:<36} {:<10} {:>10} {:>8} {:>9}  {}"


def run(command: str, arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(prog=f"capatorch {command}", description=__doc__, exit_on_error=False)
    parser.add_argument("--device", help="such as cuda, cuda:1 or cpu; by default cuda if there is one")
    parser.add_argument("--drops", type=int, default=2000, help="drops for the fast solvers (default: 2000)")
    parser.add_argument("--compile", action="store_true", help="also try compile(), which can take minutes")
    try:
        options = parser.parse_args(arguments)
    except argparse.ArgumentError as error:
        raise ValueError(str(error)) from None
    device, drops = _usable(options.device), whole_number("--drops", options.drops, 1)

    print("```text", *_setting(device), "", sep="\n")
    print(ROW.format("Trial (drops)", "Precision", "Difference", "CPU s", "Device s", "Result"), flush=True)
    passed: list[bool] = []
    with warnings.catch_warnings(record=True) as caught, torch.random.fork_rng(devices=[]):
        for name, trial in trials(drops, options.compile).items():
            passed += _compare(name, trial, device)
    print("\nDifference: from complex128 on the CPU, in the mean and relative to the mean.")
    for message in dict.fromkeys(_line(warning.message) for warning in caught):
        print(f"Warned: {message}")
    if device.type == "cuda":
        print(f"Peak device memory: {torch.cuda.max_memory_allocated(device) / 2**20:,.0f} MiB")
    print(f"{sum(passed)} of {len(passed)} trials passed.\n```")
    if not all(passed):
        raise ValueError(f"some trials failed on {device}; please paste the report into an issue")


def _compare(name: str, trial: Trial, device: torch.device) -> list[bool]:
    """Print a row for each precision, and say which passed. No failure keeps a later trial from running."""
    passed, reference = [], None
    for dtype, tolerance in TOLERANCE.items():
        cells = ["-", "-", "-"]
        try:
            found, seconds = _timed(trial, CPU, dtype)
            reference, cells[1] = found if reference is None else reference, f"{seconds:.3f}"
            if device != CPU:
                found, seconds = _timed(trial, device, dtype)
                cells[2] = f"{seconds:.3f}"
            difference = float((found - reference).abs().mean() / reference.abs().mean())
            cells[0], verdict = f"{difference:.1e}", "ok" if difference <= tolerance else "FAILED: differs"
        except Exception as error:
            verdict = f"FAILED: {_line(error)}"
        print(ROW.format(name, str(dtype).removeprefix("torch."), *cells, verdict), flush=True)
        passed.append(verdict == "ok")
    return passed


def _timed(trial: Trial, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, float]:
    work = trial(device, dtype)
    # The first call pays for loading kernels. Each copy to the CPU waits for the device.
    work().cpu()
    start = time.perf_counter()
    result = work().cpu()
    return result, time.perf_counter() - start


def _usable(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.ones(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"torch {torch.__version__} cannot use --device {name}: {_line(error)}") from error
    return CPU if device.type == "cpu" else device


def _setting(device: torch.device) -> list[str]:
    hardware = ""
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        hardware = f", {card.name}, {card.total_memory / 2**30:.0f} GiB, CUDA {torch.version.cuda}"
    return [
        ", ".join(f"{package} {importlib.metadata.version(package)}" for package in PACKAGES),
        f"Python {platform.python_version()} on {platform.platform()}; threads: {torch.get_num_threads()}",
        f"Device: {device}{hardware}",
    ]


def _line(error: Exception | str) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
