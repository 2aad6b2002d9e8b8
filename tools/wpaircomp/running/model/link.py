"""The link's cycles on symbols alone, around the server's own planner and receiver.

Each cycle has a sounding, a plan, a harvest and a payload, in the timetable's order. A payload is received
at once, though, so no round is begun before it is wanted.
"""

import math
import threading
from collections.abc import Callable

import numpy as np

from radio.nodes.port import Reception
from radio.nodes.records import RoundResult, SensorState, SentDesign, Telemetry
from radio.nodes.server.aggregation import Outcome, aggregate
from radio.nodes.server.attempts import Attempts
from radio.nodes.server.designer import Standing
from radio.nodes.server.planner import Planner
from radio.nodes.server.precoding import Plan
from radio.nodes.server.roster import Estimate
from radio.phy import ofdm, pilots
from radio.sim.world import Truth
from radio.units import ratio_to_db
from wpaircomp.processes.launcher import _interrupts_held
from wpaircomp.processes.round_assembly import Round
from wpaircomp.running.model.air import SymbolAir
from wpaircomp.running.model.sensor import SymbolSensor
from wpaircomp.scenario.experiment import Experiment

_MOST_IDLE_EXCHANGES = 8  # for which a round waits for its sensors, as on the server
_IDENTITY = {"model": "none: a model of the link, on symbols alone"}


