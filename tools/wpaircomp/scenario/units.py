"""Quantities written with their units, such as "915 MHz", under keys that end in a unit.

The key says which unit is meant, and the libraries for units do not use that. By default, pint and
quantiphy read "2,4 GHz" as 24 GHz; quantiphy reads "2 m" as 0.002, and pint knows no dBFS or dBc.
"""

import re
from typing import Any

from radio.units import dbm_to_w, w_to_dbm
from wpaircomp.errors import InputError
from wpaircomp.files.intervals import seconds_in

_PREFIXES = {
    "": 0,
    "G": 9,
    "M": 6,
    "k": 3,
    "K": 3,
    "c": -2,
    "m": -3,
    "u": -6,
    "\xb5": -6,
    "\u03bc": -6,
    "n": -9,
    "p": -12,
    "f": -15,
}
# The spellings of each key's unit, in lower case: those that take a prefix, and those that do not.
_SCALED = {"hz": ("hz", "s/s", "sps", "sa/s"), "s": ("s", "sec"), "m": ("m",), "w": ("w",), "j": ("j",)}
_SCALED |= {"f": ("f",), "v": ("v",)}
_PLAIN = {
    "db": ("db",),
    "dbm": ("dbm",),
    "dbm/hz": ("dbm/hz",),
    "dbi": ("dbi", "db"),
    "dbc": ("dbc", "db"),
    "dbfs": ("dbfs", "db"),
    "ppm": ("ppm",),
    "deg": ("deg", "\xb0"),
}
_QUANTITY = re.compile(r"([+-]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(\S*)")
_THOUSANDS_OR_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_EXAMPLES = {"hz": "915 MHz", "s": "20 ms", "m": "150 cm", "w": "2 uW", "j": "5 nJ"}
_EXAMPLES |= {"f": "2.2 mF", "v": "3 V", "dbm": "-10 dBm", "dbm/hz": "-157 dBm/Hz"}
_LARGEST_DBM = 1000  # so that the watts do not overflow
_BY_NAME = ("quantities",)  # tables whose keys are the user's own words


def with_plain_numbers(source: str, tree: dict[str, Any], path: str = "") -> dict[str, Any]:
    """The scenario with every such quantity as a number in its key's unit."""
    converted = {}
    for key, value in tree.items():
        suffix = _unit_of_key(str(key))
        if suffix and not path.rstrip(".").endswith(_BY_NAME):
            converted[key] = _convert(f"{source}: {path}{key}", value, suffix)
        elif isinstance(value, dict):
            converted[key] = with_plain_numbers(source, value, f"{path}{key}.")
        elif isinstance(value, list):
            converted[key] = [
                with_plain_numbers(source, item, f"{path}{key}.") if isinstance(item, dict) else item
                for item in value
            ]
        else:
            converted[key] = value
    return converted


def _unit_of_key(key: str) -> str | None:
    name = key.replace("_dbm_per_hz", "_dbm/hz")
    _, underscore, suffix = name.rpartition("_")
    known = suffix in _SCALED or suffix in _PLAIN
    return suffix if underscore and known and "_per_" not in name else None


def _convert(where: str, value: Any, suffix: str) -> Any:
    if isinstance(value, list):
        return [_convert(where, item, suffix) for item in value]
    if isinstance(value, dict):
        return {name: _convert(where, item, suffix) for name, item in value.items()}
    if not isinstance(value, str):
        return value
    match = _QUANTITY.fullmatch(value.strip().replace("\u2212", "-"))
    if match and _THOUSANDS_OR_DECIMALS.fullmatch(match[1]):
        raise InputError(
            f"{where} is {value!r}, whose comma may be a decimal one or not; write it with a point or none"
        )
    number = match and _in_unit(match[1].replace(",", "."), match[2], suffix)
    if number is None and suffix == "s":
        number = seconds_in(value)
    if number is None:
        example = _EXAMPLES.get(suffix, f"3 {suffix}")
        raise InputError(f'{where} is {value!r}; give a number, or one with its unit, such as "{example}"')
    return number


def _in_unit(digits: str, unit: str, suffix: str) -> float | None:
    number = float(digits)
    if not unit or unit.casefold() in _PLAIN.get(suffix, ()):
        return number
    if suffix == "w" and unit.casefold() == "dbm" and abs(number) < _LARGEST_DBM:
        return dbm_to_w(number)
    if suffix == "dbm":
        watts = _in_unit(digits, unit, "w")
        return w_to_dbm(watts) if watts and watts > 0 else None
    for base in _SCALED.get(suffix, ()):
        prefix = unit[: -len(base)]
        if unit.casefold().endswith(base):
            if suffix == "hz" and prefix in ("m", "g") and unit != "mHz":  # "mhz" never means millihertz
                prefix = prefix.upper()
            if prefix in _PREFIXES:
                return _times_power_of_ten(digits, _PREFIXES[prefix])
    return None


def _times_power_of_ten(digits: str, exponent: int) -> float:
    """Through the text where it can be, so that "915 MHz" is the very number that 915e6 is."""
    return float(digits) * 10.0**exponent if "e" in digits.lower() else float(f"{digits}e{exponent}")
