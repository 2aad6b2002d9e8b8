"""`doctor` and `calibrate`, on virtual radios with known faults."""

import itertools
import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
from typer.testing import CliRunner

from radio.sim.pluto.boards import describe_board
from wpaircomp.bench.calibrate_port import calibrate_port
from wpaircomp.bench.calibration_file import read_calibration
from wpaircomp.bench.doctor import run_checks
from wpaircomp.bench.radios import describe_radios
from wpaircomp.cli import app
from wpaircomp.errors import InputError, RunError
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("libiio")]


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr("wpaircomp.bench.doctor._STREAM_S", 0.05)
    monkeypatch.setattr("wpaircomp.bench.doctor.find_settings", lambda *_: [])  # see test_shop_plutos.py


@pytest.fixture
def bench_of(monkeypatch):
    """A `pluto` scenario whose radios are those of an `air`. They are told that its time waits for them."""

    def patient(*arguments, **keywords):
        groups = describe_radios(*arguments, **keywords)
        return [[radio.model_copy(update={"slack_s": 100.0}) for radio in group] for group in groups]

    for module in ("rig", "calibrate_port"):
        monkeypatch.setattr(f"wpaircomp.bench.{module}.describe_radios", patient)

    def make(air, **bench):
        server, sensor = (
            {"uri": pluto.uri, "serial": describe_board(name, 1).attributes["hw_serial"]}
            for name, pluto in air.plutos.items()
        )
        bench = {"server": [server], "sensors": [sensor], "radio_timeout_s": 100.0} | bench
        return load_scenario({"radio": {"backend": "pluto"}, "bench": bench}, {})

    return make


def virtual(tmp_path, uplink=(0.02, 0.02), **sections):
    np.savez(tmp_path / "channels.npz", uplink=np.reshape(uplink, (1, -1, 1)) + 0j)
    tree = {"radio": {"backend": "virtual-pluto"}, "channel": {"file": tmp_path / "channels.npz"}}
    return list(run_checks(load_scenario(tree | sections, {}), transmit=False))


def failures(findings):
    failed = [finding for finding in findings if finding.status == "FAIL"]
    assert all(finding.remedy for finding in failed)
    return [finding.text for finding in failed]


def test_a_sound_bench_passes_with_its_true_path_gains(tmp_path):
    findings = virtual(tmp_path, (0.1, 0.01, 0.05, 0.02), impairments={"chain_gain_db": 0.0})
    text = "\n".join(map(str, findings))
    assert failures(findings) == []
    assert "nothing below is a measurement of hardware" in text and "powers are nominal" in text
    assert "set bench.quadrature_calibration = true" in text
    assert "down -40 to -20 dB, up -40 to -20 dB" in text
    assert "clock of server radio 2: shared" in text


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            {"uplink": (0.02, 1e-9)},
            "nothing from port 2 of server radio 1 to port 1 of the radio of sensor-1",
        ),
        ({"uplink": (5e-4, 5e-4)}, "dB over the noise"),
        (
            {"uplink": (3.0, 0.1), "server": {"coupling_db": -30.0}},
            "clipping at the lowest gain on port 1 of",
        ),
        ({"server": {"coupling_db": -150.0}}, "array: server radio 1 does not hear port 1"),
        ({"bench": {"ceiling_dbm": 0.0}}, "bench.ceiling_dbm is 0 dBm"),
        ({"impairments": {"profile": "free-running"}, "link": {"clocks": "shared"}}, "ppm from the server's"),
        ({"impairments": {"profile": "free-running"}}, None),
    ],
)
def test_each_fault_of_a_bench_is_the_one_failure(tmp_path, changes, expected):
    failed = failures(virtual(tmp_path, **changes))
    assert [expected in text for text in failed] == [True] * bool(expected), failed


