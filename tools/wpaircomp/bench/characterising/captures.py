"""The short measurements: stream offsets, noise, and each radio's jitter, image and leakage."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from radio.devices.device import clips
from radio.units import w_to_dbm
from wpaircomp.bench import tones
from wpaircomp.bench.characterising import spectra
from wpaircomp.bench.characterising.sounding import PERIOD, Sounding, carrier_leakage
from wpaircomp.bench.characterising.spectra import Estimate
from wpaircomp.bench.rig import LossError, Rig
from wpaircomp.errors import RunError

T = TypeVar("T")

ROOM_DB = 9.0
STARTS = 6
_ATTEMPTS = 4
_CAPTURE = 16 * PERIOD
_GAIN_STEPS = 5
_APART = 40 / PERIOD  # cycles a sample by which the sensors are tuned away from the server


@dataclass(frozen=True)
class Setup:
    """The rig, and what the survey found. The server's ports come first."""

    rig: Rig
    antennas: int
    peak_dbm: float
    """The transmitters' full scale: the server's in a run."""
    links: tones.Survey

    @property
    def server(self) -> np.ndarray:
        return np.arange(self.antennas)

    @property
    def sensors(self) -> np.ndarray:
        return np.arange(self.antennas, len(self.rig.ports))

    def is_server(self, radio: str) -> bool:
        return self.rig.rows[radio][0] < self.antennas

    def across(self, radio: str) -> np.ndarray:
        """The ports at the other end of that radio's links."""
        return self.sensors if self.is_server(radio) else self.server

    def turn_on(self, *radios: str) -> float:
        """Mute the others, and return the highest amplitude that these may send."""
        self.rig.set_tx_full_scale(self.peak_dbm, radios)
        return 0.9 * min(float(self.rig.tx_full_scale[self.rig.rows[name][0], 0]) for name in radios)

    def silence(self, count: int) -> np.ndarray:
        return np.zeros((len(self.rig.ports), count), np.complex64)

    def exchange(self, sent: np.ndarray) -> np.ndarray:
        return despite_losses(lambda: self.rig.exchange(sent))


def despite_losses(measure: Callable[[], T]) -> T:
    for _ in range(_ATTEMPTS):
        try:
            return measure()
        except LossError as error:
            last = error
    raise RunError(
        f"samples were lost in each of {_ATTEMPTS} tries at a short capture ({last}): raise "
        "impairments.host_latency_s or lower radio.sample_rate_hz, until `wpaircomp doctor` passes"
    )


def clock_offsets_hz(setup: Setup) -> np.ndarray:
    """(ports,): how far each one's carrier is above that of the server's first radio, just now."""
    rig, first = setup.rig, setup.rig.ports[0].radio
    power_w = setup.turn_on(first) ** 2 / 4
    rig.make_room(power_w * setup.links.gain[0], ROOM_DB)
    (heard,) = despite_losses(lambda: tones.take_turns(rig, np.eye(1, len(rig.ports)), power_w))
    span_hz = tones.search_span_hz(rig.carrier_hz, rig.rate_hz)
    offsets_hz = np.zeros(len(rig.ports))
    for name, rows in rig.rows.items():
        if name != first:
            found = max(
                (tones.find_tone(heard[n], rig.rate_hz, span_hz) for n in rows), key=lambda t: t.power_w
            )
            # A fast crystal lowers the tone by way of the sample clock too.
            offsets_hz[rows] = -found.offset_hz / (1 + tones.TONE_CYCLES * rig.rate_hz / rig.carrier_hz)
    return offsets_hz


@dataclass(frozen=True)
class StreamOffsets:
    """In seconds, over all the starts."""

    own_s: np.ndarray
    """By how much a node's transmit stream started after its own receive stream."""
    between_s: np.ndarray
    """The same from one node to another."""


