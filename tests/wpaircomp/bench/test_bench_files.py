"""The bench section, the file from `init`, and the calibration file. None of this needs libiio."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from radio.devices.pluto.levels import full_scale_dbm
from radio.sim.pluto.boards import describe_board
from wpaircomp.bench.calibration_file import Entry, read_calibration, write_calibration
from wpaircomp.bench.context_dumps import virtual_contexts
from wpaircomp.bench.radios import plan_radios, power_label
from wpaircomp.bench.template import write_template
from wpaircomp.cli import app
from wpaircomp.errors import InputError
from wpaircomp.scenario.bench import BenchRadio
from wpaircomp.scenario.experiment import prepare
from wpaircomp.scenario.loading import load_scenario

FIXTURE = Path(__file__).parents[2] / "stored" / "calibration-v1.json"
FIXTURE_2 = FIXTURE.with_name("calibration-v2.json")
GUIDE = Path(__file__).resolve().parents[3] / "docs" / "bench.md"
ONE, TWO = {"uri": "ip:127.0.0.1:1", "serial": "A1"}, {"uri": "ip:127.0.0.1:2", "serial": "b2"}


def scenario_of(power_dbm=-6.0, **bench):
    bench = {"server": [ONE], "sensors": [TWO]} | bench
    return load_scenario(
        {"radio": {"backend": "pluto"}, "server": {"power_dbm": power_dbm}, "bench": bench}, {}
    )


def plan(scenario, transmit=True):
    return plan_radios(scenario, prepare(scenario).settings, transmit=transmit)


def test_a_bench_sets_the_sizes_and_each_radios_settings():
    server, (sensor,) = plan(scenario_of(server=[ONE, {"uri": "usb:1.2.5", "channels": 2}], ceiling_dbm=1.0))
    assert [(radio.uri, radio.serial, radio.channels) for radio in server] == [
        ("ip:127.0.0.1:1", "A1", 1),
        ("usb:1.2.5", None, 2),
    ]
    assert (sensor.uri, sensor.ceiling_dbm, sensor.transmit, sensor.slack_s) == (TWO["uri"], 1, True, 0)
    assert type(sensor).model_validate_json(sensor.model_dump_json()) == sensor


def test_real_radios_need_the_opt_in():
    with pytest.raises(InputError, match="add --transmit"):
        plan(scenario_of(), transmit=False)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"server": [], "sensors": []}, "names no radios"),
        ({"sensors": []}, r"no radio under \[\[bench.sensors\]\]"),
        ({"sensors": [TWO, {"uri": "usb:1.2.5", "channels": 2}]}, "radios of 1 and of 2 channels"),
        ({"sensors": [TWO | {"uri": ONE["uri"]}]}, "two radios with the uri"),
        ({"sensors": [TWO | {"serial": "a1"}]}, "two radios with the serial"),
        ({"sensors": [{}]}, "sensor-1: its uri is empty"),
        ({"sensors": [{"url": "usb:1.2.5"}]}, "unknown key .*url"),
        ({"ceiling_dbm": -1.0}, "peak at 0 dBm .* bench.ceiling_dbm is -1 dBm"),
        ({"power_dbm": 3.0, "ceiling_dbm": 20.0}, "most from server radio 1 is 6 dBm"),
        ({"power_dbm": 0.0, "calibration": str(FIXTURE_2)}, "most from server radio 1 is 2.75 dBm"),
        ({"power_dbm": 3.0, "ceiling_dbm": 20.0, "calibration": str(FIXTURE)}, "radio 1 is 8.77 dBm"),
        ({"calibration": "absent.json"}, "absent.json: no such file"),
    ],
)
def test_a_bench_that_cannot_run_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        plan(scenario_of(**changes))


def test_the_file_from_init_names_no_address_and_is_not_overwritten(tmp_path):
    path = tmp_path / "bench.toml"
    write_template(path, 3, 2, overwrite=False)
    scenario = load_scenario(path, {})
    assert scenario.bench.sizes() == (2, 6, 1)
    assert scenario.bench.quadrature_calibration and not scenario.data.store_values
    with pytest.raises(InputError, match="its uri is empty"):
        plan(scenario)
    with pytest.raises(InputError, match="--overwrite"):
        write_template(path, 1, 1, overwrite=False)
    with pytest.raises(InputError, match="folder that exists"):
        write_template(tmp_path / "absent" / "bench.toml", 1, 1, overwrite=True)


@pytest.mark.parametrize(
    ("example", "flags", "sizes", "profile", "packing"),
    [
        ("two_plutos", "--channels 1 --clocks free", (1, 1, 1), "free-pluto", "real"),
        ("four_plutos", "--channels 1 --clocks free --sensors 3", (3, 1, 1), "free-pluto", "real"),
        ("pluto_array", "", (4, 4, 1), "stock-pluto", "iq"),
    ],
)
def test_init_writes_the_examples_which_leave_usb_a_margin(tmp_path, example, flags, sizes, profile, packing):
    path = tmp_path / f"{example}.toml"
    assert CliRunner().invoke(app, ["init", str(path), *flags.split()]).exit_code == 0
    assert path.read_text() == (GUIDE.parents[1] / "examples" / path.name).read_text()
    scenario = prepare(load_scenario(path, {})).scenario
    assert (scenario.bench.sizes(), scenario.impairments.profile) == (sizes, profile)
    assert scenario.link.packing == packing
    assert 8 * scenario.bench.server[0].channels * scenario.radio.sample_rate_hz <= 2 / 3 * 15e6


def test_init_keeps_its_sizes_with_other_radios_and_refuses_unknown_clocks(tmp_path):
    path = tmp_path / "bench.toml"
    flags = ["--channels", "1", "--clocks", "free", "--server-radios", "3", "--sensors", "2"]
    assert "need one reference clock" in CliRunner().invoke(app, ["init", str(path), *flags]).output
    assert load_scenario(path, {}).bench.sizes() == (2, 3, 1)
    assert "free" in str(CliRunner().invoke(app, ["init", str(path), "--clocks", "fre"]).exception)


def test_the_guide_has_every_key_of_a_radio():
    text = GUIDE.read_text()
    assert [key for key in BenchRadio.model_fields if f"`{key}`" not in text] == []


@pytest.mark.parametrize(("path", "regained_db"), [(FIXTURE, 6.02), (FIXTURE_2, 0)])
def test_a_stored_calibration_is_chosen_by_serial_and_frequency_and_interpolated_in_gain(path, regained_db):
    calibration = read_calibration(path)
    receive = calibration.references("A1", "rx", 920e6)
    assert [full_scale_dbm("rx", receive, 0, gain_db) for gain_db in (0, 30, 60)] == [-2.5, -32, -61.5]
    assert full_scale_dbm("rx", receive, 1, 30) == -30
    transmit = calibration.references("a1", "tx", 2.45e9)
    assert full_scale_dbm("tx", transmit, 0, -20) == pytest.approx(-19 + regained_db)
    assert calibration.references("a1", "tx", 868e6) == calibration.references("b2", "tx", 915e6) == ()


def test_an_old_calibration_is_brought_up_to_date_only_once(tmp_path):
    write_calibration(tmp_path / "calibration.json", read_calibration(FIXTURE))
    assert read_calibration(tmp_path / "calibration.json") == read_calibration(FIXTURE)


def test_each_radio_may_have_its_own_reference_and_a_rehearsal_keeps_its_crystals():
    def references(bench, **keywords):
        scenario = scenario_of(**bench)
        groups = plan_radios(scenario, prepare(scenario).settings, transmit=True, **keywords)
        return [radio.reference_hz for (radio,) in groups]

    virtual = {"server radio 1": ONE["uri"], "the radio of sensor-1": TWO["uri"]}
    own = {"server": [ONE | {"reference_hz": "10 MHz"}]}
    shared = {"reference_hz": 10e6, "sensors": [TWO | {"reference_hz": 40e6}]}
    for bench in (own, shared):
        assert (
            references(bench)
            == references(bench | {"server_context": "a.xml"}, virtual=virtual)
            == [10e6, 40e6]
        )
        assert references(bench, virtual=virtual) == [40e6, 40e6]


def test_powers_are_nominal_until_every_port_is_calibrated(tmp_path):
    path, calibration = tmp_path / "calibration.json", read_calibration(FIXTURE)
    labels = [power_label(scenario_of())]
    for direction, level_dbm in (("tx", 1.0), ("tx", 2.0), ("rx", 0.0)):
        calibration = calibration.including(
            Entry(
                serial="B2",
                direction=direction,
                channel=1,
                frequency_hz=915e6,
                gain_db=0,
                full_scale_dbm=level_dbm,
            )
        )
        write_calibration(path, calibration)
        labels.append(power_label(scenario_of(calibration=str(path))))
    assert labels == ["nominal", "nominal", "nominal", "calibrated"]
    (sensor,) = plan(scenario_of(calibration=str(path)))[1]
    assert [reference.full_scale_dbm for reference in sensor.tx_references] == [2.0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not valid JSON"),
        ("[]", "the top level"),
        ('{"entries": []}', "format_version"),
        (json.dumps({"format_version": 3, "tables": []}), "later release"),
        (FIXTURE.read_text().replace("-7.25", "NaN"), "entries.2.full_scale_dbm"),
        (FIXTURE.read_text().replace('"tx"', '"up"'), "entries.2.direction"),
    ],
)
def test_a_damaged_calibration_is_refused(tmp_path, text, message):
    (tmp_path / "calibration.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_calibration(tmp_path / "calibration.json")


def test_context_dumps_are_found_beside_the_scenario_and_checked(tmp_path):
    (tmp_path / "dump.xml").write_text(describe_board("radio", 1).to_xml(), encoding="utf-16")

    def contexts(key):
        (tmp_path / "bench.toml").write_text(f'[bench]\n{key} = "dump.xml"\n')
        experiment = prepare(load_scenario(tmp_path / "bench.toml", {"sensors": 2}))
        return virtual_contexts(experiment.scenario.bench, experiment.world)

    assert list(contexts("sensor_context")) == ["the radio of sensor-1", "the radio of sensor-2"]
    with pytest.raises(InputError, match=r"dump\.xml: 2 channels are needed"):
        contexts("server_context")
