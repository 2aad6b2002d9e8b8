"""From a rectifier's operating points, each an input, a voltage and an output, to a curve for each voltage.

A load holds a voltage only roughly, and a weak input cannot reach it at all. So each point counts at the
voltage that was measured, and never at the one that was asked for.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_VOLTAGES = 64

_CLOSE = 1.05  # voltages within this ratio count as one setting of the load
_APART = 1.2  # and those beyond this one cannot be repeats of one setting
_MOST_STEPS = 12
_DISAGREEMENT = 0.3  # of the greatest current at one input; repeated measurements differ by less

Floats = NDArray[np.float64]


class Curve(NamedTuple):
    """Points by rising input, which may still dip."""

    voltage_v: float
    input_w: Floats
    output_w: Floats


def depends_on_voltage(input_w: Floats, voltage_v: Floats) -> bool:
    """Whether points (n,) by rising input belong to several curves: most inputs recur at other voltages."""
    starts = np.flatnonzero(np.diff(input_w, prepend=-np.inf))
    if not len(starts):
        return False
    highest_v, lowest_v = np.maximum.reduceat(voltage_v, starts), np.minimum.reduceat(voltage_v, starts)
    return bool(np.mean(highest_v > _APART * np.abs(lowest_v)) > 0.25) or are_settings(input_w, voltage_v)


def are_settings(input_w: Floats, voltage_v: Floats) -> bool:
    """Whether the voltages are a few exact values, whose sweeps of the input share a range."""
    settings_v = np.unique(voltage_v)
    if not 2 <= len(settings_v) <= MAX_VOLTAGES:
        return False
    sweeps_w = [input_w[voltage_v == setting_v] for setting_v in settings_v]
    overlap = max(map(np.min, sweeps_w)) < min(map(np.max, sweeps_w))
    same_inputs = all(np.array_equal(np.sort(sweep_w), np.sort(sweeps_w[0])) for sweep_w in sweeps_w)
    return bool(overlap and (same_inputs or (settings_v[1:] > _CLOSE * settings_v[:-1]).all()))


def on_shared_inputs(input_w: Floats, voltage_v: Floats, output_w: Floats, shared_w: Floats) -> Floats:
    """(3, n): one sweep's inputs, voltages and outputs, at those of `shared_w` that are within its range."""
    if (np.diff(input_w) == 0).any():
        return np.array([input_w, voltage_v, output_w])
    inside_w = shared_w[(input_w[0] <= shared_w) & (shared_w <= input_w[-1])]
    return np.array(
        [inside_w, np.interp(inside_w, input_w, voltage_v), np.interp(inside_w, input_w, output_w)]
    )


def curves_at_even_voltages(
    input_w: Floats, voltage_v: Floats, output_w: Floats
) -> tuple[list[Curve], Floats]:
    """Curves from points (n,) at scattered voltages, and the inputs at which the points disagree.

    At each input, the current follows straight lines through the points, and is held under the lowest.
    The last line goes on until the current is zero, but for no more than 5 % of the voltage.
    """
    inputs_w, groups, counts = np.unique(input_w, return_inverse=True, return_counts=True)
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(counts)[:-1])
    lines = [_LoadLine(voltage_v[points], output_w[points]) for points in members]
    reach_v = np.array([line.reach_v for line in lines])
    runs_out = np.array([line.runs_out for line in lines])
    voltages_v = _even_voltages(min(voltage_v.max(), reach_v.max()))
    currents_a = np.array([line.current_a(voltages_v) for line in lines])
    curves = []
    for at_v, current_a in zip(voltages_v.tolist(), currents_a.T, strict=True):
        first = int(np.argmax(current_a > 0))
        # Past the threshold, a gap is no zero if a point is missing, or the load just missed this voltage.
        fell_short = runs_out | ((counts >= counts[first]) & (_APART * reach_v < at_v))
        kept = (current_a > 0) | (np.arange(len(lines)) < first) | fell_short
        curve_w = np.array([inputs_w, np.minimum(current_a * at_v, inputs_w)])[:, kept]
        if first and reach_v[first - 1] < at_v < reach_v[first]:
            around = slice(first - 1, first + 1)
            threshold_w = np.interp(at_v, reach_v[around], inputs_w[around])
            if inputs_w[first - 1] < threshold_w < inputs_w[first]:
                curve_w = np.insert(curve_w, first, [threshold_w, 0.0], axis=1)
        curves.append(Curve(at_v, *curve_w))
    return curves, inputs_w[[line.contradicts_itself for line in lines]]


def _even_voltages(highest_v: float) -> Floats:
    """Round steps, and then `highest_v` rounded down to three digits."""
    if highest_v < 1e-3:
        return np.empty(0)
    decade_v = 10 ** np.floor(np.log10(highest_v))
    top_v = np.floor(100 * highest_v / decade_v + 1e-9) * decade_v / 100
    step_v = decade_v * next(step for step in (0.1, 0.25, 0.5, 1) if top_v <= _MOST_STEPS * step * decade_v)
    return np.r_[np.arange(step_v, top_v - step_v / 3, step_v), top_v].round(9)


class _LoadLine:
    """The current against the voltage, at one input."""

    def __init__(self, voltage_v: Floats, output_w: Floats) -> None:
        order = np.argsort(voltage_v)
        order = order[voltage_v[order] >= 1e-6]  # a short circuit's power says nothing of its current
        volts, amperes = voltage_v[order], np.maximum(output_w[order], 0) / voltage_v[order]
        self.reach_v, self.contradicts_itself = 0.0, False
        self._volts, self._amperes = np.zeros(1), np.zeros(1)
        if not amperes.any():
            return
        jumps = np.abs(np.diff(amperes)) > _DISAGREEMENT * amperes.max()
        smooth = _CLOSE * volts[:-1] < volts[-1]  # near the open-circuit voltage the line is steep
        self.contradicts_itself = bool((jumps & smooth & (volts[1:] < 1.02 * volts[:-1])).any())
        last = np.flatnonzero(amperes)[-1]
        if last + 1 < len(volts):
            end_v, end_a = volts[last + 1], 0.0
        else:
            lower = np.flatnonzero(_CLOSE**2 * volts < volts[last])[-1:]
            fall = ((amperes[lower] - amperes[last]) / (volts[last] - volts[lower])).max(initial=0.0)
            further_v = (_CLOSE - 1) * volts[last]
            if fall * further_v > amperes[last]:
                end_v, end_a = volts[last] + amperes[last] / fall, 0.0
            else:
                end_v, end_a = volts[last] + further_v, amperes[last] - fall * further_v
        self.reach_v = float(end_v)
        self._volts, self._amperes = np.r_[volts[: last + 1], end_v], np.r_[amperes[: last + 1], end_a]

    @property
    def runs_out(self) -> bool:
        """Whether the current falls to zero, so that `reach_v` is the open-circuit voltage."""
        return not self._amperes[-1]

    def current_a(self, voltages_v: Floats) -> Floats:
        return np.interp(voltages_v, self._volts, self._amperes, right=0.0)