def stream_offsets(setup: Setup, offsets_hz: np.ndarray) -> StreamOffsets:
    """Open the streams several times, and see where a burst from each radio lands."""
    rig, gain = setup.rig, setup.links.gain
    peak = setup.turn_on(*rig.rows)
    rig.make_room(peak**2 * gain.max(axis=0), ROOM_DB)
    span, turn = max(3 * rig.margin, rig.delays.latency), PERIOD + rig.margin
    bursts = dict(zip(rig.rows, Sounding(len(rig.rows), peak).waveform, strict=True))
    places = {name: span + number * turn for number, name in enumerate(rig.rows)}
    senders = {
        name: rows[gain[rows][:, setup.across(name)].sum(1).argmax()] for name, rows in rig.rows.items()
    }
    sent = setup.silence(2 * span + len(places) * turn)
    for name, place in places.items():
        sent[senders[name], place : place + PERIOD] = bursts[name]

    def delay(heard: np.ndarray, sender: str, listener: str) -> float:
        port, place = senders[sender], places[sender]
        row = max(rig.rows[listener], key=lambda n: gain[port, n])
        shift = (offsets_hz[port] - offsets_hz[row]) / rig.rate_hz
        start = spectra.find_burst(heard[row, place - span : place + span + PERIOD], bursts[sender], shift)
        return math.nan if start is None else (start - span) / rig.rate_hz

    server = [name for name in rig.rows if setup.is_server(name)]
    own_s, between_s = [], []
    for _ in range(STARTS):
        rig.restart()
        heard = setup.exchange(sent)
        own_s += [delay(heard, sender, listener) for sender in server for listener in server]
        at_server_s = delay(heard, server[0], server[0])
        for name in list(rig.rows)[len(server) :]:
            down_s, up_s = delay(heard, server[0], name), delay(heard, name, server[0])
            between_s += [down_s, up_s]
            own_s.append(down_s + up_s - at_server_s)  # a sensor need not hear itself
    if not np.isfinite(own_s).all():
        raise RunError(
            f"a burst was not found within {span / rig.rate_hz:g} s of where it was sent: raise "
            "link.max_stream_offset_s, or bring the radios closer"
        )
    return StreamOffsets(np.array(own_s), np.array(between_s))


@dataclass(frozen=True)
class ReceiverNoise:
    full_scales_w: np.ndarray
    densities_w: np.ndarray
    """Both are (gain steps, ports). The density is NaN where the receiver clipped."""
    thermal_w: list[Estimate]
    floor: list[Estimate]
    dc: list[Estimate]
    """The last two are in full-scale units."""


def receiver_noise(setup: Setup) -> ReceiverNoise:
    """With every transmitter muted, from the lowest gain to the highest."""
    rig = setup.rig
    rig.set_tx_full_scale(-math.inf)
    ends_dbm = []
    for level_dbm in (math.inf, -math.inf):
        rig.set_rx_full_scales(dict.fromkeys(rig.rows, level_dbm))
        ends_dbm.append(w_to_dbm(float(np.median(rig.rx_full_scale)) ** 2))
    steps = []
    for level_dbm in np.linspace(ends_dbm[0], ends_dbm[1], _GAIN_STEPS):
        rig.set_rx_full_scales(dict.fromkeys(rig.rows, level_dbm - 0.01))
        heard, scale = setup.exchange(setup.silence(_CAPTURE)), rig.rx_full_scale.astype(float)
        densities_w = np.array([spectra.noise_density(row) for row in heard])
        densities_w[clips(heard, scale, 1)] = np.nan
        steps.append([scale[:, 0] ** 2, densities_w, np.abs(heard.mean(axis=1) / scale[:, 0]) ** 2])
    full_scales_w, densities_w, dc = np.transpose(steps, (1, 0, 2))
    thermal_w, floor, offsets = [], [], []
    for n, port in enumerate(rig.ports):
        clean = np.isfinite(densities_w[:, n])
        if clean.sum() < 2:
            raise RunError(f"{port} clips while the bench is silent: something else is sending on this band")
        thermal, own = spectra.split_noise(full_scales_w[clean, n], densities_w[clean, n])
        thermal_w.append(thermal)
        floor.append(own)
        # Without noise to dither it, rounding hides or adds half a step.
        offsets.append(Estimate(float(np.median(dc[clean, n])), 3 * spectra.ROUNDING_POWER))
    return ReceiverNoise(full_scales_w, densities_w, thermal_w, floor, offsets)


@dataclass
class Mixers:
    """Images are relative to the signal, and leakages to full scale."""

    tx_image: list[Estimate] = field(default_factory=list)
    rx_image: list[Estimate] = field(default_factory=list)
    leakage: list[Estimate] = field(default_factory=list)
    inseparable: list[str] = field(default_factory=list)
    """Radios whose ports' leakages could not be told apart."""
    phase_spectra: list[np.ndarray] = field(default_factory=list)
    edge_gains: list[float] = field(default_factory=list)


def mixers(setup: Setup, offsets_hz: np.ndarray) -> Mixers:
    """Each radio sends alone, with the sensors tuned away from the server.

    On one frequency, a transmitter's image would lie on the receiver's, and its carrier on the receiver's DC.
    """
    rig, found = setup.rig, Mixers()
    sensors = [name for name in rig.rows if not setup.is_server(name)]
    for name in sensors:
        rig.devices[name].retune(_APART * rig.rate_hz - offsets_hz[rig.rows[name][0]])
    rx_images: dict[int, list[Estimate]] = {}
    for name in rig.rows:
        _one_radio(setup, name, found, rx_images)
    for name in sensors:
        rig.devices[name].retune(0.0)
    found.rx_image = [min(images, key=lambda image: image.limit) for images in rx_images.values()]
    return found