def test_an_array_on_two_crystals_fails_though_sensors_may_have_their_own(tmp_path, monkeypatch):
    def swapped(*arguments, **keywords):
        (first, second), (sensor,) = describe_radios(*arguments, **keywords)
        return [first, sensor], [second]

    monkeypatch.setattr("wpaircomp.bench.rig.describe_radios", swapped)
    failed = failures(findings := virtual(tmp_path, (0.02,) * 3, impairments={"profile": "free-running"}))
    assert "keep one radio under [[bench.server]]" in str(findings)
    assert "clock of the radio of sensor-1" in failed[0] and "ppm from" in failed[0]


def test_without_the_opt_in_it_checks_what_it_can_in_silence(make_air, bench_of):
    air = make_air(profile="shared-clock", hosted=("server", "sensor"))
    findings = list(run_checks(bench_of(air), transmit=False))
    assert [finding.status for finding in findings] == ["ok"] * 5 + ["skip"]
    assert findings[-1].remedy == "add --transmit" and "2 radios received at" in findings[-2].text
    assert findings[-2].text.endswith("only half of a run's traffic")
    assert not any(pluto.keyed for pluto in air.plutos.values())
    assert max(air.loudest_dbm(name) for name in air.plutos) < -200


def test_every_radio_at_fault_is_named(make_air, bench_of):
    air = make_air()
    server, sensor = (pluto.uri for pluto in air.plutos.values())
    scenario = bench_of(
        air, server=[{"uri": server, "channels": 2}], sensors=[{"uri": sensor, "serial": "1"}]
    )
    first, second = failures(findings := list(run_checks(scenario, transmit=True)))
    assert "Set channels = 1 for it" in str(findings) and "init --channels 1 --clocks free" in str(findings)
    assert "server radio 1: 2 channels are wanted" in first and "sensor-1: the radio at" in second


def test_clones_with_one_serial_pass_and_are_calibrated_by_label(make_air, bench_of, tmp_path):
    board = describe_board("clone", 1)
    both = ("server", "sensor")
    air = make_air(contexts=dict.fromkeys(both, board.to_xml(values=True)), hosted=both)
    server, sensor = (
        {"uri": air.plutos[name].uri, "serial": board.attributes["hw_serial"], "label": name} for name in both
    )
    scenario = bench_of(air, server=[server], sensors=[sensor], calibration=str(tmp_path / "levels.json"))
    calibrate_port(scenario, "sensor", "tx1", -10, -12.0, 0.05, False)
    (first,), (second,) = describe_radios(scenario, prepare(scenario).settings, transmit=False)
    assert (first.tx_references, second.tx_references[0].full_scale_dbm) == ((), -6.0)
    assert failures(run_checks(scenario, transmit=False)) == []

    sensor["uri"] = server["uri"].replace("127.0.0.1", "127.1")  # the same address, in its short form
    (failed,) = failures(run_checks(bench_of(air, server=[server], sensors=[sensor]), transmit=False))
    assert failed == "the radio of sensor-1 and server radio 1 are one radio"


def test_lost_samples_fail_the_rate_check(make_air, bench_of):
    air = make_air(hosted=("server", "sensor"))
    air.plutos["sensor"].inject("short-read")
    (failed,) = failures(run_checks(bench_of(air), transmit=True))
    assert failed.startswith("rate: the radio of sensor-1 gave a short read")


@pytest.mark.parametrize(("rate_hz", "warned"), [(1e6, True), (600e3, False)])
def test_two_channels_that_usb_cannot_carry_are_warned_of(tmp_path, rate_hz, warned):
    findings = virtual(tmp_path, radio={"backend": "virtual-pluto", "sample_rate_hz": rate_hz})
    warnings = [finding.text.partition(" in one")[0] for finding in findings if "USB carries" in finding.text]
    assert warnings == ["server radio 1 needs 16 MB/s, and USB carries about 15"] * warned


