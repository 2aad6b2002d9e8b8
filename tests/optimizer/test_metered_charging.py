"""Schedules from meters alone, against `plan_charging` on the true channels and curves."""

import numpy as np
import pytest

from optimizer import Harvester, NoResponseError, OptimizerError, Problem, ProblemError, plan_charging
from optimizer.metered_charging import MeteredCharging

INPUT_W = np.r_[0, np.geomspace(1e-7, 1e-2, 60)]
STEEP = Harvester(INPUT_W, 0.5 * INPUT_W**2 / (INPUT_W + 5e-5))
CONCAVE = Harvester(INPUT_W, 1e-5 * np.log1p(INPUT_W / 2e-5))


class Room:
    """Rectennas with their own curves, read three times a second with 2 % of noise and a floor."""

    def __init__(self, seed, curves=(STEEP, CONCAVE, STEEP), drift_deg_per_s=0.0, floor_w=1e-9):
        self.rng, self.curves, self.floor_w = np.random.default_rng([seed, 1]), list(curves), floor_w
        self.channels = 2e-3 * self.rng.normal(size=(len(curves), 4, 2)).view(complex)[..., 0]
        self.rates, self.time_s = np.radians(drift_deg_per_s) * np.array([1, -1, 0.3, -0.5]), 0.0
        self.envelope_exponent, self.sent = 0.0, []

    def dc_w(self, covariance):
        now = self.channels * np.exp(1j * self.rates * self.time_s)
        powers, modes = np.linalg.eigh(covariance)
        tones_w = np.abs(now @ modes) ** 2 * np.abs(powers) + 1e-30  # each mode is sent on its own tone
        received_w = tones_w.sum(-1)
        fourth_moments = 2 - (tones_w**2).sum(-1) / received_w**2
        dc_w = [curve(power_w) for curve, power_w in zip(self.curves, received_w, strict=True)]
        return dc_w * fourth_moments**self.envelope_exponent

    def hold(self, covariance):
        self.time_s += 1 / 3
        self.sent.append(covariance)
        relative, floor = self.rng.normal(size=(2, len(self.curves)))
        return self.dc_w(covariance) * (1 + 0.02 * relative) + self.floor_w * floor

    def read(self, weights):
        return self.hold(np.outer(weights, weights.conj()))

    def mean_w(self, schedule):
        return schedule.shares @ [self.dc_w(covariance) for covariance in schedule.covariances]

    def ratio(self, schedule, needs=1.0, scheme="best", power_share=1.0):
        problem = Problem(self.channels[..., None], power_w=4 * power_share, antenna_power_w=1.0)
        best_w = plan_charging(problem, self.curves, needs, scheme=scheme).harvested_w
        return np.min(self.mean_w(schedule) / needs) / np.min(best_w / needs)

    def searched(self, **options):
        search = MeteredCharging(4, len(self.curves), **options)
        search.find(self.read)
        return search

    def charge(self, search, passes):
        for _ in range(passes):
            schedule = search.schedule()
            for covariance in self.rng.choice(schedule.covariances, 20, p=schedule.shares):
                search.observe(covariance, self.hold(covariance))
            search.follow(self.read, search.default_readings if search.searching else 2)
        return search.schedule()


@pytest.mark.parametrize("seed", range(3))
def test_the_weakest_gets_nine_tenths_of_the_true_plan(seed):
    room = Room(seed, (STEEP, CONCAVE, STEEP, STEEP))
    room.channels[1] /= 10
    search = room.searched(seed=seed)
    schedule = search.schedule()
    assert len(room.sent) == search.default_readings
    assert room.ratio(schedule) > 0.9
    assert schedule.predicted_w.min() == pytest.approx(room.mean_w(schedule).min(), rel=0.1)
    assert (np.abs((room.channels * search.beams).sum(-1)) > 0.98 * np.abs(room.channels).sum(-1)).all()


