"""What the header of a rectifier's table says of each column: its role, its unit and its conditions."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from wpaircomp.files.cells import Cell, as_plain_number, is_number, label

Role = Literal[
    "frequency",
    "input power",
    "output power",
    "efficiency",
    "voltage",
    "current",
    "load",
    "tones",
    "fourth moment",
]
RESULTS: tuple[Role, ...] = ("output power", "efficiency")
"""In the order of preference."""

POWERS_W = {"w": 1.0, "mw": 1e-3, "uw": 1e-6, "nw": 1e-9, "pw": 1e-12}
LEVELS_W = {"dbm": 1e-3, "dbw": 1.0}
FREQUENCIES_HZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
SHARES = {"%": 0.01, "percent": 0.01, "pct": 0.01, "ratio": 1.0, "fraction": 1.0}
VOLTAGES_V = {"v": 1.0, "volt": 1.0, "volts": 1.0, "mv": 1e-3, "mvolt": 1e-3, "mvolts": 1e-3, "uv": 1e-6}
CURRENTS_A = {"a": 1.0, "ma": 1e-3, "ua": 1e-6, "na": 1e-9}
LOADS_OHM = {  # no load is in milliohms
    prefix + name: factor
    for prefix, factor in (("", 1.0), ("k", 1e3), ("m", 1e6))
    for name in ("ohm", "ohms", "ω")
}
UNITS: dict[Role, tuple[str, ...]] = {
    "frequency": (*FREQUENCIES_HZ,),
    "input power": (*POWERS_W, *LEVELS_W),
    "output power": (*POWERS_W, *LEVELS_W),
    "efficiency": (*SHARES,),
    "voltage": (*VOLTAGES_V,),
    "current": (*CURRENTS_A,),
    "load": (*LOADS_OHM,),
    "tones": ("",),
    "fourth moment": ("",),
}

_KNOWN_UNITS = {*POWERS_W, *LEVELS_W, *FREQUENCIES_HZ, *SHARES}
_OTHER_THINGS = re.compile(  # a voltage, a current, a load, a power density, or the spread of a figure
    r"[mu]?[va]|v(out|dc|oc|in)|i(out|dc)|volt\w*|current|k?(ohms?|ω)|load|c?m2|density|std\w*|err(or)?|s11"
)
_ROLE_WORDS: dict[Role, re.Pattern[str]] = {
    "efficiency": re.compile(r"eff(icien\w*)?|pce|eta|η"),
    "frequency": re.compile(r"freq\w*|fc?|f0|carrier"),
    "output power": re.compile(r"p?out(put)?|p?dc|harvest\w*"),
    "input power": re.compile(r"p?in(put)?|p?rf|incident|received|available|level"),
}
_DC_WORDS: dict[Role, re.Pattern[str]] = {
    "current": re.compile(r"current|i(out|dc|load)"),
    "voltage": re.compile(r"voltage|v(out|dc|cap|load|rect|bat\w*|buf\w*|sto\w*)"),
    "load": re.compile(r"load|resistance|r(l|load)"),
}
_WAVEFORM_NAMES: dict[Role, re.Pattern[str]] = {  # the whole name, so that "tone spacing" is none
    "tones": re.compile(r"((number|num|no|n) ?(of )?)?tones( n)?|tone count"),
    "fourth moment": re.compile(r"(fourth|4th) moment"),
}
_NOT_THE_OUTPUT = re.compile(
    r"v?(in|rf|oc|pp|th)|i(in|sc)|input|open|short|source|supply|ripple|threshold|std\w*|err(or)?"
)
_ASKED_FOR = re.compile(r"v?(target|set|setpoint|nominal)")
_ADS_DETAILS = re.compile(r"\b(References|Dependency)\s*:\s*\[[^\]]*\]")  # these name other columns
_VOLTAGE = re.compile(  # as in "at 1.8 V" and "Vout = 500 mV"
    r"(?:(?<![^\W_])v[a-z_]* ?= ?)?(?<![\d.,])(\d+(?:[.,]\d+)?)[ _]?(m?v)(?![^\W_])", re.IGNORECASE
)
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
    voltage_v: float | None = None
    """In a table that has a column for each voltage."""
    nominal: bool = False
    """Whether it holds the voltage that was asked for, which the rectifier may not have reached."""


def plain_unit(text: str) -> str:
    """No rectifier takes megawatts, so the letter case does not matter."""
    spelt = unicodedata.normalize("NFKC", text).casefold().replace("\u03bc", "u")
    return re.sub(r"watts?$", "w", spelt).replace("micro", "u").replace("milli", "m").replace("nano", "n")


def read_headings(cells: Sequence[Cell]) -> list[Heading]:
    """Results at a stated voltage, such as "Pout at 2 V (uW)", count unless there is a plain one."""
    plain, held = [*map(read_heading, cells)], [*map(_at_a_voltage, cells)]
    if any(heading.role in RESULTS and not other for heading, other in zip(plain, held, strict=True)):
        return plain
    return [other or heading for heading, other in zip(plain, held, strict=True)]


def names_a_curve(headings: Sequence[Heading]) -> bool:
    roles = {heading.role for heading in headings if not heading.nominal}
    by_ohms_law = "voltage" in roles and not roles.isdisjoint(("current", "load"))
    return "input power" in roles and (by_ohms_law or not roles.isdisjoint(RESULTS))


def _at_a_voltage(cell: Cell) -> Heading | None:
    if not (match := _VOLTAGE.search(label(cell))):
        return None
    heading = read_heading(label(cell).replace(match[0], " "))
    voltage_v = float(match[1].replace(",", ".")) * VOLTAGES_V[match[2].casefold()]
    return replace(heading, voltage_v=voltage_v) if heading.role in RESULTS else None


def read_heading(cell: Cell) -> Heading:
    text, frequency_hz = _PARTED_PREFIX.sub(r"\1", _ADS_DETAILS.sub("", label(cell))), None
    if (match := _FREQUENCY.search(text)) and (digits := as_plain_number(match[1].replace(",", "."), ".")):
        frequency_hz = float(digits) * FREQUENCIES_HZ[match[2].casefold()]
        text = text.replace(match[0], " ")
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", text))  # InputPower
    words = [plain_unit(word) for word in re.findall(r"[^\W_]+|%", text)]
    for role, name in _WAVEFORM_NAMES.items():
        if name.fullmatch(" ".join(words)):
            return Heading(role, "", None)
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
    if not roles and not units:
        return _dc_heading(words, bool(scaled))
    unit = units[0] if len(set(units)) == 1 and not scaled else ""
    return Heading(roles[0] if roles else None, unit, frequency_hz)


def _dc_heading(words: list[str], scaled: bool) -> Heading:
    """The voltage, the current or the load at the rectifier's output. The unit comes last: "V_out (mV)"."""
    if words[-2:-1] == ["in"] and len(words) > 2 and words[0] not in ("v", "i"):  # "Voltage in mV"
        words = [*words[:-2], words[-1]]
    by_unit = [role for role in _DC_WORDS if words and words[-1] in UNITS[role]]
    by_name = [role for role, known in _DC_WORDS.items() if any(map(known.fullmatch, words))]
    if not (by_unit or by_name) or any(map(_NOT_THE_OUTPUT.fullmatch, words)):
        return Heading(None, "", None)
    unit = words[-1] if by_unit and not scaled else ""
    role = (by_unit or by_name)[0]
    nominal = role == "voltage" and any(map(_ASKED_FOR.fullmatch, words))
    return Heading(role, unit, None, nominal=nominal)


def split_cell(cell: Cell) -> tuple[Cell, str]:
    """A cell such as "42 µW" as its number and its unit. Any other comes back whole, with no unit."""
    match = _CELL_UNIT.fullmatch(cell) if isinstance(cell, str) and len(cell) < 64 else None
    return (match[1], plain_unit(match[2])) if match and is_number(match[1]) else (cell, "")
