"""Connecting, configuring and streaming, with the faults that Pluto users have reported."""

import socket
import threading

import numpy as np
import pytest

from radio.devices.device import Loss
from radio.devices.pluto import library
from radio.devices.pluto.device import PlutoDevice
from radio.devices.pluto.settings import PlutoSettings, Reference
from radio.errors import DeadlineError, RadioError, SettingError, Stopped
from radio.sim.pluto.boards import describe_board


def open_at(uri):
    settings = PlutoSettings(
        name="radio", uri=uri, carrier_hz=915e6, sample_rate_hz=1e6, ceiling_dbm=0, latency_samples=8000
    )
    return PlutoDevice(settings, threading.Event())


@pytest.mark.parametrize("uri", ["", " ", "ip:", "usb:", "ip: ", "127.0.0.1", "tcp://127.0.0.1", "xml:a.xml"])
def test_a_vague_or_misspelt_uri_never_reaches_the_library(monkeypatch, uri):
    monkeypatch.setattr(library, "load", lambda: pytest.fail("the library was loaded"))
    with pytest.raises(SettingError, match=r"never searched for: write usb:.* or ip:HOST"):
        open_at(uri)


@pytest.mark.slow
@pytest.mark.parametrize(("listening", "cause"), [(False, "refused"), (True, "stopped answering")])
def test_a_failure_to_connect_gives_its_real_cause(libiio, listening, cause):
    with socket.socket() as peer:
        peer.bind(("127.0.0.1", 0))
        if listening:
            peer.listen()
        with pytest.raises(RadioError, match=rf"radio: cannot connect to ip:127.0.0.1:\d+: .*{cause}"):
            open_at(f"ip:127.0.0.1:{peer.getsockname()[1]}")


@pytest.mark.slow
def test_a_radio_with_another_serial_is_refused_untouched(make_air):
    air = make_air()
    serial = air.open("sensor").identity["serial"]
    with pytest.raises(SettingError, match=rf"has serial \w{{34}}, not {serial}"):
        air.open("server", serial=serial)
    assert air.bare(tuned=False).tx_hardwaregain_chan0 == -10
    assert air.open("sensor", serial=serial.upper()).identity["serial"] == serial


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channels", "changes", "message"),
    [
        (1, {"carrier_hz": 310e6}, "carrier_hz from 325000000 to 3800000000, not 310000000"),
        (1, {"sample_rate_hz": 200e3}, "sample_rate_hz from 521000 to 61440000"),
        (2, {"sample_rate_hz": 40e6}, "sample_rate_hz from 521000 to 30720000"),
        (1, {"reference_hz": 10_000_000}, "reference_hz from 3999"),
        (1, {"ceiling_dbm": -90.0}, "below the weakest setting, -83.75 dBm"),
    ],
)
def test_a_setting_out_of_range_is_named_and_the_radio_left_off(make_air, channels, changes, message):
    air = make_air(channels)
    with pytest.raises(SettingError, match=message):
        air.open(**changes)
    assert air.bare(tuned=False)._get_iio_attr("altvoltage1", "powerdown", True) == 1


@pytest.mark.slow
def test_a_radio_on_ten_megahertz_meets_one_on_its_crystal(make_air, tone, level_db):
    context = describe_board("radio", 1)
    context.find("ad9361-phy").attributes["xo_correction"] = "10000000"
    air = make_air(contexts={"server": context.to_xml(values=True)}, hosted=("server", "sensor"))
    with pytest.raises(
        SettingError, match=r"9998000 to 10002000, not 40000000\. .*own reference_hz.*<40000000>"
    ):
        air.open()
    server, sensor = air.open(reference_hz=10_000_000), air.open("sensor")
    server.set_tx_full_scale(0)
    sensor.set_rx_full_scale(-20)
    air.start(server, sensor)
    assert level_db(air.stream({server: tone(0.5), sensor: None})[1]) == pytest.approx(-6.02, abs=0.05)


