"""One simulated radio: two sample streams on one side, and antenna ports on the air's clock on the other."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from radio.sim.chains import Chains, Oscillator
from radio.sim.delay import REACH, FractionalDelay
from radio.sim.profiles import Impairments


@dataclass(frozen=True)
class _Block:
    start: int
    end: int
    samples: np.ndarray | None
    tx_full_scale_dbm: float
    rx_full_scale_dbm: float


class VirtualRadio:
    """Transmit sample i goes out at air time `tx_start + i`; receive sample i is taken at `rx_start + i`.

    The air is worked through in consecutive stretches, each with a call of `radiate` and one of `capture`.
    """

    def __init__(
        self,
        channels: int,
        rx_start: float,
        tx_start: float,
        impairments: Impairments,
        sample_rate_hz: float,
        noise_w: float,
        seed: np.random.SeedSequence,
    ) -> None:
        self.channels = channels
        self.tx_start = round(tx_start)
        self.written = 0
        self.ended = False
        self._blocks: deque[_Block] = deque()
        self._tx_delay = FractionalDelay(tx_start - self.tx_start)

        self._rx_delay = FractionalDelay(round(rx_start) - rx_start)
        self._rx_tail = np.zeros((channels, REACH), np.complex64)
        self._rx_to_skip = round(rx_start) + REACH // 2
        self._noise_amplitude = float(np.sqrt(noise_w / 2))

        # Each has a generator of its own, so that changing one impairment leaves the other draws alone.
        drift, tx_jitter, rx_jitter, tx_errors, rx_errors, self._noise = (
            np.random.Generator(np.random.SFC64(child)) for child in seed.spawn(6)
        )
        drift_rad_per_s = np.radians(impairments.phase_drift_deg_per_s) * drift.uniform(-1, 1)
        # A carrier that gains phase adds it when mixing up, and takes it away when mixing down.
        self.tx = Chains(
            channels,
            impairments,
            Oscillator(impairments, drift_rad_per_s, sample_rate_hz, tx_jitter),
            tx_errors,
        )
        self.rx = Chains(
            channels,
            impairments,
            Oscillator(impairments, -drift_rad_per_s, sample_rate_hz, rx_jitter),
            rx_errors,
        )

    def write(
        self, count: int, samples: np.ndarray | None, tx_full_scale_dbm: float, rx_full_scale_dbm: float
    ) -> None:
        """Append `count` samples, or zeros, to the transmit stream. The gains hold from when they go out."""
        if samples is not None:
            samples = samples.copy()
            self.tx.convert(samples)
        if not self.written:
            self.tx.set_full_scale(tx_full_scale_dbm)
            self.rx.set_full_scale(rx_full_scale_dbm)
        start, self.written = self.written, self.written + count
        self._blocks.append(_Block(start, self.written, samples, tx_full_scale_dbm, rx_full_scale_dbm))

    @property
    def ready_until(self) -> float:
        """The air time up to which `radiate` has all it needs."""
        if self.ended:
            return np.inf
        return self.tx_start + self.written - REACH // 2 if self.written else -np.inf

    def radiate(self, start: int, count: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The signal at the ports for air times from `start`, (channels, count).

        Also the nominal power in watts of the samples behind it, (count,), or None if all were zeros.
        """
        first = start - self.tx_start - REACH // 2
        last = first + count + REACH
        while self._blocks and self._blocks[0].end <= first:
            self._blocks.popleft()
        if self.ended and not self._blocks:
            return np.zeros((self.channels, count), np.complex64), None

        window = None
        gains = None
        for block in self._blocks:
            if block.start >= last:
                break
            gains = block
            if block.samples is not None:
                if window is None:
                    window = np.zeros((self.channels, count + REACH), np.complex64)
                low, high = max(block.start, first), min(block.end, last)
                window[:, low - first : high - first] = block.samples[
                    :, low - block.start : high - block.start
                ]
        if gains is not None:
            self.tx.set_full_scale(gains.tx_full_scale_dbm)
            self.rx.set_full_scale(gains.rx_full_scale_dbm)

        if window is None:
            signal, power_w = np.zeros((self.channels, count), np.complex64), None
        else:
            signal = self._tx_delay.apply(window)
            power_w = (np.abs(window[:, REACH // 2 : -REACH // 2]) ** 2).sum(axis=0) * self.tx.full_scale_w
        self.tx.mix(signal)
        self.tx.oscillator.turn(signal)
        signal *= self.tx.error * float(np.sqrt(self.tx.full_scale_w))
        return signal, power_w

    def capture(self, signal: np.ndarray) -> np.ndarray:
        """The next samples of the receive stream, from the next stretch of signal at the ports."""
        self.rx.oscillator.turn(signal)
        joined = np.concatenate([self._rx_tail, signal], axis=1)
        self._rx_tail = joined[:, -REACH:]
        samples = self._rx_delay.apply(joined)
        to_full_scale = float(1 / np.sqrt(self.rx.full_scale_w))
        samples *= self.rx.error * to_full_scale
        noise = self._noise.standard_normal((self.channels, 2 * samples.shape[1]), np.float32)
        noise *= self._noise_amplitude * to_full_scale
        samples += noise.view(np.complex64)
        self.rx.mix(samples)
        self.rx.convert(samples)
        skipped = min(self._rx_to_skip, samples.shape[1])
        self._rx_to_skip -= skipped
        return samples[:, skipped:]
