"""Timing a scenario's nodes on this host, and choosing the shortest interval that it can hold.

The nodes run for a moment in lock-step, each in its own process, and nothing is sent on the air. Virtual
Plutos stand in for real ones, so the driver's work is counted.
"""

import logging
import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from radio.nodes.latency import advise_latency, pause_needs_longer_latency
from radio.phy.timetable import FRAME
from wpaircomp.bench.finding import Finding
from wpaircomp.errors import RunError, WpaircompError
from wpaircomp.record.notice import Kind, Notice
from wpaircomp.scenario.amplifiers import without_amplifiers
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.scenario.readings import Readings
from wpaircomp.testbed.hosting.loads import SERVER, SOLVER, SURROUNDINGS, strain, usable_cores
from wpaircomp.testbed.testbed import run_experiment

log = logging.getLogger(__name__)

_TIMED_AIR_S, _FEWEST_CYCLES = 1.0, 24
_TRIED, _LONGEST = 3, 8  # times the first interval
_BUSY_SOLVER = 0.8  # of a core
_BUSY_ROOM = {"doppler_hz": 1.0, "motion": "people"}  # a real room keeps the predictor and the solver at work


@dataclass(frozen=True)
class HostSpeed:
    interval_s: float
    loads: dict[str, float]
    """By process, at that interval."""
    cores: int

    @property
    def strain(self) -> float:
        return strain(self.loads, self.cores)

    @property
    def busiest(self) -> str:
        return max(self.loads.keys() - {SOLVER}, key=self.loads.__getitem__)

    def __str__(self) -> str:
        return (
            f"with a payload every {1e3 * self.interval_s:.3g} ms, the processes take "
            f"{sum(self.loads.values()):.2f} of {self.cores} cores, and {self.busiest} "
            f"{self.loads[self.busiest]:.2f} of one"
        )


def _rehearsal(experiment: Experiment, interval_s: float | None) -> Experiment:
    """Without faults or taps, and with readings of its own, so that no live source is asked."""
    scenario, radio, settings = experiment.scenario, experiment.scenario.radio, experiment.settings
    # Its waits are those of a paced run, which a simulation in lock-step would shorten.
    link = settings.model_dump(include={"overlap", "control_time_s", "solve_time_s", "max_stream_offset_s"})
    draft = experiment.again(
        without_amplifiers(scenario).changed(
            radio={"paced": False, "backend": radio.kind.rehearsal or radio.backend},
            sensors={"per_process": scenario.sensors.per_process or 1},
            link=link | {"round_interval_s": interval_s},
            channel={} if radio.simulated or scenario.channel.file else _BUSY_ROOM,
            duration_s=None,
            bench={"rectennas": []},
            faults=[],
            taps=[],
        )
    )
    timetable = draft.settings.timetable
    cycles = max(_TIMED_AIR_S * settings.sample_rate_hz / timetable.length, _FEWEST_CYCLES)
    rounds = math.ceil(cycles / len(settings.groups))
    rows, scalings = draft.readings.rows_per_round, [recipe.scaling for recipe in draft.recipes]
    low, high = ([getattr(scaling, end) for scaling in scalings] for end in ("low", "high"))
    table = np.random.default_rng(0).uniform(low, high, (rounds * rows, len(scalings)))
    readings = draft.readings
    if draft.scenario.data.live or readings.tables is not None:
        readings = Readings(rows_per_round=rows, tables=dict.fromkeys(range(settings.sensors), table))
    return replace(
        draft,
        scenario=draft.scenario.changed(data={"live": False}),
        settings=draft.settings.model_copy(
            update={"rounds": rounds, "sleep": None}
        ),  # a wake is the busiest time
        readings=readings,
        live=experiment.live and readings.of,  # which makes the sensors threads, as in the run
        solver_apart=True,
        times=None,
    )


def time_nodes(experiment: Experiment, interval_s: float | None) -> HostSpeed:
    """None is the shortest interval. Raises `WpaircompError` if the scenario cannot be rehearsed."""
    with tempfile.TemporaryDirectory() as folder:
        summary = run_experiment(_rehearsal(experiment, interval_s), Path(folder), False)
    unneeded = () if experiment.simulated else SURROUNDINGS
    loads = {name: load for name, load in summary["loads"].items() if name not in unneeded}
    if not loads or 2 * summary["failed_rounds"] > summary["rounds"]:
        raise RunError("too few rounds of the rehearsal succeeded in its simulated room")
    return HostSpeed(summary["round_interval_s"], loads, usable_cores())


