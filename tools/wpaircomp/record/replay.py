"""Running the server's receiver again on a recording.

The MMSE combiner, the validity check and the values all come from the samples. Only the plans and
weights are taken from the log, because they are what the sensors really sent with.
"""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, cast

import numpy as np

from radio.aircomp.aggregation import Outcome, aggregate
from radio.aircomp.passes import GroupSum
from radio.aircomp.precoding import Expectation
from radio.aircomp.settings import LinkSettings
from radio.compute.functions import Function
from radio.nodes.port import AirPort
from radio.nodes.stream import SampleStream
from radio.phy import pilots
from radio.phy.estimation import noise_power
from wpaircomp.errors import InputError
from wpaircomp.record import layout
from wpaircomp.record.reading import StoredRun
from wpaircomp.wording import option


class _Playback:
    """Stands in for the stream, with one round's samples."""

    def __init__(self, samples: np.ndarray, settings: LinkSettings, full_scale_w: float) -> None:
        self.rx_full_scale_w = full_scale_w
        self.rx_offset = self.rx_image = np.zeros(len(samples), complex)
        self._samples = samples * np.sqrt(full_scale_w)
        (_, self._sounding_end), (self._payload_start, _) = settings.timetable.recorded

    def listen(self, start: int, end: int) -> np.ndarray:
        gap = self._payload_start - self._sounding_end if start >= self._payload_start else 0
        return self._samples[:, start - gap : end - gap]


def replay(run: StoredRun, own_functions: Mapping[str, Function]) -> Iterator[tuple[dict[str, Any], Outcome]]:
    """Each round's entry in the log, and its outcome found anew."""
    path = run.path / f"{layout.RECORDING}.sigmf-data"
    if not path.is_file():
        raise InputError(f"{run.path} has no recording: make the run with {option('--record')}")
    link = run.description["link"]
    limits_w = [math.inf if limit is None else limit for limit in link["sensor_limit_w"]]
    settings = LinkSettings.model_validate(link | {"sensor_limit_w": limits_w})
    for stored in run.description["quantities"]:
        if stored["own_function"] and stored["name"] not in own_functions:
            raise InputError(
                f"{stored['name']} was computed with a Python function, {stored['function']!r}: "
                "give it again to wpaircomp.replay"
            )
    quantities = [recipe.build(own_functions) for recipe in run.recipes]

    for entry in run.rounds():
        if not entry["rows"]:  # an exchange of symbols, which computes nothing
            continue
        settings = settings.with_weights(entry.get("weights"))
        totals = [GroupSum(settings, members) for members in settings.groups]
        for total in totals:
            total.lost = entry["failure"]  # unless it had a payload
        for sent in entry["passes"]:
            totals[sent["group"]].add(*_receive(path, entry, sent, settings))
        yield entry, aggregate(totals, settings, quantities)


def _receive(
    path: Path, entry: dict[str, Any], sent: dict[str, Any], settings: LinkSettings
) -> tuple[Expectation, np.ndarray, np.ndarray, bool]:
    """One of the round's payloads: its plan, its common pilot and its grid, and whether it clipped."""
    timetable, antennas, place = settings.timetable, settings.server_antennas, sent["recording"]
    count = antennas * sum(end - start for start, end in timetable.recorded)
    samples = np.fromfile(path, "<c8", count, offset=8 * antennas * place["sample_start"])
    if samples.size < count or not np.isfinite(samples).all():
        raise InputError(f"{path} is cut short or damaged in round {entry['round']}")
    stream = cast(SampleStream, _Playback(samples.reshape(-1, antennas).T, settings, place["full_scale_w"]))
    port = AirPort(stream, (1,) * antennas, np.array(place["fractions"]), np.zeros(antennas))
    images = place.get("rx_images", np.zeros((2, antennas)))
    stream.rx_image = images[0]
    design = sent["design"]
    if "arriving" in design:
        plan = design["aggregator"], design["arriving"], sent["noise_w"], design["mse"], sent["weights"]
        expectation = Expectation(sent["scheduled"], *plan)
    else:
        expectation = _expectation_of_format_1(entry, port, settings)
    stream.rx_image = images[1]
    common, payload = (port.receive(0, slot) for slot in (timetable.common_pilot, timetable.payload))
    return expectation, common.grid, payload.grid, payload.clipped


def _expectation_of_format_1(entry: dict[str, Any], port: AirPort, settings: LinkSettings) -> Expectation:
    """Kept only for those recordings, whose logs lack what was expected to arrive. The sounding gives it."""
    timetable, design = settings.timetable, entry["design"]
    grid = port.receive(0, timetable.uplink_pilots).grid
    uplinks, noise_w = [], entry["noise_w"]
    for sensor in entry["scheduled"]:
        state = entry["sensors"][sensor]
        if state["sounded"]:
            fit = pilots.fit_uplink(grid[:, timetable.turn(sensor)], sensor)
            uplinks.append(fit.gains / np.sqrt(state["pilot_power_w"]))
        else:  # its pilots were in an earlier round
            uplinks.append(state["uplink"])
    if any(entry["sensors"][sensor]["sounded"] for sensor in entry["scheduled"]):
        noise_w = noise_power(port.receive(0, timetable.quiet).grid)
    arriving = np.array(uplinks) @ design["precoders"]
    return Expectation(entry["scheduled"], design["aggregator"], arriving, noise_w, design["mse"])
