"""The virtual Pluto against the rules of the vendor's kernel driver, and the driver against those rules."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from radio.devices.pluto.filters import filter_file
from radio.errors import DeadlineError, RadioError, SettingError
from radio.sim.pluto.boards import describe_board
from radio.sim.pluto.context import Channel, Device
from radio.sim.pluto.fir import Fir, RunningFilter, clock_chain
from radio.sim.profiles import PROFILES


def set_chip(sdr, **values):
    for name, value in values.items():
        for phy in filter(None, map(sdr.ctx.find_device, ("ad9361-phy", "ad9361-phy-B"))):
            (phy.attrs.get(name) or phy.debug_attrs[name]).value = str(value)


def power_down(sdr):
    sdr._set_iio_attr("altvoltage1", "powerdown", True, 1)


def flat_filter(tx_tap, rx_tap, tx_gain_db=0, rx_gain_db=-6, width=4):
    heading = f"RX 3 GAIN {rx_gain_db} DEC 4\nTX 3 GAIN {tx_gain_db} INT 4\n"
    return heading + f"{tx_tap},{rx_tap}\n" * width + "0,0\n" * (16 - width)


TWO_SAMPLES = flat_filter(16384, 8192, width=8)  # their mean: cos(pi / 8) at an eighth of the rate


def fail_to_bypass(sdr):
    sdr.sample_rate = 1_000_000
    with pytest.raises(OSError):
        sdr._set_iio_attr("out", "voltage_filter_fir_en", False, 0)


def enable_one_filter(sdr):
    set_chip(sdr, filter_fir_config=flat_filter(100, 100))
    sdr._set_iio_attr("voltage0", "filter_fir_en", True, 1)


def scale_samples(sdr):
    for part in ("voltage0", "voltage1"):
        sdr._set_iio_attr_float(part, "calibscale", True, 1.5, sdr._txdac)


def detune_reference(sdr):
    set_chip(sdr, xo_correction=sdr._get_iio_dev_attr("xo_correction") + 7990)


LEFT_BEHIND = {
    "cold": lambda sdr: None,
    **{
        f"{name} {word}": lambda sdr, name=name, word=word: set_chip(sdr, **{name: word})
        for name, words in {
            "calib_mode": ("manual", "manual_tx_quad"),
            "ensm_mode": ("sleep", "wait", "alert", "pinctrl", "pinctrl_fdd_indep"),
            "loopback": (2,),
            "bist_tone": ("1 0 0 0",),
            "bist_prbs": (1,),
        }.items()
        for word in words
    },
    "powered down": power_down,
    "powered down and asleep": lambda sdr: (power_down(sdr), set_chip(sdr, ensm_mode="sleep")),
    "a tone": lambda sdr: sdr.dds_single_tone(125_000, 0.9),
    "the slowest rate": lambda sdr: setattr(sdr, "sample_rate", 521_000),
    "the fastest rate": lambda sdr: setattr(sdr, "sample_rate", 30_720_000),
    "a filter that would not go off": fail_to_bypass,
    "one filter on": enable_one_filter,
    "scaled samples": scale_samples,
    "an outside oscillator": lambda sdr: sdr._set_iio_attr("altvoltage1", "external", True, 1),
    "a reference at its limit": detune_reference,
}


@pytest.mark.slow
@pytest.mark.parametrize("state", LEFT_BEHIND)
def test_without_leave_there_is_no_burst_and_no_transmitter(make_air, caplog, state):
    air = make_air(2)
    pluto, sdr = air.plutos["server"], air.bare(tuned=False)
    LEFT_BEHIND[state](sdr)
    bursts, starts = pluto.calibrations_hz, pluto.transmitter_starts

    listener = air.open(transmit=False, quadrature_calibration=True)
    assert sdr._get_iio_attr("altvoltage1", "powerdown", True) == 1
    listener.retune(20e3)
    listener.close()
    assert (pluto.calibrations_hz, pluto.transmitter_starts) == (bursts, starts)
    assert sdr._get_iio_attr("altvoltage1", "powerdown", True) == 1
    assert not caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("state", LEFT_BEHIND)
def test_with_leave_it_sends_what_it_is_given_and_no_burst(make_air, tone, state):
    air = make_air(2)
    pluto = air.plutos["server"]
    LEFT_BEHIND[state](air.bare(tuned=False))
    bursts = pluto.calibrations_hz
    device = air.open()
    device.set_tx_full_scale(0)
    air.start(device)
    air.stream({device: tone(0.25, 0)})
    assert air.loudest_dbm() == pytest.approx(-12.04, abs=0.02)
    assert pluto.calibrations_hz == bursts


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 4])
def test_the_one_calibration_that_is_allowed_is_at_the_carrier(make_air, channels):
    air = make_air(channels)
    air.open(transmit=False).close()
    assert air.plutos["server"].transmitter_starts == 0
    air.open(quadrature_calibration=True).retune(20e3)
    assert air.plutos["server"].calibrations_hz == pytest.approx([915e6] * max(channels // 2, 1), abs=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modes", "on_rate", "on_tuning"),
    [(["auto"], 3, 1), (["manual_tx_quad", "manual"], 3, 0), (["manual", "manual_tx_quad", "other"], 0, 0)],
)
def test_each_calibration_mode_undoes_the_one_before(make_air, modes, on_rate, on_tuning):
    """From power-up pyadi-iio sets a rate, turns the filter on, and sets the rate that was asked for."""
    air = make_air()
    pluto, sdr = air.plutos["server"], air.bare(tuned=False)
    power_down(sdr)
    for mode in modes:
        set_chip(sdr, calib_mode=mode)
    sdr.sample_rate = 1_000_000
    sdr.tx_rf_bandwidth = 18_000_000  # as it was
    sdr.tx_lo = 2_390_000_000
    sdr.tx_lo = 2_330_000_000  # over 100 MHz from the last calibration, though not from the last carrier
    assert pluto.calibrations_hz == pytest.approx([2450e6] * on_rate + [2330e6] * on_tuning, rel=1e-5)
    assert pluto.transmitter_starts == on_rate + on_tuning


@pytest.mark.slow
@pytest.mark.parametrize(("profile", "worse_db"), [("shared-clock", 0), ("stock-pluto", 10)])
def test_leakage_and_image_are_worse_until_it_calibrates_at_the_carrier(make_air, tone, profile, worse_db):
    def leakage_and_image_db(calibrate):
        air = make_air(profile=profile, hosted=("server", "sensor"))
        server, sensor = air.open(quadrature_calibration=calibrate), air.open("sensor")
        server.set_tx_full_scale(0)
        sensor.set_rx_full_scale(-20)
        air.start(server, sensor)
        server.retune(10e3)  # which parts its leakage and image from the receiver's own
        spectrum = np.fft.fft(air.stream({server: tone(0.5), sensor: None}, 16)[1][0])
        return 20 * np.log10(np.abs(spectrum[[40, -460]] / spectrum[540]))

    calibrated_db = leakage_and_image_db(True)
    assert calibrated_db == pytest.approx([-45 + 6, PROFILES[profile].iq_image_dbc], abs=1)
    assert leakage_and_image_db(False) - calibrated_db == pytest.approx([worse_db] * 2, abs=1)


@pytest.mark.slow
def test_firmware_that_cannot_hold_its_calibrations_back_needs_leave_for_them(make_air):
    xml = describe_board("radio", 1).to_xml(values=True).replace(" manual_tx_quad", "")
    air = make_air(contexts={"server": xml})
    for changes in ({"transmit": False, "quadrature_calibration": True}, {}):
        with pytest.raises(SettingError, match="Update its firmware"):
            air.open(**changes)
    assert air.plutos["server"].calibrations_hz == []
    air.open(quadrature_calibration=True)
    assert air.plutos["server"].calibrations_hz[-1] == pytest.approx(915e6)


@pytest.mark.slow
def test_two_chips_are_not_synchronised_while_they_may_still_calibrate(make_air, libiio, monkeypatch):
    """libad9361 may write a sample rate as it does so, and pyadi-iio calls it on connecting."""
    air, modes = make_air(4), []

    def synchronise(context, flags):
        modes.append(context.find_device("ad9361-phy-B").attrs["calib_mode"].value.split()[0])

    monkeypatch.setattr(libiio[0].fmcomms5, "libad9361", SimpleNamespace(fmcomms5_multichip_sync=synchronise))
    air.open(transmit=False)
    assert modes == ["manual_tx_quad"]


@pytest.mark.slow
def test_a_sleeping_chip_refuses_all_but_to_wake_and_is_silenced_all_the_same(make_air, caplog):
    air = make_air()
    device, sdr = air.open(), air.bare(tuned=False)
    device.set_tx_full_scale(0)
    set_chip(sdr, ensm_mode="sleep")
    for name, value in (("tx_hardwaregain_chan0", -20), ("tx_lo", 10**9), ("rx_rf_bandwidth", 10**6)):
        with pytest.raises(OSError, match="Invalid argument"):
            setattr(sdr, name, value)
    device.close()
    assert (sdr.tx_hardwaregain_chan0, sdr._get_iio_attr("altvoltage1", "powerdown", True)) == (-89.75, 1)
    assert not caplog.text


@pytest.mark.slow
def test_some_values_are_limited_without_a_word(make_air):
    air = make_air()
    sdr = air.bare()
    sdr.gain_control_mode_chan0 = "manual"
    sdr.rx_hardwaregain_chan0, sdr.rx_rf_bandwidth, sdr.tx_rf_bandwidth = -20, 30_000_000, 1000
    assert (sdr.rx_hardwaregain_chan0, sdr.rx_rf_bandwidth, sdr.tx_rf_bandwidth) == (-1, 20e6, 200e3)
    air.open(sample_rate_hz=30e6)
    assert (sdr.rx_rf_bandwidth, sdr.tx_rf_bandwidth) == (20e6, 20e6)


def test_the_clock_chain_is_the_one_that_users_have_printed():
    """From a Pluto at power-up, and from SDRangel's and the vendor's trackers."""
    assert clock_chain(30_720_000, 1)["rx"] == [
        983_040_000,
        245_760_000,
        122_880_000,
        61_440_000,
        *[30_720_000] * 2,
    ]
    assert clock_chain(2_483_336, 1)["rx"][1:4] == [29_800_032, 9_933_344, 4_966_672]
    assert clock_chain(2_483_336, 4)["rx"][1:5] == [79_466_752, 39_733_376, 19_866_688, 9_933_344]
    assert clock_chain(6_000_000, 1)["tx"][:3] == [768_000_000, 48_000_000, 24_000_000]


@pytest.mark.parametrize(("output", "single"), [(True, False), (False, False), (True, True)])
def test_the_running_filter_is_interpolation_or_decimation_by_its_taps(output, single):
    rng = np.random.default_rng(0)
    taps, parts = rng.integers(-9000, 9000, 128).astype(float), rng.standard_normal((1000, 2)).astype("f4")
    parts[300:700] = 0
    if single:
        taps[::4] *= np.arange(32) == 9
    expected = signal.upfirdn(taps / 32768, parts, up=4, down=4, axis=0)[:1000] * (0.5 if output else 2)
    running, fir = RunningFilter(output), Fir(taps, 4, 0.5)
    for block in np.split(parts, [7, 300, 310, 500, 700]):
        running.apply(fir, block)
    np.testing.assert_allclose(parts, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loaded", "sent_db", "heard_db"),
    [(None, -6.02, 0), (flat_filter(16384, 8192, -6, 6), -12.04, 6.02), (TWO_SAMPLES, -0.69, -0.69)],
    ids=["pyadi-iio's", "other gains", "a response"],
)
def test_the_gain_each_way_is_that_of_the_taps_that_were_loaded(
    make_air, tone, level_db, loaded, sent_db, heard_db
):
    air = make_air()
    device = air.open()
    air.bare()  # which loads pyadi-iio's taps over the driver's
    if loaded:
        set_chip(air.bare(tuned=False), filter_fir_config=loaded)
    device.set_tx_full_scale(0)
    device.set_rx_full_scale(-30)  # the coupling is -30 dB
    air.start(device)
    (heard,) = air.stream({device: tone(0.5)})
    assert air.loudest_dbm() == pytest.approx(-6.02 + sent_db, abs=0.03)
    assert level_db(heard) == pytest.approx(-6.02 + sent_db + heard_db, abs=0.05)


def test_the_drivers_taps_are_flat_over_the_band_and_stop_its_images():
    rx_heading, tx_heading, *rows = filter_file().split("\n")[:-2]
    assert (rx_heading, tx_heading) == ("RX 3 GAIN -6 DEC 4", "TX 3 GAIN 0 INT 4")
    taps = np.array([row.split(",") for row in rows], int)
    assert taps.shape == (128, 2) and np.abs(taps).max() < 2**15
    for column, loss in zip(taps.T, (4, 2), strict=True):
        frequencies, response = signal.freqz(column / 2**15 / loss, fs=4)
        assert np.abs(response[frequencies <= 0.42]) == pytest.approx(1, abs=10 ** (0.002 / 20) - 1)
        assert np.abs(response[frequencies >= 0.58]).max() < 10 ** (-74 / 20)


def with_tdd_engine(firmware):
    context = describe_board("radio", 1)
    context.attributes["fw_version"] = firmware
    gates = {(f"channel{n}", True): Channel({"enable": "0", "polarity": "0"}) for n in range(3)}
    context.devices["iio:device9"] = Device("adi-iio-fakedev", gates, {"enable": "0"}, label="iio-axi-tdd-0")
    return context.to_xml(values=True)


def leave_as_the_vendors_example_does(sdr):
    engine = sdr.ctx.find_device("iio-axi-tdd-0")
    for channel in engine.channels:
        channel.attrs["polarity"].value, channel.attrs["enable"].value = "0", "1"
    for word in "10":
        engine.attrs["enable"].value = word


@pytest.mark.slow
@pytest.mark.parametrize("firmware", ["v0.38", "v0.39"])
def test_gates_that_the_tdd_engine_left_shut_are_opened(make_air, tone, level_db, firmware):
    air = make_air(contexts={"server": with_tdd_engine(firmware)})
    leave_as_the_vendors_example_does(air.bare())
    device = air.open(timeout_s=10.0)
    device.set_tx_full_scale(0)
    device.set_rx_full_scale(-30)
    air.start(device)
    assert level_db(air.stream({device: tone(0.5)})[0]) == pytest.approx(-6.02, abs=0.05)


@pytest.mark.slow
def test_on_firmware_whose_gates_are_unknown_the_timeout_gives_the_remedy(make_air):
    air = make_air(contexts={"server": with_tdd_engine("v0.39-dirty")})
    leave_as_the_vendors_example_does(air.bare())
    device = air.open(timeout_s=1.0)
    with pytest.raises(DeadlineError, match=r"timed out\. .*TDD engine.*restart"):
        air.start(device)
        air.stream({device: None})


@pytest.mark.slow
def test_a_pluto_without_its_chip_is_told_to_check_its_clock(make_air):
    air = make_air()
    air.plutos["server"].inject("no-clock")
    with pytest.raises(RadioError, match=r"is a Pluto whose transceiver did not start\. .*refclk_source"):
        air.open()
