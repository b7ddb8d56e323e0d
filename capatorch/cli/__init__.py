"""The `capatorch` command. Each subcommand's module is imported only when it runs."""

import importlib
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from capatorch.cli.console import forgiving_output

# Subcommand: the module whose `run(command, arguments)` serves it, and a line of help.
COMMANDS = {
    "demo": ("demo", "solve the paper's scenario with every solver, and train a robust network"),
    "solve": ("solve", "solve the problems in a file of positions, channels or Gram matrices"),
    "inspect": ("inspect", "list what such a file holds, and the solve command to try"),
    "reproduce": ("reproduce", "run the paper's experiments, or a sweep of your own"),
    "fit": ("fit", "train an unrolled network, or a module of your own"),
    "validate": ("fit", "score a network on the validation drops"),
    "test": ("fit", "score a network on the test drops"),
    "check": ("check", "try every solver, gradients and training on a device, and print a report"),
}


def usage() -> str:
    lines = "\n".join(f"  {name:<10} {text}" for name, (_, text) in COMMANDS.items())
    hint = "Set CAPATORCH_DEBUG=1 to see the traceback of an error."
    return f"usage: capatorch COMMAND [--help] ...\n\n{lines}\n\n{hint}"


@forgiving_output()
def main(argv: Sequence[str] | None = None) -> int:
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"capatorch {version('capatorch')}" if command == "--version" else usage())
        return 0
    if command not in COMMANDS:
        print(f"capatorch: error: no command {command!r}; choose from {', '.join(COMMANDS)}", file=sys.stderr)
        return 2
    _keep_freed_memory()
    try:
        importlib.import_module(f"capatorch.cli.{COMMANDS[command][0]}").run(command, arguments)
    except (ValueError, TypeError, OSError) as error:
        if os.environ.get("CAPATORCH_DEBUG"):
            raise
        print(f"capatorch {command}: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"capatorch {command}: interrupted", file=sys.stderr)
        return 130
    return 0


def _keep_freed_memory() -> None:
    """Stop glibc from returning each chunk's temporaries to the system, only to fault them in again.

    It keeps twice the largest block that it has seen freed, up to 32 MB. That retunes the whole process,
    so only our own command does it. The block is never touched.
    """
    bytes(31 * 2**20)
