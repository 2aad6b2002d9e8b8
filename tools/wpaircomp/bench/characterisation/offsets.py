"""How far apart the radios' carriers are, and the starts of their streams."""

import math
from dataclasses import dataclass

import numpy as np

from wpaircomp.bench import tones
from wpaircomp.bench.characterisation import spectra
from wpaircomp.bench.characterisation.sounding import PERIOD, Sounding
from wpaircomp.bench.characterisation.surveyed_rig import HEADROOM_DB, SurveyedRig, retry_on_loss
from wpaircomp.errors import RunError

STARTS = 6  # of the streams; each draws all their offsets anew


def clock_offsets_hz(bench: SurveyedRig) -> np.ndarray:
    """(ports,): how far each one's carrier is above that of the server's first radio, just now."""
    rig, first = bench.rig, bench.rig.ports[0].radio
    power_w = bench.turn_on(first) ** 2 / 4
    rig.set_rx_headroom(power_w * bench.links.gain[0], HEADROOM_DB)
    (heard,) = retry_on_loss(lambda: tones.send_in_turn(rig, np.eye(1, len(rig.ports)), power_w))
    span_hz = tones.search_span_hz(rig.carrier_hz, rig.rate_hz)
    offsets_hz = np.zeros(len(rig.ports))
    for name, rows in rig.rows.items():
        if name != first:
            strongest = max(
                (tones.find_tone(heard[n], rig.rate_hz, span_hz) for n in rows), key=lambda t: t.power_w
            )
            # A fast crystal lowers the tone by way of the sample clock too.
            offsets_hz[rows] = -strongest.offset_hz / (1 + tones.TONE_CYCLES * rig.rate_hz / rig.carrier_hz)
    return offsets_hz


@dataclass(frozen=True)
class StreamOffsets:
    """In seconds, over all the starts."""

    own_s: np.ndarray
    """By how much a node's transmit stream started after its own receive stream."""
    between_s: np.ndarray
    """The same from one node to another."""


class _Bursts:
    """One burst from each radio's best port in turn, with `span` samples of silence before and after."""

    def __init__(self, bench: SurveyedRig, peak: float, offsets_hz: np.ndarray) -> None:
        rig, gain = bench.rig, bench.links.gain
        self._rig, self._gain, self._offsets_hz = rig, gain, offsets_hz
        self.span, turn = max(3 * rig.margin, rig.delays.latency), PERIOD + rig.margin
        self._bursts = dict(zip(rig.rows, Sounding(len(rig.rows), peak).waveform, strict=True))
        self._places = {name: self.span + number * turn for number, name in enumerate(rig.rows)}
        self._ports = {
            name: rows[gain[rows][:, bench.across(name)].sum(1).argmax()] for name, rows in rig.rows.items()
        }
        self.sent = bench.silence(2 * self.span + len(rig.rows) * turn)
        for name, place in self._places.items():
            self.sent[self._ports[name], place : place + PERIOD] = self._bursts[name]

    def delay_s(self, heard: np.ndarray, sender: str, listener: str) -> float:
        """How much later it lies in `heard` (ports, n) than it was sent, or NaN if it is not there."""
        port, place, span = self._ports[sender], self._places[sender], self.span
        row = max(self._rig.rows[listener], key=lambda n: self._gain[port, n])
        shift = (self._offsets_hz[port] - self._offsets_hz[row]) / self._rig.rate_hz
        start = spectra.find_burst(
            heard[row, place - span : place + span + PERIOD], self._bursts[sender], shift
        )
        return math.nan if start is None else (start - span) / self._rig.rate_hz


def measure_stream_offsets(bench: SurveyedRig, offsets_hz: np.ndarray) -> StreamOffsets:
    """Open the streams several times, and see where a burst from each radio lands."""
    rig = bench.rig
    peak = bench.turn_on(*rig.rows)
    rig.set_rx_headroom(peak**2 * bench.links.gain.max(axis=0), HEADROOM_DB)
    bursts = _Bursts(bench, peak, offsets_hz)
    server = [name for name in rig.rows if bench.is_server(name)]
    own_s, between_s = [], []
    for _ in range(STARTS):
        rig.restart()
        heard = bench.exchange(bursts.sent)
        own_s += [bursts.delay_s(heard, sender, listener) for sender in server for listener in server]
        at_server_s = bursts.delay_s(heard, server[0], server[0])
        for name in list(rig.rows)[len(server) :]:
            down_s, up_s = bursts.delay_s(heard, server[0], name), bursts.delay_s(heard, name, server[0])
            between_s += [down_s, up_s]
            own_s.append(down_s + up_s - at_server_s)  # a sensor need not hear itself
    if not np.isfinite(own_s).all():
        raise RunError(
            f"a burst was not found within {bursts.span / rig.rate_hz:g} s of where it was sent: raise "
            "link.max_stream_offset_s, or bring the radios closer"
        )
    return StreamOffsets(np.array(own_s), np.array(between_s))
