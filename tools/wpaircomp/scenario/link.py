"""The part of a scenario that the server and the sensors are told."""

import math
from typing import Any

import numpy as np

import optimizer
from optimizer.solving import SCHEME_NAMES
from radio.aircomp.settings import MAX_CYCLE_SAMPLES, LinkSettings
from radio.units import db_to_ratio, dbm_to_w
from wpaircomp.errors import InputError
from wpaircomp.files.channels import ChannelFile
from wpaircomp.record.notice import Notice
from wpaircomp.scenario.harvester import harvester_of
from wpaircomp.scenario.overlap import rounds_overlap
from wpaircomp.scenario.payload_room import PayloadRoom
from wpaircomp.scenario.per_sensor import per_sensor
from wpaircomp.scenario.schema import Scenario
from wpaircomp.scenario.schemes import names_code
from wpaircomp.scenario.sleep import DEFAULT_PEAK_DBM, sleep_of
from wpaircomp.scenario.world import has_bench_timing, impairments_of, left_to_profile
from wpaircomp.wording import check_choice, counted, option

MAX_RECORDED_SAMPLES = 2**22
"""In one round, over all its payloads and the server's antennas: they travel in one message."""

_BENCH_POWER_DBM = -6.0  # with the usual headroom, its peaks are within the reach of a Pluto
_MOST_OFFSET = 0.15  # of the sample rate; further off, too little of a beacon passes the filters
_AS_THEY_ARE = (
    *(
        "scheme",
        "precoding",
        "streams",
        "packing",
        "payload_symbols",
        "sounding_interval",
        "repeats",
        "passes",
    ),
    *("group_size", "timeout_s", "prediction", "refit", "calibration", "timing_advance", "phase_correction"),
    "energy_beams",
)
"""Keys of [link] that the nodes get under the same names. One that either side lacks is an error."""
_POWER_TRANSFER_KEYS = (
    ("sensors", "efficiency"),
    ("sensors", "circuit_power_w"),
    ("sensors", "peak_power_dbm"),
    ("sensors", "storage_j"),
    ("server", "antenna_limit_dbm"),
    ("harvester", "file"),
    ("harvester", "model"),
    ("link", "energy_symbols"),
    ("link", "energy_beams"),
)


def link_settings(
    scenario: Scenario,
    given: ChannelFile | None,
    names: tuple[str, ...],
    antennas: int,
    sensor_antennas: int,
    rounds: int | None,
    values: int,
    room: PayloadRoom,
    notes: list[Notice],
) -> LinkSettings:
    link, radio = scenario.link, scenario.radio
    sleep = sleep_of(scenario, names, notes)
    _check_batteries(scenario)
    _check_scheme(scenario)
    if link.streams > min(antennas, sensor_antennas):
        raise InputError(
            f"{link.streams} streams need at least {link.streams} antennas at the server and at each sensor, "
            f"which have {antennas} and {sensor_antennas}"
        )
    if link.quorum and link.quorum > len(names):
        raise InputError(
            f"link.quorum is {link.quorum}, but the link has only {counted(len(names), 'sensor')}"
        )
    late = {fault.node for fault in scenario.faults if fault.kind == "late-join"}
    settings = LinkSettings(
        sensor_names=names,
        server_antennas=antennas,
        sensor_antennas=sensor_antennas,
        carrier_hz=radio.carrier_hz,
        sample_rate_hz=radio.sample_rate_hz,
        crystal_tolerance=_crystal_tolerance(scenario),
        rounds=rounds,
        record=radio.record,
        quorum=link.quorum or max(len(names) - len(late), 1),
        max_nmse=db_to_ratio(link.max_nmse_db),
        values=values,
        spreading=True,
        marks=room.marks,
        widths=room.widths,
        probes=room.probes_beside(values),
        stop_nmse=None if link.stop_nmse_db is None else db_to_ratio(link.stop_nmse_db),
        overlap=rounds_overlap(scenario, given, rounds),
        least_interval_s=link.round_interval_s or 0.0,
        **_waits(scenario),
        **_server_powers(scenario, given, antennas),
        **_sensor_energy(scenario, given, names),
        harvester=None if sleep else harvester_of(scenario, notes),
        sleep=sleep,
        reserve=link.energy_reserve,
        target_nmse=None if link.target_nmse_db is None else db_to_ratio(link.target_nmse_db),
        **{name: getattr(link, name) for name in _AS_THEY_ARE},
    )
    _check_sizes(settings)
    _check_storage(settings)
    return settings


