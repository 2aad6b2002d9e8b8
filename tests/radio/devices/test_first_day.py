"""What other firmware, other systems and a slow link do to the driver."""

import ctypes.util
import logging
import os
import runpy
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from radio.devices.pluto import library
from radio.devices.pluto.connection import Connection
from radio.devices.pluto.settings import PlutoSettings
from radio.errors import RadioError, SettingError
from radio.sim.pluto.usb import UsbLink
from wpaircomp.testbed.hosting import child


def test_a_slow_link_loses_just_the_share_that_it_cannot_carry_once_the_queue_is_used_up():
    link = UsbLink(6e6, 1e6)
    stalls = [link.stalls(1000, 8, 50_000) for _ in range(4200)]
    assert stalls.index(True) == 200 and np.mean(stalls[200:]) == pytest.approx(1 - 6 / 8, abs=1e-3)
    assert not any(UsbLink(8e6, 1e6).stalls(1000, 8, 0) for _ in range(100))


@pytest.mark.slow
def test_the_transmit_stream_starts_one_transfer_late(make_air, tone):
    def arrival(**usb):
        air = make_air(**usb)
        device = air.open()
        device.set_tx_full_scale(0)
        air.start(device)
        heard = np.concatenate([air.stream({device: tone(0.5)}, 1)[0][0] for _ in range(8)])
        return np.argmax(np.abs(heard) > np.abs(heard).max() / 2)

    assert arrival(usb_bytes_per_s=10e6) - arrival() == 1600  # 16 kB at 10 MB/s


@pytest.mark.slow
@pytest.mark.parametrize(("usb_bytes_per_s", "lost"), [(6e6, True), (8.1e6, False)])
def test_streams_that_the_link_cannot_carry_underflow(make_air, usb_bytes_per_s, lost):
    air = make_air(usb_bytes_per_s=usb_bytes_per_s)
    device = air.open()
    air.start(device)
    air.stream({device: None}, 60)
    device.check_streams()
    assert ["underflowed" in loss.how for loss in device.take_faults()] == [True] * lost


@pytest.mark.slow
def test_firmware_that_rejects_filters_opens_at_rates_that_need_none(make_air):
    air = make_air()
    air.plutos["server"].inject("rejects-filters")
    with pytest.raises(SettingError, match=r"firmware rejects filters.*2083334 or more"):
        air.open()
    air.open(sample_rate_hz=2.5e6)
    assert air.bare(tuned=False).sample_rate == 2_500_000


@pytest.mark.slow
def test_a_slow_calibration_is_announced_and_waited_for(make_air, caplog, monkeypatch):
    monkeypatch.setattr("radio.sim.pluto.iiod.SLOW_CALIBRATION_S", 1.5)
    monkeypatch.setattr("radio.devices.pluto.transceiver._NOTICEABLE_S", 0.2)
    air = make_air()
    air.plutos["server"].inject("slow-calibration")
    with caplog.at_level(logging.INFO):
        air.open(timeout_s=0.6)
    said = next(one for one in caplog.records if "server is calibrating its receivers" in one.message)
    assert time.time() - said.created > 0.5


@pytest.mark.slow
def test_a_radio_that_only_listened_is_not_said_to_be_transmitting(make_air, caplog):
    air = make_air()
    device = air.open(transmit=False)
    air.plutos["server"]._stop.set()
    with pytest.raises(RadioError):
        while True:
            device.retune(0)
    device.close()
    assert "transmitting" not in caplog.text


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the names are Linux's")
def test_libiio_0_is_loaded_although_1_is_listed_first(libiio, tmp_path):
    """The maths library stands in for 1.x, which lacks the same symbols."""
    ctypes.CDLL(ctypes.util.find_library("m"))
    maths = next(word for word in Path("/proc/self/maps").read_text().split() if "/libm." in word)
    (tmp_path / "libiio.so.1").symlink_to(maths)
    code = (
        "import ctypes.util as util; find = util.find_library\n"
        "util.find_library = lambda name: 'libiio.so.1' if name == 'iio' else find(name)\n"
        "from radio.devices.pluto import library\n"
        "print(library.load()[1].version[0], util.find_library('iio'))"
    )
    paths = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("LD_LIBRARY_PATH")]))
    environment = os.environ | {"LD_LIBRARY_PATH": paths}
    result = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert result.stdout.split() == ["0", "libiio.so.1"], result.stderr


@pytest.mark.parametrize("platform", ["win32", "darwin"])
def test_a_failure_to_connect_is_explained_as_the_system_needs(libiio, monkeypatch, platform):
    """On Windows the binding asks `GetLastError`, and libiio has set only `errno`."""

    def refuse(uri):
        raise OSError(0, "No error") if platform == "win32" else OSError(110, "timed out")

    monkeypatch.setattr(libiio[1], "Context", refuse)
    monkeypatch.setattr(library, "sys", type(sys)("sys"))
    library.sys.platform, library.sys.modules = platform, sys.modules
    numbers = {"carrier_hz": 915e6, "sample_rate_hz": 1e6, "ceiling_dbm": 0, "latency_samples": 1}
    with pytest.raises(RadioError) as failure:
        Connection(PlutoSettings(name="radio", uri="ip:127.0.0.1:1", **numbers))
    assert "No error" not in str(failure.value)
    assert ("gives no reason" in failure.value.cause) == (platform == "win32")
    assert ("usb_ethernet_mode = ncm" in failure.value.remedy) == (platform == "darwin")


@pytest.mark.parametrize(("platform", "microseconds"), [("linux", 500), ("win32", 1000)])
def test_on_windows_threads_switch_after_a_whole_millisecond(monkeypatch, platform, microseconds):
    monkeypatch.setattr(sys, "platform", platform)
    assert int(1e6 * runpy.run_path(child.__file__)["SWITCH_INTERVAL_S"]) == microseconds


@pytest.mark.parametrize(
    ("machine", "versions"),
    [("x86_64", {"llvmlite": "0.45.1", "numba": "0.62.1", "numpy": "2.3.5"}), ("arm64", None)],
)
def test_intel_macs_are_given_the_last_numba_that_has_wheels_for_them(machine, versions):
    lines = (Path(__file__).parents[3] / "constraints.txt").read_text().splitlines()
    system = {"sys_platform": "darwin", "platform_machine": machine}
    pins = [Requirement(line) for line in lines if line.startswith(("llvmlite", "numba", "numpy"))]
    pins = [pin for pin in pins if not pin.marker or pin.marker.evaluate(system)]
    assert [pin.name for pin in pins] == ["llvmlite", "numba", "numpy"]
    assert all(versions is None or versions[pin.name] in pin.specifier for pin in pins)
