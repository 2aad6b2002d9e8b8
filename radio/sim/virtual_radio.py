"""One simulated radio: two sample streams on one side, and antenna ports on the air's clock on the other."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from radio.devices.medium_messages import Transmit
from radio.sim.analog_chains import Chains
from radio.sim.bursts import Burst, bursts_in, idle_level
from radio.sim.filters import Filter
from radio.sim.interpolation import MARGIN, interpolate
from radio.sim.noise import NoiseSource
from radio.sim.oscillators import Crystal, Synthesizer
from radio.sim.profiles import FULL_GAIN_DBM, Impairments
from radio.units import db_to_ratio

_KEPT = 2 * MARGIN + 1  # samples of one stretch that the next still draws on
_SPARE = 4  # zeros after them, with which `interpolate` need not make a copy


class _Block(NamedTuple):
    start: int
    end: int
    settings: Transmit
    idle: np.ndarray | None
    """(channels, 1): the constant that lies under its bursts."""


def _generator(seed: np.random.SeedSequence) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))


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
        self._bursts: deque[Burst] = deque()
        self._idle = self._converted_idle = np.zeros((channels, 1), np.complex64)
        self._pads: deque[tuple[int, int]] = deque([(0, 0)])  # from this written sample on, this many zeros

        self._heard = np.zeros((channels, _KEPT), np.complex64)
        self._heard_from = -_KEPT
        self._rx_time = rx_start
        self._noise_w = noise_w
        self._rx_floor = db_to_ratio(impairments.rx_floor_dbfs)
        self._tx_floor = db_to_ratio(impairments.tx_noise_dbm_per_hz - FULL_GAIN_DBM) * sample_rate_hz
        self._filtered = impairments.filters
        self._sample_rate_hz = sample_rate_hz
        self.choose_filters(with_fir=True)
        self._seed = seed
        self.tx, self.rx = self._draw_impairments(crystal, impairments)

    def _draw_impairments(self, crystal: Crystal, impairments: Impairments) -> tuple[Chains, Chains]:
        """Each has a generator of its own, so that changing one impairment leaves the other draws alone."""
        channels, sample_rate_hz = self.channels, self._sample_rate_hz
        drift, tx_jitter, rx_jitter, tx_errors, rx_errors, noise = map(_generator, self._seed.spawn(6))
        self._start_noise(noise)
        self._tx_noise = NoiseSource(channels, self._tx_floor, noise.spawn(1)[0])
        drift_hz = impairments.phase_drift_deg_per_s / 360 * drift.uniform(-1, 1)
        tx, rx = (
            Chains(
                channels,
                impairments,
                Synthesizer(crystal, sign, drift_hz, impairments, sample_rate_hz, jitter),
                errors,
            )
            for sign, jitter, errors in ((1, tx_jitter, tx_errors), (-1, rx_jitter, rx_errors))
        )
        return tx, rx

    def _start_noise(self, rng: np.random.Generator) -> None:
        """With a floor, the receivers' noise depends on their gain, so it is scaled as it is used."""
        self.noise = NoiseSource(self.channels, 1.0 if self._rx_floor else self._noise_w, rng)

    def choose_filters(self, with_fir: bool) -> None:
        """Start its filters afresh, if it has any, with or without the driver's FIR."""
        self._tx_filter, self._rx_filter = (
            Filter(self.channels, transmit, with_fir, self._sample_rate_hz) if self._filtered else None
            for transmit in (True, False)
        )

    def write(self, count: int, samples: np.ndarray | None, settings: Transmit) -> None:
        """Append `count` samples, a constant column or zeros. `settings` hold from when they go out."""
        idle = None if samples is None else self._take_bursts(samples)
        if not self._ticks:
            self._configure(settings)
        self._blocks.append(_Block(self._ticks, self._ticks + count, settings, idle))
        self._ticks += count
        self.written += count

    def _take_bursts(self, samples: np.ndarray) -> np.ndarray | None:
        """Queue a block's bursts as the converter gives them, and return the constant under them likewise."""
        level = idle_level(samples, self._idle)
        if level is not self._idle:
            self._idle, self._converted_idle = level, level.copy()
            self.tx.convert(self._converted_idle)
        idle = self._converted_idle.copy()
        for burst in bursts_in(samples, self._ticks, level):
            self.tx.convert(burst.samples)
            burst.samples[:] -= idle
            if self._tx_filter:
                rung = self._tx_filter.ring(burst.samples)
                burst = Burst(burst.start, burst.start + rung.shape[1], rung)
            self._bursts.append(burst)
        if not np.count_nonzero(idle):
            return None
        self.tx.add_imbalance(idle)
        return idle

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

    def restart(self, rx_time: float, tx_time: float) -> None:
        """Go on at these air times, or at the earliest that are still possible.

        The noise starts afresh, because how much of it the old stream had used is a matter of chance.
        """
        self._rx_time = max(rx_time, self._heard_from + MARGIN)
        self.pad_until(tx_time)
        self._start_noise(_generator(self._seed.spawn(1)[0]))

    def skip(self, count: int) -> None:
        self._rx_time += count / self._rate

    def radiate(self, start: int, ports: np.ndarray) -> None:
        """Fill `ports` (channels, count) with the signal for the air times from `start`.

        A port sends g (x + a x* + d + w) exp(j phi) for the converter's x, with the chain's gain g, image a
        and leakage d, noise w and the synthesizer's phase phi. It needs the stream up to `MARGIN` later.
        """
        count = ports.shape[1]
        position = (start - self._tx_start) * self._rate
        self._move_queues_to(math.floor(position) - MARGIN, math.floor(position + count * self._rate))
        live = self.powered or bool(self._blocks)
        baseband = np.empty_like(ports)
        self._fill_with_carrier(baseband, position)
        self._add_bursts(baseband, position)
        if self._tx_floor:
            self._tx_noise.add_to(baseband)
        self.tx.synthesizer.mix(baseband, self.tx.error * (math.sqrt(self.tx.full_scale_w) * live), ports)

    def _move_queues_to(self, first: int, last: int) -> None:
        """Drop what ends before tick `first`, and take on the settings that hold at tick `last`."""
        for queue in (self._blocks, self._bursts):
            while queue and queue[0].end <= first:
                queue.popleft()
        for block in self._blocks:
            if block.end >= last:
                if block.start < last:
                    self._configure(block.settings)
                break

    def _fill_with_carrier(self, baseband: np.ndarray, position: float) -> None:
        """The leakage, and any constant that the host sends against it. It starts at tick `position`."""
        filled, count = 0, baseband.shape[1]
        for block in self._blocks:
            low = max(math.ceil((block.start - position) / self._rate), 0)
            if low >= count:
                break
            if block.idle is not None:
                if filled < low:
                    baseband[:, filled:low] = self.tx.dc
                filled = max(math.ceil((block.end - position) / self._rate), 0)
                baseband[:, low:filled] = self.tx.dc + block.idle
        if filled < count:
            baseband[:, filled:] = self.tx.dc

    def _add_bursts(self, baseband: np.ndarray, position: float) -> None:
        count = baseband.shape[1]
        for burst in self._bursts:
            low = max(math.floor((burst.start - MARGIN - position) / self._rate), 0)
            high = min(math.ceil((burst.end + MARGIN - position) / self._rate), count)
            if low >= count:
                break
            if low < high:
                place = position + low * self._rate - burst.start
                signal = interpolate(burst.samples, place, self._rate, high - low)
                self.tx.add_imbalance(signal)
                baseband[:, low:high] += signal

    def sent_energy(self, start: int, end: int) -> float:
        """Of the converter's bursts between two air times of this stretch, in watts times samples.

        The constant that a host sends against its carrier leakage is left out, as that leakage is.
        """
        low, high = (math.floor((time - self._tx_start) * self._rate) for time in (start, end))
        parts = [burst.part(low, high) for burst in self._bursts if burst.start < high and burst.end > low]
        return self.tx.full_scale_w * sum(float(np.vdot(part, part).real) for part in parts)

    def capture(self, signal: np.ndarray) -> np.ndarray:
        """The next samples of the receive stream, from the next `signal` (channels, n) at the ports.

        The converter rounds y + b y* + c, where y is g s exp(-j phi) plus noise, filtered and in full-scale
        units, for the chain's gain g, image b and offset c, and the synthesizer's phase phi.
        """
        samples = self._mix_down_and_sample(signal)
        floor_w = self._rx_floor * self.rx.full_scale_w
        self.noise.add_to(samples, math.sqrt(self._noise_w + floor_w) if floor_w else 1.0)
        if self._rx_filter:
            samples = self._rx_filter.follow(samples)
        self.rx.add_imbalance(samples, self.rx.full_scale_w**-0.5, with_dc=True)
        self.rx.convert(samples)
        return samples

    def _mix_down_and_sample(self, signal: np.ndarray) -> np.ndarray:
        """At as many of the converter's ticks as the signal so far allows."""
        end = _KEPT + signal.shape[1]
        heard = np.empty((self.channels, end + _SPARE), np.complex64)
        heard[:, :_KEPT], heard[:, end:] = self._heard, 0
        self.rx.synthesizer.mix(signal, self.rx.error, heard, _KEPT)
        position = self._rx_time - self._heard_from
        count = max(math.floor((end - MARGIN - position) * self._rate) + 1, 0)
        self._rx_time += count / self._rate
        self._heard, self._heard_from = heard[:, end - _KEPT : end].copy(), self._heard_from + end - _KEPT
        return interpolate(heard, position, 1 / self._rate, count)

    def _configure(self, settings: Transmit) -> None:
        self.tx.configure(settings.tx_full_scale_dbm, settings.tx_offset_hz, settings.tunings)
        self.tx.set_calibrated(settings.tx_calibrated)
        self.rx.configure(settings.rx_full_scale_dbm, settings.rx_offset_hz, settings.tunings)
