"""Habits of real radios that lose or spoil samples unannounced: first with bare clients, then the driver."""

import numpy as np
import pytest

from radio.devices.device import Loss
from radio.errors import RadioError, SettingError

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


def test_a_radio_that_only_listens_never_keys_an_amplifier(make_air):
    air = make_air()
    for transmit in (False, True):
        device = air.open(transmit=transmit)
        air.start(device)
        air.stream({device: None})
        device.close()
        assert air.plutos["server"].keyed == transmit


def test_a_read_clears_the_overflow_bit(make_air):
    air = make_air(paced=True)
    sdr = air.bare()
    sdr.rx_buffer_size = 200_000
    sdr._rxadc.set_kernel_buffers_count(2)
    sdr.rx()
    while not sdr._rxadc.reg_read(0x80000088) & 4:
        air.radiated_dbm()
    sdr.rx()
    assert not sdr._rxadc.reg_read(0x80000088)


@pytest.mark.parametrize("trusts_clock", [False, True])
def test_a_listener_hears_of_an_overflow_before_it_gets_the_samples_after_it(
    make_air, monkeypatch, trusts_clock
):
    """Its reads stall for 256 ms of air, and the radio holds 28 ms. No poll falls in that time."""
    monkeypatch.setattr("radio.devices.pluto.streams._STATUS_PERIOD_S", 1000.0)
    monkeypatch.setattr("radio.devices.pluto.streams._BACKLOG_S", 0.0)
    air = make_air(paced=True)
    device = air.open(transmit=False)
    device._link.simulated = not trusts_clock
    air.start(device)
    air.stream({device: None}, 1)
    for _ in range(2):
        air.radiated_dbm()
    air.stream({device: None}, 8 + 7)  # what the host and the radio held
    assert Loss("server", "overflowed: its host read too late", late_host=True) in device.take_faults()


def test_a_radio_grants_64_blocks_and_the_driver_asks_for_no_more(make_air):
    air = make_air()
    sdr = air.bare()
    sdr._rxadc.set_kernel_buffers_count(100)
    sdr.rx()
    assert air.plutos["server"]._daemon.hardware.rx.blocks == 64
    sdr.rx_destroy_buffer()
    with pytest.raises(SettingError, match="queues at most 64 blocks"):
        air.open(latency_samples=62 * air.BLOCK).start(air.BLOCK)


def test_a_second_client_shares_a_running_buffer_and_gives_it_more_channels(make_air, tone):
    air = make_air(2)
    first, second = air.bare(), air.bare()
    first.rx_enabled_channels, second.rx_enabled_channels, second.rx_buffer_size = [0], [1], 4000
    first.rx()
    assert len(second.rx()) == 2000  # its bytes are shared between both channels
    assert len(first.rx()) == 512
    second.rx_destroy_buffer()
    assert len(first.rx()) == 1024

    second.tx_enabled_channels = first.tx_enabled_channels = [0]
    first.tx(tone(0)[0])
    second.tx(tone(0)[0])
    second.tx_destroy_buffer()
    second.tx_cyclic_buffer = True
    with pytest.raises(OSError, match="busy"):
        second.tx(tone(0)[0])


def test_the_driver_neither_joins_a_stream_nor_takes_anothers_channels_for_its_own(make_air, monkeypatch):
    monkeypatch.setattr("radio.devices.pluto.streams._BUSY_S", 0.0)
    air = make_air(2, paced=True)
    other, device = air.bare(), air.open(channels=1)
    other.rx()
    with pytest.raises(RadioError, match="another program is using the radio"):
        device.start(air.BLOCK)
    other.rx_destroy_buffer()
    air.start(device)
    air.stream({device: None})
    other._rx_init_channels()
    with pytest.raises(RadioError, match=r"another program .* changed its channels"):
        air.stream({device: None}, 1000)


@pytest.mark.parametrize(
    ("fault", "cause"), [("failed-transfer", "USB transfer"), ("unplugged", "unplugged")]
)
def test_after_a_usb_error_the_driver_trusts_no_reply(monkeypatch, make_air, libiio, fault, cause):
    """A virtual Pluto takes the place of whatever is at the USB address."""
    air = make_air(profile="shared-clock", hosted=())
    connect = libiio[1]._new_uri
    monkeypatch.setattr(libiio[1], "_new_uri", lambda uri: connect(air.plutos["server"].uri.encode()))
    device = air.open(uri="usb:999.999.9")
    device.set_tx_full_scale(0)
    air.plutos["server"].inject(fault)
    for level_dbm in (-20, -30):
        with pytest.raises(RadioError, match=f"reading hardwaregain .* failed: .*{cause}"):
            device.set_rx_full_scale(level_dbm)
    device.close()
    assert air.radiated_dbm() < -200