def test_firmware_that_drops_slow_streams_is_told_to_go_faster(make_air, bench_of):
    xml = describe_board("sensor", 1).to_xml(values=True).replace("v0.39-virtual", "tezuka-v0.3.20")
    air = make_air(contexts={"sensor": xml}, hosted=("server", "sensor"))
    air.plutos["sensor"].inject("short-read")
    warning, failure = [one for one in run_checks(bench_of(air), False) if "2.4 MS/s" in str(one)]
    assert (warning.status, failure.status) == ("warn", "FAIL")
    assert "below 2.4 MS/s" in warning.text and "needs 2.4 MS/s or more" in failure.remedy


def test_a_missing_clock_is_not_blamed_on_the_bench_file(make_air, bench_of):
    air = make_air()
    air.plutos["server"].inject("no-clock")
    (failed,) = [finding for finding in run_checks(bench_of(air), False) if finding.status == "FAIL"]
    assert "did not start" in failed.text and "check that the clock is there" in failed.remedy


def test_the_streams_are_watched_for_as_long_as_is_asked(make_air, bench_of, monkeypatch):
    monkeypatch.setattr("wpaircomp.bench.stream_checks._MOST_STREAMED", 100_000)
    air = make_air(hosted=("server", "sensor"))
    with pytest.raises(InputError, match="--seconds"):
        list(run_checks(bench_of(air), False, float("nan")))
    assert "for 0.4 s" in list(run_checks(bench_of(air), False, 0.4))[-2].text
    assert len(air.truths) * 2 * air.BLOCK > 400_000


def test_calibrating_a_transmitter_makes_its_power_true(make_air, bench_of, tmp_path, tone):
    """The medium's truth stands in for the power meter."""
    air = make_air(profile="shared-clock")
    scenario = bench_of(air, calibration=str(tmp_path / "calibration.json"))
    serial = scenario.bench.server[0].serial
    assert "915.2317 MHz" in calibrate_port(scenario, serial, "tx1", -10, None, 0.05, True)
    reading_dbm = air.loudest_dbm()
    assert air.radiated_dbm() < -200
    assert 0.2 < abs(reading_dbm + 10) < 1.1, "this radio should have an error to find"
    calibrate_port(scenario, serial, "tx1", -10, reading_dbm, 0.05, False)

    device = air.open(
        tx_references=read_calibration(scenario.bench.calibration).references(serial, "tx", 915e6)
    )
    device.set_tx_full_scale(-20)
    air.start(device)
    air.stream({device: tone(0.5)}, 16)
    assert 10 * np.log10(air.truths[-1].radiated_w["server"] / 1e-3) == pytest.approx(-26.02, abs=0.03)


def test_a_calibration_of_version_1_still_makes_the_power_true(make_air, tmp_path, tone):
    """It was measured through pyadi-iio's filter, with a tone at half of full scale."""
    air = make_air(profile="shared-clock", hosted=())
    sdr = air.bare()
    sdr.dds_single_tone(231_700, 0.5)
    entry = {"serial": "s", "direction": "tx", "channel": 1, "frequency_hz": 915e6, "gain_db": -10.0}
    entries = [entry | {"full_scale_dbm": round(air.radiated_dbm() + 6, 2)}]
    (tmp_path / "old.json").write_text(json.dumps({"format_version": 1, "entries": entries}))

    device = air.open(tx_references=read_calibration(tmp_path / "old.json").references("s", "tx", 915e6))
    device.set_tx_full_scale(-20)
    air.start(device)
    air.stream({device: tone(0.5)}, 16)
    assert 10 * np.log10(air.truths[-1].radiated_w["server"] / 1e-3) == pytest.approx(-26.02, abs=0.06)


