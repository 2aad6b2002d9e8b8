"""Numbers in a table that are no readings: markers of a gap, and values whose units differ."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from wpaircomp.files.cells import quoted
from wpaircomp.wording import counted, listed

Missing = Sequence[float] | Literal["none"] | None
"""The numbers that mark a gap. None leaves them to be detected."""

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 10) for part in range(4)]
# 99 and 99.9 are left out: they are everyday percentages.
_MARKERS = np.array([*(-nines for nines in _NINES), *(nines for nines in _NINES if nines >= 999)])
_FAR = 5  # times as far from zero as any other value on the same side of it
_MOST_STRAYS = 0.25  # of a quantity's values, on either side
_AS_LARGE = (-90, 900)  # nearly as far from zero as the least markers

_Values = NDArray[np.float64]
_Index = NDArray[np.intp]
_Mask = NDArray[np.bool_]


def find_markers(values: _Values, quantity: _Index, missing: Missing) -> tuple[_Mask, _Mask]:
    """Which `values` mark a gap, and which of the others may do so too. `quantity` is each one's number."""
    marked, doubtful = np.zeros((2, len(values)), bool)
    if isinstance(missing, str):
        return marked, doubtful
    if missing is not None:
        marked = np.isin(values, missing)
    as_large = (values <= _AS_LARGE[0]) | (values >= _AS_LARGE[1])
    rows = np.flatnonzero(np.isin(quantity, quantity[as_large]) & ~marked)
    rows = rows[np.argsort(quantity[rows], kind="stable")]
    for own in np.split(rows, np.flatnonzero(np.diff(quantity[rows])) + 1):
        if missing is None:
            marked[own] = _far_outside(values[own])
        kept = own[~marked[own]]
        doubtful[kept] = as_large[kept] & _far_from_bulk(values[kept])
    return marked, doubtful


def name_values(values: _Values, quantity: _Index, names: Sequence[str]) -> str:
    kinds, counts = np.unique(np.c_[quantity, values], axis=0, return_counts=True)
    return listed(
        f"{value:.12g} in {quoted(names[int(index)])} ({counted(count, 'time')})"
        for (index, value), count in zip(kinds, counts.tolist(), strict=True)
    )


def _far_outside(values: _Values) -> _Mask:
    """Runs of nines, such as -999 and 9999.9, beyond the reach of all of one quantity's values but strays."""
    nines = np.isin(values, _MARKERS)
    others, markers = values[~nines], []
    for marker, count in zip(*np.unique(values[nines], return_counts=True), strict=True):
        strays = np.count_nonzero(others / marker >= 1 / _FAR)
        if (strays < min(count, _MOST_STRAYS * len(others))) if len(others) else marker <= -999:
            markers.append(marker)
    return np.isin(values, markers)


def _far_from_bulk(values: _Values) -> _Mask:
    """Of one quantity: runs of nines far from its middle half, and strays that a gap parts from the rest."""
    nines = np.isin(values, _MARKERS)
    others, far = np.sort(values[~nines]), np.zeros(len(values), bool)
    if not len(others):
        return far
    beyond = math.ceil(_MOST_STRAYS * (len(others) - 1))  # values on either side of the middle half
    for way, ordered in ((1, others), (-1, -others[::-1])):
        inner, outer = ordered[beyond], ordered[-1 - beyond]
        outside = way * values > max(_FAR * outer, outer + _FAR * abs(outer - inner), 0)
        tail = np.maximum(ordered[-1 - beyond :], 0)
        gaps = tail[1:][tail[1:] / _FAR > tail[:-1]]
        first_stray = gaps[gaps >= way * _AS_LARGE[way > 0]].min(initial=np.inf)
        far |= outside & (nines | (way * values >= first_stray))
    return far


def unlike_units(units: Iterable[tuple[str, str, str]]) -> dict[str, str]:
    """For each quantity that has several units, words that name them. `units` is as `TableFile` gives it."""
    by_quantity: dict[str, dict[str, str]] = {}
    for name, unit, where in units:
        by_quantity.setdefault(name, {}).setdefault(_one_spelling(unit), f"{quoted(unit)} ({where})")
    return {
        name: f"{quoted(name)} is given in {' and in '.join(list(own.values())[:4])}"
        for name, own in by_quantity.items()
        if len(own) > 1
    }


def _one_spelling(unit: str) -> str:
    """The same for µg/m³ and ug/m^3, and for °C and degC."""
    spelt = unicodedata.normalize("NFKC", unit.replace("º", "°")).casefold().replace("\u03bc", "u")
    return re.sub(r"[\s^°]|deg(rees?)?", "", spelt)
