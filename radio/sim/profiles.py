"""What is wrong with the simulated radios. docs/simulation.md says which figures are assumptions."""

import math

from pydantic import Field

from radio.wire import Record

STOCK_PLUTO, FREE_PLUTO = "stock-pluto", "free-pluto"
PLUTO_PROFILES = (STOCK_PLUTO, FREE_PLUTO)
"""Plutos on a shared clock, and on their own crystals."""
BENCH_LATENCY_S = 0.06
"""The host latency that the nodes allow real radios."""
WANDER_CARRIER_HZ = 915e6
"""The carrier at which the wander of an oscillator is given."""
FULL_GAIN_DBM = 6.0
"""A Pluto's transmit full scale with no attenuation, where `tx_noise_dbm_per_hz` holds."""


class Impairments(Record):
    """The defaults are perfect radios. Thermal noise is set apart, and is always there."""

    start_spread_s: float = Field(default=0.0, ge=0, le=0.1)
    """Nodes start within this of each other, and so do the streams of one node."""
    chain_phase_deg: float = Field(default=0.0, ge=0, le=180)
    """Each chain's phase is uniform within plus or minus this, and is drawn anew when its gain is set."""
    chain_gain_db: float = Field(default=0.0, ge=0, le=20)
    converter_bits: int = Field(default=0, ge=0, le=24)
    """Zero means no rounding and no clipping."""
    dc_offset_dbfs: float = Field(default=-math.inf, le=0)
    iq_image_dbc: float = Field(default=-math.inf, le=0)
    tx_image_dbc: float | None = Field(default=None, le=0)
    rx_image_dbc: float | None = Field(default=None, le=0)
    """Each takes the place of `iq_image_dbc` in its direction."""
    uncalibrated_db: float = Field(default=0.0, ge=0, le=40)
    """How much worse a virtual Pluto's leakage and transmit image are until it calibrates at its carrier."""
    phase_jitter_deg: float = Field(default=0.0, ge=0, le=180)
    """Rms, of each synthesizer. A radio has one for its transmitters and one for its receivers."""
    jitter_bandwidth_hz: float = Field(default=10e3, gt=0, allow_inf_nan=False)
    phase_drift_deg_per_s: float = Field(default=0.0, ge=0, le=1e5)
    """Each radio drifts steadily, at a rate uniform within plus or minus this."""
    host_latency_s: float = Field(default=0.0, ge=0, le=0.5)
    """From a received sample to the first sent sample that can depend on it."""
    crystal_ppm: float = Field(default=0.0, ge=0, le=100)
    """Each node's crystal is off by up to this, on its carrier and its sample clock alike."""
    phase_wander_rad2_per_s: float = Field(default=0.0, ge=0, le=1e3)
    frequency_wander_hz2_per_s: float = Field(default=0.0, ge=0, le=1e6)
    """Random walks of each node's oscillator at 915 MHz. Their variances grow with the carrier squared."""
    frequency_ramp_hz_per_s: float = Field(default=0.0, ge=0, le=1e3)
    """Each node's carrier also moves steadily, at a rate uniform within plus or minus this at 915 MHz."""
    tx_noise_dbm_per_hz: float = Field(default=-math.inf, le=-60)
    """White, at each port of a transmitter at full gain. It follows the gain, dB for dB."""
    rx_floor_dbfs: float = Field(default=-math.inf, le=0)
    """White noise over the sample rate that no receive gain changes, besides the thermal noise."""
    filters: bool = False
    """The chip's analog filters, and the driver's FIR on a radio that does not apply one itself."""
    usb_bytes_per_s: float = Field(default=math.inf, ge=1e5)
    """What a virtual Pluto's link to its host carries, in both directions together."""

    def image_dbc(self, transmit: bool) -> float:
        own_dbc = self.tx_image_dbc if transmit else self.rx_image_dbc
        return self.iq_image_dbc if own_dbc is None else own_dbc


PROFILES = {
    "ideal": Impairments(),
    "shared-clock": Impairments(
        start_spread_s=2e-3,
        chain_phase_deg=180.0,
        chain_gain_db=1.0,
        converter_bits=12,
        dc_offset_dbfs=-45.0,
        iq_image_dbc=-50.0,
        phase_jitter_deg=0.3,
        phase_drift_deg_per_s=1.0,
        host_latency_s=20e-3,
    ),
}
_OWN_CRYSTALS = {
    "crystal_ppm": 25.0,
    "phase_wander_rad2_per_s": 0.01,
    "frequency_wander_hz2_per_s": 4.0,
    "frequency_ramp_hz_per_s": 6.5,
}
PROFILES["free-running"] = PROFILES["shared-clock"].model_copy(update=_OWN_CRYSTALS)
PROFILES[STOCK_PLUTO] = PROFILES["shared-clock"].model_copy(
    update={
        "iq_image_dbc": -45.0,
        "rx_image_dbc": -28.0,
        "uncalibrated_db": 10.0,
        "phase_jitter_deg": 0.34,
        "jitter_bandwidth_hz": 50e3,
        "host_latency_s": BENCH_LATENCY_S,
        # From Analog Devices' page on the Pluto's receiver sensitivity, and assumed to hold at full gain.
        "tx_noise_dbm_per_hz": -157.0,
        "rx_floor_dbfs": -70.0,
        "filters": True,
    }
)
PROFILES[FREE_PLUTO] = PROFILES[STOCK_PLUTO].model_copy(update=_OWN_CRYSTALS)
