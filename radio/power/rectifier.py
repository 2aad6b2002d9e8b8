"""A rectifier whose output depends on the voltage that it charges to, and on the envelope of its input."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from optimizer import Harvester
from radio.errors import SettingError
from radio.power.tones import counted_tones, multisine_moment

_LEAST_V = 0.01  # keeps the current finite where a power is divided by the voltage of an empty capacitor
_SAME_MOMENT = 1.05  # moments within this ratio count as one waveform's, since noise moves a measured one
_MOMENT_STEPS = 64  # between two measured waveforms, so that curves 10 dB apart are followed within 0.1 dB
_FLOOR = 0.01  # of the least output in the curves; added to each output, so that a zero has a level too


@dataclass(frozen=True)
class Waveform:
    """One with which a rectifier was measured: its tones, and the fourth moment of its envelope."""

    tones: int
    moment: float

    def __str__(self) -> str:
        return counted_tones(self.tones)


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

    With `waveforms`, `curves` has those of every voltage for the first, then for the second, and so on.
    Between two waveforms, the output in decibels follows a straight line against the logarithm of the
    envelope's fourth moment. Outside them the effect of the envelope is unknown, and the nearest is used.
    Where no moment is given, the first waveform is meant.

    Powers, voltages and moments broadcast against each other.
    """

    voltages_v: tuple[float, ...]
    curves: tuple[Harvester, ...]
    waveforms: tuple[Waveform, ...] = ()
    """By rising moment. Empty if it is not known with what the curves were measured."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "voltages_v", tuple(map(float, self.voltages_v)))
        object.__setattr__(self, "curves", tuple(self.curves))
        object.__setattr__(self, "waveforms", tuple(self.waveforms))
        if len(self.curves) != max(len(self.voltages_v), 1) * max(len(self.waveforms), 1):
            raise SettingError(
                "a rectifier needs one curve for each voltage, or one curve and no voltages"
                + ", for each of its waveforms" * bool(self.waveforms)
            )
        moments = [waveform.moment for waveform in self.waveforms]
        if not (all(1 <= moment < math.inf for moment in moments) and (np.diff(moments) > 0).all()):
            raise SettingError("a rectifier's fourth moments must be finite and at least 1, and must rise")
        if not (np.isfinite(self.voltages_v).all() and (np.diff([0, *self.voltages_v]) > 0).all()):
            raise SettingError("a rectifier's voltages must be finite and above zero, and must rise")

    @property
    def tones(self) -> tuple[int, ...]:
        """Of the waveforms that were measured."""
        return tuple(waveform.tones for waveform in self.waveforms)

    @property
    def depends_on_waveform(self) -> bool:
        return len(self.waveforms) > 1

    def knows(self, moment: float) -> bool:
        """Whether that fourth moment lies among those that were measured."""
        known = self.waveforms
        return bool(known) and known[0].moment / _SAME_MOMENT <= moment <= known[-1].moment * _SAME_MOMENT

    def for_moment(self, moment: float) -> "Rectifier":
        """For an envelope with that fourth moment. Each is made once, so this is quick. See also `knows`."""
        if not self.depends_on_waveform:
            return self
        lower, step = divmod(round(float(self._place(moment)) * _MOMENT_STEPS), _MOMENT_STEPS)
        if not step:
            return self._by_waveform[lower]
        if (lower, step) not in self._between:
            pairs = zip(self._by_waveform[lower].curves, self._by_waveform[lower + 1].curves, strict=True)
            curves = (self._curve_between(*pair, step / _MOMENT_STEPS) for pair in pairs)
            self._between[lower, step] = Rectifier(self.voltages_v, tuple(curves))
        return self._between[lower, step]

    def name_curve(self, moment: float) -> str:
        """What `for_moment` gives, in words such as "the curve of 4 tones"."""
        if not self.waveforms:
            return "the rectifier's only curve"
        place = round(float(self._place(moment)) * _MOMENT_STEPS) / _MOMENT_STEPS
        lower, upper = self.waveforms[math.floor(place)], self.waveforms[math.ceil(place)]
        if lower is upper:
            return f"the curve of {lower}"
        return (
            f"a curve between those of {lower} and {upper}, whose moments are {lower.moment:.3g} and "
            f"{upper.moment:.3g}"
        )

    def output_w(
        self, received_w: ArrayLike, voltage_v: ArrayLike, moment: ArrayLike = 1.0
    ) -> NDArray[np.float64]:
        """The DC power into a capacitor. With voltages it is zero at 0 V, so charge with `current_a`."""
        if self.depends_on_waveform:
            return self._blend(lambda own: own.output_w(received_w, voltage_v), self._place(moment))
        if not self.voltages_v:
            return self.curves[0](received_w) + np.zeros(np.shape(voltage_v))
        return self.current_a(received_w, voltage_v) * np.maximum(voltage_v, 0.0)

    def current_a(self, received_w: ArrayLike, voltage_v: ArrayLike) -> NDArray[np.float64]:
        """The DC current into a capacitor. With no voltages, it stays under 10 mV as it is at 10 mV."""
        if self.depends_on_waveform:
            return self._by_waveform[0].current_a(received_w, voltage_v)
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
        segments = self.for_moment(1.0)._segments
        return np.interp(np.asarray(received_w, float), segments.thresholds_w, segments.voltages_v[:-1], 0.0)

    def at(self, voltage_v: float) -> Harvester | None:
        """The curve at one voltage, or None if no input gives an output there."""
        if self.depends_on_waveform:
            return self._by_waveform[0].at(voltage_v)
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

    def _place(self, moment: ArrayLike) -> NDArray[np.float64]:
        """As an index of `waveforms`, with a fraction."""
        known = np.log([waveform.moment for waveform in self.waveforms])
        return np.interp(np.log(np.maximum(moment, 1.0)), known, np.arange(len(known)))

    def _blend(
        self, output_w: Callable[["Rectifier"], NDArray[np.float64]], place: NDArray[np.float64]
    ) -> NDArray[np.float64]:
        first, last = math.floor(place.min()), math.ceil(place.max())
        each = range(first, last + 1)
        return self._mean_in_db(
            [(np.maximum(1 - np.abs(place - i), 0.0), output_w(self._by_waveform[i])) for i in each]
        )

    def _mean_in_db(self, parts: list[tuple[ArrayLike, NDArray[np.float64]]]) -> NDArray[np.float64]:
        """Of outputs, each after its weight."""
        level = sum(np.multiply(weight, np.log1p(output_w / self._floor_w)) for weight, output_w in parts)
        return self._floor_w * np.expm1(level)

    def _curve_between(self, lower: Harvester, upper: Harvester, share: float) -> Harvester:
        input_w = np.union1d(lower.input_w, upper.input_w)
        output_w = self._mean_in_db([(1 - share, lower(input_w)), (share, upper(input_w))])
        return Harvester(input_w.tolist(), np.maximum.accumulate(output_w).tolist())

    @cached_property
    def _floor_w(self) -> float:
        return _FLOOR * min(power_w for curve in self.curves for power_w in curve.output_w if power_w)

    @cached_property
    def _by_waveform(self) -> list["Rectifier"]:
        count = max(len(self.voltages_v), 1)
        return [
            Rectifier(self.voltages_v, self.curves[index * count : (index + 1) * count], (waveform,))
            for index, waveform in enumerate(self.waveforms)
        ]

    @cached_property
    def _between(self) -> dict[tuple[int, int], "Rectifier"]:
        return {}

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


def tones_to_try(rectifier: Rectifier, most_tones: int) -> list[int]:
    """One tone, the measured numbers up to `most_tones`, and that number if it lies between two of them.

    The output follows straight lines between the waveforms, so no number between these is much better.
    """
    edge = [most_tones] * (most_tones < max(rectifier.tones, default=0))
    return sorted({1, *(tones for tones in (*rectifier.tones, *edge) if 1 <= tones <= most_tones)})


def best_tones(
    rectifier: Rectifier, received_w: ArrayLike, most_tones: int, voltage_v: float | None = None
) -> int:
    """The number of tones in phase that gives the most DC at that mean input. Of equals, the fewest.

    Of several inputs, the one with the least DC counts. The voltage is the curves' lowest unless it is given.
    """
    voltage_v = min(rectifier.voltages_v, default=1.0) if voltage_v is None else voltage_v
    return max(
        tones_to_try(rectifier, most_tones),
        key=lambda tones: float(rectifier.output_w(received_w, voltage_v, multisine_moment(tones)).min()),
    )
