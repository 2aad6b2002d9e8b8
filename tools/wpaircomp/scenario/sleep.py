"""The part of a scenario that gives the sensors capacitors, and makes them sleep."""

import math
from dataclasses import fields

from radio.aircomp.sleep import Sleep
from radio.power.supply import SleepCircuit
from wpaircomp.errors import InputError
from wpaircomp.record.notice import Kind, Notice, assumed
from wpaircomp.scenario.harvester import rectifier_of
from wpaircomp.scenario.per_sensor import per_sensor
from wpaircomp.scenario.schema import Scenario

DEFAULT_PEAK_DBM = -10.0

_CIRCUIT_KEYS = [field.name for field in fields(SleepCircuit)]
SLEEP_KEYS = (
    *(("sensors", key) for key in _CIRCUIT_KEYS),
    ("server", "charging"),
    ("server", "tones"),
    *(("link", key) for key in ("wake_interval_s", "rounds_per_wake", "max_charge_s", "skip_charging")),
)
_RULED_OUT = {
    "sensors.power_dbm": "gives them batteries instead",
    "sensors.storage_j": "is another kind of energy storage",
    "sensors.circuit_power_w": "is for sensors that never sleep, and sensors.awake_power_w takes its place",
    "link.energy_symbols": "is for a power transfer within each round, and they are charged between wakes",
    "link.energy_beams": "turns off all that could charge them",
}


def _is_changed(scenario: Scenario, section: str, key: str) -> bool:
    table = getattr(scenario, section)
    return bool(getattr(table, key) != type(table).model_fields[key].default)


def sleep_of(scenario: Scenario, names: tuple[str, ...], notes: list[Notice]) -> Sleep | None:
    sensors, link, radio = scenario.sensors, scenario.link, scenario.radio
    if sensors.capacitance_f is None:
        idle = [f"{section}.{key}" for section, key in SLEEP_KEYS if _is_changed(scenario, section, key)]
        text = "{key} has no effect without sensors.capacitance_f."
        notes += [Notice(Kind.IGNORED, text, key=key) for key in idle]
        return None
    for key, why in _RULED_OUT.items():
        if _is_changed(scenario, *key.split(".")):
            raise InputError(
                f"sensors.capacitance_f gives the sensors capacitors, and {key} {why}: remove one of the two"
            )
    metered = radio.kind.has_driver and any(rectenna.sensor for rectenna in scenario.bench.rectennas)
    can_skip = radio.simulated and not (radio.paced or metered)
    skipped = can_skip if link.skip_charging is None else link.skip_charging
    if skipped and metered:
        raise InputError(
            "link.skip_charging cannot skip the time in which a rectenna's meter reads the harvest"
        )
    if skipped and not radio.simulated:
        raise InputError("link.skip_charging is for a simulation: on real radios the time is real")
    if not (skipped or radio.kind.has_samples):
        raise InputError("link.skip_charging cannot be false on a back end that has no samples")
    given = sensors.model_dump(include=set(_CIRCUIT_KEYS))
    given["max_v"] = given["turn_on_v"] if sensors.max_v is None else given["max_v"]
    columns = [per_sensor(f"sensors.{key}", given[key], names) for key in _CIRCUIT_KEYS]
    sleep = Sleep(
        circuits=tuple(SleepCircuit(*values) for values in zip(*columns, strict=True)),
        rectifier=rectifier_of(scenario, notes),
        charging=scenario.server.charging,
        wake_interval_s=link.wake_interval_s,
        rounds_per_wake=link.rounds_per_wake,
        max_charge_s=link.max_charge_s,
        skipped=skipped,
        tones=scenario.server.tones,
    )
    if sleep.tones == "best" and not (sleep.rectifier and sleep.rectifier.depends_on_waveform):
        raise InputError(
            'server.tones = "best" chooses among measured curves, and this rectifier has only one waveform. '
            "Give harvester.file a table with a column of tones, such as `wpaircomp measure-rectifier` "
            "writes, or set server.tones to a number"
        )
    reach_v = float(sleep.rectifier.reach_v(1e6)) if sleep.rectifier else math.inf
    for name, circuit in zip(names, sleep.circuits, strict=True):
        _check_circuit(f" of {name}" * (len(set(sleep.circuits)) > 1), circuit, reach_v)
    if (link.wake_interval_s or 0) > link.max_charge_s:
        raise InputError(
            f"link.wake_interval_s is over link.max_charge_s, which is {link.max_charge_s:g}: raise that"
        )
    if sensors.peak_power_dbm is None:
        notes.append(
            assumed(
                f"No sensors.peak_power_dbm is given, so a sensor sends with up to {DEFAULT_PEAK_DBM:g} dBm."
            )
        )
    if not any(circuit.awake_power_w for circuit in sleep.circuits):
        notes.append(
            assumed(
                "Being awake is free, since sensors.awake_power_w is 0. A real sensor pays most for that."
            )
        )
    return sleep


def _check_circuit(whose: str, circuit: SleepCircuit, reach_v: float) -> None:
    for low, high, may_be_equal in (
        ("turn_off_v", "turn_on_v", False),
        ("turn_on_v", "max_v", True),
        ("initial_v", "max_v", True),
    ):
        lower_v, higher_v = getattr(circuit, low), getattr(circuit, high)
        if lower_v > higher_v or (lower_v == higher_v and not may_be_equal):
            raise InputError(
                f"sensors.{low}{whose} is {lower_v:g} V, and must be "
                f"{'at most' if may_be_equal else 'under'} "
                f"sensors.{high}, which is {higher_v:g} V"
            )
    if circuit.sleep_power_w > circuit.awake_power_w > 0:
        raise InputError(
            f"sensors.sleep_power_w{whose} is more than sensors.awake_power_w: check their units"
        )
    if circuit.turn_on_v > reach_v:
        raise InputError(
            f"the rectifier never reaches sensors.turn_on_v{whose}, which is {circuit.turn_on_v:g} "
            "V: its table "
            f"ends at {reach_v:.3g} V. Lower turn_on_v and turn_off_v, or give curves for higher voltages"
        )
