"""What the nodes hand to whoever logs the run. No node reads these, so they cannot affect a result."""

from typing import Literal

from radio.aircomp.exchange import Reception
from radio.aircomp.forecasting import Motion
from radio.aircomp.sum_errors import Diagnosis
from radio.wire import Array, Message, Record

ENERGIES = (
    *("received_j", "harvested_j", "circuit_j", "payload_j", "pilot_j", "sync_j"),
    *("transmit_j", "sleep_j", "awake_j", "spilled_j", "stored_change_j"),
)
SUMMED = (*ENERGIES, "awake_s", "wakes", "brown_outs")
"""The fields of `Telemetry` that add up over a run."""
OF_SLEEPERS = ("sleep_j", "awake_j", "awake_s", "wakes", "brown_outs")
_ADDED = (*SUMMED, "ledger_j", "incidents", "voltages")


class SentDesign(Record):
    """The design as it went on the air, for the scheduled sensors in order. See `optimizer.Design`."""

    aggregator: Array
    precoders: Array
    energy_beams: Array
    powers_w: Array
    energy_combiners: Array
    arriving: Array
    """H_k B_k as the server expected it, (sensors, N, L), as a mean over the band."""
    mse: float
    """Expected squared error of the sums of scaled readings, over the L streams together."""


class SensorState(Record):
    """The server's knowledge of one sensor. All but the advance is None unless the sensor is synchronised."""

    advance: int | None
    sounded: bool = False
    """In this very cycle."""
    delay_samples: float | None = None
    pilot_power_w: float | None = None
    snr_db: float | None = None
    """Of its pilots, on one antenna of the server."""
    uplink: Array | None = None
    downlink: Array | None = None


class Recording(Record):
    """Samples (N, n) in full-scale units, aligned to the nearest sample. See `Timetable.recorded`."""

    full_scale_w: float
    fractions: Array
    """(N,) of a sample, by which each antenna is still late."""
    rx_images: Array
    """(2, N): the receivers' images that were cancelled in the sounding, and in the payload."""
    sounding: Array
    payload: Array


class Payload(Record):
    """One transmission of a round's last attempt."""

    cycle: int
    group: int
    scheduled: tuple[int, ...]
    weights: Array | None
    """Theirs, (sensors, 3, L, L), unless all are one. See `radio.aircomp.weights`."""
    design: SentDesign
    """Its precoders are those for a weight of one."""
    noise_w: float
    """That the design was made for."""
    unused: str | None
    """Why it is not in the sum."""
    estimated_nmse: float | None
    """Of its group's sum from then on, as the probes show it."""
    recording: Recording | None


class Wake(Record):
    """Of sensors that sleep. Times count from the start of the run, with any that were skipped."""

    number: int
    """Among the wakes that were for rounds, from 1."""
    call: int
    """Among all the calls, with those that only sound new sensors."""
    start_s: float
    end_s: float
    closes: tuple[int, ...] = ()
    """In its last round, the sensors that have yet to give their account of it."""
    tones: int = 1
    """Of the beams that took most of the latest charging."""