def _waits(scenario: Scenario) -> dict[str, Any]:
    """The air time left for the hosts. Unless it is set, it is longer wherever air time cannot wait."""
    link, radio = scenario.link, scenario.radio
    real_time = has_bench_timing(scenario) or radio.paced
    over_usb = has_bench_timing(scenario) or (radio.paced and radio.kind.has_driver)
    return {
        "host_latency_s": impairments_of(scenario).host_latency_s,
        "over_usb": over_usb,
        "control_time_s": (20e-3 if real_time else 2e-3)
        if link.control_time_s is None
        else link.control_time_s,
        "max_stream_offset_s": link.max_stream_offset_s or (20e-3 if over_usb else 4e-3),
        "solve_time_s": (0.1 if real_time else 20e-3) if link.solve_time_s is None else link.solve_time_s,
    }


def _server_powers(scenario: Scenario, given: ChannelFile | None, antennas: int) -> dict[str, Any]:
    server = scenario.server
    power_dbm = _BENCH_POWER_DBM if "power_dbm" in left_to_profile(scenario) else server.power_dbm
    power_w = dbm_to_w(power_dbm) * antennas
    if given and given.power_w is not None and "power_dbm" not in server.model_fields_set:
        power_w = given.power_w
    peak_w = power_w / antennas * db_to_ratio(server.headroom_db)
    # Half of full scale is about the most that the shaped energy waveforms can deliver without clipping.
    antenna_limit_w = peak_w / 2
    if server.antenna_limit_dbm is not None:
        antenna_limit_w = min(antenna_limit_w, dbm_to_w(server.antenna_limit_dbm))
    return {"power_w": power_w, "antenna_limit_w": antenna_limit_w, "peak_w": peak_w}


def _sensor_energy(scenario: Scenario, given: ChannelFile | None, names: tuple[str, ...]) -> dict[str, Any]:
    """Where each sensor's energy comes from, and how fast it may spend it."""

    def each(key: str) -> tuple[Any, ...]:
        return tuple(per_sensor(f"sensors.{key}", getattr(scenario.sensors, key), names))

    sleeps = scenario.sensors.capacitance_f is not None
    unset_dbm = DEFAULT_PEAK_DBM if sleeps else math.inf
    limits_w = tuple(dbm_to_w(unset_dbm if level is None else level) for level in each("peak_power_dbm"))
    batteries_w = limits_w if sleeps else None
    if scenario.sensors.power_dbm is not None:
        batteries_w = tuple(map(dbm_to_w, each("power_dbm")))
    return {
        "efficiency": _efficiency(scenario, given, names),
        "storage_j": None if scenario.sensors.storage_j is None else each("storage_j"),
        "circuit_power_w": each("circuit_power_w"),
        "sensor_limit_w": batteries_w or limits_w,
        "battery_power_w": batteries_w,
        "energy_symbols": 0 if batteries_w else scenario.link.energy_symbols,
    }


def _check_sizes(settings: LinkSettings) -> None:
    antennas = settings.server_antennas
    chains = antennas + settings.sensors * settings.sensor_antennas
    round_samples = settings.timetable.span * settings.timetable.length
    if settings.queued_samples > MAX_CYCLE_SAMPLES:
        raise InputError(
            f"a round would take {round_samples} samples on each of {chains} antennas, and the "
            f"limit is {MAX_CYCLE_SAMPLES} in all: lower the sample rate, the latency or the phases' lengths"
        )
    recorded = (
        settings.most_payloads * antennas * sum(end - start for start, end in settings.timetable.recorded)
    )
    if settings.record and recorded > MAX_RECORDED_SAMPLES:
        raise InputError(f"a round could record {recorded} samples, and the limit is {MAX_RECORDED_SAMPLES}")


def _check_storage(settings: LinkSettings) -> None:
    for sensor, name in enumerate(settings.sensor_names):
        if not settings.supply(sensor).spare_w(0.0, math.inf):
            raise InputError(
                f"sensors.storage_j of {name} is too small to run even its circuit for a payload"
            )


