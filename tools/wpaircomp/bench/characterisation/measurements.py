"""The measurements in their order. They see only samples, the radios' reports of losses, and the clock."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from radio.aircomp.settings import LinkSettings
from wpaircomp.bench import tones
from wpaircomp.bench.characterisation import long_stream, spectra, stability
from wpaircomp.bench.characterisation.mixers import Mixers, measure_mixers
from wpaircomp.bench.characterisation.noise import (
    ReceiverNoise,
    measure_receiver_noise,
    measure_transmitter_noise,
)
from wpaircomp.bench.characterisation.offsets import (
    STARTS,
    StreamOffsets,
    clock_offsets_hz,
    measure_stream_offsets,
)
from wpaircomp.bench.characterisation.sounding import PERIOD
from wpaircomp.bench.characterisation.surveyed_rig import SurveyedRig, survey_rig
from wpaircomp.bench.power_up import power_up
from wpaircomp.bench.radios import check_radios, require_libiio, require_transmit_flag
from wpaircomp.bench.rig import Rig, bench_radios, open_rig
from wpaircomp.errors import InputError, RunError
from wpaircomp.scenario.amplifiers import peak_within_eirp_w
from wpaircomp.scenario.experiment import Experiment

Say = Callable[[str], None]

MAX_PORTS = 32  # they share the sounding's subcarriers, and each needs a few dozen
DURATIONS_S = (1.0, 86_400.0)
OWN_CLOCK_HZ = 20.0  # more than a sensor that is carried about would show
_LEAST_CHANGE = 10**-4.5  # -45 dB, under which a change of the channels would not limit a link
_SHORTEST_STREAM = 100 * PERIOD  # samples, for enough snapshots to fit the wander to


@dataclass(frozen=True)
class Measurements:
    virtual: bool
    """Whether any radio calls itself virtual, as one may that is reached by its address."""
    links: tones.Survey
    clocks_hz: np.ndarray
    """Each sensor's carrier, from the server's."""
    own_clocks: bool
    free: bool
    """Whether the sensors were tracked as having clocks of their own."""
    offsets: StreamOffsets
    noise: ReceiverNoise
    tx_noise: spectra.Estimate
    mixers: Mixers
    phase_spectrum: np.ndarray
    jitter: spectra.Jitter
    stream: long_stream.Stream
    wander: stability.Wander
    shortest_lead_s: float | None

    @property
    def change_limit(self) -> float:
        """Under this, a change of the channels cannot be told from noise."""
        return max(3 * self.stream.log.noise, _LEAST_CHANGE)

    @property
    def moving(self) -> bool:
        return bool(self.stream.log.change.means.max() > self.change_limit)


def check_bench(experiment: Experiment, transmit: bool, duration_s: float) -> None:
    """Whatever can be refused before a radio is opened."""
    scenario, settings = experiment.scenario, experiment.settings
    if not DURATIONS_S[0] <= duration_s <= DURATIONS_S[1]:
        raise InputError(f"--duration must be from {DURATIONS_S[0]:g} to {DURATIONS_S[1]:g} seconds")
    if duration_s * settings.sample_rate_hz < _SHORTEST_STREAM:
        least_s = _SHORTEST_STREAM / settings.sample_rate_hz
        raise InputError(f"at this sample rate, --duration must be at least {least_s:.3g} seconds")
    if not scenario.radio.kind.has_driver:
        raise InputError(
            'the bench file needs backend = "pluto" under [radio]; to rehearse, add --backend virtual-pluto'
        )
    ports = settings.server_antennas + settings.sensors * settings.sensor_antennas
    if ports > MAX_PORTS:
        raise InputError(f"the bench has {ports} ports, and at most {MAX_PORTS} can be measured at once")
    if not scenario.radio.simulated:
        require_transmit_flag(scenario, transmit)
    require_libiio()


def characterise(experiment: Experiment, transmit: bool, duration_s: float, say: Say) -> Measurements:
    """Open the bench's radios, or virtual ones, and measure them. `say` is told of each step."""
    check_bench(experiment, transmit, duration_s)
    with bench_radios(experiment, transmit) as (server, sensors):
        check_radios(server, sensors, experiment.settings)
        with open_rig([*server, *sensors], experiment.settings) as rig:
            if experiment.scenario.bench.amplified:
                power_up(rig, experiment.settings)
            peak_w = peak_within_eirp_w(experiment.scenario, experiment.settings)
            return measure(rig, experiment.settings.model_copy(update={"peak_w": peak_w}), duration_s, say)


