"""Meters through real pyvisa-py and pyserial, against virtual instruments and scripted ports."""

import _thread
import itertools
import math
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

from radio.devices.meters import MeterBank, MeterError, MeterFault, MeterSettings, function_meter, open_meter
from radio.sim.instruments import Fault, serve_meter

pytestmark = pytest.mark.slow

KINDS = {
    "multimeter": {"load_ohm": 1e4},
    "source meter": {"reads": "amperes", "voltage_v": 2.0},
    "board": {"meter": "COM3", "load_ohm": 1e4},
}
AMMETER = {"reads": "amperes", "voltage_v": 2.0, "source_meter": False}


class Beam:
    """Each step changes the DC by a tenth, so that no old reading can pass for the new one."""

    def __init__(self, power_w=2e-5):
        self.power_w, self._factors = power_w, itertools.cycle([1.1] * 9 + [1.1**-9])

    def __call__(self):
        return self.power_w

    def step(self):
        self.power_w *= next(self._factors)
        return pytest.approx(self.power_w, rel=5e-3)


def settings(keys, name="door", timeout_s=5):
    return MeterSettings(name=name, timeout_s=timeout_s, **keys)


@contextmanager
def bench(keys, timeout_s=5):
    beam = Beam()
    virtual = serve_meter(settings(keys, timeout_s=timeout_s), beam, 0.002)
    with virtual, open_meter(virtual.settings) as meter:
        yield beam, virtual, meter


@contextmanager
def fails(kind, words="the meter of door"):
    with pytest.raises(MeterError, match=words) as caught:
        yield
    assert caught.value.kind == kind and caught.value.remedy


@pytest.mark.parametrize(
    "keys",
    [
        *KINDS.values(),
        AMMETER,
        {"reads": "watts"},
        {"load_ohm": 1e4, "query": "MEAS:VOLT? (@101)", "field": 2, "setup": ("DISP OFF",), "scale": 10},
        KINDS["source meter"] | {"query": ":MEAS:CURR?", "setup": ("*RST",)},
        KINDS["board"] | {"field": 2, "scale": 1e-3},
        KINDS["board"] | {"scale": 3.3 / 4096, "full_scale": 3.3},
        {"meter": "/dev/ttyACM0", "reads": "amperes", "voltage_v": 3.0, "field": "I"},
        {"meter": "COM3", "reads": "watts"},
    ],
    ids=str,
)
def test_each_reading_is_of_the_beam_at_the_call(keys):
    with bench(keys) as (beam, _, meter):
        for pause_s in (0, 0, 0.06, 0, 0.003, 0):
            time.sleep(pause_s)
            assert beam.step() == meter.read_w()


def test_without_pseudo_terminals_a_board_is_on_a_socket(monkeypatch):
    import serial  # noqa: F401  It needs the module that is hidden next.

    monkeypatch.setitem(sys.modules, "termios", None)
    with bench(KINDS["board"]) as (beam, virtual, meter):
        assert virtual.settings.meter.startswith("socket://127.0.0.1:")
        for _ in range(5):
            assert beam.step() == meter.read_w()


@pytest.mark.parametrize("kind", KINDS)
def test_a_fault_gives_its_error_and_then_passes(kind):
    errors = {"slow": "silent", "silent": "silent", "overloaded": "overloaded", "unplugged": "unplugged"}
    with bench(KINDS[kind], timeout_s=0.6) as (beam, virtual, meter):
        meter.read_w()
        for fault, error in (errors | {"rubbish": "rubbish", "endless": "rubbish"}).items():
            virtual.inject(fault)
            with fails(error):
                meter.read_w()
            virtual.inject(None)
            assert beam.step() == meter.read_w()
        virtual.inject(Fault.STALE)
        for _ in range(3):
            time.sleep(0.08)
            assert beam.step() == meter.read_w()


def test_the_late_answer_to_a_query_is_not_taken_for_the_next():
    with bench(KINDS["multimeter"], timeout_s=0.6) as (beam, virtual, meter):
        virtual.inject(Fault.SLOW, readings=1)
        with fails("silent"):
            meter.read_w()
        assert beam.step() == meter.read_w()


def test_reversed_leads(caplog):
    with bench(KINDS["multimeter"]) as (beam, virtual, meter):
        beam.power_w = -1e-9
        assert meter.read_w() == pytest.approx(-1e-9, rel=1e-3) and not caplog.messages
        virtual.inject(Fault.REVERSED)
        for beam.power_w in (2e-5, 3e-5, 1e-9, -1e-9):
            assert meter.read_w() == pytest.approx(beam.power_w, rel=1e-3)
        assert len(caplog.messages) == 1 and "reversed" in caplog.text
    for keys in (KINDS["source meter"], AMMETER):
        with bench(keys) as (_, virtual, meter):
            virtual.inject(Fault.REVERSED)
            with fails("reversed", "Swap its leads"):
                meter.read_w()


