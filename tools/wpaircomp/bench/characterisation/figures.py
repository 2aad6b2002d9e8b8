"""Measurements as figures in the scenario's own units, each beside what the simulator assumes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.nodes.latency import LatencyAdvice, advise_latency
from radio.sim.profiles import FULL_GAIN_DBM, PROFILES, STOCK_PLUTO, WANDER_CARRIER_HZ
from radio.units import ratio_to_db, thermal_noise_w
from wpaircomp.bench.characterisation.long_stream import Stream
from wpaircomp.bench.characterisation.measurements import OWN_CLOCK_HZ, Measurements
from wpaircomp.bench.characterisation.mixers import Mixers
from wpaircomp.bench.characterisation.offsets import StreamOffsets
from wpaircomp.bench.characterisation.spectra import Estimate, pool
from wpaircomp.scenario.schema import Scenario
from wpaircomp.scenario.world import coupling_db_of
from wpaircomp.wording import counted

ASSUMED = PROFILES[STOCK_PLUTO]
ASSUMED_FREE = PROFILES["free-running"]
_LEVEL_DB = 3.0  # by which a level must differ from its assumption to contradict it
_FACTOR = 1.5  # likewise for any other figure
_HORIZON_S = 0.09  # about how long after its sounding a payload goes out on a bench
_HIDDEN_BY_MOTION = "it cannot be told from the channels' motion"


@dataclass(frozen=True)
class Figure:
    name: str
    unit: str
    value: float | None
    """None if it could not be measured, and `note` then says why."""
    assumed: float | None = None
    note: str = ""
    under_noise: bool = False
    """If so, `value` is the least that would have been seen."""
    at_most: bool = False
    """Whether the assumption is a limit, which a smaller value does not contradict."""

    def _amount(self, value: float) -> str:
        number = f"{value:.1f}" if self.unit.startswith("dB") else f"{float(f'{value:.3g}'):g}"
        return f"{number} {self.unit}".strip()

    @property
    def stated(self) -> str:
        if self.value is None:
            return "not measured"
        return "under " * self.under_noise + self._amount(self.value)

    @property
    def expected(self) -> str:
        if self.assumed is None:
            return ""
        if self.assumed == -math.inf or (self.assumed == 0 and not self.unit.startswith("dB")):
            return "none"
        return "up to " * self.at_most + self._amount(self.assumed)

    @property
    def contradicts(self) -> bool:
        """Past a limit, or else by 3 dB for a level and by a factor of 1.5 for anything else."""
        if self.value is None or self.assumed is None:
            return False
        if self.at_most:
            return self.value > self.assumed and not self.under_noise
        if self.unit.startswith("dB"):
            low, high = self.assumed - _LEVEL_DB, self.assumed + _LEVEL_DB
        else:
            low, high = self.assumed / _FACTOR, self.assumed * _FACTOR
        return self.value < low or (self.value > high and not self.under_noise)

    def seen(self, otherwise: float) -> float:
        """The value, if there is one that is more than a bound."""
        return otherwise if self.value is None or self.under_noise else self.value


def _figure(
    name: str,
    unit: str,
    estimates: Sequence[Estimate],
    assumed: float,
    convert: Callable[[float], float] = ratio_to_db,
) -> Figure:
    """From the mean power of the ports' estimates."""
    mean = pool(estimates)
    if not mean.resolved:
        return Figure(name, unit, convert(mean.limit), assumed, "lost in the noise", under_noise=True)
    values = [convert(estimate.value) for estimate in estimates if estimate.resolved]
    note = f"{min(values):.1f} to {max(values):.1f} over {counted(len(values), 'port')}"
    return Figure(name, unit, convert(mean.value), assumed, note if len(estimates) > 1 else "")


def figures_of(measured: Measurements, settings: LinkSettings) -> dict[str, Figure]:
    return (
        timing_figures(measured, settings)
        | _jitter(measured, settings)
        | {"crystals": _crystals(measured, settings)}
        | _wander(measured, settings)
        | {"drift": _drift(measured)}
        | _chains(measured, settings)
        | _channels(measured, settings)
    )


def timing_figures(measured: Measurements, settings: LinkSettings) -> dict[str, Figure]:
    return {
        "latency": _latency(measured, settings),
        "slips": _slips(measured.stream),
        "offset": _stream_offset(measured.offsets, settings),
    }


def _latency(measured: Measurements, settings: LinkSettings) -> Figure:
    """The shortest lead that held, with the worst stall and the span of the stream offsets added."""
    stream, delays, to_ms = measured.stream, settings.timetable.delays, 1e3 / settings.sample_rate_hz
    least_ms, stall_ms = None, 1e3 * float(stream.lateness_s.max())
    if stream.untimed:
        note = stream.untimed
    elif measured.shortest_lead_s is None:
        note = f"even {delays.latency * to_ms:.0f} ms lost samples within a second"
    else:
        lead_ms = 1e3 * measured.shortest_lead_s
        # A transmit stream that started late had that much more time in hand than another start may give.
        least_ms = lead_ms + stall_ms + 1e3 * float(np.ptp(measured.offsets.own_s))
        note = f"{lead_ms:.0f} ms held for a second, and the worst stall was {stall_ms:.0f} ms"
        if stream.losses or stream.slips:
            least_ms = max(least_ms, (delays.latency + delays.block) * to_ms)
    return Figure("Least safe host latency", "ms", least_ms, delays.latency * to_ms, note, at_most=True)


