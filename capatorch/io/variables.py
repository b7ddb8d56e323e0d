"""Decide which of a file's variables are the receivers and which the settings, from their headers alone."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from capatorch.io.formats import naming, open_numbers
from capatorch.io.formats.base import BARE, Archive, Members, Variable, complex_type, prefixed, to_complex
from capatorch.io.names import (
    describe_unknown,
    find_name,
    is_ignored,
    is_within,
    match_names,
    plain,
    printable,
    spellings,
)
from capatorch.io.options import PLACEMENT, SETTINGS, Kind, Options

# The ways to store receivers: users and eavesdroppers apart, or together with `num_users`.
FORMS: dict[tuple[str, ...], Kind] = {
    ("user_positions", "eavesdropper_positions"): "positions",
    ("user_channels", "eavesdropper_channels"): "channels",
    ("positions",): "positions",
    ("channels",): "channels",
    ("gram",): "gram",
}
VARIABLES = (*(name for form in FORMS for name in form), *SETTINGS, "antenna_positions", "axes")
ALIASES = {
    "weight": "weights",
    "centre": "center",
    "eve_positions": "eavesdropper_positions",
    "eve_channels": "eavesdropper_channels",
}
USUAL_NAMES = spellings(VARIABLES, ALIASES)
# H_r+1j*H_i, also with a minus, with i for j, or with the unit last. It is matched, never evaluated.
PAIR = re.compile(r"([^+*]+?) *([+-]) *(?:1?[ij] *\* *([^+*]+)|([^+*]+?) *\* *1?[ij])")


def choose_variables(
    archive: Archive, options: Options, files: ExitStack
) -> tuple[dict[str, str], list[str]]:
    """Our names → those in `archive`, and any doubts. What the options describe is added to `archive`."""
    wanted = dict(options.variables or {})
    second_file = [ours for ours in wanted if options.eavesdroppers and ours.startswith("eavesdropper_")]
    elsewhere = {ours: wanted.pop(ours) for ours in second_file}
    variables = archive.variables = _prepared(archive.variables, replace(options, variables=wanted))
    doubts = []
    if _is_bare(variables) and not any(BARE in name for name in wanted.values()):
        shared = options.num_users is not None or "num_users" in variables
        wanted.setdefault("channels" if shared and options.eavesdroppers is None else "user_channels", BARE)
        if variables[BARE].is_real and 3 in variables[BARE].shape and BARE in wanted.values():
            own = "positions" if "channels" in wanted else "user_positions"
            doubts.append(
                f"its real array {list(variables[BARE].shape)} was read as channels; "
                f"if it holds positions, pass `variables={own}={BARE}`"
            )
    names, unknown = match_names(
        list(variables), VARIABLES, replace(options, variables=wanted), "variable", ALIASES
    )
    if unknown:
        unused = [name for name in VARIABLES if name not in names]
        words = {name: f"({variables[name]})" for name in unknown}
        raise ValueError(describe_unknown(words, unused, "variable", _advice(variables, names)))
    # What an option replaces is not read, so the option also mends a value that is wrong in the file.
    names = {ours: theirs for ours, theirs in names.items() if getattr(options, ours, None) is None}
    form = _find_form(names, variables)
    # A saved workspace often has a `center` that is the cell's, and not the array's.
    for ours in PLACEMENT:
        if ours in names and ours not in wanted and is_ignored(names[ours], options, by_pattern=True):
            theirs = names.pop(ours)
            if FORMS[form] == "positions":
                doubts.append(
                    f"{theirs!r} was left out; to place the array by it pass `variables={ours}={theirs}`"
                )
    if options.eavesdroppers is not None:
        if len(form) == 1:
            raise ValueError(f"`eavesdroppers=` does not apply, as {names[form[0]]!r} holds all receivers")
        with naming(options.eavesdroppers):
            second = files.enter_context(open_numbers(options.eavesdroppers, options.decimal))
            found = _eavesdroppers(second, form[1], elsewhere.get(form[1]), names[form[0]])
        names[form[1]] = Path(options.eavesdroppers).name
        variables[names[form[1]]] = replace(found, load=naming(options.eavesdroppers)(found.load))
    return names, doubts


def form_of(names: dict[str, str]) -> tuple[str, ...]:
    return next(form for form in FORMS if form[0] in names)


def all_members(variables: Members) -> Members:
    """Every variable, with containers replaced by what they hold."""
    return {
        name: member for own, variable in variables.items() for name, member in _open(own, variable).items()
    }


def likeliest_receivers(variables: Members) -> list[str]:
    """The arrays that could hold receivers: complex ones first, and then by size."""
    arrays = [name for name, variable in variables.items() if variable.is_numbers and variable.size > 1]
    return sorted(arrays, key=lambda name: (variables[name].is_real, -variables[name].size))


def _open(name: str, variable: Variable) -> Members:
    return {name: variable} if variable.members is None else prefixed(name, variable.members())


def _prepared(stored: Members, options: Options) -> Members:
    """Open the containers that are not left out, and join the pairs of real and imaginary parts."""
    wanted = list((options.variables or {}).values())
    pairs = {text: pair for text in wanted if text not in stored and (pair := PAIR.fullmatch(text[:300]))}
    wanted += [part for pair in pairs.values() for part in (pair[1], pair[3] or pair[4])]
    wanted = [name.lstrip("/") for name in wanted]
    variables: Members = {}
    for name, variable in stored.items():
        used = plain(name) in USUAL_NAMES and not is_ignored(name, options, by_pattern=False)
        if variable.members is None or any(is_within(part, name) for part in wanted):
            variables |= _open(name, variable)
        elif used or plain(name) in map(plain, wanted):
            members = _open(name, variable)
            inside = ", ".join(f"{printable(own)} ({member})" for own, member in list(members.items())[:20])
            variables[name] = members.get(name, Variable(note=f"{variable} of {inside or 'nothing'}"))
        else:
            variables |= (
                {name: variable} if is_ignored(name, options, by_pattern=True) else _open(name, variable)
            )
    found, joined, parts = list(variables), {}, set()
    for text, pair in pairs.items():
        real, imaginary = (find_name(part, found, "variable") for part in (pair[1], pair[3] or pair[4]))
        joined[text] = _join_parts(text, variables[real], variables[imaginary], conjugate=pair[2] == "-")
        parts |= {real, imaginary}
    return {name: variable for name, variable in variables.items() if name not in parts} | joined


def _join_parts(text: str, real: Variable, imaginary: Variable, *, conjugate: bool) -> Variable:
    if not (real.is_real and imaginary.is_real and real.shape == imaginary.shape):
        raise ValueError(f"{text} needs two real arrays of one shape, not {real} and {imaginary}")

    def load() -> np.ndarray:
        values = to_complex(real.load(), imaginary.load())
        return np.conjugate(values, out=values) if conjugate else values

    return Variable(real.shape, complex_type(real.dtype, imaginary.dtype), load)


def _is_bare(variables: Members) -> bool:
    """Whether a nameless array is all that could hold the receivers."""
    others = (name for name in variables if name != BARE)
    return BARE in variables and all(USUAL_NAMES.get(plain(name)) in SETTINGS for name in others)


def _eavesdroppers(archive: Archive, ours: str, theirs: str | None, users: str) -> Variable:
    """The variable of a second file: the one given, the usual one, its only array, or the users' namesake."""
    if theirs is None:
        usual = [name for name in archive.variables if USUAL_NAMES.get(plain(name)) == ours]
        everything = {} if usual else all_members(archive.variables)
        arrays = usual or likeliest_receivers(everything)
        if len(arrays) != 1 and users not in everything and not PAIR.fullmatch(users[:300]):
            listed = (
                ", ".join(f"{printable(name)} ({everything[name]})" for name in arrays[:20]) or "no array"
            )
            raise ValueError(f"it holds {listed}; name the eavesdroppers with `variables={ours}=NAME`")
        theirs = arrays[0] if len(arrays) == 1 else users
    archive.variables = _prepared(archive.variables, Options(variables={ours: theirs}, ignore=["*"]))
    return archive.header(find_name(theirs, list(archive.variables), "variable"))


