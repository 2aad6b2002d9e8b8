"""The link's cycles on symbols alone, around the server's own planner and book of rounds.

Each cycle has a sounding, a plan, a harvest and a payload, in the timetable's order. The book gets a payload
only when the timetable says that it has arrived, so a correction waits as long as it does on the air.
"""

import math
import threading
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from optimizer import OptimizerError
from radio.aircomp.precoding import Plan
from radio.aircomp.settings import LinkSettings
from radio.errors import RadioError
from radio.nodes.records import RoundResult
from radio.nodes.server.demand import Demand, Request
from radio.nodes.server.gain_setting import full_scale_for
from radio.nodes.server.planner import Planner
from radio.nodes.server.round_book import RoundBook
from radio.nodes.server.round_log import Entry
from radio.phy import beacon
from radio.sim.world import World
from wpaircomp.backends.model.air import SymbolAir
from wpaircomp.backends.model.sensor import SymbolSensor
from wpaircomp.backends.model.soundings import SymbolRoster
from wpaircomp.errors import RunError
from wpaircomp.record.round import Round
from wpaircomp.scenario.experiment import Experiment
from wpaircomp.testbed.hosting.launcher import interrupts_held
from wpaircomp.testbed.hosting.loads import LoadMeter
from wpaircomp.testbed.hosting.round_assembly import Assembly
from wpaircomp.testbed.sources import Source

_IDENTITY = {"model": "none: a model of the link, on symbols alone"}
_SOUNDED_EXCHANGES = 3  # of a set-up, after its sensors have been ranged


def _first_cycles(settings: LinkSettings, world: World) -> tuple[int, int]:
    """Of the first sounding and of the first design, at the end of the set-up.

    Overlapping rounds need a design and harvests before they begin. Where anything changes, the predictor and
    the trackers need earlier soundings too.
    """
    timetable, first = settings.timetable, settings.first_round_cycle
    if settings.sleep:
        return 1, 1
    if not timetable.overlapping:
        return first, first
    solving = math.ceil(timetable.delays.solver / timetable.length)
    design = first - (solving + timetable.energy_lag + timetable.span - 1)
    if world.channels.grid_s or settings.crystal_tolerance:
        return min(
            first - settings.priming_cycles - _SOUNDED_EXCHANGES * settings.exchange_cycles, design
        ), design
    return design, design