def _one_radio(setup: Setup, name: str, found: Mixers, rx_images: dict[int, list[Estimate]]) -> None:
    """A tone from each of its ports in turn, and then a sounding from all of them."""
    rig, rows, listeners = setup.rig, setup.rig.rows[name], setup.across(name)
    peak = setup.turn_on(name)
    rig.make_room(peak**2 * setup.links.gain[rows].sum(axis=0), ROOM_DB / 2)
    sounding, dwell = Sounding(len(rows), peak), _CAPTURE + 2 * rig.margin
    sent = setup.silence((len(rows) + 1) * dwell).reshape(len(rig.ports), -1, dwell)
    sent[rows, range(len(rows))] = tones.tone(dwell, peak**2 / 3)
    sent[rows, -1] = sounding.waveform.take(range(dwell), axis=1, mode="wrap")

    def capture() -> np.ndarray:
        turns = rig.exchange(sent.reshape(len(rig.ports), -1))[listeners].reshape(len(listeners), -1, dwell)
        turns = turns[..., rig.margin : rig.margin + _CAPTURE]
        if not all(spectra.steady(turns[:, turn]) for turn in range(len(rows))):
            rig.restart()
            raise LossError(f"the tone of {name} was broken, or came further off than the streams' offsets")
        return turns

    heard = despite_losses(capture)

    expected = tones.TONE_CYCLES + (-_APART if setup.is_server(name) else _APART)
    carriers = np.zeros(len(listeners))
    loudest_w = np.zeros(len(listeners))
    for turn in heard[:, :-1].transpose(1, 0, 2):
        lines = [tones.find_tone(row, 1.0, _APART / 2, expected) for row in turn]
        tx_images = []
        for n, (row, line) in enumerate(zip(turn, lines, strict=True)):
            if not line.heard:
                continue
            frequency = expected + line.offset_hz
            if line.power_w > loudest_w[n]:
                carriers[n], loudest_w[n] = frequency - tones.TONE_CYCLES, line.power_w
            tone, tx, rx = spectra.line_powers(
                row, [frequency, frequency - 2 * tones.TONE_CYCLES, -frequency]
            )
            tx_images.append(tx.over(tone.value))
            rx_images.setdefault(listeners[n], []).append(rx.over(tone.value))
        if not tx_images:
            raise RunError(f"{name} was no longer heard after retuning: check it with `wpaircomp doctor`")
        found.tx_image.append(min(tx_images, key=lambda image: image.limit))
        best = int(np.argmax([line.power_w for line in lines]))
        found.phase_spectra.append(spectra.phase_spectrum(turn[best], expected + lines[best].offset_hz))

    centred = (heard[:, -1] * np.exp(-2j * np.pi * np.outer(carriers, np.arange(_CAPTURE))))[loudest_w > 0]
    periods = centred.reshape(len(centred), -1, PERIOD).transpose(1, 0, 2)
    ends, ports = np.indices((len(centred), len(rows))).reshape(2, -1)
    found.edge_gains.append(float(np.mean([sounding.edge_gain(period, ports, ends) for period in periods])))
    if (leakage := carrier_leakage(sounding, periods)) is None:
        found.inseparable.append(name)
    else:
        found.leakage += [power.over(float(rig.tx_full_scale[rows[0], 0]) ** 2) for power in leakage]


def transmitter_noise(setup: Setup) -> Estimate:
    """The density at one of the server's ports, in full-scale units, from what it adds to its receivers."""
    rig, estimates = setup.rig, []

    def listen(count: int = 6 * _CAPTURE) -> np.ndarray:
        return setup.exchange(setup.silence(count))[setup.server]

    for name in filter(setup.is_server, rig.rows):
        gains = setup.links.gain[rig.rows[name]].sum(axis=0)
        rig.make_room(setup.turn_on(name) ** 2 * gains, -10.0)
        full_scale_w = float(rig.tx_full_scale[rig.rows[name][0], 0]) ** 2
        peaks_w = np.zeros(len(rig.ports))
        peaks_w[setup.server] = np.abs(listen(PERIOD)).max(axis=1) ** 2
        rig.make_room(peaks_w, ROOM_DB)  # over the leaked carrier
        sending = listen()
        rig.set_tx_full_scale(-math.inf)
        muted = listen()
        added_w, before_w = np.sum(list(map(spectra.added_noise, sending, muted)), axis=0).tolist()
        estimates.append(
            Estimate(added_w, 0.06 * before_w).over(full_scale_w * float(gains[setup.server].sum()))
        )
    return spectra.pool(estimates)
