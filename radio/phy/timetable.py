"""Where everything lies in time. Times are in samples from the start of a cycle, as at the server's antennas.

A frame is a beacon, a guard symbol, a body and another guard. A cycle is the whole number of frames
from the start of one round to the start of the next.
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
_GRACE_SPANS = 3  # enough for a node to reopen its streams, lock and be ranged
_HALF_SYMBOL = ofdm.SYMBOL // 2


@dataclass(frozen=True)
class Slot:
    """OFDM symbols that belong together, by number within the cycle. A long slot skips the beacons."""

    symbols: np.ndarray

    def __len__(self) -> int:
        return len(self.symbols)

    def __getitem__(self, part: slice) -> "Slot":
        return Slot(self.symbols[part])

    def later(self, samples: int) -> "Slot":
        return Slot(self.symbols + samples // ofdm.SYMBOL)

    @cached_property
    def start(self) -> int:
        return int(self.symbols[0]) * ofdm.SYMBOL

    @cached_property
    def end(self) -> int:
        return (int(self.symbols[-1]) + 1) * ofdm.SYMBOL

    @cached_property
    def centre(self) -> float:
        return (self.start + self.end) / 2

    @cached_property
    def runs(self) -> list[slice]:
        """Its unbroken parts, at most one a frame."""
        edges = [0, *(np.flatnonzero(np.diff(self.symbols) > 1) + 1).tolist(), len(self)]
        return [slice(low, high) for low, high in pairwise(edges)]

    @cached_property
    def spans(self) -> list[tuple[int, int]]:
        """The start and the end of each run."""
        return [(self[run].start, self[run].end) for run in self.runs]

    @cached_property
    def runs_and_times(self) -> np.ndarray:
        """(symbols, runs + 1): for each symbol a one under its run, and then its start from the centre."""
        members = np.repeat(np.eye(len(self.runs)), [run.stop - run.start for run in self.runs], axis=0)
        return np.column_stack([members, self.symbols * ofdm.SYMBOL - self.centre])


@lru_cache(maxsize=1024)
def beacon_slot(frames: int = 1) -> Slot:
    """The beacons of that many frames, from the first."""
    return Slot(np.add.outer(np.arange(frames) * FRAME_SYMBOLS, np.arange(beacon.SYMBOLS)).ravel())


def _whole(samples: int, unit: int) -> int:
    """How many units it takes to cover them."""
    return -(-samples // unit)


def _allocate(earliest: int, count: int) -> Slot:
    """The first `count` body symbols that start at sample `earliest` or later."""
    frame, symbol = divmod(_whole(earliest, ofdm.SYMBOL), FRAME_SYMBOLS)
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
    """The slots and deadlines of a round, from the start of its cycle, in the order they come.

    A cycle lasts at least `least_frames`. With `overlap` it is otherwise as short as one sounding, one power
    transfer and one payload allow, and a round reaches into later cycles while it waits for the hosts.
    Sensors with batteries need no power transfer: `energy_symbols` is then 0, and `energy` is None.
    """

    energy: Slot | None

    def __init__(
        self,
        sensors: int,
        server_antennas: int,
        sensor_antennas: int,
        energy_symbols: int,
        payload_symbols: int,
        delays: Delays,
        overlap: bool = False,
        least_frames: int = 1,
        always_overlap: bool = False,
    ) -> None:
        self.delays = delays
        self._turn = pilots.REPEATS * sensor_antennas
        self._reaction = delays.block + delays.stream_offset + delays.latency

        self.downlink_pilots = _allocate(0, pilots.downlink_symbols(server_antennas))
        self.quiet = _after(self.downlink_pilots, _QUIET_SYMBOLS)
        self.uplink_pilots = _after(self.quiet, sensors * self._turn)
        self.reports_due = self.uplink_pilots.end + delays.block + delays.control

        self._stop_and_wait(energy_symbols, payload_symbols)
        self.overlapping = overlap and self._interleave(least_frames, always_overlap)
        self.frames: int = max(self.frames, least_frames)
        self.length = self.frames * FRAME
        self.orders_due = self.common_pilot.start - self._reaction
        """The earliest at which a sensor may have to queue its payload."""
        self.span = self.payload.end // self.length + 1
        """The cycles that a round touches."""
        self.energy_lag = max(_whole(self.energy.end - self.orders_due, self.length), 0) if self.energy else 0
        """A payload is paid for by the power transfer of this many rounds before its own."""
        self.grace = _GRACE_SPANS * self.span * self.overlapping
        """The cycles for which a node that has dropped out is expected back as it was."""
        self.prompt_burst_start = self.downlink_pilots.end
        """With overlap, of a burst that is sent before the report that announces it, to save time."""
        lag = max(delays.stream_offset + 4 * delays.block - delays.latency, 0)
        self.orders_given = min(self.reports_due + lag, self.orders_due)
        """By then a sensor's stream has let the server get to its orders, so it may look for one."""

    def _stop_and_wait(self, energy_symbols: int, payload_symbols: int) -> None:
        """A round waits for its own design and its own harvest, and the next begins when it is over."""
        delays = self.delays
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
        first = max(self.design_due + self._reaction, ordered)
        self.energy = _allocate(first, energy_symbols) if energy_symbols else None
        ready = self.energy.end if self.energy else ordered
        # The payload opens a frame, so that it follows a beacon by no more than the hosts need.
        self.common_pilot = _allocate(_whole(ready + self._reaction, FRAME) * FRAME, pilots.REPEATS)
        self.payload = _after(self.common_pilot, payload_symbols)
        self.frames = self.payload.end // FRAME + 1

    def _interleave(self, least_frames: int, always: bool) -> bool:
        """Lay a round out over several cycles, unless they would be as long as a round that waits."""
        delays = self.delays
        heard = max(self.reports_due, self.uplink_pilots.end + delays.stream_offset)
        first_frame = _whole(heard + delays.block + delays.control + self._reaction, FRAME)
        symbols = len(self.uplink_pilots) + len(self.energy or ()) + len(self.payload)
        fewest = max(least_frames, symbols // len(_BODY))
        for frames in range(fewest, self.frames + always * (fewest + 1)):
            for frame in range(first_frame, first_frame + frames):
                if slots := self._fit(frames, frame % frames):
                    break
            else:
                continue
            length = frames * FRAME
            energy, common_pilot, payload = slots
            self.frames, self.design_due = frames, self.reports_due
            if energy:
                self.energy = energy.later(_whole(heard + self._reaction - energy.start, length) * length)
            self.common_pilot, self.payload = (
                slot.later(frame // frames * length) for slot in (common_pilot, payload)
            )
            # A burst must fall on something. On a sounding it costs a cycle, and spoils no result.
            queued = self.quiet.end + delays.block + delays.latency + ofdm.SYMBOL
            self.ranging_start = _whole(queued, length) * length + self.downlink_pilots.end
            self.ranging_end = self.ranging_start + length - FRAME + sync.BURST_SAMPLES + delays.stream_offset
            return True
        return False

    def _fit(self, frames: int, payload_frame: int) -> tuple[Slot | None, Slot, Slot] | None:
        """The energy, common pilot and payload within one cycle of `frames`, or None if they do not fit."""
        common_pilot = _allocate(payload_frame * FRAME, pilots.REPEATS)
        payload = _after(common_pilot, len(self.payload))
        if common_pilot.start <= self.uplink_pilots.end or payload.end > frames * FRAME:
            return None
        if self.energy is None:
            return None, common_pilot, payload
        for before, end in ((self.uplink_pilots, common_pilot.start), (payload, frames * FRAME)):
            if (energy := _after(before, len(self.energy))).end < end:
                return energy, common_pilot, payload
        return None

    @cached_property
    def pilot_and_payload(self) -> Slot:
        return Slot(np.concatenate([self.common_pilot.symbols, self.payload.symbols]))

    @cached_property
    def payload_times(self) -> np.ndarray:
        """Of its symbols, scaled to a mean of 0 and an rms of 1."""
        return self._scaled_times(self.payload)

    @cached_property
    def common_pilot_times(self) -> np.ndarray:
        """On the same scale."""
        return self._scaled_times(self.common_pilot)

    def _scaled_times(self, slot: Slot) -> np.ndarray:
        return (slot.symbols - self.payload.symbols.mean()) / (self.payload.symbols.std() or 1)

    def burst_start(self, attempt: int) -> int:
        """With overlap, a burst that the server's own transmitters hid is next sent past the energy beams."""
        step = _whole(self.energy.end - self.energy.start, FRAME) if self.energy else 1
        return self.ranging_start + self.overlapping * (attempt * step % self.frames) * FRAME

    def ranging_window(self, burst_start: int) -> tuple[int, int]:
        """Within which a burst that was sent at that time arrives."""
        offset = self.delays.stream_offset
        if self.overlapping and burst_start == self.prompt_burst_start:
            return burst_start - offset, burst_start + sync.BURST_SAMPLES + offset
        return max(self.ranging_start - offset, 0), self.ranging_end

    def server_is_sending(self, times: np.ndarray, beaming: bool) -> np.ndarray:
        """Whether its own transmitters may be on, give or take half a symbol."""
        energy = self.energy if beaming else None
        busy = np.zeros(self.frames * FRAME_SYMBOLS, bool)
        for slot in filter(None, (beacon_slot(self.frames), self.downlink_pilots, energy)):
            busy[slot.symbols % len(busy)] = True
        early, late = ((times + shift) // ofdm.SYMBOL % len(busy) for shift in (-_HALF_SYMBOL, _HALF_SYMBOL))
        return busy[early] | busy[late]

    @property
    def recorded(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The two spans that a round's result depends on: the sounding, and the payload with its pilot."""
        return (0, self.uplink_pilots.end), (self.common_pilot.start, self.payload.end)

    def turn(self, sensor: int) -> slice:
        """The part of `uplink_pilots` that is this sensor's."""
        return slice(sensor * self._turn, (sensor + 1) * self._turn)
