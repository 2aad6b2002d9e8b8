"""The link's cycles on symbols alone, around the server's own planner and receiver.

Each cycle has a sounding, a plan, a harvest and a payload, in the timetable's order. A payload is received
at once, though, so no round is begun before it is wanted.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from optimizer import OptimizerError
from radio.errors import RadioError
from radio.nodes.port import Reception
from radio.nodes.records import Motion, RoundResult, SensorState, SentDesign, Telemetry
from radio.nodes.server.aggregation import Outcome, aggregate
from radio.nodes.server.attempts import Attempts
from radio.nodes.server.design_solver import Standing
from radio.nodes.server.precoding import Plan
from radio.nodes.server.round_planner import Planner
from wpaircomp.errors import RunError
from wpaircomp.processes.launcher import interrupts_held
from wpaircomp.processes.round_assembly import Round
from wpaircomp.running.model.air import Payloads, SymbolAir
from wpaircomp.running.model.sensor import SymbolSensor
from wpaircomp.running.model.soundings import Soundings
from wpaircomp.running.model.steady import STEADY_ROUNDS, SteadyReceiver, may_stand
from wpaircomp.scenario.experiment import Experiment

_IDENTITY = {"model": "none: a model of the link, on symbols alone"}


@dataclass(frozen=True)
class _Preparation:
    """What the server knows and intends before a payload."""

    plan: Plan | None
    design: SentDesign | None
    left_out: dict[int, str]
    states: list[SensorState]
    motion: Motion | None
    receiver: SteadyReceiver | None = None
    """Of the earlier round that this was made for, if that can stand too."""


class LinkModel:
    """It stands in for a `Launcher`, and works in the caller's thread, within `collect`."""

    def __init__(self, experiment: Experiment, on_round: Callable[[Round], None]) -> None:
        settings = self._settings = experiment.settings
        timetable = self._timetable = settings.timetable
        self.identities = {name: dict(_IDENTITY) for name in experiment.world.radios}
        self._quantities = experiment.quantities
        self._readings = (experiment.live or experiment.readings).of
        self._demand = experiment.demand
        self._on_round = on_round
        self._air = SymbolAir(experiment.world, settings)
        self._sensors = [SymbolSensor(settings, k, self._quantities) for k in range(settings.sensors)]
        self._soundings = Soundings(self._air, self._sensors)
        self._planner = Planner(settings, settings.timeout_s, threading.Event(), experiment.own_scheme)
        self._attempts = Attempts(settings.rounds, settings.repeats, settings.patience_cycles)
        self._beams: dict[int, Standing | None] = {}  # by cycle, until they have been harvested
        self._steady: _Preparation | None = None
        self._earlier: list[Telemetry] = []
        self._troubled = False
        self._finished = 0
        self._idle_until = settings.first_round_cycle
        self._cycle = self._idle_until - self._lead_cycles()
        self._air.move_to(self._cycle - 1)
        for sensor, downlink in zip(self._sensors, self._air.downlink, strict=True):
            for cycle in range(self._cycle, self._cycle + timetable.span):
                sensor.queue_pilots(cycle, False, downlink)

    def _lead_cycles(self) -> int:
        """The end of the set-up, in which overlapping rounds get their first design and harvests."""
        timetable = self._timetable
        solving = math.ceil(timetable.delays.solver / timetable.length)
        return (solving + timetable.energy_lag + timetable.span - 1) * timetable.overlapping

    def collect(self, rounds: int) -> None:
        while self._finished < rounds:
            try:
                known = self._run_cycle(self._cycle)
            except (OptimizerError, RadioError) as error:  # as a node's process would report it
                raise RunError(f"the model stopped: {error}") from None
            self._cycle += 1
            if known:
                self._finished += 1
                if self._demand and self._finished >= self._demand.rounds:
                    # The caller has this result, and can ask for more, only when its payload has arrived.
                    self._idle_until = known.result.cycle + self._timetable.span
                with interrupts_held():
                    self._on_round(known)

    def poll(self) -> None:
        """Nothing happens between two calls of `collect`."""

    def close(self) -> None:
        """Nothing was started."""

    def _run_cycle(self, cycle: int) -> Round | None:
        """Returns the round that it settles, if any."""
        obstacle = self._sound_and_design(cycle)
        idle = cycle < self._idle_until
        if idle or obstacle:
            self._power(cycle, all_pilots=True)
            return self._give_up(cycle, obstacle) if obstacle and not idle else None
        prepared = self._steady or self._prepare(*self._planner.plan(cycle, self._air.noise_w, math.inf))
        self._power(cycle, all_pilots=self._troubled or bool(self._soundings.problems) or not prepared.plan)
        number = self._attempts.take()
        if prepared.plan is None:
            return self._settle(cycle, number, prepared, self._nothing("no sensor could be scheduled"), {})
        telemetry, payloads = self._send(cycle, number, prepared.plan)
        as_planned = all(account.amplitude == 1 for account in telemetry.values())
        if prepared.receiver and as_planned:
            outcome = prepared.receiver.receive(self._air, payloads)
        else:
            outcome = self._receive(prepared, prepared.plan, payloads, as_planned)
        if (number + 1) % STEADY_ROUNDS == 0:
            self._steady = None
        return self._settle(cycle, number, prepared, outcome, telemetry)

    def _sound_and_design(self, cycle: int) -> str | None:
        """Send the standing design's beams. Returns what keeps this cycle from having a round."""
        timetable, planner, soundings = self._timetable, self._planner, self._soundings
        origin = cycle * timetable.length
        if self._steady:
            soundings.skip(cycle)
        else:
            self._air.move_to(cycle)
            soundings.take(cycle)
            planner.observe(soundings.estimates, 0)
            if soundings.estimates:
                planner.start_design(origin + timetable.reports_due, self._air.noise_w)
            planner.take_design(origin + timetable.design_due)
        has_beams = timetable.overlapping or soundings.estimates
        self._beams[cycle] = planner.choose_beams(cycle) if has_beams else None
        return planner.hindrance(cycle, set()) if soundings.estimates else "no sensor was in step"

    def _prepare(self, plan: Plan | None, left_out: dict[int, str]) -> _Preparation:
        design = plan.as_sent() if plan else None
        left_out = dict(sorted((self._soundings.problems | left_out).items()))
        return _Preparation(plan, design, left_out, self._soundings.states(), self._planner.motion())

    def _power(self, cycle: int, all_pilots: bool) -> None:
        """Each sensor harvests, and pays first for the pilots of the sounding after this payload."""
        beams = self._beams.pop(cycle - self._timetable.energy_lag, None)
        received_w = self._air.meter(beams) if beams and self._timetable.energy else {}
        following = cycle + self._timetable.span
        wanted = all_pilots or self._settings.is_sounding_due(following)
        for k, sensor in enumerate(self._sensors):
            powered = sensor.harvest(received_w.get(k))
            if wanted:
                sensor.queue_pilots(following, powered, self._air.downlink[k])

    def _send(self, cycle: int, number: int, plan: Plan) -> tuple[dict[int, Telemetry], Payloads]:
        scheduled, precoders = plan.expectation.sensors, plan.design.precoders
        if not self._settings.phase_correction:
            precoders = np.abs(precoders)
        telemetry, data = {}, []
        for k, precoder in zip(scheduled, precoders, strict=True):
            telemetry[k], packed = self._sensors[k].send(cycle, self._readings(k, number), precoder)
            data.append(packed)
        amplitudes = np.array([account.amplitude for account in telemetry.values()])
        return telemetry, Payloads(scheduled, amplitudes[:, None, None] * precoders, data)

    def _receive(self, prepared: _Preparation, plan: Plan, payloads: Payloads, as_planned: bool) -> Outcome:
        """With the server's own receiver. After any trouble, the next round is planned afresh."""
        settings, soundings = self._settings, self._soundings
        common, payload = (
            Reception(grid, samples=np.zeros(1), full_scale_w=math.inf)  # no converter, so nothing clips
            for grid in self._air.superpose(payloads)
        )
        outcome = aggregate(plan.expectation, common, payload, settings, self._quantities)
        if not as_planned or outcome.heard != tuple(range(settings.sensors)):
            self._steady = None
        elif (
            not self._steady
            and self._has_steady_beams(plan)
            and may_stand(settings, plan, soundings.estimates)
        ):
            states = [state.model_copy(update={"sounded": False}) for state in prepared.states]
            self._steady = replace(prepared, states=states)
            if not settings.marks:
                receiver = SteadyReceiver(settings, self._quantities, plan.expectation, payload.grid, outcome)
                self._steady = replace(self._steady, receiver=receiver)
        return outcome

    def _has_steady_beams(self, plan: Plan) -> bool:
        """Just after a new design, the beams on their way are not those that the plan counted on."""
        beams = plan.design.energy_beams
        return all(coming and coming.design.energy_beams is beams for coming in self._beams.values())

    def _nothing(self, failure: str) -> Outcome:
        return Outcome.without_payload(failure, self._settings, self._quantities)

    def _give_up(self, cycle: int, obstacle: str) -> Round | None:
        """A cycle without an attempt costs a round no repeat, but it will not wait for ever."""
        if not self._attempts.is_out_of_patience():
            return None
        prepared = self._prepare(None, dict.fromkeys(self._soundings.estimates, obstacle))
        return self._settle(cycle, self._attempts.take(), prepared, self._nothing(obstacle), {}, final=True)

    def _settle(
        self,
        cycle: int,
        number: int,
        prepared: _Preparation,
        outcome: Outcome,
        telemetry: dict[int, Telemetry],
        final: bool = False,
    ) -> Round | None:
        """None if the round is to be tried again."""
        self._troubled = outcome.failure is not None
        if (repeated := self._attempts.settle(number, outcome.failure, final)) is None:
            self._earlier += telemetry.values()
            return None
        result = RoundResult(
            round=number,
            cycle=cycle,
            **vars(outcome),
            scheduled=tuple(telemetry),
            left_out=prepared.left_out,
            design=prepared.design,
            noise_w=self._air.noise_w if prepared.plan else None,
            states=prepared.states,
            motion=prepared.motion,
            spectra_w=None,
            recording=None,
            repeated=repeated,
            incidents=(),
        )
        earlier, self._earlier = self._earlier, []
        return Round(result, telemetry, self._air.truth(cycle + self._timetable.span - 1, telemetry), earlier)
