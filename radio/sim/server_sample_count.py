"""The server's own sample count, by which the medium cuts cycles.

A loopback radio hands the medium exactly what its host wrote. A model of hardware does not: it fills an
underflow with zeros, and reopening its buffer throws away what was queued, in the radio and in the host's
driver, where no radio can count it. After such a break the count is therefore read from the next beacon,
as a sensor reads it. Until then the cycles run on, so the truth is still told while a server is stalled.
"""

from collections import deque

import numpy as np

from radio.devices.medium_messages import Transmit
from radio.phy import beacon
from radio.phy.timetable import FRAME
from radio.sim.virtual_radio import VirtualRadio

_OVERLAP = 2 * beacon.SAMPLES  # of one block with the next, so that no beacon falls between them


class ServerCount:
    """Follows the transmit stream of `radio`, the server's first."""

    def __init__(self, radio: VirtualRadio) -> None:
        self.excess = 0
        """Samples that the radio has written less the server's count, where the air has got to."""
        self._radio = radio
        self._changes: deque[tuple[float, int]] = deque()  # from this air time on, this excess
        self._searched: np.ndarray | None = None  # the end of the stream, while a beacon is awaited

    def lose(self) -> None:
        """What is written next does not follow on from what was written last."""
        self._searched = np.zeros((self._radio.channels, _OVERLAP), np.complex64)

    def follow(self, block: np.ndarray | None, header: Transmit) -> None:
        """Take note of the block that the radio has just been given."""
        silent = block is None or block.shape[1] == 1  # a constant
        if header.resumed or (self._searched is not None and silent):
            self.lose()
        if self._searched is not None and block is not None and not silent:
            samples = np.concatenate([self._searched, block], axis=1)
            detection = beacon.find(samples.astype(complex))
            self._searched = None if detection else samples[:, -_OVERLAP:]
            if detection:
                excess = (
                    self._radio.written - samples.shape[1] + round(detection.start) - detection.frame * FRAME
                )
                self._changes.append((self._radio.next_write_time, excess))

    def move_to(self, time: float) -> bool:
        """Take on the changes up to an air time, so that how far ahead the radio is makes no difference.

        Returns whether there were any.
        """
        before = self.excess
        while self._changes and self._changes[0][0] <= time:
            self.excess = self._changes.popleft()[1]
        return self.excess != before

    def time_of(self, count: int) -> float:
        """The air time at which the server's count gets that far, if nothing more holds it up."""
        return self._radio.time_of(count + self.excess)
