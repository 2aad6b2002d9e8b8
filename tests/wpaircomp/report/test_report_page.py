"""What the page says, for runs that ended well and for those that did not."""

import base64
import os
import signal
import subprocess
import sys
import time
import tracemalloc

import matplotlib
import numpy as np
import pytest

import wpaircomp
from wpaircomp.report import binning, run_data, writing
from wpaircomp.report.writing import write_report

pytestmark = pytest.mark.slow

NAMES = {"values", "errors", "budget", "energy", "beams", "spectrum", "residuals", "gains", "constellation"}


@pytest.mark.publishers_fonts
def test_the_page_is_whole_in_itself_and_names_stay_text(copy, parse):
    folder = copy("=1+1 $z^$ &lt;")
    with matplotlib.rc_context({"text.usetex": True}):  # as a user's matplotlibrc may have it
        path = write_report([folder.path], None, False)
    page = parse(path)

    assert path == folder.path / "report" / "index.html"
    assert set(page.values("figure", "id")) == NAMES
    for name, source in zip(page.values("figure", "id"), page.values("img", "src"), strict=True):
        inline = base64.b64decode(source.removeprefix("data:image/png;base64,"))
        assert inline.startswith(b"\x89PNG")
        assert inline == (path.parent / f"{name}.png").read_bytes()
        pdf = (path.parent / f"{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert all((path.parent / link).is_file() for link in page.values("a", "href"))
    assert not {"script", "b"} & {tag for tag, _ in page.tags}
    assert {"<script>", "=1+1", "$x^$", "東四", "<b>&amp;", "$y_$", "Run =1+1 $z^$ &lt;"} <= set(page.texts)

    summary = folder.read("summary.json")
    assert "Simulated." in page.texts
    assert page.after("Error, all sensors") == f"{summary['nmse_all_sensors_db']:.1f} dB"
    assert page.after("Error, sensors heard") == f"{summary['nmse_db']:.1f} dB"
    assert page.after("Failed rounds") == "1 of 5"
    assert summary["warnings"][0] in page.texts
    assert page.after("numpy") == np.__version__
    assert page.after("server radio 1") == "model loopback"
    assert page.after("carrier_hz") == "915000000"


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_run_that_was_really_killed(tmp_path, parse, only):
    command = [
        sys.executable,
        "-m",
        "wpaircomp",
        "run",
        "--backend=model",
        "--rounds=9999",
        "--out",
        tmp_path,
    ]
    log = tmp_path / "rounds.jsonl"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, start_new_session=True) as run:
        try:
            while run.poll() is None and not (log.exists() and log.read_bytes().count(b"\n") >= 3):
                time.sleep(0.02)
        finally:
            os.killpg(run.pid, signal.SIGKILL)
    rounds = log.read_bytes().count(b"\n")
    only("values")
    page = parse(write_report([tmp_path], None, False))
    assert f"killed, or is still going. It had finished {rounds} of its 9,999 rounds" in page.text
    assert page.after("Failed rounds") == f"0 of {rounds}"
    assert page.values("figure", "id") == ["values"]


@pytest.mark.parametrize("summary", ["stale", "missing"])
def test_a_torn_round_and_longer_tables_are_left_out(folder, parse, only, summary):
    log = folder.path / "rounds.jsonl"
    log.write_bytes(log.read_bytes()[:-100])
    folder.change("summary.json", status="running", rounds=1, failed_rounds=0, nmse_db=-7.0, warnings=[])
    if summary == "missing":
        (folder.path / "summary.json").unlink()
    only()
    page = parse(write_report([folder.path], None, False))
    assert page.after("Failed rounds") == "1 of 4"
    assert float(page.after("Error, sensors heard").removesuffix(" dB")) < -40
    assert "1 of 4 rounds failed" in page.text
    assert len(run_data.read_run_data(folder.path).times) == 4


def test_no_rounds(folder, parse):
    folder.set_rounds([])
    folder.change("summary.json", status="failed", cause="no sensor <joined>", rounds=0, nmse_db=None)
    page = parse(write_report([folder.path], None, False))
    assert "stopped after 0 of its 5 rounds: no sensor <joined>. There is nothing to draw." in page.text
    assert page.after("Actual error") == "\N{EN DASH}"
    assert not page.values("img", "src")


def test_every_round_failed_before_any_design(folder, parse):
    entry = folder.rounds()[2] | {"design": None, "spectra_w": None, "scheduled": []}
    entry["sensors"] = [dict.fromkeys(sensor) for sensor in entry["sensors"]]
    folder.set_rounds([entry] * 2)
    for name in ("results.csv", "errors.csv"):
        folder.set_table(name, [["", ""]] * 2)
    page = parse(write_report([folder.path], None, False))
    assert "Every round failed." in page.text
    assert page.after("Failed rounds") == "2 of 2"
    assert page.values("figure", "id") == ["values", "errors", "energy"]