def fitting_interval_s(experiment: Experiment, first: HostSpeed) -> tuple[float, bool]:
    """For a host that `first` overloads: the shortest interval that fits, or else the best, and if it fits.

    Some work is for each sample and the rest for each payload, so the strain is about `a + b / interval`.
    A second timing gives a and b.
    """
    second = time_nodes(experiment, _TRIED * first.interval_s)
    b = (first.strain - second.strain) / (1 / first.interval_s - 1 / second.interval_s)
    a = second.strain - b / second.interval_s
    longest_s = _LONGEST * first.interval_s
    if b <= 0 or a + b / longest_s > 1:
        return second.interval_s, False
    frame_s = FRAME / experiment.settings.sample_rate_hz
    # Rounded down within its last frame, so that it is short to write and gives those frames again.
    return math.floor(1e3 * frame_s * math.ceil(b / (1 - a) / frame_s)) / 1e3 or frame_s, True


def check_latency(experiment: Experiment, first: HostSpeed) -> Iterator[Finding]:
    """The transmit queue must outlast the server's work on one payload, which no longer interval shortens."""
    burst_s = first.loads.get(SERVER, 0.0) * first.interval_s
    if pause_needs_longer_latency(experiment.settings, burst_s):
        text = f"the server works for {1e3 * burst_s:.0f} ms on each payload, so its radios may underflow"
        yield Finding("warn", f"latency: {text}", str(advise_latency(experiment.settings, burst_s)))


NO_INTERVAL_FITS = (
    "lower radio.sample_rate_hz, use fewer radios, or spread the nodes over several hosts (docs/hosts.md)"
)


def at_this_hosts_pace(experiment: Experiment) -> Experiment:
    """Where time is real and no interval is set: with one that this host can hold, and a note of it."""
    scenario = experiment.scenario
    if not scenario.radio.real_time or scenario.link.round_interval_s is not None:
        return experiment
    log.info("timing the nodes on this host; set link.round_interval_s to skip this")
    try:
        first = time_nodes(experiment, None)
        advice = [f"Short {one.text}: {one.remedy}." for one in check_latency(experiment, first)]
        if first.strain <= 1:
            return _noted(experiment, *advice, f"This host can hold the shortest interval: {first}.")
        interval_s, fits = fitting_interval_s(experiment, first)
    except WpaircompError as error:  # a simulation refuses some settings that real radios accept
        return _noted(experiment, f"This host could not be timed, so the interval is the shortest: {error}.")
    note = f"This host is too slow for the shortest interval: {first}. "
    note += f"So link.round_interval_s is {interval_s:.3g}"
    note += "." if fits else f", and air may be lost even so: {NO_INTERVAL_FITS}."
    return _noted(experiment.again(scenario.changed(link={"round_interval_s": interval_s})), *advice, note)


def _noted(experiment: Experiment, *notes: str) -> Experiment:
    more = [Notice(Kind.HOST_SPEED, "{said}", said=said) for said in notes]
    return replace(experiment, notes=[*experiment.notes, *more])


def check_host(experiment: Experiment) -> Iterator[Finding]:
    """The check of `wpaircomp doctor`. For virtual Plutos, it is their paced rehearsal that must fit."""
    given_s = experiment.scenario.link.round_interval_s
    try:
        speed = time_nodes(experiment, given_s)
        if speed.strain <= 1:
            yield Finding("ok", f"host: {speed}; the margin is {1 / speed.strain - 1:.0%}")
        else:
            interval_s, fits = fitting_interval_s(experiment, speed)
            remedy = f"set link.round_interval_s = {interval_s:.3g}"
            if given_s is None and experiment.scenario.radio.real_time:
                remedy += ", as `wpaircomp run` would by itself"
            text = f"host: {speed}; that is {speed.strain - 1:.0%} more than it can be trusted to hold"
            yield Finding("warn", text, remedy if fits else NO_INTERVAL_FITS)
    except WpaircompError as error:
        yield Finding("skip", f"host: its nodes could not be timed: {error}")
        return
    if given_s is None:
        yield from check_latency(experiment, speed)
    if (load := speed.loads.get(SOLVER, 0.0)) > _BUSY_SOLVER:
        solve_time_s = experiment.settings.solve_time_s * load / _BUSY_SOLVER
        text = f"solver: it takes {load:.2f} of a core, so its designs may come late"
        yield Finding("warn", text, f"set link.solve_time_s = {solve_time_s:.2g}")
