"""Checking the arguments of the public functions."""

from numbers import Integral, Real

from radio.errors import SettingError


def number(name: str, value: object, lowest: float, highest: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not lowest <= float(value) <= highest:
        raise SettingError(f"{name} must be a number from {lowest:g} to {highest:g}, not {value!r}")
    return float(value)


def whole(name: str, value: object, lowest: int, highest: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        raise SettingError(f"{name} must be a whole number from {lowest} to {highest}, not {value!r}")
    return int(value)


def flag(name: str, value: object) -> bool:
    """Text such as "no" is true to Python, and must not switch a transmitter on."""
    if not isinstance(value, bool):
        raise SettingError(f"{name} must be True or False, not {value!r}")
    return value
