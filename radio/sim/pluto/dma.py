"""The kernel's blocks between a converter and the host. Samples are int16, (samples, scan elements)."""

from collections import deque
from typing import NamedTuple

import numpy as np

DEFAULT_BLOCKS = 4  # libiio's, until a client sets another number
MOST_BLOCKS = 64  # `iio_dma_buffer_alloc_blocks` grants no more, and does not say so
MAX_BLOCK_BYTES = 64 << 20  # a larger buffer is refused, so that no client can exhaust the memory


class Request(NamedTuple):
    """What one client opened a buffer with."""

    samples: int
    elements: list[int]
    cyclic: bool


class _Queue:
    def __init__(self, block_samples: int, blocks: int, elements: list[int]) -> None:
        self.block_samples = block_samples
        self.blocks = blocks
        self.elements = elements
        """The scan elements that are enabled."""
        # numpy copies a slice several times faster than a list of columns.
        self.columns = slice(len(elements)) if elements == list(range(len(elements))) else elements
        self.queued = 0
        self._pieces: deque[np.ndarray] = deque()

    def _append(self, samples: np.ndarray) -> None:
        if len(samples):
            self._pieces.append(samples)
            self.queued += len(samples)

    def _take(self, count: int) -> np.ndarray:
        """Up to `count` of the oldest."""
        taken = []
        while count and self._pieces:
            piece = self._pieces.popleft()
            if len(piece) > count:
                self._pieces.appendleft(piece[count:])
            taken.append(piece[:count])
            count -= len(taken[-1])
            self.queued -= len(taken[-1])
        if len(taken) == 1:
            return taken[0]
        return np.concatenate([np.zeros((0, len(self.elements)), np.int16), *taken])


class TransmitQueue(_Queue):
    def __init__(self, block_samples: int, blocks: int, elements: list[int], cyclic: bool) -> None:
        super().__init__(block_samples, blocks, elements)
        self.cyclic = cyclic
        self.pushed = 0
        self.held_back = 0
        """Zeros still to be played before the host's first sample."""

    @property
    def has_room(self) -> bool:
        return self.queued <= (self.blocks - 1) * self.block_samples

    def hold_back(self, count: int) -> None:
        self._append(np.zeros((count, len(self.elements)), np.int16))
        self.held_back = count

    def push(self, samples: np.ndarray) -> None:
        self._append(samples)
        self.pushed += len(samples)

    def play(self, count: int) -> np.ndarray:
        """The next `count` samples, or fewer if it runs dry."""
        self.held_back = max(self.held_back - count, 0)
        if not self.cyclic or not self.queued:
            return self._take(count)
        waveform = self._take(self.queued)
        self._append(np.roll(waveform, -count, axis=0))
        return waveform[np.arange(count) % len(waveform)]


class ReceiveQueue(_Queue):
    """Blocks fill as soon as they are free, so a pause leaves them old. The host holds the last it read."""

    def __init__(self, block_samples: int, blocks: int, elements: list[int], spare_samples: int) -> None:
        super().__init__(block_samples, blocks, elements)
        self.awaited = False
        self.skip = 0
        """Samples still to arrive that were taken before it was ready for them."""
        self.latest: np.ndarray | None = None
        """The block that was last taken. Every client that was waiting gets it."""
        self._spare_samples = spare_samples
        self._held = 0

    @property
    def waiting_bytes(self) -> int:
        """`iio_dma_buffer_data_available`: those of the full blocks."""
        full = min(self.queued // self.block_samples, self.blocks - self._held)
        return full * self.block_samples * 2 * len(self.elements)

    @property
    def room(self) -> int:
        return (self.blocks - self._held) * self.block_samples + self._spare_samples - self.queued

    def record(self, samples: np.ndarray) -> bool:
        """Returns whether any were lost for want of room."""
        skipped = min(self.skip, len(samples))
        self.skip -= skipped
        room = max(self.room, 0)
        self._append(samples[skipped : skipped + room, self.columns])
        return len(samples) - skipped > room

    def hand_back(self) -> bool:
        """Returns whether the host held a block."""
        held, self._held = self._held, 0
        return bool(held)

    def take_block(self) -> None:
        self._held = 1
        self.latest = self._take(self.block_samples)
