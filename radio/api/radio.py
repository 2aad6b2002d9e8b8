"""An open radio or array: capturing, streaming, sending and aligning."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from radio.api.alignment import Offsets, align_by_bursts, align_by_listening
from radio.api.stream_thread import HISTORY, StreamThread
from radio.api.waveforms import MOST_SAMPLES, Waveform, check_samples
from radio.arguments import flag, number, whole
from radio.devices.device import clips
from radio.errors import LateError, LossError, RadioError, SettingError
from radio.nodes.port import AirPort
from radio.phy.fractional_delay import REACH, advance
from radio.units import dbm_to_w, w_to_dbm

_BLOCKS_A_JOB = 8  # enough for a reader to catch up, and too few to starve the streams


@dataclass(frozen=True)
class Capture:
    samples: np.ndarray
    """(channels, n) of complex64, in square roots of watts at the antenna ports, nominally."""
    start: int
    """The first one's place in the first radio's receive stream."""
    clipped: bool
    """Whether any channel reached the converter's limit in more than one sample of a thousand."""


class Radio:
    """What `open_radio` returns. Its streams run from then until `close`. Use it from one thread at a time.

    Rows of samples are the channels of each radio in turn, in square roots of watts at the antenna ports.
    """

    def __init__(self, streamer: StreamThread, transmit: bool) -> None:
        self._streamer = streamer
        self._stream = streamer.stream
        self._radios = streamer.array.radios
        self._transmit = transmit
        self._measured: Offsets | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Silence the transmitters and let go of the radios. It may be called twice."""
        self._streamer.close()

    @property
    def channels(self) -> int:
        """Of all the radios together."""
        return sum(self._radios)

    @property
    def identities(self) -> list[dict[str, str]]:
        """Each radio's model, serial and firmware."""
        return [dict(device.identity) for device in self._streamer.devices]

    @property
    def tx_full_scale_dbm(self) -> float:
        """The strongest sample that may be sent: the highest gain step within the ceiling."""
        return w_to_dbm(self._stream.tx_full_scale_w) if self._transmit else -math.inf

    @property
    def rx_full_scale_dbm(self) -> float:
        return w_to_dbm(self._stream.rx_full_scale_w)

    @property
    def aligned(self) -> bool:
        """Whether a column of a capture is one moment on every channel. On a lone radio it always is."""
        return len(self._radios) == 1 or self._offsets() is not None

    def set_rx_full_scale(self, level_dbm: float) -> float:
        """Take the most gain at which `level_dbm` does not clip, and return the full scale that it gives.

        The alignment stays, the chains get new phases, and a `stream` under way ends with `LossError`.
        """
        level_w = dbm_to_w(number("level_dbm", level_dbm, -120, 30))
        self._streamer.call(partial(self._stream.set_rx_full_scale, level_w))
        return self.rx_full_scale_dbm

    def align(self, *, listen_only: bool = False) -> None:
        """Measure when each stream started, so that captures are aligned in time. Phases stay unknown.

        Each radio sends a burst that all must hear, which ends anything that was being sent. With
        `listen_only` the receivers are aligned on a wideband signal from elsewhere, as it arrives.
        """
        if flag("listen_only", listen_only):
            most = self._streamer.delays.stream_offset
            self._measured, raw = None, self._unaligned()
            samples = self._read(self._next_start(raw), 4 * most, raw, ask=True)
            self._measured = align_by_listening(samples, self._radios, most, raw.epoch)
        elif self._transmit:
            self._measured = self._streamer.call(partial(align_by_bursts, self._streamer))
        else:
            raise SettingError(
                "aligning needs bursts from these radios, or a signal that all of them hear: open them with "
                "transmit=True, or call align(listen_only=True) while something else sends"
            )

    def capture(self, count: int, *, send: ArrayLike | None = None, aligned: bool = True) -> Capture:
        """`count` samples of each channel, all of which arrived after this call.

        `send` (channels, n) leaves the antennas at the capture's first sample. An array that is not
        aligned is refused, unless `aligned` is False, which asks for its streams as they come.
        """
        count = whole("count", count, 1, MOST_SAMPLES // self.channels)
        offsets = self._for_reading(aligned)
        if send is None:
            return self._capture(self._next_start(offsets), count, offsets)
        samples = self._sendable(send)
        if offsets.tx is None:
            raise SettingError("synchronised sending and capture need aligned transmitters: call align()")
        waveform = Waveform(samples, np.repeat(offsets.tx, self._radios), repeat=False)
        try:
            capture = self._capture(self._play(waveform, offsets), count, offsets)
            self._wait(waveform.start + waveform.length, offsets.epoch)
        finally:
            self._streamer.source = None
        return capture

    def stream(self, count: int, *, aligned: bool = True) -> Iterator[Capture]:
        """Captures of `count` samples without end, and with no gap between them, or else `LossError`."""
        count = whole("count", count, 1, min(MOST_SAMPLES // self.channels, HISTORY // 2))
        offsets = self._for_reading(aligned)
        return self._captures(self._next_start(offsets), count, offsets)

    def send(self, samples: ArrayLike, *, repeat: bool = False) -> None:
        """Send (channels, n) in place of what was being sent, and return once it has gone out.

        With `repeat` it returns once that has begun, and goes on until `silence`. The radios of an array
        start together only after `align()`.
        """
        offsets = self._offsets() or self._unaligned()
        tx = np.zeros(len(self._radios)) if offsets.tx is None else offsets.tx
        waveform = Waveform(self._sendable(samples), np.repeat(tx, self._radios), flag("repeat", repeat))
        keep = False
        try:
            start = self._play(waveform, offsets)
            self._wait(start + (0 if repeat else waveform.length), offsets.epoch)
            keep = repeat
        finally:
            if not keep:
                self._streamer.source = None

    def silence(self) -> None:
        """Stop sending, and return once the last sample has gone out. The carrier leaks until `close`."""
        self._streamer.source = None
        with suppress(LossError):  # streams that start afresh are silent too
            self._wait(self._streamer.call(lambda: self._stream.horizon), self._streamer.epoch)

    def _offsets(self) -> Offsets | None:
        measured = self._measured
        return measured if measured and measured.epoch == self._streamer.epoch else None

    def _unaligned(self) -> Offsets:
        return Offsets(self._streamer.epoch, np.zeros(len(self._radios)), None)

    def _for_reading(self, aligned: bool) -> Offsets:
        self._streamer.call(lambda: None)  # a radio that is closed or has failed says that first
        offsets = self._offsets() if flag("aligned", aligned) else None
        if offsets or not aligned or len(self._radios) == 1:
            return offsets or self._unaligned()
        if self._measured:
            raise LossError(f"the array is no longer aligned ({self._streamer.last_break}): call align()")
        raise RadioError(
            "the radios of an array start at different samples: call align() first, or pass aligned=False"
        )

    def _sendable(self, samples: ArrayLike) -> np.ndarray:
        if not self._transmit:
            raise SettingError("this radio only listens: to send, open it with transmit=True")
        return check_samples(samples, self.channels, self._stream.tx_full_scale_w)

    def _next_start(self, offsets: Offsets) -> int:
        return self._streamer.call(lambda: self._stream.settled) + REACH - math.floor(offsets.rx.min())

    def _play(self, waveform: Waveform, offsets: Offsets) -> int:
        def begin() -> int:
            self._streamer.check(offsets.epoch, ask=False)
            waveform.start = self._stream.settled + max(waveform.lead, REACH - math.floor(offsets.rx.min()))
            self._streamer.source = waveform.between
            return waveform.start

        return self._streamer.call(begin)

    def _wait(self, time: int, epoch: int) -> None:
        """Until what was sent for that time has left every radio."""
        streamer, stream = self._streamer, self._stream
        end = time + 2 * streamer.delays.stream_offset + REACH

        def step() -> bool:
            stream.wait_until(min(end, stream.now + _BLOCKS_A_JOB * streamer.delays.block))
            streamer.check(epoch, ask=stream.now >= end)
            return stream.now >= end

        while not streamer.call(step):
            pass

    def _read(self, start: int, count: int, offsets: Offsets, ask: bool) -> np.ndarray:
        """Aligned to the nearest sample. To `ask` has the radios say at the end whether they lost any."""
        streamer, stream = self._streamer, self._stream
        port = AirPort(stream, self._radios, offsets.rx, np.zeros(len(self._radios)))

        def listen(first: int, last: int) -> np.ndarray:
            streamer.check(offsets.epoch, ask=False)
            if first + offsets.rx.min() < stream.rx_valid_from:
                raise LossError("the receive gain was changed during a stream")
            try:
                samples = port.listen(first, last)
            except LateError:
                raise LossError(f"the reader fell more than {HISTORY} samples behind the radio") from None
            streamer.check(offsets.epoch, ask and last == start + count)
            return samples

        samples, size = np.empty((self.channels, count), np.complex64), _BLOCKS_A_JOB * streamer.delays.block
        for done in range(0, count, size):
            job = partial(listen, start + done, start + min(done + size, count))
            samples[:, done : done + size] = streamer.call(job)
        return samples

    def _capture(self, start: int, count: int, offsets: Offsets) -> Capture:
        return self._finish(self._read(start - REACH, count + 2 * REACH, offsets, ask=True), start, offsets)

    def _captures(self, first: int, count: int, offsets: Offsets) -> Iterator[Capture]:
        batch = max(_BLOCKS_A_JOB * self._streamer.delays.block // count, 1) * count
        for start in itertools.count(first, batch):
            samples = self._read(start - REACH, batch + 2 * REACH, offsets, ask=False)
            yield from [
                self._finish(samples[:, done : done + count + 2 * REACH], start + done, offsets)
                for done in range(0, batch, count)
            ]

    def _finish(self, samples: np.ndarray, start: int, offsets: Offsets) -> Capture:
        clipped = clips(samples[:, REACH:-REACH], math.sqrt(self._stream.rx_full_scale_w), axis=1)
        fractions = np.repeat(offsets.rx - np.round(offsets.rx), self._radios)
        return Capture(advance(samples, fractions), start, bool(clipped.any()))
