"""Habits of real radios that lose or spoil samples unannounced: first with bare clients, then the driver."""

import numpy as np
import pytest

pytestmark = pytest.mark.slow


def test_tracking_mends_the_dc_offset_of_one_gain_step_and_a_calibration_that_of_all(make_air):
    sdr = make_air().bare()
    sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0 = "manual", 70
    sdr._set_iio_attr("voltage0", "rf_dc_offset_tracking_en", False, 0)
    sdr.rx_buffer_size = 40_000

    def offset_at(gain_db):
        sdr.rx_hardwaregain_chan0 = gain_db
        return abs(sdr.rx()[-4000:].mean()) / 2048

    assert [offset_at(gain_db) for gain_db in (70, 73, 53)] == pytest.approx([0, 0.7, 0.07], abs=0.01)
    sdr._ctrl.attrs["calib_mode"].value = "rf_dc_offs"
    assert offset_at(73) < 0.01


@pytest.mark.parametrize("channels", [1, 4])
def test_the_driver_leaves_no_dc_offset_at_any_gain(make_air, channels):
    air = make_air(channels)
    device = air.open()
    air.start(device)
    for level_dbm in (-73, -60):
        device.set_rx_full_scale(level_dbm)
        assert np.abs(air.stream({device: None})[0].mean(axis=1)).max() < 0.01
    assert air.plutos["server"].calibrations_hz == []
