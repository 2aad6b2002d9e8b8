"""The checks of `wpaircomp doctor`, from the libraries up to the links. Each rests on those before it."""

import math
import re
import threading
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from importlib import metadata

import numpy as np

from radio.devices.pluto import library
from radio.devices.pluto.connection import TooFewChannelsError
from radio.devices.pluto.device import PlutoDevice
from radio.devices.pluto.transfers import usb_overload
from radio.errors import LossError, RadioError, SettingError
from radio.phy import ofdm
from radio.units import ratio_to_db, thermal_noise_w, w_to_dbm
from wpaircomp.bench.finding import Finding
from wpaircomp.bench.power_up import power_up
from wpaircomp.bench.radios import check_power, power_label
from wpaircomp.bench.rig import Rig, bench_radios
from wpaircomp.bench.stream_checks import SLOWEST_CLONE_HZ, check_buses, check_rate, find_settings
from wpaircomp.bench.tones import Survey, survey
from wpaircomp.errors import InputError, RunError
from wpaircomp.record.fades import arrival_snr_db, fade_notices
from wpaircomp.scenario.charging_bench import prepare_bench
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.node_records import PlutoRadio
from wpaircomp.scenario.schema import Scenario
from wpaircomp.wording import with_unit

SAME_CLOCK_HZ = 1.0  # radios on one reference differ by far less, and two crystals by hundreds of hertz
_STREAM_S = 10.0  # long enough to show a host that cannot keep up
_SIMULATED_STREAM_S = 2.0  # where time waits for the host and USB has no limit, longer shows nothing more
_STALL_S = 300.0  # users report a stall of USB every few minutes
_LONGEST_S = 86400.0  # a day
_LEAST_SNR_DB = 10.0  # the least at which the link has been shown to start from cold
_FOR_THE_SHOP = (
    "`wpaircomp init --channels 1 --clocks free` writes a file for Plutos as they come from the shop"
)


def run_checks(scenario: Scenario | None, transmit: bool, seconds: float | None = None) -> Iterator[Finding]:
    """Real radios send nothing without `transmit`. Their streams are watched for `seconds`."""
    if seconds is not None and not 0 < seconds <= _LONGEST_S:
        raise InputError(f"--seconds must be above 0 and at most {_LONGEST_S:g}")
    experiment = None if scenario is None else prepare_bench(scenario)
    yield (libraries := _check_libraries())
    if libraries.status == "FAIL":
        return
    if experiment is None:
        yield Finding("skip", "radios: no bench file was given", "write one with `wpaircomp init`")
        return
    try:
        yield from _check_bench(experiment, transmit, seconds)
    except LossError as error:
        remedy = "give each radio a USB port of its own, not a hub's, and close other programs"
        if experiment.settings.sample_rate_hz < SLOWEST_CLONE_HZ:
            remedy += f". Some clones' firmware needs {SLOWEST_CLONE_HZ / 1e6:g} MS/s or more"
        yield Finding("FAIL", f"rate: {error}", f"{remedy}. Lower rates and longer latencies are tried next")
        yield from find_settings(experiment, transmit, seconds or _STREAM_S)


def _check_bench(experiment: Experiment, transmit: bool, seconds: float | None) -> Iterator[Finding]:
    """Raises `LossError`, with the radios closed, if their streams do not hold."""
    with bench_radios(experiment, transmit) as (server, sensors), ExitStack() as stack:
        yield from _check_settings(experiment, server)
        yield from check_buses(experiment.scenario)
        devices = yield from _open_radios([*server, *sensors], stack)
        if len(devices) < len(server) + len(sensors):
            yield Finding("skip", "rate, clocks and links: not every radio could be opened")
            return
        try:
            rig = Rig(devices, experiment.settings)
            yield from _check_streams_and_air(experiment, rig, server[0].transmit, seconds)
        except LossError:
            raise
        except RadioError as error:
            yield Finding(
                "FAIL", error.cause, error.remedy or "check that radio's cable and power, and restart it"
            )


def _check_settings(experiment: Experiment, server: list[PlutoRadio]) -> Iterator[Finding]:
    if experiment.simulated and experiment.scenario.radio.kind.has_driver:
        yield Finding("warn", "these radios are virtual: nothing below is a measurement of hardware")
    try:
        for radio in server:
            check_power(radio, experiment.settings)
    except InputError as error:
        yield Finding("FAIL", f"power: {error.cause}", error.remedy)
    else:
        after = " before the amplifiers" * experiment.scenario.bench.amplified
        yield Finding(
            "ok",
            f"power: peaks of {w_to_dbm(experiment.settings.peak_w):.1f} dBm under a ceiling of "
            f"{experiment.scenario.bench.ceiling_dbm:g} dBm{after}; "
            f"powers are {power_label(experiment.scenario)}",
        )
    if server[0].transmit and not (server[0].quadrature_calibration or server[0].amplifier_gains_db):
        yield Finding(
            "warn",
            "transmitters keep the corrections of their last calibration, at 2450 MHz after power-up",
            "set bench.quadrature_calibration = true, if you may radiate its brief tone",
        )


