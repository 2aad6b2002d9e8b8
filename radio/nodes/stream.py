"""A node's two continuous streams, seen as places in time to listen at and send to."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from radio.devices.device import CONVERTER_STEP, Device, clips
from radio.errors import LateError
from radio.nodes.background import Background, T
from radio.phy.imbalance import cancel_image
from radio.phy.timetable import Delays
from radio.units import dbm_to_w, w_to_dbm


class SampleStream:
    """Keeps a device fed and drained. Time is the sample count, and it passes only in `wait_until`.

    Each step writes a block and reads one, and the transmit stream runs one host latency ahead. Samples
    going in and out are in square roots of watts at the antenna port.

    `tx_image`, `rx_image`, `rx_offset` and `tx_leakage`, each (channels,), are what is known of the chains'
    faults, and so cancelled. A change of gain makes those of its direction unknown, which is zero.
    """

    def __init__(
        self, device: Device, delays: Delays, tx_full_scale_w: float, rx_full_scale_w: float
    ) -> None:
        self.channels = sum(device.radios)
        self.now = 0
        self.feeder: Callable[[int], None] | None = None
        """Called before each block is written, with the sample it ends at, to queue things just in time."""
        self.watcher: Callable[[np.ndarray], None] | None = None
        """Given each block that has been read, in full-scale units."""
        self.sent_w_samples = 0.0
        self._device = device
        self._delays = delays
        self._queued: dict[int, np.ndarray] = {}
        self._heard: deque[np.ndarray] = deque()
        self._keep_from = 0.0
        self.tx_full_scale_w = self.rx_full_scale_w = 0.0
        self.set_tx_full_scale(tx_full_scale_w)
        self.set_rx_full_scale(rx_full_scale_w)
        self._open()

    def _open(self) -> None:
        self._device.start(self._delays.block)
        for _ in range(self._delays.latency // self._delays.block):
            self._device.write(None)
        self._heard.clear()
        self._oldest = self.rx_valid_from = self.now

    def restart(self) -> None:
        """Open the streams afresh, when lost samples have put them too far apart. The count goes on."""
        self.now = self.horizon
        self.cancel()
        self._open()

    def cancel(self) -> None:
        """Drop whatever is queued and has not yet gone to the device."""
        self._queued.clear()
        self.feeder = None

    @property
    def horizon(self) -> int:
        """The first transmit sample that can still be set."""
        return self.now + self._delays.latency

    @property
    def settled(self) -> int:
        """The first receive sample that is sure to be taken with any gain set by now."""
        return self.horizon + self._delays.stream_offset + self._delays.block

    def set_tx_full_scale(self, level_w: float) -> None:
        before_w = self.tx_full_scale_w
        self.tx_full_scale_w = dbm_to_w(self._device.set_tx_full_scale(w_to_dbm(level_w)))
        if self.tx_full_scale_w != before_w:
            self._forget_transmitters()

    def _forget_transmitters(self) -> None:
        self.tx_image = self.tx_leakage = np.zeros(self.channels, complex)
        self._idle: np.ndarray | None = None
        self._idle_changes: deque[tuple[int, np.ndarray]] = deque()

    def forget_calibration(self) -> None:
        self._forget_transmitters()
        self.rx_image = self.rx_offset = np.zeros(self.channels, complex)

    def set_rx_full_scale(self, level_w: float) -> None:
        before_w = self.rx_full_scale_w
        self.rx_full_scale_w = dbm_to_w(self._device.set_rx_full_scale(w_to_dbm(level_w)))
        self.rx_valid_from = self.settled
        if self.rx_full_scale_w != before_w:
            self.rx_image = self.rx_offset = np.zeros(self.channels, complex)

    def cancel_leakage(self, leakage: np.ndarray, start: int) -> None:
        """Send the opposite of a `leakage` (channels,), in full-scale units, from sample `start` on."""
        leakage = np.round(leakage / CONVERTER_STEP) * CONVERTER_STEP
        if not np.array_equal(leakage, self.tx_leakage):
            self.tx_leakage = leakage
            self._idle_changes.append((start, -leakage[:, None].astype(np.complex64)))

    def send(self, start: int, waveform: np.ndarray, rows: slice = slice(None)) -> None:
        """Add `waveform` (channels, n) to those `rows` of the transmit stream, from sample `start`."""
        if start < self.horizon:
            raise LateError(
                f"a waveform came {self.horizon - start} samples too late to send: the streams start "
                "further apart than link.max_stream_offset_s allows"
            )
        waveform = cancel_image(waveform, self.tx_image[rows])
        size, end = self._delays.block, start + waveform.shape[1]
        for first in range(start - start % size, end, size):
            if first not in self._queued:
                self._queued[first] = np.zeros((self.channels, size), np.complex64)
            low, high = max(first, start), min(first + size, end)
            self._queued[first][rows, low - first : high - first] += waveform[:, low - start : high - start]

    def retune(self, offset_hz: float) -> None:
        self._device.retune(offset_hz)
        self.rx_valid_from = self.settled

    def last_moment(self, tx_position: int) -> int:
        """The receive sample up to which there is time to listen, and still send at `tx_position`."""
        return (tx_position - self._delays.latency) // self._delays.block * self._delays.block

    def forget_before(self, position: float) -> None:
        self._keep_from = position

    def wait_until(self, position: int) -> None:
        """Run the streams until `position` samples have been read."""
        size = self._delays.block
        while self.now < position:
            if self.feeder:
                self.feeder(self.horizon + size)
            self._device.write(self._next_block())
            self._heard.append(self._device.read())
            self.now += size
            if self.watcher:
                self.watcher(self._heard[-1])
            while self._oldest + size <= min(self._keep_from, self.now):
                self._heard.popleft()
                self._oldest += size

    def _next_block(self) -> np.ndarray | None:
        """In full-scale units. A block with nothing to send is a view of one constant column, or None."""
        size = self._delays.block
        block, idle = self._queued.pop(self.horizon, None), self._idle
        if block is not None:
            self.sent_w_samples += float(np.vdot(block, block).real)
            block *= self.tx_full_scale_w**-0.5
        while self._idle_changes and self._idle_changes[0][0] < self.horizon + size:
            start, level = self._idle_changes.popleft()
            idle = np.zeros((self.channels, size), np.complex64) + (0 if idle is None else idle)
            idle[:, max(start - self.horizon, 0) :] = level
            self._idle = np.broadcast_to(level, idle.shape)
        if block is None or idle is None:
            return idle if block is None else block
        block += idle
        return block

    def meanwhile(self, work: Callable[[], T]) -> T:
        """Do long work without starving the device. If time can wait for it, no samples pass."""
        if self._device.slack_s:
            return work()
        job = Background(work)
        while job.busy:
            self.wait_until(self.now + 1)
        return job.outcome()

    def listen(self, start: int, end: int) -> np.ndarray:
        """Receive samples from `start` to `end`, which must not have been forgotten."""
        self.wait_until(end)
        if start < self._oldest:
            raise LateError(f"samples from {start} were asked for after they had been let go")
        size = self._delays.block
        first, last = (start - self._oldest) // size, (end - 1 - self._oldest) // size
        if first == last:
            samples = self._heard[first][:, start % size : (end - 1) % size + 1].astype(complex)
        else:
            pieces = [self._heard[index] for index in range(first, last + 1)]
            pieces[0], pieces[-1] = pieces[0][:, start % size :], pieces[-1][:, : (end - 1) % size + 1]
            samples = np.concatenate(pieces, axis=1, dtype=complex)
        samples *= math.sqrt(self.rx_full_scale_w)
        return samples

    def clipped(self, samples: np.ndarray) -> bool:
        return bool(clips(samples, math.sqrt(self.rx_full_scale_w)))
