"""The planner on scripted soundings: whom it serves and from when, and that its plans invert the channels."""

import threading

import numpy as np
import pytest

from radio.aircomp import weights
from radio.aircomp.design_solver import DesignSolver
from radio.aircomp.passes import Wanted
from radio.aircomp.soundings import Estimate, Sounding
from radio.nodes.server.planner import Planner
from radio.phy import ofdm
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

CHANNELS = 0.02 * np.exp(2j * np.pi * np.random.default_rng(0).random((3, 4, 1)))
NOISE_W, EVERYONE = 1e-14, {0, 1, 2}


class Script:
    """It calls the planner as the server does in each cycle. `now` is the last cycle."""

    def __init__(self, overlap=True, sensors=None, **link):
        link = {"overlap": overlap, "scheme": "direct", "prediction": False} | link
        self.settings = prepare(
            load_scenario({"link": link, "sensors": sensors or {}}, {"sensors": 3})
        ).settings
        self.timetable = self.settings.timetable
        self.requests, self._solver, self.now = [], DesignSolver(self.settings), -1
        self.planner = Planner(self.settings, 30.0, threading.Event(), solver=self._solve, deferred=True)

    def _solve(self, request):
        self.requests.append(request)
        return self._solver.design(request)

    def cycle(self, sensors=EVERYONE, uplink=CHANNELS, downlink=CHANNELS, gain_changes=0):
        """Returns the sensors that can be served."""
        self.now += 1
        origin = self.now * self.timetable.length
        self.planner.observe({k: estimate(uplink[k], downlink[k]) for k in sorted(sensors)}, gain_changes)
        self.planner.start_design(origin + self.timetable.reports_due, NOISE_W)
        self.planner.take_design(origin + self.timetable.design_due)
        self.planner.choose_beams(self.now)
        return self.planner.servable(self.now)

    def cycles_until(self, served=EVERYONE, **soundings):
        return next(waited for waited in range(100) if self.cycle(**soundings) == served)

    @property
    def lead(self):
        """With overlap, the cycles for a design and then for its harvest."""
        return -(-self.timetable.delays.solver // self.timetable.length) + self.timetable.energy_lag

    def plan(self, wanted=None, group=0, rx_full_scale_w=1.0):
        return self.planner.plan(self.now, group, wanted or Wanted(), NOISE_W, rx_full_scale_w)


def estimate(uplink, downlink):
    sounding = Sounding(
        epoch=0, downlink=downlink, pilots="sent", pilot_power_w=1e-6, advance=0, max_power_w=1e-3
    )
    return Estimate(np.repeat(uplink[None], ofdm.SUBCARRIERS, axis=0), 0.0, sounding, 0.0)


def gains(plan, uplink=CHANNELS):
    """Aᴴ H_k B_k on each subcarrier."""
    return plan.expectation.aggregator.conj().T @ uplink[plan.expectation.sensors, None] @ plan.precoders


def scaled(sensor, gain):
    return CHANNELS * np.where(np.arange(3) == sensor, gain, 1)[:, None, None]


@pytest.fixture
def running():
    script = Script()
    script.cycles_until()
    return script


def test_without_overlap_each_cycle_is_served_on_its_own_channels():
    script = Script(overlap=False)
    for uplink in (CHANNELS, CHANNELS[::-1]):
        assert script.cycle(uplink=uplink) == EVERYONE and not script.planner.hindrance(script.now, EVERYONE)
        plan, left_out = script.plan()
        assert not left_out and gains(plan, uplink) == pytest.approx(1)
    assert len(script.requests) == 2


def test_with_overlap_nobody_sends_before_a_design_has_powered_them():
    script = Script()
    assert script.timetable.energy_lag > 0
    for _ in range(script.lead):
        assert not script.cycle() and script.planner.hindrance(script.now, EVERYONE)
        plan, left_out = script.plan()
        assert plan is None and left_out.keys() == EVERYONE
    assert script.cycle() == EVERYONE and not script.planner.hindrance(script.now, EVERYONE)
    assert len(script.requests) == 1


def test_precoders_follow_the_latest_sounding_while_the_design_stands(running):
    running.cycle(uplink=(turned := scaled(1, 1j)))
    assert gains(running.plan()[0], turned) == pytest.approx(1) and len(running.requests) == 1


def test_a_sensor_that_drops_out_keeps_its_place_for_a_while(running):
    for _ in range(running.timetable.grace):
        assert running.cycle({0, 2}) == {0, 2}
    assert running.plan()[0].expectation.sensors == [0, 2]
    assert all(running.cycle() == EVERYONE for _ in range(running.lead)) and len(running.requests) == 1

    for _ in range(running.timetable.grace + running.lead + 1):
        assert running.cycle({0, 2}) == {0, 2}
    assert running.requests[-1].sensors == [0, 2]
    assert running.cycle() == {0, 2} and list(running.plan()[1]) == [1]
    assert running.planner.hindrance(running.now, EVERYONE) and not running.planner.hindrance(
        running.now, {0}
    )
    assert running.cycles_until() == running.lead - 1


@pytest.mark.parametrize(
    ("after", "outlasts"),
    [
        ({}, True),
        ({"uplink": scaled(1, 1j), "downlink": scaled(2, -1)}, True),
        ({"uplink": CHANNELS[[0, 2, 1]]}, False),
        ({"downlink": CHANNELS[[0, 2, 1]]}, False),
    ],
    ids=["the same", "other phases", "another uplink", "another downlink"],
)
def test_a_design_outlasts_a_break_only_if_the_channels_do(running, after, outlasts):
    for _ in range(2):  # a second break, before any sounding, must not hide the channels before the first
        running.planner.note_break()
        assert not running.cycle(sensors=())
    assert running.cycles_until(**after) == (0 if outlasts else running.lead)


def test_a_change_of_the_servers_gain_needs_a_new_design(running):
    assert not running.cycle(gain_changes=1) and not running.planner.has_design
    running.cycles_until(gain_changes=1)
    assert len(running.requests) == 2


def test_new_weights_wait_for_their_own_design_under_the_old_beams(running):
    planner, old = running.planner, running.planner.paying_beams(running.now)
    planner.change_over(running.settings.with_weights([1.0, 0.0, 0.5]), running.now + 1)
    for _ in range(running.lead):
        assert not running.cycle() and planner.is_changing_over(running.now)
        assert planner.paying_beams(running.now) is old
    assert running.cycle() == {0, 2} and not planner.is_changing_over(running.now)
    plan, left_out = running.plan()
    assert not left_out and plan.expectation.effective.ravel() == pytest.approx([1, 0.5])


def test_a_changeover_that_never_ends_becomes_a_hindrance(running):
    running.planner.change_over(running.settings.with_weights([1.0, 1.0, 0.5]), running.now)
    for _ in range(2 * running.lead + 2):
        running.cycle(sensors=())
    assert not running.planner.is_changing_over(running.now) and running.planner.hindrance(running.now, set())


def test_a_starved_sensor_is_dropped_unless_it_is_in_the_sum_already(running):
    running.cycle(downlink=scaled(1, 1e-5))
    plan, left_out = running.plan()
    assert left_out == {1: "it would have had too little energy"} and plan.expectation.sensors == [0, 2]
    plan, left_out = running.plan(Wanted(heard=(1,)))
    assert not left_out and plan.expectation.sensors == [0, 1, 2]


def test_a_correction_is_planned_only_for_the_sensors_that_it_concerns(running):
    wanted = Wanted({k: size * weights.unit(1) for k, size in enumerate([0.1, 0, -0.05j])}, (0, 1, 2))
    plan, left_out = running.plan(wanted)
    assert not left_out and plan.expectation.sensors == [0, 2]
    assert plan.expectation.effective.ravel() == pytest.approx([1, -0.5j])


def test_each_group_has_its_own_plan():
    script = Script(overlap=False, group_size=2)
    script.cycle()
    plans = [script.plan(group=group)[0] for group in range(2)]
    assert [plan.expectation.sensors for plan in plans] == [[0, 1], [2]]
    assert all(gains(plan) == pytest.approx(1) for plan in plans)


@pytest.mark.parametrize("precoded", [True, False])
def test_sensors_back_off_until_the_receiver_has_ten_decibels_of_headroom(running, precoded):
    plan, _ = running.plan(Wanted(precoded=precoded), rx_full_scale_w=1e-11)
    in_phase = np.abs(CHANNELS @ plan.precoders[:, 0]).sum(axis=0)
    assert in_phase.max() ** 2 == pytest.approx(1e-12, abs=0, rel=1e-6)


def test_the_trial_design_tells_how_loud_a_payload_will_be():
    script = Script(overlap=False)
    assert script.planner.try_design(NOISE_W) == 0
    script.cycle()
    in_phase = np.abs(CHANNELS @ script.plan()[0].precoders[:, 0]).sum(axis=0)
    assert script.planner.try_design(NOISE_W) == pytest.approx(in_phase.max() ** 2, abs=0, rel=1e-6)


def test_rounds_do_not_wait_for_sensors_that_no_design_can_serve():
    script = Script(sensors={"circuit_power_w": 1.0})
    for _ in range(script.lead):
        script.cycle()
    plan, left_out = script.plan()
    assert script.planner.has_design and not script.planner.hindrance(script.now, EVERYONE)
    assert plan is None and all("circuit" in left_out[k] for k in EVERYONE)