class LinkModel:
    """The nodes of the model, which work in the caller's thread, within `collect`."""

    def __init__(self, experiment: Experiment, source: Source, on_round: Callable[[Round], None]) -> None:
        settings = self._settings = experiment.settings
        self._timetable = settings.timetable
        self.identities = {name: dict(_IDENTITY) for name in experiment.world.radios}
        self.loads = LoadMeter(settings)
        self._on_round = on_round
        self._cycle, self._first_design = _first_cycles(settings, experiment.world)
        self._air = SymbolAir(experiment.world, settings, self._cycle)
        self._sensors = [
            SymbolSensor(settings, k, experiment.quantities, partial(source.of, k))
            for k in range(settings.sensors)
        ]
        self._roster = SymbolRoster(self._air, self._sensors, settings.timetable)
        self._assembly, never = Assembly(experiment), threading.Event()
        self._demand = Demand(Request(weights=settings.weights))
        self._planner = Planner(settings, settings.timeout_s, never, experiment.own_scheme, deferred=True)
        self._book = RoundBook(
            settings, experiment.quantities, self._planner, self._take_result, never, self._demand
        )
        self._radiated_j = 0.0
        self._in_the_air: deque[tuple[Entry, np.ndarray, np.ndarray]] = deque()
        self._pilot_peak_w = (
            self._set_sensors_gains() if experiment.world.impairments.converter_bits else None
        )
        self._set_servers_gain()
        self._awake = [] if settings.sleep else list(range(settings.sensors))
        self._queue_first_pilots()

    def _queue_first_pilots(self) -> None:
        for k in self._awake:
            for cycle in range(self._cycle, self._cycle + self._timetable.span):
                self._sensors[k].queue_pilots(cycle, self._settings.sleep is not None, self._air.downlink[k])

    def _take_result(self, result: RoundResult) -> None:
        self._assembly.file(
            result.model_copy(update={"radiated_j": self._radiated_j + self._beacons_j(self._cycle)})
        )

    def _beacons_j(self, cycles: int) -> float:
        """What the server radiates in that many cycles of beacons and pilots."""
        symbols = self._timetable.frames * beacon.ENERGY + len(self._timetable.downlink_pilots)
        return cycles * symbols * self._settings.duration_s(1) * self._settings.power_w

    def _set_sensors_gains(self) -> float:
        """Returns the highest peak with which their pilots then reach an antenna of the server."""
        peaks_w = [one.set_gain(own) for one, own in zip(self._sensors, self._air.downlink, strict=True)]
        return float(np.max(np.abs(self._air.uplink.T) ** 2 * peaks_w))

    def _set_servers_gain(self) -> None:
        """As a set-up does, for the pilots and for any design so far."""
        if self._pilot_peak_w is not None:
            server_w = full_scale_for(self._pilot_peak_w, self._planner.try_design(self._air.noise_w))
            self._air.set_full_scales(server_w, [sensor.full_scale_w for sensor in self._sensors])

    def start(self) -> None:
        """There is nothing to start."""

    def ask(self, rounds: range, request: Request) -> None:
        self._demand.ask(0, request)

    def collect(self, rounds: int) -> None:
        self._demand.ask(max(rounds - self._demand.rounds, 0))
        self._assembly.wanted = self._demand.rounds
        while self._assembly.finished < rounds:
            try:
                self._step()
            except (OptimizerError, RadioError) as error:  # as a node's process would report it
                raise RunError(f"the model stopped: {error}") from None
            for known in self._assembly.rounds(complete_only=False):
                with interrupts_held():
                    self._on_round(known)

    def poll(self) -> None:
        """Nothing happens between two calls of `collect`."""

    def close(self) -> None:
        """Nothing was started."""

    def _step(self) -> None:
        """Receive a payload that ends before the next is planned, or else run that cycle."""
        timetable = self._timetable
        waited = (
            (self._cycle - self._in_the_air[0][0].cycle) * timetable.length if self._in_the_air else -math.inf
        )
        if waited + timetable.design_due >= timetable.payload.end:
            self._book.receive(*self._in_the_air.popleft(), clipped=False)
        else:
            self._run_cycle(self._cycle)
            self._cycle += 1

    def _run_cycle(self, cycle: int) -> None:
        timetable, planner, roster, noise_w = self._timetable, self._planner, self._roster, self._air.noise_w
        self._air.move_to(cycle)
        roster.sound(cycle, self._awake)
        # A set-up changes the server's gain until its first design, so the predictor begins untrained.
        planner.observe(roster.estimates, gain_changes=max(self._first_design - cycle, 0))
        entry = Entry.after_sounding(cycle, roster, noise_w, planner.motion())
        if roster.estimates and cycle >= self._first_design:
            planner.start_design(cycle * timetable.length + timetable.reports_due, noise_w)
        planner.take_design(cycle * timetable.length + timetable.design_due)
        if cycle == self._settings.first_round_cycle:
            self._set_servers_gain()
        if timetable.overlapping or roster.estimates:
            planner.choose_beams(cycle)
        self._book.assign(
            entry,
            None if roster.estimates else "no sensor was synchronised",
            set(),
            noise_w,
            self._air.full_scale_w,
        )
        lacking = len(roster.estimates) < len(self._sensors)
        self._power(cycle, all_pilots=self._book.troubled or lacking or not entry.plan)
        if entry.plan:
            self._send(entry, entry.plan)
        for k in set(self._awake).difference(entry.plan.expectation.sensors if entry.plan else ()):
            self._assembly.file(self._sensors[k].give_account(cycle, assigned=False))

    def _power(self, cycle: int, all_pilots: bool) -> None:
        """Each sensor harvests, and pays first for the pilots of the sounding after this payload."""
        beams = self._planner.paying_beams(cycle)
        received_w = self._air.meter(beams) if beams and self._timetable.energy else {}
        if beams and self._settings.energy_beams:
            self._radiated_j += beams.design.powers_w.sum() * self._settings.duration_s(
                self._settings.energy_symbols
            )
        following = cycle + self._timetable.span
        wanted = all_pilots or self._settings.is_sounding_due(following)
        for k in self._awake:
            sensor = self._sensors[k]
            powered = sensor.harvest(received_w.get(k))
            if wanted:
                sensor.queue_pilots(following, powered, self._air.downlink[k])

    def _send(self, entry: Entry, plan: Plan) -> None:
        scheduled, precoders, weights = (
            plan.expectation.sensors,
            plan.design.precoders,
            plan.expectation.weights,
        )
        if not self._settings.phase_correction:
            precoders = np.abs(precoders)
        accounts, grids = [], []
        for place, k in enumerate(scheduled):
            weight = None if weights is None else weights[place]
            account, grid = self._sensors[k].send(entry.cycle, entry.round, precoders[place], weight)
            accounts.append(account)
            grids.append(grid)
        amplitudes = np.array([account.amplitude for account in accounts])
        received = self._air.superpose(scheduled, amplitudes[:, None, None] * precoders, grids)
        self._in_the_air.append((entry, *received))
        for event in (*accounts, self._air.truth(entry.cycle + self._timetable.span - 1, accounts)):
            self._assembly.file(event)
