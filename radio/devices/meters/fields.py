"""Finding the reading in a line of text. A line is understood whole, or it is refused."""

import math
import re
from typing import NamedTuple

from radio.devices.meters.errors import MeterError, MeterFault
from radio.devices.meters.settings import MeterSettings

LONGEST_LINE = 1024

_OVERLOAD = r"[-+]?(?i:o\.?l|ovld|ovf|overload|overflow|inf(?:inity)?|nan)(?!\w)"
_SCPI_INFINITY = 9.9e37  # and 9.91e37 is its NaN
_FIELD = re.compile(
    r"(?:(?P<label>[^\W\d][\w ()\[\]./-]{0,40}?)\s*[=:]\s*)?"
    rf"(?:(?P<number>[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|{_OVERLOAD})"
    rf"(?: *(?!{_OVERLOAD})(?P<unit>(?:[^\W\d_]|[%°])+)(?!\s*[=:]))?"
    r"(?:\s*[,;|]\s*|\s+|$)"
)
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "\N{GREEK SMALL LETTER MU}": 1e-6, "n": 1e-9}
_PREFIXES |= {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_SPELLINGS = {
    "volts": "v vdc volt volts",
    "amperes": "a adc amp amps ampere amperes",
    "watts": "w watt watts",
}
_UNITS = {
    prefix + spelling: (reads, factor)
    for reads, spellings in _SPELLINGS.items()
    for spelling in spellings.split()
    for prefix, factor in _PREFIXES.items()
}
_CHANNEL_NAMES = ("a", "adc")  # as labels, these are no units


class Field(NamedTuple):
    label: str
    value: float
    unit: str
    """In lower case, as it follows the number or ends the label, as in `bus_mV=812`."""


def split(line: str) -> list[Field]:
    """Empty if any of the line is not a field."""
    text = re.sub(r"^\s*[{(\[](.*)[})\]]\s*$", r"\1", line).replace('"', "").strip()
    if ";" in text and re.search(r"\d,\d", text):  # decimal commas
        return []
    fields, start = [], 0
    while start < len(text):
        if not (match := _FIELD.match(text, start)):
            return []
        label, start = (match["label"] or "").casefold(), match.end()
        last_word = ["", *re.findall(r"[^\W_]+", label)][-1]
        implied = last_word if last_word in (*_UNITS, "dbm") and last_word not in _CHANNEL_NAMES else ""
        fields.append(Field(label, float(match["number"] or "inf"), (match["unit"] or implied).casefold()))
    return fields


def layout(line: str) -> tuple[tuple[str, str], ...]:
    """What all of a device's readings have in common, and its other lines do not."""
    return tuple((field.label, _UNITS.get(field.unit, (field.unit,))[0]) for field in split(line))


def reading_in(line: str, settings: MeterSettings) -> float:
    """In volts, amperes or watts, as the settings say."""

    def refuse(why: str, remedy: str) -> MeterError:
        return MeterError(settings.name, MeterFault.RUBBISH, f"sent {line[:60]!r}, {why}", remedy)

    if re.fullmatch(_OVERLOAD, line.strip()):
        raise _overload(line, settings)
    if not (fields := split(line)):
        check = f"baud, which is {settings.baud}, and what it prints" if settings.is_serial else "query"
        raise refuse("which is no reading", f"Check {check}. A reading is like 1.234, V=1.234 or 812 mV")
    if len(chosen := _choose(fields, line, settings)) != 1:
        why = f"with no single field {settings.field!r}" if settings.field else f"with {len(fields)} numbers"
        raise refuse(why, "Set field to the reading's position, counted from 1, or to its label")
    _, value, unit = chosen[0]
    reads, factor = _UNITS.get(unit, ("", 1.0)) if unit else (settings.reads, 1.0)
    if reads != settings.reads:
        raise refuse(f"which is not in {settings.reads}", "Check reads and field")
    if math.isclose(factor, abs(settings.scale)):  # both say the same
        factor = 1.0
    elif factor != 1 and abs(settings.scale) < 0.1:
        raise refuse("whose unit is converted already", "Leave the unit's prefix out of scale")
    scaled = value * factor * settings.scale
    if abs(value) >= _SCPI_INFINITY:
        raise _overload(line, settings)
    # The top count of a 10-bit converter is 0.999 of its full scale.
    if abs(scaled) >= 0.998 * (settings.limit or math.inf) or _in_compliance(fields, settings):
        if settings.is_source_meter and scaled > 0:
            what = f"drives its whole limit of {scaled:g} A into the rectenna"
            raise MeterError(settings.name, MeterFault.REVERSED, what, "Swap its leads, or lower voltage_v")
        raise _overload(line, settings)
    return scaled


def _choose(fields: list[Field], line: str, settings: MeterSettings) -> list[Field]:
    if isinstance(settings.field, str):
        return [field for field in fields if field.label == settings.field.strip().casefold()]
    if settings.field:
        return fields[settings.field - 1 : settings.field]
    if len(fields) == 1:
        return fields
    if settings.is_source_meter and not settings.query:
        return fields[1:2]  # voltage, current, resistance, time and status
    if re.search(r"\d,\d", line):  # it may be a decimal comma
        return []
    return [field for field in fields if _UNITS.get(field.unit, ("",))[0] == settings.reads]


def _in_compliance(fields: list[Field], settings: MeterSettings) -> bool:
    """By bit 3 of a source meter's status, which also knows of a limit that `setup` has set."""
    return settings.is_source_meter and not settings.query and len(fields) == 5 and fields[4].value % 16 >= 8


def _overload(line: str, settings: MeterSettings) -> MeterError:
    limit = f", or raise full_scale from {settings.limit:g} {settings.reads}" if settings.limit else ""
    return MeterError(
        settings.name,
        MeterFault.OVERLOADED,
        f"is overloaded: it sent {line[:60]!r}",
        f"Choose a higher range, or lower the power{limit}",
    )