def _open_radios(
    radios: list[PlutoRadio], stack: ExitStack
) -> Generator[Finding, None, dict[str, PlutoDevice]]:
    """Try them all, so that every one at fault is named. Returns those that opened, which `stack` closes."""
    devices: dict[str, PlutoDevice] = {}
    for radio in radios:
        try:
            device = stack.enter_context(closing(radio.open(threading.Event())))
            if twin := next((name for name, other in devices.items() if device.is_same_radio(other)), None):
                raise SettingError(f"{radio.name} and {twin} are one radio", "Give each the uri of its own")
        except TooFewChannelsError as error:
            yield Finding("FAIL", error.cause, f"{error.remedy}. {_FOR_THE_SHOP}")
        except RadioError as error:
            yield Finding("FAIL", error.cause, error.remedy or "correct the bench file, or see docs/bench.md")
        else:
            devices[radio.name] = device
            yield from _check_radio(radio, device)
    return devices


def _check_libraries() -> Finding:
    try:
        major, minor, _ = library.load()[1].version
    except SettingError as error:
        return Finding("FAIL", error.cause, error.remedy)
    versions = [f"libiio {major}.{minor}"]
    for name in ("pylibiio", "pyadi-iio"):
        # A binding from the system's packages may have no record.
        versions += [f"{name} {package.version}" for package in metadata.distributions(name=name)][:1]
    return Finding("ok", f"libraries: {', '.join(versions)}")


def _check_radio(radio: PlutoRadio, device: PlutoDevice) -> Iterator[Finding]:
    model, serial, firmware = (device.identity[key] for key in ("model", "serial", "firmware"))
    yield Finding(
        "ok",
        f"{radio.name}: {model}, serial {serial or 'unknown'}, firmware {firmware}, "
        f"using {radio.channels} of {device.available_channels} channels",
    )
    if serial and not radio.serial and device.identity["kind"] != "virtual":
        yield Finding("warn", f"{radio.name} is known only by its address", f'give it serial = "{serial}"')
    version = re.match(r"v0\.(\d+)", firmware)
    if version and int(version[1]) < 39 and radio.channels > 1:
        yield Finding("warn", f"{radio.name} is in 2r2t on old firmware", "update it to v0.39 or later")
    if overload := usb_overload(radio, model, True, "radio.sample_rate_hz"):  # in a run, which sends too
        yield Finding("warn", *overload)
    if "tezuka" in firmware.casefold() and radio.sample_rate_hz < SLOWEST_CLONE_HZ:
        yield Finding(
            "warn",
            f"{radio.name} has firmware that can drop samples below {SLOWEST_CLONE_HZ / 1e6:g} MS/s",
            "raise radio.sample_rate_hz to that",
        )


def _check_streams_and_air(
    experiment: Experiment, rig: Rig, transmit: bool, seconds: float | None
) -> Iterator[Finding]:
    can_fail = rig.real_time or experiment.world.impairments.usb_bytes_per_s < math.inf
    seconds = seconds or (_STREAM_S if can_fail else min(_STREAM_S, _SIMULATED_STREAM_S))
    yield check_rate(rig, seconds, transmit)
    if rig.real_time and seconds < _STALL_S:
        yield Finding("skip", "stalls: those of USB come minutes apart", f"add --seconds {_STALL_S:g}")
    if not transmit:
        yield Finding(
            "skip", "transmit streams, clocks and links: checking them needs sending", "add --transmit"
        )
        return
    if experiment.scenario.bench.amplified:
        yield (receivers := _check_receivers(experiment, rig))
        if receivers.status == "FAIL":
            return
    links = survey(rig, experiment.settings.antenna_power_w)
    antennas = experiment.settings.server_antennas
    first, *others = rig.rows
    for name in others:
        yield _check_clock(experiment, links, rig.rows[first], name, rig.rows[name])
    yield _check_array(rig, links, [row for row in rig.rows.values() if row[0] < antennas])
    snrs_db = {}
    for sensor, (name, row) in enumerate(item for item in rig.rows.items() if item[1][0] >= antennas):
        yield (link := _check_link(experiment, rig, links, name, row))
        if link.status == "ok":
            snrs_db[sensor] = _snr_db(experiment, links, row)
    for notice in fade_notices(experiment.settings, snrs_db):
        yield Finding("warn", f"fade: {notice.text.rstrip('.')}", notice.remedy.rstrip("."))
    yield _check_clipping(rig, links)


def _check_receivers(experiment: Experiment, rig: Rig) -> Finding:
    try:
        worst = power_up(rig, experiment.settings)
    except RunError as error:
        return Finding("FAIL", f"receivers: {error.cause}", error.remedy)
    most = f"at most {worst[1]:.0f} dBm, on {worst[0]}" if worst else "almost nothing"
    return Finding("ok", f"receivers: at full power they can get {most}")


def _check_clipping(rig: Rig, links: Survey) -> Finding:
    overloaded = [str(port) for n, port in enumerate(rig.ports) if links.clipped[:, n].any()]
    if not overloaded:
        return Finding("ok", "clipping: none")
    return Finding(
        "FAIL",
        f"clipping at the lowest gain on {', '.join(overloaded)}",
        "add attenuators or distance at once: a receiver is damaged above +2.5 dBm",
    )


