"""What the server writes down about a round, besides its results."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from radio.aircomp.aggregation import Outcome
from radio.aircomp.forecasting import Motion
from radio.aircomp.passes import GroupSum
from radio.aircomp.precoding import Plan
from radio.aircomp.settings import LinkSettings
from radio.aircomp.soundings import Estimate
from radio.nodes.port import AirPort, Reception
from radio.nodes.records import Payload, Recording, RoundResult, SensorState, SentDesign
from radio.nodes.server.sensor_sounding import Roster
from radio.phy import ofdm
from radio.phy.timetable import Slot
from radio.units import ratio_to_db

_SPECTRA_EVERY = 8  # of overlapping rounds


@dataclass
class Entry:
    """One cycle, from its sounding until its payload has come."""

    cycle: int
    states: Callable[[], list[SensorState]]
    """As of its sounding. Most cycles' are never wanted."""
    left_out: dict[int, str] = field(default_factory=dict)
    motion: Motion | None = None
    round: int = 0
    group: int = 0
    plan: Plan | None = None
    unused: str | None = None
    estimated_nmse: float | None = None
    spectra_w: np.ndarray | None = None
    rx_peaks: np.ndarray | None = None
    recording: Recording | None = None

    @classmethod
    def after_sounding(cls, cycle: int, roster: Roster, noise_w: float, motion: Motion | None) -> "Entry":
        known = [
            (roster.estimates.get(k), advance, k in roster.fresh) for k, advance in enumerate(roster.advances)
        ]
        problems = {k: why for k, why in enumerate(roster.problems) if k not in roster.estimates}
        return cls(cycle, lambda: [_state(*one, noise_w) for one in known], problems, motion)

    @classmethod
    def without_sounding(cls, cycle: int, sensors: int, why: str) -> "Entry":
        return cls(cycle, lambda: [SensorState(advance=None)] * sensors, dict.fromkeys(range(sensors), why))

    def without_payload(self) -> "Entry":
        """As it is now, since its cycle may yet go to another group or round."""
        return replace(self, left_out=dict(self.left_out))


def keep_samples(
    entry: Entry,
    port: AirPort,
    settings: LinkSettings,
    radios: tuple[int, ...],
    sounding_image: np.ndarray,
    heard: Sequence[Reception],
) -> None:
    """Add the spectra, the peaks in what was `heard` and the recording, while the port has the samples.

    `sounding_image` is the receivers' image that was cancelled in the sounding.
    """
    timetable, full_scale_w = settings.timetable, port.stream.rx_full_scale_w
    origin = entry.cycle * timetable.length
    if not timetable.overlapping or settings.sleep or entry.round % _SPECTRA_EVERY == 0:
        entry.rx_peaks = np.max([np.abs(one.samples).max(axis=1) ** 2 / one.full_scale_w for one in heard], 0)
        entry.spectra_w = np.array(
            [_spectrum_w(port, origin, s) for s in (timetable.payload, timetable.quiet)]
        )
    if settings.record:
        sounding, payload = (
            (port.listen(origin + start, origin + end) / np.sqrt(full_scale_w)).astype(np.complex64)
            for start, end in timetable.recorded
        )
        entry.recording = Recording(
            full_scale_w=full_scale_w,
            fractions=np.repeat(port.rx_offsets - np.round(port.rx_offsets), radios),
            rx_images=np.array([sounding_image, port.stream.rx_image]),
            sounding=sounding,
            payload=payload,
        )


def describe_round(
    number: int,
    outcome: Outcome,
    weights: tuple[float, ...] | None,
    turns: Sequence[tuple[GroupSum, list[Entry]]],
    history: Mapping[str, Any],
) -> RoundResult:
    """`turns` has each group's sum and entries in the last attempt, and `history` the other fields."""
    entries = sorted((entry for _, own in turns for entry in own), key=lambda entry: entry.cycle)
    first = next((entry for entry in entries if entry.plan), entries[0])
    left_out: dict[int, str] = {}
    for total, own in turns:
        heard = total.received.heard if total.received else ()
        reasons = dict.fromkeys(total.members, total.lost) if total.lost and not outcome.failure else {}
        for entry in own:
            reasons |= entry.left_out
        left_out |= {k: reasons[k] for k in total.members if k in reasons and k not in heard}
    return RoundResult(
        round=number,
        cycle=first.cycle,
        **vars(outcome),
        weights=weights,
        payloads=tuple(_describe_payload(entry, entry.plan) for entry in entries if entry.plan),
        left_out=left_out,
        states=first.states(),
        motion=first.motion,
        spectra_w=first.spectra_w,
        rx_peaks=first.rx_peaks,
        **history,
    )


def _describe_payload(entry: Entry, plan: Plan) -> Payload:
    expected = plan.expectation
    fields = {name: getattr(plan.design, name, None) for name in SentDesign.model_fields}
    return Payload(
        cycle=entry.cycle,
        group=entry.group,
        scheduled=tuple(expected.sensors),
        weights=expected.weights,
        design=SentDesign.model_validate(fields | {"arriving": expected.arriving}),
        noise_w=expected.noise_w,
        unused=entry.unused,
        estimated_nmse=entry.estimated_nmse,
        recording=entry.recording,
    )


def _state(estimate: Estimate | None, advance: int | None, sounded: bool, noise_w: float) -> SensorState:
    if estimate is None:
        return SensorState(advance=advance)
    uplink = estimate.uplink
    pilots_w = estimate.sounding.pilot_power_w * np.vdot(uplink, uplink).real / uplink.size
    return SensorState(
        advance=advance,
        sounded=sounded,
        delay_samples=estimate.delay_samples,
        pilot_power_w=estimate.sounding.pilot_power_w,
        snr_db=ratio_to_db(pilots_w / noise_w),
        uplink=uplink,
        downlink=estimate.sounding.downlink,
    )


def _spectrum_w(port: AirPort, origin: int, slot: Slot) -> np.ndarray:
    """Power in each of the FFT's bins, from the lowest frequency up, as a mean over symbols and antennas."""
    first = slot[slot.runs[0]]
    symbols = port.listen(origin + first.start, origin + first.end).reshape(-1, ofdm.SYMBOL)
    windows = symbols[:, ofdm.PREFIX // 2 : -ofdm.PREFIX // 2]
    return np.fft.fftshift(np.mean(np.abs(np.fft.fft(windows) / ofdm.FFT_SIZE) ** 2, axis=0))
