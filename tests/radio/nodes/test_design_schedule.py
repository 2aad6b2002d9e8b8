"""When designs are asked for and which one stands, with a solver that the test can hold up."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest

from radio.errors import DeadlineError, Stopped
from radio.nodes.server.design_schedule import DesignSchedule
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

PATIENCE_S, BRIEF_S = 30.0, 0.02
SOUNDINGS = [SimpleNamespace(max_power_w=1e-3)] * 2


def forecast(up=1.0, down=1.0, sensors=(0, 1), soundings=SOUNDINGS, pilot_variance=0.0):
    """Channels of ones, but for the gains `up` and `down` of the last sensor."""
    uplink, downlink = np.ones((2, len(sensors), 4, 1), complex)
    uplink[-1], downlink[-1] = up, down
    variances = np.full(len(sensors), pilot_variance)
    return SimpleNamespace(
        sensors=list(sensors),
        soundings=soundings[: len(sensors)],
        uplink=uplink,
        downlink=downlink,
        uplink_variance=variances,
        pilot_variance=variances,
    )


class Script:
    """The solver's designs are the numbers 1, 2, 3 and so on. It works only while `free` is set."""

    def __init__(self, overlap, slack_s=PATIENCE_S, own_scheme=None, deferred=False):
        settings = prepare(load_scenario({"link": {"overlap": overlap}}, {"sensors": 2})).settings
        self.requests, self.free, self.stop = [], threading.Event(), threading.Event()
        self.free.set()
        self.now, self.solving = 0, settings.timetable.delays.solver
        self.schedule = DesignSchedule(settings, slack_s, self.stop, own_scheme, self._solve, deferred)

    def _solve(self, request):
        self.requests.append(request)
        assert self.free.wait(PATIENCE_S)
        return len(self.requests), {}

    @property
    def standing(self):
        return self.schedule.designed and self.schedule.designed[0]

    def start(self, weights=None, **channels):
        self.schedule.start(self.now, lambda: forecast(**channels), 1e-12, weights)
        return self.standing

    def wait(self, samples=None):
        self.now += self.solving if samples is None else samples
        self.schedule.take(self.now)
        return self.standing

    def wait_for(self, design):
        assert any(self.wait() == design for _ in range(round(PATIENCE_S / BRIEF_S)))


@pytest.mark.parametrize("overlap", [False, True])
def test_a_design_stands_from_the_time_that_it_is_due_and_no_sooner(overlap):
    script = Script(overlap)
    script.start(weights=(1.0, 0.5), up=2j)
    assert [script.wait(script.solving - 1), script.wait(1)] == [None, 1]
    (request,) = script.requests
    assert (request.sensors, request.weights, request.noise_w) == ([0, 1], (1.0, 0.5), 1e-12)
    assert request.uplink[:, 0, 0].tolist() == [1, 2j]


def test_without_overlap_each_sounding_has_its_own_design_which_holds_until_the_next():
    script = Script(overlap=False)
    assert [script.start(), script.wait(), script.start(), script.wait()] == [None, 1, 1, 1]
    assert [script.start(soundings=[SimpleNamespace(max_power_w=1e-3)] * 2), script.wait()] == [None, 2]


@pytest.mark.parametrize(
    ("change", "design"),
    [
        ({"up": 1.03}, 1),  # a change of 0.09 % of the power
        ({"up": 1.033}, 2),
        ({"down": 1.03}, 1),
        ({"down": np.exp(0.033j)}, 2),
        ({"up": 1.1, "pilot_variance": 0.003}, 1),
        ({"up": 1.1, "pilot_variance": 0.002}, 2),
        ({"down": 1.1, "pilot_variance": 0.003}, 2),
        ({"sensors": [1]}, 2),
    ],
    ids=str,
)
def test_with_overlap_a_design_is_renewed_when_a_channel_moves_by_more_than_noise(change, design):
    script = Script(overlap=True)
    script.start()
    assert [script.wait(), script.start(**change), script.wait()] == [1, 1, design]


def test_slow_motion_adds_up_and_a_busy_solver_is_not_asked_again():
    script = Script(overlap=True)
    script.start()
    script.wait(1)
    script.start(up=5)
    assert script.wait() == 1 and script.requests[0].uplink.max() == 1
    assert [script.start(up=1.02), script.wait(), script.start(up=1.04), script.wait()] == [1, 1, 1, 2]


@pytest.mark.parametrize(("overlap", "meanwhile"), [(False, None), (True, 1)])
def test_a_new_problem_is_solved_on_the_same_channels(overlap, meanwhile):
    script = Script(overlap)
    script.start()
    script.wait()
    script.schedule.start_afresh()
    assert [script.start(), script.wait()] == [meanwhile, 2]
    script.schedule.discard()
    assert [script.start(), script.wait()] == [None, 3]


@pytest.mark.parametrize(("deferred", "solved"), [(False, 2), (True, 1)])
def test_a_discarded_design_never_stands_and_is_not_even_made_if_deferred(deferred, solved):
    script = Script(overlap=True, deferred=deferred)
    script.start()
    script.schedule.discard()
    assert [script.wait(), script.start(up=2), script.wait()] == [None, None, solved]
    assert script.requests[-1].uplink.max() == 2


def test_without_overlap_a_late_design_costs_its_round_and_any_that_finds_the_solver_busy():
    script = Script(overlap=False, slack_s=BRIEF_S)
    script.free.clear()
    script.start()
    assert script.wait() is None
    assert script.schedule.designed[1] == dict.fromkeys(
        [0, 1], "the solver took longer than link.solve_time_s"
    )
    assert script.start(sensors=[1]) is None and "still busy" in script.schedule.designed[1][1]
    script.free.set()


def test_with_overlap_the_old_design_stands_until_a_late_one_comes():
    script = Script(overlap=True, slack_s=BRIEF_S)
    script.start()
    script.wait_for(1)
    script.free.clear()
    assert [script.start(up=2), script.wait(), script.start(up=3), script.wait()] == [1] * 4
    script.free.set()
    script.wait_for(2)
    assert [request.uplink.max() for request in script.requests] == [1, 2]


def test_waiting_ends_with_the_name_of_a_users_scheme_or_when_the_run_stops():
    def stuck(problem): ...

    script = Script(overlap=True, slack_s=BRIEF_S, own_scheme=stuck)
    script.free.clear()
    script.start()
    with pytest.raises(DeadlineError, match=r"waited 0\.02 s for the scheme 'stuck'"):
        script.wait()
    script.stop.set()
    with pytest.raises(Stopped):
        script.wait()
    script.free.set()