def latency_advice(
    measured: Measurements, figures: dict[str, Figure], settings: LinkSettings
) -> LatencyAdvice | None:
    """If the bench's own latency is too short."""
    if not (latency := figures["latency"]).contradicts:
        return None
    return advise_latency(settings, float(measured.stream.lateness_s.max()), latency.seen(0.0) / 1e3)


def _slips(stream: Stream) -> Figure:
    reports = f"with {counted(stream.losses, 'report')} of lost samples from the radios"
    if stream.slips and not stream.losses:
        reports = "no radio reported a loss, so their status bits cannot be trusted"
    name = f"Slips of the streams in {stream.duration_s:.0f} s"
    return Figure(name, "", stream.slips or stream.losses, 0, reports, at_most=True)


def _stream_offset(offsets: StreamOffsets, settings: LinkSettings) -> Figure:
    own_ms, between_ms = (1e3 * np.abs(part) for part in (offsets.own_s, offsets.between_s))
    return Figure(
        "Offset between a node's streams",
        "ms",
        float(own_ms.max()),
        1e3 * settings.max_stream_offset_s,
        f"the largest; {own_ms.mean():.2f} on average, and up to {between_ms.max():.2f} between nodes",
        at_most=True,
    )


def _jitter(measured: Measurements, settings: LinkSettings) -> dict[str, Figure]:
    """A link shows that of two synthesizers, which are taken to be alike."""
    jitter = _figure(
        "Phase jitter of a synthesizer",
        "deg",
        [measured.jitter.variance_rad2],
        ASSUMED.phase_jitter_deg,
        lambda variance: math.degrees(math.sqrt(variance / 2)),
    )
    corner = Figure(
        "Bandwidth of the jitter", "kHz", None, ASSUMED.jitter_bandwidth_hz / 1e3, "no jitter was seen"
    )
    if not jitter.under_noise:
        note = "at an end of the range that can be seen" if measured.jitter.at_edge else ""
        corner = replace(corner, value=measured.jitter.corner * settings.sample_rate_hz / 1e3, note=note)
    return {"jitter": jitter, "jitter_bandwidth": corner}


def _crystals(measured: Measurements, settings: LinkSettings) -> Figure:
    ppm = 1e6 * measured.clocks_hz / settings.carrier_hz
    span_ppm = float(np.ptp(np.r_[0, ppm]))
    note = f"sensors at {', '.join(f'{value:+.2f}' for value in ppm)} from the server"
    if shared := not measured.own_clocks:
        span_ppm, note = 2e6 * OWN_CLOCK_HZ / settings.carrier_hz, "one clock, as far as can be seen"
    name, tolerance_ppm = "Span of the crystals' offsets", 1e6 * settings.crystal_tolerance
    return Figure(name, "ppm", span_ppm, tolerance_ppm, note, under_noise=shared, at_most=True)


def _wander(measured: Measurements, settings: LinkSettings) -> dict[str, Figure]:
    """Of one oscillator at the reference carrier, from that of a pair at the bench's."""
    clocks = ASSUMED_FREE if settings.crystal_tolerance else ASSUMED
    pair = 2 * (settings.carrier_hz / WANDER_CARRIER_HZ) ** 2
    of_phase, of_frequency = measured.wander.phase_rad2_per_s, measured.wander.frequency_hz2_per_s
    phase = _figure(
        "Phase wander at 915 MHz", "rad^2/s", [of_phase.over(pair)], clocks.phase_wander_rad2_per_s, float
    )
    frequency = _figure(
        "Frequency wander at 915 MHz",
        "Hz^2/s",
        [of_frequency.over(pair)],
        clocks.frequency_wander_hz2_per_s,
        float,
    )
    if measured.moving and measured.own_clocks:
        phase, frequency = (replace(walk, note="with what motion adds") for walk in (phase, frequency))
    elif measured.moving:
        phase, frequency = (replace(walk, value=None, note=_HIDDEN_BY_MOTION) for walk in (phase, frequency))
    return {"phase_wander": phase, "frequency_wander": frequency}


def _drift(measured: Measurements) -> Figure:
    log = measured.stream.log
    name, limit = "Span of the radios' phase drifts", 2 * ASSUMED.phase_drift_deg_per_s
    if measured.moving or log.radios_on_one_clock < 2:
        note = _HIDDEN_BY_MOTION if measured.moving else "no two radios share a clock"
        return Figure(name, "deg/s", None, limit, note, at_most=True)
    note = f"over {counted(log.radios_on_one_clock, 'radio')} on one clock"
    return Figure(name, "deg/s", log.drift_span_deg_per_s, limit, note, at_most=True)


