"""Read levels as people type them: "30 dBm", "100 mA2", "28 GHz"."""

import math
import re
import unicodedata
from typing import Literal, TypeVar

Kind = Literal[
    "aperture_power",
    "aperture_noise",
    "coupled_power",
    "coupled_noise",
    "channel_power",
    "channel_noise",
    "frequency",
    "length",
    "resistance",
]
Value = TypeVar("Value")

# Each unit's power of ten in the SI unit, under its spelling in `_plain`.
WATTS = {"kw": 3, "w": 0, "mw": -3, "uw": -6, "nw": -9, "pw": -12, "fw": -15, "db": 0, "dbw": 0, "dbm": -3}
FIELDS = {"v2/m2": 0, "mv2/m2": -6, "uv2/m2": -12}
UNITS: dict[Kind, dict[str, int]] = {
    "aperture_power": {"a2": 0, "ma2": -6, "ua2": -12},
    "aperture_noise": FIELDS,
    "coupled_power": {unit: exponent for unit, exponent in WATTS.items() if unit != "db"},
    "coupled_noise": FIELDS,
    "channel_power": WATTS,
    "channel_noise": WATTS,
    "frequency": {"hz": 0, "khz": 3, "mhz": 6, "ghz": 9, "thz": 12},
    "length": {"km": 3, "m": 0, "cm": -2, "mm": -3, "meter": 0, "meters": 0, "metre": 0, "metres": 0},
    "resistance": {
        prefix + unit: exponent
        for prefix, exponent in {"k": 3, "": 0, "m": -3, "u": -6}.items()
        for unit in ("ohm", "ohms", "ω")
    },
}
# In ASCII, since they are printed on any console.
WHAT_FITS: dict[Kind, str] = {
    "aperture_power": (
        "with positions the budget is a squared current, so give it in A^2 or mA^2; for watts, give the "
        "array a coupling"
    ),
    "aperture_noise": "with positions the noise is a squared field, so give it in V^2/m^2",
    "coupled_power": "with a coupling the budget is a power, so give it in W, mW, dBm or dBW",
    "coupled_noise": "with a coupling give the noise in W, mW, dBm or dBW, or as a squared field in V^2/m^2",
    "channel_power": "with channels the budget is a power, so give it in W, mW, dBm, dBW or dB",
    "channel_noise": "with channels the noise is a power, so give it in W, mW, dBm, dBW or dB",
    "frequency": "give it in Hz, kHz, MHz, GHz or THz",
    "length": "give it in m, cm, mm or km",
    "resistance": "give it in ohm, mohm or kohm",
}
MAX_LENGTH = 100
LEVEL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eE]([-+]?\d{1,4}))?\s*([a-zA-ZΩ].*)?", re.ASCII)


def parse_level(name: str, value: Value | str, kind: Kind) -> Value | float:
    """Text such as "30 dBm" as a linear number in SI units. Anything but text passes through.

    "dB" is a plain ratio, and "dBm" is counted from 1 mW. Whether the number may be zero or negative
    is for the caller to check. Errors begin with `name`.
    """
    if not isinstance(value, str):
        return value
    match = LEVEL.fullmatch(_ascii(value)) if len(value) <= MAX_LENGTH else None
    if match is None:
        advice = "write a decimal point, and no other separator" if "," in value else WHAT_FITS[kind]
        raise ValueError(f"{name} must be a number, with or without a unit, not {value[:40]!r}; {advice}")
    digits, exponent, unit = match[1], int(match[2] or 0), match[3] or ""
    if is_decibels(unit):
        decades = float(f"{digits}e{exponent}") / 10 + unit_exponent(name, unit, kind)
        level = 10**decades if decades < 308 else math.inf
    else:
        # Shifting the exponent, unlike multiplying, makes "100 mA2" exactly 1e-4.
        level = float(f"{digits}e{exponent + unit_exponent(name, unit, kind)}")
    if not math.isfinite(level):
        raise ValueError(f"{name} is too large: {value!r}")
    return level


def unit_exponent(name: str, unit: str, kind: Kind) -> int:
    """The power of ten of `unit` in the SI unit; for decibels, of their reference. No unit gives 0."""
    spelling = _plain(unit)
    if spelling and spelling not in UNITS[kind]:
        raise ValueError(f"{name} is in {unit[:40]!r}, but {WHAT_FITS[kind]}")
    if spelling == "mw" and "M" in unit:
        raise ValueError(f"{name} is in {unit!r}, which could be megawatts or milliwatts; write mW or W")
    if kind == "resistance" and unit.startswith("M"):
        raise ValueError(f"{name} is in {unit!r}, which could be megohms or milliohms; write mohm or ohm")
    return UNITS[kind].get(spelling, 0)


def is_in_watts(value: object) -> bool:
    """Whether `value` is text such as "-90 dBm" or "1 mW"."""
    match = LEVEL.fullmatch(_ascii(value)) if isinstance(value, str) and len(value) <= MAX_LENGTH else None
    return match is not None and _plain(match[3] or "") in UNITS["coupled_power"]


def is_decibels(unit: str) -> bool:
    return _plain(unit).startswith("db")


def _ascii(text: str) -> str:
    # NFKC would turn 10² into 102, so a superscript is marked as one first.
    marked = re.sub("[⁰¹²³⁴-⁹]", r"^\g<0>", text)
    return unicodedata.normalize("NFKC", marked).translate(str.maketrans("−–μ", "--u")).strip()


def _plain(unit: str) -> str:
    return re.sub(r"[\s^]|\*\*", "", _ascii(unit)).casefold()
