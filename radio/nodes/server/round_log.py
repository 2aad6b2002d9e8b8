"""What the server writes down about a round, besides its results."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from radio.nodes.port import AirPort
from radio.nodes.records import Motion, Recording, RoundResult, SensorState
from radio.nodes.server.aggregation import Outcome
from radio.nodes.server.air_time import Opening
from radio.nodes.server.precoding import Plan
from radio.nodes.server.sensor_sounding import Roster
from radio.nodes.settings import LinkSettings
from radio.phy import ofdm
from radio.phy.timetable import Slot
from radio.units import ratio_to_db

_SPECTRA_EVERY = 8  # of overlapping rounds


@dataclass
class Entry:
    """An attempt at a round, from its sounding until its payload has come."""

    cycle: int
    states: list[SensorState] | None = None
    left_out: dict[int, str] = field(default_factory=dict)
    motion: Motion | None = None
    rx_image: np.ndarray | None = None
    """That was cancelled in the sounding."""
    round: int = 0
    plan: Plan | None = None


class RoundLog:
    def __init__(
        self, settings: LinkSettings, radios: tuple[int, ...], publish: Callable[[RoundResult], None]
    ) -> None:
        self.incidents: list[str] = []
        """What else the server has had to deal with since the last round."""
        self._settings = settings
        self._radios = radios
        self._publish = publish

    def open(self, cycle: int, roster: Roster, opening: Opening, motion: Motion | None) -> Entry:
        states = [_state(roster, sensor, opening.noise_w) for sensor in range(self._settings.sensors)]
        problems = {k: why for k, why in enumerate(roster.problems) if k not in roster.estimates}
        return Entry(cycle, states, problems, motion, opening.rx_image)

    def publish(self, entry: Entry, outcome: Outcome, repeated: tuple[str, ...], port: AirPort) -> None:
        settings, timetable, plan = self._settings, self._settings.timetable, entry.plan
        origin = entry.cycle * timetable.length
        spectra_w = None
        if plan and (not timetable.overlapping or entry.round % _SPECTRA_EVERY == 0):
            slots = (timetable.payload, timetable.quiet)
            spectra_w = np.array([_spectrum_w(port, origin, slot) for slot in slots])
        self._publish(
            RoundResult(
                round=entry.round,
                cycle=entry.cycle,
                **vars(outcome),
                scheduled=tuple(plan.expectation.sensors) if plan else (),
                left_out=dict(sorted(entry.left_out.items()))
                if entry.states
                else dict.fromkeys(range(settings.sensors), str(outcome.failure)),
                design=plan.as_sent() if plan else None,
                noise_w=plan.expectation.noise_w if plan else None,
                states=entry.states or [SensorState(advance=None)] * settings.sensors,
                motion=entry.motion,
                spectra_w=spectra_w,
                recording=self._record(entry, port) if plan and settings.record else None,
                repeated=repeated,
                incidents=tuple(self.incidents),
            )
        )
        self.incidents.clear()

    def _record(self, entry: Entry, port: AirPort) -> Recording:
        """The samples of a round that its result depends on, as the converters gave them."""
        timetable, full_scale_w = self._settings.timetable, port.stream.rx_full_scale_w
        origin = entry.cycle * timetable.length
        sounding, payload = (
            (port.listen(origin + start, origin + end) / np.sqrt(full_scale_w)).astype(np.complex64)
            for start, end in timetable.recorded
        )
        return Recording(
            full_scale_w=full_scale_w,
            fractions=np.repeat(port.rx_offsets - np.round(port.rx_offsets), self._radios),
            rx_images=np.array([entry.rx_image, port.stream.rx_image]),
            sounding=sounding,
            payload=payload,
        )


def _state(roster: Roster, sensor: int, noise_w: float) -> SensorState:
    estimate, advance = roster.estimates.get(sensor), roster.advances[sensor]
    if estimate is None:
        return SensorState(advance=advance)
    uplink = estimate.uplink
    pilots_w = estimate.sounding.pilot_power_w * np.vdot(uplink, uplink).real / uplink.size
    return SensorState(
        advance=advance,
        sounded=sensor in roster.fresh,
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
