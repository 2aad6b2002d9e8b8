"""Charging beams as samples, for radios on which their time really passes."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from radio.errors import SettingError
from radio.nodes.port import AirPort, Pieces
from radio.phy import energy, ofdm
from radio.phy.timetable import FRAME, FRAME_SYMBOLS, Slot
from radio.power.charge import Charge
from radio.power.tones import PERIOD, beam_period, counted_tones, headroom_db_for, most_tones
from radio.units import ratio_to_db

_TONE = list(ofdm.BINS).index(4)  # which has whole periods in a symbol, so that it never jumps
_NEGLIGIBLE = 1e-4  # of a covariance's strongest eigenvalue
_WHOLE_FRAME = Slot(np.arange(FRAME_SYMBOLS))
_OVERSAMPLING = 8  # with which a peak between two samples is missed by under 0.03 dB


class BeamSamples(NamedTuple):
    samples: np.ndarray
    """(N, PERIOD) in square roots of watts. They repeat without a seam."""
    power_share: float
    """Of the covariance that was asked for. It is under 1 if the peaks would not have fitted."""


def beam_samples(covariance: np.ndarray, tones: int, peak_w: float) -> BeamSamples:
    """One period x whose mean `x xᴴ` is the `covariance` (N, N) in watts, as `beam_period` makes it.

    A number of tones that does not fit `peak_w` at some antenna is refused. A covariance with more eigenbeams
    than tones has higher peaks than one beam, and is scaled down if only those do not fit.
    """
    check_tones_fit(tones, float(covariance.diagonal().real.max()), peak_w)
    samples = beam_period(covariance, tones)
    finely = np.fft.ifft(np.fft.fft(samples), _OVERSAMPLING * samples.shape[1]) * _OVERSAMPLING
    reached_w = float(np.abs(finely).max()) ** 2
    share = 1.0 if most_tones(reached_w, peak_w) else peak_w / reached_w
    return BeamSamples(samples * np.sqrt(share), share)


def check_tones_fit(tones: int, mean_w: float, peak_w: float) -> None:
    """At an antenna with that mean power, whose transmitter peaks at `peak_w`."""
    if tones <= (most := most_tones(mean_w, peak_w)):
        return
    needed_db, has_db = headroom_db_for(tones), ratio_to_db(peak_w / mean_w)
    fewer = f". Or send at most {counted_tones(most)}" * (most > 0)
    raise SettingError(
        f"a beam of {counted_tones(tones)} peaks {needed_db:g} dB over its mean power, and an antenna has "
        f"{has_db:.3g} dB of headroom",
        f"Set server.headroom_db to {needed_db:g} or more. To keep the peak power as it is, also lower the "
        f"power by {needed_db - has_db:.2g} dB{fewer}",
    )


def charging_frames(charge: Charge, port: AirPort, peak_w: float, sample_rate_hz: float) -> Iterator[Pieces]:
    """Whole frames without end. Each has the beam that is furthest behind its share."""
    periods: dict[int, np.ndarray] = {}
    owed = np.zeros(len(charge.shares))
    for frame in count():
        owed += charge.shares
        owed[beam := int(np.argmax(owed))] -= 1
        if beam not in periods:
            covariance = charge.covariances[beam]
            if charge.tones:  # the beams change between two pulses, where the envelope is low
                periods[beam] = np.roll(beam_period(covariance, charge.tones[beam]), PERIOD // 2, axis=1)
            else:
                periods[beam] = _grid(covariance, peak_w)
        turns = np.exp(1j * charge.turn_rates * frame * FRAME_SYMBOLS * ofdm.SYMBOL / sample_rate_hz)
        if charge.tones:
            yield port.repeat(turns[:, None] * periods[beam], FRAME)
        else:
            grid = periods[beam].take(range(FRAME_SYMBOLS), axis=1, mode="wrap")
            yield port.modulate(0, _WHOLE_FRAME, turns[:, None, None] * grid)


def _grid(covariance: np.ndarray, peak_w: float) -> np.ndarray:
    """Where the envelope does not matter, one beam is one tone, and several are OFDM shaped not to clip."""
    powers_w, beams = np.linalg.eigh(covariance)
    strong = powers_w > _NEGLIGIBLE * powers_w[-1]
    if strong.sum() > 1:
        grid, reached_w = energy.beam_waveforms(beams.T[strong], powers_w[strong], peak_w)
        return grid * np.sqrt(peak_w / max(reached_w, peak_w))
    grid = np.zeros((len(beams), 1, ofdm.SUBCARRIERS), complex)
    grid[:, 0, _TONE] = beams[:, -1] * np.sqrt(powers_w[-1] * ofdm.SUBCARRIERS)
    return grid
