"""The virtual Pluto against real context dumps, and its habits as bare clients see them."""

import errno
import re
import socket

import numpy as np
import pytest

from radio.errors import SettingError
from radio.sim.pluto.boards import check_and_fill_dump, describe_board
from radio.sim.pluto.context import parse_context

DUMPS = {"pluto": 1, "pluto-v0.39": 1, "fmcomms2-3": 2, "fmcomms5": 4}


def names_in(context, devices, debug):
    names = set()
    for device in map(context.find, devices):
        kinds = {
            "attribute": device.attributes,
            "buffer": device.buffer,
            "debug": device.debug if debug else {},
        }
        names |= {(device.name, kind, name) for kind, table in kinds.items() for name in table}
        for key, channel in device.channels.items():
            names |= {(device.name, key, channel.name, channel.scan, name) for name in channel.attributes}
    return names


def test_its_names_are_the_real_plutos(shared_data):
    real, own = parse_context((shared_data / "iio" / "pluto.xml").read_text()), describe_board("radio", 1)
    devices = [device.name for device in own.devices.values()]
    assert len(devices) == 3
    assert names_in(own, devices, debug=False) == names_in(real, devices, debug=False)
    assert names_in(own, devices, debug=True) <= names_in(real, devices, debug=True)
    assert own.attributes.keys() <= real.attributes.keys()


@pytest.mark.slow
@pytest.mark.parametrize(("dump", "channels"), DUMPS.items())
def test_the_driver_configures_a_real_dump_and_streams_through_it(
    make_air, libiio, shared_data, tone, level_db, dump, channels
):
    text = (shared_data / "iio" / f"{dump}.xml").read_text()
    air = make_air(channels, contexts={"server": text}, hosted=("server", "sensor"))
    server, sensor = air.open(), air.open("sensor")
    assert server.radios == {1: (1,), 2: (2,), 4: (2, 2)}[channels]
    assert ("Rev.C" in server.identity["model"]) == dump.startswith("pluto")
    assert server.identity["firmware"].startswith(
        {"pluto": "v0.32", "pluto-v0.39": "v0.39"}.get(dump, "Linux")
    )
    assert air.plutos["server"].calibrations_hz == []
    for device in (server, sensor):
        device.set_tx_full_scale(0)
        device.set_rx_full_scale(-20)
    air.start(server, sensor)
    expected_db = 20 * np.log10(0.5 * air.PATHS[:channels]) + 20
    sent_db = [level_db(air.stream({server: tone(*row), sensor: None})[1])[0] for row in np.eye(channels) / 2]
    assert sent_db == pytest.approx(expected_db, abs=0.1)
    assert level_db(air.stream({server: None, sensor: tone(0.5)})[0]) == pytest.approx(expected_db, abs=0.1)
    server.close()
    sensor.close()
    assert air.radiated_dbm() < -200
    assert not re.search(r"192\.168|pluto\.local", libiio[1].Context(air.plutos["server"].uri).xml)


@pytest.mark.slow
def test_a_dump_without_values_takes_those_of_power_up(make_air):
    air = make_air(2, contexts={"server": describe_board("another", 2).to_xml()})
    assert air.bare(tuned=False).tx_lo == 2_450_000_000
    assert air.open().identity["serial"] == describe_board("another", 2).attributes["hw_serial"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</context>", "", "not libiio's XML"),
        ("]>", '<!ENTITY a "b">]>', "may not define XML entities"),
        ('"cf-ad9361-lpc"', '"other"', "no usable cf-ad9361-lpc"),
        ('name="ad9361-phy"', 'name="other"', "no usable ad9361-phy"),
        ('id="out"', 'id="in"', "has no channel out"),
        (' index="1"', "", "lacks its 'index'"),
        (' index="1"', ' index="one"', "not libiio's XML"),
        ("", "", "2 channels are needed, and the context dump has 1"),
    ],
)
def test_a_dump_that_cannot_be_served_is_refused(old, new, message):
    with pytest.raises(SettingError, match=message):
        check_and_fill_dump(
            parse_context(describe_board("radio", 1).to_xml().replace(old, new)), "radio", 1 + (not old)
        )


