"""`wpaircomp characterise` on virtual radios with imposed faults, and what it refuses."""

import math
import os
import tomllib

import numpy as np
import pytest
import tomli_w
from typer.testing import CliRunner

import wpaircomp
from wpaircomp.bench.radios import require_libiio
from wpaircomp.bench.template import write_template
from wpaircomp.cli import app
from wpaircomp.errors import InputError

UPLINK = np.array([[0.02, 0.012j], [0.008, -0.011]])[..., None]
DOWNLINK = np.array([[0.015j, 0.02], [0.01, 0.007 - 0.007j]])[..., None]
IMPOSED = {
    "shared": {
        "dc_offset_dbfs": -38.0,
        "tx_image_dbc": -37.0,
        "rx_image_dbc": -33.0,
        "tx_noise_dbm_per_hz": -145.0,
        "rx_floor_dbfs": -64.0,
        "phase_jitter_deg": 0.8,
        "jitter_bandwidth_hz": 25e3,
        "start_spread_s": 2e-3,
        "filters": True,
        "host_latency_s": 0.03,
    },
    "free": {
        "dc_offset_dbfs": -52.0,
        "tx_image_dbc": -55.0,
        "rx_image_dbc": -52.0,
        "phase_jitter_deg": 0.2,
        "jitter_bandwidth_hz": 70e3,
        "start_spread_s": 3e-3,
        "crystal_ppm": 15.0,
        "host_latency_s": 0.05,
        "phase_wander_rad2_per_s": 0.03,
        "frequency_wander_hz2_per_s": 10.0,
    },
}


@pytest.fixture(scope="module", autouse=True)
def libiio():
    try:
        require_libiio()
    except InputError as error:
        (pytest.fail if os.environ.get("WPAIRCOMP_REQUIRE_IIO") == "1" else pytest.skip)(str(error))


def characterise(*words):
    return CliRunner().invoke(app, ["characterise", *map(str, words)], catch_exceptions=False).stdout


def rehearse(folder, clocks):
    """What was printed, and the twin."""
    imposed = IMPOSED[clocks]
    np.savez(folder / "room.npz", uplink=UPLINK, downlink=DOWNLINK)
    bench = {
        "radio": {"backend": "virtual-pluto", "sample_rate_hz": 600e3, "noise_figure_db": 12.0},
        "server": {"power_dbm": -6.0, "coupling_db": -22.0},
        "channel": {"file": "room.npz"},
        "impairments": {"chain_gain_db": 0.0, "uncalibrated_db": 0.0, **imposed},
    }
    (folder / "bench.toml").write_text(tomli_w.dumps(bench))
    duration_s = 3 if clocks == "free" else 1
    printed = characterise(folder / "bench.toml", "--out", folder / "twin.toml", "--duration", duration_s)
    return printed, tomllib.loads((folder / "twin.toml").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("clocks", IMPOSED)
def test_a_rehearsal(tmp_path, clocks):
    """One test, so that no two of pytest's workers make the same rehearsal."""
    printed, twin = rehearse(tmp_path, clocks)
    check_that_the_imposed_values_are_recovered(tmp_path, IMPOSED[clocks], twin)
    check_that_it_says_what_was_not_measured_and_what_is_contradicted(
        tmp_path, IMPOSED[clocks], printed, twin
    )
    if clocks == "shared":
        check_that_a_run_of_the_twin_is_within_2_db_of_a_run_on_the_radios(tmp_path)


def check_that_the_imposed_values_are_recovered(folder, imposed, twin):
    found = twin["impairments"]
    for key in ("dc_offset_dbfs", "tx_image_dbc", "rx_image_dbc", "tx_noise_dbm_per_hz", "rx_floor_dbfs"):
        assert found[key] == pytest.approx(imposed.get(key, -math.inf), abs=1), key
    assert twin["radio"]["noise_figure_db"] == pytest.approx(12, abs=1)
    assert twin["server"]["coupling_db"] == pytest.approx(-22, abs=1)
    walks = ("phase_wander_rad2_per_s", "frequency_wander_hz2_per_s")
    for key in ("phase_jitter_deg", "jitter_bandwidth_hz", *walks):
        assert found[key] == pytest.approx(imposed.get(key, 0), rel=0.25), key
    assert found["start_spread_s"] == pytest.approx(imposed["start_spread_s"], rel=0.4)  # from 18 draws
    assert found["filters"] == imposed.get("filters", False)
    assert twin["link"]["clocks"] == ("free" if "crystal_ppm" in imposed else "shared")
    assert (found["crystal_ppm"] > 0) == ("crystal_ppm" in imposed)
    with np.load(folder / "twin-channels.npz") as channels:
        for name, gains in (("uplink", UPLINK), ("downlink", DOWNLINK)):
            (ratios,) = channels[name][..., 0] / gains[..., 0]
            assert np.abs(20 * np.log10(np.abs(ratios))).max() < 1
            # Each chain has a phase of its own, which this product leaves out.
            assert abs(np.angle(ratios[0, 0] * ratios[1, 1] / (ratios[0, 1] * ratios[1, 0]), deg=True)) < 2


def check_that_a_run_of_the_twin_is_within_2_db_of_a_run_on_the_radios(folder):
    bench, twin = (wpaircomp.run(folder / name, rounds=5).summary for name in ("bench.toml", "twin.toml"))
    assert -30 < bench["nmse_all_sensors_db"] < -20  # so the imposed faults are what decides it
    assert twin["nmse_all_sensors_db"] == pytest.approx(bench["nmse_all_sensors_db"], abs=2)


def check_that_it_says_what_was_not_measured_and_what_is_contradicted(folder, imposed, printed, twin):
    table, _, contradicted = printed.partition("contradict our assumptions")
    for text in (table, (folder / "twin.toml").read_text()):
        assert "nothing here was measured on hardware" in text
    rows = {line.split("  ")[0]: line for line in table.splitlines()}
    assert "not measured" in rows["Least safe host latency"]
    assert ("under" in rows["Receiver floor"]) == ("rx_floor_dbfs" not in imposed)
    for name in (
        "Transmit image",
        "Receive image",
        "Transmit carrier",
        "Receive DC",
        "Noise figure",
        "jitter",
    ):
        assert name in contradicted
    for name in ("latency", "Slips", "Offset between", "Change of the channels"):
        assert name not in contradicted
    assert twin["radio"]["backend"] == "loopback" and "bench" not in twin
    assert (folder / "twin.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("words", "there", "complaint"),
    [
        ([], None, "add --transmit"),
        (["--transmit"], "twin.toml", "twin.toml exists"),
        (["--transmit"], "twin.png", "twin.png exists"),
        (["--transmit"], "twin-channels.npz", "twin-channels.npz exists"),
        (["--transmit", "--out", "bench.toml", "--overwrite"], None, "bench's own files"),
        (["--transmit", "--out", "twin.png"], None, "must end in .toml"),
        (["--transmit", "--out", "kept/twin.toml"], "kept", "a file is in the way"),
        (["--transmit", "--duration", "nan"], None, "--duration must be"),
        (["--transmit", "--duration", "0"], None, "--duration must be"),
        (["--transmit", "--profile", "ideal"], None, "only for a rehearsal"),
        (["--backend", "loopback"], None, "--backend virtual-pluto"),
    ],
)
def test_refusals_come_before_any_radio_is_opened(tmp_path, monkeypatch, words, there, complaint):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("wpaircomp.bench.characterisation.measurements.bench_radios", None)
    write_template(tmp_path / "bench.toml", 1, 1, overwrite=False)
    if there:
        (tmp_path / there).write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=complaint):
        characterise("bench.toml", *words)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
