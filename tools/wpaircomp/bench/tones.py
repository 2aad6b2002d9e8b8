"""Measuring a bench with tones: levels, frequency offsets and clipping, from every port to every port."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from radio.devices.device import clips
from radio.units import w_to_dbm
from wpaircomp.bench.rig import Rig

TONE_CYCLES = 0.2317
"""A sample: far from the carrier's leakage, inside the filters, and no whole number in a usual block."""

WINDOW = 16384
"""Samples of each tone that are measured: enough to find its frequency to a fraction of a hertz."""

_CRYSTAL_ERROR = 60e-6  # between two radios
_PROMINENCE = 100.0  # of a tone's bin over the median one; noise alone reaches about 15
_HEADROOM_DB = 12.0  # over the strongest link, for tests that then send from several ports at once


class Tone(NamedTuple):
    power_w: float
    offset_hz: float
    """From where it was expected."""
    heard: bool


def tone(count: int, power_w: float, cycles: float = TONE_CYCLES) -> np.ndarray:
    return (math.sqrt(power_w) * np.exp(2j * np.pi * cycles * np.arange(count))).astype(np.complex64)


def search_span_hz(carrier_hz: float, rate_hz: float) -> float:
    """How far crystals can move a tone, short of the carrier's leakage."""
    return min(_CRYSTAL_ERROR * carrier_hz, 0.2 * rate_hz)


def find_tone(samples: np.ndarray, rate_hz: float, span_hz: float, cycles: float = TONE_CYCLES) -> Tone:
    """The strongest tone within `span_hz` of `cycles` a sample.

    `samples` (n,) are a exp(2 pi j (cycles + f) t) plus noise and other lines. It finds |a|^2 and f.
    """
    count = len(samples)
    baseband, window = _mix_down(samples, cycles), np.hanning(count)
    spectrum = np.abs(np.fft.fft(baseband * window)) ** 2
    frequencies = np.fft.fftfreq(count)
    peak = int(np.argmax(spectrum * (np.abs(frequencies) <= span_hz / rate_hz)))
    frequency = frequencies[peak] + _fraction_of_a_bin(_mix_down(baseband, frequencies[peak]))
    amplitude = np.average(_mix_down(baseband, frequency), weights=window)
    heard = spectrum[peak] > _PROMINENCE * np.median(spectrum)
    return Tone(float(abs(amplitude) ** 2), float(frequency * rate_hz), bool(heard))


def _mix_down(samples: np.ndarray, cycles: float) -> np.ndarray:
    return samples * np.exp(-2j * np.pi * cycles * np.arange(len(samples)))


def _fraction_of_a_bin(samples: np.ndarray) -> float:
    """A tone's small frequency, in cycles a sample, by its turn from their first half to their second."""
    half = len(samples) // 2
    early, late = samples[: 2 * half].reshape(2, -1) @ np.hanning(half)
    return np.angle(late * early.conjugate()) / (2 * np.pi * half)


@dataclass(frozen=True)
class Survey:
    """Arrays are (sending port, receiving port)."""

    gain: np.ndarray
    """Received power over sent power."""
    offset_hz: np.ndarray
    heard: np.ndarray
    clipped: np.ndarray


def send_in_turn(
    rig: Rig, weights: np.ndarray, power_w: float, then: Callable[[np.ndarray], np.ndarray] | None = None
) -> np.ndarray:
    """Send a tone with each row of `weights` (turns, ports) in turn. Returns (turns, ports, WINDOW).

    `then` makes new weights from that, for which the phases still hold. The result is then theirs.
    """
    dwell = WINDOW + 2 * rig.margin

    def waveform(rows: np.ndarray) -> np.ndarray:
        return np.repeat(rows.T.astype(np.complex64), dwell, axis=1) * tone(len(rows) * dwell, power_w)

    def windows(heard: np.ndarray) -> np.ndarray:
        turns = heard.reshape(len(rig.ports), -1, dwell).transpose(1, 0, 2)
        return turns[:, :, rig.margin : rig.margin + WINDOW]

    reply = None if then is None else lambda heard: waveform(then(windows(heard)))
    return windows(rig.exchange(waveform(weights), reply))


def survey(rig: Rig, power_w: float) -> Survey:
    """Sound every link at `power_w`, or what the ceiling allows, leaving the gains set for the strongest."""
    rig.set_tx_full_scale(w_to_dbm(power_w) + 3)
    power_w = min(power_w, float(rig.tx_full_scale.min()) ** 2 / 2)
    rig.set_rx_full_scales(dict.fromkeys(rig.devices, math.inf))
    one_by_one = np.eye(len(rig.ports))
    peaks_w = np.abs(send_in_turn(rig, one_by_one, power_w)).max(axis=(0, 2)) ** 2
    rig.set_rx_headroom(peaks_w, _HEADROOM_DB)
    turns = send_in_turn(rig, one_by_one, power_w)
    span_hz = search_span_hz(rig.carrier_hz, rig.rate_hz)
    tones = [[find_tone(row, rig.rate_hz, span_hz) for row in turn] for turn in turns]
    received_w, offset_hz, heard = np.moveaxis(np.array(tones), -1, 0)
    clipped = np.array([clips(turn, rig.rx_full_scale, 1) for turn in turns])
    return Survey(received_w / power_w, offset_hz, heard.astype(bool), clipped)
