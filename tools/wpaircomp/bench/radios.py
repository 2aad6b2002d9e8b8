"""From a scenario to the radios that each node opens."""

from typing import Literal

from radio.aircomp.settings import LinkSettings
from radio.devices.device import channel_rows
from radio.devices.pluto import library
from radio.devices.pluto.levels import Direction, full_scale_dbm
from radio.errors import SettingError
from radio.units import w_to_dbm
from wpaircomp.bench.calibration_file import UNCALIBRATED, Calibration, read_calibration
from wpaircomp.errors import InputError
from wpaircomp.scenario.amplifiers import by_antenna
from wpaircomp.scenario.bench import Bench, BenchRadio
from wpaircomp.scenario.node_records import PlutoRadio
from wpaircomp.scenario.schema import Scenario
from wpaircomp.scenario.world import sensor_radio, server_radios
from wpaircomp.wording import option

_ByName = dict[str, BenchRadio]

_DIRECTIONS: tuple[Direction, ...] = ("tx", "rx")
_GAIN_STEP_DB = 0.25
_MOST_CHANNELS = 4  # an FMComms5's


Radios = tuple[list[PlutoRadio], list[PlutoRadio]]
"""The server's, in the order of its antennas, and one for each sensor."""


def require_libiio() -> None:
    try:
        library.load()
    except SettingError as error:
        raise InputError(str(error)) from None


def calibration_of(scenario: Scenario) -> Calibration:
    return read_calibration(scenario.bench.calibration) if scenario.bench.calibration else UNCALIBRATED


def power_label(scenario: Scenario) -> Literal["nominal", "calibrated"]:
    """Powers are calibrated only if every port in use on a real bench is, in both directions."""
    radios = [*scenario.bench.server, *scenario.bench.sensors]
    if scenario.radio.simulated or not radios:
        return "nominal"
    calibration = calibration_of(scenario)
    for radio in radios:
        for direction in _DIRECTIONS:
            references = calibration.references(radio.known_as, direction, scenario.radio.carrier_hz)
            if not {reference.channel for reference in references} >= set(range(radio.channels)):
                return "nominal"
    return "calibrated"


def require_transmit_flag(scenario: Scenario, transmit: bool) -> None:
    if not transmit:
        raise InputError(
            f"the {scenario.radio.backend} back end transmits on real radios. Check the attenuators, the "
            f"antennas and that you may use {scenario.radio.carrier_hz / 1e6:g} MHz, and then add "
            f"{option('--transmit')}"
        )


def plan_radios(
    scenario: Scenario, settings: LinkSettings, *, transmit: bool, virtual: dict[str, str] | None = None
) -> Radios:
    """The radios of a run. `virtual` has the URIs of virtual Plutos by name, in place of the bench's."""
    if virtual is None:
        require_transmit_flag(scenario, transmit)
    server, sensors = describe_radios(scenario, settings, transmit=True, virtual=virtual)
    check_radios(server, sensors, settings)
    return server, sensors


def check_radios(server: list[PlutoRadio], sensors: list[PlutoRadio], settings: LinkSettings) -> None:
    for radio in [*server, *sensors]:
        try:
            library.check_uri(radio.name, radio.uri)
        except SettingError as error:
            raise InputError(str(error)) from None
    for radio in server:
        check_power(radio, settings)


def check_power(radio: PlutoRadio, settings: LinkSettings) -> None:
    """A server that could not reach its peaks would clip them, so it is refused."""
    gain_db = min(radio.amplifier_gains_db, default=0.0)
    peak_dbm = w_to_dbm(settings.peak_w) - gain_db
    reach_dbm = min(float(full_scale_dbm("tx", radio.tx_references, n, 0.0)) for n in range(radio.channels))
    for limit_dbm, limit in (
        (radio.ceiling_dbm - gain_db, "bench.ceiling_dbm"),
        (reach_dbm, f"the most from {radio.name}"),
    ):
        if peak_dbm > limit_dbm + 1e-6:
            raise InputError(
                f"the server would peak at {peak_dbm:.4g} dBm (server.power_dbm plus server.headroom_db"
                f"{', less the amplifier_gain_db' * bool(gain_db)}), and {limit} is {limit_dbm:.4g} dBm",
                "lower server.power_dbm",
                ": ",
            )


