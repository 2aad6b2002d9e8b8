"""Nothing goes out unasked or above the ceiling, and the medium hears nothing once a program has ended."""

import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from radio.errors import RadioError, SettingError
from tests import like_windows

pytestmark = pytest.mark.slow

SILENT_DBM = -200  # a muted transmitter whose synthesizer still runs leaks -129 dBm


def run_script(air, ending, env=None):
    script = Path(__file__).with_name("transmitter.py")
    command = [sys.executable, script, air.settings().model_dump_json(), ending]
    with subprocess.Popen(
        command, env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "sending\n", child.stderr.read()
            if ending.startswith("SIG"):
                child.send_signal(getattr(signal, ending))
            child.communicate(timeout=120)
        finally:
            child.kill()
    assert air.loudest_dbm() == pytest.approx(-6, abs=1.1)
    return child.returncode


@pytest.mark.parametrize(
    ("ending", "status"),
    [
        ("close", 0),
        ("no close", 0),
        ("garbage", 0),
        ("exception", 1),
        ("SIGINT", -signal.SIGINT),
        ("Ctrl-C while closing", -signal.SIGINT),
        ("SIGTERM", 128 + signal.SIGTERM),
        ("SIGHUP", 128 + signal.SIGHUP),
    ],
)
def test_the_medium_hears_silence_after(make_air, ending, status):
    air = make_air(profile="shared-clock")
    assert run_script(air, ending) == status
    assert air.radiated_dbm() < SILENT_DBM


@pytest.mark.parametrize(
    ("ending", "status"),
    [(like_windows.CTRL_BREAK, 128 + like_windows.CTRL_BREAK), (like_windows.CLOSE_WINDOW, 58)],
    ids=["Ctrl-Break", "closing the window"],
)
def test_on_windows_the_medium_hears_silence_after(make_air, ending, status):
    air = make_air(profile="shared-clock")
    assert run_script(air, ending.name, like_windows.environment()) == status
    assert air.radiated_dbm() < SILENT_DBM


def test_a_closed_radio_gives_the_signal_handler_back(make_air):
    air = make_air()
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        device = air.open()
        assert callable(signal.getsignal(signal.SIGTERM))
        device.close()
        assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_killed_host_leaves_only_the_carriers_leakage(make_air):
    air = make_air(profile="shared-clock")
    air.bare().dds_single_tone(125_000, 0.5)
    assert run_script(air, "SIGKILL") == -signal.SIGKILL
    air.plutos["server"].inject("dropped-link")  # this test's own connection would hold time
    assert air.radiated_dbm() == pytest.approx(-45, abs=1.1)


def test_a_dropped_link_is_named_and_the_radio_silenced_over_a_new_one(make_air, tone):
    air = make_air(profile="shared-clock")
    device = air.open()
    device.set_tx_full_scale(0)
    air.start(device)
    air.stream({device: tone(0.5)})
    air.plutos["server"].inject("dropped-link")
    with pytest.raises(RadioError, match=r"^server: .* failed: .*link dropped"):
        air.stream({device: tone(0.5)}, 1000)
    device.close()
    assert air.radiated_dbm() < SILENT_DBM


def test_a_radio_that_cannot_be_silenced_is_reported(make_air, caplog):
    air = make_air()
    device = air.open()
    air.plutos["server"]._stop.set()
    with pytest.raises(RadioError):
        while True:
            device.retune(0)
    device.close()
    assert "server may still be transmitting, so unplug it" in caplog.text


def test_closing_a_buffer_starts_the_tone_generator_unless_the_driver_does_it(make_air, tone):
    air = make_air(profile="shared-clock", paced=True)
    sdr = air.bare()
    sdr.dds_single_tone(125_000, 0.25)
    sdr.tx(np.zeros(20_000, complex))
    assert air.radiated_dbm() == pytest.approx(-4 - 45, abs=1.1)
    sdr.tx_destroy_buffer()
    assert air.radiated_dbm() == pytest.approx(-4 - 12 - 6, abs=1.1)  # 6 dB go in pyadi-iio's filter
    sdr.tx_hardwaregain_chan0 = -89.75
    sdr.disable_dds()
    assert air.radiated_dbm() == pytest.approx(-83.75 - 45, abs=1.1)  # the carrier remains

    device = air.open()
    device.set_tx_full_scale(0)
    air.truths.clear()
    for _ in range(2):
        air.start(device)
        air.stream({device: None})
    device.close()
    assert air.radiated_dbm() < SILENT_DBM
    assert air.loudest_dbm() < -43


@pytest.mark.parametrize(("allowed", "burst"), [(False, False), (True, True)])
def test_tuning_radiates_a_calibration_only_if_that_is_allowed(make_air, allowed, burst):
    air = make_air()
    device = air.open(quadrature_calibration=allowed)
    air.start(device)
    air.stream({device: None})
    assert (air.loudest_dbm() > -10) == burst


def test_the_chip_left_to_itself_radiates_when_tuned_even_if_muted(make_air):
    air = make_air()
    sdr = air.bare(tuned=False)
    sdr.tx_hardwaregain_chan0 = -89.75
    sdr.tx_lo = 915_000_000
    air.plutos["server"].run_unhosted()
    air.radiated_dbm()
    assert air.loudest_dbm() > -10


def test_without_the_opt_in_a_radio_only_listens(make_air, tone):
    air = make_air(profile="shared-clock")
    air.bare().dds_single_tone(125_000, 0.5)
    device = air.open(transmit=False, quadrature_calibration=True)
    assert device.set_tx_full_scale(0) == -83.75
    air.start(device)
    with pytest.raises(SettingError, match="without permission to transmit"):
        device.write(tone(0.5))
    air.stream({device: None})
    assert air.loudest_dbm() < SILENT_DBM


def test_no_gain_and_no_sample_takes_a_port_above_the_ceiling(make_air):
    air = make_air()
    device = air.open(ceiling_dbm=-10.1)
    assert device.set_tx_full_scale(30) == -10.25
    air.start(device)
    air.stream({device: np.full((1, air.BLOCK), 100 + 100j)})
    assert -10.27 < air.loudest_dbm() <= -10.25
