"""Print on any console, and quote commands for its shell."""

import codecs
import io
import re
import shlex
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

SPELLINGS = {
    "²": "^2", "³": "^3", "≤": "<=", "≥": ">=", "≈": "~", "−": "-", "–": "-", "—": "-", "×": "x", "·": "*",
    "±": "+-", "√": "sqrt", "→": "->", "…": "...", "°": " deg", "µ": "u", "∞": "inf", "’": "'",
}  # fmt: skip
ERROR_HANDLER = "capatorch_spell_out"


@contextmanager
def forgiving_output() -> Iterator[None]:
    """Spell out what the console's encoding lacks, rather than end the command."""
    codecs.register_error(ERROR_HANDLER, _spell_out)
    streams = [stream for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)]
    handlers = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors=ERROR_HANDLER)
    try:
        yield
    finally:
        for stream, handler in zip(streams, handlers, strict=True):
            stream.reconfigure(errors=handler)


def command_text(words: Sequence[str]) -> str:
    """The command as one would type it into this platform's shell."""
    if sys.platform != "win32":
        return shlex.join(words)
    # Double quotes serve cmd.exe and PowerShell alike, and no Windows path holds one.
    return " ".join(word if re.fullmatch(r"[\w\\/:.=+-]+", word) else f'"{word}"' for word in words)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    if character in SPELLINGS:
        return SPELLINGS[character]
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        name = greek[2].replace("LAMDA", "LAMBDA")
        return name.lower() if greek[1] == "SMALL" else name.title()
    return unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "?"
