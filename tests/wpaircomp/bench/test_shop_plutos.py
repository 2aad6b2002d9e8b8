"""The first day with Plutos from the shop: USB's limits, the advised latency, and sensors in fades."""

import re
import tomllib
from pathlib import Path

import pytest

import wpaircomp
from radio.nodes.latency import advise_latency
from wpaircomp.bench import stream_checks
from wpaircomp.bench.doctor import run_checks
from wpaircomp.bench.template import template
from wpaircomp.record.fades import fade_notices
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

ROOT = Path(__file__).resolve().parents[3]
RELEASED = ROOT / "tests" / "stored" / "two_plutos_v1.toml"
REAL_PLUTO = ROOT.parent / "shared" / "data" / "iio" / "pluto-v0.39.xml"


def rehearsal(text, **impairments):
    tree = tomllib.loads(text)
    tree["radio"]["backend"] = "virtual-pluto"
    tree["impairments"] |= impairments
    return tree


def shop(sensors, **impairments):
    return rehearsal(template("bench.toml", 1, sensors, 1, "free"), **impairments)


@pytest.mark.slow
def test_a_slow_usb_fails_the_doctor_whose_settings_then_lose_no_air(libiio):
    """Two channels need 8.3 MB/s even at the lowest rate, which the queues hide for some seconds."""
    tree = rehearsal(RELEASED.read_text(), usb_bytes_per_s=8e6)
    findings = list(run_checks(load_scenario(tree, {}), False, 0.5))
    assert [one.text for one in findings if one.status == "FAIL"] == [
        "rate: server radio 1 underflowed: its host wrote too late"
    ]
    rate_hz, latency_s, channels = re.findall(r"= ([\d.]+)", findings[-1].remedy)
    tree["radio"]["sample_rate_hz"], tree["impairments"]["host_latency_s"] = float(rate_hz), float(latency_s)
    tree["bench"]["server"][0]["channels"] = int(channels)
    assert 8 * int(channels) * float(rate_hz) < 8e6
    summary = wpaircomp.run(tree).summary
    assert (summary["lost_air_share"], summary["failed_rounds"], summary["incidents"]) == (0, 0, {})


@pytest.mark.parametrize(
    ("bytes_per_s", "stall_s", "remedy"),
    [
        (15e6, 0, "set radio.sample_rate_hz = 600000, impairments.host_latency_s = 0.06"),
        (15e6, 0.2, "set radio.sample_rate_hz = 600000, impairments.host_latency_s = 0.24"),
        (
            7e6,
            0,
            "= 521000, impairments.host_latency_s = 0.06, channels = 1 for every radio",
        ),
        (5e6, 0, "= 521000, impairments.host_latency_s = 0.06, channels = 1 for every radio, and check them"),
        (15e6, 0.6, ""),
    ],
)
def test_the_search_gives_up_no_more_than_it_must(monkeypatch, bytes_per_s, stall_s, remedy):
    def stream(experiment, transmit, seconds):
        settings = experiment.settings
        traffic = 8 * settings.server_antennas * settings.sample_rate_hz
        return traffic <= bytes_per_s and settings.host_latency_s > stall_s

    monkeypatch.setattr(stream_checks, "_stream", stream)
    *_, last = stream_checks.find_settings(prepare(load_scenario(RELEASED, {})), False, 10)
    assert remedy in last.remedy and ("channels" in last.remedy) == ("channels" in remedy)
    assert ("only half of a run's traffic" if remedy else "none that were tried held") in last.text