def test_calibrating_a_receiver_finds_its_full_scale(make_air, bench_of, tmp_path):
    """The server's tone generator sends -16 dBm over a path of -20 dB, which the user takes for -34 dBm."""
    air = make_air(hosted=("sensor",))
    scenario = bench_of(air, calibration=str(tmp_path / "calibration.json"))
    serial = scenario.bench.sensors[0].serial
    with pytest.raises(RunError, match=r"no tone .* near 915\.2317 MHz"):
        calibrate_port(scenario, serial, "rx1", 20, -28.0, 1, False)
    air.bare().dds_single_tone(231_700, 0.5)
    with pytest.raises(RunError, match="clips"):
        calibrate_port(scenario, serial, "rx1", 40, -28.0, 1, False)
    assert "is -17.97 dBm, +2.03 dB from nominal" in calibrate_port(
        scenario, serial, "RX1", 20, -34.0, 1, False
    )
    (entry,) = read_calibration(scenario.bench.calibration).entries
    assert entry.key == (serial, "rx", 1, 915e6, 20)
    assert air.loudest_dbm("sensor") < -200


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"serial": "other"}, "no radio of the bench has the serial"),
        ({"port": "tx2"}, "has tx1, rx1"),
        ({"gain_db": -10.1}, "in steps of 0.25"),
        ({"gain_db": 0.0}, "above bench.ceiling_dbm"),
        ({"transmit": False}, "add --transmit"),
        ({"seconds": float("nan")}, "--seconds"),
        ({"reading_dbm": -45.0}, "allowing for any attenuator"),
        ({"port": "rx1", "gain_db": 20.0}, "give its level as --reading-dbm"),
        ({"port": "rx1", "gain_db": -5.0, "reading_dbm": -20.0}, "no receive gain of -5 dB"),
    ],
)
def test_calibrate_refuses(make_air, bench_of, tmp_path, changes, message):
    air = make_air()
    scenario = bench_of(air, calibration=str(tmp_path / "calibration.json"), ceiling_dbm=0.0)
    flags = {"port": "tx1", "gain_db": -10.0, "reading_dbm": None, "seconds": 1.0, "transmit": True}
    with pytest.raises(InputError, match=message):
        calibrate_port(scenario, **{"serial": scenario.bench.server[0].serial} | flags | changes)
    assert not air.truths and not list(tmp_path.iterdir())


def test_the_calibrate_command_stores_a_meters_reading_beside_the_scenario(tmp_path):
    bench = '[bench]\ncalibration = "c.json"\nserver = [{serial = "a1", channels = 2}]\nsensors = [{}]\n'
    (tmp_path / "bench.toml").write_text(bench)
    flags = ["--serial", "A1", "--port", "tx2", "--gain-db", "-10", "--reading-dbm", "-12.5"]
    result = CliRunner().invoke(app, ["calibrate", str(tmp_path / "bench.toml"), *flags])
    assert "is -6.50 dBm, -2.50 dB from nominal" in result.output
    (entry,) = read_calibration(tmp_path / "c.json").entries
    assert (entry.key, entry.full_scale_dbm) == (("a1", "tx", 2, 915e6, -10), -6.5)


def test_a_slow_link_fails_the_rate_check_even_if_no_flag_is_raised(make_air, bench_of, monkeypatch):
    """These radios are not told that time waits, so the rig treats them as it does real ones."""
    air = make_air(hosted=("server", "sensor"))
    scenario = bench_of(air)
    monkeypatch.setattr("wpaircomp.bench.rig.describe_radios", describe_radios)
    monkeypatch.setattr("wpaircomp.bench.rig.time", SimpleNamespace(monotonic=itertools.count().__next__))
    (failed,) = failures(run_checks(scenario, transmit=True))
    assert re.fullmatch(r"rate: only 0\.\d\d MS/s got through", failed)


@pytest.mark.parametrize("backend", ["loopback", "virtual-pluto"])
def test_calibrating_refuses_a_rehearsal_before_it_opens_a_radio(tmp_path, backend):
    bench = {"calibration": tmp_path / "c.json", "server": [{"serial": "s"}], "sensors": [{}]}
    scenario = load_scenario({"radio": {"backend": backend}, "bench": bench}, {})
    with pytest.raises(InputError, match=f"opens a real radio, but radio.backend is {backend}"):
        calibrate_port(scenario, "s", "tx1", -10, None, 0.05, True)
