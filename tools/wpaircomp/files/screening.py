"""Numbers in a table that are no readings: markers of a gap, and values whose units differ."""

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


def find_markers(
    values: NDArray[np.float64], quantity: NDArray[np.intp], names: Sequence[str], missing: Missing
) -> tuple[NDArray[np.bool_], str]:
    """Which `values` mark a gap, and words that say so. `quantity` is each one's index into `names`."""
    if missing is None:
        marked = _far_outside(values, quantity, len(names))
    else:
        marked = np.isin(values, [] if isinstance(missing, str) else missing)
    kinds, counts = np.unique(np.c_[quantity[marked], values[marked]], axis=0, return_counts=True)
    return marked, listed(
        f"{value:.12g} in {quoted(names[int(index)])} ({counted(count, 'time')})"
        for (index, value), count in zip(kinds, counts.tolist(), strict=True)
    )


def _far_outside(values: NDArray[np.float64], quantity: NDArray[np.intp], count: int) -> NDArray[np.bool_]:
    """Runs of nines, such as -999 and 9999.9, beyond the reach of their quantity's other values."""
    nines = np.isin(values, _MARKERS)
    if not nines.any():
        return nines
    lowest, highest = np.zeros((2, count))
    np.minimum.at(lowest, quantity[~nines], values[~nines])
    np.maximum.at(highest, quantity[~nines], values[~nines])
    has_others = np.bincount(quantity[~nines], minlength=count)[quantity] > 0
    far = (values / _FAR < lowest[quantity]) | (values / _FAR > highest[quantity])
    return nines & far & (has_others | (values <= -999))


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
