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
    mse: float
    """Expected squared error of the sums of scaled readings, over the L streams together."""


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
    """The received sums of scaled readings, kept for scoring even if the round failed."""
    sum_variances: Array
    counts: Array
    scheduled: tuple[int, ...]
    heard: tuple[int, ...]
    """Those of the scheduled sensors that are in the sums."""
    left_out: dict[int, str]
    design: SentDesign | None
    repeated: tuple[str, ...]
    """Why each earlier attempt was bad."""
    incidents: tuple[str, ...]
    """What else the server had to deal with since the last round."""


class Telemetry(Message):
    """One sensor's energy account for one cycle."""

    kind: Literal["telemetry"] = "telemetry"
    cycle: int
    sensor: int
    received_j: float
    """Metered behind the energy combiner."""
    harvested_j: float
    ledger_j: float
    """What it could spend: the harvest and anything stored, less the circuit's share."""
    payload_j: float
    pilot_j: float
    """Bursts, uplink pilots and the common pilot since the last account. Not taken from the ledger."""
    amplitude: float
    """1 if the payload was affordable, a little less if it was trimmed to fit, 0 if it was not sent."""
    silent_because: str | None
    frequency_offset_hz: float
    """Its carrier less the server's, before it retuned."""
    incidents: tuple[str, ...]
