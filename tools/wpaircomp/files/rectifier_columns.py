"""What the header of a rectifier's table says of each column: its role, its unit and perhaps a frequency."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

from wpaircomp.files.cells import Cell, as_plain_number, is_number, label

Role = Literal["frequency", "input power", "output power", "efficiency"]

POWERS_W = {"w": 1.0, "mw": 1e-3, "uw": 1e-6, "nw": 1e-9, "pw": 1e-12}
LEVELS_W = {"dbm": 1e-3, "dbw": 1.0}
FREQUENCIES_HZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
SHARES = {"%": 0.01, "percent": 0.01, "pct": 0.01, "ratio": 1.0, "fraction": 1.0}
UNITS: dict[Role, tuple[str, ...]] = {
    "frequency": (*FREQUENCIES_HZ,),
    "input power": (*POWERS_W, *LEVELS_W),
    "output power": (*POWERS_W, *LEVELS_W),
    "efficiency": (*SHARES,),
}

_KNOWN_UNITS = {unit for units in UNITS.values() for unit in units}
_OTHER_THINGS = re.compile(  # a voltage, a current, a load, a power density, or the spread of a figure
    r"[mu]?[va]|v(out|dc|oc|in)|i(out|dc)|volt\w*|current|k?(ohms?|ω)|load|c?m2|density|std\w*|err(or)?|s11"
)
_ROLE_WORDS: dict[Role, re.Pattern[str]] = {
    "efficiency": re.compile(r"eff(icien\w*)?|pce|eta|η"),
    "frequency": re.compile(r"freq\w*|fc?|f0|carrier"),
    "output power": re.compile(r"p?out(put)?|p?dc|harvest\w*"),
    "input power": re.compile(r"p?in(put)?|p?rf|incident|received|available|level"),
}
_FREQUENCY = re.compile(r"(?<![\d.,])(\d+(?:[.,]\d+)?)[ _]?([kmg]?hz)", re.IGNORECASE)
_PARTED_PREFIX = re.compile(  # as in "m W" and "d Bm"
    r"(?<![^\W_])([dgkmnu\xb5\u03bc]|milli|micro|nano)[ _-](?=(w|watts?|hz|bm|bw)(?![^\W_]))", re.IGNORECASE
)
_FACTOR = re.compile(r"(?<![^\W_])x?(10+|1e)|x ?10", re.IGNORECASE)  # as in "10^-6 W", which is asked about
_CELL_UNIT = re.compile(r"(.*\d)\s*([^\d\s.,]+)")


@dataclass(frozen=True)
class Heading:
    role: Role | None
    unit: str
    """As `plain_unit` spells it, or "" if the header has none."""
    frequency_hz: float | None
    """In a table that has a column for each frequency."""


def plain_unit(text: str) -> str:
    """No rectifier takes megawatts, so the letter case does not matter."""
    spelt = unicodedata.normalize("NFKC", text).casefold().replace("\u03bc", "u")
    return re.sub(r"watts?$", "w", spelt).replace("micro", "u").replace("milli", "m").replace("nano", "n")


def read_heading(cell: Cell) -> Heading:
    text, frequency_hz = _PARTED_PREFIX.sub(r"\1", label(cell)), None
    if (match := _FREQUENCY.search(text)) and (digits := as_plain_number(match[1].replace(",", "."), ".")):
        frequency_hz = float(digits) * FREQUENCIES_HZ[match[2].casefold()]
        text = text.replace(match[0], " ")
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", text))  # InputPower
    words = [plain_unit(word) for word in re.findall(r"[^\W_]+|%", text)]
    units = [word for word in words if word in _KNOWN_UNITS]
    if units and words[-2:-1] == ["in"] and len(words) > 3:  # "DC power in mW" is no input
        del words[-2]
    roles = [role for role, known in _ROLE_WORDS.items() if any(map(known.fullmatch, words))]
    described = words[1:] if units and words[0] == "load" else words  # "load power (mW)" is no resistance
    if any(map(_OTHER_THINGS.fullmatch, described)):
        roles = []
    elif not roles and len(units) == 1:
        roles = [role for role in ("frequency", "efficiency") if units[0] in UNITS[role]]
    scaled = _FACTOR.search("".join(re.findall(r"[(\[].*", text)))
    unit = units[0] if len(set(units)) == 1 and not scaled else ""
    return Heading(roles[0] if roles else None, unit, frequency_hz)


def split_cell(cell: Cell) -> tuple[Cell, str]:
    """A cell such as "42 µW" as its number and its unit. Any other comes back whole, with no unit."""
    match = _CELL_UNIT.fullmatch(cell) if isinstance(cell, str) and len(cell) < 64 else None
    return (match[1], plain_unit(match[2])) if match and is_number(match[1]) else (cell, "")