def describe_radios(
    scenario: Scenario,
    settings: LinkSettings,
    *,
    transmit: bool,
    virtual: dict[str, str] | None = None,
    calibration: Calibration | None = None,
) -> Radios:
    """As `plan_radios`, but unchecked, and without `transmit` they only listen."""
    bench, carrier_hz = scenario.bench, scenario.radio.carrier_hz
    if virtual is None:
        server, sensors = _real_radios(scenario, settings)
        known = calibration or calibration_of(scenario)
        timeout_s, slack_s = bench.radio_timeout_s, 0.0
    else:
        server, sensors = _virtual_radios(scenario.bench, settings, virtual)
        known = UNCALIBRATED
        # Longer than the medium waits, so that it speaks first and names the node that hangs.
        timeout_s, slack_s = 2 * settings.timeout_s, 0.0 if scenario.radio.paced else 0.8 * settings.timeout_s

    gains_db = [radio.amplifier_gain_db for radio in by_antenna(scenario, settings.server_antennas)]
    rows = channel_rows(radio.channels for radio in server.values())
    amplifiers = {
        name: tuple(gains_db[own]) for name, own in zip(server, rows, strict=True) if bench.amplified
    }

    def describe(name: str, radio: BenchRadio) -> PlutoRadio:
        ceiling_dbm = bench.ceiling_dbm
        if name in amplifiers:  # so that no command sends more than the receivers were checked for
            ceiling_dbm = min(ceiling_dbm + min(amplifiers[name]), w_to_dbm(settings.peak_w) + _GAIN_STEP_DB)
        return PlutoRadio(
            name=name,
            **radio.model_dump(include={"uri", "serial", "channels"}),
            amplifier_gains_db=amplifiers.get(name, ()),
            guard_receivers=bench.amplified,
            known_as=radio.known_as,
            carrier_hz=carrier_hz,
            sample_rate_hz=settings.sample_rate_hz,
            reference_hz=round(radio.reference_hz or bench.reference_hz),
            transmit=transmit,
            ceiling_dbm=ceiling_dbm,
            quadrature_calibration=bench.quadrature_calibration,
            tx_references=known.references(radio.known_as, "tx", carrier_hz),
            rx_references=known.references(radio.known_as, "rx", carrier_hz),
            latency_samples=settings.timetable.delays.latency,
            timeout_s=timeout_s,
            slack_s=slack_s,
        )

    return [describe(*item) for item in server.items()], [describe(*item) for item in sensors.items()]


def _real_radios(scenario: Scenario, settings: LinkSettings) -> tuple[_ByName, _ByName]:
    sizes = scenario.bench.sizes()
    if sizes is None:
        raise InputError("the scenario names no radios under [bench]; `wpaircomp init` writes one that does")
    wanted = (settings.sensors, settings.server_antennas, settings.sensor_antennas)
    nouns = ("sensors", "server antennas", "antennas a sensor")
    for noun, has, needs in zip(nouns, sizes, wanted, strict=True):
        if has != needs:
            raise InputError(f"the bench has {has} {noun}, but the run has {needs}")
    server = {f"server radio {number}": radio for number, radio in enumerate(scenario.bench.server, 1)}
    return server, dict(zip(map(sensor_radio, settings.sensor_names), scenario.bench.sensors, strict=True))


def _virtual_radios(bench: Bench, settings: LinkSettings, uris: dict[str, str]) -> tuple[_ByName, _ByName]:
    """A virtual Pluto is on 40 MHz, unless it serves a dump, which is taken to be of the first real one."""
    if settings.sensor_antennas > _MOST_CHANNELS:
        raise InputError(f"a sensor's radio has at most {_MOST_CHANNELS} channels; lower sensors.antennas")
    sensors = dict.fromkeys(map(sensor_radio, settings.sensor_names), settings.sensor_antennas)

    def describe(channels: dict[str, int], real: list[BenchRadio], context: str | None) -> _ByName:
        dumped_hz = real[0].reference_hz if real else None
        reference_hz = 40e6 if context is None else dumped_hz
        return {
            name: BenchRadio(uri=uris[name], channels=count, reference_hz=reference_hz)
            for name, count in channels.items()
            if name in uris  # a rectenna's place has no radio
        }

    server = describe(server_radios(bench, settings.server_antennas), bench.server, bench.server_context)
    return server, describe(sensors, bench.sensors, bench.sensor_context)