def _advice(variables: Members, names: dict[str, str]) -> str:
    arrays = [name for name in likeliest_receivers(variables) if name not in names.values()]
    if not arrays or any(form[0] in names for form in FORMS):
        return ""
    name = printable(arrays[0])
    kind = "positions" if variables[arrays[0]].is_real and 3 in variables[arrays[0]].shape else "channels"
    return (
        f"if {name} holds the users' {kind} pass `variables=user_{kind}={name}`, and if the eavesdroppers' "
        f"follow in it `variables={kind}={name}` and `num_users=`; capatorch inspect shows other readings"
    )


def _find_form(names: dict[str, str], variables: Members) -> tuple[str, ...]:
    forms = [form for form in FORMS if any(name in names for name in form)]
    if not forms:
        advice = _advice(variables, names) or "map yours with `variables=user_channels=H`"
        raise ValueError(f"no receivers: it needs one of {', '.join(form[0] for form in FORMS)}; {advice}")
    present = [next(names[name] for name in form if name in names) for form in forms]
    if len(forms) > 1:
        raise ValueError(
            f"{present[0]!r} and {present[1]!r} both describe the receivers; leave one out, as in "
            f"`ignore={','.join(names[name] for name in forms[0] if name in names)}`"
        )
    if forms[0][0] not in names:
        raise ValueError(f"{present[0]!r} needs {forms[0][0]} beside it")
    return forms[0]
