"""Measuring a rectifier's table: its DC at steps of input power, for each number of tones."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from radio.power.tones import counted_tones, multisine, multisine_moment
from radio.units import dbm_to_w, ratio_to_db, w_to_dbm
from wpaircomp.bench.radios import power_label
from wpaircomp.charging.beam_bench import BeamBench, Limits
from wpaircomp.errors import InputError, RunError
from wpaircomp.files.writing import replacing
from wpaircomp.scenario.amplifiers import by_antenna, compression_dbm
from wpaircomp.scenario.charging_bench import ChargingBench
from wpaircomp.wording import option, with_unit

log = logging.getLogger(__name__)

MOST_STEPS = 2000
_READINGS, _FLOOR_READINGS = 3, 8
_OVER_THE_NOISE = 4  # standard deviations of one reading in the dark
_MOST_READINGS, _STEADY = 12, 0.05  # a step is read on while it still rises by more than that share
_LINEAR_DB = 4.0  # under an amplifier's 1 dB point, where its compression is about 0.1 dB
_ROUNDING_DB = 1e-6


class Point(NamedTuple):
    tones: int
    input_dbm: float
    output_w: float


@dataclass(frozen=True)
class Steps:
    """Levels are at the rectifier's input. `loss_db` lies between that and the antenna port."""

    antenna: int
    tones: Sequence[int]
    from_dbm: float
    to_dbm: float | None
    step_db: float
    loss_db: float | None


@dataclass
class RectifierTable:
    name: str
    heading: list[str] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    simulated: bool = False

    @property
    def has_dc(self) -> bool:
        return any(point.output_w for point in self.points)

    def write(self, path: Path) -> None:
        lines = [f"# {' '.join(line.split())}" for line in self.heading]
        lines.append("Tones,Fourth moment,Input power (dBm),Output power (uW)")
        counts = Counter(point.tones for point in self.points)
        for tones, input_dbm, output_w in self.points:
            row = f"{tones},{multisine_moment(tones):.4g},{input_dbm:.6g},{1e6 * output_w:.5g}"
            lines.append(row if counts[tones] > 1 else f"# One step makes no curve: {row}")
        with replacing(path) as file:
            file.write("\n".join([*lines, ""]).encode())


def check_steps(plan: ChargingBench, steps: Steps) -> None:
    antennas = plan.experiment.settings.server_antennas
    if not 0 <= steps.antenna < antennas:
        raise InputError(f"{option('--antenna')} must be from 1 to {antennas}")
    if not 0.05 <= steps.step_db <= 20:
        raise InputError(f"{option('--step-db')} must be from 0.05 to 20")
    if not -80 <= steps.from_dbm < (50 if steps.to_dbm is None else min(steps.to_dbm, 50)):
        raise InputError(f"{option('--from-dbm')} must be from -80 to 50, and under {option('--to-dbm')}")
    if steps.loss_db is None and not plan.experiment.simulated:
        raise InputError(
            f"the rectifier's input level is unknown: give {option('--loss-db')}, the loss from the server's "
            "antenna port to the rectifier's input. docs/power-transfer.md says how to measure it"
        )
    if steps.loss_db is not None:
        if not 0 <= steps.loss_db <= 120:
            raise InputError(f"{option('--loss-db')} must be from 0 to 120")
        _levels_dbm(plan, steps, steps.loss_db, lambda text: None)


def measure_rectifier(bench: BeamBench, steps: Steps, table: RectifierTable) -> Iterator[Point]:
    """Of the bench's only rectenna, from low power upwards. Each point goes into `table` as it is yielded."""
    loss_db = _room_loss_db(bench, steps.antenna) if steps.loss_db is None else steps.loss_db
    levels_dbm = _levels_dbm(bench.plan, steps, loss_db, lambda text: log.warning("%s", text))
    bench.silence()
    dark_w = np.array([bench.read()[0] for _ in range(_FLOOR_READINGS)])
    floor_w = max(dark_w.mean(), 0.0) + _OVER_THE_NOISE * dark_w.std(ddof=1)
    table.simulated, table.heading = bench.simulated, _heading(bench, steps, loss_db, floor_w)
    for tones, own_dbm in levels_dbm.items():
        for number, level_dbm in enumerate(own_dbm):
            _send(bench, steps.antenna, tones, dbm_to_w(level_dbm + loss_db))
            output_w = _steady_w(bench, floor_w, f"{level_dbm:g} dBm", falling=not number)
            table.points.append(Point(tones, level_dbm, output_w if output_w > floor_w else 0.0))
            yield table.points[-1]
    if not table.has_dc:
        raise RunError(
            f"{table.name} gave no DC above its meter's floor, at any level",
            "Check the cable and the meter's leads, or raise server.power_dbm",
        )
    if (efficiency := max(point.output_w / dbm_to_w(point.input_dbm) for point in table.points)) > 1:
        raise RunError(
            f"{table.name} gave up to {100 * efficiency:.0f} % of its input as DC, so the table is wrong",
            f"Check {option('--loss-db')}, amplifier_gain_db, and the meter's load_ohm and scale",
        )


