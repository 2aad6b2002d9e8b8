"""Which radio to open, and how to set it up."""

from radio.wire import Record


class Reference(Record):
    """At this gain, a sample of modulus 1 is this power at the port. Channels count from 0."""

    channel: int
    gain_db: float
    full_scale_dbm: float


class PlutoSettings(Record):
    name: str
    uri: str
    serial: str | None = None
    channels: int = 1
    carrier_hz: float
    sample_rate_hz: float
    reference_hz: int = 40_000_000
    """The frequency of this radio's own clock source."""

    transmit: bool = False
    """Without it the transmit synthesizer stays powered down."""
    ceiling_dbm: float
    """No sample stands for more than this at any port."""
    quadrature_calibration: bool = False
    """Whether the chip may calibrate its transmitter once, which radiates at a level of its own choosing."""
    tx_references: tuple[Reference, ...] = ()
    rx_references: tuple[Reference, ...] = ()
    amplifier_gains_db: tuple[float, ...] = ()
    """After each transmit port, if any. The ceiling and all transmit levels are then at their outputs."""
    guard_receivers: bool = False
    """Whether a level that could harm a receiver is an error."""

    latency_samples: int
    """How far the transmit stream runs ahead, and so what the radio's own queues must hold."""
    timeout_s: float = 5.0
    slack_s: float = 0.0
    """Above zero only for a virtual radio whose time waits for its host."""
