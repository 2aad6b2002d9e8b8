"""Each radio's IQ images, carrier leakage and phase jitter, and the droop of its filters.

A tone at f from a transmitter whose carrier lies at c, as its listener is tuned, arrives at c + f. The
transmitter's image is at c - f, its leakage at c, and the receiver's image at -(c + f).
"""

from dataclasses import dataclass, field

import numpy as np

from radio.errors import LossError
from wpaircomp.bench import tones
from wpaircomp.bench.characterisation import spectra
from wpaircomp.bench.characterisation.sounding import PERIOD, Sounding, carrier_leakage
from wpaircomp.bench.characterisation.spectra import Estimate
from wpaircomp.bench.characterisation.surveyed_rig import CAPTURE, HEADROOM_DB, SurveyedRig, retry_on_loss
from wpaircomp.errors import RunError

_APART = 40 / PERIOD  # cycles a sample by which the sensors are retuned: within the sounding's gap at DC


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


def measure_mixers(bench: SurveyedRig, offsets_hz: np.ndarray) -> Mixers:
    """Each radio sends alone, with the sensors tuned away from the server.

    On one frequency, a transmitter's image would lie on the receiver's, and its carrier on the receiver's DC.
    """
    rig, mixers = bench.rig, Mixers()
    sensors = [name for name in rig.rows if not bench.is_server(name)]
    for name in sensors:
        rig.devices[name].retune(_APART * rig.rate_hz - offsets_hz[rig.rows[name][0]])
    rx_images: dict[int, list[Estimate]] = {}
    for name in rig.rows:
        _measure_radio(bench, name, mixers, rx_images)
    for name in sensors:
        rig.devices[name].retune(0.0)
    mixers.rx_image = [min(images, key=lambda image: image.limit) for images in rx_images.values()]
    return mixers


def _measure_radio(
    bench: SurveyedRig, name: str, mixers: Mixers, rx_images: dict[int, list[Estimate]]
) -> None:
    """Add that radio's figures to `mixers`, and to `rx_images` those of the ports that listen to it."""
    rig, rows, listeners = bench.rig, bench.rig.rows[name], bench.across(name)
    peak = bench.turn_on(name)
    rig.set_rx_headroom(peak**2 * bench.links.gain[rows].sum(axis=0), HEADROOM_DB / 2)
    sounding = Sounding(len(rows), peak)
    *turns, sounded = retry_on_loss(lambda: _send_tones_and_sounding(bench, name, sounding, peak))

    expected = tones.TONE_CYCLES + (-_APART if bench.is_server(name) else _APART)
    lines = [[tones.find_tone(row, 1.0, _APART / 2, expected) for row in turn] for turn in turns]
    for turn, tones_heard in zip(turns, lines, strict=True):
        tx_images = []
        for listener, row, line in zip(listeners, turn, tones_heard, strict=True):
            if line.heard:
                at = expected + line.offset_hz
                tone, tx, rx = spectra.line_powers(row, [at, at - 2 * tones.TONE_CYCLES, -at])
                tx_images.append(tx.over(tone.value))
                rx_images.setdefault(listener, []).append(rx.over(tone.value))
        if not tx_images:
            raise RunError(f"{name} was no longer heard after retuning: check it with `wpaircomp doctor`")
        mixers.tx_image.append(min(tx_images, key=lambda image: image.limit))
        best = int(np.argmax([line.power_w for line in tones_heard]))
        mixers.phase_spectra.append(
            spectra.phase_spectrum(turn[best], expected + tones_heard[best].offset_hz)
        )

    periods = _periods_at_the_carrier(sounded, lines, expected)
    ends, ports = np.indices((periods.shape[1], len(rows))).reshape(2, -1)
    mixers.edge_gains.append(float(np.mean([sounding.edge_gain(period, ports, ends) for period in periods])))
    if (leakage := carrier_leakage(sounding, periods)) is None:
        mixers.inseparable.append(name)
    else:
        mixers.leakage += [power.over(float(rig.tx_full_scale[rows[0], 0]) ** 2) for power in leakage]


def _send_tones_and_sounding(bench: SurveyedRig, name: str, sounding: Sounding, peak: float) -> np.ndarray:
    """(turns, listeners, CAPTURE): a tone from each of that radio's ports, then a sounding from them all."""
    rig, rows, listeners = bench.rig, bench.rig.rows[name], bench.across(name)
    dwell = CAPTURE + 2 * rig.margin
    sent = bench.silence((len(rows) + 1) * dwell).reshape(len(rig.ports), -1, dwell)
    sent[rows, range(len(rows))] = tones.tone(dwell, peak**2 / 3)
    sent[rows, -1] = sounding.waveform.take(range(dwell), axis=1, mode="wrap")
    heard = rig.exchange(sent.reshape(len(rig.ports), -1))[listeners].reshape(len(listeners), -1, dwell)
    turns = heard[..., rig.margin : rig.margin + CAPTURE].transpose(1, 0, 2)
    if not all(map(spectra.steady, turns[:-1])):
        rig.restart()
        raise LossError(f"the tone of {name} was broken, or came further off than the streams' offsets")
    return turns


def _periods_at_the_carrier(
    sounded: np.ndarray, lines: list[list[tones.Tone]], expected: float
) -> np.ndarray:
    """(periods, rows, PERIOD): the rows of `sounded` that heard a tone, with the sender's carrier at DC.

    `lines` are by turn and by row. Each row's carrier is taken from the loudest of its tones.
    """
    centred = []
    for row, own in zip(sounded, zip(*lines, strict=True), strict=True):
        if heard := [line for line in own if line.heard]:
            carrier = expected + max(heard, key=lambda line: line.power_w).offset_hz - tones.TONE_CYCLES
            centred.append(row * np.exp(-2j * np.pi * (carrier * np.arange(CAPTURE))))
    return np.reshape(centred, (len(centred), -1, PERIOD)).transpose(1, 0, 2)
