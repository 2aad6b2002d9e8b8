"""pyadi-iio's traps. Each test springs one with the bare library, then shows that the driver avoids it."""

import errno

import numpy as np
import pytest

from radio.devices.device import Loss
from radio.devices.pluto.connection import Connection, Place
from radio.errors import RadioError, SettingError
from radio.sim.pluto.boards import describe_board
from radio.sim.pluto.context import Channel, Device

pytestmark = pytest.mark.slow

SILENT_DBM = -200
PYADI_DB = -6.03  # the gain of the transmit filter that pyadi-iio loads


def test_setters_take_only_pythons_own_numbers(make_air):
    air = make_air()
    sdr = air.bare()
    for name, value in (
        ("rx_lo", 915e6),
        ("tx_lo", np.int64(915e6)),
        ("tx_hardwaregain_chan0", np.float32(-3)),
    ):
        with pytest.raises(Exception, match="Value must be"):
            setattr(sdr, name, value)
    with pytest.raises(OSError, match="Invalid argument"):
        sdr.sample_rate = 3e6

    device = air.open(carrier_hz=np.float64(915.1e6), sample_rate_hz=2e6)
    device.retune(np.float32(1500.25))
    assert device.set_tx_full_scale(np.float32(-3.1)) == -3
    assert (sdr.rx_lo, sdr.sample_rate) == pytest.approx((915_101_500, 2e6), abs=2)
    assert sdr.tx_hardwaregain_chan0 == -9


def test_a_receive_gain_is_ignored_under_automatic_control(make_air):
    air = make_air()
    sdr = air.bare()
    sdr.rx_hardwaregain_chan0 = 20
    assert sdr.rx_hardwaregain_chan0 != 20
    with pytest.raises(OSError) as refusal:
        sdr._set_iio_attr("voltage0", "hardwaregain", False, 20)
    assert refusal.value.errno == errno.EOPNOTSUPP

    air.open().set_rx_full_scale(-20)
    assert (sdr.gain_control_mode_chan0, sdr.rx_hardwaregain_chan0) == ("manual", 20)


def test_a_misspelt_property_sets_nothing(make_air):
    air = make_air()
    sdr = air.bare()
    sdr.tx_hardwaregain_chan1 = sdr.tx_hardware_gain = -50
    assert sdr.tx_hardwaregain_chan0 == -10

    link = Connection(air.settings())
    for channel, name in (("voltage1", "hardwaregain"), ("voltage0", "hardware_gain")):
        with pytest.raises(SettingError, match=f"has no {name} of ad9361-phy output {channel}"):
            link.set_number(Place("ad9361-phy", channel, True), name, -50)
    link.close()


@pytest.mark.parametrize(("count", "sent"), [(40000, -25536 / 32768), (0.99, 0), (15, 0), (2047, 127 / 2048)])
def test_samples_wrap_and_lose_their_low_four_bits(make_air, count, sent):
    air = make_air(paced=True)
    sdr = air.bare()
    sdr.tx_cyclic_buffer = True
    sdr.tx(np.full(1000, count + 0j))
    assert 10 ** (air.radiated_dbm() / 10) == pytest.approx(10 ** (PYADI_DB / 10 - 0.4) * sent**2, rel=4e-3)


@pytest.mark.parametrize(
    ("sample", "sent"), [(0.5, 0.5), (1.0, 1.0), (40, 1.0), (3 + 3j, 1.0), (4e-4, 1 / 2048)]
)
def test_the_driver_scales_rounds_and_clips(make_air, sample, sent):
    air = make_air(hosted=("server", "sensor"))
    server, sensor = air.open(), air.open("sensor")
    server.set_tx_full_scale(0)
    full_scale = 10 ** (sensor.set_rx_full_scale(20 * np.log10(0.2 * sent)) / 20)
    air.start(server, sensor)
    _, heard = air.stream({server: np.full((1, air.BLOCK), sample, complex), sensor: None})
    assert abs(heard.mean()) * full_scale == pytest.approx(0.1 * sent, rel=0.01)
    with pytest.raises(SettingError, match="not finite"):
        server.write(np.full((1, air.BLOCK), np.nan, complex))