@pytest.mark.slow
def test_a_setting_that_does_not_take_is_noticed(make_air):
    context = describe_board("radio", 1)
    port = context.find("ad9361-phy").channels["voltage0", True]
    port.attributes["hardwaregain_available"] = "[-89.750000 0.125000 0.000000]"  # finer than the chip is
    device = make_air(contexts={"server": context.to_xml(values=True)}).open()
    with pytest.raises(RadioError, match=r"hardwaregain .* was set to -6.125, but reads -6$"):
        device.set_tx_full_scale(-0.125)


@pytest.mark.slow
def test_what_an_earlier_program_left_is_undone(make_air, tone, level_db):
    air = make_air(hosted=("server", "sensor"))
    sdr = air.bare()
    sdr.loopback = 1
    sdr._rxadc.set_kernel_buffers_count(1)
    sdr._txdac.set_kernel_buffers_count(1)
    sdr._ctrl.attrs["xo_correction"].value = "40000900"
    sdr._ctrl.attrs["ensm_mode"].value = "alert"
    sdr._set_iio_attr("voltage0", "sampling_frequency", False, 999_999 // 8, sdr._rxadc)
    for synthesizer in ("altvoltage0", "altvoltage1"):
        sdr._set_iio_attr(synthesizer, "powerdown", True, 1)

    server, sensor = air.open(), air.open("sensor")
    server.set_tx_full_scale(0)
    sensor.set_rx_full_scale(-20)
    air.start(server, sensor)
    assert level_db(air.stream({server: tone(0.5), sensor: None}, 20)[1]) == pytest.approx(-6.02, abs=0.05)
    hardware = air.plutos["server"]._daemon.hardware
    assert (hardware.tx.blocks, hardware.rx.blocks) == (8, 8)
    assert (sdr.loopback, sdr.rx_rf_bandwidth, sdr.tx_rf_bandwidth) == (0, 1e6, 1e6)
    for kind in ("quadrature", "rf_dc_offset", "bb_dc_offset"):
        assert sdr._get_iio_attr("voltage0", f"{kind}_tracking_en", False) == 0


@pytest.mark.slow
def test_the_radiated_level_follows_the_gain_in_its_steps(make_air, tone):
    air = make_air()
    device = air.open()
    air.start(device)
    for asked_dbm, full_scale_dbm in ((20, 6), (-10.1, -10), (-40.3, -40.25), (-150, -83.75)):
        assert device.set_tx_full_scale(asked_dbm) == full_scale_dbm
        air.stream({device: tone(0.5)}, 16)
        level_dbm = 10 * np.log10(air.truths[-1].radiated_w["server"] / 1e-3)
        assert level_dbm == pytest.approx(full_scale_dbm - 6.02, abs=0.02)
    assert [device.set_rx_full_scale(level_dbm) for level_dbm in (30, -20.5, -150)] == [1, -20, -73]


@pytest.mark.slow
def test_calibration_moves_each_chains_gain_and_trims_the_rest(make_air, tone, level_db):
    """Told that its chains are stronger than they are, the driver must come out weaker by just that."""
    air = make_air(2, hosted=("server", "sensor"))
    errors_db = np.array([1.1, -2.4])
    references = {
        f"{way}_references": tuple(
            Reference(channel=n, gain_db=gain_db, full_scale_dbm=nominal_dbm + error_db)
            for n, error_db in enumerate(errors_db)
        )
        for way, gain_db, nominal_dbm in (("tx", -10, -4), ("rx", 30, -30))
    }
    server, sensor = air.open(**references), air.open("sensor")
    for device in (server, sensor):
        assert (device.set_tx_full_scale(0), device.set_rx_full_scale(-20)) == (0, -20)
    air.start(server, sensor)
    nominal_db = 20 * np.log10(0.5 * air.PATHS[:2]) + 20
    sent_db = [level_db(air.stream({server: tone(*row), sensor: None})[1])[0] for row in np.eye(2) / 2]
    assert sent_db == pytest.approx(nominal_db - errors_db, abs=0.03)
    heard_db = level_db(air.stream({server: None, sensor: tone(0.5)})[0])
    assert heard_db == pytest.approx(nominal_db + errors_db, abs=0.03)


@pytest.mark.slow
def test_a_retune_moves_both_synthesizers_and_gives_new_phases(make_air, tone):
    air = make_air(2, profile="shared-clock", hosted=("server", "sensor"))
    server, sensor = air.open(), air.open("sensor")
    for device in (server, sensor):
        device.set_tx_full_scale(0)
        device.set_rx_full_scale(-10)
    air.start(server, sensor)

    def peak(sending, listener):
        spectrum = np.fft.fft(air.stream(sending)[listener])
        index = np.argmax(np.abs(spectrum[0]))
        return index * 250, np.angle(spectrum[-1, index] / spectrum[0, index])

    upwards = {server: None, sensor: tone(0.5)}
    (_, before), (_, unchanged) = peak(upwards, 0), peak(upwards, 0)
    server.retune(10e3)
    frequency_hz, after = peak(upwards, 0)
    assert (frequency_hz, peak({server: tone(0.5, 0), sensor: None}, 1)[0]) == (115e3, 135e3)
    assert abs(unchanged - before) < 0.01 < 0.1 < abs(after - before)


@pytest.mark.slow
def test_reopened_streams_start_at_new_offsets(make_air):
    air = make_air(profile="shared-clock")
    device = air.open()
    device.set_tx_full_scale(0)
    device.set_rx_full_scale(-30)
    pulse = np.zeros((1, air.BLOCK), complex)
    pulse[0, 0] = 0.9
    delays = []
    for _ in range(6):
        air.start(device)
        heard = [air.stream({device: pulse if n in (0, 3) else None}, 1)[0][0] for n in range(10)]
        first, second = np.abs(np.concatenate(heard[4:])).reshape(2, -1).argmax(axis=1) - air.BLOCK
        assert first == second
        delays.append(first)
    assert min(delays) >= 0 and max(delays) <= 2000 and len(set(delays)) == 6


@pytest.mark.slow
def test_a_host_that_pauses_is_told_of_the_underflow(make_air):
    air = make_air(paced=True)
    device = air.open()
    air.start(device)
    air.stream({device: None})
    device.take_faults()
    faults = []
    for _ in range(100):
        air.radiated_dbm()
        if faults := faults + device.take_faults():
            break
    assert Loss("server", "underflowed: its host wrote too late", late_host=True) in faults


@pytest.mark.slow
def test_a_receiver_that_stalls_is_named_and_new_streams_recover(make_air):
    air = make_air()
    device = air.open(timeout_s=2.0)
    air.plutos["server"].inject("stalled-receiver")
    with pytest.raises(DeadlineError, match="server: receiving failed: it timed out"):
        air.start(device)
        air.stream({device: None})
    air.start(device)
    assert air.stream({device: None}, 2)[0].shape == (1, air.BLOCK)


@pytest.mark.slow
def test_a_read_that_can_never_finish_ends_on_the_word_to_stop(make_air):
    air, stop = make_air(hosted=("server", "sensor")), threading.Event()
    device = air.open(stop=stop)
    air.start(device)
    device.write(None)
    timer = threading.Timer(0.2, stop.set)
    timer.start()
    with pytest.raises(Stopped):
        device.read()
    timer.join()
    device.close()
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("server ")]


@pytest.mark.slow
def test_misuse_is_refused(make_air):
    air = make_air()
    device = air.open()
    with pytest.raises(RadioError, match="streams of server are not open"):
        device.read()
    with pytest.raises(SettingError, match="even number"):
        device.start(4001)
    air.start(device)
    with pytest.raises(SettingError, match=r"shape \(1, 4000\), not \(2, 4000\)"):
        device.write(np.zeros((2, 4000), complex))
    device.close()
    with pytest.raises(RadioError, match="has been closed"):
        device.retune(0)
