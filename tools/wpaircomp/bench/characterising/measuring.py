"""The measurements in their order. They see only samples, the radios' reports of losses, and the clock."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from radio.nodes.settings import LinkSettings
from radio.units import w_to_dbm
from wpaircomp.bench import tones
from wpaircomp.bench.characterising import captures, long_stream, spectra, stability
from wpaircomp.bench.characterising.sounding import PERIOD
from wpaircomp.bench.radios import check_address, check_power, require_leave, require_libiio
from wpaircomp.bench.rig import Rig, bench_radios, open_rig
from wpaircomp.errors import InputError, RunError
from wpaircomp.scenario.experiment import Experiment

MAX_PORTS = 32
DURATIONS_S = (1.0, 86_400.0)
OWN_CLOCK_HZ = 20.0  # more than a sensor that is carried about would show
_LEAST_CHANGE = 10**-4.5


@dataclass(frozen=True)
class Measurements:
    virtual: bool
    """Whether any radio calls itself virtual, as one may that is reached by its address."""
    links: tones.Survey
    clocks_hz: np.ndarray
    """Each sensor's carrier, from the server's."""
    free: bool
    """Whether the sensors were tracked as having clocks of their own."""
    offsets: captures.StreamOffsets
    noise: captures.ReceiverNoise
    tx_noise: spectra.Estimate
    mixers: captures.Mixers
    phase_spectrum: np.ndarray
    jitter: spectra.Jitter
    stream: long_stream.Stream
    wander: stability.Wander
    shortest_lead_s: float | None

    @property
    def own_clocks(self) -> bool:
        return _own_clocks(self.clocks_hz)

    @property
    def change_limit(self) -> float:
        """Under this, a change of the channels cannot be told from noise."""
        return max(3 * self.stream.log.noise, _LEAST_CHANGE)

    @property
    def moving(self) -> bool:
        return bool(self.stream.log.change.means.max() > self.change_limit)


def _own_clocks(offsets_hz: np.ndarray) -> bool:
    return bool(np.abs(offsets_hz).max() > OWN_CLOCK_HZ)


def check_bench(experiment: Experiment, transmit: bool, duration_s: float) -> None:
    """Whatever can be refused before a radio is opened."""
    scenario, settings = experiment.scenario, experiment.settings
    if not DURATIONS_S[0] <= duration_s <= DURATIONS_S[1]:
        raise InputError(f"--duration must be from {DURATIONS_S[0]:g} to {DURATIONS_S[1]:g} seconds")
    if duration_s * settings.sample_rate_hz < 100 * PERIOD:
        least_s = 100 * PERIOD / settings.sample_rate_hz
        raise InputError(f"at this sample rate, --duration must be at least {least_s:.3g} seconds")
    if scenario.radio.backend == "loopback":
        raise InputError(
            'the bench file needs backend = "pluto" under [radio]; to rehearse, add --backend virtual-pluto'
        )
    ports = settings.server_antennas + settings.sensors * settings.sensor_antennas
    if ports > MAX_PORTS:
        raise InputError(f"the bench has {ports} ports, and at most {MAX_PORTS} can be measured at once")
    if not scenario.radio.simulated:
        require_leave(scenario, transmit)
    require_libiio()


def characterise(
    experiment: Experiment, transmit: bool, duration_s: float, say: Callable[[str], None] = lambda text: None
) -> Measurements:
    """Open the bench's radios, or virtual ones, and measure them. `say` is told of each step."""
    check_bench(experiment, transmit, duration_s)
    with bench_radios(experiment, transmit) as (server, sensors):
        for radio in [*server, *sensors]:
            check_address(radio)
        for radio in server:
            check_power(radio, experiment.settings)
        with open_rig([*server, *sensors], experiment.settings) as rig:
            return measure(rig, experiment.settings, duration_s, say)


