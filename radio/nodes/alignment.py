"""Aligning the server's radios, which share a reference clock but start at different samples.

Each radio in turn sends a burst, and all of them listen. That ties every transmit stream and every
receive stream to the first radio's transmit stream, whose sample count is the air time of the whole link.
"""

import numpy as np

from radio.devices.device import channel_rows
from radio.errors import RadioError
from radio.nodes.port import AirPort
from radio.nodes.stream import SampleStream
from radio.phy import ofdm, pilots, sync
from radio.phy.estimation import fit_channel
from radio.phy.timetable import Delays

_ATTEMPTS = 8  # enough steps of gain to cross a receiver's whole range
_BACK_OFF = 100.0  # of the receive full scale, after clipping
_RISE = 300.0  # after two silences; it differs from the step down, so that no level is tried twice


def align_array(
    stream: SampleStream,
    radios: tuple[int, ...],
    delays: Delays,
    power_w: float,
    names: tuple[str, str, str] = ("the server", "the power", "link.max_stream_offset_s"),
) -> AirPort:
    """Measure the offsets. The receive gain is left wherever the bursts were best heard.

    `names` are what the caller's user calls the array, its power and the limit of its streams' offsets.
    """
    array, power, offset_limit = names
    for attempt in range(_ATTEMPTS):
        arrivals, clipped = _measure(stream, radios, delays, power_w)
        if not clipped and not np.isnan(arrivals).any():
            return _port(stream, radios, arrivals)
        if clipped:
            stream.set_rx_full_scale(_BACK_OFF * stream.rx_full_scale_w)
            continue
        stream.restart()  # they may be further apart than the search is wide
        if attempt % 2:
            stream.set_rx_full_scale(stream.rx_full_scale_w / _RISE)
    if not np.isnan(arrivals).any():
        raise RadioError(f"{array}'s own transmitters overload its receivers: separate the antennas")
    sender, listener = np.argwhere(np.isnan(arrivals))[0]
    raise RadioError(
        f"{array}'s radio {listener + 1} cannot hear its radio {sender + 1}, so the array cannot be "
        f"aligned: raise {power}, or {offset_limit} if the streams start far apart"
    )


def realign_array(
    stream: SampleStream, radios: tuple[int, ...], delays: Delays, power_w: float
) -> AirPort | None:
    """One prompt attempt at the present gain, so that the chains keep their phases. None if it fails.

    The bursts may clip. That limits I and Q alike at every sample, so it adds noise but no delay.
    """
    arrivals, _ = _measure(stream, radios, delays, power_w, prompt=True)
    return None if np.isnan(arrivals).any() else _port(stream, radios, arrivals)


def _port(stream: SampleStream, radios: tuple[int, ...], arrivals: np.ndarray) -> AirPort:
    """A burst sent at transmit sample i of radio t arrives at i - tx_offsets[t] + rx_offsets[r]."""
    tx_offsets = (arrivals[0] - arrivals).mean(axis=1)
    return AirPort(stream, radios, (arrivals + tx_offsets[:, None]).mean(axis=0), tx_offsets)


def self_hearing(grid: np.ndarray, radios: tuple[int, ...]) -> np.ndarray:
    """For each radio, the share of what it hears during the downlink pilots that is its own, on time.

    Clipping hardly changes this, but one lost sample in either of its streams makes it collapse.
    """
    sent, flat = pilots.downlink(len(grid)).reshape(len(grid), -1), grid.reshape(len(grid), -1)
    gains = np.abs(sent.conj() @ flat.T / flat.shape[1]) ** 2
    heard = np.vecdot(flat, flat).real / flat.shape[1] + 1e-300
    return np.array([gains[rows, rows].sum() / heard[rows].sum() for rows in channel_rows(radios)])


def _measure(
    stream: SampleStream, radios: tuple[int, ...], delays: Delays, power_w: float, prompt: bool = False
) -> tuple[np.ndarray, bool]:
    """Delays (sender, listener) in samples, NaN where nothing was heard, and whether anything clipped.

    A `prompt` measurement waits for no gain to settle, and its windows overlap, though its bursts cannot.
    """
    margin = delays.stream_offset + ofdm.PREFIX
    window = sync.BURST_SAMPLES + 2 * margin
    rows = channel_rows(radios)
    bursts = stream.meanwhile(lambda: [sync.burst(f"server {sender}") for sender in range(len(radios))])
    first = max(stream.horizon - margin, stream.now, stream.rx_valid_from) if prompt else stream.settled
    starts = [first + sender * (window - prompt * margin) for sender in range(len(radios))]
    stream.forget_before(first)
    for sender, burst in enumerate(bursts):
        waveform = np.sqrt(power_w) * ofdm.modulate(burst)
        port = rows[sender].start
        stream.send(starts[sender] + margin, waveform[None], slice(port, port + 1))

    windows = [stream.listen(start, start + window) for start in starts]
    stream.forget_before(stream.now)

    def analyse() -> tuple[np.ndarray, bool]:
        arrivals = [
            [_arrival(sync.without_dc(samples[own]), burst) - margin for own in rows]
            for burst, samples in zip(bursts, windows, strict=True)
        ]
        return np.array(arrivals), any(map(stream.clipped, windows))

    return stream.meanwhile(analyse)


def _arrival(samples: np.ndarray, burst: np.ndarray) -> float:
    start = sync.Correlator(samples).find(ofdm.modulate(burst))
    if start is None:
        return np.nan
    grid = ofdm.demodulate(samples[:, start : start + sync.BURST_SAMPLES])
    return start + fit_channel(grid * burst.conj()).delay_samples
