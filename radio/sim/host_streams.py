"""The medium's end of one host's two streams, and the ways in which they lose samples."""

import logging
import time
from collections import deque
from functools import lru_cache

import numpy as np

from radio.devices.device import OVERFLOW, UNDERFLOW, Loss
from radio.devices.medium_messages import Attach, Receive, Transmit, blocks_of, pack
from radio.sim.server_sample_count import ServerCount
from radio.sim.virtual_radio import VirtualRadio
from radio.sim.world import AirFault

log = logging.getLogger(__name__)

_SPARE_BLOCKS = 4  # that a paced radio holds for a late host, beyond the host latency


@lru_cache(maxsize=64)
def _header(epoch: int, faults: tuple[Loss, ...], latency: int, pairs: bool) -> Receive:
    return Receive(epoch=epoch, faults=faults, latency_samples=latency, pairs=pairs)


class HostStreams:
    """`step` and `latency` are in samples.

    It takes the injected `losses` off as they fall due: the radio's own, and those of its node's other
    receivers, for which the one host that feeds them all has to wait. The server's first radio has a
    `server_count` to keep up.
    """

    def __init__(
        self,
        address: bytes,
        request: Attach,
        radio: VirtualRadio,
        losses: deque[AirFault],
        step: int,
        latency: int,
        paced: bool,
        server_count: ServerCount | None,
    ) -> None:
        self.address = address
        self.request = request
        self.radio = radio
        self.written = 0
        self.last_heard = time.monotonic()
        self._losses = losses
        self._server_count = server_count
        self._step = step
        self._latency = 0 if request.clocked else latency
        self._paced = paced
        self._pairs = not paced and self._latency >= 2 * step + request.block_samples
        self._room = latency + (_SPARE_BLOCKS + 2) * request.block_samples
        self._captured = np.zeros((radio.channels, 0), np.complex64)
        self._delivered = 0
        self._shortened = 0  # by how much lost samples have cut the way from its receiver to its transmitter
        self._skips: deque[tuple[float, int]] = deque()  # of receive samples: when, and how many
        self._notices: deque[float] = deque()  # when the radio is to report a loss
        self._faults: dict[Loss, None] = {}

    def write(self, header: Transmit, payload: memoryview, lag: int | None, excess: int) -> None:
        """Take in a host's blocks.

        Faults are timed by the server's sample count, which is air time less `lag`. For its own radios
        that is None, and they go by their counts less `excess`, so that a loss finds them all at one block.
        """
        radio, count = self.radio, self.request.block_samples
        given = len(payload) / (8 * header.blocks * radio.channels)
        blocks = blocks_of(payload, radio.channels, int(given)) if given in (1, count) else None
        if payload and (blocks is None or not np.isfinite(np.vdot(blocks, blocks))):
            log.warning("a malformed block from %s was taken as zeros", self.request.radio)
            blocks = None
        for index in range(header.blocks):
            time_now = radio.written - excess if lag is None else radio.next_write_time - lag
            while self._losses and self._losses[0].start <= time_now:
                self._lose(self._losses.popleft())
            block = None if blocks is None else blocks[index]
            radio.write(count, block, header)
            if self._server_count:
                self._server_count.follow(block, header)
            self.written += count
        self.last_heard = time.monotonic()

    def _lose(self, fault: AirFault) -> None:
        """The radio notices only losses of a block or more."""
        count, moment = round(fault.size), self.radio.next_write_time
        own = fault.radio == self.request.radio
        if own and count >= self.request.block_samples:
            self._notices.append(moment)
        if fault.kind == "lost-rx-samples":
            if own:
                self._skips.append((moment, count))
            self._shortened += count
            # A host that is this far behind cannot keep its transmitters fed either.
            count = self._shortened if self._shortened > self._step // 2 else 0
        self.radio.pad(count)
        self._shortened -= count

    def prepare(self, now: int, needed: int) -> None:
        """Before the air moves on from `now`, for which it needs the transmit stream up to `needed`."""
        name = self.request.radio
        if self.radio.next_write_time < needed:
            self.radio.pad_until(needed)
            if self.written:
                self._faults[UNDERFLOW(name)] = None
        if self._notices and self._notices[0] < needed:
            self._notices.popleft()
            self._faults[Loss(name, "reported lost samples")] = None
        while self._skips and self._skips[0][0] < now:
            self.radio.skip(self._skips.popleft()[1])

    def hear(self, samples: np.ndarray) -> None:
        self._captured = np.concatenate([self._captured, samples], axis=1) if self._captured.size else samples

    def take_message(self) -> bytes | None:
        """In lock-step a block goes out at once, for the radio to hold, since asking for each would be slow.

        When paced, it goes out as the host comes to read it, so a late host leaves a backlog that overflows.
        """
        count, ready = self.request.block_samples, self._captured.shape[1]
        if self._paced:
            ready = min(ready, self.written - self._latency - self._delivered)
        starts, message = range(0, ready - count + 1, count), None
        if starts:
            header = _header(self.request.epoch, tuple(self._faults), self._latency, self._pairs)
            message = pack(header, (self._captured[:, start : start + count] for start in starts))
            self._faults.clear()
            self._captured = self._captured[:, len(starts) * count :]
            self._delivered += len(starts) * count
        if self._paced and self._captured.shape[1] > self._room:
            self._captured = self._captured[:, : self._room]
            self._faults[OVERFLOW(self.request.radio)] = None
        return message