def test_a_new_buffer_size_is_ignored_until_the_buffer_is_destroyed(make_air):
    air = make_air()
    sdr = air.bare()
    sdr.rx()
    sdr.rx_buffer_size = 2000
    assert len(sdr.rx()) == 1024
    sdr.rx_destroy_buffer()

    device = air.open()
    for size in (4000, 2000):
        air.start(device, block=size)
        assert air.stream({device: None}, 2)[0].shape == (1, size)


def test_narrowing_the_transmit_channels_leaves_the_old_one_on(make_air, tone):
    air = make_air(2, paced=True)
    sdr = air.bare()
    sdr.tx_cyclic_buffer = True
    sdr.tx(list(2**14 * tone(1, 1)))
    sdr.tx_destroy_buffer()
    sdr.tx_enabled_channels = [1]
    sdr.tx(2**14 * tone(1)[0])
    assert sdr._txdac.sample_size == 8


def test_the_driver_uses_one_channel_of_two_and_mutes_the_other(make_air, tone, level_db):
    air = make_air(2, hosted=("server", "sensor"))
    server, sensor = air.open(channels=1), air.open("sensor")
    for channel in server._link.sdr._txdac.channels:
        channel.enabled = channel.scan_element  # as pyadi-iio leaves them after sending on both
    server.set_tx_full_scale(0)
    sensor.set_rx_full_scale(-20)
    air.start(server, sensor)
    assert level_db(air.stream({server: tone(0.5), sensor: None})[1]) == pytest.approx(-6.02, abs=0.05)
    assert air.bare(tuned=False).tx_hardwaregain_chan1 == -89.75


def test_listing_the_channels_in_reverse_does_not_swap_them(make_air, tone, level_db):
    air = make_air(2, hosted=("server", "sensor"))
    sdr, sensor = air.bare(), air.open("sensor")
    sdr.tx_enabled_channels, sdr.tx_cyclic_buffer = [1, 0], True
    sdr.tx(list(2**14 * tone(1, 0)))
    sensor.set_rx_full_scale(-24)
    air.start(sensor)
    assert level_db(air.stream({sensor: None})[0]) == pytest.approx(
        -6.02 + PYADI_DB, abs=0.05
    )  # the strong path, port 1's


@pytest.mark.parametrize("channels", [2, 4])
def test_the_drivers_rows_are_the_ports_in_order(make_air, tone, level_db, channels):
    air = make_air(channels, hosted=("server", "sensor"))
    server, sensor = air.open(), air.open("sensor")
    for device in (server, sensor):
        device.set_tx_full_scale(0)
        device.set_rx_full_scale(-20)
    air.start(server, sensor)
    expected_db = 20 * np.log10(0.5 * air.PATHS[:channels]) + 20
    sent_db = [level_db(air.stream({server: tone(*row), sensor: None})[1])[0] for row in np.eye(channels) / 2]
    assert sent_db == pytest.approx(expected_db, abs=0.1)
    assert level_db(air.stream({server: None, sensor: tone(0.5)})[0]) == pytest.approx(expected_db, abs=0.1)


def test_the_two_channel_class_fails_late_on_a_one_channel_radio(make_air):
    air = make_air()
    sdr = air.bare(kind="ad9361")
    sdr.rx_enabled_channels = [0]
    with pytest.raises(Exception, match="voltage2 not found"):
        sdr.rx()

    with pytest.raises(SettingError, match=r"2 channels are wanted.* has 1\..*2r2t"):
        air.open(channels=2)
    assert air.open().radios == (1,)