def test_leakage_into_a_dark_rectenna_is_negative_with_a_warning(caplog):
    with bench(KINDS["source meter"]) as (beam, _, meter):
        beam.power_w = -4e-6
        assert meter.read_w() == pytest.approx(-4e-6) and "leaks" in caplog.text


@pytest.mark.parametrize("keys", [{"full_scale": 5e-6}, {"setup": (":SENS:CURR:PROT 5E-6",)}])
def test_a_source_meter_in_compliance_is_overloaded(keys):
    with bench(KINDS["source meter"] | keys) as (_, _, meter), fails("overloaded"):
        meter.read_w()


@pytest.mark.parametrize("fault", [None, "silent", "endless", "slow"])
def test_a_source_meter_is_left_off(fault):
    with bench(KINDS["source meter"], timeout_s=0.5) as (_, virtual, meter):
        assert virtual.output_on and virtual.voltage_v == 2
        if fault:
            virtual.inject(fault)
            with pytest.raises(MeterError):
                meter.read_w()
        meter.close()
        assert not virtual.output_on
        with fails("closed"):
            meter.read_w()


def test_a_source_meter_that_cannot_be_turned_off_is_named(caplog):
    with bench(KINDS["source meter"], timeout_s=0.5) as (_, virtual, _):
        virtual.inject(Fault.UNPLUGGED)
    assert "door did not confirm that its output is off" in caplog.text


def test_a_script_that_crashes_leaves_the_source_meter_off():
    script = "import sys; from radio.devices.meters import *\n"
    script += "print(open_meter(MeterSettings.model_validate_json(sys.argv[1])).read_w()); 1 / 0"
    with serve_meter(settings(KINDS["source meter"]), Beam(), 0.002) as virtual:
        command = [sys.executable, "-c", script, virtual.settings.model_dump_json()]
        ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert float(ended.stdout) == pytest.approx(2e-5) and ended.stderr.endswith("division by zero\n")
        assert not virtual.output_on


def test_a_command_that_the_instrument_rejects_is_named():
    with serve_meter(settings(KINDS["multimeter"]), Beam()) as virtual:
        with fails("refused", "refused 'VOLT:NPCL 1'.*Undefined header"):
            open_meter(virtual.settings.model_copy(update={"setup": ("VOLT:NPCL 1",)}))
        with fails("refused", "source_meter = false"):
            open_meter(settings(KINDS["source meter"] | {"meter": virtual.settings.meter}))


def test_a_missing_port_or_library_is_named(tmp_path, monkeypatch):
    absent = settings(KINDS["board"] | {"meter": str(tmp_path / "absent")})
    with fails("unplugged", "absent"):
        open_meter(absent)
    monkeypatch.setitem(sys.modules, "serial", None)
    with fails("no library", r'pip install "\.\[meters\]"'):
        open_meter(absent)


@pytest.mark.parametrize(
    ("kind", "key", "values"),
    [
        ("board", "field", (2, 3)),
        ("board", "field", ("left", "right")),
        ("multimeter", "field", (1, 2)),
        ("multimeter", "query", ("MEAS:VOLT? (@101)", "MEAS:VOLT? (@102)")),
    ],
)
def test_two_rectennas_share_a_meter(kind, key, values):
    first, second = (settings(KINDS[kind] | {key: value}, str(value)) for value in values)
    beams = Beam(2e-5), Beam(7e-5)
    with serve_meter(first, beams[0], 0.002) as virtual:
        both = virtual.settings, virtual.add(second, beams[1])
        with MeterBank(map(open_meter, both)) as bank:
            for _ in range(4):
                assert [beam.step() for beam in beams] == list(bank.read_w())
            bank.meters[0].close()
            assert beams[1].step() == bank.meters[1].read_w()


def test_two_rectennas_cannot_read_the_same_number():
    with serve_meter(settings(KINDS["multimeter"]), Beam()) as virtual:
        other = virtual.settings.model_copy(update={"name": "window"})
        with fails("refused", "window is also that of door, so both would get the same number"):
            MeterBank(map(open_meter, [virtual.settings, other]))


def test_a_bank_that_fails_to_open_closes_its_meters():
    with serve_meter(settings(KINDS["source meter"]), Beam()) as virtual:
        other = virtual.settings.model_copy(update={"name": "window", "voltage_v": 3.0})
        with fails("refused", "window is also that of door"):
            MeterBank(map(open_meter, [virtual.settings, other]))
        assert virtual.voltage_v == 2 and not virtual.output_on


def test_a_bank_reads_all_at_once_and_tries_twice(caplog):
    together = threading.Barrier(3, timeout=5)
    with MeterBank(function_meter("a", lambda k=k: together.wait() * 0 + k) for k in range(3)) as bank:
        assert bank.read_w().tolist() == [0, 1, 2]
    with bench(KINDS["multimeter"]) as (beam, virtual, meter):
        virtual.inject(Fault.RUBBISH, readings=1)
        assert beam.step() == MeterBank([meter]).read_w()[0]
        assert len(caplog.messages) == 1 and "door sent" in caplog.text
        virtual.inject(Fault.RUBBISH, readings=2)
        with fails("rubbish"):
            MeterBank([meter]).read_w()


