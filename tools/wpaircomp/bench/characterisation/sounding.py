"""A periodic signal that sounds every link at once, wherever the streams happen to start.

Each port has subcarriers of its own, scattered at random so that a link's delay is unambiguous within a
period. Taking that delay out leaves the gain at the carrier, whose phase is then comparable between ports.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from wpaircomp.bench.characterisation.spectra import Estimate

PERIOD = 2048  # samples: about 2 ms, and enough subcarriers for 32 ports
EDGE = 0.39
"""The highest subcarrier, in cycles a sample: about that of the link."""

_GAP = 60  # subcarriers left empty on each side of the carrier
_LOCKED = 50.0  # a gain's power over its noise; searching noise alone reaches about 10


class Gains(NamedTuple):
    """Each has a value for each link."""

    gain: np.ndarray
    delay: np.ndarray
    """In samples, within a period."""
    noise: np.ndarray
    """The variance of the gain."""

    @property
    def locked(self) -> np.ndarray:
        return np.abs(self.gain) ** 2 > _LOCKED * self.noise


class Sounding:
    """`waveform` is (ports, PERIOD), and its highest peak is `peak`."""

    def __init__(self, ports: int, peak: float) -> None:
        rng = np.random.default_rng(ports)
        upper = rng.permutation(np.arange(_GAP, int(EDGE * PERIOD)))
        upper = upper[: len(upper) // ports * ports].reshape(ports, -1)
        self._bins = np.c_[upper, -upper]  # so a port's image falls on no other port
        self._frequencies = (self._bins / PERIOD).astype(np.float32)
        grid = np.zeros((ports, PERIOD), complex)
        np.put_along_axis(grid, self._bins, np.exp(2j * np.pi * rng.random(self._bins.shape)), axis=1)
        grid *= peak / np.abs(fft.ifft(grid)).max()
        self.waveform = fft.ifft(grid).astype(np.complex64)
        self._inverse = (1 / np.take_along_axis(grid, self._bins, axis=1)).astype(np.complex64)

    def _responses(self, spectra: np.ndarray, senders: np.ndarray, listeners: np.ndarray) -> np.ndarray:
        return spectra[listeners[:, None], self._bins[senders]] * self._inverse[senders]

    def fit(
        self, period: np.ndarray, senders: np.ndarray, listeners: np.ndarray, delays: np.ndarray | None = None
    ) -> Gains:
        """From one `period` (rows, PERIOD), the links from each of `senders` to that row of `listeners`.

        `delays` are where they are expected, which saves the search for those that are found there.
        """
        responses = self._responses(fft.fft(period), senders, listeners)
        frequencies = self._frequencies[senders]
        if delays is None:
            delays, lost = np.zeros(len(senders)), np.ones(len(senders), bool)
        else:
            gains = _refine(responses, frequencies, delays)
            # A slip of a sample or two leaves enough of a gain to pass for a lock.
            lost = np.abs(gains.gain) ** 2 < 0.5 * np.mean(np.abs(responses) ** 2, axis=1)
            lost |= np.abs(delay_change(gains.delay, delays)) > 0.3
            if not lost.any():
                return gains
            delays = delays.copy()
        grid = np.zeros((lost.sum(), 2 * PERIOD), np.complex64)
        np.put_along_axis(grid, self._bins[senders[lost]], responses[lost], axis=1)
        delays[lost] = np.abs(fft.ifft(grid)).argmax(axis=1) / 2
        return _refine(responses, frequencies, delays)

    def edge_gain(self, period: np.ndarray, senders: np.ndarray, listeners: np.ndarray) -> float:
        """Power at the outer tenth of the band over that at the inner fifth, the median of those links."""
        powers = np.abs(self._responses(fft.fft(period), senders, listeners)) ** 2
        distance = np.abs(self._frequencies[senders]) / EDGE
        outer, inner = (np.mean(powers, axis=1, where=part) for part in (distance > 0.9, distance < 0.2))
        return float(np.median(outer / inner))


def delay_change(delays: np.ndarray, before: np.ndarray) -> np.ndarray:
    return (delays - before + PERIOD / 2) % PERIOD - PERIOD / 2


def _refine(responses: np.ndarray, frequencies: np.ndarray, delays: np.ndarray) -> Gains:
    """One Newton step on each delay, which must be right to about half a sample."""
    angles = (2 * np.pi * (frequencies * delays[:, None] % 1)).astype(np.float32)
    level = responses * (np.cos(angles) + 1j * np.sin(angles))
    gain = level.mean(axis=1)
    tilt = (level * frequencies).sum(axis=1) / (frequencies**2).sum(axis=1)
    step = np.clip(-(tilt * gain.conj()).imag / (2 * np.pi * np.abs(gain) ** 2 + 1e-30), -0.5, 0.5)
    angles = 2 * np.pi * frequencies * step[:, None]
    level *= np.cos(angles) + 1j * np.sin(angles)
    return Gains(level.mean(axis=1), (delays + step) % PERIOD, level.var(axis=1) / level.shape[1])


def carrier_leakage(sounding: Sounding, periods: np.ndarray) -> list[Estimate] | None:
    """The power that each port leaks at its carrier, from `periods` (count, listeners, PERIOD) of one radio.

    The samples have that radio's carrier at DC, and the listeners' own DC elsewhere. Each listener hears
    the sum of the ports' leakages, each through its gain. None if those gains cannot tell the ports apart.
    """
    ports, rows = len(sounding.waveform), periods.shape[1]
    listeners, senders = np.indices((rows, ports)).reshape(2, -1)
    gains = np.array([sounding.fit(period, senders, listeners).gain for period in periods])
    spectra = fft.fft(periods) / PERIOD
    beside = np.r_[5 : _GAP // 2, -_GAP // 2 : -5]
    noise = np.sqrt(np.mean(np.abs(spectra[..., beside]) ** 2, axis=(0, 2))) + 1e-30
    system = (gains.reshape(-1, rows, ports) / noise[:, None]).reshape(-1, ports).astype(complex)
    if rows < ports or np.linalg.cond(system) > 100:
        return None
    inverse = np.linalg.pinv(system)
    powers, errors = np.abs(inverse @ (spectra[..., 0] / noise).ravel()) ** 2, np.sum(np.abs(inverse) ** 2, 1)
    return [Estimate(float(p - error), float(10 * error)) for p, error in zip(powers, errors, strict=True)]