def make_real(folder):
    """As real radios with live readings leave it."""
    folder.change("run.json", simulated=False, geometry=None)
    levels = dict.fromkeys(["nmse_all_sensors_db", "nmse_db", "ideal_nmse_db"])
    folder.change("summary.json", backend="pluto", profile=None, **levels)
    unknown = {"truth": None, "all_sensors": {"error_power": None, "wanted_power": None}, **levels}
    folder.set_rounds([entry | unknown for entry in folder.rounds()])
    folder.set_table("exact.csv", [["", ""]] * 5)


def test_real_radios_show_only_what_they_can_know(folder, parse, only):
    make_real(folder)
    only("values", "budget", "beams")
    page = parse(write_report([folder.path], None, False))
    assert "Real radios." in page.texts
    assert "simulat" not in page.text.lower()
    for name in ("Error, all sensors", "Error, sensors heard", "Ideal link"):
        assert page.after(name) == "\N{EN DASH}"
    assert page.after("Server's estimate") == f"{folder.read('summary.json')['estimated_nmse_db']:.1f} dB"
    for words in ("no exact values", "server's diagnosis", "A pattern over angle needs the geometry"):
        assert words in page.text


def test_runs_are_compared_and_each_says_what_it_is(copy, parse, only, tmp_path):
    model, bench, empty = copy("a/run"), copy("b/run"), copy("$e^$")
    make_real(bench)
    empty.set_rounds([])
    only("spectrum")
    path = write_report([model.path, bench.path, empty.path], None, False)
    page = parse(path)
    assert path == tmp_path / "a" / "comparison" / "index.html"
    assert page.values("figure", "id") == [
        "compare-errors",
        "compare-rounds",
        "run-1-spectrum",
        "run-2-spectrum",
    ]
    for words in ("Partly simulated.", "1. a/run simulated done", "2. b/run real radios done"):
        assert words in page.text
    differing = page.text.split("Settings that differ")[1].split("1. a/run Simulated.")[0]
    assert "backend loopback pluto loopback" in differing
    assert "carrier_hz" not in differing


def test_a_comparison_names_the_channels_and_impairments_that_differ(tmp_path, parse, only, monkeypatch):
    only()
    monkeypatch.setattr(writing, "draw_comparison", lambda runs: [])
    moving = {
        "channel": {"doppler_hz": 0.25},
        "impairments": {"converter_bits": 10},
        "link": {"overlap": False},
    }
    for name, scenario in (("still", {"link": {"overlap": False}}), ("moving", moving)):
        wpaircomp.run(scenario, rounds=1, sensors=1, antennas=1, out=tmp_path / name)
    text = parse(write_report([tmp_path / "still", tmp_path / "moving"])).text
    differing = text.split("Settings that differ")[1].split("1. still Simulated.")[0]
    assert differing.strip().endswith("2. moving impairments.converter_bits 12 10 channel.doppler_hz 0 0.25")


def test_many_sensors_and_quantities_make_a_page_of_bounded_size(folder, parse):
    recipe = folder.read("run.json")["quantities"][0]
    folder.change(
        "run.json",
        sensors=[f"s{k}" for k in range(256)],
        quantities=[recipe | {"name": f"q{q}"} for q in range(1000)],
        geometry={"positions_m": [[2, k / 128 - 1, 0] for k in range(256)], "spacing_wavelengths": 0.5},
    )
    folder.set_rounds([entry | {"sensors": entry["sensors"] * 64} for entry in folder.rounds()])
    for name in ("results.csv", "errors.csv", "exact.csv"):
        folder.set_table(name, np.random.default_rng(0).random((5, 1000)))
    path = write_report([folder.path], None, False)
    page = parse(path)
    assert path.stat().st_size < 1_500_000
    assert "s255" in page.texts
    assert "first 6 of 1000 quantities" in page.text
    assert "700 more are not listed." in page.texts


def test_memory_does_not_grow_with_the_rounds(folder, monkeypatch):
    """Both runs are past every limit. Keeping 100 bytes of each further round would fail this."""
    monkeypatch.setattr(run_data, "MOST_CELLS", 60)
    monkeypatch.setattr(binning, "MOST_BINS", 10)
    monkeypatch.setattr(binning, "MOST_SAMPLED", 10)
    entry = folder.rounds()[0] | {"design": None, "truth": None, "spectra_w": None}
    for name in ("results.csv", "errors.csv", "exact.csv"):
        folder.set_table(name, [[1, 2]] * 220)
    peaks = []
    for rounds in (20, 20, 220):  # the first fills the caches
        folder.set_rounds([entry] * rounds)
        tracemalloc.start()
        run = run_data.read_run_data(folder.path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert run.statistics.rounds == 220 and run.times == [str(row) for row in range(0, 220, 11)]
    assert peaks[2] - peaks[1] < 100 * 200


def test_virtual_plutos_behind_the_real_back_end_are_still_simulated(folder, parse, only):
    make_real(folder)
    folder.change("run.json", radios={"server radio 1": {"model": "PlutoSDR", "kind": "virtual"}})
    only()
    page = parse(write_report([folder.path], None, False))
    assert "Simulated." in page.texts
    assert "real radios" not in page.text.lower()