@pytest.mark.slow
def test_it_has_the_chips_ranges_and_steps(make_air):
    sdr = make_air().bare(tuned=False)
    assert (sdr.rx_lo, sdr.tx_lo, sdr.tx_hardwaregain_chan0) == (2.4e9, 2.45e9, -10)
    sdr.gain_control_mode_chan0 = "manual"
    for channel, name, output, value in (
        ("altvoltage0", "frequency", True, 310_000_000),
        ("voltage0", "hardwaregain", True, 1),
        ("voltage0", "hardwaregain", False, 73),
        ("voltage0", "sampling_frequency", False, 1_000_000),  # without the filter
        ("voltage0", "rf_port_select", False, "B_BALANCED"),
        ("voltage0", "gain_control_mode", False, "automatic"),
        ("out", "voltage_filter_fir_en", False, 1),  # with none loaded
    ):
        with pytest.raises(OSError, match="Invalid argument"):
            sdr._set_iio_attr(channel, name, output, value)
    sdr.rx_lo, sdr.sample_rate = 915_000_000, 2_000_000
    sdr.rx_hardwaregain_chan0, sdr.tx_hardwaregain_chan0 = 72.6, -3.3
    assert (sdr.rx_hardwaregain_chan0, sdr.tx_hardwaregain_chan0, sdr.sample_rate) == (72, -3.25, 1_999_999)
    with pytest.raises(OSError, match="Invalid argument"):
        sdr.rx()  # at a rate that is not the medium's


@pytest.mark.slow
@pytest.mark.parametrize(("blocks", "stale"), [(4, 3), (1, 0)])
def test_blocks_are_stale_after_a_pause_and_the_overflow_is_silent(make_air, level_db, blocks, stale):
    air = make_air(paced=True, hosted=())
    sender, listener = air.bare(), air.bare("sensor")
    listener.gain_control_mode_chan0, listener.rx_hardwaregain_chan0 = "manual", 24
    listener._rxadc.set_kernel_buffers_count(blocks)
    listener.rx()
    with pytest.raises(OSError) as refusal:
        listener._rxadc.set_kernel_buffers_count(2)
    assert refusal.value.errno == errno.EBUSY
    air.radiated_dbm()
    sender.dds_single_tone(125_000, 0.5)
    air.radiated_dbm()
    assert listener._rxadc.reg_read(0x80000088) & 4
    assert listener._rxadc.buffer_attrs["data_available"].value == str(stale * 4 * 1024)
    assert [level_db(listener.rx()) > 50 for _ in range(5)] == [False] * stale + [True] * (5 - stale)


@pytest.mark.slow
def test_an_underflow_sends_zeros_and_sets_a_sticky_bit(make_air, tone):
    air = make_air(paced=True)
    sdr = air.bare()
    sdr.tx(2**14 * tone(1, count=20_000)[0])
    assert air.radiated_dbm() < -200 < -16.1 < air.loudest_dbm()
    sdr._txdac.reg_write(0x80000088, 1)
    air.radiated_dbm()
    assert sdr._txdac.reg_read(0x80000088) == 1
    sdr.tx_destroy_buffer()
    sdr._txdac.reg_write(0x80000088, 1)
    air.radiated_dbm()
    assert sdr._txdac.reg_read(0x80000088) == 0


@pytest.mark.slow
def test_touching_the_tone_generator_in_mid_stream_takes_the_converter_away(make_air, tone):
    air = make_air(paced=True)
    sdr = air.bare()
    sdr.tx_cyclic_buffer = True
    sdr.tx(2**14 * tone(1)[0])
    assert air.radiated_dbm() == pytest.approx(-16, abs=0.1)
    sdr.disable_dds()
    assert air.radiated_dbm() < -200


@pytest.mark.slow
def test_automatic_gain_control_hides_a_change_of_level(make_air):
    air = make_air(paced=False)
    sdr = air.bare()
    sdr.rx_buffer_size = 400_000
    peaks = []
    for scale in (0.9, 0.09):
        sdr.dds_single_tone(125_000, scale)
        peaks.append(sdr.rx()[-4000:].real.max() / 2048)
    assert peaks == pytest.approx([0.25, 0.25], abs=0.06)


@pytest.mark.slow
def test_nonsense_gets_an_error_and_harms_nobody(make_air):
    air = make_air()
    port = int(air.plutos["server"].uri.rpartition(":")[2])
    requests = {
        b"BINARY": -22,
        b"\xff\xfe": -22,
        b"READ nothing name": -19,
        b"READ iio:device0 INPUT voltage9 rssi": -6,
        b"READ iio:device0 nothing": -2,
        b"TIMEOUT -1": -22,
        b"OPEN iio:device2 1001 00000003": -22,
        b"OPEN iio:device2 100000000 00000003": -12,
        b"READBUF iio:device2 4096": -22,
        b"WRITE iio:device0 calib_mode 99999999999": -22,
    }
    with socket.create_connection(("127.0.0.1", port), 120) as client, client.makefile("rb") as replies:
        client.sendall(b"".join(request + b"\r\n\r\n" for request in requests))
        assert [int(replies.readline()) for _ in requests] == list(requests.values())
        client.sendall(b"x" * 2000)
        assert replies.read() == b""
    assert air.bare(tuned=False).tx_hardwaregain_chan0 == -10
