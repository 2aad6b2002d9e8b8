"""The last step: a whole run, which opens the radios itself. It rests on all of test_bench.py."""

import numpy as np
import pytest

import wpaircomp

pytestmark = pytest.mark.slow


@pytest.mark.usefixtures("transmitting")
def test_the_sum_over_the_air(source, experiment, record, tmp_path):
    rounds, names = 5, experiment.settings.sensor_names
    readings = np.random.default_rng(1).uniform(0, 10, (rounds, len(names))).round(3)
    table = tmp_path / "readings.csv"
    rows = [("time", *names), *((number, *row) for number, row in enumerate(readings))]
    table.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    run = wpaircomp.run(source, data=table, function="sum", rounds=rounds, transmit=True)
    error = float(np.abs(run.values[:, 0] - readings.sum(axis=1)).max())
    record("largest_error", error)
    record("nmse_db", run.summary["nmse_db"])
    assert run.summary["failed_rounds"] == 0
    assert (run.contributors == len(names)).all()
    assert error < 0.5, "more than a twentieth of one reading's range"
