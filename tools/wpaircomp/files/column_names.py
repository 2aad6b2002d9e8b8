"""What a column's header suggests that it holds. The contents have their say in `column_roles`."""

import re
from collections.abc import Callable, Sequence
from itertools import takewhile

from wpaircomp.files.cells import Cell, label

_TIME = re.compile(r"(time|timestamp|date|datetime|round|epoch|unixtime|zeit|uhrzeit|datum)(utc|local|s|ms)?")
_TIME_WORD = re.compile(r"time|date|datum|zeit|fecha|stamp|yymm|^(day|dag|jour)$")
_CLOCK_OR_DAY = re.compile(
    "clock|hhmm(ss)?|uhr|horas?|horario|heures?|ora|orario|tijd(stip)?|tid|klokkeslett|klockslag|kl|klo|kello"
    "|aika|czas|godzina|čas|idő|saat|время|час|時刻|時間|时间|시간"
    "|dato|d[ií]a|giorno|päivä|pvm|tarih|дата|日付|日期|날짜"
)
_SUFFIX = "(id|name|no|nr|num|number|index|code|key)?"
_CODE = re.compile(r"[\W_](code|cd)$", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|uuid|mac|serial( ?(number|no))?)|eui)$|[a-z]I[dD]$")
_COORDINATE = "lat|latitude|lon|lng|longitude"
_UNIT = re.compile(r"(.*?)(units?(ofmeasure(ment)?|name|code)?|uom|einheit)")
_DATE_PARTS = (
    "year|yyyy|yy|yr",
    "month|mm|mo",
    "day|dd|dy",
    "hour|hh|hr",
    "minute|min|mm|mn",
    "second|sec|ss",
)
_KINDS = {
    "temperature": r"temp|celsius|fahrenheit|°[cf]",
    "humidity": r"humid|feucht|\brh\b",
    "pressure": r"\bpres|baro|hpa",
    "particles": r"\bpm ?\d",
    "gas": r"\b(co2?|no2|so2|o3|t?voc)\b",
    "light": r"light|\blux",
    "voltage": r"volt|batt",
    "wind": r"\bwind\b|wspd",
    "rain": r"\brain|precip",
    "signal": r"rssi|\bsnr",
}


def _bare(cell: Cell) -> str:
    """A header without its letter case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", label(cell).casefold())


def _matching(pattern: str) -> Callable[[str], bool]:
    """A test of whether a bare header is wholly `pattern`."""
    compiled = re.compile(pattern)
    return lambda name: compiled.fullmatch(_bare(name)) is not None


means_hour = _matching("hh|hour|stunde|uur|hora|heure")
means_rounds = _matching("round|epoch")
means_sensors = _matching(
    f"(sensor|station|node|device|mote|site|location|entity|logger){_SUFFIX}|stations(id|nr)|stn|id|name"
)
surely_means_sensors = _matching(
    "(sensor|station|node|device|mote|site|location)(id|name|no|nr|number)?|id|name"
)
"""Even above numbers with decimals, or above nothing."""
may_mean_one_sensor = _matching("logger|entity|mac")
"""A word that heads the numbers of sensors, or else the readings of one."""
means_place = _matching(f"(site|location){_SUFFIX}")
_means_label = _matching(
    f".*(address|addr|adresse)|(channel|port|probe|room|zone|rack|model|version){_SUFFIX}"
)
means_counter = _matching(
    "|unnamed0|id|index|idx|no|nr|num|number|counter|fcnt|table"
    "|(row|entry|record|rec|sample|scan|seq|sequence|line|packet|frame|message)(id|no|nr|num|number|index)?"
)
means_quantities = _matching(
    "(quantity|variable|parameter|param|field|metric|measurand|property|pollutant|element)(name|code|id)?"
    "|(sensor|value|measurement|reading|data)?type"
)
means_value = _matching("value|val|reading|state|result|measurement|wert|messwert")
means_coordinate = _matching(_COORDINATE)
means_position = _matching(f"{_COORDINATE}|altitude|elevation")


def means_time(cell: Cell) -> bool:
    return cell == "t" or _TIME.fullmatch(_bare(cell)) is not None  # T is a temperature


def mentions_time(name: str) -> bool:
    """Weaker than `means_time`: `MESS_DATUM` does, but so does `uptime`."""
    return _TIME_WORD.search(_bare(name)) is not None


def allows_times(name: str) -> bool:
    """Any header above which a date or a clock is just that."""
    known = _CLOCK_OR_DAY.fullmatch(_bare(re.sub(r"[(\[].*", "", name))) is not None
    return known or means_time(name) or mentions_time(name) or means_hour(name)


def allows_only_names(name: str) -> bool:
    """A header above which even 1:10 is a name."""
    return _means_label(name) or means_sensors(name) or means_identifier(name) or means_quantities(name)


def means_code(name: str) -> bool:
    return _CODE.search(name) is not None


def means_identifier(name: str) -> bool:
    return _IDENTIFIER.search(name) is not None


def column_with_unit(headers: Sequence[str], index: int, readings: list[int]) -> int | None:
    """If that column holds units, the one of the `readings` to which they belong.

    `temp_unit` goes with `temp`. A plain `unit` goes with the value, or else with the nearest readings
    before it.
    """
    if not (match := _UNIT.fullmatch(_bare(headers[index]))):
        return None
    if match[1] and not means_value(match[1]):
        return next((i for i in readings if _bare(headers[i]).removesuffix("value") == match[1]), None)
    valued = [i for i in readings if means_value(headers[i])]
    before = [i for i in readings if i < index]
    return (valued or before[-1:] or readings)[0]


def date_parts(headers: Sequence[Cell]) -> list[int]:
    """A run of columns for the year, month and day, with the hour, minute and second if they follow."""
    bare = [_bare(header) for header in headers]
    for start in range(len(bare)):
        matches = map(re.fullmatch, _DATE_PARTS, bare[start : start + len(_DATE_PARTS)])
        if (count := len(list(takewhile(bool, matches)))) >= 3:
            return list(range(start, start + count))
    return []


def mix_quantities(names: tuple[str, ...]) -> bool:
    """Whether the names speak of more than one physical quantity."""
    texts = [name.casefold().replace("_", " ") for name in names]
    kinds = {next((kind for kind, words in _KINDS.items() if re.search(words, t)), "") for t in texts}
    return len(kinds - {""}) > 1
