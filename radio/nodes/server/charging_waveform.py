"""A charge as samples, for radios on which its time really passes."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from radio.phy import energy, ofdm
from radio.power.charge import Charge

_TONE = list(ofdm.BINS).index(4)  # which has whole periods in a symbol, so that it never jumps
_NEGLIGIBLE = 1e-4  # of a covariance's strongest eigenvalue


def charging_frames(
    charge: Charge, peak_w: float, symbols: int, sample_rate_hz: float
) -> Iterator[np.ndarray]:
    """Grids (N, symbols, subcarriers), without end. Each has the beam that is furthest behind its share."""
    periods: dict[int, np.ndarray] = {}
    owed = np.zeros(len(charge.shares))
    for frame in count():
        owed += charge.shares
        owed[beam := int(np.argmax(owed))] -= 1
        if beam not in periods:
            periods[beam] = _period(charge.covariances[beam], peak_w)
        turns = np.exp(1j * charge.turn_rates * frame * symbols * ofdm.SYMBOL / sample_rate_hz)
        yield turns[:, None, None] * periods[beam].take(range(symbols), axis=1, mode="wrap")


def _period(covariance: np.ndarray, peak_w: float) -> np.ndarray:
    """One beam is one tone. Several at once need a waveform each, which are shaped not to clip."""
    powers_w, beams = np.linalg.eigh(covariance)
    strong = powers_w > _NEGLIGIBLE * powers_w[-1]
    if strong.sum() > 1:
        grid, reached_w = energy.beam_waveforms(beams.T[strong], powers_w[strong], peak_w)
        return grid * np.sqrt(peak_w / max(reached_w, peak_w))
    grid = np.zeros((len(beams), 1, ofdm.SUBCARRIERS), complex)
    grid[:, 0, _TONE] = beams[:, -1] * np.sqrt(powers_w[-1] * ofdm.SUBCARRIERS)
    return grid
