"""A rectifier whose output depends on the voltage of the capacitor that it charges."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optimizer import Harvester
from radio.errors import SettingError

_LEAST_V = 0.01  # keeps the current finite where a power is divided by the voltage of an empty capacitor


class _Segments(NamedTuple):
    """The curves as currents, on the I straight segments of input power that they share."""

    starts_w: NDArray[np.float64]
    """(I,), from zero. The last segment is level."""
    currents_a: NDArray[np.float64]
    """(J + 1, I) at the start of each segment. The last row repeats that of the highest voltage."""
    slopes_a_per_w: NDArray[np.float64]
    """(J + 1, I)"""
    voltages_v: NDArray[np.float64]
    """(J + 1,), ending in infinity."""
    thresholds_w: NDArray[np.float64]
    """(J,): the least input that gives an output at this voltage or a higher one."""


@dataclass(frozen=True)
class Rectifier:
    """The DC output for a received power P and an output voltage V, from a curve `f_j(P)` at each `V_j`.

    With no voltages there is one curve, which holds at every voltage. Otherwise the current at `V_j` is
    `f_j(P) / V_j`, and it follows straight lines between the voltages, as that of a source with an internal
    resistance does. Where the next voltage is out of reach, the line ends with no current at `reach_v(P)`.

    Outside the curves, this is assumed:

    - Under the lowest voltage the current stays as it is there, so an empty capacitor charges.
    - Above the highest voltage there is no output, since the diodes may break down there.
    - A curve gives nothing under its first input, and no more above its last.
    - No current flows back into the rectifier, and the output is never more than P.

    Powers and voltages broadcast against each other.
    """

    voltages_v: tuple[float, ...]
    curves: tuple[Harvester, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "voltages_v", tuple(map(float, self.voltages_v)))
        object.__setattr__(self, "curves", tuple(self.curves))
        if len(self.curves) != max(len(self.voltages_v), 1):
            raise SettingError("a rectifier needs one curve for each voltage, or one curve and no voltages")
        if not (np.isfinite(self.voltages_v).all() and (np.diff([0, *self.voltages_v]) > 0).all()):
            raise SettingError("a rectifier's voltages must be finite and above zero, and must rise")

    def output_w(self, received_w: ArrayLike, voltage_v: ArrayLike) -> NDArray[np.float64]:
        """The DC power into a capacitor. With voltages it is zero at 0 V, so charge with `current_a`."""
        if not self.voltages_v:
            return self.curves[0](received_w) + np.zeros(np.shape(voltage_v))
        return self.current_a(received_w, voltage_v) * np.maximum(voltage_v, 0.0)

    def current_a(self, received_w: ArrayLike, voltage_v: ArrayLike) -> NDArray[np.float64]:
        """The DC current into a capacitor. With no voltages, it stays under 10 mV as it is at 10 mV."""
        if not self.voltages_v:
            return self.curves[0](received_w) / np.maximum(voltage_v, _LEAST_V)
        starts_w, currents_a, slopes, voltages_v, _ = self._segments
        power_w = np.minimum(np.maximum(received_w, 0.0), starts_w[-1])
        held_v = np.maximum(voltage_v, voltages_v[0])
        segment = starts_w.searchsorted(power_w, "right") - 1
        lower = voltages_v[:-1].searchsorted(held_v, "right") - 1
        upper, excess_w = lower + 1, power_w - starts_w[segment]
        lower_a = currents_a[lower, segment] + slopes[lower, segment] * excess_w
        upper_a = currents_a[upper, segment] + slopes[upper, segment] * excess_w
        lower_v, reach_v = voltages_v[lower], self.reach_v(power_w)
        span_v = np.maximum(np.minimum(voltages_v[upper], reach_v) - lower_v, 1e-12)
        current_a = lower_a + (upper_a - lower_a) * np.minimum((held_v - lower_v) / span_v, 1.0)
        return np.minimum(current_a, power_w / held_v) * (held_v <= reach_v)

    def reach_v(self, received_w: ArrayLike) -> NDArray[np.float64]:
        """The voltage above which there is no current: the open-circuit voltage, or else the highest `V_j`.

        It is `V_j` at the threshold of curve j, with straight lines between, and zero under them all.
        With no voltages it is infinite, at any input.
        """
        if not self.voltages_v:
            return np.full(np.shape(received_w), np.inf)
        segments = self._segments
        return np.interp(np.asarray(received_w, float), segments.thresholds_w, segments.voltages_v[:-1], 0.0)

    def at(self, voltage_v: float) -> Harvester | None:
        """The curve at one voltage, or None if no input gives an output there."""
        if not self.voltages_v:
            return self.curves[0]
        if voltage_v in self.voltages_v:
            return self.curves[self.voltages_v.index(voltage_v)]
        segments = self._segments
        threshold_w = np.interp(voltage_v, self.voltages_v, segments.thresholds_w)
        # The curve bends between its own threshold and that of the next voltage.
        above = min(int(np.searchsorted(self.voltages_v, voltage_v)), len(self.voltages_v) - 1)
        bend_w = np.linspace(threshold_w, segments.thresholds_w[above], 9)[:-1]
        steps_w = [0.999 * curve.input_w[0] for curve in self.curves if curve.output_w[0]]
        input_w = np.unique(np.r_[segments.starts_w, bend_w, steps_w])
        input_w = input_w[input_w >= threshold_w]
        input_w = input_w[np.diff(input_w, append=np.inf) > 1e-9 * input_w]
        output_w = np.maximum.accumulate(self.output_w(input_w, voltage_v))  # against rounding errors
        if len(input_w) == 1:
            input_w, output_w = input_w * [1, 2], output_w.repeat(2)
        return Harvester(input_w.tolist(), output_w.tolist()) if output_w[-1] > 0 else None

    @cached_property
    def _segments(self) -> _Segments:
        starts_w = np.unique(np.concatenate([[0.0], *(curve.input_w for curve in self.curves)]))
        currents_a = np.array([f(starts_w) / v for f, v in zip(self.curves, self.voltages_v, strict=True)])
        begun = starts_w[:-1] >= np.array([[curve.input_w[0]] for curve in self.curves])
        slopes = np.pad(np.diff(currents_a) / np.diff(starts_w) * begun, ((0, 0), (0, 1)))
        first_w, output_w = np.array([np.array(curve.rising_part())[:, 0] for curve in self.curves]).T
        thresholds_w = np.where(output_w > 0, first_w, first_w * (1 + 1e-12) + 1e-30)
        return _Segments(
            starts_w,
            np.vstack([currents_a, currents_a[-1]]),
            np.vstack([slopes, slopes[-1]]),
            np.array([*self.voltages_v, np.inf]),
            np.minimum.accumulate(thresholds_w[::-1])[::-1],
        )