class LinkModel:
    """It stands in for a `Launcher`, and works in the caller's thread, within `collect`."""

    def __init__(self, experiment: Experiment, on_round: Callable[[Round], None]) -> None:
        settings = self._settings = experiment.settings
        self.identities = {name: dict(_IDENTITY) for name in experiment.world.radios}
        self._timetable = settings.timetable
        self._quantities = experiment.quantities
        self._readings = (experiment.live or experiment.readings).of
        self._on_round = on_round
        self._air = SymbolAir(experiment.world, settings)
        self._sensors = [SymbolSensor(settings, k, self._quantities) for k in range(settings.sensors)]
        self._planner = Planner(settings, settings.timeout_s, threading.Event())
        self._attempts = Attempts(
            settings.rounds, settings.repeats, _MOST_IDLE_EXCHANGES * settings.exchange_cycles
        )
        self._estimates: dict[int, Estimate] = {}
        self._fresh: set[int] = set()
        self._unheard: dict[int, str] = {}
        self._beams: dict[int, Standing | None] = {}  # by cycle, until they have been harvested
        self._earlier: list[Telemetry] = []
        self._troubled = False
        self._finished = 0
        self._cycle = settings.first_round_cycle - settings.priming_cycles
        self._air.move_to(self._cycle - 1)
        for sensor, downlink in zip(self._sensors, self._air.downlink, strict=True):
            for cycle in range(self._cycle, self._cycle + self._timetable.span):
                sensor.queue_pilots(cycle, False, downlink)

    def collect(self, rounds: int) -> None:
        while self._finished < rounds:
            known = self._run_cycle(self._cycle)
            self._cycle += 1
            if known:
                self._finished += 1
                with _interrupts_held():
                    self._on_round(known)

    def poll(self) -> None:
        """Nothing happens between two calls of `collect`."""

    def close(self) -> None:
        """Nothing was started."""

    def _run_cycle(self, cycle: int) -> Round | None:
        """Returns the round that it settles, if any."""
        self._air.move_to(cycle)
        self._sound(cycle)
        obstacle = None if self._estimates else "no sensor was in step"
        self._design(cycle, obstacle)
        if cycle < self._settings.first_round_cycle:
            self._power(cycle, all_pilots=True)
            return None
        if obstacle := obstacle or self._planner.hindrance(cycle, set()):
            self._power(cycle, all_pilots=True)
            return self._give_up(cycle, obstacle) if self._attempts.is_out_of_patience() else None

        plan, left_out = self._planner.plan(cycle, self._air.noise_w, math.inf)
        self._power(cycle, all_pilots=self._troubled or bool(self._unheard) or plan is None)
        number = self._attempts.take()
        if plan is None:
            return self._settle(cycle, number, self._nothing("no sensor could be scheduled"), left_out)
        outcome, telemetry = self._send_payload(cycle, number, plan)
        return self._settle(cycle, number, outcome, left_out, plan, telemetry)

    def _sound(self, cycle: int) -> None:
        """Estimate both channels of each sensor that sent pilots. One not asked to keeps its last."""
        earlier, self._estimates = self._estimates, {}
        self._fresh, self._unheard = set(), {}
        downlinks = self._air.sound_downlink()
        for k, sensor in enumerate(self._sensors):
            power_w = sensor.take_pilots(cycle)
            if power_w is None and k in earlier:
                self._estimates[k] = earlier[k]
            elif not power_w:
                self._unheard[k] = "it had no usable pilots"
            else:
                uplink, variance = self._air.sound_uplink(k, power_w)
                if _stands_out(uplink, variance):
                    response = np.repeat(uplink[None], ofdm.SUBCARRIERS, axis=0)
                    self._estimates[k] = Estimate(
                        response, 0.0, sensor.report(downlinks[k], power_w), variance
                    )
                    self._fresh.add(k)
                else:
                    self._unheard[k] = "its pilots were not heard"
        self._planner.observe(self._estimates, 0)

    def _design(self, cycle: int, obstacle: str | None) -> None:
        """Let the solver take the air time that it is given, and send the standing design's beams."""
        timetable, planner = self._timetable, self._planner
        origin = cycle * timetable.length
        if not obstacle:
            planner.start_design(origin + timetable.reports_due, self._air.noise_w)
        planner.take_design(origin + timetable.design_due)
        self._beams[cycle] = planner.choose_beams(cycle) if timetable.overlapping or not obstacle else None

    def _power(self, cycle: int, all_pilots: bool) -> None:
        """Each sensor harvests, and pays first for the pilots of the sounding after this payload."""
        beams = self._beams.pop(cycle - self._timetable.energy_lag, None)
        received_w = self._air.meter(beams) if beams else {}
        following = cycle + self._timetable.span
        for k, sensor in enumerate(self._sensors):
            sensor.harvest(received_w.get(k))
            if all_pilots or self._settings.is_sounding_due(following):
                sensor.queue_pilots(following, k in received_w, self._air.downlink[k])

    def _send_payload(self, cycle: int, number: int, plan: Plan) -> tuple[Outcome, dict[int, Telemetry]]:
        settings, scheduled = self._settings, plan.expectation.sensors
        precoders = plan.design.precoders if settings.phase_correction else np.abs(plan.design.precoders)
        symbols = pilots.REPEATS + settings.payload_symbols
        grids = np.empty((len(scheduled), settings.streams, symbols, ofdm.SUBCARRIERS), complex)
        telemetry = {
            k: self._sensors[k].send(cycle, self._readings(k, number), precoder, grid)
            for k, precoder, grid in zip(scheduled, precoders, grids, strict=True)
        }
        amplitudes = np.array([account.amplitude for account in telemetry.values()])
        received = self._air.superpose(scheduled, amplitudes[:, None, None] * precoders, grids)
        common, payload = (
            Reception(grid, samples=np.zeros(1), full_scale_w=math.inf)  # no converter, so nothing clips
            for grid in (received[:, : pilots.REPEATS], received[:, pilots.REPEATS :])
        )
        return aggregate(plan.expectation, common, payload, settings, self._quantities), telemetry

    def _nothing(self, failure: str) -> Outcome:
        return Outcome.without_payload(failure, self._settings, self._quantities)

    def _give_up(self, cycle: int, obstacle: str) -> Round | None:
        reasons = dict.fromkeys(self._estimates, obstacle)
        return self._settle(cycle, self._attempts.take(), self._nothing(obstacle), reasons, final=True)

    def _settle(
        self,
        cycle: int,
        number: int,
        outcome: Outcome,
        left_out: dict[int, str],
        plan: Plan | None = None,
        telemetry: dict[int, Telemetry] | None = None,
        final: bool = False,
    ) -> Round | None:
        """None if the round is to be tried again."""
        telemetry = telemetry or {}
        self._troubled = outcome.failure is not None
        if (repeated := self._attempts.settle(number, outcome.failure, final)) is None:
            self._earlier += telemetry.values()
            return None
        result = RoundResult(
            round=number,
            cycle=cycle,
            **vars(outcome),
            scheduled=tuple(plan.expectation.sensors) if plan else (),
            left_out=dict(sorted((self._unheard | left_out).items())),
            design=_as_sent(plan) if plan else None,
            noise_w=plan.expectation.noise_w if plan else None,
            states=[self._state(k) for k in range(self._settings.sensors)],
            motion=self._planner.motion(),
            spectra_w=None,
            recording=None,
            repeated=repeated,
            incidents=(),
        )
        earlier, self._earlier = self._earlier, []
        return Round(result, telemetry, self._truth(cycle, telemetry), earlier)

    def _state(self, sensor: int) -> SensorState:
        if (estimate := self._estimates.get(sensor)) is None:
            return SensorState(advance=0)
        uplink, power_w = estimate.response[0], estimate.sounding.pilot_power_w
        return SensorState(
            advance=0,
            sounded=sensor in self._fresh,
            delay_samples=0.0,
            pilot_power_w=power_w,
            snr_db=ratio_to_db(power_w * np.vdot(uplink, uplink).real / uplink.size / self._air.noise_w),
            uplink=uplink,
            downlink=estimate.sounding.downlink,
        )

    def _truth(self, cycle: int, telemetry: dict[int, Telemetry]) -> Truth:
        payload_j, in_all_j = np.zeros((2, self._settings.sensors))
        for k, account in telemetry.items():
            payload_j[k], in_all_j[k] = account.payload_j, account.payload_j + account.pilot_j
        perfect = np.ones(self._settings.server_antennas, complex)
        return Truth(
            cycle=cycle + self._timetable.span - 1,
            uplink=self._air.uplink,
            downlink=self._air.downlink,
            server_tx=perfect,
            server_rx=perfect,
            sent_j=payload_j,
            sent_in_all_j=in_all_j,
            radiated_w={},
        )


def _stands_out(uplink: np.ndarray, variance: float) -> bool:
    """The test by which `fit_channels` finds pilots: noise alone gives a gamma variate of that shape."""
    links = uplink.size
    return bool(np.vdot(uplink, uplink).real > (links + 6 * math.sqrt(links) + 15) * variance)


def _as_sent(plan: Plan) -> SentDesign:
    fields = {name: getattr(plan.design, name, None) for name in SentDesign.model_fields}
    return SentDesign.model_validate(fields | {"arriving": plan.expectation.arriving})
