"""What `inspect` shows of a rectifier, and how it tells a rectifier's table from one of readings."""

from itertools import product
from pathlib import Path
from typing import Literal

import numpy as np

from optimizer import Harvester
from radio.power.rectifier import Rectifier
from radio.units import w_to_dbm
from wpaircomp.errors import InputError
from wpaircomp.files.cells import is_number, label
from wpaircomp.files.column_names import date_parts, means_time
from wpaircomp.files.rectifier_columns import read_headings, split_cell
from wpaircomp.files.rectifier_table import MAX_RECTIFIER_BYTES, header_and_rest
from wpaircomp.files.rows import read_rows
from wpaircomp.files.times import is_time

_ROWS = 12
_COLUMNS = 10


def kind_of_table(path: Path) -> Literal["rectifier", "readings", "either"]:
    """A table with a rectifier's columns may be either if it also has times, or no unit of input power."""
    try:
        found = header_and_rest(read_rows(path, MAX_RECTIFIER_BYTES)[0])
    except InputError:
        return "readings"  # whose reader says what is wrong, and takes larger files
    if found is None:
        return "readings"
    header, rest = found
    cells = rest[0].cells if rest else []
    dated = any(is_time(label(cell)) and not is_number(split_cell(cell)[0]) for cell in cells)
    if dated or any(map(means_time, header.cells)) or date_parts(header.cells):
        return "either"
    # The first column of readings holds their times.
    inputs = [(i, h) for i, h in enumerate(read_headings(header.cells)) if h.role == "input power"]
    return "rectifier" if any(index == 0 or heading.unit for index, heading in inputs) else "either"


def list_tables(rectifier: Rectifier) -> list[list[list[str]]]:
    """Those of `_list_limits` and `_list_outputs`. With voltages, each waveform has its own outputs."""
    if not (rectifier.voltages_v and rectifier.waveforms):
        return [_list_limits(rectifier), _list_outputs(rectifier)]
    tables = [_list_limits(rectifier)]
    for index in _spread(len(rectifier.waveforms), _COLUMNS):
        waveform = rectifier.waveforms[index]
        tables.append(_list_outputs(rectifier.for_moment(waveform.moment)))
        tables[-1][0][0] += f", {waveform}"
    return tables


def _list_limits(rectifier: Rectifier) -> list[list[str]]:
    """A heading, and for each curve its threshold, its peak efficiency and its greatest output."""
    of_waveform = ["tones", "fourth moment"] * bool(rectifier.waveforms)
    rows = [[*of_waveform, "voltage", "threshold", "peak efficiency", "greatest output"]]
    voltages, waveforms = max(len(rectifier.voltages_v), 1), max(len(rectifier.waveforms), 1)
    for which, index in product(_spread(waveforms, _COLUMNS), _spread(voltages, _COLUMNS)):
        curve = rectifier.curves[which * voltages + index]
        if of_waveform:
            of_waveform = [str(rectifier.tones[which]), f"{rectifier.waveforms[which].moment:.3g}"]
        input_w, output_w = curve.rising_part()
        efficiency = _efficiency(curve, input_w)
        rows.append(
            [
                *of_waveform,
                f"{rectifier.voltages_v[index]:g} V" if rectifier.voltages_v else "any",
                _level(input_w[0]) + " (first point)" * bool(output_w[0]),
                f"{100 * efficiency.max():.3g} % at {_level(input_w[efficiency.argmax()])}",
                f"{_microwatts(output_w[-1])} uW from {_level(input_w[-1])}",
            ]
        )
    return rows


def _list_outputs(rectifier: Rectifier) -> list[list[str]]:
    """A heading, and the output that is used at some of the inputs."""
    inputs_w, counts = np.unique(np.concatenate([c.input_w for c in rectifier.curves]), return_counts=True)
    shared_w = inputs_w[2 * counts > len(rectifier.curves)]
    inputs_w = shared_w if len(shared_w) > 2 else inputs_w
    inputs_w = inputs_w[_spread(len(inputs_w), _ROWS)]
    if rectifier.depends_on_waveform:
        columns = {
            f"uW with {rectifier.waveforms[index]}": [*map(_microwatts, rectifier.curves[index](inputs_w))]
            for index in _spread(len(rectifier.curves), _COLUMNS)
        }
    elif not rectifier.voltages_v:
        curve = rectifier.curves[0]
        columns = {
            "output (uW)": [*map(_microwatts, curve(inputs_w))],
            "efficiency (%)": [f"{100 * share:.3g}" for share in _efficiency(curve, inputs_w)],
        }
    else:
        columns = {
            f"uW at {voltage_v:g} V": [*map(_microwatts, rectifier.output_w(inputs_w, voltage_v))]
            for voltage_v in np.take(rectifier.voltages_v, _spread(len(rectifier.curves), _COLUMNS))
        }
        columns["reaches (V)"] = [f"{reach_v:.3g}" for reach_v in rectifier.reach_v(inputs_w)]
    levels = [f"{round(w_to_dbm(input_w), 2) + 0.0:g}" for input_w in inputs_w]
    return [["input (dBm)", *columns], *map(list, zip(levels, *columns.values(), strict=True))]


def _spread(count: int, most: int) -> list[int]:
    """Indices in equal steps, with the first and the last."""
    return sorted({*range(0, count, max(-(-(count - 1) // (most - 1)), 1)), count - 1})


def _efficiency(curve: Harvester, input_w: np.ndarray) -> np.ndarray:
    return curve(input_w) / np.maximum(input_w, 1e-300)


def _level(power_w: float) -> str:
    return f"{round(w_to_dbm(power_w), 1) + 0.0:g} dBm"


def _microwatts(power_w: float) -> str:
    return f"{float(f'{1e6 * power_w:.3g}'):g}"
