"""How much a run will write, which it says at its start if that is a great deal."""

import math
import shutil
from collections.abc import Iterator
from pathlib import Path

from wpaircomp.record.notice import Kind, Notice
from wpaircomp.scenario.experiment import Experiment

_LARGE_BYTES = 1e9
# Bytes, with their commas and brackets. The tests compare the estimate with real folders.
_OF_A_VALUE = 60  # in all four tables
_OF_A_COMPLEX, _OF_A_BRIEF_COMPLEX = 48, 27
_OF_A_ROUND, _OF_A_SENSOR, _OF_SPECTRA, _OF_VOLTAGES = 2200, 930, 2900, 1500
_OF_A_SAMPLE = 8


def expected_bytes(experiment: Experiment) -> float:
    """With one payload for each group's sum. Further passes take air, so a duration holds fewer rounds."""
    settings, stores_values = experiment.settings, experiment.scenario.data.store_values
    sensors, antennas, streams = settings.sensors, settings.server_antennas, settings.streams
    rounds = _expected_rounds(experiment)
    brief = not stores_values and not settings.record
    beams = antennas * min(antennas, sensors) * bool(settings.energy_symbols)
    of_sensors = sensors * (settings.sensor_antennas * (streams + 1) + antennas * streams)
    groups = len(settings.groups)
    designs = (groups + (not brief)) * (antennas * streams + beams + of_sensors / groups)
    channels = 2 * sensors * antennas * settings.sensor_antennas * (1 + experiment.simulated)
    each = _OF_A_ROUND + sensors * (_OF_A_SENSOR + _OF_VOLTAGES * bool(settings.sleep))
    total = each + (designs + channels) * (_OF_A_BRIEF_COMPLEX if brief else _OF_A_COMPLEX)
    if experiment.scenario.radio.kind.has_samples:
        total += _OF_SPECTRA / (8 if settings.timetable.overlapping and not settings.sleep else 1)
    if stores_values:
        time = experiment.times[-1] if experiment.times else str(rounds * settings.rows)
        total += settings.rows * (4 * (len(time) + 1) + _OF_A_VALUE * len(experiment.recipes))
    if settings.record:
        samples = sum(end - start for start, end in settings.timetable.recorded)
        total += _OF_A_SAMPLE * samples * antennas * groups
    return rounds * total


def _expected_rounds(experiment: Experiment) -> int:
    settings, most = experiment.settings, experiment.settings.rounds or 0
    if not experiment.duration_s:
        return most
    interval_s = settings.cycle_s * len(settings.groups)
    if sleep := settings.sleep:  # with real radios, only the time awake is known beforehand
        figures = experiment.power.figures
        wake_s = sleep.wake_interval_s or figures.get("wake_interval_s") or figures["awake_s"]
        interval_s = wake_s / sleep.rounds_per_wake
    return min(most, math.ceil(experiment.duration_s / interval_s))


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def disk_notices(experiment: Experiment, folder: Path) -> Iterator[Notice]:
    """`folder` need not exist yet."""
    size = expected_bytes(experiment)
    try:
        free = shutil.disk_usage(next(filter(Path.exists, (folder, *folder.absolute().parents)))).free
    except (OSError, StopIteration):  # making the folder will say what is wrong with it
        return
    remedy = ""
    if experiment.scenario.data.store_values and experiment.settings.rows > 1:
        remedy = "With data.store_values = false it keeps only each round's scores."
    if size > free:
        text = "This run would write about {size}, and its disk has {free} free, so it will stop early."
        yield Notice(Kind.FULL_DISK, text, remedy, size=_size(size), free=_size(free))
    elif size > _LARGE_BYTES:
        yield Notice(Kind.LARGE, "This run will write about {size}.", remedy, size=_size(size))
