"""A transmit stream is mostly idle, so the medium works only through its bursts."""

import math
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from radio.sim.interpolation import MARGIN, SLACK, interpolate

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

    def read(self, position: float, step: float, count: int) -> np.ndarray:
        """As `interpolate`, with `position` in ticks."""
        first, last = math.floor(position) - MARGIN, math.ceil(position + count * step) + MARGIN
        window = np.zeros((len(self.samples), last - first + SLACK), np.complex64)
        part, offset = self.part(first, last), max(self.start - first, 0)
        window[:, offset : offset + part.shape[1]] = part
        return interpolate(window, position - first, step, count)


def idle_level(block: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The constant (channels, 1) that a block opens with, or else the one `before`.

    It is zero unless the host cancels its carrier leakage.
    """
    first = block[:, :1]
    if first.tobytes() == before.tobytes() or np.count_nonzero(block[:, :_STEADY] != first):
        return before
    return first.copy()


def bursts_in(block: np.ndarray, start: int, idle: np.ndarray) -> list[Burst]:
    """Copies of what differs from `idle`, in a complex64 block that begins at tick `start`."""
    busy = reduce(np.logical_or, block.view(np.int64) != idle.view(np.int64)).nonzero()[0]
    if not len(busy):
        return []
    edges = [-1, *np.flatnonzero(busy[1:] - busy[:-1] > _GAP).tolist(), len(busy) - 1]
    spans = ((int(busy[before + 1]), int(busy[last]) + 1) for before, last in pairwise(edges))
    return [Burst(start + low, start + high, block[:, low:high].copy()) for low, high in spans]
