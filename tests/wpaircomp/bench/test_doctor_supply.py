"""The doctor's link check, on gains that are given."""

from types import SimpleNamespace

import numpy as np
import pytest

from wpaircomp.bench.doctor import _check_link
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

ONE_PERCENT = {"model": "table", "input_dbm": [-100, 0], "output_w": [1e-15, 1e-5]}


@pytest.mark.parametrize(
    ("scenario", "loss_db", "status", "words"),
    [  # 6 dBm in all, 6 dB from the array each way, and -108 dBm of noise in the band
        ({}, 55, "ok", "harvest would arrive 13 dB"),
        ({"harvester": ONE_PERCENT}, 55, "FAIL", "harvest would arrive -4 dB"),
        ({"sensors": {"circuit_power_w": 1e-6}}, 55, "FAIL", "would leave nothing to send with"),
        ({"sensors": {"power_dbm": 0}}, 75, "ok", "battery's power would arrive 39 dB"),
        ({"sensors": {"capacitance_f": 1e-3, "sleep_power_w": 1e-6}}, 30, "ok", "would harvest 8 uW"),
        ({"sensors": {"capacitance_f": 1e-3, "sleep_power_w": 1e-6}}, 40, "FAIL", "does not cover its sleep"),
    ],
)
def test_it_counts_what_the_sensors_supply_gives(scenario, loss_db, status, words):
    experiment = prepare(load_scenario(scenario, {"sensors": 1}))
    links = SimpleNamespace(heard=np.ones((5, 5), bool), gain=np.full((5, 5), 10 ** (-loss_db / 10)))
    finding = _check_link(experiment, None, links, "it", [4])
    assert finding.status == status and words in finding.text
