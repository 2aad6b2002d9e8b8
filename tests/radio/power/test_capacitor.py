"""The capacitor against closed forms, and against measured charging."""

from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optimizer import Harvester
from radio.power.capacitor import Capacitor
from radio.power.rectifier import Rectifier
from radio.power.supply import SleepCircuit, Supply
from wpaircomp.files.rectifier_curves import read_rectifier_curves

ONE_BEAM = np.ones(1)


def capacitor(rectifier=None, **changes):
    """2 mF, which holds 9 mJ at 3 V and 4 mJ at 2 V. It harvests all that it receives."""
    keys = {"capacitance_f": 2e-3, "turn_on_v": 3.0, "turn_off_v": 2.0, "max_v": 4.0, "initial_v": 0.0}
    keys |= {"sleep_power_w": 4e-6, "awake_power_w": 0.02, "amplifier_efficiency": 1.0}
    supply = Supply(
        None, 1.0, 0.0, 1.0, None, None, 0.0, 1.0, (0, 1), SleepCircuit(**keys | changes), rectifier
    )
    return Capacitor(supply, totals := defaultdict(float)), totals


def test_it_is_dead_until_it_turns_on_then_sleeps_and_at_last_spills():
    own, totals = capacitor()
    own.sleep(899.0, 1e-5 * ONE_BEAM, ONE_BEAM)
    assert not own.alive and totals["sleep_j"] == 0 and own.energy_j == pytest.approx(8.99e-3)
    own.sleep(2001.0, 1e-5 * ONE_BEAM, ONE_BEAM)
    assert own.alive and own.voltage_v == pytest.approx(4) and totals["sleep_j"] == pytest.approx(8e-3)
    assert totals["spilled_j"] == pytest.approx(2000 * 6e-6 - 7e-3)


def test_a_harvest_under_the_sleep_power_turns_it_on_and_off():
    own, totals = capacitor(initial_v=3.0)
    own.sleep(5000 * 1e6 + 1250.0, 2e-6 * ONE_BEAM, ONE_BEAM)  # it falls for 2500 s, and rises for as long
    assert own.brown_outs == 1e6 and own.alive and own.energy_j == pytest.approx(6.5e-3, rel=1e-3)
    assert totals["sleep_j"] == pytest.approx(4e-6 * (2500e6 + 1250))


def test_a_wake_that_outlasts_it_ends_at_the_turn_off_voltage():
    own, totals = capacitor(initial_v=3.0)
    assert own.can_pay(4.9e-3) and not own.can_pay(5.1e-3) and own.stay_awake(0.2)
    assert not own.stay_awake(0.2)
    assert (own.voltage_v, totals["awake_j"], own.brown_outs) == pytest.approx((2, 5e-3, 1))


def test_a_current_that_falls_with_the_voltage_charges_it_as_through_a_resistor():
    voltages_v = (0.01, 1.0, 2.0, 3.0, 3.9)  # of a source of 4 V behind 100 kilohm
    curves = [Harvester((1e-4, 1.0), (v * (4 - v) / 1e5,) * 2) for v in voltages_v]
    own, _ = capacitor(Rectifier(voltages_v, curves))
    assert own.time_to_turn_on_s(1e-3 * ONE_BEAM, ONE_BEAM) == pytest.approx(200 * np.log(4), rel=2e-3)
    own, _ = capacitor(Rectifier(voltages_v, curves))
    assert own.time_to_turn_on_s(1e-5 * ONE_BEAM, ONE_BEAM) == np.inf


@pytest.mark.parametrize(("level_dbm", "measured_s"), [(0, 406), (-10, 2102)])  # in charging.csv
def test_it_charges_as_the_measured_harvester_did(shared_data, level_dbm, measured_s):
    rectifier = read_rectifier_curves(shared_data / "rectifier_by_voltage.csv", 868e6).rectifier
    own, _ = capacitor(rectifier, capacitance_f=33e-3, initial_v=0.5, turn_off_v=1, turn_on_v=2, max_v=2)
    received_w = 1e-3 * 10 ** (level_dbm / 10) * ONE_BEAM
    assert own.time_to_turn_on_s(received_w, ONE_BEAM) == pytest.approx(measured_s, rel=0.15)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    st.booleans(), st.lists(st.tuples(st.floats(0, 1e4), st.floats(0, 2e-4), st.floats(0, 0.4)), max_size=8)
)
def test_every_joule_is_accounted_for_and_no_voltage_is_impossible(by_voltage, steps):
    curves = [Harvester((1e-5 * v, 1e-3), (0.0, 5e-4)) for v in (1.0, 2.5, 4.0)]
    own, totals = capacitor(Rectifier((1.0, 2.5, 4.0), curves) if by_voltage else None, initial_v=1.0)
    for asleep_s, received_w, awake_s in steps:
        own.sleep(asleep_s, np.array([received_w, 0.0]), np.array([0.7, 0.3]))
        own.stay_awake(awake_s)
        assert 1 - 1e-9 <= own.voltage_v <= 4 + 1e-9 and (own.voltage_v >= 2 - 1e-9 or not own.alive)
    spent_j = totals["sleep_j"] + totals["awake_j"] + totals["spilled_j"]
    assert 1e-3 + totals["harvested_j"] == pytest.approx(own.energy_j + spent_j, rel=1e-9)
