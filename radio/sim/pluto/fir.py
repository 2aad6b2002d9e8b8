"""The chip's programmable filters: the file that loads them, the clocks they need, and their effect."""

import re
from dataclasses import dataclass

import numpy as np

from radio.sim.pluto.attribute_values import refusal

SLOWEST_ADC_HZ = 25_000_000  # this and the next are the limits in `ad9361_calculate_rf_clock_chain`
_FASTEST_ADC_HZ, _FASTEST_DAC_HZ, _FASTEST_PLL_HZ = 640_000_000, 320_000_000, 1_430_000_000
# The ratios of the three fixed stages, in the order in which the driver tries them.
_HALF_BANDS = ((3, 2, 2), (2, 2, 2), (3, 1, 2), (2, 2, 1), (3, 1, 1), (2, 1, 1), (1, 1, 1))
_UNIT_TAP = 32768  # taps are 16-bit fractions


@dataclass(frozen=True, eq=False)
class Fir:
    """`factor` is the interpolation or the decimation, and `gain` the shift that follows the taps."""

    taps: np.ndarray
    factor: int
    gain: float

    def at_sample_rate(self, output: bool) -> np.ndarray:
        """One phase of the taps, which has the filter's response with whatever is beyond the rate folded in.

        Interpolating puts zeros between the samples, so a transmitter's gain is the sum of its taps over
        the factor. A receiver's is their whole sum.
        """
        return self.taps[:: self.factor] * (self.gain * (1 if output else self.factor) / _UNIT_TAP)


def parse_filters(text: str) -> dict[bool, Fir]:
    """By whether it is the transmitters', after `ad9361_parse_fir` and `ad9361_load_fir_filter_coef`."""
    rows = re.findall(r"^ *(-?\d{1,9})(?:, *(-?\d{1,9}))?", text, re.MULTILINE)
    filters = {}
    for output, heading in ((True, "TX {0} GAIN {0} INT {0}"), (False, "RX {0} GAIN {0} DEC {0}")):
        if match := re.search("^" + heading.format(r"(-?\d{1,9})"), text, re.MULTILINE):
            chains, gain_db, factor = map(int, match.groups())
            if chains not in (1, 2, 3) or not 0 < len(rows) <= 128 or len(rows) % 16:
                raise refusal()
            taps = np.array([int(first if output else second or first) for first, second in rows])
            shift = -(gain_db == -6) if output else (gain_db + 12) // 6 % 4 - 2
            filters[output] = Fir(taps.astype(np.int16).astype(float), factor, 2.0**shift)
    if not filters:
        raise refusal()
    return filters


def clock_chain(rate_hz: int, factor: int) -> dict[str, list[int]]:
    """Each way's six clocks, from the PLL down, for filters of one factor.

    After `ad9361_calculate_rf_clock_chain` under the nominal governor, which prefers a ratio of 8.
    """
    filter_hz = rate_hz * factor
    for first, second, third in _HALF_BANDS[8 * filter_hz >= SLOWEST_ADC_HZ :]:
        adc_hz = filter_hz * first * second * third
        if SLOWEST_ADC_HZ <= adc_hz <= _FASTEST_ADC_HZ:
            pll_hz = next(adc_hz << n for n in range(6, 0, -1) if adc_hz << n <= _FASTEST_PLL_HZ)
            dac_hz = adc_hz if adc_hz <= _FASTEST_DAC_HZ else adc_hz // 2
            rest = [filter_hz * second * third, filter_hz * third, filter_hz, rate_hz]
            return {"rx": [pll_hz, adc_hz, *rest], "tx": [pll_hz, dac_hz, *rest]}
    raise refusal()


def check_filter(fir: Fir | None, output: bool, rate_hz: int) -> None:
    """`ad9361_validate_enable_fir`: a filter works through 16 taps in each tick of its clock."""
    if fir is None or fir.factor not in (1, 2, 4) or (output and fir.factor == 1 and len(fir.taps) > 64):
        raise refusal()
    _, converter_hz, halved_hz, *_ = clock_chain(rate_hz, fir.factor)["tx" if output else "rx"]
    clock_hz = converter_hz if output or converter_hz == halved_hz else converter_hz // 2
    if len(fir.taps) > clock_hz // rate_hz * 16:
        raise refusal()


class RunningFilter:
    """Filters one chip's stream in one direction, block after block, with the delay that it really has.

    It works by products with two triangular matrices, several times faster than a convolution. A phase
    with a single tap needs only a shift.
    """

    def __init__(self, output: bool) -> None:
        self._output = output
        self._fir: Fir | None = None

    def _load(self, fir: Fir, parts: int) -> None:
        taps = fir.at_sample_rate(self._output).astype(np.float32)
        lags = np.arange(len(taps)) - np.arange(len(taps))[:, None]
        self._fir, self._own, self._earlier = fir, np.triu(taps[lags]), np.tril(taps[lags], -1)
        self._history = np.zeros((len(taps), parts), np.float32)
        self._lags = np.flatnonzero(taps)

    def apply(self, fir: Fir | None, parts: np.ndarray) -> None:
        """In place, on float32 (samples, I and Q of each channel). None is a filter that is bypassed."""
        if fir is None:
            self._fir = None
            return
        count, rows = parts.shape
        if fir is not self._fir:
            self._load(fir, rows)
        if not (self._history.any() or parts.any()):
            return
        joined = np.concatenate([self._history, parts])
        self._history = joined[count:]
        if len(self._lags) == 1:
            first = len(self._own) - self._lags[0]
            np.multiply(joined[first : first + count], self._own[0, self._lags[0]], out=parts)
        else:
            self._convolve(joined, parts)

    def _convolve(self, joined: np.ndarray, parts: np.ndarray) -> None:
        """Fill `parts` from the history and themselves. A group of samples draws on itself and the last."""
        (count, rows), width = parts.shape, len(self._own)
        stream = np.zeros((rows, width - count // -width * width), np.float32)
        stream[:, : len(joined)] = joined.T
        groups = stream.reshape(rows, -1, width)
        filtered = groups[:, 1:] @ self._own
        filtered += groups[:, :-1] @ self._earlier
        for column, row in zip(parts.T, filtered.reshape(rows, -1), strict=True):
            column[:] = row[:count]
