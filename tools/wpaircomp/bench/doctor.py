"""The checks of `wpaircomp doctor`, from the libraries up to the links. Each rests on those before it."""

import math
import re
import threading
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from importlib import metadata
from typing import Literal

import numpy as np

from radio.devices.pluto import library
from radio.devices.pluto.device import PlutoDevice
from radio.devices.pluto.transfers import usb_overload
from radio.errors import LossError, RadioError, SettingError
from radio.phy import ofdm
from radio.units import ratio_to_db, thermal_noise_w, w_to_dbm
from wpaircomp.bench.power_up import power_up
from wpaircomp.bench.radios import check_power, power_label
from wpaircomp.bench.rig import Rig, bench_radios
from wpaircomp.bench.tones import Survey, survey
from wpaircomp.errors import InputError, RunError
from wpaircomp.scenario.charging_bench import prepare_bench
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.node_records import PlutoRadio
from wpaircomp.scenario.schema import Scenario
from wpaircomp.wording import counted, with_unit

SAME_CLOCK_HZ = 1.0  # radios on one reference differ by far less, and two crystals by hundreds of hertz
_STREAM_S = 10.0  # long enough to show a host that cannot keep up
_SIMULATED_STREAM_S = 2.0  # where time waits for the host, watching for longer shows nothing more
_STALL_S = 300.0  # users report a stall of USB every few minutes
_LONGEST_S = 86400.0  # a day
_MOST_STREAMED = 1 << 21  # at once, since an exchange is held in memory
_SLOWEST_CLONE_HZ = 2.4e6  # under which some clones' firmware is reported to drop samples
_LEAST_SNR_DB = 10.0  # the least at which the link has been shown to start from cold
_LEAST_THROUGHPUT = 0.9  # of the sample rate: a host that keeps up gets nearly all of it
_SLOWER = (
    "lower radio.sample_rate_hz or raise impairments.host_latency_s; give each radio a USB port of its own, "
    "not a hub's; close other programs"
)


@dataclass(frozen=True)
class Finding:
    status: Literal["ok", "warn", "skip", "FAIL"]
    text: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.status:<5} {self.text}" + (f"\n      Remedy: {self.remedy}." if self.remedy else "")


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
    with bench_radios(experiment, transmit) as (server, sensors), ExitStack() as stack:
        yield from _check_settings(experiment, server)
        devices = yield from _open_radios([*server, *sensors], stack)
        if len(devices) < len(server) + len(sensors):
            yield Finding("skip", "rate, clocks and links: not every radio could be opened")
            return
        try:
            rig = Rig(devices, experiment.settings)
            yield from _check_streams_and_air(experiment, rig, server[0].transmit, seconds)
        except LossError as error:
            yield Finding("FAIL", f"rate: {error}", _rate_remedy(experiment.settings.sample_rate_hz))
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
    if "tezuka" in firmware.casefold() and radio.sample_rate_hz < _SLOWEST_CLONE_HZ:
        yield Finding(
            "warn",
            f"{radio.name} has firmware that can drop samples below {_SLOWEST_CLONE_HZ / 1e6:g} MS/s",
            "raise radio.sample_rate_hz to that",
        )


def _check_streams_and_air(
    experiment: Experiment, rig: Rig, transmit: bool, seconds: float | None
) -> Iterator[Finding]:
    seconds = seconds or (_STREAM_S if rig.real_time else min(_STREAM_S, _SIMULATED_STREAM_S))
    yield (rate := _check_rate(rig, seconds, transmit))
    if rate.status == "FAIL":
        return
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
    for name, row in rig.rows.items():
        if row[0] >= antennas:
            yield _check_link(experiment, rig, links, name, row)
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


def _rate_remedy(rate_hz: float) -> str:
    if rate_hz >= _SLOWEST_CLONE_HZ:
        return _SLOWER
    return f"{_SLOWER}. Some clones' firmware instead needs {_SLOWEST_CLONE_HZ / 1e6:g} MS/s or more"


def _check_rate(rig: Rig, seconds: float, transmit: bool) -> Finding:
    samples = math.ceil(seconds * rig.rate_hz)
    exchanges = math.ceil(samples / _MOST_STREAMED)
    silence = np.zeros((len(rig.ports), math.ceil(samples / exchanges)), np.complex64)
    for _ in range(exchanges):
        rig.exchange(silence)
        # A clone may lack the status bits.
        if rig.real_time and rig.throughput_hz < _LEAST_THROUGHPUT * rig.rate_hz:
            text = f"rate: only {rig.throughput_hz / 1e6:.2f} MS/s got through"
            return Finding("FAIL", text, _rate_remedy(rig.rate_hz))
    span = f"{seconds:g} s" + " of simulated time" * (not rig.real_time)
    streamed = "streamed both ways" if transmit else "received"
    text = f"rate: {counted(len(rig.devices), 'radio')} {streamed} at {rig.rate_hz / 1e6:g} MS/s"
    return Finding("ok", f"{text} for {span}, and lost nothing")


def _check_clock(
    experiment: Experiment, links: Survey, first: list[int], name: str, row: list[int]
) -> Finding:
    block = np.ix_(first, row)
    if not links.heard[block].any():
        return Finding("skip", f"clock of {name}: it does not hear the server's first radio")
    offset_hz = float(links.offset_hz[block].flat[np.argmax((links.gain * links.heard)[block])])
    ppm = -1e6 * offset_hz / experiment.scenario.radio.carrier_hz
    if abs(offset_hz) < SAME_CLOCK_HZ:
        return Finding("ok", f"clock of {name}: shared, within {abs(offset_hz):.2f} Hz")
    text = f"clock of {name}: {ppm:+.3f} ppm from the server's first radio"
    remedy = "feed both from one 40 MHz source, and set refclk_source to external"
    if row[0] < experiment.settings.server_antennas:
        return Finding("FAIL", text, remedy)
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
    # It gets an equal share of the server's power, sends all that it can, and uses its best antenna each way.
    sent_w = supply.payload_w(settings.power_w / settings.sensors * down.sum(axis=0).max())
    thermal_w = thermal_noise_w(settings.sample_rate_hz, experiment.scenario.radio.noise_figure_db)
    snr_db = ratio_to_db(max(sent_w * up.sum(axis=1).max() / (ofdm.OCCUPANCY * thermal_w), 1e-30))
    source = "harvest" if supply.battery_w is None else "signal" if supply.circuit else "battery's power"
    text = (
        f"link of {name}: down {ratio_to_db(down.min()):.0f} to {ratio_to_db(down.max()):.0f} dB, up "
        f"{ratio_to_db(up.min()):.0f} to {ratio_to_db(up.max()):.0f} dB; its {source} "
        + (f"would arrive {snr_db:.0f} dB over the noise" if sent_w else "would leave nothing to send with")
    )
    if snr_db < _LEAST_SNR_DB:
        remedy = ": path loss counts twice" if supply.battery_w is None else ", or raise its power"
        return Finding("FAIL", text, f"move it closer, or use less attenuation{remedy}")
    if circuit := supply.circuit:  # with the whole array's beam, for its share of the time
        beamed_w = np.array([settings.antenna_power_w * np.sqrt(down[:, 0]).sum() ** 2])
        dc_w = supply.charging_w(beamed_w, np.ones(1) / settings.sensors, circuit.turn_on_v)
        text += f"; in turns it would harvest {with_unit(dc_w, 'W')}"
        if dc_w <= circuit.sleep_power_w:
            return Finding(
                "FAIL", f"{text}, which does not cover its sleep", "move it closer, or add an amplifier"
            )
    return Finding("ok", text)
