"""A sensor's cold start: setting its receive gain, and finding air time in the server's beacons."""

import numpy as np

from radio.nodes.stream import SampleStream
from radio.phy import beacon, sync
from radio.phy.timetable import FRAME

_WINDOW = 4 * FRAME


def try_to_lock(stream: SampleStream, server_antennas: int, server_power_w: float) -> int | None:
    """Listen for a few frames, and return the receive sample at which air time began.

    Returns None if there was no beacon, or if the gain had to be changed first.
    """
    start = max(stream.now, stream.rx_valid_from)
    samples = stream.listen(start, start + _WINDOW)
    if stream.clipped(samples):
        stream.set_rx_full_scale(max(100 * stream.rx_full_scale_w, 0.1 * server_power_w))
        return None
    # An energy beam can be N times as strong as a beacon, and the channel may fade upwards.
    wanted_w = 30 * server_antennas * float(np.abs(sync.without_dc(samples)).max() ** 2)
    if not 0.1 < wanted_w / stream.rx_full_scale_w < 2.5:
        stream.set_rx_full_scale(max(wanted_w, 1e-4 * stream.rx_full_scale_w))
        return None
    found = beacon.find(samples)
    return None if found is None else start + found[0] - found[1].frame * FRAME
