"""What a node needs of its radio, and all that it may know of it."""

from collections.abc import Iterable
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple, Protocol

import numpy as np

CONVERTER_STEP = 1 / 2048
"""One step of a 12-bit converter, in full-scale units."""


class Loss(NamedTuple):
    """Of samples."""

    radio: str
    how: str
    late_host: bool = False

    def __str__(self) -> str:
        return f"{self.radio} {self.how}"


OVERFLOW = partial(Loss, how="overflowed: its host read too late", late_host=True)
UNDERFLOW = partial(Loss, how="underflowed: its host wrote too late", late_host=True)


def channel_rows(radios: Iterable[int]) -> list[slice]:
    """Each radio's rows of a block, from their numbers of channels."""
    return [slice(low, high) for low, high in pairwise(accumulate(radios, initial=0))]


def clips(samples: np.ndarray, full_scale: np.ndarray | float, axis: int | None = None) -> np.ndarray:
    """Whether more than one in a thousand of these received samples reached the converter's limit."""
    largest = np.maximum(np.abs(samples.real), np.abs(samples.imag))
    return np.asarray(np.mean(largest > 0.999 * full_scale, axis) > 1e-3)


class Device(Protocol):
    """One continuous receive stream and one continuous transmit stream, with no timestamps.

    Blocks are (channels, samples) of complex64. Full scale is 1 on each of I and Q, and a sample of
    modulus 1 stands for the full-scale power at the antenna port. The streams start at unknown moments.
    A node sets both gains, calls `start`, writes one host latency of zeros, and from then on writes a
    block and reads one in turn.
    """

    @property
    def radios(self) -> tuple[int, ...]:
        """The number of channels on each radio. Those of one radio start together; radios do not."""

    @property
    def slack_s(self) -> float:
        """How long a node may pause without losing samples: long in lock-step time, else zero."""

    def start(self, block_samples: int) -> None:
        """Open both streams. A second call drops whatever was not yet read, and opens them afresh."""

    def set_tx_full_scale(self, level_dbm: float) -> float:
        """Take the nearest gain step whose full scale is at least `level_dbm`, and return that full scale.

        It is lower only if the radio can go no higher. The change takes effect within one host latency,
        and leaves the chains with new phases.
        """

    def set_rx_full_scale(self, level_dbm: float) -> float:
        """As `set_tx_full_scale`, for the receivers."""

    def retune(self, offset_hz: float) -> None:
        """Put both synthesizers this far from the carrier, with the delay and new phases of a gain change."""

    def write(self, block: np.ndarray | None) -> None:
        """Append a block to the transmit stream. None is a block of zeros."""

    def read(self) -> np.ndarray:
        """The next block of the receive stream."""

    def take_faults(self) -> list[Loss]:
        """What the radio has noticed since the last call."""

    def close(self) -> None:
        """Silence the transmitters and let go of the radio. Safe to call at any time, and twice."""
