"""The virtual meters, as plain PyVISA and pyserial see them. The expected answers are the manuals'."""

import time
from contextlib import contextmanager

import pytest
import pyvisa
import serial

from radio.devices.meters import MeterSettings
from radio.sim.instruments import serve_meter

pytestmark = pytest.mark.slow


@contextmanager
def instrument(power_w, **keys):
    with serve_meter(MeterSettings(name="a", **keys), lambda: power_w, 0.002) as virtual:
        ends = {"read_termination": "\n", "write_termination": "\n"}
        with pyvisa.ResourceManager("@py").open_resource(virtual.settings.meter, **ends) as resource:
            yield resource


def test_the_multimeter_has_ranges_and_an_error_queue():
    with instrument(2e-4, load_ohm=1e4) as meter:
        assert meter.query("READ?") == "+1.41421000E+00"  # the root of 2, on the 10 V range
        assert meter.query("configure:voltage:dc 1;:read?") == "+9.90000000E+37"
        meter.write("MEASU:VOLT?")
        assert meter.query("SYST:ERR?;ERR:NEXT?") == '-113,"Undefined header";+0,"No error"'


def test_the_source_meter_sinks_current_only_when_on_and_within_its_compliance():
    with instrument(1e-3, reads="amperes", voltage_v=2.0) as meter:
        meter.write(":SOUR:VOLT 2;:READ?")
        assert meter.query(":SYST:ERR?") == '+803,"Not permitted with OUTPUT off"'
        volts, amperes, ohms, _, status = meter.query_ascii_values(":OUTP ON;:READ?")
        assert (volts, amperes, ohms, int(status) & 8) == (2, -105e-6, 9.91e37, 8)
        _, amperes, _, _, status = meter.query_ascii_values(":SENS:CURR:PROT 100E-3;:READ?")
        assert (amperes, int(status) & 8) == (-0.5e-3, 0)


def test_the_board_boots_and_leaves_old_lines_for_a_careless_reader():
    power_w = [1e-4]
    virtual = serve_meter(MeterSettings(name="a", meter="COM3", load_ohm=1e4), lambda: power_w[0], 0.03)
    with virtual, serial.serial_for_url(virtual.settings.meter, timeout=5) as port:
        assert b"9600\r\n" in port.read_until(b"1.0000\r\n")
        while not port.in_waiting:
            time.sleep(0.01)
        power_w[0] = 4e-4
        assert port.readline() == b"1.0000\r\n"
        assert port.read_until(b"2.0000\r\n").endswith(b"2.0000\r\n")