@pytest.mark.parametrize(
    ("buses", "expected"),
    [
        ([1, 1, 1, 1, 1, 1], ["warn  usb: 6 radios share bus 1, and need 38.4 MB/s"]),
        ([1, 2, 2, 2, 3, 2], ["ok    usb: 4 radios share bus 2, and need 24 MB/s"]),
        ([None] * 6, ["warn  usb: 6 radios whose addresses show no bus need 38.4 MB/s together"]),
        ([1, 2, None, None, None, None], []),
    ],
)
def test_radios_that_share_a_bus_are_counted_together(buses, expected):
    tree = tomllib.loads(template("bench.toml", 2, 4))
    for number, (radio, bus) in enumerate(
        zip(tree["bench"]["server"] + tree["bench"]["sensors"], buses, strict=True)
    ):
        radio["uri"] = f"usb:{bus}.{number}.5" if bus else f"ip:127.0.0.1:{number + 1}"
    assert [
        str(one).partition(";")[0] for one in stream_checks.check_buses(load_scenario(tree, {}))
    ] == expected


@pytest.mark.parametrize("offset_s", [0.004, 0.02])
@pytest.mark.parametrize("pause_s", [None, 0.03, 0.1, 0.4, 5.0])
def test_the_advised_latency_is_accepted_and_its_first_block_arrives_in_time(pause_s, offset_s):
    def settings_at(latency_s):
        tree = shop(1, host_latency_s=latency_s)
        tree["link"]["max_stream_offset_s"] = offset_s
        return prepare(load_scenario(tree, {})).settings

    advice = advise_latency(settings_at(0.06), pause_s)
    delays = settings_at(advice.latency_s).timetable.delays
    assert advice.latency_s > 0.06 and delays.block <= delays.stream_offset
    capped = pause_s is not None and advice.latency_s < 3 * pause_s - 1e-9
    assert ("is the longest that" in str(advice)) == capped
    assert not capped or advise_latency(settings_at(advice.latency_s), pause_s).latency_s is None


@pytest.mark.slow
def test_a_long_latency_aligns_over_a_slow_usb(libiio):
    """A block of a fifth of it would take 24 ms to reach the radio, which is more than the server allows."""
    summary = wpaircomp.run(shop(1, host_latency_s=0.4, usb_bytes_per_s=8e6), rounds=1, passes=1).summary
    assert summary["failed_rounds"] == 0 and not summary["incidents"]


@pytest.mark.slow
def test_two_sensors_come_close_to_noise_alone_and_the_one_in_a_fade_is_named(libiio):
    """In this room the second has 8 dB more path loss. A real Pluto's description is used if it is there."""
    tree = shop(2)
    if REAL_PLUTO.is_file():
        tree["bench"] |= dict.fromkeys(("server_context", "sensor_context"), str(REAL_PLUTO))
    (fade,) = [one for one in run_checks(load_scenario(tree, {}), False, 0.1) if one.text.startswith("fade")]
    summary = wpaircomp.run(tree, rounds=4).summary
    assert summary["nmse_all_sensors_db"] < summary["ideal_nmse_db"] + 1.5
    (hint,) = summary["hints"]
    doctors, runs = (
        float(re.search(r"sensor-2 arrives only (\d+) dB", text)[1]) for text in (fade.text, hint)
    )
    # With real packing, a sum of two has a quarter of the relative error of its weakest sensor.
    assert doctors == pytest.approx(runs, abs=1.5) and runs + 6 == pytest.approx(
        -summary["ideal_nmse_db"], abs=2
    )


@pytest.mark.parametrize(
    ("antennas", "snrs_db", "named"),
    [
        (1, [27, 11], ["sensor-2"]),
        (1, [45, 25], []),
        (1, [15], ["sensor-1"]),
        (1, [17, 15, 18], ["sensor-2"]),
        (1, [30, 12, 31, 15, 33], ["sensor-2", "sensor-4"]),
        (4, [17, 15, 18], []),
        (4, [30, 15, 28], ["sensor-2"]),
    ],
)
def test_only_a_sensor_that_limits_the_sum_is_to_be_moved(antennas, snrs_db, named):
    settings = prepare(load_scenario(None, {"sensors": len(snrs_db), "antennas": antennas})).settings
    assert [notice.facts["name"] for notice in fade_notices(settings, dict(enumerate(snrs_db)))] == named