def _check_clock(
    experiment: Experiment, links: Survey, first: list[int], name: str, row: list[int]
) -> Finding:
    block = np.ix_(first, row)
    if not links.heard[block].any():
        return Finding("skip", f"clock of {name}: it does not hear the server's first radio")
    offset_hz = float(links.offset_hz[block].flat[np.argmax((links.gain * links.heard)[block])])
    ppm = -1e6 * offset_hz / experiment.scenario.radio.carrier_hz
    if abs(offset_hz) < SAME_CLOCK_HZ:
        text = f"clock of {name}: shared, within {abs(offset_hz):.2f} Hz"
        if experiment.settings.crystal_tolerance and row[0] >= experiment.settings.server_antennas:
            return Finding("warn", text, 'if every sensor\'s is, link.clocks = "shared" is more accurate')
        return Finding("ok", text)
    text = f"clock of {name}: {ppm:+.3f} ppm from the server's first radio"
    remedy = "feed both from one 40 MHz source, and set refclk_source to external"
    if row[0] < experiment.settings.server_antennas:
        alone = "keep one radio under [[bench.server]], and make the others sensors"
        return Finding("FAIL", text, f"{alone}; or {remedy}. {_FOR_THE_SHOP}")
    if experiment.settings.crystal_tolerance:
        return Finding("ok", f"{text}, which it will track")
    return Finding("FAIL", text, f'set link.clocks = "free", or {remedy}')


def _check_array(rig: Rig, links: Survey, radios: list[list[int]]) -> Finding:
    """The server aligns its streams on bursts from each radio's first port."""
    for sender in radios:
        for listener in radios:
            if not links.heard[sender[0], listener].any():
                return Finding(
                    "FAIL",
                    f"array: {rig.ports[listener[0]].radio} does not hear {rig.ports[sender[0]]}",
                    "check the antennas; the server's radios align themselves by hearing each other",
                )
    weakest = min(links.gain[sender[0], listener].max() for sender in radios for listener in radios)
    return Finding("ok", f"array: the server hears itself, at {ratio_to_db(weakest):.0f} dB or more")


def _snr_db(experiment: Experiment, links: Survey, row: list[int]) -> float:
    """Of the sensor with those ports, which uses its best antenna each way."""
    settings = experiment.settings
    antennas = settings.server_antennas
    down, up = links.gain[:antennas, row].sum(axis=0).max(), links.gain[row, :antennas].sum(axis=1).max()
    thermal_w = thermal_noise_w(settings.sample_rate_hz, experiment.scenario.radio.noise_figure_db)
    return arrival_snr_db(settings, (row[0] - antennas) // len(row), down, up, ofdm.OCCUPANCY * thermal_w)


def _check_link(experiment: Experiment, rig: Rig, links: Survey, name: str, row: list[int]) -> Finding:
    server = list(range(experiment.settings.server_antennas))
    for senders, listeners in ((server, row), (row, server)):
        heard = links.heard[np.ix_(senders, listeners)]
        if not heard.all():
            pairs = [f"{rig.ports[senders[s]]} to {rig.ports[listeners[r]]}" for s, r in np.argwhere(~heard)]
            return Finding(
                "FAIL",
                f"link of {name}: nothing from {pairs[0]}"
                + f", nor on {len(pairs) - 1} more" * (len(pairs) > 1),
                "check the antennas and cables of the ports that recur, or move the sensor closer",
            )
    down, up = links.gain[np.ix_(server, row)], links.gain[np.ix_(row, server)]
    settings = experiment.settings
    supply = settings.supply((row[0] - len(server)) // len(row))
    snr_db = _snr_db(experiment, links, row)
    sends = math.isfinite(snr_db)
    source = "harvest" if supply.battery_w is None else "signal" if supply.circuit else "battery's power"
    text = (
        f"link of {name}: down {ratio_to_db(down.min()):.0f} to {ratio_to_db(down.max()):.0f} dB, up "
        f"{ratio_to_db(up.min()):.0f} to {ratio_to_db(up.max()):.0f} dB; its {source} "
        + (f"would arrive {snr_db:.0f} dB over the noise" if sends else "would leave nothing to send with")
    )
    if snr_db < _LEAST_SNR_DB:
        remedy = ": path loss counts twice" if supply.battery_w is None else ", or raise its power"
        return Finding("FAIL", text, f"move it out of a fade or closer, or use less attenuation{remedy}")
    if circuit := supply.circuit:  # with the whole array's beam, for its share of the time
        beamed_w = np.array([settings.antenna_power_w * np.sqrt(down[:, 0]).sum() ** 2])
        dc_w = supply.charging_w(beamed_w, np.ones(1) / settings.sensors, circuit.turn_on_v)
        text += f"; in turns it would harvest {with_unit(dc_w, 'W')}"
        if dc_w <= circuit.sleep_power_w:
            return Finding(
                "FAIL", f"{text}, which does not cover its sleep", "move it closer, or add an amplifier"
            )
    return Finding("ok", text)
