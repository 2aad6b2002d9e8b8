"""In a run, a sensor spends only the DC that the meter on its rectenna read."""

import queue
from itertools import count

import pytest

import wpaircomp
from radio.devices.meters import function_meter
from radio.devices.meters.harvest import MeasuredHarvest
from radio.sim.rectennas import VirtualRectenna

SLEEPING = {
    "capacitance_f": 1e-5,
    "initial_v": 3,
    "sleep_power_w": 1e-7,
    "awake_power_w": 1e-5,
    "peak_power_dbm": -30,
}


def test_only_time_that_was_read_gives_energy():
    readings, asked, times_s = queue.SimpleQueue(), queue.SimpleQueue(), count()

    def read():
        asked.put(None)
        return readings.get(timeout=20)

    harvest = MeasuredHarvest(function_meter("desk", read, timeout_s=30))
    harvest.follow(lambda: float(next(times_s)))  # each reading takes a second
    asked.get(timeout=20)

    def give(*values):
        for value in values:
            readings.put(value)
            asked.get(timeout=20)

    assert harvest.take_all_j() == 0
    give(2e-3, "rubbish", 1e-3)
    assert harvest.take_all_j() == pytest.approx(3e-3)
    (incident,) = harvest.take_incidents()
    assert "meter of desk" in incident and "nothing was harvested" in incident
    give(-4e-9, 3e-9)  # noise in the dark
    assert harvest.take_all_j() == 0
    give(1e-3)
    assert [harvest.take_j(0.4) for _ in range(4)] == pytest.approx([4e-4, 4e-4, 2e-4, 0], abs=2e-9)
    harvest.close()
    readings.put(0.0)


@pytest.mark.slow
@pytest.mark.usefixtures("libiio")
@pytest.mark.parametrize("sensors", [{}, SLEEPING], ids=["within a round", "with a capacitor"])
def test_a_sensor_is_fed_by_its_meter_and_not_by_the_table(bench, monkeypatch, sensors):
    made, begin = [], VirtualRectenna.__init__

    def poorer_than_its_table(rectenna, model, *more):
        begin(rectenna, model.model_copy(update={"efficiency": 0.7}), *more)
        made.append(rectenna)

    monkeypatch.setattr(VirtualRectenna, "__init__", poorer_than_its_table)
    scenario = bench(
        {"sensor": "sensor-1"},
        bench={"sensors": [{}, {}]},
        sensors={"distance_m": [2, 2], **sensors},
        server={"power_dbm": 17},
        channel={"rician_k_db": 20},
        rounds=3 if sensors else 40,
    )
    summary = wpaircomp.run(scenario).summary
    fed, other = summary["sensors"].values()
    assert (fed["harvest"], other["harvest"]) == ("measured", "calculated")
    assert fed["transmit_j"] > 0 and fed["rounds_absent"] <= 0.2 * summary["rounds"]
    assert (0.8 if sensors else 0.3) * made[-1].energy_j < fed["harvested_j"] < 1.02 * made[-1].energy_j
    spent_j = sum(
        fed[f"{key}_j"] for key in ("stored_end", "sleep", "awake", "circuit", "transmit", "spilled")
    )
    assert fed["harvested_j"] + fed["stored_start_j"] == pytest.approx(spent_j)


@pytest.mark.slow
def test_a_back_end_without_meters_says_that_the_harvest_is_calculated():
    summary = wpaircomp.run({"bench": {"rectennas": [{"sensor": "sensor-1"}, {}]}}, rounds=1).summary
    assert {own["harvest"] for own in summary["sensors"].values()} == {"calculated"}
    assert "The loopback back end has no meters, so every harvest is calculated." in summary["warnings"]
    assert "A run does not read a rectenna that names no sensor: rectenna-2." in summary["warnings"]


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"sensors": {"power_dbm": 0}, "harvester": {}}, "batteries"),
        ({"sensors": SLEEPING, "link": {"skip_charging": True}}, "cannot skip"),
    ],
)
def test_settings_that_a_meter_cannot_serve_are_refused(bench, changes, said):
    with pytest.raises(wpaircomp.InputError, match=said):
        wpaircomp.run(bench({"sensor": "sensor-1"}, **{"bench": {"sensors": [{}]}} | changes))