class RoundResult(Message):
    """The outcome of a round's last attempt. Arrays of results are (readings a round, quantities)."""

    kind: Literal["round"] = "round"
    round: int
    cycle: int
    """Of its first payload, as are `states`, `motion`, `spectra_w` and `rx_peaks`."""
    failure: str | None
    """Why the round has no values."""
    values: Array
    """NaN where there is none."""
    errors: Array
    """Their standard errors, as the server estimates them."""
    sums: Array
    """The received sums of scaled readings, kept for scoring even if the round failed.

    Like their variances, they have a column for each of each quantity's components.
    """
    sum_variances: Array
    counts: Array
    weights: tuple[float, ...] | None = None
    """Of the wanted sums, as in `LinkSettings`."""
    reception: Reception | None = None
    """Of a round of the caller's own symbols, whose arrays of results have no rows."""
    payloads: tuple[Payload, ...]
    cycles: tuple[int, ...]
    """Of all its payloads that went on the air, in any attempt."""
    heard: tuple[int, ...]
    """Those of the scheduled sensors that are in the sums."""
    left_out: dict[int, str]
    states: list[SensorState]
    diagnosis: Diagnosis | None
    correctable: float
    """The share of the probes' error that a further pass could have removed."""
    motion: Motion | None
    spectra_w: Array | None
    """(2, FFT size): of the payload, and of the silent slot."""
    rx_peaks: Array | None = None
    """(N,): the highest power at each converter in the pilots and the payload, over its full scale."""
    repeated: tuple[str, ...]
    """Why each earlier attempt was bad."""
    incidents: tuple[str, ...]
    """What else the server had to deal with since the last round."""
    lost_cycles: dict[str, int]
    """Since the last round, those in which a payload had to wait or was cut short, by the cause."""
    used_cycles: int
    """Since the last round, those whose payload arrived."""
    late_host: bool
    """Whether the server's host has ever been too late for its radios."""
    radiated_j: float = 0.0
    """By the server so far, at its nominal gain."""
    wake: Wake | None = None

    @property
    def scheduled(self) -> tuple[int, ...]:
        """In any of its payloads."""
        return tuple(sorted({sensor for payload in self.payloads for sensor in payload.scheduled}))

    @property
    def design(self) -> SentDesign | None:
        """Of its first payload."""
        return self.payloads[0].design if self.payloads else None

    @property
    def predicted_mse(self) -> float:
        """What the designs expected of each group's first payload, added up."""
        return sum({payload.group: payload.design.mse for payload in reversed(self.payloads)}.values())

    @property
    def last_cycle(self) -> int:
        return max((self.cycle, *self.cycles))


class Telemetry(Message):
    """One sensor's energy account for one cycle, and for any since its last."""

    kind: Literal["telemetry"] = "telemetry"
    cycle: int
    sensor: int
    received_j: float = 0.0
    """Metered behind the energy combiner."""
    harvested_j: float = 0.0
    measured_dc_w: float | None = None
    """The last reading of the meter on its rectenna, if its harvest is measured."""
    circuit_j: float = 0.0
    ledger_j: float = 0.0
    """What it could spend on a payload: the harvest and anything stored, less the circuit's share."""
    payload_j: float = 0.0
    pilot_j: float = 0.0
    """The common pilot, and the uplink pilots of the sounding after the payload. The ledger pays for both."""
    sync_j: float = 0.0
    """Ranging bursts, and pilots from before it was powered. Only a battery or a capacitor pays for those."""
    transmit_j: float = 0.0
    """What was drawn to send those three, as far as they were paid for."""
    sleep_j: float = 0.0
    awake_j: float = 0.0
    spilled_j: float = 0.0
    """What its storage could not hold, and what was set aside for a payload and left unspent."""
    stored_change_j: float = 0.0
    awake_s: float = 0.0
    wakes: int = 0
    brown_outs: int = 0
    voltages: tuple[tuple[float, float], ...] = ()
    """Of its capacitor, each after its time in seconds."""
    call_over: int = 0
    """The number of the last call that it has given its whole account of."""
    assigned: bool = True
    """Whether it had a part in a payload. If not, only the energies and the offset mean anything."""
    amplitude: float = 0.0
    """1 if the payload was affordable, a little less if it was trimmed to fit, 0 if it was not sent."""
    rejected: int = 0
    """Readings that were outside their range or domain."""
    silent_because: str | None = None
    clipped: bool = False
    """Whether the caller's own symbols had peaks beyond its converter's full scale."""
    frequency_offset_hz: float = 0.0
    """Its carrier less the server's, before it retuned."""
    rx_peak: float | None = None
    """The highest power at its converters in the pilots and the beams, over their full scale."""
    incidents: tuple[str, ...] = ()
    late_host: bool = False
    """Whether its host has ever been too late for its radio."""

    def followed_by(self, later: "Telemetry") -> "Telemetry":
        """The account of both payloads. Its amplitude is the lower one."""
        both = {name: getattr(self, name) + getattr(later, name) for name in _ADDED}
        both["amplitude"] = min(self.amplitude, later.amplitude)
        return later.model_copy(update=both | {"silent_because": later.silent_because or self.silent_because})
