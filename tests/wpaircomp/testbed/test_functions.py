"""Functions of several components over the link."""

import numpy as np
import pytest
from scipy import stats

import wpaircomp
from wpaircomp.report.run_data import read_run_data


def write_table(path, readings, names):
    """From (times, sensors, quantities)."""
    lines = [",".join(["time", "sensor", *names])] + [
        ",".join([str(time), f"s{sensor}", *("" if np.isnan(x) else str(x) for x in readings[time, sensor])])
        for time, sensor in np.ndindex(readings.shape[:2])
    ]
    path.write_text("\n".join(lines))
    return path


@pytest.mark.slow
def test_vector_functions_with_gaps_are_scored_stored_replayed_and_reported(tmp_path):
    names = ["variance", "std", "min", "max", "median", "vote", "mean", "rms"]
    readings = np.random.default_rng(0).uniform(0, 10, (7, 5, len(names)))
    readings[1, 2] = readings[4] = np.nan
    rms = wpaircomp.Function("rms", lambda x, k: (x**2, np.ones_like(x)), lambda t, n: np.sqrt(t[:, 0] / n))
    scenario = {"data": {"range": [0, 10], "quantities": {"max": {"resolution": 0.01}}}}
    run = wpaircomp.run(
        scenario,
        data=write_table(tmp_path / "table.csv", readings, names),
        function=dict(zip(names, [*names[:-1], rms], strict=True)),
        readings_per_round=3,
        out=tmp_path / "run",
        record=True,
    )

    references = [np.var, np.std, np.min, np.max, np.median, lambda x: stats.mode(np.rint(x)).mode, np.mean]
    references.append(lambda x: np.sqrt(np.mean(x**2)))
    expected = np.full((7, len(names)), np.nan)
    for time, q in np.ndindex(expected.shape):
        if (there := readings[time, :, q][~np.isnan(readings[time, :, q])]).size:
            expected[time, q] = references[q](there)
    for q, tolerance in enumerate([0.5, 0.1, 0.1, 0.05, 0.1, 0, 0.05, 0.05]):
        np.testing.assert_allclose(run.values[:, q], expected[:, q], rtol=0, atol=tolerance, err_msg=names[q])
    np.testing.assert_array_equal(run.contributors, np.sum(~np.isnan(readings), axis=1))
    assert run.summary["nmse_all_sensors_db"] == run.summary["nmse_db"] < -30
    described = run.summary["quantities"]["max"]
    assert (described["components"], described["resolution"]) == (100, 0.01)

    shown = read_run_data(tmp_path / "run").quantities
    np.testing.assert_allclose(np.transpose([quantity.exact for quantity in shown]), expected, atol=1e-9)
    again = wpaircomp.replay(tmp_path / "run", {"rms": rms})
    assert again.summary["replay"] == {"rounds": 3, "changed_verdicts": 0, "changed_values": 0}


def test_a_row_too_wide_for_the_payload_points_to_the_resolution(tmp_path):
    table = write_table(tmp_path / "table.csv", np.arange(16.0).reshape(2, 2, 4), list("abcd"))
    with pytest.raises(wpaircomp.InputError, match=r"4000 values a round.*data\.resolution"):
        wpaircomp.run({"data": {"resolution": 0.001}}, data=table, function="max")