def measure(rig: Rig, settings: LinkSettings, duration_s: float, say: Say) -> Measurements:
    say("Sounding every link")
    bench = survey_rig(rig, settings)
    say(f"Starting the streams {STARTS} times")
    offsets_hz = clock_offsets_hz(bench)
    _require_one_server_clock(bench, offsets_hz)
    offsets = measure_stream_offsets(bench, offsets_hz)
    bench = _survey_again_if_cut_short(bench, settings, offsets)
    say("Measuring noise")
    noise, tx_noise = measure_receiver_noise(bench), measure_transmitter_noise(bench)
    say("Measuring each radio's jitter, image and leakage")
    mixers = measure_mixers(bench, offsets_hz)
    phase_spectrum = np.mean(mixers.phase_spectra, axis=0)
    clocks_hz = offsets_hz[settings.server_antennas :: settings.sensor_antennas]
    own_clocks = bool(np.abs(clocks_hz).max() > OWN_CLOCK_HZ)
    free = bool(settings.crystal_tolerance) or own_clocks
    stream = _run_long_stream(bench, free, duration_s, say)
    lead_s = None
    if not stream.untimed:
        say("Trying shorter host latencies")
        lead_s = long_stream.shortest_lead_s(bench, stream.offsets_hz)
    return Measurements(
        virtual=any(device.identity["kind"] == "virtual" for device in rig.devices.values()),
        links=bench.links,
        clocks_hz=clocks_hz,
        own_clocks=own_clocks,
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


def _require_one_server_clock(bench: SurveyedRig, offsets_hz: np.ndarray) -> None:
    for port, offset_hz in zip(bench.rig.ports, offsets_hz[bench.server], strict=False):
        if abs(offset_hz) > OWN_CLOCK_HZ:
            raise RunError(
                f"{port.radio} is {offset_hz:+.0f} Hz from the server's first radio: feed both from one clock"
            )


def _survey_again_if_cut_short(
    bench: SurveyedRig, settings: LinkSettings, offsets: StreamOffsets
) -> SurveyedRig:
    """Streams that start further apart than the rig allowed for have cut the survey's tones short."""
    rig = bench.rig
    furthest = float(np.abs(np.r_[offsets.own_s, offsets.between_s]).max()) * rig.rate_hz
    if furthest <= rig.margin:
        return bench
    rig.margin = round(1.5 * furthest)  # a later start may be further off than any so far
    return survey_rig(rig, settings)


def _run_long_stream(bench: SurveyedRig, free: bool, duration_s: float, say: Say) -> long_stream.Stream:
    steered_hz = clock_offsets_hz(bench) if free else None  # measured again: crystals move as they warm
    say(f"Streaming for {duration_s:g} s")
    told = 0

    def in_tenths(share: float) -> None:
        nonlocal told
        if duration_s >= 10 and int(10 * share) > told:
            told = int(10 * share)
            say(f"  {share * duration_s:.0f} s")

    stream = long_stream.Stream(bench, steered_hz).run(duration_s, progress=in_tenths)
    if not stream.log.trace:
        raise RunError(
            "the stream never ran unbroken for long enough to follow the links: "
            "`wpaircomp doctor --transmit` looks for settings that hold"
        )
    return stream
