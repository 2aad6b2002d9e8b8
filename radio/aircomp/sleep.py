"""What the nodes agree on when the sensors sleep between wakes, and how long a wake takes."""

import math
from dataclasses import dataclass
from typing import Literal

from radio.phy import pilots, sync
from radio.phy.timetable import FRAME, Timetable
from radio.power.rectifier import Rectifier
from radio.power.supply import SleepCircuit
from radio.wire import Record

_GAIN_STEPS = 3  # searches in which a sensor that starts from cold sets its gain and finds the carrier


class Sleep(Record):
    """docs/battery-free.md explains each value."""

    circuits: tuple[SleepCircuit, ...]
    rectifier: Rectifier | None
    """None is linear."""
    charging: str
    wake_interval_s: float | None
    rounds_per_wake: int
    max_charge_s: float
    skipped: bool
    """Whether a simulated room lets the charging time pass at once, with no samples."""
    tones: int | Literal["best"] = 1

    @property
    def envelope_matters(self) -> bool:
        return self.tones != 1 or bool(self.rectifier and self.rectifier.depends_on_waveform)


@dataclass(frozen=True)
class WakeTimes:
    """A wake is named by the cycle in which its sensors send their ranging bursts.

    Leads and the tail are in samples, and the rest in cycles.
    """

    timetable: Timetable
    sensors: int
    turns: int
    """Of all the groups in all its rounds."""
    passes: int

    def _cycles(self, samples: float) -> int:
        return max(math.ceil(samples / self.timetable.length), 0)

    @property
    def _settling(self) -> int:
        delays = self.timetable.delays
        return delays.latency + delays.stream_offset + delays.block

    @property
    def search(self) -> int:
        """The longest that one search for the beacon takes, with a new gain."""
        return 4 * FRAME + self.timetable.delays.block + self._settling

    def lead(self, cold: bool) -> int:
        """From waking until its cycle: to open the streams, lock, and queue the burst."""
        delays = self.timetable.delays
        queueing = max(delays.latency, self._settling + delays.block - self.timetable.reports_due)
        return self._settling + 2 * FRAME + queueing + cold * _GAIN_STEPS * self.search

    @property
    def ranging(self) -> int:
        """From the bursts to the first sounding."""
        timetable, delays = self.timetable, self.timetable.delays
        heard = timetable.ranging_window(timetable.prompt_burst_start)[1] - timetable.design_due
        answered = timetable.orders_given + delays.latency + delays.block - timetable.uplink_pilots.start
        return self._cycles(heard) + self._cycles(answered)

    @property
    def retries(self) -> int:
        """For bursts that the others have hidden."""
        again = self._cycles(self.timetable.ranging_end) + self.timetable.span + self.ranging
        return again * (1 + self.sensors // sync.BURSTS_AT_ONCE)

    @property
    def solving(self) -> int:
        return self._cycles(self.timetable.delays.solver)

    @property
    def answer(self) -> int:
        """From ordering a payload until the order that knows its result."""
        return self._cycles(self.timetable.payload.end - self.timetable.design_due)

    @property
    def sending(self) -> int:
        """From the first payload's order until the order to sleep, if every pass is used."""
        waiting, queueing = self.passes * self.answer + self.turns, self.passes * self.turns + self.answer
        return max(waiting, queueing) - 1

    def usual(self, working: bool = True) -> int:
        """Until the order to sleep. A wake that is not `working` only sounds the channels."""
        return self.ranging + working * (self.solving + self.sending)

    def longest(self, working: bool = True) -> int:
        return self.usual(working) + self.retries

    @property
    def tail(self) -> int:
        """From the start of the cycle that orders it to sleep, until its radio has run out."""
        return self.timetable.orders_due + self.timetable.delays.block + self.timetable.delays.latency

    @property
    def drain(self) -> int:
        """From that cycle until every sensor is surely asleep."""
        return self._cycles(self.tail + self._settling)

    @property
    def order_lag(self) -> int:
        """A sensor that has heard a cycle has let the server give the order of one this much earlier."""
        return self._cycles(self.timetable.orders_given + self._settling)

    def samples(self, cycles: int, cold: bool = False) -> int:
        """For which a sensor is awake, if it is ordered to sleep after those `cycles`."""
        return self.lead(cold) + cycles * self.timetable.length + self.tail

    def symbols(self, cycles: int, payloads: int) -> int:
        """That a sensor sends meanwhile: two bursts at most, its pilots, and those `payloads`."""
        timetable = self.timetable
        own_pilots = len(timetable.uplink_pilots) // self.sensors
        payload = len(timetable.payload) + pilots.REPEATS
        return 2 * sync.BURST_SYMBOLS + (cycles + timetable.span) * own_pilots + payloads * payload
