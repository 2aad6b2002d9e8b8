"""What one cell of a table means: a number, a gap, or text."""

import re
import unicodedata

# A workbook stores real numbers, which need no interpretation. Everything else is trimmed text.
Cell = str | float

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "#nv", "nan", "-nan", "null", "(null)", "none"}
    | {"nil", "missing", "no data", "nd", "n.d.", "\\n", "?", ".", "..", "-", "--", "---", "\u2013", "\u2014"}
    | {"unavailable", "unknown", "undefined", "offline", "no value", "nodata", "not available"}
)
MISSING_CODES = ("M", "MM")  # of weather services, in capitals only
# A single letter needs a space before it: 1A and 2A are likelier names than currents.
_WITH_UNIT = re.compile(
    r"(.*\d)(?:\s?([°º] ?[CF]?|[℃℉]|% ?(?:RH|rh|H)?|deg ?[CF]?|[hkM]?Pa|m?bar|psi|(?:mm|in)Hg"
    r"|pp[mb]|lu?x|dB[mA]?"
    r"|[µμumk]?g/(?:m[3³]|[lL])|[mk][VAW]|k?Wh|k?Hz|[mck]m|m/s|km/h|mph"
    r"|W/m[2²]|[µμum]S/cm|kg|rpm)|\s([CFKVAWmgsL]))"
)
_SPELLINGS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
    | {chr(ord(narrow) + 0xFEE0): narrow for narrow in "0123456789+-.,"}  # full-width forms
)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_GROUPING = {
    ".": str.maketrans("", "", ", '"),
    ",": str.maketrans(",", ".", ". '"),
}


def label(cell: Cell) -> str:
    """The cell as a name or a time."""
    if isinstance(cell, str):
        return cell
    return str(int(cell)) if cell.is_integer() else repr(cell)


def name_of(cell: Cell) -> str:
    """The cell as the name of a sensor or column: single spaces, and one form of each accent."""
    return unicodedata.normalize("NFC", " ".join(label(cell).split()))


def sensor_name(cell: Cell) -> str:
    name = name_of(cell)
    return name[:-2] if name.endswith((".0", ",0")) and name[:-2].isdecimal() else name


def quoted(cell: Cell) -> str:
    """The cell for a one-line message."""
    text = label(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def is_missing(cell: Cell) -> bool:
    """Whether the cell is one of the usual spellings of "no reading"."""
    return isinstance(cell, str) and (cell.lower() in _MISSING or cell in MISSING_CODES)


def as_plain_number(text: str, mark: str) -> str | None:
    """`text` as Python spells a number, given its decimal mark, or None if it is no such number."""
    if not text.isascii():
        text = text.translate(_SPELLINGS)
    return text.translate(_GROUPING[mark]) if _NUMBER[mark].fullmatch(text) else None


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not isinstance(cell, str) or any(as_plain_number(cell, mark) for mark in ".,")


def split_unit(cell: Cell) -> tuple[Cell, str]:
    """A cell such as "10.5 °C" as its number and its unit. Any other comes back whole, with no unit."""
    match = _WITH_UNIT.fullmatch(cell) if isinstance(cell, str) and len(cell) < 64 else None
    if match and is_number(match[1]):
        return match[1], match[2] or match[3]
    return cell, ""


def text_cell(text: str) -> str:
    """`text` for a CSV cell, behind an apostrophe if a spreadsheet would run it as a formula.

    Ordinary names, dates and plain numbers, negative ones included, come back unchanged.
    """
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky and not is_number(text) else text