def test_ctrl_c_leaves_a_bank_of_silent_meters(caplog):
    """Waiting for their deadlines would run into the test's own."""
    never = threading.Event()
    with bench(KINDS["source meter"], timeout_s=600) as (_, virtual, meter):
        virtual.inject(Fault.SILENT)
        threading.Timer(0.2, _thread.interrupt_main).start()
        with (
            pytest.raises(KeyboardInterrupt),
            MeterBank([meter, function_meter("f", never.wait, 600)]) as bank,
        ):
            bank.read_w()
        assert not virtual.output_on and not caplog.messages
    never.set()


def test_a_function_that_fails_gives_no_number():
    results = iter(
        [math.nan, math.inf, 9.9e37, None, "1e-5", True, 1j, [1, 2], -1e-3, np.array([2e-5]), -1e-9]
    )
    meter = function_meter("door", lambda: next(results))
    for kind in ["overloaded"] * 3 + ["rubbish"] * 5 + ["reversed"]:
        with fails(kind):
            meter.read_w()
    assert [meter.read_w(), meter.read_w()] == [2e-5, -1e-9]
    with fails(MeterFault.RAISED, "StopIteration"):
        meter.read_w()


def test_a_function_that_hangs_is_not_called_twice_and_its_late_result_is_dropped():
    release, calls = threading.Event(), []

    def measure():
        calls.append(len(calls))
        release.wait()
        return float(len(calls))

    meter = function_meter("door", measure, timeout_s=0.2)
    for _ in range(2):
        with fails("silent"):
            meter.read_w()
    assert calls == [0]
    release.set()
    assert meter.read_w() == 2


@contextmanager
def scripted_board(bursts, **keys):
    """A meter on a port that is given one of the `bursts` every 4 ms."""
    device, host = os.openpty()
    stop = threading.Event()

    def run():
        for burst in bursts:
            os.write(device, burst.encode())
            if stop.wait(0.004):
                return

    thread = threading.Thread(target=run, daemon=True)
    try:
        with open_meter(settings({"meter": os.ttyname(host), "load_ohm": 1.0} | keys, timeout_s=1)) as meter:
            thread.start()
            try:
                yield meter
            finally:
                stop.set()
                thread.join()
    finally:
        os.close(device)
        os.close(host)


def test_lines_that_wait_in_an_arduinos_buffer_are_not_taken():
    """A sketch with no delay keeps 64 bytes queued, and this port sends them no slower than its baud."""
    beam = Beam()

    def uart():
        queued = ""
        while True:
            while len(queued) < 57:
                queued += f"{1e3 * math.sqrt(beam()):.3f}\r\n"
            yield queued[:4]
            queued = queued[4:]

    with scripted_board(uart(), scale=1e-3, baud=2400) as meter:
        for _ in range(2):
            assert beam.step() == meter.read_w()


def test_numbers_in_a_boot_banner_are_not_readings():
    banner = ["rst:0x1 (POWERON_RESET)\r\n", "len:1184\r\n", "Vref=3.3\r\n", "Ready\r\n", "115200\r\n"]
    bursts = itertools.cycle([*banner, *["0.500\r\n"] * 4])
    with scripted_board(bursts, latency_s=0, full_scale=5, field=1) as meter:
        assert meter.read_w() == 0.25
    with scripted_board(itertools.cycle([*banner, *["V=0.5\n"] * 4]), latency_s=0) as meter:
        assert {meter.read_w() for _ in range(12)} == {0.25}


@pytest.mark.parametrize("keys", [{"field": "Bus Voltage"}, {}])
def test_a_measurement_that_is_printed_over_several_lines(keys):
    beam = Beam()

    def sketch():
        while True:
            volts = math.sqrt(beam())
            yield from ["Current: 1.20 mA\n", "Power: 4 mW\n", f"Bus Voltage: {1e3 * volts:.4f} mV\n", "\n"]

    with scripted_board(sketch(), latency_s=0, **keys) as meter:
        for count in range(8):
            time.sleep(0.002 * count)
            assert beam.step() == meter.read_w()


def test_lines_of_two_channels_need_a_label():
    with scripted_board(itertools.cycle(["V1=1.0\n", "V2=2.0\n"])) as meter, fails("rubbish", "Set field"):
        meter.read_w()


def test_an_answer_that_trickles_for_ever_ends():
    with socket.create_server(("127.0.0.1", 0)) as server:

        def trickle():
            with server.accept()[0] as client, pytest.raises(OSError):
                while True:
                    client.send(b"1")
                    time.sleep(0.02)

        (thread := threading.Thread(target=trickle, daemon=True)).start()
        address = f"TCPIP::127.0.0.1::{server.getsockname()[1]}::SOCKET"
        with fails("silent"):
            open_meter(settings({"meter": address, "reads": "watts"}, timeout_s=0.2))
        thread.join(5)
        assert not thread.is_alive()
