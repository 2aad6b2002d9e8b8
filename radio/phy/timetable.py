"""Where everything lies in time. Times are in samples from the start of a cycle, as at the server's antennas.

A frame is a beacon, a guard symbol, a body and another guard. A cycle is the whole number of frames
that one round takes, including the waits for reports, for the solver and for the hosts' latency.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from radio.phy import beacon, ofdm, pilots, sync

FRAME_SYMBOLS = 50
FRAME = FRAME_SYMBOLS * ofdm.SYMBOL
_BODY = range(beacon.SYMBOLS + 1, FRAME_SYMBOLS - 1)
_QUIET_SYMBOLS = 4


@dataclass(frozen=True)
class Slot:
    """OFDM symbols that belong together, by number within the cycle. A long slot skips the beacons."""

    symbols: np.ndarray

    def __len__(self) -> int:
        return len(self.symbols)

    def __getitem__(self, part: slice) -> "Slot":
        return Slot(self.symbols[part])

    @cached_property
    def start(self) -> int:
        return int(self.symbols[0]) * ofdm.SYMBOL

    @cached_property
    def end(self) -> int:
        return (int(self.symbols[-1]) + 1) * ofdm.SYMBOL

    @property
    def centre(self) -> float:
        return (self.start + self.end) / 2

    @cached_property
    def runs(self) -> list[slice]:
        """Its unbroken parts, at most one a frame."""
        edges = [0, *(np.flatnonzero(np.diff(self.symbols) > 1) + 1).tolist(), len(self)]
        return [slice(low, high) for low, high in pairwise(edges)]


@lru_cache(maxsize=1024)
def beacon_slot(frames: int = 1) -> Slot:
    """The beacons of that many frames, from the first."""
    return Slot(np.add.outer(np.arange(frames) * FRAME_SYMBOLS, np.arange(beacon.SYMBOLS)).ravel())


def _allocate(earliest: int, count: int) -> Slot:
    """The first `count` body symbols that start at sample `earliest` or later."""
    frame, symbol = divmod(-(-earliest // ofdm.SYMBOL), FRAME_SYMBOLS)
    first = frame * len(_BODY) + min(max(symbol - _BODY.start, 0), len(_BODY))
    frames, within = np.divmod(first + np.arange(count), len(_BODY))
    return Slot(frames * FRAME_SYMBOLS + _BODY.start + within)


def _after(slot: Slot, count: int) -> Slot:
    return _allocate(slot.end + ofdm.SYMBOL, count)


@dataclass(frozen=True)
class Delays:
    """What the timetable must leave room for, in samples."""

    block: int
    latency: int
    """From the last sample a node has read to the first it can still write."""
    stream_offset: int
    """The most by which any two streams of one node may start apart."""
    control: int
    solver: int


class Timetable:
    """The slots and deadlines of one cycle, in the order they come."""

    def __init__(
        self,
        sensors: int,
        server_antennas: int,
        sensor_antennas: int,
        energy_symbols: int,
        payload_symbols: int,
        delays: Delays,
    ) -> None:
        self.delays = delays
        self._turn = pilots.REPEATS * sensor_antennas
        reaction = delays.block + delays.stream_offset + delays.latency

        self.downlink_pilots = _allocate(0, pilots.downlink_symbols(server_antennas))
        self.quiet = _after(self.downlink_pilots, _QUIET_SYMBOLS)
        self.uplink_pilots = _after(self.quiet, sensors * self._turn)
        self.reports_due = self.uplink_pilots.end + delays.block + delays.control
        self.design_due = self.reports_due + delays.solver

        # Sensors without a timing advance are found while the solver works, and disturb nobody.
        self.ranging_start = max(
            self.quiet.end + delays.block + delays.latency + ofdm.SYMBOL,
            self.uplink_pilots.end + ofdm.SYMBOL + delays.stream_offset,
        )
        self.ranging_end = self.ranging_start + sync.BURST_SAMPLES + delays.stream_offset
        ordered = (
            max(self.design_due, self.ranging_end) + delays.block + delays.stream_offset + delays.control
        )

        self.energy = _allocate(max(self.design_due + reaction, ordered), energy_symbols)
        self.orders_due = self.energy.start
        # The payload opens a frame, so that it follows a beacon by no more than the hosts need.
        self.common_pilot = _allocate(-(-(self.energy.end + reaction) // FRAME) * FRAME, pilots.REPEATS)
        self.payload = _after(self.common_pilot, payload_symbols)
        self.frames = self.payload.end // FRAME + 1
        self.length = self.frames * FRAME

    @property
    def recorded(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The two spans that a round's result depends on: the sounding, and the payload with its pilot."""
        return (0, self.uplink_pilots.end), (self.common_pilot.start, self.payload.end)

    def turn(self, sensor: int) -> slice:
        """The part of `uplink_pilots` that is this sensor's."""
        return slice(sensor * self._turn, (sensor + 1) * self._turn)