def _leakage(mixers: Mixers) -> Figure:
    leakage = Figure("Transmit carrier leakage", "dBFS", None, ASSUMED.dc_offset_dbfs)
    if mixers.leakage:
        leakage = _figure(leakage.name, leakage.unit, mixers.leakage, ASSUMED.dc_offset_dbfs)
    if mixers.inseparable:
        unknown = f"too few sensors to tell apart the ports of {', '.join(mixers.inseparable)}"
        leakage = replace(leakage, note="; ".join(filter(None, [leakage.note, unknown])))
    return leakage


def _chains(measured: Measurements, settings: LinkSettings) -> dict[str, Figure]:
    mixers, noise, rate_hz = measured.mixers, measured.noise, settings.sample_rate_hz
    return {
        "leakage": _leakage(mixers),
        "rx_dc": _figure("Receive DC offset", "dBFS", noise.dc, ASSUMED.dc_offset_dbfs),
        "tx_image": _figure("Transmit image", "dBc", mixers.tx_image, ASSUMED.image_dbc(transmit=True)),
        "rx_image": _figure("Receive image", "dBc", mixers.rx_image, ASSUMED.image_dbc(transmit=False)),
        "noise_figure": _figure(
            "Noise figure at high gain",
            "dB",
            [power.over(thermal_noise_w(rate_hz, 0.0)) for power in noise.thermal_w],
            Scenario().radio.noise_figure_db,
        ),
        "rx_floor": _figure("Receiver floor", "dBFS", noise.floor, ASSUMED.rx_floor_dbfs),
        "tx_noise": _figure(
            "Transmit noise at full gain",
            "dBm/Hz",
            [measured.tx_noise.over(rate_hz)],
            ASSUMED.tx_noise_dbm_per_hz,
            lambda density: ratio_to_db(density) + FULL_GAIN_DBM,
        ),
        "droop": Figure("Loss at the band's edges", "dB", -ratio_to_db(float(np.mean(mixers.edge_gains)))),
    }


def _channels(measured: Measurements, settings: LinkSettings) -> dict[str, Figure]:
    antennas, log = settings.server_antennas, measured.stream.log
    coupling = measured.links.gain[:antennas, :antennas]
    apart = np.maximum(np.abs(np.subtract.outer(range(antennas), range(antennas))), 1)
    nearest_db = coupling_db_of(Scenario.model_validate({"impairments": {"profile": STOCK_PLUTO}}))
    figures = {
        "coupling": Figure(
            "Coupling within the server",
            "dB",
            ratio_to_db(float(coupling.mean())),
            nearest_db + ratio_to_db(float(np.mean(apart**-2.0))),
            f"the mean; the strongest is {ratio_to_db(coupling.max()):.1f}",
        )
    }
    for way, powers in zip(("uplink", "downlink"), np.mean(np.abs(log.trace) ** 2, axis=0), strict=True):
        each = ", ".join(f"{ratio_to_db(sensor.mean()):.1f}" for sensor in powers)
        figures[way] = Figure(
            f"Path gain, {way}", "dB", ratio_to_db(powers.mean()), note=f"by sensor: {each}"
        )
    return figures | _motion(measured)


def _motion(measured: Measurements) -> dict[str, Figure]:
    def change(lag_s: float, level: float, assumed: float | None) -> Figure:
        still = bool(level <= measured.change_limit)
        name = f"Change of the channels in {lag_s:.3g} s"
        level_db = ratio_to_db(max(level, measured.change_limit))
        return Figure(name, "dB", level_db, assumed, "too little to see" * still, still, at_most=True)

    lags_s, levels = measured.stream.log.changes()
    # At about a link's horizon, or later if it shows only then.
    shown = np.flatnonzero((lags_s >= _HORIZON_S) & (levels > measured.change_limit))
    fallback = np.argmax(levels) if measured.moving else -1
    first = shown[0] if len(shown) else fallback
    figures = {"motion": change(lags_s[first], levels[first], -math.inf)}
    lags_s, levels = measured.stream.log.changes(slow=True)
    if len(lags_s):
        figures["slow_motion"] = change(lags_s[-1], levels[-1], None)
    return figures


def describe(figures: dict[str, Figure], origin: str) -> list[str]:
    """A table, and then the contradictions. `origin` says what the figures are of."""
    rows = [("", "Found", "Assumed", "")] + [(f.name, f.stated, f.expected, f.note) for f in figures.values()]
    widths = [max(len(row[n]) for row in rows) for n in range(3)] + [0]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    against = [
        f"  {f.name}: {f.stated}, where we assume {f.expected}." for f in figures.values() if f.contradicts
    ]
    conclusion = (
        "These figures contradict our assumptions:" if against else "No figure contradicts our assumptions."
    )
    return [origin, "", *table, "", conclusion, *against]
