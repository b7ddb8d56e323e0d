"""Match a file's columns or variables to the names we know, and let no typo pass."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase

from capatorch.io.options import Options

MAX_LISTED = 100


def plain(name: str) -> str:
    """`name` without case, spaces and separators, so that userChannels is user_channels."""
    return re.sub(r"[\s_\-\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def printable(text: str, length: int = 60) -> str:
    """A file's own words, without the control characters that a terminal would obey."""
    return "".join(filter(str.isprintable, text[:length]))


def is_within(name: str, container: str) -> bool:
    """Whether `name` is a member of `container`, as data.H, data(2).H and data/H are of data."""
    name, container = plain(name), plain(container)
    return name.startswith(container) and name[len(container) :][:1] in tuple("./({[")


def is_ignored(name: str, options: Options, *, by_pattern: bool) -> bool:
    return any(
        plain(name) == plain(word)
        or is_within(name, word)
        or (by_pattern and fnmatchcase(plain(name), plain(word)))
        for word in options.ignore or ()
    )


def spellings(known: Sequence[str], aliases: Mapping[str, str]) -> dict[str, str]:
    return {plain(name): name for name in known} | {plain(alias): name for alias, name in aliases.items()}


def match_names(
    found: Sequence[str], known: Sequence[str], options: Options, noun: str, aliases: Mapping[str, str]
) -> tuple[dict[str, str], list[str]]:
    """Our name → the file's, and the names in `found` that are neither known, mapped nor ignored."""
    matched: dict[str, str] = {}
    for ours, theirs in (options.variables or {}).items():
        if ours not in known:
            raise ValueError(f"`variables=` names {ours!r}, which is none of {', '.join(known)}")
        if (name := find_name(theirs, found, noun)) in matched.values():
            raise ValueError(f"`variables=` uses {theirs!r} twice")
        matched[ours] = name
    mapped, usual, unknown = dict(matched), spellings(known, aliases), []
    for name in found:
        own = usual.get(plain(name))
        if name in mapped.values() or own in mapped or is_ignored(name, options, by_pattern=own is None):
            continue
        if own is None:
            unknown.append(name)
        elif own in matched:
            raise ValueError(f"the {noun}s {matched[own]!r} and {name!r} both give {own}; keep one")
        else:
            matched[own] = name
    return matched, unknown


def find_name(wanted: str, found: Sequence[str], noun: str) -> str:
    # MATLAB files often hold both H and h, so an exact match comes first. HDF5 paths may begin with /.
    hits = [name for name in found if name == wanted]
    hits = hits or [name for name in found if plain(name) == plain(wanted.lstrip("/"))]
    if len(hits) != 1:
        listed = _listed([repr(name[:60]) for name in found])
        raise ValueError(f"no single {noun} is named {wanted!r}; there are {listed or 'none'}")
    return hits[0]


def describe_unknown(unknown: Mapping[str, str], unused: Sequence[str], noun: str, advice: str = "") -> str:
    """`unknown` has a few words on each name. `advice` replaces the general way to use one."""
    free = spellings(unused, {})
    first = printable(next(iter(unknown)))
    general = f"to use one pass `variables=NAME={first}`, where NAME is one of {', '.join(unused)}"
    near = (
        f"for {free[guess]} pass `variables={free[guess]}={printable(name)}`"
        for name in list(unknown)[:MAX_LISTED]
        for guess in difflib.get_close_matches(plain(name), free, 1, 0.7)
    )
    skip = (
        f"`ignore={first}`" if len(unknown) == 1 and first.replace(".", "_").isidentifier() else "`ignore=*`"
    )
    listed = _listed([f"{name[:60]!r} {printable(words)}".rstrip() for name, words in unknown.items()])
    use = advice or next(near, general)
    return (
        f"unknown {noun}{'s' * (len(unknown) > 1)} {listed}: {use}; to leave out what is unknown pass {skip}"
    )


def _listed(entries: Sequence[str]) -> str:
    more = f" and {len(entries) - MAX_LISTED} more, which capatorch inspect lists"
    return ", ".join(entries[:MAX_LISTED]) + more * (len(entries) > MAX_LISTED)
