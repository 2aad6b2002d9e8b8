"""Lines as devices print them, and the keys that say how to read them."""

import pytest
from pydantic import ValidationError

from radio.devices.meters import MeterError, MeterFault, MeterSettings
from radio.devices.meters.fields import reading_in
from wpaircomp.scenario.rectenna import Rectenna

AMPERES = {"reads": "amperes", "load_ohm": None, "voltage_v": 2.0}
SOURCE = AMPERES | {"meter": "GPIB0::24::INSTR"}


def read(line, keys):
    return reading_in(line, MeterSettings(**{"name": "a", "meter": "COM3", "load_ohm": 1e3} | keys))


@pytest.mark.parametrize(
    ("line", "keys", "value"),
    [
        *((line, {}, 1.234) for line in ("1.234", " 1.234\r", "V=1.234", "1.234 V", "1.234V", "A0: 1.234")),
        *((line, {}, 1.234) for line in ("+1.23400000E+00", "+1.234E+00VDC", '{"v": 1.234}', "(1.234,)")),
        *((line, {}, 0.812) for line in ("812 mV", "812mv", "mV=812", "bus_mV: 812", "Vout (mV) = 812")),
        *((line, {}, 0.812) for line in ("millivolts: 812", "t=20 ms, 812 mV, 21.5 °C", "V=.812 I=3 mA")),
        ("-0.002", {}, -0.002),
        ("12345,1.234", {"field": 2}, 1.234),
        ("12345\t1.234\t0.5", {"field": 3}, 0.5),
        ("a=OL b=0.5", {"field": "B"}, 0.5),
        ("Bus Voltage:   3.30 V", {"field": "bus voltage"}, 3.3),
        ("812", {"scale": 1e-3}, 0.812),
        ("812 mV", {"scale": 1e-3}, 0.812),
        ("812 mV", {"scale": 2}, 1.624),
        ("ADC=512", {"scale": 5 / 1024, "full_scale": 5}, 2.5),
        ("12.5 \N{MICRO SIGN}A", AMPERES, 12.5e-6),
        ("I[uA]=12.5", AMPERES, 12.5e-6),
        ("+2.000000E+00,-1.250000E-05,+9.910000E+37,+6.041777E+02,+2.048400E+04", SOURCE, -12.5e-6),
    ],
)
def test_a_line_is_read(line, keys, value):
    assert read(line, keys) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        *((line, {}) for line in ("", "Ready", "logger v1.2", "1.21.234", "1.2e", "0x1F", "1_000", "- 1.2")),
        *((line, {}) for line in ("12345,1.234", "1,234", "1,234 V", "1 234", "12:30:01 1.234", "1.2-3")),
        *((line, {}) for line in ("3 mA", "1.2 VAC", "-10 dBm", "dBm=-10", "1.2 kV", "1.2\ufffd4", "١٢")),
        ("1,234;5,678", {"field": 2}),
        ("1.234", {"field": 2}),
        ("a=1 a=2", {"field": "a"}),
        ("V=1.234", AMPERES),
        ("812 mV", {"scale": 2e-3}),
    ],
)
def test_a_line_that_could_be_misread_is_refused(line, keys):
    with pytest.raises(MeterError, match="the meter of a sent") as caught:
        read(line, keys)
    assert caught.value.kind is MeterFault.RUBBISH and caught.value.remedy


@pytest.mark.parametrize(
    ("line", "keys"),
    [
        *((line, {}) for line in ("+9.90000000E+37", "-9.9E37", "9.91e37", "OL", "-O.L", "inf", "NaN")),
        *((line, {}) for line in ("ovf", "V=nan", "OL mV", "1e999")),
        ("OL", {"field": 2}),
        ("9.9e37", {"scale": 1e-6}),
        ("1023", {"scale": 5 / 1024, "full_scale": 5}),
        ("+2.0E+00,-1.05E-04,+9.91E+37,+6.0E+02,+2.049200E+04", SOURCE),  # bit 3 of the status is set
    ],
)
def test_an_overload_is_no_number(line, keys):
    with pytest.raises(MeterError) as caught:
        read(line, keys)
    assert caught.value.kind is MeterFault.OVERLOADED


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"meter": "COM3"}, "needs load_ohm"),
        ({"meter": "COM3", "reads": "amperes"}, "needs voltage_v"),
        ({"reads": "watts", "load_ohm": 50}, "load_ohm is for"),
        ({"voltage_v": 2}, "voltage_v is for"),
        ({"scale": 0}, "scale must not"),
        ({"field": 0}, "counted from 1"),
        *(
            ({"meter": name, "load_ohm": 1}, "must be a VISA")
            for name in ("dmm", "USB?*::INSTR", "hwgrep://x")
        ),
        ({"meter": "COM3", "load_ohm": 1, "query": "READ?"}, "only listened to"),
        ({"meter": "GPIB::1", "load_ohm": 1, "latency_s": 1}, "latency_s is for"),
        ({"query": "READ"}, "must be a SCPI query"),
        ({"query": "fetch?"}, "old reading"),
        ({"setup": ["*OPC?"]}, "no query"),
        ({"setup": ["*RST\n*CLS"]}, "one line"),
    ],
)
def test_keys_that_contradict_are_refused(keys, words):
    with pytest.raises(ValidationError, match=words):
        Rectenna(**keys)


def test_every_key_reaches_the_meter_and_a_child_process():
    keys = {"meter": "GPIB0::24::INSTR", "reads": "amperes", "voltage_v": 2.0, "field": 2, "floor_w": 1e-8}
    settings = Rectenna(**keys, setup=["*RST"], sensor="s1", name="door").meter_settings("first")
    assert settings == MeterSettings(**keys, setup=("*RST",), name="first")
    assert MeterSettings.model_validate_json(settings.model_dump_json()) == settings
    for key in MeterSettings.model_fields.keys() - {"name", "setup"}:
        assert Rectenna.model_fields[key].default == MeterSettings.model_fields[key].default
    assert Rectenna().meter_settings("first").load_ohm and not Rectenna().meter_settings("first").is_serial
