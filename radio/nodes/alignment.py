"""Aligning the server's radios, which share a reference clock but start at different samples.

Each radio in turn sends a burst, and all of them listen. That ties every transmit stream and every
receive stream to the first radio's transmit stream, whose sample count is the air time of the whole link.
"""

import numpy as np

from radio.errors import RadioError
from radio.nodes.port import AirPort
from radio.nodes.stream import SampleStream
from radio.phy import ofdm, sync
from radio.phy.estimation import fit_channel
from radio.phy.timetable import Delays

_ATTEMPTS = 4


def align_array(stream: SampleStream, radios: tuple[int, ...], delays: Delays, power_w: float) -> AirPort:
    """Measure the offsets. The receive gain is left wherever the bursts were best heard."""
    for _ in range(_ATTEMPTS):
        arrivals, clipped = _measure(stream, radios, delays, power_w)
        if not clipped and not np.isnan(arrivals).any():
            # A burst sent at transmit sample i of radio t arrives at i - tx_offsets[t] + rx_offsets[r].
            tx_offsets = (arrivals[0] - arrivals).mean(axis=1)
            return AirPort(stream, radios, (arrivals + tx_offsets[:, None]).mean(axis=0), tx_offsets)
        stream.set_rx_full_scale(stream.rx_full_scale_w * (100 if clipped else 1 / 300))
    if not np.isnan(arrivals).any():
        raise RadioError("the server's own transmitters overload its receivers: separate the antennas")
    sender, listener = np.argwhere(np.isnan(arrivals))[0]
    raise RadioError(
        f"the server's radio {listener + 1} cannot hear its radio {sender + 1}, so the array cannot be "
        "aligned: raise the power, or link.max_stream_offset_s if the streams start far apart"
    )


def _measure(
    stream: SampleStream, radios: tuple[int, ...], delays: Delays, power_w: float
) -> tuple[np.ndarray, bool]:
    """Delays (sender, listener) in samples, NaN where nothing was heard, and whether anything clipped."""
    margin = delays.stream_offset + ofdm.SYMBOL
    window = sync.BURST_SAMPLES + 2 * margin
    first = stream.settled
    edges = np.cumsum([0, *radios])
    bursts = [sync.burst(f"server {sender}") for sender in range(len(radios))]
    for sender, burst in enumerate(bursts):
        waveform = np.sqrt(power_w) * ofdm.modulate(burst)
        stream.send(first + sender * window + margin, waveform[None], slice(edges[sender], edges[sender] + 1))

    arrivals = np.full((len(radios), len(radios)), np.nan)
    clipped = False
    for sender, burst in enumerate(bursts):
        samples = stream.listen(first + sender * window, first + (sender + 1) * window)
        clipped |= stream.clipped(samples)
        for listener, heard in enumerate(np.split(sync.without_dc(samples), edges[1:-1])):
            start = sync.Correlator(heard).find(ofdm.modulate(burst))
            if start is not None:
                fit = fit_channel(
                    ofdm.demodulate(heard[:, start : start + sync.BURST_SAMPLES]) * burst.conj()
                )
                arrivals[sender, listener] = start + fit.delay_samples - margin
    return arrivals, clipped
