"""The work of `wpaircomp calibrate`: one port at one gain, against the user's meter or generator."""

import math
import re
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from radio.aircomp.settings import LinkSettings
from radio.devices.device import clips
from radio.devices.pluto.device import PlutoDevice
from radio.devices.pluto.levels import Direction, full_scale_dbm
from radio.errors import RadioError, SettingError
from radio.nodes.latency import advise_latency
from radio.units import ratio_to_db
from wpaircomp.bench import tones
from wpaircomp.bench.calibration_file import (
    UNCALIBRATED,
    Calibration,
    Entry,
    read_calibration,
    write_calibration,
)
from wpaircomp.bench.radios import describe_radios
from wpaircomp.bench.rig import open_rig
from wpaircomp.errors import InputError, RunError
from wpaircomp.scenario.charging_bench import prepare_bench
from wpaircomp.scenario.node_records import PlutoRadio
from wpaircomp.scenario.schema import Scenario

TONE_DBFS = -6.0  # clear of the converter's limit, and far over the carrier's leakage
_GAINS_DB = {"tx": (-89.75, 0, 0.25), "rx": (-10, 73, 1)}  # the chip's lowest, highest and step, in any band
_PLAUSIBLE_DB = 25.0  # between a calibration and the nominal figure
_WEAKEST_DBFS = -50.0  # under this, rounding and the receiver's own lines would spoil the reading
_LONGEST_S = 600.0  # a transmitter is not left on for longer by a slip of the keyboard


def calibrate_port(
    scenario: Scenario,
    serial: str,
    port: str,
    gain_db: float,
    reading_dbm: float | None,
    seconds: float,
    transmit: bool,
) -> str:
    """Do what the command's flags ask, and return what to tell the user."""
    scenario = _on_real_radios(scenario)
    path = scenario.bench.calibration
    if not path:
        raise InputError(
            'name the file to write in the scenario: calibration = "calibration.json" under [bench]'
        )
    known = read_calibration(path) if Path(path).exists() else UNCALIBRATED
    experiment = prepare_bench(scenario)
    settings = experiment.settings
    radio = _find_radio(experiment.scenario, settings, known, serial)
    direction, channel = _parse_port(port, radio)
    _check_gain(port, direction, gain_db)

    if reading_dbm is None:
        if direction == "rx":
            raise InputError(
                f"feed {port} a tone at {_tone_frequency(radio)}, and give its level as --reading-dbm"
            )
        _send_tone(radio, settings, channel, gain_db, seconds, transmit)
        return f"Sent a tone at {_tone_frequency(radio)}. Run this again with its level as --reading-dbm."
    if not math.isfinite(reading_dbm):
        raise InputError("--reading-dbm must be a number")
    level_dbfs = TONE_DBFS if direction == "tx" else _hear_tone(radio, settings, channel, gain_db)
    level_dbm = round(reading_dbm - level_dbfs, 2)
    error_db = level_dbm - float(full_scale_dbm(direction, (), channel, gain_db))
    if abs(error_db) > _PLAUSIBLE_DB:
        raise InputError(
            f"that reading would put full scale {error_db:+.0f} dB from nominal; give the level at the port "
            "itself, allowing for any attenuator"
        )
    entry = Entry(
        serial=str(radio.known_as),
        direction=direction,
        channel=channel + 1,
        frequency_hz=radio.carrier_hz,
        gain_db=gain_db,
        full_scale_dbm=level_dbm,
    )
    write_calibration(path, known.including(entry))
    return (
        f"At {gain_db:g} dB, full scale on {port} of {radio.name} is {entry.full_scale_dbm:.2f} dBm, "
        f"{error_db:+.2f} dB from nominal. Stored in {path}."
    )


def _on_real_radios(scenario: Scenario) -> Scenario:
    if scenario.radio.simulated and "backend" in scenario.radio.model_fields_set:
        raise InputError(
            f"calibrate opens a real radio, but radio.backend is {scenario.radio.backend}; "
            'set backend = "pluto" under [radio]'
        )
    return scenario.changed(radio={"backend": "pluto"})


def _check_gain(port: str, direction: Direction, gain_db: float) -> None:
    lowest_db, highest_db, step_db = _GAINS_DB[direction]
    if not lowest_db <= gain_db <= highest_db or gain_db % step_db:
        raise InputError(f"--gain-db for {port} goes from {lowest_db} to {highest_db} in steps of {step_db}")


def _tone_frequency(radio: PlutoRadio) -> str:
    return f"{(radio.carrier_hz + tones.TONE_CYCLES * radio.sample_rate_hz) / 1e6:.8g} MHz"


@contextmanager
def _with_exit_status() -> Iterator[None]:
    """A setting that the radio refuses is bad input, and any other error of the radio's is a failure."""
    try:
        yield
    except SettingError as error:
        raise InputError(str(error)) from None
    except RadioError as error:
        raise RunError(str(error)) from None


