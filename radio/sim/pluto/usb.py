"""The link between a virtual radio and its host, as far as it delays or loses samples.

It is a pipe that both streams share. All is counted on the radio's sample clock, so a seed fixes the result.
"""

import math


class UsbLink:
    """With infinite `bytes_per_s` it does nothing."""

    def __init__(self, bytes_per_s: float, rate_hz: float) -> None:
        self._bytes_a_sample = bytes_per_s / rate_hz
        self._lag = 0.0  # samples by which the transfers are behind the converters

    def transfer_samples(self, size_bytes: int) -> int:
        return math.ceil(size_bytes / self._bytes_a_sample)

    def restart(self) -> None:
        self._lag = 0.0

    def stalls(self, count: int, sample_bytes: int, queue_samples: int) -> bool:
        """Whether the streams lose their next `count` samples, each of which would take `sample_bytes`.

        The kernel's queues hide a link that is too slow, until it is `queue_samples` behind. The transmitter
        then has nothing to send and the receiver no room, while the link catches up.
        """
        self._lag = max(self._lag + count * (1 - self._bytes_a_sample / sample_bytes), 0.0)
        stalled = self._lag > queue_samples
        self._lag -= count * stalled
        return stalled
