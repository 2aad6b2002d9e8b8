"""One tally for the summary, the folder, the report and a call."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import wpaircomp
from radio.nodes.records import ENERGIES
from radio.nodes.server import round_book
from wpaircomp.record.notice import Kind, Notice
from wpaircomp.record.reading import open_run
from wpaircomp.record.tally import Tally
from wpaircomp.wording import for_python

FAST_ROOM = {"channel": {"doppler_hz": 15}, "sensors": {"storage_j": 1e-6, "circuit_power_w": 1e-8}}


@pytest.mark.slow
def test_the_sensors_table_and_the_stored_rounds_add_up_to_the_summary_after_repeats(tmp_path):
    summary = wpaircomp.run(FAST_ROOM, sensors=3, antennas=2, rounds=6, seed=1, out=tmp_path).summary
    assert summary["repeats"]
    with (tmp_path / "sensors.csv").open() as file:
        rows = list(csv.DictReader(file))
    for name, own in summary["sensors"].items():
        own["stored_change_j"] = own.pop("stored_end_j") - own.pop("stored_start_j")
        assert own.pop("harvest") == "calculated"
        for key in ENERGIES:
            total = sum(float(row[key] or 0) for row in rows if row["sensor"] == name)
            assert total == pytest.approx(own[key], rel=1e-9, abs=0)
            assert total > 0 or key in ("sleep_j", "awake_j", "spilled_j", "stored_change_j")
    stored = open_run(tmp_path)
    tally = Tally(stored.description["sensors"], stored.recipes)
    for record in stored.rounds():
        tally.add(record)
    assert tally.summary().items() <= summary.items()
    assert set(map(str, tally.notices())) <= set(summary["warnings"])


def test_the_circuit_is_paid_for_each_payload():
    summary = wpaircomp.run({"sensors": {"circuit_power_w": 1e-8}}, backend="model", rounds=3).summary
    assert [own["circuit_j"] for own in summary["sensors"].values()] == pytest.approx(
        [3 * 1e-8 * 3.2e-3] * 4, rel=1e-9, abs=0
    )


@pytest.mark.parametrize("backend", ["model", pytest.param("loopback", marks=pytest.mark.slow)])
def test_the_pilots_of_a_sensor_that_sits_out_are_counted(watch, backend):
    scenario = {"sensors": {"power_dbm": -30}, "data": {"function": "weighted-sum", "weights": [1, 0]}}
    _, _, summary = watch(scenario, backend=backend, sensors=2, antennas=2, rounds=3)
    idle = summary["sensors"]["sensor-2"]
    assert (
        idle["payload_j"] == 0 and idle["pilot_j"] >= 0.99 * 3 * 1e-6 * 2 * 80e-6
    )  # two symbols at 1 uW a round


@pytest.mark.slow
def test_rounds_without_a_payload_have_their_energies_and_a_seed_fixes_them(watch):
    scenario = {"link": {"overlap": True}, "sensors": {"circuit_power_w": 1.5e-6}}
    flags = {"sensors": 2, "antennas": 2, "seed": 1, "rounds": 6}
    first, second, model = (
        watch(scenario, backend=name, **flags)[2] for name in ("loopback", "loopback", "model")
    )
    assert first["payloads"] < first["rounds"] and first["sensors"] == second["sensors"]
    assert all(own["sync_j"] > 0 for own in model["sensors"].values())


def test_a_repeat_uses_air_for_each_of_its_passes(tmp_path, monkeypatch):
    aggregate, verdicts = round_book.aggregate, iter(["it was spoilt", None])
    monkeypatch.setattr(
        round_book, "aggregate", lambda *parts: replace(aggregate(*parts), failure=next(verdicts))
    )
    wpaircomp.run(
        {"channel": {"doppler_hz": 8}}, backend="model", sensors=8, passes=2, rounds=1, out=tmp_path
    )
    (record,) = open_run(tmp_path).rounds()
    assert (record["repeated"], len(record["passes"]), record["used_cycles"]) == (["it was spoilt"], 2, 4)


def test_a_call_has_the_warnings_of_its_own_rounds_and_of_no_others():
    readings = np.random.default_rng(0).standard_normal((4, 3000))
    with wpaircomp.Link({"sensors": {"power_dbm": -68}}, antennas=1, backend="model") as link:
        first = link.compute(readings)
        assert first.warnings and list(first.warnings) == link.summary["warnings"]
        assert all("of 1 rounds" in line for line in link.compute(readings).warnings if "rounds" in line)


def test_a_notice_is_worded_for_its_reader_and_leaves_their_text_alone():
    notice = Notice(
        Kind.ADVICE, "{name} is weak:", "raise {--passes}, or {--backend model}.", name="{--out} --out"
    )
    assert str(notice) == "{--out} --out is weak: raise --passes, or --backend model."
    with for_python():
        assert str(notice) == '{--out} --out is weak: raise `passes`, or `backend="model"`.'