def test_every_scheme_and_probe_keeps_the_limits_and_meets_unequal_needs():
    room, needs = Room(3), np.array([1.0, 3.0, 0.5])
    search = room.searched(power_share=0.4)
    for scheme in ("best", "turns", "split", "blind"):
        schedule = search.schedule(scheme, needs)
        assert schedule.shares.sum() == pytest.approx(1)
        assert room.ratio(schedule, needs, scheme, 0.4) > 0.9
        room.sent += list(schedule.covariances)
        search.follow(room.read, 2)
    powers = np.einsum("bnn->bn", room.sent).real
    assert powers.max() <= 1 + 1e-9
    assert powers.sum(-1).max() == pytest.approx(0.4 * 4)


def test_a_drift_is_followed_without_a_new_search():
    room = Room(4, drift_deg_per_s=1)
    search = room.searched(clock=lambda: room.time_s)
    first = search.schedule()
    room.time_s += 10  # a pause, which only the clock shows
    last = room.charge(search, 10)
    assert room.ratio(last) > 0.9
    assert room.ratio(first) < 0.6
    assert search.searches == 1


def test_a_moved_rectenna_is_found_again():
    room = Room(5)
    search = room.searched()
    before = search.schedule()
    room.channels[0] = np.roll(room.channels[0], 1) * [1, -1, 1j, 1]
    assert room.ratio(before) < 0.7
    assert room.ratio(room.charge(search, 3)) > 0.9
    assert (search.searches, search.searching) == (2, False)


def test_a_silent_rectenna_is_left_out_until_it_answers():
    room = Room(6)
    channel, room.channels[2] = room.channels[2].copy(), 0
    search = room.searched()
    assert search.woken.tolist() == [True, True, False]
    assert room.charge(search, 2).predicted_w[2] == 0
    assert search.searches == 1
    room.channels[2] = channel
    assert room.ratio(room.charge(search, 2)) > 0.9
    assert search.woken.all()


def test_shares_rest_on_what_a_mixed_envelope_really_gives():
    room = Room(7, [CONCAVE] * 8)
    room.channels *= 3
    room.envelope_exponent = -1.5
    search = room.searched()
    first = search.schedule()
    assert room.mean_w(first).min() < 0.8 * first.predicted_w.min()
    last = room.charge(search, 4)
    assert room.mean_w(last).min() == pytest.approx(last.predicted_w.min(), rel=0.1)
    assert room.mean_w(last).min() > 1.1 * room.mean_w(first).min()
    assert search.searches == 1


def test_a_search_goes_on_after_a_meter_fails():
    room = Room(8)
    channels, room.channels = room.channels, 0 * room.channels
    search = room.searched()
    with pytest.raises(NoResponseError, match="only the scheme 'blind'"):
        search.schedule()
    assert not search.schedule("blind").predicted_w.any()
    room.channels = channels
    search.follow(room.read, 10)
    with pytest.raises(ProblemError, match="for each of 3 rectennas"):
        search.follow(lambda _: [1.0, np.nan, 1.0], 1)
    search.follow(room.read, search.default_readings - 10)
    assert room.ratio(search.schedule()) > 0.9


def test_bad_arguments_are_named():
    with pytest.raises(ProblemError, match="power_share must be at most 1"):
        MeteredCharging(4, 2, 1.5)
    with pytest.raises(ProblemError, match="rectennas, for 64 antennas, must be a whole number from 1 to 4"):
        MeteredCharging(64, 5)
    search = MeteredCharging(2, 1)
    with pytest.raises(OptimizerError, match="call find first"):
        search.schedule()
    search.find(lambda w: abs(w.sum()) ** 2)
    with pytest.raises(ProblemError, match="needs must be"):
        search.schedule(needs=[0])
    with pytest.raises(ProblemError, match="scheme must be one of"):
        search.schedule("fast")
    with pytest.raises(ProblemError, match="covariance must be a finite 2 by 2"):
        search.observe(np.eye(3), [1.0])
