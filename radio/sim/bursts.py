"""A transmit stream is mostly idle, so the medium works only through its bursts."""

from typing import NamedTuple

import numpy as np

from radio.sim.compiled import compiled

_STEADY = 64  # equal samples that are no signal
_GAP = 512  # idle samples that part two bursts; working through fewer is cheaper than starting anew


class Burst(NamedTuple):
    """Samples (channels, n) from a converter's tick `start` to `end`, with zeros on either side."""

    start: int
    end: int
    samples: np.ndarray

    def part(self, low: int, high: int) -> np.ndarray:
        """Those of its samples that lie between two ticks."""
        return self.samples[:, max(low - self.start, 0) : max(high - self.start, 0)]


def idle_level(block: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The constant (channels, 1) that a block opens with, or else the one `before`.

    It is zero unless the host cancels its carrier leakage.
    """
    first = block[:, :1]
    if first.tobytes() == before.tobytes() or np.count_nonzero(block[:, :_STEADY] != first):
        return before
    return first.copy()


@compiled("i8(Array(i8, 2, 'A', True), i8[:, ::1], i8, i8, i8)")
def _first_busy(block: np.ndarray, idle: np.ndarray, start: int, stop: int, step: int) -> int:
    """The first place in `range(start, stop, step)` at which a channel is not idle, or else `stop`."""
    for row in range(len(block)):
        for place in range(start, stop, step):
            if block[row, place] != idle[row, 0]:
                stop = place
                break
    return stop


def bursts_in(block: np.ndarray, start: int, idle: np.ndarray) -> list[Burst]:
    """Copies of what differs from `idle`, in a complex64 block that begins at tick `start`."""
    words, idle_words, count = block.view(np.int64), idle.view(np.int64), block.shape[1]
    bursts, high = [], 0
    while (low := _first_busy(words, idle_words, high, count, 1)) < count:
        high = low + 1
        while (last := _first_busy(words, idle_words, min(high + _GAP, count) - 1, high - 1, -1)) >= high:
            high = last + 1
        bursts.append(Burst(start + low, start + high, block[:, low:high].copy()))
    return bursts
