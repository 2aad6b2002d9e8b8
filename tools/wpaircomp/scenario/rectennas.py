"""A bench's rectennas: their names, their meters, and what stands in for them in a rehearsal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from radio.devices.meters.settings import MeterSettings
from radio.sim.rectennas import RectennaModel
from wpaircomp.errors import InputError
from wpaircomp.record.notice import Notice, ignored
from wpaircomp.scenario.harvester import rectifier_of
from wpaircomp.scenario.per_sensor import per_sensor
from wpaircomp.scenario.rectenna import Rectenna
from wpaircomp.scenario.schema import Scenario
from wpaircomp.wording import listed, suggest


@dataclass(frozen=True)
class PlacedRectenna:
    name: str
    keys: Rectenna
    place: int
    """Its sensor's number. Those without a sensor follow the sensors."""

    @property
    def meter(self) -> MeterSettings:
        return self.keys.meter_settings(self.name)

    def require_meter(self) -> MeterSettings:
        if not self.keys.meter:
            raise InputError(f"{self.name} names no meter: give it one under [[bench.rectennas]]")
        return self.meter


def rectenna_names(rectennas: Sequence[Rectenna]) -> list[str]:
    return [keys.name or keys.sensor or f"rectenna-{number}" for number, keys in enumerate(rectennas, 1)]


def place_rectennas(rectennas: Sequence[Rectenna], sensors: Sequence[str]) -> list[PlacedRectenna]:
    placed: list[PlacedRectenna] = []
    free = len(sensors)
    for name, keys in zip(rectenna_names(rectennas), rectennas, strict=True):
        if keys.sensor is not None and keys.sensor not in sensors:
            known = suggest(keys.sensor, sensors) if sensors else "the bench has none"
            raise InputError(f"bench.rectennas names no sensor in {keys.sensor!r}; {known}")
        if keys.sensor is not None and keys.position_m:
            raise InputError(f"{name} stands where its sensor does: give sensors.positions_m instead")
        if keys.sensor is not None and keys.antenna_gain_dbi:
            raise InputError(f"{name} has its sensor's antenna: move antenna_gain_dbi to [[bench.sensors]]")
        place = sensors.index(keys.sensor) if keys.sensor else free
        if any(other.place == place for other in placed):
            raise InputError(f"two rectennas feed {keys.sensor}, and a sensor has one")
        if any(other.name == name for other in placed):
            raise InputError(f"two rectennas have the name {name}: give each its own")
        free += keys.sensor is None
        placed.append(PlacedRectenna(name, keys, place))
    return placed


def feeding_rectennas(
    scenario: Scenario, sensors: Sequence[str], notes: list[Notice]
) -> list[PlacedRectenna]:
    """Those whose meters feed sensors in a run."""
    placed = place_rectennas(scenario.bench.rectennas, sensors)
    feeding = [one for one in placed if one.keys.sensor]
    if idle := [one.name for one in placed if not one.keys.sensor]:
        notes.append(ignored(f"A run does not read a rectenna that names no sensor: {listed(idle)}."))
    if feeding and scenario.sensors.power_dbm is not None:
        raise InputError(
            f"sensors.power_dbm gives the sensors batteries, so {feeding[0].name} could feed none: remove "
            "that key, or the rectenna's sensor"
        )
    if feeding and not scenario.radio.kind.has_driver:
        text = f"The {scenario.radio.backend} back end has no meters, so every harvest is calculated."
        notes.append(ignored(text))
        return []
    return feeding


def rectenna_models(
    scenario: Scenario, placed: Sequence[PlacedRectenna], sensors: Sequence[str], notes: list[Notice]
) -> tuple[RectennaModel, ...]:
    """With the curve of `[harvester]`. None if the radios are real."""
    if not (placed and scenario.radio.simulated):
        return ()
    rectifier, given = rectifier_of(scenario, notes), scenario.sensors.efficiency
    efficiencies = [given] if isinstance(given, float) else per_sensor("sensors.efficiency", given, sensors)
    if scenario.harvester.model in ("logistic", "table"):
        efficiencies = [1.0]
    # A busy host slows a simulation in lock-step down, and that is no fault of a meter.
    patience = {} if scenario.radio.paced else {"timeout_s": scenario.link.timeout_s}
    return tuple(
        RectennaModel(
            row=one.place,
            rectifier=rectifier,
            efficiency=efficiencies[one.place] if one.place < len(efficiencies) else np.mean(efficiencies),
            meter=one.meter.model_copy(update=patience),
            **one.keys.model_dump(include={"time_constant_s", "noise", "reading_s"}),
        )
        for one in placed
    )
