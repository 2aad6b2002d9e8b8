"""The server's roster, on scripted reports and on pilots that have passed through known channels."""

import numpy as np
import pytest

from radio.aircomp.soundings import Sounding
from radio.nodes.messages import Report
from radio.nodes.server.sensor_sounding import Roster
from radio.phy import ofdm, pilots
from radio.phy.timetable import Delays, Timetable

UPLINK = 0.01 * np.array([[[1], [2j]], [[-3], [1 + 1j]]])  # (sensors, N, M)
PILOT_W, NOISE_W, MOST_ADVANCE = 4e-6, 1e-14, 1000
ADVANCES = [100, -40]


class Script:
    """Two sensors that have been ranged."""

    def __init__(self, overlap=False):
        delays = Delays(block=2000, latency=10_000, stream_offset=MOST_ADVANCE, control=2000, solver=20_000)
        timetable = Timetable(2, 2, 1, 40, 40, delays, overlap)
        assert timetable.overlapping == overlap
        self.roster = Roster(2, timetable)
        self.roster.take_advances(dict(enumerate(ADVANCES)))
        self._rng = np.random.default_rng(0)

    def grid(self, gain=1.0, delay=0.0, noise_w=NOISE_W):
        """The gain and the delay are those of sensor 0."""
        turns = [np.tensordot(UPLINK[k], pilots.uplink(k, 1), 1) * np.sqrt(PILOT_W) for k in range(2)]
        grid = np.concatenate([turns[0] * gain * ofdm.delay_ramp(delay), turns[1]], axis=1)
        return grid + np.sqrt(noise_w / 2) * (self._rng.standard_normal((*grid.shape, 2)) @ [1, 1j])

    def cycle(self, first=None, **air):
        """`first` is the report of sensor 0."""
        self.roster.measure({0: first or report(), 1: report(advance=ADVANCES[1])}, self.grid(**air))
        return self.roster


def report(kept_advance=None, **changes):
    fields = {"epoch": 0, "pilots": "sent", "advance": ADVANCES[0], "pilot_power_w": PILOT_W} | changes
    sounding = Sounding(downlink=UPLINK[0], max_power_w=1e-3, **fields)
    return Report(cycle=0, sounding=sounding, kept_advance=kept_advance)


def test_the_estimates_are_the_channels():
    roster = Script().cycle()
    assert roster.fresh == roster.ranged == {0, 1} and roster.advances == ADVANCES
    np.testing.assert_allclose([roster.estimates[k].uplink for k in range(2)], UPLINK, atol=3e-5)


def test_an_estimate_is_kept_between_soundings_but_not_across_a_gap():
    script = Script()
    sounded = script.cycle().estimates[0]
    roster = script.cycle(report(pilots="earlier"), gain=0)
    assert list(roster.estimates) == [0, 1] and roster.estimates[0] is sounded and roster.fresh == {1}
    script.cycle(report(pilots="none"), gain=0)
    assert list(script.cycle(report(pilots="earlier"), gain=0).estimates) == [1]


@pytest.mark.parametrize(
    ("first", "advance", "problem"),
    [
        (Report(cycle=0, sounding=None, settling=True), 100, "changing its gain"),
        (report(pilots="none"), 100, "no usable pilots"),
        (Report(cycle=0, sounding=None), None, "lost the downlink"),
        (report(burst_start=5000), None, "ranging burst"),
    ],
)
def test_a_report_without_pilots_costs_the_advance_only_if_the_timing_is_in_doubt(first, advance, problem):
    script = Script()
    script.cycle()
    roster = script.cycle(first)
    assert list(roster.estimates) == [1] and roster.advances == [advance, -40]
    assert problem in roster.problems[0] and (0 in roster.ranged) == (advance is not None)
    assert (0 in script.cycle().estimates) == (advance is not None)


def test_a_lost_report_and_lost_pilots_each_cost_one_cycle():
    script = Script()
    roster = script.roster
    roster.measure({0: report()}, script.grid())
    assert list(roster.estimates) == [0] and roster.ranged == {0} and "did not come" in roster.problems[1]
    roster.measure({0: report(), 1: report()}, None)
    assert not roster.estimates and roster.ranged == {0, 1}
    assert script.cycle().fresh == {0, 1}


@pytest.mark.parametrize(("overlap", "forgiven"), [(False, 0), (True, 2)])
def test_a_sensor_that_is_not_heard_several_times_in_a_row_is_ranged_again(overlap, forgiven):
    script = Script(overlap)
    for gain in [0] * forgiven + [1] + [0] * forgiven:
        roster = script.cycle(gain=gain)
        assert roster.advances == ADVANCES and (0 in roster.estimates) == bool(gain)
    roster = script.cycle(gain=0)
    assert roster.advances == [None, -40] and "not heard" in roster.problems[0]


@pytest.mark.parametrize(("delay", "advance"), [(1.3, 100), (-1.3, 100), (1.8, 102), (-3.2, 97)])
def test_a_small_delay_is_left_to_the_precoders_and_a_larger_one_moves_the_advance(delay, advance):
    script = Script()
    for _ in range(2):  # the second pilots were in the air before the sensor knew of its new advance
        roster = script.cycle(delay=delay)
        assert roster.estimates[0].delay_samples == pytest.approx(delay, abs=0.01)
        assert roster.advances == [advance, -40]


@pytest.mark.parametrize(("kept", "taken"), [(-400, -400), (MOST_ADVANCE, MOST_ADVANCE), (-1001, None)])
def test_a_sensors_own_advance_is_taken_without_ranging_if_it_is_possible(kept, taken):
    script = Script()
    script.cycle(Report(cycle=0, sounding=None))
    roster = script.cycle(report(kept_advance=kept, advance=kept))
    assert roster.advances[0] == taken and (0 in roster.estimates) == (taken is not None)


@pytest.mark.parametrize("overlap", [False, True])
def test_with_overlap_a_surge_of_noise_is_a_disturbance_until_it_has_lasted(overlap):
    script = Script(overlap)
    levels = [1] * 4 + [10, 1] + [1000] * 5
    disturbed = [script.cycle(noise_w=level * NOISE_W).disturbed for level in levels]
    assert disturbed == [False] * 6 + [overlap] * 3 + [False] * 2


def test_disturbed_pilots_move_no_advance():
    script = Script(overlap=True)
    for _ in range(3):
        script.cycle()
    roster = script.cycle(delay=3, noise_w=1000 * NOISE_W)
    assert roster.disturbed and 0 in roster.estimates and roster.advances == ADVANCES