def _send(bench: BeamBench, antenna: int, tones: int, power_w: float) -> None:
    """The attenuator sets the level, so that the carrier's leakage falls with it."""
    period = np.outer(np.arange(bench.antennas) == antenna, np.sqrt(power_w) * multisine(tones))
    bench.hold_periods(period[None], [1.0], full_scale_w=2 * tones * power_w)


def _steady_w(bench: BeamBench, floor_w: float, where: str, falling: bool) -> float:
    """The mean of a few readings, once they no longer follow the last step, which was up unless `falling`."""
    readings_w = [bench.read()[0] for _ in range(_READINGS)]
    while True:
        first_w, *_, last_w = recent_w = readings_w[-_READINGS:]
        change_w = first_w - last_w if falling else last_w - first_w
        if change_w <= _STEADY * np.mean(recent_w) + floor_w:
            return float(np.mean(recent_w))
        if len(readings_w) == _MOST_READINGS:
            log.warning("At %s the DC was still changing. Raise the rectenna's settle_s.", where)
            return float(last_w)
        readings_w.append(bench.read()[0])


def _levels_dbm(
    plan: ChargingBench, steps: Steps, loss_db: float, warn: Callable[[str], None]
) -> dict[int, list[float]]:
    """By tones. Their peaks must fit the transmitter, and leave an amplifier linear."""
    settings, limits = plan.experiment.settings, Limits.of(plan)
    radio = by_antenna(plan.experiment.scenario, settings.server_antennas)[steps.antenna]
    peak_dbm = min(w_to_dbm(settings.peak_w), compression_dbm(radio) - _LINEAR_DB)
    levels: dict[int, list[float]] = {}
    for tones in steps.tones:
        reach_dbm = min(w_to_dbm(limits.mean_w), peak_dbm - ratio_to_db(tones)) - loss_db
        top_dbm = reach_dbm if steps.to_dbm is None else min(steps.to_dbm, reach_dbm)
        count = math.floor((top_dbm - steps.from_dbm + _ROUNDING_DB) / steps.step_db) + 1
        reach = f"With {counted_tones(tones)}, the bench reaches only {reach_dbm:.1f} dBm at the rectifier"
        if count < 2:
            raise InputError(
                f"{reach[0].lower()}{reach[1:]}, which leaves fewer than two steps: lower "
                f"{option('--from-dbm')}, or raise server.power_dbm"
            )
        if steps.to_dbm is not None and steps.to_dbm > reach_dbm + _ROUNDING_DB:
            warn(f"{reach}, so that curve ends under {option('--to-dbm')}.")
        levels[tones] = (steps.from_dbm + steps.step_db * np.arange(count)).round(6).tolist()
    if (count := sum(map(len, levels.values()))) > MOST_STEPS:
        raise InputError(
            f"that would be {count} steps, and the limit is {MOST_STEPS}: raise {option('--step-db')}"
        )
    return levels


def _room_loss_db(bench: BeamBench, antenna: int) -> float:
    """A rehearsal's stand-in for one reading of a power meter in the rectifier's place."""
    for _ in range(100):
        if truth := bench.rehearsal.truth:
            return -2 * ratio_to_db(abs(truth.downlink[bench.plan.rectennas[0].place, antenna, 0]))
        bench.radio.wait(bench.plan.experiment.world.cycle_samples)
    raise RunError("it waited 100 cycles for the simulated room to give its loss")


def _heading(bench: BeamBench, steps: Steps, loss_db: float, floor_w: float) -> list[str]:
    keys, scenario = bench.plan.rectennas[0].meter, bench.plan.scenario
    load = f"across {keys.load_ohm:g} ohms" if keys.load_ohm else "as the meter gave it"
    load = f"at {keys.voltage_v:g} V" if keys.voltage_v else load
    basis = f"a loss of {loss_db:.2f} dB that was given, and the transmitter's {power_label(scenario)} level"
    if power_label(scenario) == "nominal":
        basis += ", which may be some decibels off unless that loss was measured against it"
    if steps.loss_db is None:
        basis = f"the simulated room's own loss of {loss_db:.2f} dB, in place of a power meter's reading"
    origin = "Simulated, and not measured on hardware" if bench.simulated else "Measured"
    return [
        f"{origin}: a rectifier at {scenario.radio.carrier_hz / 1e6:g} MHz, with its DC {load}.",
        f"The input levels are calculated. They rest on {basis}.",
        f"The moments are those of the samples that were sent. An output under {with_unit(floor_w, 'W')}, "
        "the meter's floor, stands as zero.",
    ]
