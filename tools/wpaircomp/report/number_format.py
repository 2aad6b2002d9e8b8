"""Numbers as the page writes them, with a true minus sign and a dash for what is not known."""

import math

UNKNOWN = "\N{EN DASH}"
_PREFIXES = dict(zip(range(-6, 4), [*"afpnµm", "", *"kMG"], strict=True))  # by power of a thousand


def number(value: float, form: str = ".4g", unit: str = "") -> str:
    if not math.isfinite(value):
        return UNKNOWN
    text = f"{value:z{form}}".replace("-", "\N{MINUS SIGN}")
    return f"{text}\N{NO-BREAK SPACE}{unit}" if unit else text


def with_prefix(value: float, unit: str) -> str:
    """Three digits and an SI prefix: 204 pJ."""
    if not math.isfinite(value) or value == 0:
        return number(value, "g", unit)
    value = float(f"{value:.3g}")  # first, so that 999.6 nJ becomes 1 µJ
    thousands = min(max(math.floor(math.log10(abs(value)) / 3), min(_PREFIXES)), max(_PREFIXES))
    return number(value / 1e3**thousands, ".3g", _PREFIXES[thousands] + unit)
