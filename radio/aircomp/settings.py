"""What the server and the sensors agree on before they start."""

import hashlib
import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from optimizer import Harvester
from radio.aircomp.sleep import Sleep, WakeTimes
from radio.compute.packing import Packer, Packing
from radio.phy import ofdm, pilots, sequences, sync
from radio.phy.probes import FEWEST as FEWEST_PROBES
from radio.phy.timetable import FRAME, Delays, Timetable
from radio.power.supply import Supply
from radio.wire import Record

MOST_PASSES = 16
MAX_CYCLE_SAMPLES = 2**26
"""The limit on `LinkSettings.queued_samples`."""
MOST_BLOCKS_A_LATENCY = 60
"""A Pluto's kernel queues 64, and the driver keeps some of those spare."""

_LEAST_SENT_WEIGHT = 0.25  # the demodulation pilots of a weaker sensor could be missed
_MOST_PILOT_SHARE = 0.25  # the probes and the marks need the rest
_SET_UP_EXCHANGES = 6  # to lock, be ranged, be sounded and have the gains set, with time for a second try
_MOST_IDLE_EXCHANGES = 8  # as long as a set-up takes, with some to spare
_BLOCKS_A_LATENCY = 5  # so that one slow block leaves the stream four in hand
_LEAST_BLOCK = 2000  # samples; shorter blocks cost more in calls than in work


def sent_weights(weights: np.ndarray) -> np.ndarray:
    """A sensor of small weight sends with a larger one, and scales its readings down by the rest."""
    return np.where(weights > 0, np.maximum(weights, _LEAST_SENT_WEIGHT), 0.0)


def split_into_groups(sensors: int, group_size: int | None) -> list[range]:
    """As few groups of at most that size as can be, as equal as can be, with the larger ones first."""
    count = math.ceil(sensors / (group_size or sensors))
    size, larger = divmod(sensors, count)
    edges = [group * size + min(group, larger) for group in range(count + 1)]
    return [range(first, end) for first, end in pairwise(edges)]


