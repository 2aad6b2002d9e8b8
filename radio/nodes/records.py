"""What the nodes hand to whoever logs the run. No node reads these, so they cannot affect a result."""

from typing import Literal

from radio.wire import Array, Message, Record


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
    """The server's knowledge of one sensor. All but the advance is None unless the sensor is in step."""

    advance: int | None
    sounded: bool = False
    """In this very cycle."""
    delay_samples: float | None = None
    pilot_power_w: float | None = None
    snr_db: float | None = None
    """Of its pilots, on one antenna of the server."""
    uplink: Array | None = None
    downlink: Array | None = None


class Diagnosis(Record):
    """What the probes showed. The four powers add up to the mean of the round's `sum_variances`."""

    noise: float
    """Expected from the noise in the silent slot."""
    distortion: float
    """The rest of what varies from place to place: interference, jitter, clipping, images and timing."""
    phase: float
    gain: float
    """From each sensor's own steady errors of phase and of gain, and from those that all share."""
    common_phase_rad: float
    phases_rad: tuple[float, ...] | None
    """Each heard sensor's own, if there are few enough to tell apart."""


class Motion(Record):
    """How the uplink has been moving, over the last second or so. Powers are relative to the channels'."""

    doppler_hz: float
    """The rms shift."""
    change: float
    """From a sounding to its payload, which would be the error without prediction."""
    prediction_error: float


class Recording(Record):
    """Samples (N, n) in full-scale units, aligned to the nearest sample. See `Timetable.recorded`."""

    full_scale_w: float
    fractions: Array
    """(N,) of a sample, by which each antenna is still late."""
    rx_images: Array
    """(2, N): the receivers' images that were cancelled in the sounding, and in the payload."""
    sounding: Array
    payload: Array


class RoundResult(Message):
    """The outcome of a round's last attempt. Arrays of results are (readings a round, quantities)."""

    kind: Literal["round"] = "round"
    round: int
    cycle: int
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
    scheduled: tuple[int, ...]
    heard: tuple[int, ...]
    """Those of the scheduled sensors that are in the sums."""
    left_out: dict[int, str]
    design: SentDesign | None
    noise_w: float | None
    """That the design was made for."""
    states: list[SensorState]
    diagnosis: Diagnosis | None
    motion: Motion | None
    spectra_w: Array | None
    """(2, FFT size): of the payload, and of the silent slot."""
    recording: Recording | None
    repeated: tuple[str, ...]
    """Why each earlier attempt was bad."""
    incidents: tuple[str, ...]
    """What else the server had to deal with since the last round."""


class Telemetry(Message):
    """One sensor's energy account for one attempt at a round, and for the cycles since the last."""

    kind: Literal["telemetry"] = "telemetry"
    cycle: int
    sensor: int
    received_j: float
    """Metered behind the energy combiner."""
    harvested_j: float
    ledger_j: float
    """What it could spend in this round: the harvest and anything stored, less the circuit's share."""
    payload_j: float
    pilot_j: float
    """The common pilot, and the uplink pilots of the sounding after the payload. The ledger pays for both."""
    sync_j: float
    """Ranging bursts, and pilots from before it was powered, which no ledger pays for: mostly the set-up."""
    amplitude: float
    """1 if the payload was affordable, a little less if it was trimmed to fit, 0 if it was not sent."""
    rejected: int
    """Readings that were outside their range or domain."""
    silent_because: str | None
    frequency_offset_hz: float
    """Its carrier less the server's, before it retuned."""
    incidents: tuple[str, ...]
