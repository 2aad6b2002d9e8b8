"""Tying an array's streams to one time: by its own bursts, as the server does, or by what it hears."""

import math
from dataclasses import dataclass

import numpy as np

from radio.api.stream_thread import StreamThread
from radio.devices.device import channel_rows
from radio.errors import RadioError
from radio.nodes.alignment import align_array
from radio.phy.fractional_delay import delay_between

_BURST_BACKOFF = 4.0  # of the bursts' mean power under full scale, which leaves room for their peaks
_NAMES = "the array", "ceiling_dbm", "max_stream_offset_s"  # as `open_radio` has them


@dataclass(frozen=True)
class Offsets:
    """The array's time t is sample t + rx[r] of radio r's receive stream, and likewise for transmit.

    It ticks with the first radio's receiver, whose samples therefore need no interpolation.
    """

    epoch: int
    rx: np.ndarray
    tx: np.ndarray | None
    """Listening alone cannot tell these."""


def align_by_bursts(
    streamer: StreamThread, most_w: float = math.inf, names: tuple[str, str, str] = _NAMES
) -> Offsets:
    """A job for the streamer. The bursts change the receive gain, so it is put back."""
    stream = streamer.stream
    level_w = stream.rx_full_scale_w
    streamer.source = None
    streamer.note_break("the array was aligned anew")
    epoch = streamer.epoch
    power_w = min(stream.tx_full_scale_w / _BURST_BACKOFF, most_w)
    try:
        port = align_array(stream, streamer.array.radios, streamer.delays, power_w, names)
    finally:
        if stream.rx_full_scale_w != level_w:
            stream.set_rx_full_scale(level_w)
    streamer.check(epoch, ask=True)
    origin = port.rx_offsets[0]
    return Offsets(epoch, port.rx_offsets - origin, port.tx_offsets - origin)


def align_by_listening(samples: np.ndarray, radios: tuple[int, ...], most: int, epoch: int) -> Offsets:
    """From `samples` (channels, n) at the same places in all the receive streams."""
    first, *others = (samples[rows] for rows in channel_rows(radios))
    delays = [delay_between(first, other, most) for other in others]
    if None in delays:
        raise RadioError(
            f"radios 1 and {delays.index(None) + 2} hear no common signal that fixes their timing. It must "
            "be above their noise, fill a tenth of the band or more, and not repeat within twice "
            "max_stream_offset_s. Provide one, or open the array with transmit=True and call align()"
        )
    return Offsets(epoch, np.array([0.0, *delays]), None)
