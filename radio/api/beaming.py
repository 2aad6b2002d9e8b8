"""An array that fills the air with charging beams, with no gap when they change."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np

from radio.api.alignment import align_by_bursts
from radio.api.radio import Radio
from radio.devices.device import channel_rows
from radio.errors import LossError
from radio.power.tones import PERIOD, delayed

T = TypeVar("T")

# The beams take turns within 50 periods, which at 1 MS/s is 20 ms, and five such rounds refine their shares.
_PERIODS_A_ROUND, _ROUNDS, _SHORTEST_TURN = 50, 5, 8
_ATTEMPTS = 3
_NAMES = "the array", "server.power_dbm", "link.max_stream_offset_s"  # as a bench file has them


class Turns:
    """`periods` (B, N, PERIOD) in turns, each for its share of the time, by streams with `offsets` (N,)."""

    def __init__(self, periods: np.ndarray, shares: np.ndarray, offsets: np.ndarray) -> None:
        self._shifts = np.round(offsets).astype(int)[:, None]
        # The beams change between two pulses of a multisine, where the envelope is low.
        delays = offsets - self._shifts[:, 0] + PERIOD // 2
        self._periods = np.array([delayed(period, delays) for period in periods], np.complex64)
        slots = max(_PERIODS_A_ROUND, _SHORTEST_TURN * len(shares))
        places = (np.arange(slots) + (np.arange(_ROUNDS)[:, None] + 0.5) / _ROUNDS).ravel() / slots
        self._order = np.searchsorted(np.cumsum(shares) / shares.sum(), places)

    def between(self, first: int, last: int) -> np.ndarray:
        """At those places in the transmit streams."""
        slots, samples = np.divmod(np.arange(first, last) - self._shifts, PERIOD)
        return self._periods[self._order[slots % len(self._order)], np.arange(len(slots))[:, None], samples]


class BeamingRadio(Radio):
    """Radios that send together are aligned by bursts of `burst_w`: at first, and after losing samples."""

    burst_w = math.inf
    _held: tuple[np.ndarray, np.ndarray] | None = None
    _held_epoch = -1

    @property
    def samples(self) -> int:
        """Of air time, since it was opened."""
        return self._stream.now

    def set_tx_full_scale(self, level_w: float) -> None:
        """It falls silent first. The chains get new phases."""
        self.silence()
        self._streamer.call(partial(self._stream.set_tx_full_scale, level_w))

    def hold(self, periods: np.ndarray, shares: np.ndarray) -> None:
        """Send as `Turns` does, in place of what was being sent. It returns once that is on the air."""
        self._held, self._held_epoch = (periods, shares), -1
        self.undisturbed(lambda: None)

    def silence(self) -> None:
        self._held = None
        super().silence()

    def undisturbed(self, work: Callable[[], T]) -> T:
        """Do `work` while the beams are on the air, and again if the streams broke meanwhile."""
        for _ in range(_ATTEMPTS):
            with suppress(LossError):
                epoch = self._resume()
                result = work()
                self._streamer.call(partial(self._streamer.check, epoch, ask=True))
                return result
        raise LossError(
            f"the beam was interrupted {_ATTEMPTS} times in a row, last because {self._streamer.last_break}",
            "Lower radio.sample_rate_hz, or raise impairments.host_latency_s",
        )

    def wait(self, samples: int) -> None:
        """Let that much air time pass, in whole blocks."""
        end = self.samples + samples
        while self.samples < end:
            self._streamer.call(partial(self._stream.wait_until, self.samples + 1))

    def _resume(self) -> int:
        """Returns the streams' epoch, in which the held beams are now sent."""
        streamer = self._streamer
        if self._held is None or self._held_epoch == streamer.epoch:
            return streamer.epoch
        offsets = self._offsets() or self._unaligned()
        if (
            offsets.tx is None
            and sum(self._held[0][:, rows].any() for rows in channel_rows(self._radios)) > 1
        ):
            offsets = self._measured = streamer.call(partial(align_by_bursts, streamer, self.burst_w, _NAMES))
        tx = np.zeros(len(self._radios)) if offsets.tx is None else offsets.tx
        streamer.source = Turns(*self._held, np.repeat(tx, self._radios)).between
        self._wait(streamer.call(lambda: self._stream.horizon), offsets.epoch)
        self._held_epoch = offsets.epoch
        return offsets.epoch