def _find_radio(scenario: Scenario, settings: LinkSettings, known: Calibration, serial: str) -> PlutoRadio:
    server, sensors = describe_radios(scenario, settings, transmit=False, calibration=known)
    radios = {radio.known_as.casefold(): radio for radio in [*server, *sensors] if radio.known_as}
    if serial.casefold() not in radios:
        raise InputError(
            f"no radio of the bench has the serial {serial}; calibrations go by serial, so add it to the "
            "radio's entry. `wpaircomp doctor` shows each one. If the radio has a label, give that"
        )
    return radios[serial.casefold()]


def _parse_port(port: str, radio: PlutoRadio) -> tuple[Direction, int]:
    match = re.fullmatch(r"(tx|rx)([1-4])", port.casefold())
    if not match or int(match[2]) > radio.channels:
        ports = ", ".join(f"{way}{n + 1}" for n in range(radio.channels) for way in ("tx", "rx"))
        raise InputError(f"--port is {port!r}; {radio.name} has {ports}")
    return "tx" if match[1] == "tx" else "rx", int(match[2]) - 1


def _uncalibrated(radio: PlutoRadio, transmit: bool = False) -> PlutoRadio:
    """So that a nominal full scale picks exactly the gain that is wanted."""
    return radio.model_copy(update={"tx_references": (), "rx_references": (), "transmit": transmit})


@_with_exit_status()
def _send_tone(
    radio: PlutoRadio, settings: LinkSettings, channel: int, gain_db: float, seconds: float, transmit: bool
) -> None:
    if not transmit:
        raise InputError("without --reading-dbm this sends a tone: connect the meter, and add --transmit")
    if radio.amplifier_gains_db:
        raise InputError(
            "calibrate measures the bare port: take the amplifier off it, and out of the bench file"
        )
    if not 0 < seconds <= _LONGEST_S:
        raise InputError(f"--seconds must be above 0 and at most {_LONGEST_S:g}")
    nominal_dbm = float(full_scale_dbm("tx", (), channel, gain_db))
    level_dbm = max(nominal_dbm, float(full_scale_dbm("tx", radio.tx_references, channel, gain_db)))
    if level_dbm > radio.ceiling_dbm:
        raise InputError(
            f"at {gain_db:g} dB full scale is {level_dbm:.4g} dBm, above bench.ceiling_dbm; lower --gain-db"
        )
    with closing(_uncalibrated(radio, transmit=True).open(threading.Event())) as device:
        device.set_tx_full_scale(nominal_dbm)
        _stream_tone(device, settings, channel, seconds)


def _stream_tone(device: PlutoDevice, settings: LinkSettings, channel: int, seconds: float) -> None:
    delays = settings.timetable.delays
    block = np.zeros((sum(device.radios), delays.block), np.complex64)
    block[channel] = tones.tone(delays.block, 10 ** (TONE_DBFS / 10))
    device.start(delays.block)
    ahead = delays.latency // delays.block
    for number in range(ahead + math.ceil(seconds * settings.sample_rate_hz / delays.block)):
        device.write(block * np.exp(2j * np.pi * tones.TONE_CYCLES * number * delays.block))
        if number >= ahead:
            device.read()
    if faults := device.take_faults():
        raise RunError(f"the tone had gaps, so a meter reads low: {faults[0]}; {advise_latency(settings)}")


@_with_exit_status()
def _hear_tone(radio: PlutoRadio, settings: LinkSettings, channel: int, gain_db: float) -> float:
    """Its level in dBFS."""
    with open_rig([_uncalibrated(radio)], settings) as rig:
        wanted_dbm = float(full_scale_dbm("rx", (), channel, gain_db))
        if rig.devices[radio.name].set_rx_full_scale(wanted_dbm) != wanted_dbm:
            raise InputError(f"{radio.name} has no receive gain of {gain_db:g} dB at this frequency")
        rig.set_rx_full_scales({radio.name: wanted_dbm})
        samples = rig.exchange(np.zeros((radio.channels, tones.WINDOW), np.complex64)) / rig.rx_full_scale
    if clips(samples[channel], 1.0):
        raise RunError("the tone clips the receiver; lower the generator's level or --gain-db")
    span_hz = tones.search_span_hz(radio.carrier_hz, radio.sample_rate_hz)
    tone = tones.find_tone(samples[channel], radio.sample_rate_hz, span_hz)
    if not tone.heard or ratio_to_db(tone.power_w) < _WEAKEST_DBFS:
        raise RunError(
            f"no tone of {_WEAKEST_DBFS:g} dBFS or more near {_tone_frequency(radio)}; check the "
            "generator, or raise its level or --gain-db"
        )
    return ratio_to_db(tone.power_w)
