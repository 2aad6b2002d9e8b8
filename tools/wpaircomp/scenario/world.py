"""The simulated world that a scenario describes."""

import math

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.phy import ofdm
from radio.sim.channels import FadingChannels, GivenChannels, scatter_sensors
from radio.sim.motion import MAX_MOVING_GAINS
from radio.sim.profiles import BENCH_LATENCY_S, FREE_PLUTO, PLUTO_PROFILES, PROFILES, STOCK_PLUTO, Impairments
from radio.sim.world import AirFault, World
from radio.units import LIGHT_SPEED_M_PER_S, db_to_ratio, ratio_to_db, thermal_noise_w
from wpaircomp.errors import InputError
from wpaircomp.files.channels import ChannelFile
from wpaircomp.scenario.amplifiers import antenna_gains, simulated_amplifiers
from wpaircomp.scenario.bench import Bench
from wpaircomp.scenario.per_sensor import per_sensor
from wpaircomp.scenario.schema import Scenario


def with_bench_profile(scenario: Scenario) -> Scenario:
    """A scenario that names radios and no profile is rehearsed with the impairments of Plutos."""
    if not scenario.bench.server or "profile" in scenario.impairments.model_fields_set:
        return scenario
    # A profile that was not asked for must not change what real radios send.
    server = {} if scenario.channel.file else {"power_dbm": scenario.server.power_dbm}
    profile = FREE_PLUTO if scenario.link.clocks == "free" else STOCK_PLUTO
    return scenario.changed(impairments={"profile": profile}, server=server)


def has_bench_timing(scenario: Scenario) -> bool:
    """Whether its waits default to those of real radios: it runs on them, rehearses them, or models them."""
    names_radios = bool(scenario.bench.server or scenario.bench.sensors)
    return not scenario.radio.simulated or names_radios or scenario.impairments.profile in PLUTO_PROFILES


def left_to_profile(scenario: Scenario) -> set[str]:
    """The keys of [server] whose usual defaults give way to the profile's."""
    keys = {"power_dbm", "coupling_db"} if scenario.impairments.profile in PLUTO_PROFILES else set()
    return keys - scenario.server.model_fields_set


def coupling_db_of(scenario: Scenario) -> float:
    """Between the server's nearest antennas. Free space's is 20 log10(wavelength / (4 pi distance))."""
    if "coupling_db" not in left_to_profile(scenario):
        return scenario.server.coupling_db
    return min(-2 * ratio_to_db(4 * np.pi * scenario.channel.spacing_wavelengths), 0.0)


def impairments_of(scenario: Scenario) -> Impairments:
    """The profile's figures, with the scenario's own in their place."""
    changes = scenario.impairments.model_dump(exclude_unset=True, exclude={"profile"})
    if "iq_image_dbc" in changes:  # it stands for both directions, whatever the profile says of each
        changes = {"tx_image_dbc": None, "rx_image_dbc": None} | changes
    if has_bench_timing(scenario):  # this figure is also the nodes' buffering, which USB needs more of
        changes.setdefault("host_latency_s", BENCH_LATENCY_S)
    impairments = PROFILES[scenario.impairments.profile].model_copy(update=changes)
    return Impairments(**impairments.model_dump(include=scenario.radio.kind.impairments(scenario)))


def server_radios(bench: Bench, antennas: int) -> dict[str, int]:
    """Names and numbers of channels: the bench's, with at most two a radio, as on a Pluto in 2r2t."""
    boards = [radio.channels for radio in bench.server] or [antennas]
    chips = [min(2, channels - first) for channels in boards for first in range(0, channels, 2)]
    return {f"server radio {number}": channels for number, channels in enumerate(chips, 1)}


def sensor_radio(name: str) -> str:
    return f"the radio of {name}"


