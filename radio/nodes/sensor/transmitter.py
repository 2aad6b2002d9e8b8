"""What a sensor sends, and at what level: ranging bursts, pilots and payloads."""

import cmath
from dataclasses import dataclass
from functools import reduce

import numpy as np

from radio.aircomp import weights
from radio.aircomp.payload_data import PayloadData
from radio.aircomp.settings import LinkSettings
from radio.devices.device import CONVERTER_STEP
from radio.nodes.messages import Assignment
from radio.nodes.sensor.clock import Clock
from radio.nodes.sensor.ledger import Account
from radio.nodes.stream import SampleStream
from radio.phy import ofdm, pilots, sync
from radio.phy.timetable import Slot

CREST = 16.0  # 12 dB between the payload's mean power and full scale
PILOT_CREST = 2.9  # a training symbol's peaks, with room for the ripple between its samples
_FADING_ROOM = 4.0  # 6 dB more, for rounds with a better harvest than the one the gain was set on
_TIMING_SHARE = 5e-3  # by which a fractional delay may change the energy that falls in the prefixes
_BURST = Slot(np.arange(sync.BURST_SYMBOLS))


@dataclass(frozen=True)
class SentPilots:
    power_w: float
    energy_j: float
    advance: int
    leakage: np.ndarray
    image: np.ndarray
    """The two that were cancelled in them."""


@dataclass(frozen=True)
class SentPayload:
    """See `Telemetry`."""

    amplitude: float
    rejected: int
    silent_because: str | None
    clipped: bool = False


def full_scale_for(settings: LinkSettings, ceiling_w: float) -> float:
    return ceiling_w * CREST * (1.0 if settings.battery_power_w else _FADING_ROOM)


def _peak_w(grid: np.ndarray) -> float:
    return float(np.abs(ofdm.modulate(grid)).max()) ** 2


class Transmitter:
    def __init__(self, settings: LinkSettings, index: int, account: Account) -> None:
        self.ceiling_w = 0.0
        """The payload power that it could at best pay for. Unpaid pilots and bursts have it."""
        self._settings = settings
        self._index = index
        self._account = account
        self._bursts = 0
        self._pilots = pilots.uplink(index, settings.sensor_antennas)
        self._pilots_s = self._energy_j(self._pilots)

    def higher_ceiling_w(self, stream: SampleStream, downlink: np.ndarray) -> float | None:
        """The most it could spend, if the gain must be set for that: at first, and after a deep fade."""
        ceiling_w = self._account.ceiling_w(downlink)
        at_the_radios_limit = stream.tx_full_scale_w < 3 * self.ceiling_w  # see `level`
        return None if ceiling_w <= _FADING_ROOM**2 * self.ceiling_w or at_the_radios_limit else ceiling_w

    def level(self, stream: SampleStream, ceiling_w: float) -> None:
        stream.set_tx_full_scale(full_scale_for(self._settings, ceiling_w))
        self.ceiling_w = min(ceiling_w, stream.tx_full_scale_w / PILOT_CREST)  # it may not go that high

    @staticmethod
    def max_power_w(stream: SampleStream) -> float:
        return stream.tx_full_scale_w / CREST

    def send_burst(self, clock: Clock, start: int) -> None:
        """Without any advance, and from each antenna in turn."""
        antennas = self._settings.sensor_antennas
        weights = np.sqrt(self.ceiling_w) * np.eye(antennas)[self._bursts % antennas]
        grid = weights[:, None, None] * sync.burst(f"sensor {self._index}")
        self._bursts += 1
        clock.set_advance(0)
        clock.port.transmit(start, _BURST, grid)
        self._account.note_sync(self._energy_j(grid))

    def send_pilots(
        self, clock: Clock, origin: int, slot: Slot, advance: int, paying: bool
    ) -> SentPilots | None:
        """A sensor that is `paying` sends none if it cannot. Otherwise they are part of synchronisation."""
        stream, power_w = clock.port.stream, self.ceiling_w
        clock.set_advance(advance)
        if (
            clock.port.tx_position(origin + slot.start) <= stream.horizon
        ):  # the advance came too late for these
            return None
        if paying:
            most_w = min(stream.tx_full_scale_w / PILOT_CREST, self._settings.sensor_limit_w[self._index])
            power_w = self._account.pay_for_pilots(most_w * self._pilots_s) / self._pilots_s
            if not power_w:
                return None
        else:
            self._account.note_sync(power_w * self._pilots_s)
        clock.port.transmit(origin, slot, np.sqrt(power_w) * self._pilots)
        return SentPilots(power_w, power_w * self._pilots_s, advance, stream.tx_leakage, stream.tx_image)

    def send_payload(
        self, clock: Clock, origin: int, assignment: Assignment, data: PayloadData, obstacle: str | None
    ) -> SentPayload:
        """Send the common pilot and the readings, if there is no `obstacle` and they can be paid for."""
        settings, timetable, stream = self._settings, self._settings.timetable, clock.port.stream
        rejected = data.rejected
        if assignment.precoders.shape[2] != len(data.grid):
            return SentPayload(0.0, rejected, "its order was for another number of streams")
        grids = weights.grids(settings, data.grid, self._index, assignment.weight)
        streams, precoders = np.concatenate(grids, axis=1), assignment.precoders.T[:, :, None]
        grid = reduce(np.add, map(np.multiply, precoders, streams))  # (M, symbols, subcarriers)

        duration_s = settings.duration_s(settings.payload_symbols + pilots.REPEATS)
        planned_w = float(weights.sent_power_w(assignment.precoders, assignment.weight))
        self._account.plan_payload(planned_w * duration_s)
        if obstacle := obstacle or data.obstacle:
            return SentPayload(0.0, rejected, obstacle)
        common_j, payload_j = (
            self._energy_j(grid[:, : pilots.REPEATS]),
            self._energy_j(grid[:, pilots.REPEATS :]),
        )
        # Rounding adds a sixth of a step squared a sample.
        rounding_j = stream.channels * stream.tx_full_scale_w * CONVERTER_STEP**2 / 3 * duration_s
        amplitude = self._account.pay_for_payload(common_j, payload_j, rounding_j + _TIMING_SHARE * payload_j)
        if not amplitude:
            return SentPayload(0.0, rejected, "it had too little energy")

        clock.set_advance(assignment.advance if settings.timing_advance else 0)
        slot = timetable.pilot_and_payload
        grid *= cmath.rect(amplitude, clock.phase_rad(origin + slot.centre))
        clock.port.transmit(origin, slot, grid)
        # Only a caller's own symbols can have peaks that the level does not allow for.
        clipped = data.own_symbols and _peak_w(grid) > stream.tx_full_scale_w
        return SentPayload(amplitude, rejected, None, clipped)

    def _energy_j(self, grid: np.ndarray) -> float:
        return ofdm.energy(grid) / self._settings.sample_rate_hz