class LinkSettings(Record):
    """Nothing here tells a node about channels, clocks or noise. docs/scenarios.md explains each value."""

    sensor_names: tuple[str, ...]
    server_antennas: int
    sensor_antennas: int
    streams: int
    carrier_hz: float
    sample_rate_hz: float
    crystal_tolerance: float
    """By how much a sensor's clock may differ from the server's, as a fraction. Zero if they share one."""
    host_latency_s: float
    max_stream_offset_s: float
    over_usb: bool = False
    """If so, a transmit stream starts only when its first block has arrived, so blocks must be short."""
    control_time_s: float
    solve_time_s: float
    timeout_s: float

    rounds: int | None
    """None on a link that stays open, whose caller asks for rounds as it goes."""
    quorum: int
    repeats: int
    sounding_interval: int
    max_nmse: float
    values: int
    """Numbers that each sensor sends in a round, all quantities and their components counted."""
    packing: Packing
    energy_symbols: int
    payload_symbols: int

    power_w: float
    """The server's total."""
    antenna_limit_w: float
    peak_w: float
    """The full scale of each of the server's transmitters."""
    efficiency: tuple[float, ...]
    harvester: Harvester | None
    """Its output is multiplied by `efficiency`. None is linear."""
    storage_j: tuple[float, ...] | None
    circuit_power_w: tuple[float, ...]
    sensor_limit_w: tuple[float, ...]
    reserve: float

    scheme: str
    precoding: str
    target_nmse: float | None

    timing_advance: bool
    phase_correction: bool
    energy_beams: bool
    record: bool
    # These defaults are what a stored run that lacks the setting was made with.
    calibration: bool = False
    overlap: bool = False
    least_interval_s: float = 0.0
    prediction: bool = False
    refit: bool = False
    spreading: bool = False
    marks: bool = True
    widths: tuple[int, ...] = (1,)
    """How many of `values` each quantity's reading takes, in turn. Those share one mark."""
    battery_power_w: tuple[float, ...] | None = None
    """The most mean power of each sensor that has a battery. There are then no `energy_symbols`."""
    passes: int = 1
    stop_nmse: float | None = None
    group_size: int | None = None
    probes: int = FEWEST_PROBES
    """In each symbol of a payload."""
    quantities_digest: str = ""
    """Of the quantities' order, functions and scalings, without which nodes could add unlike things."""
    weights: tuple[float, ...] | None = None
    """The w_k of the sum `Σ w_k x_k`, from 0 to 1. A sensor of weight zero sits out. None is all ones."""
    sleep: Sleep | None = None
    """If the sensors have capacitors. Within a wake they then send as if from `battery_power_w`."""

    @property
    def sensors(self) -> int:
        return len(self.sensor_names)

    @property
    def rows(self) -> int:
        """Of readings, in a round."""
        return self.values // sum(self.widths)

    def with_weights(self, weights: Sequence[float] | None) -> "LinkSettings":
        if weights is None and self.weights is None:
            return self
        weighted = self.model_copy(update={"weights": None if weights is None else tuple(weights)})
        for name in vars(self).keys() & {"packer", "timetable", "pilot_share"}:  # no weight changes these
            vars(weighted)[name] = vars(self)[name]
        return weighted

    def weights_of(self, sensors: Sequence[int]) -> np.ndarray:
        """With which they send. See `sent_weights`."""
        return (
            np.ones(len(sensors))
            if self.weights is None
            else sent_weights(np.array(self.weights)[list(sensors)])
        )

    def reading_scales(self, sensors: Sequence[int]) -> np.ndarray:
        """By which those participants scale their readings, to make up the rest of their weights."""
        return (
            np.ones(len(sensors))
            if self.weights is None
            else np.array(self.weights)[list(sensors)] / self.weights_of(sensors)
        )

    def sum_power(self, sensors: Sequence[int]) -> float:
        """Of the wanted sum of those sensors, if they send independent symbols of unit power."""
        return len(sensors) if self.weights is None else float(np.sum(self.weights_of(list(sensors)) ** 2))

    @cached_property
    def participants(self) -> list[int]:
        return np.flatnonzero(self.weights_of(range(self.sensors))).tolist()

    @cached_property
    def groups(self) -> list[list[int]]:
        """The sensors that send at once. The probes are enough for the largest group of all the sensors."""
        largest = len(split_into_groups(self.sensors, self.group_size)[0])
        senders = self.participants
        return [senders[own.start : own.stop] for own in split_into_groups(len(senders), largest)]

    @property
    def most_payloads(self) -> int:
        """In one attempt at a round."""
        return self.passes * len(self.groups)

    @property
    def antenna_power_w(self) -> float:
        return self.power_w / self.server_antennas

    @property
    def digest(self) -> str:
        """Equal on two nodes only if their settings are."""
        return hashlib.sha256(self.model_dump_json(exclude={"timeout_s", "record"}).encode()).hexdigest()

    @property
    def first_round_cycle(self) -> int:
        """Rounds start here even if the set-up is over sooner, so that runs of one seed can be compared."""
        if self.sleep:  # each wake has a set-up of its own
            return 0
        timetable, delays = self.timetable, self.timetable.delays
        turn = sync.BURST_SAMPLES + 2 * delays.stream_offset
        settling = delays.latency + 2 * delays.stream_offset + delays.block
        alignment = 2 * settling + delays.latency + (self.server_antennas + 1) // 2 * turn
        exchanges = _SET_UP_EXCHANGES + self.sensors // sync.BURSTS_AT_ONCE
        return alignment // timetable.length + exchanges * self.exchange_cycles + self.priming_cycles

    @property
    def exchange_cycles(self) -> int:
        """From a sensor's report or burst until the answer shows in its pilots."""
        timetable = self.timetable
        return max(timetable.span, timetable.ranging_end // timetable.length + 1)

    @property
    def patience_cycles(self) -> int:
        """For which a round waits for the link to come back, before it counts as failed."""
        return _MOST_IDLE_EXCHANGES * self.exchange_cycles

    @property
    def priming_cycles(self) -> int:
        """Before the first round: for a trial design, the gain that it sets, a real design and a harvest."""
        timetable, delays = self.timetable, self.timetable.delays
        waits = delays.latency + delays.stream_offset + 3 * delays.block + delays.control + 2 * delays.solver
        return (waits // timetable.length + 4 + timetable.energy_lag) * timetable.overlapping

    @property
    def predicts(self) -> bool:
        """The predictor needs soundings that are evenly spaced, and closer than it looks ahead."""
        return self.prediction and self.timetable.overlapping and self.sounding_interval == 1

    @cached_property
    def pilot_share(self) -> float:
        """Of each harvest, for the uplink pilots: the share at which noise leaves the least error in a sum.

        A sum's error is in proportion to `g / (1 - share) + e / share`, for the noise gain g of the payload
        and e of the channel estimates.
        """
        links = self.sensors * self.sensor_antennas
        of_estimates = (
            links / (ofdm.SUBCARRIERS * self.payload_symbols) * (1 if self.packing == "iq" else 0.5)
        )
        return min(1 / (1 + math.sqrt(self.packer.sum_noise_gain / of_estimates)), _MOST_PILOT_SHARE)

    @property
    def payload_share(self) -> float:
        """Of each harvest, what the design may plan for the payload, after the pilots and the reserve."""
        beside_common_pilot = self.payload_symbols / (self.payload_symbols + pilots.REPEATS)
        return (1 - self.pilot_share) * beside_common_pilot * (1 - self.reserve)

    def supply(self, sensors: int | Sequence[int]) -> Supply:
        """Of one sensor, or of several."""

        def own(values: tuple[float, ...] | None) -> Any:
            return values and (values[sensors] if isinstance(sensors, int) else np.take(values, sensors))

        return Supply(
            self.harvester,
            own(self.efficiency),
            own(self.circuit_power_w),
            own(self.sensor_limit_w),
            own(self.storage_j),
            own(self.battery_power_w),
            self.duration_s(self.energy_symbols),
            self.duration_s(self.payload_symbols),
            (self.energy_symbols, self.payload_symbols),
            self.sleep.circuits[sensors] if self.sleep and isinstance(sensors, int) else None,
            self.sleep.rectifier if self.sleep else None,
        )

    @cached_property
    def wake_times(self) -> WakeTimes:
        assert self.sleep is not None
        return WakeTimes(self.timetable, self.sensors, self._rounds_per_wake * len(self.groups), self.passes)

    @property
    def _rounds_per_wake(self) -> int:
        assert self.sleep is not None
        return min(self.sleep.rounds_per_wake, self.rounds or self.sleep.rounds_per_wake)

    def wake_j(self, sensor: int, cycles: int, cold: bool = False) -> float:
        """What that sensor pays for a wake whose order to sleep comes after those `cycles`."""
        times = self.wake_times
        sending_s = self.duration_s(times.symbols(cycles, self._rounds_per_wake * self.passes))
        return self.supply(sensor).wake_j(times.samples(cycles, cold) / self.sample_rate_hz, sending_s)

    def is_calibration_due(self, cycle: int) -> bool:
        return self.calibration and cycle % max(self.timetable.span // 2, 1) == 0

    def is_sounding_due(self, cycle: int) -> bool:
        return (cycle - self.first_round_cycle) % self.sounding_interval == 0

    @property
    def cycle_s(self) -> float:
        return self.timetable.length / self.sample_rate_hz

    @property
    def queued_samples(self) -> int:
        """Of one round, summed over every antenna of the link. Memory grows in proportion to this."""
        chains = self.server_antennas + self.sensors * self.sensor_antennas
        return self.timetable.span * self.timetable.length * chains

    def duration_s(self, symbols: int) -> float:
        return symbols * ofdm.SYMBOL / self.sample_rate_hz

    @cached_property
    def timetable(self) -> Timetable:
        def samples(time_s: float) -> int:
            return math.ceil(time_s * self.sample_rate_hz - 1e-6)

        latency, offset = samples(self.host_latency_s), samples(self.max_stream_offset_s)
        # A link that carries both streams at all moves a block in half of its duration.
        longest = max(offset, latency / MOST_BLOCKS_A_LATENCY) if self.over_usb else math.inf
        symbols = math.ceil(min(latency / _BLOCKS_A_LATENCY, longest) / ofdm.SYMBOL)
        block = max(symbols * ofdm.SYMBOL, _LEAST_BLOCK)
        delays = Delays(
            block=block,
            latency=max(math.ceil(latency / block), 2) * block,  # two even on a host without latency
            stream_offset=offset,
            control=samples(self.control_time_s),
            solver=samples(self.solve_time_s),
        )
        return Timetable(
            self.sensors,
            self.server_antennas,
            self.sensor_antennas,
            self.energy_symbols,
            self.payload_symbols,
            delays,
            self.overlap,
            math.ceil(samples(self.least_interval_s) / FRAME),
            always_overlap=self.sleep is not None,
        )

    @cached_property
    def packer(self) -> Packer:
        shape = (self.streams, self.payload_symbols, ofdm.SUBCARRIERS - self.probes)
        order = sequences.permutation("payload order", math.prod(shape))
        scrambler = sequences.phases("payload", *shape)
        return Packer(self.values, self.packing, order, scrambler, self.marks, self.widths, self.spreading)