def measure(rig: Rig, settings: LinkSettings, duration_s: float, say: Callable[[str], None]) -> Measurements:
    say("Sounding every link")
    setup = _survey(rig, settings)
    say(f"Starting the streams {captures.STARTS} times")
    offsets_hz = captures.clock_offsets_hz(setup)
    for port, offset_hz in zip(rig.ports, offsets_hz[setup.server], strict=False):
        if abs(offset_hz) > OWN_CLOCK_HZ:
            raise RunError(
                f"{port.radio} is {offset_hz:+.0f} Hz from the server's first radio: feed both from one clock"
            )
    offsets = captures.stream_offsets(setup, offsets_hz)
    furthest = float(np.abs(np.r_[offsets.own_s, offsets.between_s]).max()) * rig.rate_hz
    if furthest > rig.margin:  # the tones were cut short
        rig.margin = round(1.5 * furthest)
        setup = _survey(rig, settings)
    say("Measuring noise")
    noise, tx_noise = captures.receiver_noise(setup), captures.transmitter_noise(setup)
    say("Measuring each radio's jitter, image and leakage")
    mixers = captures.mixers(setup, offsets_hz)
    phase_spectrum = np.mean(mixers.phase_spectra, axis=0)

    clocks_hz = offsets_hz[settings.server_antennas :: settings.sensor_antennas]
    free = bool(settings.crystal_tolerance) or _own_clocks(clocks_hz)
    steered_hz = captures.clock_offsets_hz(setup) if free else None  # crystals move as they warm
    say(f"Streaming for {duration_s:g} s")
    stream = long_stream.Stream(setup, steered_hz).run(duration_s, progress=_in_tenths(duration_s, say))
    if not stream.log.trace:
        raise RunError(
            "the stream never ran unbroken for long enough to follow the links: raise "
            "impairments.host_latency_s or lower radio.sample_rate_hz"
        )
    lead_s = None
    if not stream.untimed:
        say("Trying shorter host latencies")
        lead_s = long_stream.shortest_lead_s(setup, stream.offsets_hz)
    return Measurements(
        virtual=any(device.identity["model"].startswith("Virtual") for device in rig.devices.values()),
        links=setup.links,
        clocks_hz=clocks_hz,
        free=free,
        offsets=offsets,
        noise=noise,
        tx_noise=tx_noise,
        mixers=mixers,
        phase_spectrum=phase_spectrum,
        jitter=spectra.fit_jitter(phase_spectrum),
        stream=stream,
        wander=stability.fit_wander(stream.log.curvature, stream.log.step_s, PERIOD / rig.rate_hz),
        shortest_lead_s=lead_s,
    )


def _survey(rig: Rig, settings: LinkSettings) -> captures.Setup:
    links = captures.despite_losses(lambda: tones.survey(rig, settings.antenna_power_w))
    setup = captures.Setup(rig, settings.server_antennas, w_to_dbm(settings.peak_w), links)
    if links.clipped.any():
        port = rig.ports[int(links.clipped.any(axis=0).argmax())]
        raise RunError(
            f"{port} clips at its lowest gain. Add attenuators or distance at once: a receiver is damaged "
            "above +2.5 dBm"
        )
    needed = np.zeros_like(links.heard)
    needed[setup.server] = needed[:, setup.server] = True
    for sender, listener in np.argwhere(needed & ~links.heard):
        rows = rig.rows[rig.ports[listener].radio]
        if not links.heard[sender, rows].any():
            raise RunError(
                f"{rig.ports[listener].radio} does not hear {rig.ports[sender]}: check the antennas and "
                "link.max_stream_offset_s with `wpaircomp doctor --transmit`"
            )
    return setup


def _in_tenths(duration_s: float, say: Callable[[str], None]) -> Callable[[float], None]:
    told = 0

    def progress(share: float) -> None:
        nonlocal told
        if duration_s >= 10 and int(10 * share) > told:
            told = int(10 * share)
            say(f"  {share * duration_s:.0f} s")

    return progress