def build_world(
    scenario: Scenario, settings: LinkSettings, given: ChannelFile | None, faults: tuple[AirFault, ...]
) -> World:
    radio, impairments = scenario.radio, impairments_of(scenario)
    if radio.simulated and impairments.start_spread_s > settings.max_stream_offset_s:
        raise InputError(
            f"streams start up to {impairments.start_spread_s:g} s apart (impairments.start_spread_s), but "
            f"the nodes look only {settings.max_stream_offset_s:g} s for them: raise link.max_stream_offset_s"
        )
    noise_w = thermal_noise_w(radio.sample_rate_hz, radio.noise_figure_db)
    if given and given.noise_w is not None and "noise_figure_db" not in radio.model_fields_set:
        noise_w = given.noise_w / ofdm.OCCUPANCY  # a file's noise is the model's: that in the occupied band
    coupling_db = coupling_db_of(scenario)
    if given and "coupling_db" not in scenario.server.model_fields_set:
        # A file may be normalised to unit noise, and the server must still hear itself to align its array.
        coupling_db = max(coupling_db, ratio_to_db(noise_w / settings.antenna_power_w))
    timetable = settings.timetable
    payload = timetable.payload.later(-(timetable.span - 1) * timetable.length)
    coherence_cycles = scenario.channel.coherence_rounds or settings.sounding_interval
    return World(
        seed=scenario.seed,
        carrier_hz=radio.carrier_hz,
        sample_rate_hz=radio.sample_rate_hz,
        noise_w=noise_w,
        channels=_fading(scenario, settings) if given is None else _given(scenario, settings, given),
        coupling_db=coupling_db,
        coupling_by_distance="coupling_db" in left_to_profile(scenario),
        impairments=impairments,
        server_radios=server_radios(scenario.bench, settings.server_antennas),
        sensor_radios=tuple(sensor_radio(name) for name in settings.sensor_names),
        cycle_samples=settings.timetable.length,
        first_draw_cycle=settings.first_round_cycle,
        coherence_cycles=None if settings.overlap else coherence_cycles,
        amplifiers=simulated_amplifiers(scenario),
        faults=faults,
        faults_by_round=settings.sleep is not None,
        watched=(payload.start - ofdm.SYMBOL // 2, payload.end + ofdm.SYMBOL // 2),
    )


def _fading(scenario: Scenario, settings: LinkSettings) -> FadingChannels:
    channel, sensors = scenario.channel, scenario.sensors
    if sensors.positions_m is None:
        nearest_m, farthest_m = sensors.distance_m
        rng = np.random.default_rng([scenario.seed, 2])
        positions_m = scatter_sensors(settings.sensors, nearest_m, farthest_m, rng)
    else:
        listed = per_sensor("sensors.positions_m", sensors.positions_m, settings.sensor_names)
        positions_m = np.array([[*position, 0.0][:3] for position in listed])
        for name, distance_m in zip(settings.sensor_names, np.linalg.norm(positions_m, axis=1), strict=True):
            if not 0.1 <= distance_m <= 1e4:
                raise InputError(
                    f"sensors.positions_m puts {name} {distance_m:g} m from the server, which is at the "
                    "origin; the path-loss model holds from 0.1 to 10000 m"
                )
    wavelength_m = LIGHT_SPEED_M_PER_S / scenario.radio.carrier_hz
    channels = FadingChannels(
        positions_m=positions_m,
        server_antennas=settings.server_antennas,
        sensor_antennas=settings.sensor_antennas,
        wavelength_m=wavelength_m,
        spacing_m=channel.spacing_wavelengths * wavelength_m,
        path_loss_exponent=channel.path_loss_exponent,
        rician_k=db_to_ratio(channel.rician_k_db) if channel.fading == "rician" else 0.0,
        reciprocal=channel.downlink == "reciprocal",
        delay_spread_s=channel.delay_spread_s,
        doppler_hz=channel.doppler_hz,
        motion=channel.motion,
        antenna_gains=antenna_gains(scenario, settings.sensors, settings.server_antennas),
    )
    if channel.trace_interval_s:
        raise InputError("channel.trace_interval_s needs a channel file")
    if channel.doppler_hz and (gains := math.prod(channels.scatter_shape)) > MAX_MOVING_GAINS:
        raise InputError(
            f"{gains} gains would move, and the limit is {MAX_MOVING_GAINS}: use fewer antennas or sensors, "
            "or no channel.delay_spread_s"
        )
    prefix_s = ofdm.PREFIX / settings.sample_rate_hz
    if channels.delays_s[-1] > prefix_s:
        most_s = channel.delay_spread_s * prefix_s / channels.delays_s[-1]
        raise InputError(
            f"echoes would outlast the cyclic prefix: channel.delay_spread_s can be at most {most_s:.3g}"
        )
    return channels


def _given(scenario: Scenario, settings: LinkSettings, given: ChannelFile) -> GivenChannels:
    if scenario.channel.delay_spread_s or scenario.channel.doppler_hz:
        raise InputError(
            "a channel file cannot be given echoes or Doppler; for motion, set channel.trace_interval_s"
        )
    shape = (-1, *given.uplink.shape[-3:])
    uplink = given.uplink.reshape(shape)
    downlink = uplink.conj() if given.downlink is None else given.downlink.reshape(shape)
    for way, gains in (("uplink", uplink), ("downlink", downlink)):
        for name, largest in zip(settings.sensor_names, np.abs(gains).max(axis=(0, 2, 3)), strict=True):
            if not 1e-9 <= largest <= 1e4:
                raise InputError(
                    f"{scenario.channel.file}: the largest {way} gain of {name} is {largest:g}; a run takes "
                    "amplitude path gains from 1e-9 to 1e4. Scale the file with channel.mean_gain_db, or "
                    "leave out a sensor that has no path, with an index such as [0:8]"
                )
    interval_s = scenario.channel.trace_interval_s or given.trace_interval_s
    return GivenChannels(uplink=uplink, downlink=downlink, interval_s=interval_s)
