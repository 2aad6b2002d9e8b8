"""One simulated radio: two sample streams on one side, and antenna ports on the air's clock on the other."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from radio.devices.streaming import Transmit
from radio.sim.chains import Chains
from radio.sim.delay import MARGIN, interpolate
from radio.sim.noise import complex_noise
from radio.sim.oscillators import Crystal, Synthesizer
from radio.sim.profiles import Impairments


@dataclass(frozen=True)
class _Block:
    start: int
    end: int
    samples: np.ndarray | None
    settings: Transmit


class VirtualRadio:
    """The air is worked through in consecutive stretches, each with one `radiate` and one `capture`.

    The converters tick at the crystal's rate, the transmitter's from air time `tx_start`. What the host
    writes takes up its ticks in order, unless zeros are padded in, as an underflow does.
    """

    def __init__(
        self,
        channels: int,
        rx_start: float,
        tx_start: float,
        crystal: Crystal,
        impairments: Impairments,
        sample_rate_hz: float,
        noise_w: float,
        seed: np.random.SeedSequence,
    ) -> None:
        self.channels = channels
        self.written = 0
        self.powered = False
        """A radio that nobody has attached to, or that has been closed, does not even leak its carrier."""
        self._rate = crystal.rate
        self._tx_start = tx_start
        self._ticks = 0
        self._blocks: deque[_Block] = deque()
        self._pads: deque[tuple[int, int]] = deque([(0, 0)])  # from this written sample on, this many zeros

        self._heard = np.zeros((channels, MARGIN), np.complex64)
        self._heard_from = -MARGIN
        self._rx_time = rx_start
        self._noise_w = noise_w

        # Each has a generator of its own, so that changing one impairment leaves the other draws alone.
        drift, tx_jitter, rx_jitter, tx_errors, rx_errors, self._noise = (
            np.random.Generator(np.random.SFC64(child)) for child in seed.spawn(6)
        )
        drift_hz = impairments.phase_drift_deg_per_s / 360 * drift.uniform(-1, 1)
        self.tx, self.rx = (
            Chains(
                channels,
                impairments,
                Synthesizer(crystal, sign, drift_hz, impairments, sample_rate_hz, jitter),
                errors,
            )
            for sign, jitter, errors in ((1, tx_jitter, tx_errors), (-1, rx_jitter, rx_errors))
        )

    def write(self, count: int, samples: np.ndarray | None, settings: Transmit) -> None:
        """Append `count` samples, or zeros, to the transmit stream. `settings` hold from when they go out."""
        if samples is not None:
            samples = samples.copy()
            self.tx.convert(samples)
        if not self._ticks:
            self._configure(settings)
        self._blocks.append(_Block(self._ticks, self._ticks + count, samples, settings))
        self._ticks += count
        self.written += count

    def pad(self, count: int) -> None:
        """Put zeros before whatever is written next."""
        if count > 0:
            self._ticks += count
            if self._pads[-1][0] == self.written:
                self._pads.pop()
            self._pads.append((self.written, self._ticks - self.written))

    def pad_until(self, time: float) -> None:
        self.pad(math.ceil((time - self.next_write_time) * self._rate))

    def time_of(self, sample: int) -> float:
        """When a written sample goes out, if no more is padded before it. Ask in order of time."""
        while len(self._pads) > 1 and self._pads[1][0] <= sample:
            self._pads.popleft()
        return self._tx_start + (sample + self._pads[0][1]) / self._rate

    @property
    def next_write_time(self) -> float:
        return self._tx_start + self._ticks / self._rate

    def skip_to(self, time: float) -> None:
        """Take the next receive sample at this air time, or at the earliest that is still possible."""
        self._rx_time = max(time, self._heard_from + MARGIN)

    def skip(self, count: int) -> None:
        self._rx_time += count / self._rate

    def radiate(self, start: int, ports: np.ndarray) -> np.ndarray | None:
        """Fill `ports` (channels, count) with the signal for the air times from `start`.

        It needs the stream up to `MARGIN` later. Returns the converter's samples behind the signal, or
        None if all were zeros.
        """
        count = ports.shape[1]
        position = (start - self._tx_start) * self._rate
        first, last = math.floor(position) - MARGIN, math.floor(position + count * self._rate) + MARGIN
        while self._blocks and self._blocks[0].end <= first:
            self._blocks.popleft()

        window = None
        for block in self._blocks:
            if block.start >= last:
                break
            if block.start < last - MARGIN <= block.end:
                self._configure(block.settings)
            if block.samples is not None:
                if window is None:
                    window = np.zeros((self.channels, last - first), np.complex64)
                low, high = max(block.start, first), min(block.end, last)
                window[:, low - first : high - first] = block.samples[
                    :, low - block.start : high - block.start
                ]

        live = self.powered or bool(self._blocks)
        gains = self.tx.error * (math.sqrt(self.tx.full_scale_w) * live)
        carrier = self.tx.synthesizer.carrier(count)
        if window is None:
            ports[:] = gains * self.tx.dc
            sent = None
        else:
            signal = interpolate(window, position - first, self._rate, count)
            self.tx.distort(signal)
            np.multiply(signal, gains, out=ports)
            sent = window[:, MARGIN : MARGIN + count]
        if carrier is not None:
            ports *= carrier
        return sent

    def capture(self, signal: np.ndarray) -> np.ndarray:
        """The next samples of the receive stream, from the next stretch of signal at the ports."""
        to_full_scale = 1 / math.sqrt(self.rx.full_scale_w)
        signal *= self.rx.error * to_full_scale
        if (carrier := self.rx.synthesizer.carrier(signal.shape[1])) is not None:
            signal *= carrier
        heard = np.concatenate([self._heard, signal], axis=1)
        position = self._rx_time - self._heard_from
        count = max(math.floor((heard.shape[1] - MARGIN - position) * self._rate) + 1, 0)
        samples = interpolate(heard, position, 1 / self._rate, count) if count else heard[:, :0].copy()
        self._rx_time += count / self._rate
        kept = min(2 * MARGIN + 1, heard.shape[1])
        self._heard, self._heard_from = heard[:, -kept:], self._heard_from + heard.shape[1] - kept

        samples += complex_noise(self._noise, samples.shape, self._noise_w * to_full_scale**2)
        self.rx.distort(samples)
        self.rx.convert(samples)
        return samples

    def _configure(self, settings: Transmit) -> None:
        self.tx.configure(settings.tx_full_scale_dbm, settings.tx_offset_hz, settings.tunings)
        self.rx.configure(settings.rx_full_scale_dbm, settings.rx_offset_hz, settings.tunings)