def test_leaving_a_with_block_leaves_a_cyclic_buffer_playing(make_air, tone):
    air = make_air(paced=True)
    with air.bare() as sdr:
        sdr.tx_cyclic_buffer = True
        sdr.tx(2**14 * tone(1)[0])
    assert air.radiated_dbm() == pytest.approx(-10 + PYADI_DB, abs=0.1)

    device = air.open()
    with pytest.raises(RadioError, match="another program is using the radio"):
        device.start(air.BLOCK)
    device.close()
    assert air.radiated_dbm() < SILENT_DBM


def test_after_a_timeout_each_reply_answers_the_request_before(make_air):
    air = make_air()
    sdr = air.bare()
    sdr.ctx.set_timeout(100)
    air.plutos["server"].inject("late-reply")
    with pytest.raises(BrokenPipeError):
        _ = sdr.rx_lo
    for _ in range(1000):  # on a busy machine the late reply may be late for these too
        try:
            gain_db = sdr.tx_hardwaregain_chan0
        except BrokenPipeError:
            continue
        break
    assert gain_db == pytest.approx(915e6, abs=2)


def test_after_a_timeout_the_driver_trusts_no_reply_and_reconnects_to_fall_silent(make_air):
    air = make_air(profile="shared-clock", hosted=())
    device = air.open(timeout_s=1.0)
    device.set_tx_full_scale(0)
    assert air.radiated_dbm() == pytest.approx(-45, abs=1.5)
    air.plutos["server"].inject("late-reply")
    for level_dbm in (-20, -30):
        with pytest.raises(RadioError, match=r"reading hardwaregain .* input .* stopped answering"):
            device.set_rx_full_scale(level_dbm)
    device.close()
    assert air.radiated_dbm() < SILENT_DBM


def test_a_short_read_goes_unremarked(make_air):
    air = make_air()
    sdr = air.bare()
    air.plutos["server"].inject("short-read")
    assert len(sdr.rx()) == 512
    sdr.rx_destroy_buffer()

    device = air.open()
    air.start(device)
    air.plutos["server"].inject("short-read")
    assert air.stream({device: None}, 1)[0].shape == (1, 4000)
    assert device.take_faults() == [
        Loss("server", "gave a short read: 2000 samples were missing", late_host=False)
    ]
    assert device.take_faults() == []


def test_the_tdd_class_mixes_up_two_radios(make_air, libiio):
    context = describe_board("radio", 1)
    gates = {(f"channel{n}", True): Channel({"enable": "0"}) for n in range(3)}
    context.devices["iio:device9"] = Device("adi-iio-fakedev", gates, {"enable": "0"}, label="iio-axi-tdd-0")
    air = make_air(contexts=dict.fromkeys(("server", "sensor"), context.to_xml(values=True)))
    engines = [air.bare(name).ctx.find_device("iio-axi-tdd-0") for name in ("server", "sensor")]
    tddn = libiio[0].tddn
    try:
        _first, second = (tddn(air.plutos[name].uri) for name in ("server", "sensor"))
        second.channel[1].enable = 1
    finally:
        tddn.channel.clear()
    assert [engine.find_channel("channel1", True).attrs["enable"].value for engine in engines] == ["1", "0"]

    engines[1].attrs["enable"].value = "1"
    assert air.open().identity["serial"]
    with pytest.raises(SettingError, match="sensor: an earlier program left the TDD engine"):
        air.open("sensor")


@pytest.mark.parametrize("channels", [1, 2])
def test_received_samples_change_type_with_the_number_of_channels(make_air, tone, channels):
    air = make_air(channels)
    sdr = air.bare()
    assert isinstance(sdr.rx(), np.ndarray if channels == 1 else list)
    sdr.rx_destroy_buffer()

    device = air.open()
    device.set_tx_full_scale(0)
    device.set_rx_full_scale(-50)
    air.start(device)
    (heard,) = air.stream({device: tone(0.5, *[0] * (channels - 1))})
    assert (heard.shape, heard.dtype) == ((channels, 4000), np.complex64)
    assert (heard.real.min(), heard.real.max()) == (-1, 2047 / 2048)