def _crystal_tolerance(scenario: Scenario) -> float:
    impairments, radio = impairments_of(scenario), scenario.radio
    wanders = impairments.phase_wander_rad2_per_s or impairments.frequency_wander_hz2_per_s
    if (scenario.link.clocks or ("free" if impairments.crystal_ppm or wanders else "shared")) == "shared":
        return 0.0
    tolerance = 2e-6 * scenario.link.crystal_tolerance_ppm
    if tolerance * radio.carrier_hz > _MOST_OFFSET * radio.sample_rate_hz:
        raise InputError(
            f"free-running carriers may be {tolerance * radio.carrier_hz:.0f} Hz apart, so "
            f"radio.sample_rate_hz must be at least {tolerance * radio.carrier_hz / _MOST_OFFSET:.0f}"
        )
    return tolerance


def _efficiency(scenario: Scenario, given: ChannelFile | None, names: tuple[str, ...]) -> tuple[float, ...]:
    if scenario.harvester.model in ("logistic", "table"):
        if "efficiency" in scenario.sensors.model_fields_set:
            raise InputError(
                f"a {scenario.harvester.model} harvester has its own efficiency: remove sensors.efficiency"
            )
        return (1.0,) * len(names)
    if given is None or given.efficiency is None or "efficiency" in scenario.sensors.model_fields_set:
        return tuple(per_sensor("sensors.efficiency", scenario.sensors.efficiency, names))
    draws = np.atleast_2d(given.efficiency * np.ones(len(names)))
    if (draws != draws[0]).any() or not ((draws > 0) & (draws <= 1)).all():
        raise InputError(
            f"{scenario.channel.file}: a run needs one efficiency for each sensor, above 0 and at most 1; "
            "set sensors.efficiency to use another"
        )
    return tuple(draws[0].tolist())


def _check_batteries(scenario: Scenario) -> None:
    """Sensors with batteries would silently ignore whatever describes a harvest."""
    if scenario.sensors.power_dbm is None:
        return
    for section, key in _POWER_TRANSFER_KEYS:
        table = getattr(scenario, section)
        if getattr(table, key) != type(table).model_fields[key].default:
            raise InputError(
                f"sensors.power_dbm gives the sensors batteries and a power limit, so {section}.{key} "
                "would have no effect: remove one of the two"
            )


def _check_scheme(scenario: Scenario) -> None:
    """The scheme must exist, and honour every option that the scenario asks for."""
    scheme, sleeps = scenario.link.scheme, scenario.sensors.capacitance_f is not None
    batteries = sleeps or scenario.sensors.power_dbm is not None
    if names_code(scheme):
        raise InputError(
            f"link.scheme is {scheme!r}, but a scenario never loads code: name it with {option('--scheme')}"
        )
    check_choice("scheme", scheme, SCHEME_NAMES)
    if scenario.link.own_scheme:
        return  # the audit of each design shows whether it does
    schemes = optimizer.FIXED_BUDGET_SCHEMES if batteries else optimizer.SCHEMES
    if scheme not in schemes and batteries:
        raise InputError(
            f"scheme {scheme} needs a power transfer, which "
            f"sensors.{'capacitance_f' if sleeps else 'power_dbm'} rules out; these do not: "
            f"{', '.join(schemes)}"
        )
    if scheme not in schemes:
        raise InputError(f"scheme {scheme} is for sensors with fixed budgets: set sensors.power_dbm")
    asked: dict[str, tuple[str, Any]] = {
        "antenna_power_w": ("server.antenna_limit_dbm", scenario.server.antenna_limit_dbm is not None),
        "peak_power_w": ("sensors.peak_power_dbm", scenario.sensors.peak_power_dbm is not None),
        "circuit_power_w": ("sensors.circuit_power_w", scenario.sensors.circuit_power_w),
        "precoding": ("link.precoding", scenario.link.precoding != "zero-forcing"),
    }
    if scenario.harvester.model != "linear":
        asked["circuit_power_w"] = asked["peak_power_w"] = ("harvester.model", True)
    if scenario.sensors.storage_j is not None:
        asked["peak_power_w"] = ("sensors.storage_j", True)
    for wanted, (key, used) in [("precoding", asked["precoding"])] if sleeps else asked.items():
        if used and wanted not in schemes[scheme].options:
            able = [name for name, about in schemes.items() if wanted in about.options]
            raise InputError(f"scheme {scheme} cannot honour {key}; these can: {', '.join(able)}")
